"""pynetdicom's upper layer (PS3.8 9.2), driven by its caller in place of a thread that polls."""

import struct
from queue import SimpleQueue  # much faster than Queue
from typing import Any

from pynetdicom import evt
from pynetdicom.association import Association
from pynetdicom.dul import DULServiceProvider
from pynetdicom.transport import T_CONNECT, AssociationSocket

from gmctf_node.dimse.adapter.decoding import AssociateAccept, AssociateRequest
from gmctf_node.dimse.connection import Connection
from gmctf_node.dimse.errors import LinkError, ProtocolError, RejectedError

MAX_NEGOTIATION_BYTES = 512 * 1024
COMMAND, LAST = 1, 2  # the flags of a fragment, PS3.8 E.2
_HEADER = struct.Struct(">BxI")  # type and length of a PDU
_FRAGMENT_HEADER = struct.Struct(">IBB")  # length, context ID and flags
_REQUEST, _ACCEPT, _REJECT, _DATA, _ABORT, _TLS_HANDSHAKE = 1, 2, 3, 4, 7, 0x16
_PDU_NAMES = [
    *("A-ASSOCIATE-RQ", "A-ASSOCIATE-AC", "A-ASSOCIATE-RJ"),
    *("P-DATA-TF", "A-RELEASE-RQ", "A-RELEASE-RP", "A-ABORT"),
]
# PS3.8 tables 9-1 to 9-10, in pynetdicom's spelling.
_IDLE, _AWAITING_REQUEST, _AWAITING_CLOSE = "Sta1", "Sta2", "Sta13"
_CONNECTED, _ACCEPT_RECEIVED, _REQUEST_RECEIVED = "Evt2", "Evt3", "Evt6"
_CLOSED, _INVALID_PDU = "Evt17", "Evt19"


class _Socket(AssociationSocket):
    """A connection that is already made. Only flushing it can block or fail."""

    def __init__(self, association: Association, connection: Connection) -> None:
        super().__init__(association, connection.socket)
        self._connection = connection

    def connect(self, primitive: T_CONNECT) -> None:
        primitive.result = _CONNECTED
        self.provider_queue.put(primitive)

    def send(self, bytestream: bytes) -> None:
        self._connection.queue(bytestream)


