"""The tree of a data set without its long values, and those values one at a time."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import LEFT_OUT, Attribute, Attributes
from transfer_syntax.dataset.parser import repeated
from transfer_syntax.dataset.portions import Batch, Encapsulated, LongSequence, LongValue, Portion
from transfer_syntax.dataset.serialiser import padding
from transfer_syntax.dataset.streams import CHUNK_SIZE
from transfer_syntax.dataset.vr import NUMBER_TYPES, TEXT_VRS
from transfer_syntax.errors import LimitError

# Once an outline holds this many bytes of values, it takes only those as short as a name.
_ROOM = 1 << 24
_ALWAYS_KEPT = 128
MOST_ELEMENTS = 1_000_000


def outline(
    portions: Iterable[Portion],
    *,
    trailing: bool = True,
    longest: int = CHUNK_SIZE,
    digests: bool = False,
) -> Attributes:
    """Pixel Data, binary values beyond `longest` and any beyond a megabyte are `LEFT_OUT`.

    Without `trailing` it ends at the Pixel Data. With `digests`, what is left out has its
    `value_digest` for a value, and a tag that two portions hold is an error.
    """
    return _Outliner(longest, digests).data_set(portions, trailing)


def value_digest(chunks: Iterable[bytes], vr: bytes) -> bytes:
    digest, size = hashlib.sha256(), 0
    for chunk in chunks:
        digest.update(chunk)
        size += len(chunk)
    digest.update(padding(vr) * (size % 2))
    return digest.digest()


def find_value(portions: Iterable[Portion], path: Sequence[int]) -> Iterator[bytes] | None:
    """The value at (tag, item, tag, ...), or its fragments in a row. None if there is none."""
    tag, *rest = path
    for portion in portions:
        if isinstance(portion, Batch):
            if tag in portion.attributes:
                return _find_in(portion.attributes[tag], rest)
        elif portion.tag == tag:
            if not isinstance(portion, LongSequence):
                return None if rest else _chunks(portion)
            item = next(islice(portion.items, rest[0], None), None) if rest else None
            return None if item is None else find_value(item, rest[1:])
    return None


def _find_in(attribute: Attribute, rest: Sequence[int]) -> Iterator[bytes] | None:
    if not rest:
        return None if attribute.vr == b"SQ" else iter(attribute.fragments[1:] or [attribute.value])
    items = attribute.items[rest[0] : rest[0] + 1]
    return find_value([Batch(item, 0) for item in items], rest[1:])


def _chunks(portion: LongValue | Encapsulated) -> Iterator[bytes]:
    if isinstance(portion, LongValue):
        return portion.chunks
    return chain.from_iterable(each.chunks for each in islice(portion.fragments, 1, None))


class _Outliner:
    def __init__(self, longest: int, digests: bool) -> None:
        self._longest, self._digests = longest, digests
        self._room, self._elements = _ROOM, 0

    def data_set(self, portions: Iterable[Portion], trailing: bool = True) -> Attributes:
        found: Attributes = {}
        for portion in portions:
            own = portion.attributes.keys() if isinstance(portion, Batch) else {portion.tag}
            if self._digests and (twice := own & found.keys()):
                raise repeated(min(twice))
            if isinstance(portion, Batch):
                self._thin_out(portion.attributes)
                found = portion.attributes | found
            elif isinstance(portion, LongSequence):
                items = tuple(map(self.data_set, portion.items))
                found.setdefault(portion.tag, Attribute(b"SQ", items=items))
            else:
                vr = portion.vr if isinstance(portion, LongValue) else b"OB"
                found.setdefault(portion.tag, self._left_out(vr, _chunks(portion)))
                if portion.tag == tags.PIXEL_DATA and not trailing:
                    break
        self._count(1)
        return found

    def _thin_out(self, attributes: Attributes) -> None:
        self._count(len(attributes) + 1)
        for tag, (vr, value, items, fragments) in attributes.items():
            if items:
                for item in items:
                    self._thin_out(item)
            elif fragments:
                attributes[tag] = self._left_out(vr, fragments[1:])
            elif len(value) > _ALWAYS_KEPT:
                is_binary = vr not in TEXT_VRS and vr not in NUMBER_TYPES and vr != b"AT"
                if len(value) > min(self._room, self._longest if is_binary else CHUNK_SIZE):
                    attributes[tag] = self._left_out(vr, [value])
                else:
                    self._room -= len(value)

    def _count(self, elements: int) -> None:
        self._elements += elements
        if self._elements > MOST_ELEMENTS:
            raise LimitError(f"more than {MOST_ELEMENTS} elements would have to be held")

    def _left_out(self, vr: bytes, chunks: Iterable[bytes]) -> Attribute:
        return Attribute(vr, value_digest(chunks, vr) if self._digests else b"", (), LEFT_OUT)
