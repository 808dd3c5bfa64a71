"""The planes that filters read: bands, their prediction errors and running means (format.md 3.5).

All are padded int16 images in one array, so that a tap is just an offset.
"""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from codec.jit import at, inline, kernel, lanes, put

Pixels = NDArray[np.int16]
Band = NDArray[np.int32]
Mask = NDArray[np.uint8]

LANES = 8
REACH = LANES
TILE_ROWS, TILE_COLUMNS = 4, LANES
PLANE_LIMIT = 32767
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
    PREVIOUS_ERROR = 11
    MEAN_ERROR = 12
    LOW_ERROR = 13
    NEXT_LOW_ERROR = 14
    LOW_MEAN_ERROR = 15
    LOW_PULL = 16
    NEXT_LOW_PULL = 17
    SECOND_NEXT_LOW_PULL = 18


def padded_pixels(count: int, rows: int, columns: int) -> int:
    """The measure that the format limits, because thin frames are mostly padding."""
    return count * (rows + 2 * REACH + TILE_ROWS) * (columns + 2 * REACH + TILE_COLUMNS)


class Planes:
    """Storage for both layers. The decoder keeps only the planes that are still needed."""

    def __init__(self, background: Mask, low_count: int, high_count: int, keep_all: bool) -> None:
        self.background = background
        rows, columns = background.shape
        self.tiles = -(-rows // TILE_ROWS), -(-columns // TILE_COLUMNS)
        self.stride = self.tiles[1] * TILE_COLUMNS + 2 * REACH
        self.plane_size = (self.tiles[0] * TILE_ROWS + 2 * REACH) * self.stride
        self.busy_tiles = _busy_tiles(background, *self.tiles)
        self._slots = 1  # slot 0 is blank
        self.low = self._layer(low_count, keep_all or high_count > 0, keep_all)
        self.high = self._layer(high_count, keep_all, keep_all)
        if high_count:
            self._link_high_to_low()
        # A vector load may reach past the last tap that it uses.
        self.pixels: Pixels = np.zeros(self._slots * self.plane_size + 2 * LANES, np.int16)

    def _layer(self, count: int, keep_bands: bool, keep_means: bool) -> "Layer":
        index = np.arange(count + 1)
        own, error = (self._ring(index, count, keep_bands, depth) for depth in (4, 2))
        mean, mean_error = (self._ring(index - 1, count, keep_means, 1) for _ in range(2))
        slots = np.zeros((count + 1, len(Source)), np.int64)
        slots[:, Source.OWN], slots[:, Source.OWN_ERROR] = own, error
        for back in (1, 2, 3):
            slots[1:, Source.OWN + back] = own[np.maximum(index[1:] - back, 0)]
        slots[1:, Source.PREVIOUS_ERROR] = error[:-1]
        slots[1:, Source.MEAN], slots[1:, Source.MEAN_ERROR] = mean[1:], mean_error[1:]
        return Layer(self, slots * self.plane_size + REACH * self.stride + REACH)

    def _ring(
        self, index: NDArray[np.int64], count: int, keep: bool, depth: int
    ) -> NDArray[np.int64]:
        size = count if keep else min(depth, count)
        self._slots += size
        return self._slots - size + index % max(size, 1)

    def _link_high_to_low(self) -> None:
        low, high = self.low.origins, self.high.origins
        index = np.arange(len(high))
        pulls = self._ring(np.arange(len(low)), self.low.count, True, 0)
        low[:, Source.LOW_PULL] += pulls * self.plane_size
        self.low.feeds_high = True
        for source, kind, step in (
            (Source.LOW, Source.OWN, 0),
            (Source.NEXT_LOW, Source.OWN, 1),
            (Source.PREVIOUS_LOW, Source.OWN, -1),
            (Source.SECOND_NEXT_LOW, Source.OWN, 2),
            (Source.SECOND_PREVIOUS_LOW, Source.OWN, -2),
            (Source.LOW_ERROR, Source.OWN_ERROR, 0),
            (Source.NEXT_LOW_ERROR, Source.OWN_ERROR, 1),
            (Source.LOW_PULL, Source.LOW_PULL, 0),
            (Source.NEXT_LOW_PULL, Source.LOW_PULL, 1),
            (Source.SECOND_NEXT_LOW_PULL, Source.LOW_PULL, 2),
        ):
            high[:, source] = low[(index + step) % self.low.count, kind]
        high[:, Source.LOW_MEAN_ERROR] = low[-1, Source.MEAN_ERROR]


class Layer:
    """The planes of one layer. `origins[band, source]` is the position of pixel (0, 0)."""

    def __init__(self, planes: Planes, origins: NDArray[np.int64]) -> None:
        self.origins = origins
        self.count = len(origins) - 1
        self.stride = planes.stride
        self.feeds_high = False  # whether high bands will be predicted from this layer
        self.sums = {
            source: np.zeros(planes.background.shape, np.int32)
            for source in (Source.MEAN, Source.MEAN_ERROR)
        }

    def update_mean(self, pixels: Pixels, band: int, source: Source) -> None:
        """Take a finished band, or its errors, into the running mean for the next band."""
        if band == self.count - 1 and not (self.feeds_high and source is Source.MEAN_ERROR):
            return  # nothing will read it
        if source is Source.MEAN:
            newest, age = Source.OWN, band
        else:  # the first band's errors are not typical, so the mean restarts after it
            newest, age = Source.OWN_ERROR, max(band - 1, 0)
        rate = max((1 << RATE_BITS) // (age + 1), SLOWEST_RATE)
        origin, target = self.origins[band, newest], self.origins[band + 1, source]
        _blend(pixels, origin, target, self.stride, rate, self.sums[source])


@inline
def saturate(value: int) -> int:
    return min(max(value, -PLANE_LIMIT - 1), PLANE_LIMIT)


@inline
def pad_row(pixels: Pixels, start: int, stride: int, columns: int) -> None:
    """Extend a finished row to the right, and the row below it to the left."""
    lanes.store(pixels, start + columns, lanes.full(at(pixels, start + columns - 1), LANES))
    lanes.store(pixels, start + stride - REACH, lanes.full(at(pixels, start), LANES))


@kernel
def store_row(pixels: Pixels, start: int, stride: int, values: Band, background: Mask) -> None:
    for x in range(len(values)):
        value = saturate(values[x])
        put(pixels, start + x, 0 if background[x] else value)
    pad_row(pixels, start, stride, len(values))


@kernel
def _blend(pixels: Pixels, origin: int, target: int, stride: int, rate: int, sums: Band) -> None:
    rows, columns = sums.shape
    for y in range(rows):
        newest, mean = pixels[origin + y * stride :], pixels[target + y * stride :]
        for x in range(columns):
            step = np.int32(np.int32((newest[x] << SUM_BITS) - sums[y, x]) * np.int32(rate))
            sums[y, x] = total = np.int32(sums[y, x] + (step >> RATE_BITS))
            mean[x] = np.int32(total + (1 << SUM_BITS - 1)) >> SUM_BITS
        pad_row(pixels, target + y * stride, stride, columns)


def _busy_tiles(background: Mask, tile_rows: int, tile_columns: int) -> NDArray[np.int16]:
    """How many pixels of each tile are coded."""
    coded = np.zeros((tile_rows * TILE_ROWS, tile_columns * TILE_COLUMNS), np.uint8)
    coded[: background.shape[0], : background.shape[1]] = background == 0
    counts = np.bitwise_count(coded.view(np.uint64)).reshape(tile_rows, TILE_ROWS, tile_columns)
    return np.asarray(counts.sum(axis=1, dtype=np.int16))
