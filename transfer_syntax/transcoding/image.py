"""The Image Pixel module: what is needed to make sense of a frame's bytes (PS3.3 C.7.6.3)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import frame_count, parse_integer
from transfer_syntax.errors import TranscodeError
from transfer_syntax.pixel_format import Frames, PixelFormat

_LARGEST_FRAME = 1 << 28
_LARGEST_VALUE = 0xFFFFFFFE


class DecodedFrame(NamedTuple):
    """A frame as numbers: whole cells, with any bits outside Bits Stored."""

    pixels: Frames
    """(rows, columns) or (rows, columns, samples), little endian."""
    photometric: str


@dataclass(frozen=True)
class Image:
    """How an instance's frames are laid out."""

    cell: PixelFormat
    samples: int
    photometric: str
    by_plane: bool
    frame_count: int

    @classmethod
    def described_by(cls, text: Callable[[int], str]) -> Self:
        return cls(
            cell=PixelFormat.described_by(text),
            samples=parse_integer(text(tags.SAMPLES_PER_PIXEL), 1),
            photometric=text(tags.PHOTOMETRIC_INTERPRETATION),
            by_plane=parse_integer(text(tags.PLANAR_CONFIGURATION)) == 1,
            frame_count=frame_count(text),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.cell.rows, self.cell.columns, self.samples)[: 2 if self.samples == 1 else 3]

    @property
    def is_bitmap(self) -> bool:
        return self.cell.bits_allocated == 1

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of its arrays, in which a cell of one bit takes a byte."""
        return np.dtype("u1") if self.is_bitmap else self.cell.dtype

    @property
    def frame_bits(self) -> int:
        """Of a decoded frame."""
        return self.cell.frame_pixels * self.samples * self.cell.bits_allocated

    @property
    def native_frame_bits(self) -> int:
        """Of a frame that was never compressed, where two pixels may share their colour."""
        return self.frame_bits * 2 // 3 if self._is_subsampled else self.frame_bits

    @property
    def frame_size(self) -> int:
        return -(-self.frame_bits // 8)

    @property
    def size(self) -> int:
        return -(-self.frame_bits * self.frame_count // 8)

    @property
    def obstacle(self) -> str | None:
        """Why its frames cannot be handled as arrays. Bits Stored and High Bit play no part."""
        cell = self.cell
        if min(cell.rows, cell.columns) < 1 or self.samples not in (1, 3):
            return "Rows, Columns or Samples per Pixel is missing or impossible"
        if cell.bits_allocated not in (1, 8, 16, 32):
            return f"cells of {cell.bits_allocated} bits are not supported"
        if (
            math.prod(self.shape) * self.dtype.itemsize > _LARGEST_FRAME
            or self.size > _LARGEST_VALUE
        ):
            return "the uncompressed pixel data is too large"
        return None

    def decoded(self, frame: bytes) -> DecodedFrame:
        """A native frame, with the samples of each pixel side by side."""
        cells = np.frombuffer(frame, self.dtype)
        if self.is_bitmap:
            cells = np.unpackbits(cells, count=self.native_frame_bits, bitorder="little")
        if self._is_subsampled:  # two luminances, then their shared colour
            if self.cell.columns % 2:
                raise TranscodeError("YBR_FULL_422 needs pixels in pairs")
            pixels = cells.reshape(-1, 4)[:, [0, 2, 3, 1, 2, 3]]
            return DecodedFrame(pixels.reshape(self.shape), "YBR_FULL")
        if self.by_plane and self.samples > 1:
            cells = cells.reshape(self.samples, -1).T
        return DecodedFrame(np.ascontiguousarray(cells).reshape(self.shape), self.photometric)

    def native(self, pixels: Frames) -> bytes:
        """One frame's bytes, from its first bit."""
        return (np.packbits(pixels, bitorder="little") if self.is_bitmap else pixels).tobytes()

    @property
    def _is_subsampled(self) -> bool:
        return self.photometric == "YBR_FULL_422" and self.samples == 3
