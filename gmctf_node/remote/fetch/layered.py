"""The client's side of the layered retrieve: one C-GET, whose segments go straight to disk."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from gmctf_node.dimse.client import Client, Incoming, Proposal
from gmctf_node.dimse.errors import StatusError
from gmctf_node.dimse.protocol.requestor import NO_SUCH_SYNTAX
from gmctf_node.dimse.protocol.status import Status, describe_status
from gmctf_node.dimse.sop_classes import STUDY_ROOT_GET
from gmctf_node.layered import SEGMENTS_SOP_CLASS_UID, VERSIONS
from gmctf_node.layered.answer import Enclosed, Omission, Reason, Segment, Single, read_answer
from gmctf_node.layered.elements import AnswerError
from gmctf_node.layered.request import Request
from gmctf_node.progress import Progress
from gmctf_node.remote.fetch.folder import StudyFolder, file_name, is_plain_uid
from gmctf_node.remote.fetch.results import UnusableError, write_instance

MAX_INSTANCES = 1_000_000
PROPOSALS = (
    Proposal(STUDY_ROOT_GET),
    *(Proposal(SEGMENTS_SOP_CLASS_UID, [syntax], provider=True) for syntax in VERSIONS),
    # A server that accepts this too accepts anything, and would ignore the request's layer.
    Proposal(SEGMENTS_SOP_CLASS_UID, [NO_SUCH_SYNTAX], provider=True),
)


@dataclass
class Listing:
    """What the server said of the study, beside the packs that it sent."""

    total: int = 0
    singles: list[Single] = field(default_factory=list)
    omitted: Counter[Reason] = field(default_factory=Counter)
    enclosed: set[str] = field(default_factory=set)
    """The file names of the instances that came within the answer."""
    failures: Counter[str] = field(default_factory=Counter)


def spoken_version(client: Client) -> int:
    """The newest version of the layered retrieve that the server speaks, or 0."""
    accepted = [syntax for uid, syntax in client.contexts if uid == SEGMENTS_SOP_CLASS_UID]
    if NO_SUCH_SYNTAX in accepted:
        return 0
    return max((VERSIONS.get(syntax, 0) for syntax in accepted), default=0)


class LayeredGet:
    """One request and its answer. `on_pack` is given each pack's last segment, once on disk."""

    def __init__(
        self, folder: StudyFolder, on_pack: Callable[[Segment], None], progress: Progress
    ) -> None:
        self._folder, self._on_pack, self._progress = folder, on_pack, progress
        self._held: dict[str, int] = {}
        self._finished: set[str] = set()
        self._listing: Listing | None = None

    def ask(self, client: Client, request: Request) -> Listing:
        self._held.update(request.held_packs)
        keys = {"StudyInstanceUID": self._folder.study_uid}
        result = client.get("STUDY", keys, self._take_answer, private=request.attributes())
        if result.status != Status.SUCCESS:
            cause = describe_status(result.status, result.comment)
            raise StatusError(result.status, f"the server refused the C-GET: {cause}")
        if self._listing is None:
            raise AnswerError("the server reported success without an answer")
        return self._listing

    def _take_answer(self, answer: Incoming) -> None:
        if answer.sop_class_uid != SEGMENTS_SOP_CLASS_UID or self._listing:
            raise AnswerError("the server sent an object that was not asked for")
        total, entries = read_answer(answer.chunks)
        listing, done = Listing(total), 0
        for entry in entries:
            if isinstance(entry, Single):
                listing.singles.append(entry)
            elif isinstance(entry, Omission):
                listing.omitted[entry.reason] += entry.instances
                done += entry.instances
            elif isinstance(entry, Enclosed):
                self._write(entry, listing)
                done += entry.instances
                self._progress(done, total)
            else:
                self._admit(entry)
                chunks = _reporting(entry, done, total, self._progress)
                self._folder.extend_pack(entry.pack_uid, entry.offset, chunks)
                if entry.is_last:
                    done += entry.instances
                    self._on_pack(entry)
            if len(listing.singles) + len(listing.enclosed) + len(self._held) > MAX_INSTANCES:
                raise AnswerError(f"the study has more than {MAX_INSTANCES} instances")
        self._listing = listing

    def _write(self, entry: Enclosed, listing: Listing) -> None:
        listing.enclosed.add(file_name(entry.instance.sop_instance_uid))
        try:
            write_instance(self._folder, entry.instance, entry.chunks)
        except UnusableError as error:
            listing.failures[str(error)] += 1

    def _admit(self, segment: Segment) -> None:
        uid = segment.pack_uid
        if not is_plain_uid(uid):
            raise AnswerError("the server named a pack with something that is not a UID")
        if uid in self._finished or segment.offset > self._held.get(uid, 0):
            raise AnswerError("the server sent the segments of a pack out of order")
        self._folder.require_space(segment.end - segment.offset)
        self._held[uid] = segment.offset + segment.length
        if segment.is_last:
            self._finished.add(uid)


def _reporting(segment: Segment, done: int, total: int, progress: Progress) -> Iterator[bytes]:
    position = segment.offset
    for chunk in segment.chunks:
        yield chunk
        position += len(chunk)
        progress(done + segment.instances * position // segment.end, total)
