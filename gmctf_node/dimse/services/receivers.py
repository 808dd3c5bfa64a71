"""Where the sub-operations of a retrieve go: back to the requester, or to a move destination."""

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Protocol

from gmctf_node.archive.errors import ArchiveError
from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.reading.syntaxes import deliverable, why_undeliverable
from gmctf_node.dimse.client import SENDING_PACKS, Client, Proposal
from gmctf_node.dimse.errors import DimseError, LinkError
from gmctf_node.dimse.protocol.channel import Context
from gmctf_node.dimse.protocol.command import Command
from gmctf_node.dimse.protocol.requestor import MAX_CONTEXTS
from gmctf_node.dimse.services.call import Call
from gmctf_node.dimse.services.responses import RetrieveResponses
from gmctf_node.dimse.sop_classes import name_of
from gmctf_node.settings import Peer
from transfer_syntax import PACK_SOP_CLASS_UID, PACK_TRANSFER_SYNTAX_UID

PACK_CONTEXT = PACK_SOP_CLASS_UID, PACK_TRANSFER_SYNTAX_UID
_CANCEL_CHECK_SECONDS = 0.25


class DestinationLostError(DimseError):
    """The association with a move destination failed. That with the requester stands."""


class Receiver(Protocol):
    contexts: Mapping[tuple[str, str], Context]
    """By SOP class and transfer syntax."""
    takes_packs: bool

    def covers(self, instance: StoredInstance) -> bool:
        """False if the instance must wait for another association."""

    def why_not(self, instance: StoredInstance) -> str:
        """Why none of the contexts fits."""

    def send(self, context: Context, request: Command, chunks: Iterable[bytes]) -> None: ...

    def response_to(self, request: Command, timeout: float) -> Command: ...


class Requester:
    """The receiver of a C-GET."""

    def __init__(self, call: Call, responses: RetrieveResponses) -> None:
        self._call = call
        self._lock = responses.lock
        self.contexts: Mapping[tuple[str, str], Context] = {
            (context.sop_class_uid, context.transfer_syntax_uid): context
            for context in call.association.channel.contexts.values()
            if context.roles.provider
        }
        self.takes_packs = PACK_CONTEXT in self.contexts and not call.association.previews

    def covers(self, instance: StoredInstance) -> bool:
        return True

    def why_not(self, instance: StoredInstance) -> str:
        accepted = self._call.association.channel.contexts.values()
        if any(
            c.sop_class_uid == instance.sop_class_uid and not c.roles.provider for c in accepted
        ):
            return "C-GET without SCP role selection cannot work; use C-MOVE"
        return why_no_context(self, instance)

    def send(self, context: Context, request: Command, chunks: Iterable[bytes]) -> None:
        try:
            with self._lock:
                self._call.association.request(context, request, chunks)
        except ArchiveError as error:
            raise LinkError(f"aborted in the middle of an instance: {error}") from None

    def response_to(self, request: Command, timeout: float) -> Command:
        with self._lock:
            return self._call.response_to(request, timeout)


class Destination:
    """The receiver of a C-MOVE, for the length of one association."""

    def __init__(
        self, call: Call, responses: RetrieveResponses, client: Client, kinds: set[tuple[str, str]]
    ) -> None:
        self._call = call
        self._responses = responses
        self._channel = client.channel
        self._kinds = kinds
        self.contexts: Mapping[tuple[str, str], Context] = client.contexts
        self.takes_packs = client.takes_packs
        self.has_answered = False

    @classmethod
    @contextmanager
    def open(
        cls, call: Call, responses: RetrieveResponses, peer: Peer, waiting: Iterable[StoredInstance]
    ) -> Iterator["Destination"]:
        """Negotiate for as many of the waiting instances as one association has room for."""
        proposals, kinds = propose(waiting)
        with _blaming_the_destination():
            client = call.association.peers.connect(peer, proposals, call.association.called_title)
        with client:
            yield cls(call, responses, client, kinds)

    def covers(self, instance: StoredInstance) -> bool:
        return (instance.sop_class_uid, instance.transfer_syntax_uid) in self._kinds

    def why_not(self, instance: StoredInstance) -> str:
        return why_no_context(self, instance)

    def send(self, context: Context, request: Command, chunks: Iterable[bytes]) -> None:
        request.originator_title = self._call.association.calling_title
        request.originator_message_id = self._call.request.message_id
        with _blaming_the_destination():
            self._channel.request(context, request, chunks)

    def response_to(self, request: Command, timeout: float) -> Command:
        deadline = time.monotonic() + timeout
        while True:
            with _blaming_the_destination():
                if self._channel.has_input(_CANCEL_CHECK_SECONDS):
                    response = self._channel.response_to(request)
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
            more = pairs | {(sop_class, syntax): None for syntax in deliverable(stored)}
            if len(more) > MAX_CONTEXTS - len(SENDING_PACKS):
                break
            pairs = more
            kinds.add(kind)
        has_packs |= instance.file_kind == FileKind.PACK and not instance.is_preview
    proposals = [Proposal(sop_class, [syntax]) for sop_class, syntax in pairs]
    return [*proposals, *(SENDING_PACKS if has_packs else ())], kinds


def why_no_context(receiver: Receiver, instance: StoredInstance) -> str:
    sop_class = instance.sop_class_uid
    if any(accepted == sop_class for accepted, _ in receiver.contexts):
        return why_undeliverable(instance.transfer_syntax_uid)
    return f"the receiver does not take {name_of(sop_class)}"


@contextmanager
def _blaming_the_destination() -> Iterator[None]:
    try:
        yield
    except (LinkError, ArchiveError) as error:
        raise DestinationLostError(str(error)) from None
