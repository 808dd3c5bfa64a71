"""Change a data set while its portions pass, and write them out."""

from collections.abc import Iterable, Iterator

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import UTF_8, Attribute, Attributes, in_utf8, text_of
from transfer_syntax.dataset.encoding import (
    GE_BIG_ENDIAN_PIXELS,
    NO_VR,
    UNDEFINED_LENGTH,
    Encoding,
    declared_encoding,
)
from transfer_syntax.dataset.portions import Batch, Encapsulated, LongSequence, LongValue, Portion
from transfer_syntax.dataset.serialiser import fitting_vr, padding, serialise
from transfer_syntax.dataset.vr import LOCAL_TEXT_VRS, WORD_SIZES, swap_words
from transfer_syntax.errors import LimitError

_LONGEST_RECODED_TEXT = 1 << 26


def changed(attributes: Attributes, changes: Attributes) -> Attributes:
    """With these top-level attributes set. If they name UTF-8, all other text is recoded."""
    return (in_utf8(attributes) if _names_utf8(changes) else attributes) | changes


def changed_portions(portions: Iterable[Portion], changes: Attributes) -> Iterator[Portion]:
    """`changed`, for a data set of any size."""
    waiting = dict(changes)
    for portion in _in_utf8(portions, "") if _names_utf8(changes) else portions:
        last = max(portion.attributes) if isinstance(portion, Batch) else portion.tag
        due = {tag: waiting.pop(tag) for tag in list(waiting) if tag <= last}
        if isinstance(portion, Batch):
            kept = {tag: each for tag, each in portion.attributes.items() if tag not in changes}
            yield Batch(kept | due, portion.size)
            continue
        yield Batch(due, 0)
        if portion.tag not in changes:
            yield portion
    yield Batch(waiting, 0)


def write_portions(portions: Iterable[Portion], syntax: str) -> Iterator[bytes]:
    """The pieces of the data set, not yet deflated."""
    return _pieces(portions, declared_encoding(syntax), syntax == GE_BIG_ENDIAN_PIXELS)


def _pieces(portions: Iterable[Portion], encoding: Encoding, swaps_pixels: bool) -> Iterator[bytes]:
    for portion in portions:
        if isinstance(portion, Batch):
            yield serialise(portion.attributes, encoding)
        elif isinstance(portion, LongValue):
            is_swapped = encoding.big_endian or (swaps_pixels and portion.tag == tags.PIXEL_DATA)
            yield from _value(portion, encoding, is_swapped)
        elif isinstance(portion, Encapsulated):
            yield encoding.head(portion.tag, b"OB", UNDEFINED_LENGTH)
            for fragment in portion.fragments:
                yield encoding.head(tags.ITEM, NO_VR, fragment.length)
                yield from fragment.chunks
            yield encoding.head(tags.SEQUENCE_END, NO_VR, 0)
        else:
            yield encoding.head(portion.tag, b"SQ", UNDEFINED_LENGTH)
            for item in portion.items:
                yield encoding.head(tags.ITEM, NO_VR, UNDEFINED_LENGTH)
                yield from _pieces(item, encoding, swaps_pixels=False)
                yield encoding.head(tags.ITEM_END, NO_VR, 0)
            yield encoding.head(tags.SEQUENCE_END, NO_VR, 0)


def _value(value: LongValue, encoding: Encoding, is_swapped: bool) -> Iterator[bytes]:
    vr = fitting_vr(value.vr, value.length)
    word_size = WORD_SIZES.get(vr) if is_swapped else None
    yield encoding.head(value.tag, vr, value.length + value.length % 2)
    rest = b""  # A frame may end inside a word.
    for chunk in value.chunks:
        if word_size:
            chunk = rest + chunk
            whole = len(chunk) - len(chunk) % word_size
            chunk, rest = swap_words(chunk[:whole], word_size), chunk[whole:]
        yield chunk
    yield swap_words(rest + padding(value.vr) * (value.length % 2), word_size or 1)


def _names_utf8(changes: Attributes) -> bool:
    return text_of(changes, tags.SPECIFIC_CHARACTER_SET) == UTF_8


def _in_utf8(portions: Iterable[Portion], character_set: str) -> Iterator[Portion]:
    for portion in portions:
        if isinstance(portion, LongValue) and portion.vr in LOCAL_TEXT_VRS:
            if portion.length > _LONGEST_RECODED_TEXT:
                raise LimitError(f"{tags.tag_name(portion.tag)} is too long to be recoded")
            portion = Batch({portion.tag: Attribute(portion.vr, portion.whole())}, portion.length)
        if isinstance(portion, Batch):
            named = text_of(portion.attributes, tags.SPECIFIC_CHARACTER_SET)
            character_set = named or character_set
            yield Batch(in_utf8(portion.attributes, character_set), portion.size)
        elif isinstance(portion, LongSequence):
            items = (_in_utf8(item, character_set) for item in portion.items)
            yield LongSequence(portion.tag, items)
        else:
            yield portion
