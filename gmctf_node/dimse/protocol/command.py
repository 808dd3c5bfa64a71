"""Command sets (PS3.7 section 9.3 and annex E), always in Implicit VR Little Endian."""

import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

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
    """None and "" stand for an element that is absent. Only responses carry `status`."""

    operation: int
    sop_class_uid: str = ""
    requested_class_uid: str = ""
    message_id: int | None = None
    responds_to: int | None = None
    move_destination: str = ""
    priority: int | None = None
    data_set_type: int = _NO_DATA_SET
    status: int = Status.SUCCESS
    error_comment: str = ""
    sop_instance_uid: str = ""
    requested_instance_uid: str = ""
    event_type: int | None = None
    action_type: int | None = None
    remaining: int | None = None
    completed: int | None = None
    failed: int | None = None
    warnings: int | None = None
    originator_title: str = ""
    originator_message_id: int | None = None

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
        for element, (name, vr) in _FIELDS.items():
            value = getattr(self, name)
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
    0x0002: ("sop_class_uid", "UI"),
    0x0003: ("requested_class_uid", "UI"),
    0x0100: ("operation", "US"),
    0x0110: ("message_id", "US"),
    0x0120: ("responds_to", "US"),
    0x0600: ("move_destination", "AE"),
    0x0700: ("priority", "US"),
    0x0800: ("data_set_type", "US"),
    0x0900: ("status", "US"),
    0x0902: ("error_comment", "LO"),
    0x1000: ("sop_instance_uid", "UI"),
    0x1001: ("requested_instance_uid", "UI"),
    0x1002: ("event_type", "US"),
    0x1008: ("action_type", "US"),
    0x1020: ("remaining", "US"),
    0x1021: ("completed", "US"),
    0x1022: ("failed", "US"),
    0x1023: ("warnings", "US"),
    0x1030: ("originator_title", "AE"),
    0x1031: ("originator_message_id", "US"),
}
