"""Command sets (PS3.7 section 9.3 and annex E), always in Implicit VR Little Endian."""

import struct
from dataclasses import dataclass
from enum import IntEnum
from operator import attrgetter
from typing import Annotated, Any

from pydicom.datadict import dictionary_VR

from gmctf_node.dimse.errors import ProtocolError
from gmctf_node.dimse.protocol.status import Status, is_warning

RESPONSE = 0x8000  # set in the Command Field of every response
MEDIUM_PRIORITY = 0
_NO_DATA_SET = 0x0101
_ELEMENT = struct.Struct("<HHI")


class Operation(IntEnum):
    C_STORE = 0x0001
    C_GET = 0x0010
    C_FIND = 0x0020
    C_MOVE = 0x0021
    C_ECHO = 0x0030
    N_EVENT_REPORT = 0x0100
    N_ACTION = 0x0130
    C_CANCEL = 0x0FFF

    @property
    def label(self) -> str:
        return self.name.replace("_", "-")


@dataclass(slots=True, kw_only=True)
class Command:
    """The elements of group 0000. None and "" stand for absent ones; requests have no `status`."""

    sop_class_uid: Annotated[str, 0x0002] = ""
    requested_class_uid: Annotated[str, 0x0003] = ""
    operation: Annotated[int, 0x0100]
    message_id: Annotated[int | None, 0x0110] = None
    responds_to: Annotated[int | None, 0x0120] = None
    move_destination: Annotated[str, 0x0600] = ""
    priority: Annotated[int | None, 0x0700] = None
    data_set_type: Annotated[int, 0x0800] = _NO_DATA_SET
    status: Annotated[int, 0x0900] = Status.SUCCESS
    error_comment: Annotated[str, 0x0902] = ""
    sop_instance_uid: Annotated[str, 0x1000] = ""
    requested_instance_uid: Annotated[str, 0x1001] = ""
    event_type: Annotated[int | None, 0x1002] = None
    action_type: Annotated[int | None, 0x1008] = None
    remaining: Annotated[int | None, 0x1020] = None
    completed: Annotated[int | None, 0x1021] = None
    failed: Annotated[int | None, 0x1022] = None
    warnings: Annotated[int | None, 0x1023] = None
    originator_title: Annotated[str, 0x1030] = ""
    originator_message_id: Annotated[int | None, 0x1031] = None

    @property
    def has_data_set(self) -> bool:
        return self.data_set_type != _NO_DATA_SET

    @property
    def is_response(self) -> bool:
        return bool(self.operation & RESPONSE)

    @property
    def has_failed(self) -> bool:
        return self.status != Status.SUCCESS and not is_warning(self.status)

    def response(self, status: int, comment: str = "") -> "Command":
        return Command(
            operation=self.operation | RESPONSE,
            sop_class_uid=self.sop_class_uid or self.requested_class_uid,
            sop_instance_uid=self.sop_instance_uid or self.requested_instance_uid,
            responds_to=self.message_id,
            action_type=self.action_type,
            event_type=self.event_type,
            status=status,
            error_comment=comment.replace("\\", "/"),  # a single LO value
        )

    def encode(self, *, with_data_set: bool) -> bytes:
        self.data_set_type = 0x0001 if with_data_set else _NO_DATA_SET
        body = bytearray()
        for (element, (name, vr)), value in zip(_FIELDS.items(), _VALUES(self), strict=True):
            if value is None or value == "" or (name == "status" and not self.is_response):
                continue
            if vr == "US":
                raw = min(value, 0xFFFF).to_bytes(2, "little")  # counts can be larger than a US
            else:
                raw = value.encode("ascii", "replace")[:64]
                raw += (b"\0" if vr == "UI" else b" ") * (len(raw) % 2)
            body += _ELEMENT.pack(0, element, len(raw)) + raw
        return _ELEMENT.pack(0, 0, 4) + len(body).to_bytes(4, "little") + body

    @classmethod
    def decode(cls, data: bytes) -> "Command":
        values: dict[str, Any] = {}
        offset = 0
        while offset + _ELEMENT.size <= len(data):
            group, element, length = _ELEMENT.unpack_from(data, offset)
            offset += _ELEMENT.size + length
            if group == 0 and length and element in _FIELDS:
                name, vr = _FIELDS[element]
                raw = data[offset - length : offset]
                values[name] = int.from_bytes(raw[:2], "little") if vr == "US" else _text(raw)
        if offset != len(data) or "operation" not in values:
            raise ProtocolError("the command set is malformed")
        command = cls(**values)
        if command.is_response and "status" not in values:
            raise ProtocolError("a response has no status")
        needs_answer = not (command.is_response or command.operation == Operation.C_CANCEL)
        if needs_answer and command.message_id is None:  # which the answer would have to name
            raise ProtocolError("a request has no Message ID")
        return command


def store_request(sop_class_uid: str, sop_instance_uid: str) -> Command:
    return Command(
        operation=Operation.C_STORE,
        sop_class_uid=sop_class_uid,
        sop_instance_uid=sop_instance_uid,
        priority=MEDIUM_PRIORITY,
    )


def _text(raw: bytes) -> str:
    """Safe to log: whatever is not printable ASCII becomes a question mark."""
    return raw[:256].strip(b" \0").translate(_PRINTABLE).decode()


_PRINTABLE = bytes(byte if 0x20 <= byte < 0x7F else ord("?") for byte in range(256))
_FIELDS = {
    element: (name, str(dictionary_VR(element)))
    for name, hint in Command.__annotations__.items()
    for element in hint.__metadata__
}
_VALUES = attrgetter(*Command.__annotations__)
