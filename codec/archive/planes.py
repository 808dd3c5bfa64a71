"""The planes that filters read: bands, their prediction errors and running means (format.md 3.5).

All are padded int16 images in one array, so that a tap is just an offset.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.bitstream.fields import Integers
from codec.jit import Lanes, at, clamp, inline, kernel, lanes

Pixels = NDArray[np.int16]
Band = NDArray[np.int32]
Mask = NDArray[np.uint8]

REACH = 8
SEGMENT = 8
"""The pixels in one row of a tile."""
TILE_ROWS, TILE_COLUMNS = 4, SEGMENT
SPAN = 2 * SEGMENT
"""The pixels in a vector of int16. Rows are a whole number of these."""
PLANE_LIMIT, ERROR_LIMIT = 32767, 8191
MAX_PADDED_PIXELS = 1 << 29
SUM_BITS, RATE_BITS, SLOWEST_RATE = 4, 8, 24


class Source(IntEnum):
    """The plane that a tap reads, relative to the band being coded."""

    OWN = 0
    PREVIOUS = 1
    SECOND_PREVIOUS = 2
    THIRD_PREVIOUS = 3
    MEAN = 4
    LOW = 5
    NEXT_LOW = 6
    PREVIOUS_LOW = 7
    SECOND_NEXT_LOW = 8
    SECOND_PREVIOUS_LOW = 9
    OWN_ERROR = 10
    PREVIOUS_BLUR = 11
    MEAN_ERROR = 12
    MEAN_BLUR = 13
    LOW_BLUR = 14
    NEXT_LOW_BLUR = 15
    LOW_MEAN_ERROR = 16
    LOW_MEAN_BLUR = 17
    LOW_PULL = 18
    NEXT_LOW_PULL = 19
    SECOND_NEXT_LOW_PULL = 20


class Grid(NamedTuple):
    """The planes as kernels take them."""

    pixels: Pixels
    stride: int
    columns: int


def aligned_zeros(shape: tuple[int, ...], dtype: type[np.generic]) -> NDArray[Any]:
    """They start a cache line, so that no vector lies in two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    space = np.zeros(size + 64, np.uint8)
    return space[-space.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def tiles_of(rows: int, columns: int) -> tuple[int, int]:
    return -(-rows // TILE_ROWS), -(-columns // SPAN) * 2


def padded_pixels(count: int, rows: int, columns: int) -> int:
    """The measure that the format limits, because thin frames are mostly padding."""
    return count * (rows + 2 * REACH + TILE_ROWS) * (columns + 2 * REACH + TILE_COLUMNS)


_LOW_SOURCES = {  # what a high band reads: a source of the low band at some distance
    Source.LOW: (Source.OWN, 0),
    Source.NEXT_LOW: (Source.OWN, 1),
    Source.PREVIOUS_LOW: (Source.OWN, -1),
    Source.SECOND_NEXT_LOW: (Source.OWN, 2),
    Source.SECOND_PREVIOUS_LOW: (Source.OWN, -2),
    Source.LOW_PULL: (Source.LOW_PULL, 0),
    Source.NEXT_LOW_PULL: (Source.LOW_PULL, 1),
    Source.SECOND_NEXT_LOW_PULL: (Source.LOW_PULL, 2),
}


class Planes:
    """Storage for both layers. The decoder keeps only the planes that are still needed.

    `spare` planes are for the owner's own use.
    """

    def __init__(
        self,
        background: Mask,
        low_count: int,
        high_count: int,
        keep_all: bool,
        pulls: bool = True,
        spare: int = 0,
    ) -> None:
        self.shape = rows, columns = background.shape
        self.tiles = tiles_of(rows, columns)
        self.coded: Mask = np.zeros(np.multiply(self.tiles, (TILE_ROWS, TILE_COLUMNS)), np.uint8)
        """1 for each pixel outside the background, in an image of whole tiles."""
        self.coded[:rows, :columns] = background == 0
        by_segment = np.bitwise_count(self.coded.view(np.uint64))
        self.busy_tiles = by_segment.reshape(-1, TILE_ROWS, self.tiles[1]).sum(1, np.int16)
        """How many pixels of each tile are coded."""
        self.stride = self.tiles[1] * TILE_COLUMNS + 2 * REACH
        self.plane_size = (len(self.coded) + 2 * REACH) * self.stride
        self.corner = REACH * self.stride + REACH
        """Where pixel (0, 0) lies in a plane."""
        self._slots = 1  # slot 0 is blank
        self.low = self._layer(low_count, keep_all or high_count > 0, keep_all, is_low=True)
        self.high = self._layer(high_count, keep_all, keep_all, is_low=False)
        if high_count:
            self._link_high_to_low(pulls)
        # All lies in one block, which malloc then keeps from call to call: faulting fresh pages in
        # would take a fifth of a decode. The last row is room for blurring, and for loads that
        # reach past the last tap.
        ends = np.cumsum([4, spare, self._slots]) * self.plane_size
        block = np.zeros(ends[2] + self.stride, np.int16)
        self.value_sums, self.error_sums = block[: ends[0]].view(np.int32).reshape(2, -1)
        self.spare: Pixels = block[ends[0] : ends[1]]
        self.pixels: Pixels = block[ends[1] :]
        self.grid = Grid(self.pixels, self.stride, columns)

    def take_values(self, layer: "Layer", band: int) -> None:
        """Update the running mean for the next band. High bands have none."""
        if layer is self.low and band + 1 < layer.count:
            _take_values(self.pixels, layer.origins, band, self.corner, self.value_sums)

    def take_errors(self, layer: "Layer", band: int) -> None:
        """Derive the planes that later bands read from a band's errors."""
        if band + 1 < layer.count or layer.feeds_high:
            _take_errors(self.pixels, layer.origins, band, self.stride, self.error_sums)

    def _layer(self, count: int, keep_bands: bool, keep_all: bool, is_low: bool) -> "Layer":
        index = np.arange(count + 1)
        slots = np.zeros((count + 1, len(Source)), np.int64)
        slots[:, Source.OWN] = own = self._ring(count, keep_bands, 4)
        slots[:, Source.OWN_ERROR] = self._ring(count, keep_all, 1)
        for back in (1, 2, 3):
            slots[1:, Source.OWN + back] = own[np.maximum(index[1:] - back, 0)]
        slots[1:, Source.PREVIOUS_BLUR] = self._ring(count, keep_bands, 1)[:-1]
        for source in [Source.MEAN_ERROR, Source.MEAN_BLUR, Source.MEAN][: 2 + is_low]:
            slots[1:, source] = self._ring(count, keep_all, 1)[:-1]
        return Layer(self, slots * self.plane_size + self.corner)

    def _ring(self, count: int, keep: bool, depth: int) -> NDArray[np.int64]:
        """New slots for `count` bands and one more: `depth` in turn, unless all are kept."""
        size = count if keep else min(depth, count)
        self._slots += size
        return self._slots - size + np.arange(count + 1) % max(size, 1)

    def _link_high_to_low(self, pulls: bool) -> None:
        low, high, count = self.low.origins, self.high.origins, self.low.count
        index = np.arange(len(high))
        if pulls:
            low[:, Source.LOW_PULL] += self._ring(count, True, 0) * self.plane_size
        self.low.feeds_high, self.low.leaves_pulls = True, pulls
        for source, (kind, distance) in _LOW_SOURCES.items():
            high[:, source] = low[(index + distance) % count, kind]
        high[:, Source.LOW_BLUR] = low[1 + index % count, Source.PREVIOUS_BLUR]
        high[:, Source.NEXT_LOW_BLUR] = low[1 + (index + 1) % count, Source.PREVIOUS_BLUR]
        high[:, Source.LOW_MEAN_ERROR] = low[-1, Source.MEAN_ERROR]
        high[:, Source.LOW_MEAN_BLUR] = low[-1, Source.MEAN_BLUR]


class Layer:
    """The planes of one layer. `origins[band, source]` is the position of pixel (0, 0)."""

    def __init__(self, planes: Planes, origins: NDArray[np.int64]) -> None:
        self.origins = origins
        self.count = len(origins) - 1
        self.stride = planes.stride
        self.feeds_high = False  # whether high bands will be predicted from this layer
        self.leaves_pulls = False


@inline
def saturate(values: Lanes) -> Lanes:
    return clamp(values, -PLANE_LIMIT - 1, PLANE_LIMIT)


@inline
def pad_row(grid: Grid, start: int) -> None:
    """Extend a finished row to the right, and the row below it to the left."""
    pixels, stride, columns = grid
    lanes.store(pixels, start + columns, lanes.full(at(pixels, start + columns - 1), REACH))
    lanes.store(pixels, start + stride - REACH, lanes.full(at(pixels, start), REACH))


@kernel
def _take_values(pixels: Pixels, origins: Integers, band: int, corner: int, sums: Band) -> None:
    values, mean = origins[band, Source.OWN.value], origins[band + 1, Source.MEAN.value]
    _blend(pixels[values - corner :], band, sums, pixels[mean - corner :])


@kernel
def _take_errors(pixels: Pixels, origins: Integers, band: int, stride: int, sums: Band) -> None:
    corner, size, after = REACH * stride + REACH, len(sums), origins[band + 1]
    errors = pixels[origins[band, Source.OWN_ERROR.value] - corner :]
    mean, room = pixels[after[Source.MEAN_ERROR.value] - corner :], pixels[-stride:]
    # The first band's errors are not typical, so the mean restarts after it.
    _blend(errors, max(band - 1, 0), sums, mean)
    _blur(errors, size, stride, room, pixels[after[Source.PREVIOUS_BLUR.value] - corner :])
    _blur(mean, size, stride, room, pixels[after[Source.MEAN_BLUR.value] - corner :])


@kernel
def _blend(newest: Pixels, age: int, sums: Band, mean: Pixels) -> None:
    """The padding is blended like the rest, and so stays a copy of the edges."""
    rate = max((1 << RATE_BITS) // (age + 1), SLOWEST_RATE)
    for start in range(0, len(sums), SPAN):
        entries = lanes.convert(lanes.load(newest, start, SPAN), np.int32)
        total = lanes.load(sums, start, SPAN)
        total += ((entries << SUM_BITS) - total) * rate >> RATE_BITS
        lanes.store(sums, start, total)
        lanes.store(mean, start, lanes.convert(saturate(total + 8 >> SUM_BITS), np.int16))


@kernel
def _blur(errors: Pixels, size: int, stride: int, room: Pixels, blurred: Pixels) -> None:
    """Down the columns into `room`, then along the row. No filter reads a blur's margin."""
    for top in range(REACH * stride, size - REACH * stride, stride):
        for x in range(0, stride, SPAN):
            lanes.store(room, x, _five_taps(errors, top + x, stride))
        for x in range(REACH, stride - REACH, SPAN):
            lanes.store(blurred, top + x, _five_taps(room, x, 1))


@inline
def _five_taps(errors: Pixels, centre: int, step: int) -> Lanes:
    """Weights of 1, 2, 2, 2 and 1 eighths. ERROR_LIMIT keeps the sum within 16 bits."""
    inner = lanes.load(errors, centre - step, SPAN) + lanes.load(errors, centre + step, SPAN)
    outer = lanes.load(errors, centre - 2 * step, SPAN) + lanes.load(
        errors, centre + 2 * step, SPAN
    )
    total = ((inner + lanes.load(errors, centre, SPAN)) << 1) + outer + 4
    return lanes.convert(lanes.convert(total, np.uint16) >> 3, np.int16)
