"""The extension's attributes, in Explicit VR Little Endian (PS3.5 7.1.2 and 7.5)."""

import struct
from collections.abc import Iterator
from enum import Enum

from gmctf_node.dimse.errors import ProtocolError

CREATOR = "GMCTF FETCH"
UNDEFINED_LENGTH = 0xFFFFFFFF
_TAG = struct.Struct("<HH")
_SHORT_VRS = (b"CS", b"LO", b"UI", b"UL")
_NUMBER_SIZES = {b"UL": 4, b"UV": 8}
_DELIMITER_GROUP = 0xFFFE
_LONGEST_VALUE = 1024


class Tag(Enum):
    """Each with its VR. Private ones are given in block 10."""

    SOP_CLASS_UID = 0x00080016, b"UI"
    SOP_INSTANCE_UID = 0x00080018, b"UI"
    QUERY_LEVEL = 0x00080052, b"CS"
    REFERENCED_CLASS_UID = 0x00081150, b"UI"
    REFERENCED_INSTANCE_UID = 0x00081155, b"UI"
    CREATOR = 0x00090010, b"LO"
    LAYER = 0x00091010, b"CS"
    HELD_PACKS = 0x00091011, b"OB"
    DECLINED_PACKS = 0x00091012, b"OB"
    HELD_INSTANCES = 0x00091013, b"OB"
    TOTAL = 0x00091020, b"UL"
    ENTRIES = 0x00091021, b"SQ"
    KIND = 0x00091030, b"CS"
    COUNT = 0x00091031, b"UL"
    SYNTAX_UID = 0x00091032, b"UI"
    DIGEST = 0x00091033, b"OB"
    SIZE = 0x00091034, b"UV"
    OFFSET = 0x00091035, b"UV"
    BYTES = 0x00091036, b"OB"
    STUDY_UID = 0x0020000D, b"UI"
    SERIES_UID = 0x0020000E, b"UI"
    ITEM = 0xFFFEE000, b""
    ITEM_END = 0xFFFEE00D, b""
    SEQUENCE_END = 0xFFFEE0DD, b""

    def __init__(self, number: int, vr: bytes) -> None:
        self.number, self.vr = number, vr

    def head(self, length: int) -> bytes:
        start = _TAG.pack(*divmod(self.number, 0x10000)) + self.vr
        if self.vr in _SHORT_VRS:
            return start + length.to_bytes(2, "little")
        return start + bytes(len(self.vr)) + length.to_bytes(4, "little")

    def element(self, value: str | int | bytes) -> bytes:
        if isinstance(value, int):
            value = value.to_bytes(_NUMBER_SIZES[self.vr], "little")
        elif isinstance(value, str):
            value = value.encode()
            value += (b"\0" if self.vr == b"UI" else b" ") * (len(value) % 2)
        return self.head(len(value)) + value


_BY_NUMBER = {tag.number: tag for tag in Tag}


class Values(dict[Tag, bytes]):
    """The short elements of one data set or item."""

    def __missing__(self, tag: Tag) -> bytes:
        raise ProtocolError(f"the server's answer lacks the attribute {tag.name}")

    def number(self, tag: Tag) -> int:
        return int.from_bytes(self[tag][: _NUMBER_SIZES[tag.vr]], "little")

    def text(self, tag: Tag) -> str:
        return self[tag].decode(errors="replace").strip(" \0")


class Reader:
    """Reads elements as their bytes arrive, and never holds a long value."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._rest = memoryview(b"")

    def values_up_to(self, *stops: Tag) -> tuple[Values, Tag, int]:
        """What stands before the first of `stops`; which that is; the length of its value."""
        values = Values()
        while True:
            tag, length = self._head()
            if tag is not None and tag in stops:
                return values, tag, length
            if length > _LONGEST_VALUE:
                raise ProtocolError("the server's answer has a value that is too long")
            value = self._take(length)
            if tag is not None:
                values[tag] = value

    def pieces(self, length: int) -> Iterator[memoryview]:
        while length:
            while not self._rest:
                if (chunk := next(self._chunks, None)) is None:
                    raise ProtocolError("the server's answer is cut short")
                self._rest = memoryview(chunk)
            piece, self._rest = self._rest[:length], self._rest[length:]
            length -= len(piece)
            yield piece

    def _head(self) -> tuple[Tag | None, int]:
        group, element = _TAG.unpack(self._take(_TAG.size))
        length = self._take(4)
        if group != _DELIMITER_GROUP:
            length = length[2:] if length[:2] in _SHORT_VRS else self._take(4)
        return _BY_NUMBER.get(group << 16 | element), int.from_bytes(length, "little")

    def _take(self, length: int) -> bytes:
        return b"".join(self.pieces(length))
