"""The grey-scale pixels that the codec can take, and their way to and from it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import frame_count, parse_integer
from transfer_syntax.dataset.encoding import IMPLICIT, SHORT_HEAD, UNCOMPRESSED_SYNTAXES, Buffer
from transfer_syntax.dataset.scan import Scan
from transfer_syntax.dataset.vr import SHORT_VRS
from transfer_syntax.records import InstanceRecord
from transfer_syntax.uids import REBUILT_SYNTAXES

Frames = NDArray[Any]

PACKABLE_SYNTAXES = UNCOMPRESSED_SYNTAXES | REBUILT_SYNTAXES
OTHER_SYNTAX = "a transfer syntax whose bytes do not follow from the pixels"
TOO_LARGE = "too large for a pack"
_MISFIT = "Pixel Data that contradicts the image's attributes"

# Limits of the pack format (docs/format.md 5.7).
MAX_MEMBERS = 256
MAX_GROUP_PIXELS = 1 << 24
MAX_MEMBER_FRAMES = 65_535
MAX_MEMBER_HEADER_SIZE = 1 << 26
MAX_NATIVE_SIZE = 0xFFFFFFFE
_MAX_SIDE = 65_535
_MAX_UID_LENGTH = 255


@dataclass(frozen=True)
class PixelFormat:
    """The size of a frame, and which bits of a pixel's cell hold its value."""

    rows: int
    columns: int
    bits_allocated: int
    bits_stored: int
    high_bit: int
    signed: bool

    @classmethod
    def described_by(cls, text: Callable[[int], str]) -> Self:
        bits_stored = parse_integer(text(tags.BITS_STORED))
        return cls(
            rows=parse_integer(text(tags.ROWS)),
            columns=parse_integer(text(tags.COLUMNS)),
            bits_allocated=parse_integer(text(tags.BITS_ALLOCATED)),
            bits_stored=bits_stored,
            high_bit=parse_integer(text(tags.HIGH_BIT), bits_stored - 1),
            signed=parse_integer(text(tags.PIXEL_REPRESENTATION)) == 1,
        )

    @property
    def bits_fit(self) -> bool:
        return 0 < self.bits_stored <= self.high_bit + 1 <= self.bits_allocated

    @property
    def is_codable(self) -> bool:
        return (
            0 < min(self.rows, self.columns) <= max(self.rows, self.columns) <= _MAX_SIDE
            and self.frame_pixels <= MAX_GROUP_PIXELS
            and self.bits_allocated in (8, 16)
            and self.bits_fit
        )

    @property
    def frame_pixels(self) -> int:
        return self.rows * self.columns

    @property
    def frame_size(self) -> int:
        return self.frame_pixels * self.bits_allocated // 8

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(f"<{'i' if self.signed else 'u'}{self.bits_allocated // 8}")

    def values(self, cells: Frames) -> Frames:
        """The stored bits of each pixel cell as a number (PS3.5 8.1.1)."""
        at_top: Frames = cells << (self.bits_allocated - 1 - self.high_bit)
        return at_top >> (self.bits_allocated - self.bits_stored)

    def cells(self, values: Frames) -> Frames:
        """Values in their place, with zeros below them and zeros or the sign above."""
        shift = self.high_bit + 1 - self.bits_stored
        return values << shift if shift else values


@dataclass(frozen=True)
class PixelLayout:
    """Where an instance's frames lie in its data set."""

    pixel_format: PixelFormat
    frame_count: int
    start: int
    """Of the Pixel Data's value."""
    big_endian: bool
    header_size: int
    """The number of the data set's bytes that belong to no frame."""
    encapsulated: bool = False

    @property
    def size(self) -> int:
        """Of all frames, uncompressed."""
        return self.frame_count * self.pixel_format.frame_size

    def frames_start(self, data: Buffer) -> int:
        """In encapsulated Pixel Data the frames follow the item of the offset table."""
        if not self.encapsulated:
            return self.start
        return next(item_values(data, self.start), slice(0, self.start)).stop


def pixel_layout(record: InstanceRecord, header: Scan, data: Buffer) -> PixelLayout | None:
    """None where a pack cannot take the instance. `data`, which was scanned, may lack the frames.

    Compressed frames are not looked into: `jpeg.pixel_data.rebuild_obstacle` does that.
    """
    if header.pixels is None or layout_obstacle(record, header, len(data)):
        return None
    pixel_format, count = PixelFormat.described_by(header.text), frame_count(header.text)
    start, encapsulated = header.pixels.start, header.pixels.encapsulated
    header_size = record.size - count * pixel_format.frame_size
    if encapsulated:
        fragments = islice(item_values(data, start), 1, None)
        header_size = len(data) - sum(SHORT_HEAD + one.stop - one.start for one in fragments)
    layout = PixelLayout(pixel_format, count, start, header.big_endian, header_size, encapsulated)
    return layout if header_size <= MAX_MEMBER_HEADER_SIZE else None


def layout_obstacle(record: InstanceRecord, header: Scan, scanned_size: int) -> str | None:
    """Why a pack cannot take the instance, as far as its attributes tell. `status` shows this."""
    pixels, pixel_format = header.pixels, PixelFormat.described_by(header.text)
    if pixels is None:
        return "no Pixel Data"
    is_grey = header.text(tags.PHOTOMETRIC_INTERPRETATION) in ("MONOCHROME1", "MONOCHROME2")
    if not is_grey or header.integer(tags.SAMPLES_PER_PIXEL, 1) != 1:
        return "not a grey image"
    if record.transfer_syntax_uid not in PACKABLE_SYNTAXES:
        return OTHER_SYNTAX
    if pixel_format.bits_allocated not in (8, 16):
        return "pixels of neither 8 nor 16 bits"
    uids = record.sop_class_uid, record.sop_instance_uid
    stated = header.text(tags.SOP_CLASS_UID), header.text(tags.SOP_INSTANCE_UID)
    if uids != stated or max(len(uid.encode()) for uid in uids) > _MAX_UID_LENGTH:
        return "unusable UIDs"
    count = frame_count(header.text)
    size = count * pixel_format.frame_size
    is_large = pixel_format.frame_pixels > MAX_GROUP_PIXELS or size > MAX_NATIVE_SIZE
    if is_large or count > MAX_MEMBER_FRAMES:
        return TOO_LARGE
    if record.transfer_syntax_uid in REBUILT_SYNTAXES:
        fits = pixels.encapsulated and pixels.vr in (b"OB", b"OW") and not header.big_endian
    else:
        swapped = header.big_endian and pixel_format.bits_allocated == 8 and pixels.vr != b"OB"
        is_plain = not (pixels.encapsulated or swapped or pixels.vr in SHORT_VRS)
        fits = is_plain and size <= pixels.length + record.size - scanned_size
    return None if fits and pixel_format.is_codable else _MISFIT


def item_values(data: Buffer, position: int) -> Iterator[slice]:
    """Where the value of each item lies, from the head at `position` to the last item."""
    while position + SHORT_HEAD <= len(data):
        tag, _, length, start = IMPLICIT.read_head(data, position)
        if tag != tags.ITEM or start + length > len(data):
            return
        position = start + length
        yield slice(start, position)
