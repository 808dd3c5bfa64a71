"""Read a data set of any size forwards, in bounded memory.

It comes in portions: batches of attributes as trees, and between them whatever is too long for
that, as streams. A stream can be read until the next portion is asked for. For a data set that is
small enough to hold, `parser.parse` is simpler.
"""

import sys
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple, TypeAlias

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import Attributes
from transfer_syntax.dataset.encoding import (
    DEFLATED_SYNTAXES,
    DELIMITER_GROUP,
    GE_BIG_ENDIAN_PIXELS,
    IMPLICIT,
    NATIVE_SYNTAXES,
    SHORT_HEAD,
    UNDEFINED_LENGTH,
    Buffer,
    Encoding,
    Sliceable,
    encoding_of,
)
from transfer_syntax.dataset.parser import (
    STORED_LIMITS,
    Parser,
    holds_fragments,
    is_sequence,
    truncated,
)
from transfer_syntax.dataset.streams import CHUNK_SIZE, LOOK_BACK, Window, chunks_of, inflate
from transfer_syntax.dataset.vr import WORD_SIZES, swap_words
from transfer_syntax.errors import DatasetError, TruncatedError

_BATCH_SIZE = 2 * CHUNK_SIZE
_UNKNOWN_END = sys.maxsize
_ITEM_TAG = b"\xfe\xff\x00\xe0"
_Head: TypeAlias = tuple[int, bytes, int, int]


class Batch(NamedTuple):
    """Neighbouring attributes of one data set or item."""

    attributes: Attributes
    size: int


class LongValue(NamedTuple):
    """A long value, a fragment, or native Pixel Data of any length."""

    tag: int
    vr: bytes
    length: int
    chunks: Iterator[bytes]
    """In little endian, and of whole words."""
    start: int | None = None
    """Where in the stored data set the chunks lie as they are, if they do."""

    def whole(self) -> bytes:
        return b"".join(self.chunks)


class Encapsulated(NamedTuple):
    """Compressed Pixel Data. The first fragment is the offset table."""

    tag: int
    fragments: Iterator[LongValue]


class LongSequence(NamedTuple):
    """A sequence, item by item."""

    tag: int
    items: Iterator[Iterator["Portion"]]


Portion: TypeAlias = Batch | LongValue | Encapsulated | LongSequence


def read_portions(
    chunks: Iterable[bytes], syntax: str, *, unique: bool = False
) -> Iterator[Portion]:
    """They end only after `chunks` has, so an error there is never missed."""
    if syntax in DEFLATED_SYNTAXES:
        chunks = inflate(chunks, _UNKNOWN_END)
    chunks = iter(chunks)
    start = list(islice(chunks, 2))
    buffer = Window(chain(start, chunks)) if len(start) > 1 else b"".join(start)
    yield from _Reader(buffer, syntax, unique).top_level()


def portions_of(buffer: Buffer, syntax: str) -> Iterator[Portion]:
    """The same from a buffer, where a stream that is passed over costs nothing."""
    if syntax in DEFLATED_SYNTAXES:
        return read_portions(chunks_of(buffer), syntax)
    return _Reader(buffer, syntax).top_level()


