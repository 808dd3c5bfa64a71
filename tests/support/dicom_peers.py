"""Peers that share no code with the node: pynetdicom, and a socket that says what it is told."""

import socket
import struct
from contextlib import contextmanager
from dataclasses import dataclass, field

from pydicom import uid
from pydicom.filebase import DicomBytesIO
from pydicom.filereader import read_dataset
from pynetdicom import AE, build_role, evt, sop_class
from pynetdicom.pdu import A_ASSOCIATE_AC

from tests.support.instances import encode, item

IMPLICIT, EXPLICIT = uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian
MR = uid.MRImageStorage
ECHO = sop_class.Verification
FIND = sop_class.StudyRootQueryRetrieveInformationModelFind
GET = sop_class.StudyRootQueryRetrieveInformationModelGet
MOVE = sop_class.StudyRootQueryRetrieveInformationModelMove
PATIENT_FIND = sop_class.PatientRootQueryRetrieveInformationModelFind
PATIENT_GET = sop_class.PatientRootQueryRetrieveInformationModelGet
PATIENT_MOVE = sop_class.PatientRootQueryRetrieveInformationModelMove
ACCEPT, REJECT, DATA, RELEASE, RELEASED, ABORT = range(2, 8)
COMMAND, LAST = 1, 2


@dataclass
class Inbox:
    """A pynetdicom C-STORE handler. `answer(event)` gives the status."""

    answer: object = None
    data: dict = field(default_factory=dict)
    syntaxes: dict = field(default_factory=dict)
    requests: list = field(default_factory=list)
    connections: int = 0
    port: int = 0

    def __call__(self, event):
        self.requests.append(event.request)
        status = self.answer(event) if self.answer else 0
        if status == 0 or status >> 12 == 0xB:
            instance = event.request.AffectedSOPInstanceUID
            self.data[instance] = event.encoded_dataset(include_meta=False)
            self.syntaxes[instance] = event.context.transfer_syntax
        return status

    def count_connection(self, _event):
        self.connections += 1

    def dataset(self, instance):
        syntax = self.syntaxes[instance]
        dataset = decode(self.data[instance], syntax)
        dataset.ensure_file_meta()
        dataset.file_meta.TransferSyntaxUID = syntax
        return dataset


@contextmanager
def receiver(classes=(MR,), syntaxes=(EXPLICIT, IMPLICIT), answer=None, tls=None, idle=30):
    """A move destination. Yields its Inbox."""
    inbox = Inbox(answer)
    entity = AE("RECEIVER")
    entity.network_timeout = idle
    syntaxes = list(syntaxes)
    for each in classes:
        entity.add_supported_context(each, syntaxes)
    handlers = [(evt.EVT_C_STORE, inbox), (evt.EVT_CONN_OPEN, inbox.count_connection)]
    with listening(entity, handlers, tls=tls) as inbox.port:
        yield inbox


@contextmanager
def listening(entity, handlers, port=0, tls=None):
    server = entity.start_server(
        ("127.0.0.1", port), block=False, evt_handlers=handlers, ssl_context=tls
    )
    try:
        yield server.server_address[1]
    finally:
        server.socket.shutdown(socket.SHUT_RDWR)  # or the server's poll waits out half a second
        entity.shutdown()


@contextmanager
def viewer(port, takes=None, *, called="GMCTF", calling="VIEWER", role=True, answer=None):
    """A pynetdicom association for all query and retrieve models, with an `inbox`.

    `takes` maps the storage classes that it offers for C-GET to their syntaxes.
    """
    takes = {MR: [EXPLICIT]} if takes is None else takes
    entity = AE(calling)
    for model in (ECHO, FIND, GET, MOVE, PATIENT_FIND, PATIENT_GET, PATIENT_MOVE):
        entity.add_requested_context(model, [EXPLICIT, IMPLICIT])
    for each, syntaxes in takes.items():
        entity.add_requested_context(each, syntaxes)
    inbox = Inbox(answer)
    association = entity.associate(
        "127.0.0.1",
        port,
        ae_title=called,
        ext_neg=[build_role(each, scp_role=True) for each in takes if role],
        evt_handlers=[(evt.EVT_C_STORE, inbox), (evt.EVT_CONN_OPEN, without_nagle)],
    )
    assert association.is_established
    association.inbox = inbox
    try:
        yield association
    finally:
        association.release()


def without_nagle(event):
    event.assoc.dul.socket.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def keys(level="STUDY", **attributes):
    return item(QueryRetrieveLevel=level, **attributes)


def decode(data, syntax=IMPLICIT):
    return read_dataset(DicomBytesIO(data), syntax == IMPLICIT, syntax != uid.ExplicitVRBigEndian)


def pdu(kind, body=bytes(4)):
    return struct.pack(">BxI", kind, len(body)) + body


def part(kind, *values):
    """An item of an association PDU."""
    value = b"".join(each.encode("latin-1") if isinstance(each, str) else each for each in values)
    return struct.pack(">BxH", kind, len(value)) + value


