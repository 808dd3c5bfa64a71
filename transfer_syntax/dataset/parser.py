"""The walk through nested data sets (PS3.5 7.5): either to check them, or to build their tree."""

import struct
from dataclasses import dataclass

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import Attribute, Attributes
from transfer_syntax.dataset.encoding import (
    DELIMITER_GROUP,
    EXPLICIT,
    IMPLICIT,
    NO_VR,
    SHORT_HEAD,
    UNDEFINED_LENGTH,
    Buffer,
    Encoding,
    Sliceable,
    actual_encoding,
)
from transfer_syntax.dataset.vr import (
    ALL_VRS,
    SHORT_VRS,
    WORD_SIZES,
    implied_vr,
    is_private,
    swap_words,
)
from transfer_syntax.errors import DatasetError, LimitError, TruncatedError

UNKNOWN_VRS = (NO_VR, b"UN")
# Each level of nesting takes three Python frames, here and in what walks the tree afterwards.
DEEPEST_NESTING = 200
_SHORT_HEAD = struct.Struct("<HH2sH")
_PIXEL_GROUP = tags.PIXEL_GROUP_START >> 16
_new_tuple = tuple.__new__  # twice as fast as a named tuple's own constructor


@dataclass(frozen=True)
class ScanLimits:
    """Bounds on the time and memory that one data set can cost."""

    max_nesting: int = 64
    max_inflated_size: int = 2**31
    max_elements: int = 10_000_000
    """Elements, items and fragments, at all levels together."""


# For instances that are stored already: they stay readable whatever a node's settings become.
STORED_LIMITS = ScanLimits(max_nesting=DEEPEST_NESTING)
# A tree takes about 150 bytes for each.
_MOST_KEPT_ELEMENTS = 2_000_000


