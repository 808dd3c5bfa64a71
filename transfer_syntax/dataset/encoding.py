"""The three ways to lay out a data element (PS3.5 7.1), and which one a data set uses.

    implicit        tag(4) length(4) value
    explicit, short tag(4) VR(2) length(2) value
    explicit, long  tag(4) VR(2) 0000 length(4) value

Items and delimiters (group FFFE) always have the implicit layout.
"""

import struct
from typing import Protocol

from transfer_syntax.dataset.vr import ALL_VRS, SHORT_VRS, implied_vr
from transfer_syntax.errors import TruncatedError

IMPLICIT_LITTLE_ENDIAN = "1.2.840.10008.1.2"
EXPLICIT_LITTLE_ENDIAN = "1.2.840.10008.1.2.1"
EXPLICIT_BIG_ENDIAN = "1.2.840.10008.1.2.2"
DEFLATED_LITTLE_ENDIAN = "1.2.840.10008.1.2.1.99"
UNCOMPRESSED_SYNTAXES = frozenset(
    {IMPLICIT_LITTLE_ENDIAN, EXPLICIT_LITTLE_ENDIAN, EXPLICIT_BIG_ENDIAN}
)
# The other two are JPIP Referenced Deflate and its HTJ2K form.
DEFLATED_SYNTAXES = frozenset(
    {DEFLATED_LITTLE_ENDIAN, "1.2.840.10008.1.2.4.95", "1.2.840.10008.1.2.4.205"}
)
GE_BIG_ENDIAN_PIXELS = "1.2.840.113619.5.2"  # implicit little endian but for its Pixel Data
PAPYRUS_IMPLICIT = "1.2.840.10008.1.20"
PHILIPS_EXPLICIT = "1.3.46.670589.33.1.4.1"
# All whose Pixel Data is not encapsulated.
NATIVE_SYNTAXES = UNCOMPRESSED_SYNTAXES | {
    DEFLATED_LITTLE_ENDIAN,
    GE_BIG_ENDIAN_PIXELS,
    PAPYRUS_IMPLICIT,
    PHILIPS_EXPLICIT,
}
_IMPLICIT_SYNTAXES = (IMPLICIT_LITTLE_ENDIAN, GE_BIG_ENDIAN_PIXELS, PAPYRUS_IMPLICIT)
_STANDARD_ROOT = "1.2.840.10008."

UNDEFINED_LENGTH = 0xFFFFFFFF
LONGEST_SHORT_VALUE = 0xFFFE
SHORT_HEAD, LONG_HEAD = 8, 12
DELIMITER_GROUP = 0xFFFE
NO_VR = b""
_ALTERNATIVE_VRS = {b"OB": b"OW", b"SS": b"US"}


class Sliceable(Protocol):
    """Bytes that are read by slicing. A slice past the end is short."""

    def __getitem__(self, span: slice, /) -> bytes | bytearray | memoryview: ...


class Buffer(Sliceable, Protocol):
    """Bytes, a memoryview, an mmap or the like."""

    def __len__(self) -> int: ...


class Encoding:
    """Reads and writes the heads of elements in one layout and byte order."""

    def __init__(self, *, explicit: bool, big_endian: bool) -> None:
        self.explicit = explicit
        self.big_endian = big_endian
        order = ">" if big_endian else "<"
        self._implicit = struct.Struct(f"{order}HHI")
        self._short = struct.Struct(f"{order}HH2sH")
        self._long = struct.Struct(f"{order}HH2s2xI")

    def read_head(self, buffer: Sliceable, position: int) -> tuple[int, bytes, int, int]:
        """The tag, VR and length of the element at `position`, and where its value starts."""
        head = buffer[position : position + LONG_HEAD]
        try:
            if self.explicit:
                group, element, vr, length = self._short.unpack_from(head)
                if group != DELIMITER_GROUP:
                    if vr in SHORT_VRS:
                        return group << 16 | element, vr, length, position + SHORT_HEAD
                    if vr.isalpha() and vr.isupper():
                        length = self._long.unpack(head)[3]
                        return group << 16 | element, vr, length, position + LONG_HEAD
            elif bytes(head[4:6]) in ALL_VRS and _is_explicit_after_all(buffer, position):
                return EXPLICIT.read_head(buffer, position)
            # Some senders slip from one layout into the other, mostly inside sequences.
            group, element, length = self._implicit.unpack_from(head)
        except struct.error:
            raise TruncatedError("the data set ends inside the head of an element") from None
        return group << 16 | element, NO_VR, length, position + SHORT_HEAD

    def head(self, tag: int, vr: bytes, length: int) -> bytes:
        if not self.explicit or vr == NO_VR:
            return self._implicit.pack(tag >> 16, tag & 0xFFFF, length)
        layout = self._short if vr in SHORT_VRS else self._long
        return layout.pack(tag >> 16, tag & 0xFFFF, vr, length)


