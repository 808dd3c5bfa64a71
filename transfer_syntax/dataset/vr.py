"""Value representations (PS3.5 6.2) and the dictionary that implies them."""

import struct
from array import array
from functools import lru_cache

TEXT_VRS = frozenset(b"AE AS CS DA DS DT IS LO LT PN SH ST TM UC UI UR UT".split())
# One value each, in which a backslash and leading spaces are text.
FREE_TEXT_VRS = frozenset(b"LT ST UT".split())
# Those to which the Specific Character Set applies.
LOCAL_TEXT_VRS = FREE_TEXT_VRS | frozenset(b"LO PN SH UC".split())
NUMBER_TYPES = {
    b"US": "H", b"SS": "h", b"UL": "I", b"SL": "i", b"UV": "Q", b"SV": "q", b"FL": "f", b"FD": "d",
}  # fmt: skip
WORD_SIZES = {vr: struct.calcsize(code) for vr, code in NUMBER_TYPES.items()} | {
    b"AT": 2, b"OW": 2, b"OF": 4, b"OL": 4, b"OD": 8, b"OV": 8,
}  # fmt: skip
ALL_VRS = TEXT_VRS | WORD_SIZES.keys() | {b"OB", b"SQ", b"UN"}
SHORT_VRS = ALL_VRS - frozenset(b"OB OD OF OL OV OW SQ SV UC UN UR UT UV".split())

_WORD_TYPES = {1: "B", 2: "H", 4: "I", 8: "Q"}
PRIVATE_BLOCKS = range(0x10, 0x100)


def is_private(tag: int) -> bool:
    return bool(tag & 0x10000)


@lru_cache(maxsize=8192)
def implied_vr(tag: int, signed_pixels: bool = False) -> bytes:
    """The VR of an element that states none. Private ones are UN, which fits any length."""
    if is_private(tag):
        return b"LO" if tag & 0xFFFF in PRIVATE_BLOCKS else b"UN"
    from pydicom.datadict import dictionary_VR

    try:
        name = dictionary_VR(tag)
    except KeyError:
        return b"UN"
    if name == "US or SS":
        return b"SS" if signed_pixels else b"US"
    # Wherever OW is among the choices, it is what implicit VR means (PS3.5 A.1).
    vr = b"OW" if "OW" in name else name.encode()
    return vr if vr in ALL_VRS else b"UN"


def swap_words(value: bytes, word_size: int) -> bytes:
    """Change the byte order. Bytes beyond the last whole word stay as they are."""
    words, whole = array(_WORD_TYPES[word_size]), len(value) - len(value) % word_size
    words.frombytes(value[:whole])
    words.byteswap()
    return words.tobytes() + value[whole:]
