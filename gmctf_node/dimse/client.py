"""The requesting side of an association.

with connect(Address("GMCTF", "127.0.0.1", 11112), [Proposal(STUDY_ROOT_FIND)]) as client:
    studies = client.find("STUDY", {"PatientID": "42", "StudyInstanceUID": ""})
"""

import ssl
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Self

from gmctf_node.dimse import sop_classes
from gmctf_node.dimse.errors import StatusError
from gmctf_node.dimse.protocol import requestor
from gmctf_node.dimse.protocol.channel import Channel, Context, check_response
from gmctf_node.dimse.protocol.command import MEDIUM_PRIORITY, Command, Operation, store_request
from gmctf_node.dimse.protocol.identifier import Values, encode_identifier, read_identifier
from gmctf_node.dimse.protocol.requestor import LITTLE_ENDIAN, NO_SUCH_SYNTAX, Address, Proposal
from gmctf_node.dimse.protocol.status import Status, describe_status, is_pending
from transfer_syntax.dataset.attributes import Attributes
from transfer_syntax.transcoding.syntaxes import name_of
from transfer_syntax.uids import PACK_SOP_CLASS_UID, PACK_TRANSFER_SYNTAXES

__all__ = ["SENDING_PACKS", "Address", "Client", "Incoming", "Proposal", "Retrieved", "connect"]

# Some receivers accept whatever is proposed, and would file a pack that they cannot read.
# Accepting the last context gives them away: see `Client.takes_packs`.
SENDING_PACKS = tuple(
    Proposal(PACK_SOP_CLASS_UID, [syntax])
    for syntax in (*PACK_TRANSFER_SYNTAXES.values(), NO_SUCH_SYNTAX)
)


class Incoming(NamedTuple):
    """An instance that a C-GET brings. `chunks` can be read until the callback returns."""

    sop_class_uid: str
    sop_instance_uid: str
    transfer_syntax_uid: str
    chunks: Iterator[bytes]


class Retrieved(NamedTuple):
    """A pending or final response to a C-GET or C-MOVE."""

    status: int
    comment: str
    remaining: int
    completed: int
    failed: int
    warnings: int
    failed_uids: list[str]


Keep = Callable[[Incoming], object]
Watch = Callable[[Retrieved], object]


