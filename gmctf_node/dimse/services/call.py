"""One request being answered, and what the services need to know of its association."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.model import Level, View
from gmctf_node.archive.session import Session
from gmctf_node.dimse.errors import ProtocolError, StatusError
from gmctf_node.dimse.peers import Peers
from gmctf_node.dimse.protocol.channel import Channel, Context
from gmctf_node.dimse.protocol.command import Command, Operation
from gmctf_node.dimse.protocol.identifier import MAX_QUERY_BYTES, Identifier, read_identifier
from gmctf_node.dimse.protocol.status import Status
from gmctf_node.dimse.sop_classes import PATIENT_ROOT
from gmctf_node.settings.model import Dicom


@dataclass
class AcceptedAssociation:
    """An accepted association, with the archive session that serves it."""

    channel: Channel
    archive: Archive
    session: Session
    called_title: str
    peers: Peers
    # By the message ID of the node's own requests; None while the answer is awaited.
    _responses: dict[int | None, Command | None] = field(default_factory=dict)

    @property
    def calling_title(self) -> str:
        return self.session.caller.name

    @property
    def previews(self) -> bool:
        """Whether a read-only title was called, which serves derived images alone."""
        return self.session.view is not View.ORIGINAL

    @property
    def settings(self) -> Dicom:
        return self.peers.settings.dicom

    def request(self, context: Context, command: Command, data_set: Iterable[bytes]) -> None:
        self.channel.request(context, command, data_set)
        self._responses[command.message_id] = None

    def keep_response(self, response: Command) -> None:
        """It may arrive in the middle of other work: a report and a request can cross."""
        if response.responds_to not in self._responses:
            raise ProtocolError("the peer answered a request that was not made")
        self._responses[response.responds_to] = response

    def take_response(self, request: Command) -> Command | None:
        """None if it is still awaited."""
        response = self._responses.setdefault(request.message_id, None)
        if response:
            del self._responses[request.message_id]
        return response

    def __str__(self) -> str:
        return f"{self.calling_title} at {self.session.caller.address}"


@dataclass
class Call:
    """A request that the node is answering."""

    association: AcceptedAssociation
    context: Context
    request: Command
    cancelled: bool = False

    def identifier(self, max_bytes: int = MAX_QUERY_BYTES) -> Identifier:
        return read_identifier(self.association.channel, self.context, max_bytes)

    def level(self, identifier: Identifier) -> Level:
        level = Level.__members__.get(identifier.text("QueryRetrieveLevel").upper())
        if level is None:
            raise StatusError(
                Status.DOES_NOT_MATCH_CLASS, "Query/Retrieve Level is missing or unknown"
            )
        if level is Level.PATIENT and self.context.sop_class_uid not in PATIENT_ROOT:
            raise StatusError(Status.DOES_NOT_MATCH_CLASS, "Study Root has no PATIENT level")
        return level

    def respond(self, response: Command, identifier: bytes = b"") -> None:
        self.association.channel.send(self.context, response, [identifier] if identifier else None)

    def listen(self) -> None:
        """Take in what the peer has sent meanwhile, without waiting."""
        while self.association.channel.has_input():
            self._receive()

    def response_to(self, request: Command, timeout: float) -> Command:
        while (response := self.association.take_response(request)) is None:
            self._receive(timeout)
        return response

    def _receive(self, timeout: float | None = None) -> None:
        _, command = self.association.channel.receive(timeout)
        if command.is_response:
            self.association.keep_response(command)
        elif command.operation == Operation.C_CANCEL:
            self.cancelled |= command.responds_to == self.request.message_id
        else:
            raise ProtocolError("a new request came before the last one was answered")