def context(number, abstract, *syntaxes):
    return part(
        0x20, bytes([number, 0, 0, 0]), part(0x30, abstract), *(part(0x40, s) for s in syntaxes)
    )


def role(abstract, user=0, provider=1):
    return part(0x54, len(abstract).to_bytes(2), abstract, bytes([user, provider]))


def request(
    *contexts, called="GMCTF", calling="RAW", user=(), max_pdu=65536, version=1, application=".1"
):
    titles = (title.encode("latin-1").ljust(16) for title in (called, calling))
    fixed = struct.pack(">H2x16s16s32x", version, *titles)
    information = part(0x50, part(0x51, max_pdu.to_bytes(4)), part(0x52, "2.25.1"), *user)
    name = part(0x10, "1.2.840.10008.3.1.1", application)
    return pdu(1, fixed + name + b"".join(contexts) + information)


def fragment(data, flags, number=1):
    return struct.pack(">IBB", len(data) + 2, number, flags) + data


def command_set(field, *, data_set=True, **elements):
    body = encode(
        item(CommandField=field, CommandDataSetType=1 if data_set else 0x101, **elements), IMPLICIT
    )
    return encode(item(CommandGroupLength=len(body)), IMPLICIT) + body


class Raw:
    """A scripted peer on a bare socket."""

    def __init__(self, port, source="127.0.0.1"):
        self.socket = socket.create_connection(("127.0.0.1", port), 30, (source, 0))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.send = self.socket.sendall
        self.pdu_lengths = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def read_pdu(self):
        """Type and body, or (None, b"") once the node has closed."""
        header = self._read(6)
        if len(header) < 6:
            return None, b""
        kind, length = struct.unpack(">BxI", header)
        self.pdu_lengths.append(length)
        return kind, self._read(length)

    def _read(self, size):
        data = b""
        while len(data) < size and (more := self.socket.recv(size - len(data))):
            data += more
        return data

    def associate(self, *contexts, **options):
        """The accepted syntax, or else the result code, by context ID."""
        self.send(request(*contexts, **options))
        kind, body = self.read_pdu()
        assert kind == ACCEPT, (kind, body)
        self.acceptance = A_ASSOCIATE_AC()
        self.acceptance.decode(pdu(kind, body))
        answers = self.acceptance.presentation_context
        return {each.context_id: each.result or each.transfer_syntax for each in answers}

    def rejection(self, **options):
        """Result, source and reason."""
        self.send(request(context(1, ECHO, IMPLICIT), **options))
        kind, body = self.read_pdu()
        assert kind == REJECT
        return tuple(body[1:])

    def command(self, field, number=1, **elements):
        self.send(pdu(DATA, fragment(command_set(field, **elements), COMMAND | LAST, number)))

    def data(self, data, number=1, last=True, size=60_000):
        starts = range(0, max(len(data), 1), size)
        for start in starts:
            flags = LAST if last and start == starts[-1] else 0
            self.send(pdu(DATA, fragment(data[start : start + size], flags, number)))

    def begin_store(self, abstract, instance, number=1):
        uids = {"AffectedSOPClassUID": abstract, "AffectedSOPInstanceUID": instance}
        self.command(0x0001, number, MessageID=1, Priority=0, **uids)

    def store(self, abstract, instance, data, number=1):
        self.begin_store(abstract, instance, number)
        self.data(data, number)
        return self.message()[0]

    def ask(self, model, identifier, number=1, **elements):
        """Send a C-FIND, C-MOVE or C-GET with message ID 7, in implicit VR."""
        field = {"1": 0x20, "2": 0x21, "3": 0x10}[model[-1]]
        self.command(field, number, AffectedSOPClassUID=model, MessageID=7, Priority=0, **elements)
        self.data(
            identifier if isinstance(identifier, bytes) else encode(identifier, IMPLICIT), number
        )

    def cancel(self, message_id=7, number=1):
        self.command(0x0FFF, number, data_set=False, MessageIDBeingRespondedTo=message_id)

    def acknowledge(self, command, number):
        answer = {"MessageIDBeingRespondedTo": command.MessageID, "Status": 0}
        self.command(command.CommandField | 0x8000, number, data_set=False, **answer)

    def echo(self, number=1):
        self.command(0x0030, number, data_set=False, AffectedSOPClassUID=ECHO, MessageID=2)
        return self.message()[0].Status

    def message(self):
        """The next command set, and the bytes of its data set."""
        command = decode(self._fragments(COMMAND))
        return command, self._fragments(0) if command.CommandDataSetType != 0x101 else b""

    def responses(self):
        """Messages up to the final response."""
        messages = [self.message()]
        while messages[-1][0].Status in (0xFF00, 0xFF01):
            messages.append(self.message())
        return messages

    def _fragments(self, kind):
        pieces = []
        while True:
            pdu_type, body = self.read_pdu()
            if pdu_type != DATA:
                raise ConnectionAbortedError(f"PDU type {pdu_type}")
            assert int.from_bytes(body[:4]) == len(body) - 4
            assert body[5] & COMMAND == kind
            pieces.append(body[6:])
            if body[5] & LAST:
                return b"".join(pieces)
