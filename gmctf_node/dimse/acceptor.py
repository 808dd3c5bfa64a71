"""One incoming connection, on a thread of its own: handshake, negotiation, requests, the end."""

import logging
import ssl
import threading
import time
from collections import Counter
from dataclasses import dataclass
from typing import Protocol

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.model import Caller, View
from gmctf_node.dimse import contexts
from gmctf_node.dimse.errors import LinkError, ProtocolError, RejectedError, ReleasedError
from gmctf_node.dimse.peers import Peers
from gmctf_node.dimse.protocol import negotiation
from gmctf_node.dimse.protocol.channel import Channel, accepted_contexts
from gmctf_node.dimse.protocol.command import Operation
from gmctf_node.dimse.protocol.connection import Connection, Pdu
from gmctf_node.dimse.protocol.negotiation import Negotiation, Rejection, Result
from gmctf_node.dimse.protocol.requestor import NO_SUCH_SYNTAX
from gmctf_node.dimse.services import dispatch
from gmctf_node.dimse.services.call import AcceptedAssociation, Call
from gmctf_node.dimse.services.commitment import Commitments
from gmctf_node.dimse.sop_classes import name_of, operation_for
from gmctf_node.settings import Right

_PARTING_SECONDS = 0.5  # for a sender to release after its last store, when the node is stopping
_MOST_LOGGED_CONTEXTS = 5

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Configuration:
    """What a reload replaces, all at once."""

    peers: Peers
    tls: ssl.SSLContext | None


class Host(Protocol):
    """What a connection needs of the server."""

    archive: Archive
    configuration: Configuration

    def rights_of(self, ae_title: str, address: str) -> frozenset[Right] | None: ...

    def take_slot(self, acceptor: "Acceptor") -> bool: ...


