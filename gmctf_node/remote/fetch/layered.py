"""The client's side of the layered retrieve: one C-GET, whose segments go straight to disk."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from gmctf_node.dimse.errors import ProtocolError, StatusError
from gmctf_node.dimse.protocol.association import Association, Context, check_response
from gmctf_node.dimse.protocol.command import MEDIUM_PRIORITY, Command, Operation
from gmctf_node.dimse.protocol.requestor import LITTLE_ENDIAN, NO_SUCH_SYNTAX, Proposal
from gmctf_node.dimse.protocol.status import Status, describe_status, is_pending
from gmctf_node.layered import SEGMENTS_SOP_CLASS_UID
from gmctf_node.layered.answer import Omission, Reason, Segment, Single, read_answer
from gmctf_node.layered.request import Request
from gmctf_node.remote.fetch.folder import StudyFolder, is_plain_uid
from transfer_syntax.uids import PACK_TRANSFER_SYNTAX_UID

MAX_INSTANCES = 1_000_000
_GET = "1.2.840.10008.5.1.4.1.2.2.3"
_EXPLICIT = LITTLE_ENDIAN[0]
PROPOSALS = (
    Proposal(_GET),
    Proposal(SEGMENTS_SOP_CLASS_UID, [PACK_TRANSFER_SYNTAX_UID], provider=True),
    # A server that accepts this too accepts anything, and would ignore the request's layer.
    Proposal(SEGMENTS_SOP_CLASS_UID, [NO_SUCH_SYNTAX], provider=True),
)

Progress = Callable[[float, int], None]  # instances done, and in all


@dataclass
class Listing:
    """What the server said of the study, beside the packs that it sent."""

    total: int = 0
    singles: list[Single] = field(default_factory=list)
    omitted: Counter[Reason] = field(default_factory=Counter)


def is_spoken_on(association: Association) -> bool:
    accepted = {(c.sop_class_uid, c.transfer_syntax_uid) for c in association.contexts.values()}
    return accepted == {(_GET, _EXPLICIT), (SEGMENTS_SOP_CLASS_UID, PACK_TRANSFER_SYNTAX_UID)}


class LayeredGet:
    def __init__(self, association: Association, folder: StudyFolder, request: Request) -> None:
        """Sends the request."""
        self._association, self._folder = association, folder
        self._held = dict(request.held_packs)
        self._finished: set[str] = set()
        self._command = Command(
            operation=Operation.C_GET, sop_class_uid=_GET, priority=MEDIUM_PRIORITY
        )
        context = next(c for c in association.contexts.values() if c.sop_class_uid == _GET)
        association.request(context, self._command, [request.identifier(folder.study_uid)])

    def receive(self, on_pack: Callable[[Segment], None], progress: Progress) -> Listing:
        """`on_pack` is given the last segment of each pack, once that is on disk."""
        listing = None
        while True:
            context, command = self._association.receive()
            if command.operation == Operation.C_STORE and listing is None:
                listing = self._take_answer(context, on_pack, progress)
                self._association.skip_data_set()
                self._association.send(context, command.response(Status.SUCCESS))
                continue
            check_response(self._command, command)
            if not is_pending(command.status):
                break
        if command.status != Status.SUCCESS:
            cause = describe_status(command.status, command.error_comment)
            raise StatusError(command.status, f"the server refused the C-GET: {cause}")
        if listing is None:
            raise ProtocolError("the server reported success without an answer")
        return listing

    def _take_answer(
        self, context: Context, on_pack: Callable[[Segment], None], progress: Progress
    ) -> Listing:
        if context.sop_class_uid != SEGMENTS_SOP_CLASS_UID:
            raise ProtocolError("the server sent an object that was not asked for")
        total, entries = read_answer(self._association.data_set())
        listing, done = Listing(total), 0
        for entry in entries:
            if isinstance(entry, Single):
                listing.singles.append(entry)
            elif isinstance(entry, Omission):
                listing.omitted[entry.reason] += entry.instances
                done += entry.instances
            else:
                self._admit(entry)
                chunks = _reporting(entry, done, total, progress)
                self._folder.extend_pack(entry.pack_uid, entry.offset, chunks)
                if entry.is_last:
                    done += entry.instances
                    on_pack(entry)
            if len(listing.singles) + len(self._held) > MAX_INSTANCES:
                raise ProtocolError(f"the study has more than {MAX_INSTANCES} instances")
        return listing

    def _admit(self, segment: Segment) -> None:
        uid = segment.pack_uid
        if not is_plain_uid(uid):
            raise ProtocolError("the server named a pack with something that is not a UID")
        if uid in self._finished or segment.offset > self._held.get(uid, 0):
            raise ProtocolError("the server sent the segments of a pack out of order")
        self._folder.require_space(segment.end - segment.offset)
        self._held[uid] = segment.offset + segment.length
        if segment.is_last:
            self._finished.add(uid)


def _reporting(
    segment: Segment, done: int, total: int, progress: Progress
) -> Iterator[bytes | memoryview]:
    position = segment.offset
    for chunk in segment.chunks:
        yield chunk
        position += len(chunk)
        progress(done + segment.instances * position / segment.end, total)
