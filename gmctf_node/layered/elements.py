"""The attributes of the layered retrieve, in Explicit VR Little Endian."""

from collections.abc import Iterator
from enum import Enum

from gmctf_node.errors import NodeError
from transfer_syntax.dataset.attributes import Attribute, number_attribute, text_attribute
from transfer_syntax.dataset.encoding import EXPLICIT, LONG_HEAD, SHORT_HEAD
from transfer_syntax.errors import TruncatedError

CREATOR = "GMCTF FETCH"
Value = str | int | bytes
_LONGEST_VALUE = 1024


class AnswerError(NodeError):
    """The server's answer breaks the rules of the layered retrieve."""


class Tag(Enum):
    """Each with its VR. Private ones are given in block 10."""

    SOP_CLASS_UID = 0x00080016, b"UI"
    SOP_INSTANCE_UID = 0x00080018, b"UI"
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
    SERIES_UID = 0x0020000E, b"UI"
    ITEM = 0xFFFEE000, b""
    ITEM_END = 0xFFFEE00D, b""
    SEQUENCE_END = 0xFFFEE0DD, b""

    def __init__(self, number: int, vr: bytes) -> None:
        self.number, self.vr = number, vr

    def head(self, length: int) -> bytes:
        return EXPLICIT.head(self.number, self.vr, length)

    def attribute(self, value: Value) -> Attribute:
        if isinstance(value, int):
            return number_attribute(self.vr, value)
        if isinstance(value, str):
            return text_attribute(self.vr, value)
        return Attribute(self.vr, value)


_BY_NUMBER = {tag.number: tag for tag in Tag}


class Values(dict[Tag, bytes]):
    """The short elements of one data set or item."""

    def __missing__(self, tag: Tag) -> bytes:
        raise AnswerError(f"the server's answer lacks the attribute {tag.name}")

    def number(self, tag: Tag) -> int:
        return int.from_bytes(self[tag][:8], "little")

    def text(self, tag: Tag) -> str:
        return Attribute(tag.vr, self[tag]).text()


class AnswerStream:
    """Hands on an answer's bytes as they arrive. It never reads ahead, so a break loses none."""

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
                raise AnswerError("the server's answer has a value that is too long")
            value = self._take(length)
            if tag is not None:
                values[tag] = value

    def pieces(self, length: int) -> Iterator[bytes]:
        while length:
            while not self._rest:
                if (chunk := next(self._chunks, None)) is None:
                    raise AnswerError("the server's answer is cut short")
                self._rest = memoryview(chunk)
            piece, self._rest = self._rest[:length], self._rest[length:]
            length -= len(piece)
            yield bytes(piece)

    def _head(self) -> tuple[Tag | None, int]:
        head = self._take(SHORT_HEAD)
        try:
            number, _, length, _ = EXPLICIT.read_head(head, 0)
        except TruncatedError:
            number, _, length, _ = EXPLICIT.read_head(head + self._take(LONG_HEAD - SHORT_HEAD), 0)
        return _BY_NUMBER.get(number), length

    def _take(self, length: int) -> bytes:
        return b"".join(self.pieces(length))
