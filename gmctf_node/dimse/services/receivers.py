"""Where the sub-operations of a retrieve go: back to the requester, or to a move destination."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from gmctf_node.archive.errors import ArchiveError
from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.reading.syntaxes import deliverable, is_storable, why_undeliverable
from gmctf_node.dimse.client import SENDING_PACKS, Proposal
from gmctf_node.dimse.errors import DimseError, LinkError
from gmctf_node.dimse.protocol.channel import Context
from gmctf_node.dimse.protocol.command import Command
from gmctf_node.dimse.protocol.requestor import MAX_CONTEXTS
from gmctf_node.dimse.services.call import Call
from gmctf_node.dimse.services.responses import RetrieveResponses
from gmctf_node.settings import Peer
from transfer_syntax import PACK_SOP_CLASS_UID
from transfer_syntax.transcoding.syntaxes import name_of

_CANCEL_CHECK_SECONDS = 0.25


class DestinationLostError(DimseError):
    """The association with a move destination failed. That with the requester stands."""


class Receiver(ABC):
    """Takes the C-STOREs of sub-operations, on one association."""

    contexts: Mapping[tuple[str, str], Context]
    """By SOP class and transfer syntax."""
    takes_packs: bool
    kinds: set[tuple[str, str]] | None = None
    """The pairs of class and stored syntax that were negotiated for, if not all."""

    def covers(self, instance: StoredInstance) -> bool:
        """False if the instance must wait for another association."""
        kind = instance.sop_class_uid, instance.transfer_syntax_uid
        return self.kinds is None or kind in self.kinds

    def why_not(self, instance: StoredInstance) -> str:
        """Why none of the contexts fits."""
        sop_class, stored = instance.sop_class_uid, instance.transfer_syntax_uid
        if any(each == sop_class for each, _ in self.contexts):
            return why_undeliverable(stored)
        return f"the receiver does not take {name_of(sop_class)}"

    @abstractmethod
    def send(self, context: Context, request: Command, chunks: Iterable[bytes]) -> None: ...

    @abstractmethod
    def response_to(self, request: Command, timeout: float) -> Command: ...


class Requester(Receiver):
    """The receiver of a C-GET."""

    def __init__(self, call: Call, responses: RetrieveResponses) -> None:
        self._call, self._lock = call, responses.lock
        accepted = call.association.channel.contexts.values()
        self.contexts = {
            (c.sop_class_uid, c.transfer_syntax_uid): c for c in accepted if c.roles.provider
        }
        self.takes_packs = any(sop_class == PACK_SOP_CLASS_UID for sop_class, _ in self.contexts)
        self._without_role = {c.sop_class_uid for c in accepted if not c.roles.provider}

    def why_not(self, instance: StoredInstance) -> str:
        if instance.sop_class_uid in self._without_role:
            return "C-GET without SCP role selection cannot work; use C-MOVE"
        return super().why_not(instance)

    def send(self, context: Context, request: Command, chunks: Iterable[bytes]) -> None:
        try:
            with self._lock:
                self._call.association.request(context, request, chunks)
        except ArchiveError as error:
            raise LinkError(f"aborted in the middle of an instance: {error}") from None

    def response_to(self, request: Command, timeout: float) -> Command:
        with self._lock:
            return self._call.response_to(request, timeout)


class Destination(Receiver):
    """The receiver of a C-MOVE, with room for as many of the waiting instances as fit."""

    def __init__(
        self,
        call: Call,
        responses: RetrieveResponses,
        peer: Peer,
        waiting: Iterable[StoredInstance],
    ) -> None:
        self._call, self._responses = call, responses
        proposals, self.kinds = propose(waiting)
        association = call.association
        with _blaming_the_destination():
            self.client = association.peers.connect(peer, proposals, association.called_title)
        self.contexts, self.takes_packs = self.client.contexts, self.client.takes_packs
        self.has_answered = False

    def send(self, context: Context, request: Command, chunks: Iterable[bytes]) -> None:
        request.originator_title = self._call.association.calling_title
        request.originator_message_id = self._call.request.message_id
        with _blaming_the_destination():
            self.client.channel.request(context, request, chunks)

    def response_to(self, request: Command, timeout: float) -> Command:
        deadline = time.monotonic() + timeout
        while True:
            with _blaming_the_destination():
                if self.client.channel.has_input(_CANCEL_CHECK_SECONDS):
                    response = self.client.channel.response_to(request)
                    self.has_answered = True
                    return response
            if self._responses.is_cancelled():
                raise DestinationLostError("cancelled before the destination answered")
            if time.monotonic() > deadline:
                raise DestinationLostError(f"the destination did not answer in {timeout:g} s")


def propose(instances: Iterable[StoredInstance]) -> tuple[list[Proposal], set[tuple[str, str]]]:
    """Contexts for the leading instances, and the pairs of class and stored syntax they cover.

    Each syntax has a context of its own, so that the node chooses, and not the receiver.
    """
    pairs: dict[tuple[str, str], None] = {}
    kinds = set()
    has_packs = False
    for instance in instances:
        kind = sop_class, stored = instance.sop_class_uid, instance.transfer_syntax_uid
        if kind not in kinds:
            syntaxes = filter(is_storable, deliverable(stored))  # the first release took any text
            more = pairs | {(sop_class, syntax): None for syntax in syntaxes}
            if len(more) > MAX_CONTEXTS - len(SENDING_PACKS):
                break
            pairs = more
            kinds.add(kind)
        has_packs |= instance.file_kind == FileKind.PACK and not instance.is_preview
    proposals = [Proposal(sop_class, [syntax]) for sop_class, syntax in pairs]
    return [*proposals, *(SENDING_PACKS if has_packs else ())], kinds


@contextmanager
def _blaming_the_destination() -> Iterator[None]:
    try:
        yield
    except (LinkError, ArchiveError) as error:
        raise DestinationLostError(str(error)) from None
