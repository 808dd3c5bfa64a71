"""The Image Pixel module: what is needed to make sense of a frame's bytes (PS3.3 C.7.6.3)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import frame_count, parse_integer
from transfer_syntax.pixel_format import Frames, PixelFormat

_LARGEST_FRAME = 1 << 28
_LARGEST_VALUE = 0xFFFFFFFE


@dataclass(frozen=True)
class Image:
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
    def dtype(self) -> np.dtype[Any]:
        return self.cell.dtype

    @property
    def frame_size(self) -> int:
        return self.cell.frame_size * self.samples

    @property
    def size(self) -> int:
        return self.frame_size * self.frame_count

    @property
    def obstacle(self) -> str | None:
        """Why its frames cannot be handled as arrays."""
        cell = self.cell
        if min(cell.rows, cell.columns) < 1 or self.samples not in (1, 3):
            return "Rows, Columns or Samples per Pixel is missing or impossible"
        if cell.bits_allocated not in (8, 16, 32) or not cell.bits_fit:
            return f"{cell.bits_stored} bits stored in {cell.bits_allocated} are not supported"
        if self.frame_size > _LARGEST_FRAME or self.size > _LARGEST_VALUE:
            return "the uncompressed pixel data is too large"
        return None

    def array(self, frame: bytes) -> Frames:
        """An uncompressed frame, with the samples of each pixel side by side."""
        cells = np.frombuffer(frame, self.dtype)
        if self.by_plane and self.samples > 1:
            cells = cells.reshape(self.samples, -1).T
        return np.ascontiguousarray(cells).reshape(self.shape)