class Client:
    """Makes requests on one association.

    As a context manager it releases the association, or aborts it after an exception.
    """

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.contexts = {
            (context.sop_class_uid, context.transfer_syntax_uid): context
            for context in channel.contexts.values()
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type | None, *_: object) -> None:
        if failure is None:
            self.channel.release()
        else:
            self.channel.abort()

    @property
    def takes_packs(self) -> bool:
        """Whether the peer knows a version of the pack, given that `SENDING_PACKS` was proposed."""
        accepted = {syntax for uid, syntax in self.contexts if uid == PACK_SOP_CLASS_UID}
        return bool(accepted) and NO_SUCH_SYNTAX not in accepted

    def echo(self) -> None:
        context = self._context(sop_classes.VERIFICATION)
        request = Command(operation=Operation.C_ECHO, sop_class_uid=context.sop_class_uid)
        self.channel.request(context, request)
        _require_success("C-ECHO", self.channel.response_to(request))

    def store(
        self,
        sop_class_uid: str,
        sop_instance_uid: str,
        transfer_syntax_uid: str,
        chunks: Iterable[bytes],
        timeout: float | None = None,
    ) -> int:
        """Send a data set's bytes. Returns success or a warning; a refusal is a StatusError."""
        context = self._context(sop_class_uid, transfer_syntax_uid)
        request = store_request(sop_class_uid, sop_instance_uid)
        self.channel.request(context, request, chunks)
        return _require_success("C-STORE", self.channel.response_to(request, timeout))

    def find(
        self, level: str, keys: Values, model: str = sop_classes.STUDY_ROOT_FIND
    ) -> list[dict[str, str]]:
        """Any end but Success is a StatusError with the `matches` so far: so peers cap a query."""
        request = Command(operation=Operation.C_FIND)
        context = self._ask(model, request, level, keys)
        matches = []
        while is_pending((response := self.channel.response_to(request)).status):
            matches.append(read_identifier(self.channel, context).texts())
        if response.status != Status.SUCCESS:
            raise StatusError(response.status, _refusal("C-FIND", response), matches)
        return matches

    def get(
        self,
        level: str,
        keys: Values,
        keep: Keep,
        *,
        progress: Watch | None = None,
        model: str = sop_classes.STUDY_ROOT_GET,
        private: Attributes | None = None,
    ) -> Retrieved:
        """Pass each instance to `keep`, which may refuse it by raising StatusError."""
        request = Command(operation=Operation.C_GET)
        self._ask(model, request, level, keys, private)
        return self._retrieve(request, keep, progress)

    def move(
        self,
        level: str,
        keys: Values,
        destination: str,
        model: str = sop_classes.STUDY_ROOT_MOVE,
        *,
        progress: Watch | None = None,
    ) -> Retrieved:
        request = Command(operation=Operation.C_MOVE, move_destination=destination)
        self._ask(model, request, level, keys)
        return self._retrieve(request, None, progress)

    def report_event(self, request: Command, information: Values) -> None:
        """Send an N-EVENT-REPORT."""
        context = self._context(request.sop_class_uid)
        self.channel.request(context, request, [encode_identifier(context, information)])
        _require_success("N-EVENT-REPORT", self.channel.response_to(request))

    def _context(self, sop_class_uid: str, syntax: str | None = None) -> Context:
        for candidate in [syntax] if syntax else LITTLE_ENDIAN:
            if context := self.contexts.get((sop_class_uid, candidate)):
                return context
        wanted = " in ".join(map(name_of, filter(None, (sop_class_uid, syntax))))
        raise StatusError(Status.CLASS_NOT_SUPPORTED, f"the peer does not accept {wanted}")

    def _ask(
        self,
        model: str,
        request: Command,
        level: str,
        keys: Values,
        private: Attributes | None = None,
    ) -> Context:
        context = self._context(model)
        request.sop_class_uid, request.priority = model, MEDIUM_PRIORITY
        values = {"QueryRetrieveLevel": level, **keys}
        identifier = encode_identifier(context, values, others=private)
        self.channel.request(context, request, [identifier])
        return context

    def _take(self, context: Context, command: Command, keep: Keep) -> None:
        uids = context.sop_class_uid, command.sop_instance_uid, context.transfer_syntax_uid
        try:
            keep(Incoming(*uids, self.channel.data_set()))
            response = command.response(Status.SUCCESS)
        except StatusError as error:
            response = command.response(error.status, str(error))
        self.channel.skip_data_set()
        self.channel.send(context, response)

    def _retrieve(self, request: Command, keep: Keep | None, progress: Watch | None) -> Retrieved:
        while True:
            context, reply = self.channel.receive()
            if keep and reply.operation == Operation.C_STORE:
                self._take(context, reply, keep)
                continue
            check_response(request, reply)
            failed = read_identifier(self.channel, context).text("FailedSOPInstanceUIDList")
            counts = (
                reply.remaining or 0,
                reply.completed or 0,
                reply.failed or 0,
                reply.warnings or 0,
            )
            uids = failed.split("\\") if failed else []
            retrieved = Retrieved(reply.status, reply.error_comment, *counts, uids)
            if not is_pending(reply.status):
                return retrieved
            if progress:
                progress(retrieved)


def connect(
    address: Address,
    proposals: Sequence[Proposal],
    *,
    calling_title: str = "GMCTF_CLIENT",
    timeout: float = 60,
    tls: ssl.SSLContext | None = None,
) -> Client:
    """Open an association, or raise a LinkError that names the peer and the cause."""
    return Client(requestor.associate(address, proposals, calling_title, timeout, tls))


def _require_success(operation: str, response: Command) -> int:
    if response.has_failed:
        raise StatusError(response.status, _refusal(operation, response))
    return response.status


def _refusal(operation: str, response: Command) -> str:
    cause = describe_status(response.status, response.error_comment)
    return f"the peer refused the {operation}: {cause}"