IMPLICIT = Encoding(explicit=False, big_endian=False)
EXPLICIT = Encoding(explicit=True, big_endian=False)
BIG_ENDIAN = Encoding(explicit=True, big_endian=True)


def _is_explicit_after_all(buffer: Sliceable, position: int) -> bool:
    """Two bytes of an implicit length can spell a VR, so the dictionary and what follows count."""
    head = bytes(buffer[position : position + LONG_HEAD])
    group, element, vr, length = struct.unpack_from("<HH2sH", head)
    expected = implied_vr(group << 16 | element)
    if group == DELIMITER_GROUP or expected not in (vr, b"UN", _ALTERNATIVE_VRS.get(vr)):
        return False
    if vr not in SHORT_VRS:  # As a length, each of these would be odd.
        return length == 0 and len(head) == LONG_HEAD
    after = position + SHORT_HEAD + length
    following = bytes(buffer[after : after + SHORT_HEAD])
    if len(following) < SHORT_HEAD:
        return not following and len(buffer[after - 1 : after]) == 1
    next_group, next_element, next_vr = struct.unpack_from("<HH2s", following)
    if expected != b"UN":
        is_known = next_group > 0 and implied_vr(next_group << 16 | next_element) != b"UN"
        is_text = min(following) >= ord("\n")
        return next_group == DELIMITER_GROUP or (not is_text and (is_known or next_vr in ALL_VRS))
    if next_group == DELIMITER_GROUP:  # A private sequence would start with an item.
        return length > 0 or following[4:] == bytes(4)
    return next_vr in ALL_VRS and (group, element) < (next_group, next_element)


def is_understood(transfer_syntax_uid: str) -> bool:
    """False for a vendor's private syntax, unless it is known to be a native one."""
    return transfer_syntax_uid in NATIVE_SYNTAXES or transfer_syntax_uid.startswith(_STANDARD_ROOT)


def declared_encoding(transfer_syntax_uid: str) -> Encoding:
    """All but a few syntaxes, known or not, are explicit little endian."""
    if transfer_syntax_uid in _IMPLICIT_SYNTAXES:
        return IMPLICIT
    return BIG_ENDIAN if transfer_syntax_uid == EXPLICIT_BIG_ENDIAN else EXPLICIT


def actual_encoding(buffer: Sliceable, position: int, declared: Encoding) -> Encoding:
    """Senders mix up implicit and explicit VR. The first element shows which was used."""
    if bytes(buffer[position : position + SHORT_HEAD][4:6]) not in ALL_VRS:
        return declared if declared.big_endian else IMPLICIT
    return declared if declared.explicit else EXPLICIT


def encoding_of(buffer: Sliceable, transfer_syntax_uid: str) -> Encoding:
    """As the data set begins, whatever its label. Its first group, 0008, shows the byte order."""
    declared = declared_encoding(transfer_syntax_uid)
    first_group = bytes(buffer[0:2])
    if first_group == (b"\x08\0" if declared.big_endian else b"\0\x08"):
        declared = EXPLICIT if declared.big_endian else BIG_ENDIAN
    return actual_encoding(buffer, 0, declared)
