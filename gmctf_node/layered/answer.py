"""The one object that answers a layered retrieve: an entry for each instance or pack.

It is written and read as a stream. One object, not one per pack, keeps a distant link busy:
the next C-STORE could only follow the response to the last.
"""

import zlib
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple

from gmctf_node.layered import SEGMENTS_SOP_CLASS_UID
from gmctf_node.layered.elements import CREATOR, AnswerError, AnswerStream, Tag, Value, Values
from transfer_syntax.dataset.encoding import EXPLICIT, UNDEFINED_LENGTH
from transfer_syntax.dataset.serialiser import serialise
from transfer_syntax.dataset.streams import CHUNK_SIZE

_SEGMENT, _SINGLE, _ENCLOSED = "SEGMENT", "SINGLE", "ENCLOSED"
_EMPTY_DEFLATE_BLOCK = b"\0\0\0\xff\xff"  # RFC 1951 3.2.4; its length is odd


class Segment(NamedTuple):
    """`length` bytes of a pack's file from `offset`. The layer asked for ends at `end`."""

    pack_uid: str
    instances: int
    end: int
    offset: int
    length: int
    chunks: Iterable[bytes]

    @property
    def is_last(self) -> bool:
        return self.offset + self.length == self.end


class Single(NamedTuple):
    """An instance to retrieve in the ordinary way. What is not known is empty or 0."""

    series_uid: str
    sop_class_uid: str
    sop_instance_uid: str
    transfer_syntax_uid: str = ""
    digest: str = ""
    size: int = 0


class Reason(Enum):
    HELD = auto()
    NO_PREVIEW = auto()
    NOT_PACKED = auto()
    UNAVAILABLE = auto()


class Omission(NamedTuple):
    reason: Reason
    instances: int


class Enclosed(NamedTuple):
    """A preview or quick look with its data set. It accounts for `instances` selected ones."""

    instance: Single
    instances: int
    chunks: Iterable[bytes]


Entry = Segment | Single | Omission | Enclosed


def write_answer(uid: str, total: int, entries: Iterable[Entry]) -> Iterator[bytes]:
    """`total` is the number of instances that the entries will account for."""
    uids = {Tag.SOP_CLASS_UID: SEGMENTS_SOP_CLASS_UID, Tag.SOP_INSTANCE_UID: uid}
    yield _elements({**uids, Tag.TOTAL: total}) + Tag.ENTRIES.head(UNDEFINED_LENGTH)
    # One stream for all: a quick look's header is as large as its pixels, and much like the last.
    deflater = zlib.compressobj(wbits=-zlib.MAX_WBITS)
    for entry in entries:
        yield Tag.ITEM.head(UNDEFINED_LENGTH) + _elements(_values_of(entry))
        if isinstance(entry, Segment):
            yield Tag.BYTES.head(entry.length)
            yield from entry.chunks
        elif isinstance(entry, Enclosed):
            data = b"".join(map(deflater.compress, entry.chunks))
            data += deflater.flush(zlib.Z_SYNC_FLUSH)
            data += _EMPTY_DEFLATE_BLOCK * (len(data) % 2)
            yield Tag.BYTES.head(len(data)) + data
        yield Tag.ITEM_END.head(0)
    yield Tag.SEQUENCE_END.head(0)


def read_answer(chunks: Iterator[bytes]) -> tuple[int, Iterator[Entry]]:
    """The total, and the entries. An entry's chunks can be read until the next entry is."""
    stream = AnswerStream(chunks)
    values, _, _ = stream.values_up_to(Tag.ENTRIES)
    return values.number(Tag.TOTAL), _entries(stream)


def _elements(values: dict[Tag, Value]) -> bytes:
    values = {Tag.CREATOR: CREATOR, **values}
    return serialise({tag.number: tag.attribute(value) for tag, value in values.items()}, EXPLICIT)


def _values_of(entry: Entry) -> dict[Tag, Value]:
    if isinstance(entry, Enclosed):
        return _values_of(entry.instance) | {Tag.KIND: _ENCLOSED, Tag.COUNT: entry.instances}
    if isinstance(entry, Omission):
        return {Tag.KIND: entry.reason.name, Tag.COUNT: entry.instances}
    if isinstance(entry, Segment):
        return {
            Tag.KIND: _SEGMENT,
            Tag.REFERENCED_INSTANCE_UID: entry.pack_uid,
            Tag.COUNT: entry.instances,
            Tag.SIZE: entry.end,
            Tag.OFFSET: entry.offset,
        }
    return {
        Tag.KIND: _SINGLE,
        Tag.SERIES_UID: entry.series_uid,
        Tag.REFERENCED_CLASS_UID: entry.sop_class_uid,
        Tag.REFERENCED_INSTANCE_UID: entry.sop_instance_uid,
        Tag.SYNTAX_UID: entry.transfer_syntax_uid,
        Tag.DIGEST: bytes.fromhex(entry.digest),
        Tag.SIZE: entry.size,
    }


def _entries(stream: AnswerStream) -> Iterator[Entry]:
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    while stream.values_up_to(Tag.ITEM, Tag.SEQUENCE_END)[1] is Tag.ITEM:
        values, stop, length = stream.values_up_to(Tag.BYTES, Tag.ITEM_END)
        if stop is Tag.ITEM_END:
            yield _without_bytes(values)
            continue
        chunks = stream.pieces(length)
        if values.text(Tag.KIND) == _ENCLOSED:
            chunks = _inflated(inflater, chunks)
            yield Enclosed(_single(values), values.number(Tag.COUNT), chunks)
        else:
            yield _segment(values, length, chunks)
        for _ in chunks:
            pass
        stream.values_up_to(Tag.ITEM_END)


def _inflated(inflater: "zlib._Decompress", chunks: Iterator[bytes]) -> Iterator[bytes]:
    try:
        for chunk in chunks:
            while piece := inflater.decompress(chunk, CHUNK_SIZE):
                yield piece
                chunk = inflater.unconsumed_tail
    except zlib.error:
        raise AnswerError("the server sent an instance that cannot be inflated") from None


def _segment(values: Values, length: int, chunks: Iterator[bytes]) -> Segment:
    instances, end, offset = map(values.number, (Tag.COUNT, Tag.SIZE, Tag.OFFSET))
    if values.text(Tag.KIND) != _SEGMENT or offset + length > end:
        raise AnswerError("the server sent a segment that does not fit its pack")
    return Segment(values.text(Tag.REFERENCED_INSTANCE_UID), instances, end, offset, length, chunks)


def _without_bytes(values: Values) -> Single | Omission:
    kind = values.text(Tag.KIND)
    if kind in Reason.__members__:
        return Omission(Reason[kind], values.number(Tag.COUNT))
    if kind != _SINGLE:
        raise AnswerError("the server's answer has an entry of an unknown kind")
    return _single(values)


def _single(values: Values) -> Single:
    return Single(
        values.text(Tag.SERIES_UID),
        values.text(Tag.REFERENCED_CLASS_UID),
        values.text(Tag.REFERENCED_INSTANCE_UID),
        values.text(Tag.SYNTAX_UID),
        values[Tag.DIGEST].hex(),
        values.number(Tag.SIZE),
    )
