"""From a tree of attributes to the bytes of a data set."""

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import LEFT_OUT, Attribute, Attributes
from transfer_syntax.dataset.encoding import (
    LONGEST_SHORT_VALUE,
    NO_VR,
    UNDEFINED_LENGTH,
    Encoding,
)
from transfer_syntax.dataset.vr import SHORT_VRS, TEXT_VRS, WORD_SIZES, swap_words


def serialise(attributes: Attributes, encoding: Encoding) -> bytes:
    """Group lengths are left out: they are retired, and true of one encoding only."""
    return b"".join(
        [element(tag, attributes[tag], encoding) for tag in sorted(attributes) if tag & 0xFFFF]
    )


def element(tag: int, attribute: Attribute, encoding: Encoding) -> bytes:
    vr, value, items, fragments = attribute
    if fragments and fragments is not LEFT_OUT:
        pieces = [encoding.head(tags.ITEM, NO_VR, len(each)) + each for each in fragments]
        end = encoding.head(tags.SEQUENCE_END, NO_VR, 0)
        return b"".join([encoding.head(tag, vr, UNDEFINED_LENGTH), *pieces, end])
    if vr == b"SQ":
        # Only an undefined length shows a reader of implicit VR that a private one is a sequence.
        start = encoding.head(tags.ITEM, NO_VR, UNDEFINED_LENGTH)
        end = encoding.head(tags.ITEM_END, NO_VR, 0)
        pieces = [encoding.head(tag, vr, UNDEFINED_LENGTH)]
        for item in items:
            pieces += (start, serialise(item, encoding), end)
        return b"".join([*pieces, encoding.head(tags.SEQUENCE_END, NO_VR, 0)])
    if len(value) % 2:
        value += padding(vr)
    vr = fitting_vr(vr, len(value))
    if encoding.big_endian and vr in WORD_SIZES:
        value = swap_words(value, WORD_SIZES[vr])
    return encoding.head(tag, vr, len(value)) + value


def fitting_vr(vr: bytes, length: int) -> bytes:
    """A value too long for its VR's length field goes as UN (PS3.5 6.2.2)."""
    return b"UN" if length > LONGEST_SHORT_VALUE and vr in SHORT_VRS else vr


def padding(vr: bytes) -> bytes:
    return b" " if vr in TEXT_VRS and vr != b"UI" else b"\0"
