"""The order in which a band's pixels are coded (format.md 3.9).

A pixel depends on those to its left and on the rows above, up to a tile further right. So segments
of eight pixels that lie two tiles apart in neighbouring rows are independent. A batch holds up to
sixteen such segments, and each of them has a lane of the vectors and of the entropy coder.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.archive.planes import SEGMENT, TILE_ROWS, Mask, Planes
from codec.jit import kernel

LANES = 16
LAG = 2
"""The tiles by which a row follows the row above."""
FIRST, LAST = 1 << SEGMENT, 2 << SEGMENT
"""Flags of the segments at the ends of a row."""


class Batches(NamedTuple):
    """A band's segments, in arrays of (batches, LANES).

    Spare lanes repeat the last segment, with no pixel to code.
    """

    positions: NDArray[np.int32]  # in an image with the stride that was given
    tiles: NDArray[np.int32]  # flat indices
    flags: NDArray[np.int32]  # bit i is set if the segment's pixel i is coded; FIRST; LAST
    sizes: NDArray[np.int32]  # (batches,): the lanes in use
    strips: NDArray[np.int32]  # (batches,): the rows of tiles that have been begun

    @classmethod
    def of(cls, planes: Planes, stride: int) -> "Batches":
        segments = np.packbits(planes.coded, axis=1, bitorder="little")
        last_tile = (planes.shape[1] - 1) // SEGMENT
        batches = cls._empty(_cut(segments, stride, last_tile, cls._empty(0)))
        _cut(segments, stride, last_tile, batches)
        return batches

    @classmethod
    def _empty(cls, count: int) -> "Batches":
        return cls(*np.zeros((3, count, LANES), np.int32), *np.zeros((2, count), np.int32))

    def lanes_in_use(self) -> int:
        return int(self.sizes.max(initial=0))


@kernel
def _cut(segments: Mask, stride: int, last_tile: int, batches: Batches) -> int:
    """Count the batches, and fill as many as there is room for."""
    rows, tiles = segments.shape
    batch, size, first_wave, first_row, lowest_row = -1, LANES, 0, 0, 0
    for wave in range(tiles + LAG * (rows - 1)):
        for y in range(max((wave - tiles) // LAG + 1, 0), min(wave // LAG + 1, rows)):
            tile = wave - LAG * y
            if not segments[y, tile]:
                continue
            independent = wave == first_wave or (wave == first_wave + 1 and y < first_row)
            if size == LANES or not independent:
                batch, size, first_wave, first_row = batch + 1, 0, wave, y
            lowest_row = max(lowest_row, y)
            if batch < len(batches.sizes):
                ends = FIRST * (tile == 0) + LAST * (tile == last_tile)
                batches.positions[batch, size] = y * stride + tile * SEGMENT
                batches.tiles[batch, size] = y // TILE_ROWS * tiles + tile
                batches.flags[batch, size] = segments[y, tile] + ends
                batches.sizes[batch], batches.strips[batch] = size + 1, lowest_row // TILE_ROWS + 1
            size += 1
    for index in range(len(batches.sizes)):
        for lane in range(batches.sizes[index], LANES):
            batches.positions[index, lane] = batches.positions[index, lane - 1]
            batches.tiles[index, lane] = batches.tiles[index, lane - 1]
    return batch + 1