class _Reader:
    def __init__(self, buffer: Sliceable, syntax: str, unique: bool = False) -> None:
        self._buffer, self._syntax = buffer, syntax
        self._parser = Parser(buffer, STORED_LIMITS, unique=unique)
        self._position = 0

    def top_level(self) -> Iterator[Portion]:
        return self._data_set(_UNKNOWN_END, encoding_of(self._buffer, self._syntax), 0)

    def _data_set(self, end: int, encoding: Encoding, depth: int) -> Iterator[Portion]:
        while True:
            start, attributes = self._position, Attributes()
            head, has_ended = self._fill(attributes, end, encoding, depth)
            if attributes:
                yield Batch(attributes, self._position - start)
            self._parser.let_go()
            if has_ended:
                return
            if head:
                yield from self._streamed(head, end, encoding, depth)

    def _fill(
        self, attributes: Attributes, end: int, encoding: Encoding, depth: int
    ) -> tuple[_Head | None, bool]:
        """Read one batch. Returns what must be streamed next, and whether the data set is over."""
        buffer, parser, full = self._buffer, self._parser, self._position + _BATCH_SIZE
        while self._position < full:
            position = parser.plain_run(self._position, min(end, full), encoding, attributes)
            self._position = position
            ahead = buffer[position : position + SHORT_HEAD]
            is_padding = depth == 0 and len(ahead) < SHORT_HEAD and not any(ahead)
            if is_padding or position + SHORT_HEAD > end:
                return None, True
            parser.count(kept=True)
            tag, vr, length, start = head = encoding.read_head(buffer, position)
            if tag >> 16 == DELIMITER_GROUP:
                if depth == 0 or tag == tags.ITEM_END:
                    self._position = start
                if depth:
                    return None, True
            elif tag == tags.PIXEL_DATA or CHUNK_SIZE < length < UNDEFINED_LENGTH:
                return head, False
            elif length == UNDEFINED_LENGTH or is_sequence(tag, vr):
                if not self._read_nested(head, end, encoding, depth, attributes):
                    return head, False
            else:
                value = self._take(tag, start, length, end)
                if tag in attributes:
                    parser.meet_again(tag)
                attributes.setdefault(tag, parser.attribute(tag, vr, value, encoding))
                self._position = start + length
        return None, False

    def _read_nested(
        self, head: _Head, end: int, encoding: Encoding, depth: int, into: Attributes
    ) -> bool:
        """False if it does not end soon, which only reading it can show."""
        buffer, start, signed_pixels = self._buffer, head[3], self._parser.signed_pixels
        if isinstance(buffer, Window):
            buffer.keep_from = start
        try:
            stop = self._parser.element(head, min(end, start + _BATCH_SIZE), encoding, depth, into)
        except TruncatedError:
            self._parser.signed_pixels = signed_pixels
            return False
        finally:
            if isinstance(buffer, Window):
                buffer.keep_from = None
        self._arrive_at(stop, head[0])
        return True

    def _streamed(self, head: _Head, end: int, encoding: Encoding, depth: int) -> Iterator[Portion]:
        tag, vr, length, start = head
        is_open = length == UNDEFINED_LENGTH
        stop, self._position = end if is_open else start + length, start
        if stop > end:
            raise truncated(tag)
        if holds_fragments(tag, vr) if is_open else self._hides_fragments(tag, start):
            fragments = self._fragments(tag, stop, encoding)
            yield Encapsulated(tag, fragments)
            deque(fragments, maxlen=0)
        elif is_open or is_sequence(tag, vr):
            items = self._items(tag, vr, stop, is_open, encoding, depth + 1)
            yield LongSequence(tag, items)
            deque(items, maxlen=0)
        else:
            is_swapped = encoding.big_endian and vr in WORD_SIZES
            if tag == tags.PIXEL_DATA and self._syntax == GE_BIG_ENDIAN_PIXELS:
                is_swapped = depth == 0
            vr = self._parser.known_vr(tag, vr, length)
            yield self._value(tag, vr, length, WORD_SIZES.get(vr, 1) if is_swapped else 1)
        if not is_open:
            self._arrive_at(stop, tag)

    def _hides_fragments(self, tag: int, start: int) -> bool:
        """Some senders give compressed Pixel Data a defined length."""
        if tag != tags.PIXEL_DATA or self._syntax in NATIVE_SYNTAXES:
            return False
        first = bytes(self._buffer[start : start + SHORT_HEAD])
        table_size = int.from_bytes(first[4:], "little")
        if not first.startswith(_ITEM_TAG) or table_size > LOOK_BACK:
            return False
        second = start + SHORT_HEAD + table_size
        return self._buffer[second : second + len(_ITEM_TAG)] == _ITEM_TAG

    def _items(
        self, tag: int, vr: bytes, end: int, is_open: bool, encoding: Encoding, depth: int
    ) -> Iterator[Iterator[Portion]]:
        parser, signed_pixels = self._parser, self._parser.signed_pixels
        parser.check_depth(depth)
        encoding = encoding if vr == b"SQ" else IMPLICIT
        while is_open or self._position < end:
            length, self._position = parser.item_head(tag, self._position, end, encoding)
            if length is None:
                return
            stop = end if length == UNDEFINED_LENGTH else self._position + length
            item = self._data_set(stop, parser.item_encoding(vr, self._position, encoding), depth)
            yield item
            deque(item, maxlen=0)
            if length != UNDEFINED_LENGTH and self._position != stop:
                raise DatasetError(f"an item of {tags.tag_name(tag)} has a wrong length")
            parser.signed_pixels = signed_pixels

    def _fragments(self, tag: int, end: int, encoding: Encoding) -> Iterator[LongValue]:
        while self._position != end:
            length, self._position = self._parser.item_head(tag, self._position, end, encoding)
            if length is None:
                return
            if length == UNDEFINED_LENGTH:
                raise DatasetError(f"a fragment of {tags.tag_name(tag)} has no length")
            stop = self._position + length
            yield self._value(tag, b"OB", length, 1)
            self._arrive_at(stop, tag)

    def _value(self, tag: int, vr: bytes, length: int, word_size: int) -> LongValue:
        start = self._position

        def chunks() -> Iterator[bytes]:
            for done in range(0, length, CHUNK_SIZE):
                chunk = self._take(tag, start + done, min(CHUNK_SIZE, length - done), _UNKNOWN_END)
                yield swap_words(chunk, word_size) if word_size > 1 else chunk

        is_in_place = word_size == 1 and self._syntax not in DEFLATED_SYNTAXES
        return LongValue(tag, vr, length, chunks(), start if is_in_place else None)

    def _take(self, tag: int, start: int, size: int, end: int) -> bytes:
        data = bytes(self._buffer[start : start + size])
        if len(data) < size or start + size > end:
            raise truncated(tag)
        return data

    def _arrive_at(self, position: int, tag: int) -> None:
        if not self._buffer[position - 1 : position]:
            raise truncated(tag)
        self._position = position
