"""The quick look at a received data set: is it whole, whose is it, where are its pixels."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import Attribute, Attributes, items_of, parse_integer
from transfer_syntax.dataset.encoding import (
    BIG_ENDIAN,
    DEFLATED_SYNTAXES,
    DELIMITER_GROUP,
    EXPLICIT,
    LONG_HEAD,
    NATIVE_SYNTAXES,
    SHORT_HEAD,
    UNDEFINED_LENGTH,
    Buffer,
    Encoding,
    Sliceable,
    declared_encoding,
    encoding_of,
    is_understood,
)
from transfer_syntax.dataset.parser import STORED_LIMITS, UNKNOWN_VRS, Parser, ScanLimits
from transfer_syntax.dataset.serialiser import element
from transfer_syntax.dataset.streams import (
    CHUNK_SIZE,
    LOOK_BACK,
    FileSpan,
    Window,
    chunks_of,
    inflate,
)
from transfer_syntax.dataset.vr import PRIVATE_BLOCKS, SHORT_VRS, WORD_SIZES, implied_vr, swap_words
from transfer_syntax.errors import DatasetError, LimitError, TruncatedError
from transfer_syntax.uids import is_preview_uid

PREVIEW_SERIES_MARK = "PREVIEW, NOT FOR DIAGNOSIS"
PREVIEW_DERIVATION_MARK = "GMCTF preview"

DEFAULT_LIMITS = ScanLimits()
_STATED_BOUND = re.compile(rf"{PREVIEW_DERIVATION_MARK}.*Error bound: (\d{{1,5}}) ")
_LONGEST_KEPT_VALUE = LOOK_BACK
_LONGEST_KEPT_PRIVATE_VALUE = 64
_MOST_KEPT_BYTES = 1 << 24
_MOST_TOP_LEVEL_ELEMENTS = 100_000


class PixelSpan(NamedTuple):
    """Where the top-level Pixel Data element lies."""

    element_start: int
    start: int
    length: int
    encapsulated: bool
    vr: bytes


@dataclass
class Scan:
    """The short top-level values of a data set, copied out of it."""

    values: dict[int, tuple[bytes, bytes]]
    """VR and bytes by tag, as they stand in the data set."""
    big_endian: bool = False
    pixels: PixelSpan | None = None
    mislabelled: str = ""
    """How the encoding contradicts the transfer syntax; empty if it does not."""

    def attribute(self, tag: int, private_vr: bytes = b"UN") -> Attribute | None:
        """`private_vr` applies where neither the data set nor the dictionary states a VR."""
        if tag not in self.values:
            return None
        vr, value = self.values[tag]
        if vr in UNKNOWN_VRS:
            vr = implied_vr(tag)
            return Attribute(private_vr if vr == b"UN" else vr, value)
        if self.big_endian and vr in WORD_SIZES:
            value = swap_words(value, WORD_SIZES[vr])
        return Attribute(vr, value)

    def text(self, tag: int) -> str:
        """Values without padding, joined by backslashes; numbers in decimal; "" if absent."""
        attribute = self.attribute(tag)
        return "" if attribute is None else attribute.text(self.character_set)

    @property
    def character_set(self) -> str:
        _, value = self.values.get(tags.SPECIFIC_CHARACTER_SET, (b"", b""))
        return value.decode("latin_1").strip(" \0")

    def items(self, tag: int) -> list["Scan"]:
        """The items of a short standard sequence; none if it is absent or malformed."""
        vr, value = self.values.get(tag, (b"", b""))
        found: Attributes = {}
        with suppress(DatasetError):
            parser = Parser(value, STORED_LIMITS, private=False)
            encoding = BIG_ENDIAN if self.big_endian else EXPLICIT
            parser.element((tag, vr, len(value), 0), len(value), encoding, 0, found)
        inherited = {
            key: self.values[key] for key in [tags.SPECIFIC_CHARACTER_SET] if key in self.values
        }
        return [Scan(inherited | _values_of(item)) for item in items_of(found, tag)]

    def private_text(self, group: int, creator: str, offset: int, vr: bytes) -> str:
        """Element (group,xx`offset`) of the block that `creator` reserved."""
        for block in PRIVATE_BLOCKS:
            if group << 16 | block in self.values and self.text(group << 16 | block) == creator:
                attribute = self.attribute(group << 16 | block << 8 | offset, vr)
                return attribute.text() if attribute else ""
        return ""

    def integer(self, tag: int, default: int = 0) -> int:
        return parse_integer(self.text(tag), default)

    @property
    def is_preview(self) -> bool:
        """Any one of three marks is enough, since a PACS may rewrite UIDs or descriptions."""
        return self.text(tags.IMAGE_TYPE).startswith("DERIVED") and (
            is_preview_uid(self.text(tags.SOP_INSTANCE_UID))
            or self.text(tags.DERIVATION_DESCRIPTION).startswith(PREVIEW_DERIVATION_MARK)
            or self.text(tags.SERIES_DESCRIPTION).startswith(PREVIEW_SERIES_MARK)
        )

    @property
    def preview_bound(self) -> int | None:
        """The error bound that a preview states."""
        match = _STATED_BOUND.match(self.text(tags.DERIVATION_DESCRIPTION))
        return int(match[1]) if match else None


def _values_of(item: Attributes) -> dict[int, tuple[bytes, bytes]]:
    return {
        tag: (one.vr, element(tag, one, EXPLICIT)[LONG_HEAD:] if one.items else one.value)
        for tag, one in item.items()
    }


def scan(
    buffer: Buffer,
    transfer_syntax_uid: str,
    limits: ScanLimits = DEFAULT_LIMITS,
    *,
    partial: bool = False,
) -> Scan:
    """Check a data set's structure without reading its pixels.

    With `partial`, the buffer may end anywhere and the result holds what came before.
    """
    source: Sliceable = buffer
    size = len(buffer)
    if transfer_syntax_uid in DEFLATED_SYNTAXES:
        # Inflating twice, first only to measure, keeps one chunk in memory at a time.
        size = sum(map(len, inflate(chunks_of(buffer), limits.max_inflated_size, partial=partial)))
        source = Window(inflate(chunks_of(buffer), size, partial=partial))
    elif isinstance(buffer, FileSpan) and size <= CHUNK_SIZE:
        source = buffer[:]  # One read costs less than a call for each element.
    encoding, parser = encoding_of(source, transfer_syntax_uid), Parser(source, limits)
    result = Scan({}, encoding.big_endian)
    try:
        _walk(source, size, encoding, parser, result)
    except TruncatedError:
        if not partial:
            raise
    if size and is_understood(transfer_syntax_uid):
        result.mislabelled = _contradiction(transfer_syntax_uid, encoding, parser, result.pixels)
    return result


def _contradiction(
    syntax: str, encoding: Encoding, parser: Parser, pixels: PixelSpan | None
) -> str:
    if encoding is not declared_encoding(syntax):
        layout = "explicit" if encoding.explicit else "implicit"
        return f"it is in {layout} VR {'big' if encoding.big_endian else 'little'} endian"
    if syntax in NATIVE_SYNTAXES and parser.has_fragments:
        return "its Pixel Data is encapsulated"
    if syntax not in NATIVE_SYNTAXES and pixels and pixels.length and not pixels.encapsulated:
        return "its Pixel Data is not encapsulated"
    return parser.contradiction


def _walk(source: Sliceable, end: int, encoding: Encoding, parser: Parser, result: Scan) -> None:
    read_head, values = encoding.read_head, result.values
    position = kept = 0
    for count in range(_MOST_TOP_LEVEL_ELEMENTS):
        if position + SHORT_HEAD > end:
            parser.count(count)
            if any(source[position:end]):  # A few zeros of padding do no harm.
                raise TruncatedError("the data set ends inside the head of an element")
            return
        tag, vr, length, start = head = read_head(source, position)
        stop = start + length
        if tag >> 16 == DELIMITER_GROUP:  # Left over by a sender that closed a sequence twice.
            position = start
            continue
        if tag == tags.PIXEL_DATA and result.pixels is None:
            result.pixels = PixelSpan(position, start, length, length == UNDEFINED_LENGTH, vr)
        is_plain = vr in SHORT_VRS and stop <= end and encoding.explicit
        position = stop if is_plain else parser.element(head, end, encoding, 0, None)
        longest = _LONGEST_KEPT_PRIVATE_VALUE if tag & 0x10000 else _LONGEST_KEPT_VALUE
        if position - start <= longest and tag < tags.PIXEL_GROUP_START and tag not in values:
            values[tag] = vr, bytes(source[start:position])
            kept += position - start
            if kept > _MOST_KEPT_BYTES:
                raise LimitError(f"short attributes take more than {_MOST_KEPT_BYTES} bytes")
    raise LimitError(f"the data set has more than {_MOST_TOP_LEVEL_ELEMENTS} top-level elements")