class BlockingProvider(DULServiceProvider):
    """Runs each primitive and each PDU through the state machine at once.

    Where pynetdicom would log a fault of the link and go on, this raises a LinkError.
    """

    request: AssociateRequest
    """What the peer asked for, once it has."""

    def __init__(self, association: Association, connection: Connection, max_pdu: int) -> None:
        super().__init__(association)
        self.event_queue, self._recv_pdu = SimpleQueue(), SimpleQueue()  # type: ignore[assignment]
        self._connection, self._max_pdu = connection, max_pdu
        self._unread = self._context_id = self._flags = 0  # of a fragment that is arriving

    @property
    def is_associated(self) -> bool:
        """From the association request until the last PDU."""
        return self.state_machine.current_state not in (_IDLE, _AWAITING_REQUEST, _AWAITING_CLOSE)

    def start(self) -> None:
        self.socket = _Socket(self.assoc, self._connection)
        incoming_connection = self.event_queue.get_nowait()
        if self.assoc.is_acceptor:
            self.state_machine.do_action(incoming_connection)
        self.assoc._dul_ready.set()

    def send_pdu(self, primitive: Any) -> None:
        self._require_link()
        super().send_pdu(primitive)
        while self.to_provider_queue.queue and self._process_recv_primitive():
            self.state_machine.do_action(self.event_queue.get_nowait())

    def receive_pdu(self, wait: bool = False, timeout: float | None = None) -> Any:
        """The connection's limits hold in place of `timeout`: they use the monotonic clock."""
        while wait and self.peek_next_pdu() is None:
            self.read_pdu()
        return super().receive_pdu()

    def read_pdu(self) -> None:
        """Wait for the next PDU and act on it."""
        self._require_link()
        try:
            data = self._read_part() if self._unread else self._read_bytes()
            pdu, event = self._decode(data)
        except ProtocolError:
            self.state_machine.do_action(_INVALID_PDU)
            raise
        was_first = self.state_machine.current_state == _AWAITING_REQUEST
        self._recv_pdu.put(pdu)
        self.state_machine.do_action(event)
        if data[0] == _ABORT:
            raise LinkError("the peer aborted the association")
        if self.state_machine.current_state == _AWAITING_CLOSE:
            if was_first and data[0] == _REQUEST:
                raise RejectedError("rejected: unknown protocol version")
            raise ProtocolError(f"unexpected {_PDU_NAMES[data[0] - 1]}")

    def close(self) -> None:
        """Send the last PDU if there is one, and close."""
        self._connection.close()
        if self.state_machine.current_state != _IDLE:
            self.state_machine.do_action(_CLOSED)

    def _require_link(self) -> None:
        if self._kill_thread or self.state_machine.current_state == _AWAITING_CLOSE:
            raise LinkError("the association has ended")

    def _read_bytes(self) -> bytes:
        """The header is judged before memory is spent on the rest."""
        kind, length = _HEADER.unpack(header := self._connection.read(_HEADER.size))
        if kind == _TLS_HANDSHAKE:
            raise ProtocolError("the peer speaks TLS, and this side does not")
        if not _REQUEST <= kind <= _ABORT:
            raise ProtocolError(f"the peer does not speak DICOM (PDU type {kind:#04x})")
        is_agreed = kind == _DATA and self.is_associated
        if length > (most := self._max_pdu if is_agreed else MAX_NEGOTIATION_BYTES):
            limit = "agreed limit" if is_agreed else "limit"
            raise ProtocolError(f"a PDU of {length} bytes is over the {limit} of {most}")
        start = self._connection.read(min(length, _FRAGMENT_HEADER.size))
        if kind == _DATA and length > _FRAGMENT_HEADER.size:
            size, self._context_id, self._flags = _FRAGMENT_HEADER.unpack(start)
            if size + 4 == length:  # as usual, the PDU holds one fragment
                self._unread = length - len(start)
                return self._read_part()
        return header + start + self._connection.read(length - len(start))

    def _read_part(self) -> bytes:
        """What has come of a fragment, as a PDU of its own: a link that breaks loses nothing."""
        part = self._connection.read_some(self._unread)
        self._unread -= len(part)
        flags = self._flags & ~LAST if self._unread else self._flags
        header = _FRAGMENT_HEADER.pack(len(part) + 2, self._context_id, flags)
        return b"".join((_HEADER.pack(_DATA, len(header) + len(part)), header, part))

    def _decode(self, data: bytes) -> tuple[Any, str]:
        pdu: AssociateRequest | AssociateAccept
        try:
            if data[0] == _REQUEST:
                self.request = AssociateRequest()
                pdu, event = self.request, _REQUEST_RECEIVED
            elif data[0] == _ACCEPT:
                pdu, event = AssociateAccept(), _ACCEPT_RECEIVED
            else:
                return self._decode_pdu(_with_a_known_reason(data))  # type: ignore[arg-type]
            pdu.decode(data)
        except (AssertionError, ValueError, struct.error):
            raise ProtocolError(f"the {_PDU_NAMES[data[0] - 1]} is malformed") from None
        evt.trigger(self.assoc, evt.EVT_PDU_RECV, {"pdu": pdu})
        return pdu, event


def _with_a_known_reason(data: bytes) -> bytes:
    """The state machine fails on the values that PS3.8 reserves. An abort's are of no use."""
    if data[0] == _ABORT:
        return data[: _HEADER.size] + bytes(4)
    if data[0] == _REJECT:
        result, source, reason = data[_HEADER.size + 1 :]
        if result not in (1, 2) or source not in (1, 2, 3) or reason not in (1, 2, 3, 7):
            return data[: _HEADER.size] + bytes((0, 1, 1, 1))  # no reason given
    return data