class Parser:
    """Reads forwards only. With `into=None` a method checks the structure and keeps nothing."""

    def __init__(
        self, buffer: Sliceable, limits: ScanLimits, *, private: bool = True, unique: bool = False
    ) -> None:
        """Of a repeated tag the first element is kept; with `unique` it is an error."""
        self.signed_pixels = False
        self.contradiction = ""
        """Where elements were not encoded as those around them, if that was seen."""
        self.has_fragments = False
        self._buffer = buffer
        self._limits = limits
        self._private, self._unique = private, unique
        self._elements = self._kept = 0

    def count(self, elements: int = 1, *, kept: bool = False) -> None:
        self._elements += elements
        self._kept += kept
        if self._kept > _MOST_KEPT_ELEMENTS:
            raise LimitError(f"more than {_MOST_KEPT_ELEMENTS} elements would have to be held")
        if self._elements > self._limits.max_elements:
            raise LimitError(f"the data set has more than {self._limits.max_elements} elements")

    def let_go(self) -> None:
        """What was read so far is no longer held."""
        self._kept = 0

    def data_set(
        self, position: int, end: int, encoding: Encoding, depth: int, into: Attributes | None
    ) -> int:
        """Read up to `end` or through an item delimiter, and return the position after that."""
        while (position := self.plain_run(position, end, encoding, into)) + SHORT_HEAD <= end:
            self.count(kept=into is not None)
            head = encoding.read_head(self._buffer, position)
            if head[0] >> 16 != DELIMITER_GROUP:
                position = self.element(head, end, encoding, depth, into)
            elif depth == 0:
                position = head[3]
            else:
                # An item that lacks its delimiter ends with its sequence or at the next item.
                return head[3] if head[0] == tags.ITEM_END else position
        return position

    def meet_again(self, tag: int) -> None:
        if self._unique:
            raise repeated(tag)

    def _keeps(self, tag: int, into: Attributes) -> bool:
        if tag in into:
            self.meet_again(tag)
            return False
        return self._private or not is_private(tag)

    def plain_run(
        self, position: int, end: int, encoding: Encoding, into: Attributes | None
    ) -> int:
        """A shortcut through the commonest elements: short ones in explicit little endian."""
        buffer = self._buffer
        if encoding is not EXPLICIT or into is None or not isinstance(buffer, bytes):
            return position
        end, count, skipped = min(end, len(buffer)), 0, 0 if self._private else 1
        while (start := position + SHORT_HEAD) <= end:
            group, element, vr, length = _SHORT_HEAD.unpack_from(buffer, position)
            tag = group << 16 | element
            is_special = group >= _PIXEL_GROUP or tag == tags.PIXEL_REPRESENTATION
            if vr not in SHORT_VRS or is_special or start + length > end:
                break
            position, count = start + length, count + 1
            if tag in into:
                self.meet_again(tag)
            elif not group & skipped:
                into[tag] = _new_tuple(Attribute, (vr, buffer[start:position], (), ()))
        self._kept += count
        self.count(count)
        return position

    def element(
        self,
        head: tuple[int, bytes, int, int],
        end: int,
        encoding: Encoding,
        depth: int,
        into: Attributes | None,
    ) -> int:
        """Read the value that follows `head`, and return the position after it."""
        tag, vr, length, start = head
        if (vr == NO_VR) is encoding.explicit:
            self._note(f"{tags.tag_name(tag)} is in {'explicit' if vr else 'implicit'} VR")
        if into is not None and not self._keeps(tag, into):
            into = None
        if length == UNDEFINED_LENGTH:
            if holds_fragments(tag, vr):
                return self._fragments(tag, start, end, encoding, into)
            return self._sequence(head, end, encoding, depth + 1, into)
        stop = start + length
        if stop > end:
            raise truncated(tag)
        if is_sequence(tag, vr):
            noted = self.contradiction, self.has_fragments
            try:
                self._sequence(head, stop, encoding, depth + 1, into)
                return stop
            except LimitError:
                raise
            except DatasetError:
                if vr != b"UN":
                    self._note(f"{tags.tag_name(tag)} is no well-formed sequence")
                vr = b"UN"  # Its length is known, so it can still be carried as bytes.
            finally:
                if head[1] == b"UN":  # To other readers this is a value like any other.
                    self.contradiction, self.has_fragments = noted
        if into is not None:
            into[tag] = self.attribute(tag, vr, bytes(self._buffer[start:stop]), encoding)
        return stop

    def attribute(self, tag: int, vr: bytes, value: bytes, encoding: Encoding) -> Attribute:
        if tag == tags.PIXEL_REPRESENTATION:
            self.signed_pixels = any(value)
        if encoding.big_endian and vr in WORD_SIZES:
            value = swap_words(value, WORD_SIZES[vr])
        return Attribute(self.known_vr(tag, vr, len(value)), value)

    def known_vr(self, tag: int, vr: bytes, length: int) -> bytes:
        """The VR of a plain value: as stated, else the dictionary's if the length fits it."""
        if vr in UNKNOWN_VRS:
            vr = implied_vr(tag, self.signed_pixels)
            if vr == b"SQ" or (tag != tags.PIXEL_DATA and length % WORD_SIZES.get(vr, 1)):
                return b"UN"
        return vr if vr in ALL_VRS else b"UN"

    def _note(self, contradiction: str) -> None:
        self.contradiction = self.contradiction or contradiction

    def check_depth(self, depth: int) -> None:
        deepest = min(self._limits.max_nesting, DEEPEST_NESTING)
        if depth > deepest:
            raise LimitError(f"sequences are nested more than {deepest} deep")

    def item_encoding(self, vr: bytes, position: int, encoding: Encoding) -> Encoding:
        """Against the rule, some senders relabel a sequence UN and leave its items explicit."""
        inner = actual_encoding(self._buffer, position, encoding) if vr == b"UN" else encoding
        if inner is not encoding:
            self._note("a sequence of VR UN is in explicit VR")
        return inner

    def _sequence(
        self,
        head: tuple[int, bytes, int, int],
        end: int,
        encoding: Encoding,
        depth: int,
        into: Attributes | None,
    ) -> int:
        tag, vr, length, position = head
        self.check_depth(depth)
        if vr != b"SQ":
            encoding = IMPLICIT  # PS3.5 6.2.2
        items: list[Attributes] = []
        signed_pixels = self.signed_pixels
        while length == UNDEFINED_LENGTH or position < end:
            item_length, position = self.item_head(tag, position, end, encoding)
            if item_length is None:
                break
            item: Attributes | None = None if into is None else {}
            inner = self.item_encoding(vr, position, encoding) if item_length else encoding
            if item_length == UNDEFINED_LENGTH:
                position = self.data_set(position, end, inner, depth, item)
            elif self.data_set(position, position + item_length, inner, depth, item) != (
                position := position + item_length
            ):
                raise DatasetError(f"an item of {tags.tag_name(tag)} has a wrong length")
            self.signed_pixels = signed_pixels
            if item is not None:
                self.count(0, kept=True)
                items.append(item)
        if into is not None:
            into[tag] = Attribute(b"SQ", items=tuple(items))
        return position

    def _fragments(
        self, tag: int, position: int, end: int, encoding: Encoding, into: Attributes | None
    ) -> int:
        fragments = []
        self.has_fragments |= tag == tags.PIXEL_DATA
        while True:
            length, position = self.item_head(tag, position, end, encoding)
            if length is None:
                break
            if length == UNDEFINED_LENGTH:
                raise DatasetError(f"a fragment of {tags.tag_name(tag)} has no length")
            if into is not None:
                self.count(0, kept=True)
                fragments.append(bytes(self._buffer[position : position + length]))
            position += length
        if into is not None:
            into[tag] = Attribute(b"OB", fragments=tuple(fragments))
        return position

    def item_head(
        self, owner: int, position: int, end: int, encoding: Encoding
    ) -> tuple[int | None, int]:
        """The length of the next item, or None at the delimiter, and the position after."""
        self.count()
        if position + SHORT_HEAD > end:
            raise truncated(owner)
        tag, _, length, start = encoding.read_head(self._buffer, position)
        if tag == tags.SEQUENCE_END:
            return None, start
        if tag != tags.ITEM:
            raise DatasetError(f"{tags.tag_name(owner)} holds something other than items")
        if length != UNDEFINED_LENGTH and start + length > end:
            raise truncated(owner)
        return length, start


def is_sequence(tag: int, vr: bytes) -> bool:
    """Of an element with a defined length."""
    return vr == b"SQ" or (vr in UNKNOWN_VRS and implied_vr(tag) == b"SQ")


def holds_fragments(tag: int, vr: bytes) -> bool:
    """Of an element with an undefined length. Any other is a sequence."""
    return tag == tags.PIXEL_DATA or vr in (b"OB", b"OW")


def repeated(tag: int) -> DatasetError:
    return DatasetError(f"element {tags.tag_name(tag)} stands twice in one data set")


def truncated(tag: int) -> TruncatedError:
    return TruncatedError(f"the data set ends inside element {tags.tag_name(tag)}")


def parse(
    buffer: Buffer, encoding: Encoding, *, end: int | None = None, private: bool = True
) -> Attributes:
    """The tree of a data set that is small enough to copy, or of its first `end` bytes."""
    attributes: Attributes = {}
    parser = Parser(buffer, STORED_LIMITS, private=private)
    parser.data_set(0, len(buffer) if end is None else end, encoding, 0, attributes)
    return attributes
