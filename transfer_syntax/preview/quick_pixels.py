"""A quick look's pixels: the means of blocks, coded within a known error."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from transfer_syntax.pixel_format import Frames, PixelFormat

LARGEST_NEAR = 255  # T.87 C.2.3
# The binding allows twice its input for the output, which a frame of a few pixels exceeds.
_ROOM_FOR_MARKERS = bytes(256)


def reduced_side(side: int, reduction: int) -> int:
    return -(-side // reduction)


@dataclass(frozen=True)
class Coarsening:
    """The step from a preview's frame to the quick look's."""

    preview_format: PixelFormat
    reduction: int
    tolerance: int

    @cached_property
    def pixel_format(self) -> PixelFormat:
        """JPEG-LS knows no sign, and its precision decides the size of a decoded cell."""
        preview = self.preview_format
        keeps_precision = preview.bits_stored > 8 and not preview.signed
        precision = preview.bits_stored if keeps_precision else preview.bits_allocated
        return replace(
            preview,
            rows=reduced_side(preview.rows, self.reduction),
            columns=reduced_side(preview.columns, self.reduction),
            bits_stored=precision,
            high_bit=precision - 1,
        )

    @property
    def near(self) -> int:
        return min(self.tolerance, 2 ** (self.pixel_format.bits_stored - 1) - 1)

    @property
    def added_error(self) -> int:
        """A mean is rounded by up to a half."""
        return self.near + (self.reduction > 1)

    def encode(self, preview_cells: Frames) -> bytes:
        from jpeg_ls.CharLS import _CharLS  # encode_buffer refuses the extra room

        means = _block_means(self.preview_format.values(preview_cells), self.reduction)
        values, near = _clear_of_the_sign(means, self.near)
        rows, columns = values.shape
        source, precision = values.tobytes() + _ROOM_FOR_MARKERS, self.pixel_format.bits_stored
        stream = bytes(_CharLS._encode(source, near, 0, rows, columns, 1, precision))
        return stream + bytes(len(stream) % 2)


def _block_means(values: Frames, size: int) -> Frames:
    """Rounded. A block that reaches past the edge takes the mean of the pixels that it has."""
    sides = (np.arange(n, 0, -size, dtype=np.int32).clip(max=size) for n in values.shape)
    areas = np.outer(*sides)
    sums = np.zeros_like(areas)
    for top, left in np.ndindex(size, size):
        part = values[top::size, left::size]
        sums[: part.shape[0], : part.shape[1]] += part
    means: Frames = ((sums + areas // 2) // areas).astype(values.dtype)
    return means


def _clear_of_the_sign(values: Frames, near: int) -> tuple[Frames, int]:
    """Coded as unsigned, the lowest signed value lies next to the highest and could turn into it.

    A frame with such values spends one half of NEAR on moving them inwards.
    """
    limits = np.iinfo(values.dtype)
    if limits.min == 0 or limits.min + near <= values.min() <= values.max() <= limits.max - near:
        return values, near
    half = near // 2
    return values.clip(limits.min + half, limits.max - half), half
