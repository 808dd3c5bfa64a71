"""The one object that answers a layered retrieve: an entry for each instance or pack.

It is written and read as a stream. One object, not one per pack, keeps a distant link busy:
the next C-STORE could only follow the response to the last.
"""

from collections.abc import Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple

from gmctf_node.dimse.errors import ProtocolError
from gmctf_node.layered import SEGMENTS_SOP_CLASS_UID
from gmctf_node.layered.elements import CREATOR, UNDEFINED_LENGTH, Reader, Tag, Values

_SEGMENT, _SINGLE = "SEGMENT", "SINGLE"


class Segment(NamedTuple):
    """`length` bytes of a pack's file from `offset`. The layer asked for ends at `end`."""

    pack_uid: str
    instances: int
    end: int
    offset: int
    length: int
    chunks: Iterable[bytes | memoryview]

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


Entry = Segment | Single | Omission


def write_answer(uid: str, total: int, entries: Iterable[Entry]) -> Iterator[bytes]:
    """`total` is the number of instances that the entries will account for."""
    yield (
        Tag.SOP_CLASS_UID.element(SEGMENTS_SOP_CLASS_UID)
        + Tag.SOP_INSTANCE_UID.element(uid)
        + Tag.CREATOR.element(CREATOR)
        + Tag.TOTAL.element(total)
        + Tag.ENTRIES.head(UNDEFINED_LENGTH)
    )
    for entry in entries:
        values = {Tag.CREATOR: CREATOR, **_values_of(entry)}
        in_order = sorted(values, key=lambda tag: tag.number)
        yield Tag.ITEM.head(UNDEFINED_LENGTH) + b"".join(t.element(values[t]) for t in in_order)
        if isinstance(entry, Segment):
            yield Tag.BYTES.head(entry.length)
            yield from map(bytes, entry.chunks)
        yield Tag.ITEM_END.head(0)
    yield Tag.SEQUENCE_END.head(0)


def read_answer(chunks: Iterator[bytes]) -> tuple[int, Iterator[Entry]]:
    """The total, and the entries. A segment's chunks can be read until the next entry is."""
    reader = Reader(chunks)
    values, _, _ = reader.values_up_to(Tag.ENTRIES)
    return values.number(Tag.TOTAL), _entries(reader)


def _values_of(entry: Entry) -> dict[Tag, str | int | bytes]:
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


def _entries(reader: Reader) -> Iterator[Entry]:
    while reader.values_up_to(Tag.ITEM, Tag.SEQUENCE_END)[1] is Tag.ITEM:
        values, stop, length = reader.values_up_to(Tag.BYTES, Tag.ITEM_END)
        if stop is Tag.ITEM_END:
            yield _without_bytes(values)
            continue
        pieces = reader.pieces(length)
        instances, end, offset = map(values.number, (Tag.COUNT, Tag.SIZE, Tag.OFFSET))
        if values.text(Tag.KIND) != _SEGMENT or offset + length > end:
            raise ProtocolError("the server sent a segment that does not fit its pack")
        uid = values.text(Tag.REFERENCED_INSTANCE_UID)
        yield Segment(uid, instances, end, offset, length, pieces)
        for _ in pieces:
            pass
        reader.values_up_to(Tag.ITEM_END)


def _without_bytes(values: Values) -> Single | Omission:
    kind = values.text(Tag.KIND)
    if kind in Reason.__members__:
        return Omission(Reason[kind], values.number(Tag.COUNT))
    if kind != _SINGLE:
        raise ProtocolError("the server's answer has an entry of an unknown kind")
    return Single(
        values.text(Tag.SERIES_UID),
        values.text(Tag.REFERENCED_CLASS_UID),
        values.text(Tag.REFERENCED_INSTANCE_UID),
        values.text(Tag.SYNTAX_UID),
        values[Tag.DIGEST].hex(),
        values.number(Tag.SIZE),
    )
