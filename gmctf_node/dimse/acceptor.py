"""One incoming connection, on a thread of its own: handshake, negotiation, requests, the end."""

import logging
import ssl
import threading
from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gmctf_node.archive.model import Caller, View
from gmctf_node.dimse import contexts
from gmctf_node.dimse.adapter.association import BlockingAssociation
from gmctf_node.dimse.connection import Connection
from gmctf_node.dimse.errors import LinkError, ProtocolError, RejectedError, ReleasedError, log_bug
from gmctf_node.dimse.peers import Peers
from gmctf_node.dimse.protocol.channel import Channel
from gmctf_node.dimse.protocol.command import Operation
from gmctf_node.dimse.protocol.status import Rejection
from gmctf_node.dimse.services import dispatch
from gmctf_node.dimse.services.call import AcceptedAssociation, Call
from gmctf_node.dimse.services.commitment import Commitments
from gmctf_node.dimse.sop_classes import APPLICATION_CONTEXT, operation_for
from gmctf_node.settings import Right

if TYPE_CHECKING:
    from gmctf_node.dimse.server import DicomServer

_PARTING_SECONDS = 0.5  # for a sender to release after its last store, when the node is stopping

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Configuration:
    """What a reload replaces, all at once."""

    peers: Peers
    tls: ssl.SSLContext | None


class Acceptor:
    """Serves one caller from `run` until either side ends the association."""

    def __init__(self, server: "DicomServer", connection: Connection) -> None:
        self.connection = connection
        self._server = server
        self._name = connection.address
        self._configuration = server.configuration
        self._rights: frozenset[Right] = frozenset()
        self._view = View.ORIGINAL
        self._lock = threading.Lock()
        self._storing = self._stopping = False
        self._requests: Counter[Operation] = Counter()

    def run(self) -> None:
        settings, tls = self._configuration.peers.settings, self._configuration.tls
        association, is_breach = None, False
        try:
            self.connection.start_deadline()
            if tls:
                self.connection.start_tls(tls)
            title, max_pdu = settings.dicom.ae_title, settings.limits.pdu_kib * 1024
            association = BlockingAssociation(self.connection, "acceptor", title, max_pdu)
            self._serve(self._negotiate(association))
        except ReleasedError:
            log.debug("%s: released", self._name)
        except LinkError as error:
            self._log_end(error)
            is_breach = isinstance(error, ProtocolError)
        except Exception as error:
            log_bug(self._name, error)
        finally:
            if association:
                association.close(protocol_error=is_breach)
            self.connection.close()
            self._log_requests()

    def stop(self) -> None:
        """From another thread: end now, or after the store in flight."""
        with self._lock:
            self._stopping = True
            if not self._storing:
                self.connection.interrupt()

    def _negotiate(self, association: BlockingAssociation) -> AcceptedAssociation:
        association.accept(self._on_request)
        self.connection.deadline = None
        request = association.dul.request
        log.debug("%s: associated with %s", self._name, request.called_title)
        contexts.log_refusals(association, self._name)
        archive, peers = self._server.archive, self._configuration.peers
        caller = Caller(request.calling_title, self.connection.address, "dicom")
        session = archive.session(caller, self._view)
        channel = Channel(association)
        return AcceptedAssociation(channel, archive, session, request.called_title, peers)

    def _on_request(self, association: BlockingAssociation) -> None:
        request, settings = association.dul.request, self._configuration.peers.settings
        self._name = f"{request.calling_title} at {self.connection.address}"
        views = {  # of equal titles the later one counts
            settings.dicom.quick_ae_title: View.QUICK,
            settings.dicom.preview_ae_title: View.PREVIEW,
            settings.dicom.ae_title: View.ORIGINAL,
        }
        rights = self._server.rights_of(request.calling_title, self.connection.address)
        if request.application_context_name not in (APPLICATION_CONTEXT, None):
            rejection = Rejection.APPLICATION_CONTEXT_NOT_SUPPORTED
            cause = "unknown application context"
        elif rights is None:
            rejection = Rejection.CALLING_TITLE_NOT_RECOGNIZED
            cause = "no peer is listed with this AE title and address"
        elif request.called_title not in views:
            rejection = Rejection.CALLED_TITLE_NOT_RECOGNIZED
            cause = f"it called {request.called_title!r}, not {settings.dicom.ae_title!r}"
        elif not self._server.take_slot(self):
            rejection = Rejection.LOCAL_LIMIT_EXCEEDED
            cause = f"all {settings.limits.associations} associations are in use"
        else:
            self._rights, self._view = rights, views[request.called_title]
            contexts.support(association, self._view)
            return
        association.acse.send_reject(*rejection.value)
        raise RejectedError(f"rejected: {cause}")

    def _serve(self, association: AcceptedAssociation) -> None:
        commitments = Commitments(association)
        try:
            while not self._stopping:
                commitments.report_while_quiet()
                self._serve_next(association, commitments)
            association.channel.receive(_PARTING_SECONDS)
            raise LinkError("the node is stopping")
        finally:
            commitments.close()

    def _serve_next(self, association: AcceptedAssociation, commitments: Commitments) -> None:
        context, command = association.channel.receive(association.settings.idle_seconds)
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
        if self._configuration is not self._server.configuration:
            self._configuration = self._server.configuration
            association.peers = self._configuration.peers
            rights = self._server.rights_of(association.calling_title, self.connection.address)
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