class Acceptor:
    def __init__(self, host: Host, connection: Connection, address: str) -> None:
        self.connection = connection
        self._host = host
        self._address = address
        self._name = address
        self._configuration = host.configuration
        self._rights: frozenset[Right] = frozenset()
        self._lock = threading.Lock()
        self._storing = False
        self._stopping = False
        self._requests: Counter[Operation] = Counter()

    def run(self) -> None:
        try:
            self._serve(self._negotiate())
        except ReleasedError:
            log.debug("%s: released", self._name)
        except LinkError as error:
            self._log_end(error)
            self.connection.abort(protocol_error=isinstance(error, ProtocolError))
        except Exception as error:
            dispatch.log_bug(self._name, error)
            self.connection.abort()
        finally:
            self.connection.close()
            self._log_requests()

    def stop(self) -> None:
        """From another thread: end now, or after the store in flight."""
        with self._lock:
            self._stopping = True
            if not self._storing:
                self.connection.interrupt()

    def _negotiate(self) -> AcceptedAssociation:
        connection, peers = self.connection, self._configuration.peers
        connection.deadline = time.monotonic() + connection.timeout  # ARTIM, PS3.8 9.1.5
        if self._configuration.tls:
            connection.start_tls(self._configuration.tls)
        request = negotiation.read_negotiation(connection, Pdu.ASSOCIATE_RQ)
        connection.deadline = None
        self._name = f"{request.calling_title} at {self._address}"
        self._admit(request)

        max_pdu_length = peers.settings.limits.pdu_kib * 1024
        acceptance = contexts.answer(request, max_pdu_length)
        caller = Caller(request.calling_title, self._address, "dicom")
        previews = request.called_title == peers.settings.dicom.preview_ae_title
        session = self._host.archive.session(caller, View.PREVIEW if previews else View.ORIGINAL)
        connection.write(negotiation.encode(Pdu.ASSOCIATE_AC, acceptance))
        self._log_contexts(request, acceptance)
        accepted = accepted_contexts(request, acceptance)
        channel = Channel(connection, accepted, max_pdu_length, request)
        return AcceptedAssociation(channel, session, caller, request.called_title, previews, peers)

    def _admit(self, request: Negotiation) -> None:
        settings = self._configuration.peers.settings
        rights = self._host.rights_of(request.calling_title, self._address)
        if not request.protocol_version & 1:
            rejection, cause = Rejection.PROTOCOL_VERSION_NOT_SUPPORTED, "unknown protocol version"
        elif request.application_context != negotiation.APPLICATION_CONTEXT:
            rejection = Rejection.APPLICATION_CONTEXT_NOT_SUPPORTED
            cause = "unknown application context"
        elif rights is None:
            rejection = Rejection.CALLING_TITLE_NOT_RECOGNIZED
            cause = "no peer is listed with this AE title and address"
        elif request.called_title not in (settings.dicom.ae_title, settings.dicom.preview_ae_title):
            rejection = Rejection.CALLED_TITLE_NOT_RECOGNIZED
            cause = f"it called {request.called_title!r}, not {settings.dicom.ae_title!r}"
        elif not self._host.take_slot(self):
            rejection = Rejection.LOCAL_LIMIT_EXCEEDED
            cause = f"all {settings.limits.associations} associations are in use"
        else:
            self._rights = rights
            return
        negotiation.reject(self.connection, rejection)
        raise RejectedError(f"rejected: {cause}")

    def _serve(self, association: AcceptedAssociation) -> None:
        commitments = Commitments(self._host.archive, association)
        try:
            while not self._stopping:
                commitments.report_while_quiet()
                self._serve_next(association, commitments)
            association.channel.receive(_PARTING_SECONDS)
            raise LinkError("the node is stopping")
        finally:
            commitments.close()

    def _serve_next(self, association: AcceptedAssociation, commitments: Commitments) -> None:
        context, command = association.channel.receive(
            association.peers.settings.dicom.idle_seconds
        )
        if command.is_response:
            association.keep_response(command)
            return
        if command.operation == Operation.C_CANCEL:  # it crossed the final response
            return
        self._follow_reload(association)
        with self._lock:
            if self._stopping:
                raise LinkError("the node is stopping")
            self._storing = command.operation == Operation.C_STORE
        self._requests[operation_for(context.sop_class_uid)] += 1
        dispatch.answer(Call(association, context, command), self._rights, commitments)
        with self._lock:
            self._storing = False

    def _follow_reload(self, association: AcceptedAssociation) -> None:
        """Rights that were taken away are gone from open associations too."""
        if self._configuration is not self._host.configuration:
            self._configuration = self._host.configuration
            association.peers = self._configuration.peers
            rights = self._host.rights_of(association.caller.name, self._address)
            if rights is None:
                raise LinkError("the peer is no longer listed")
            self._rights = rights

    def _log_end(self, error: LinkError) -> None:
        if self._stopping:
            log.debug("%s: the node is stopping", self._name)
        elif self.connection.bytes_received or self._configuration.tls:
            log.warning("%s: %s", self._name, error)
        else:
            log.debug("%s: connected and said nothing", self._name)

    def _log_requests(self) -> None:
        if self._requests.keys() - {Operation.C_ECHO}:  # monitors echo all day
            counts = ", ".join(f"{count} {each.label}" for each, count in self._requests.items())
            log.info("%s: answered %s", self._name, counts)

    def _log_contexts(self, request: Negotiation, acceptance: Negotiation) -> None:
        refused = [
            f"{name_of(proposal.sop_class_uid) or 'no class'} in "
            f"{', '.join(map(name_of, proposal.transfer_syntaxes[:3])) or 'no syntax'}: "
            f"{Result(answer.result).name.replace('_', ' ').lower()}"
            for proposal, answer in zip(request.contexts, acceptance.contexts, strict=True)
            if answer.result != Result.ACCEPTED
            and proposal.transfer_syntaxes != (NO_SUCH_SYNTAX,)  # meant to be refused
        ]
        log.debug("%s: associated with %s", self._name, request.called_title)
        if refused:
            log.log(
                logging.WARNING if len(refused) == len(request.contexts) else logging.INFO,
                "%s: refused %d of %d presentation contexts: %s",
                *(self._name, len(refused), len(request.contexts)),
                "; ".join(refused[:_MOST_LOGGED_CONTEXTS]),
            )
