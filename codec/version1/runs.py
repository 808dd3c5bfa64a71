"""Reading the model of a run in version 1 (format.md 3.6 to 3.8)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.bitstream.fields import Integers, Reader
from codec.bitstream.label_maps import Labels, read_labels
from codec.errors import require

OWN, OWN_ERROR = 0, 10
_WEIGHT_LIMIT, _BIAS_LIMIT = (1 << 15) - 1, (1 << 31) - 1
_KNOTS = [0, 64, 80, 96, 104, 112, 116, 120, 124, 128, 132, 136, 140, 144, 152, 160, 176, 192, 256]
_DEPTHS = [210, 125, 92, 52, 32, 14, 8, 4, 1, 0, 1, 4, 8, 14, 32, 52, 92, 125, 210]
_POWERS = np.array([65536, 60097, 55109, 50535, 46341, 42495, 38968, 35734, 32768])


def _ring(source: int, inner: int, outer: int) -> list[tuple[int, int, int]]:
    """In the band's own errors, only the rows above."""
    rows = range(-4, 0 if source == OWN_ERROR else 5)
    return [(source, y, x) for y in rows for x in range(-4, 5) if inner <= y * y + x * x <= outer]


_SPREAD_GROUPS = [[(OWN_ERROR, 0, -1)], [(OWN_ERROR, 0, -2)]] + [
    _ring(*ring)
    for ring in [
        (10, 1, 1), (10, 2, 2), (10, 4, 5), (10, 8, 10), (10, 13, 20), (11, 0, 0), (11, 1, 2),
        (12, 0, 0), (12, 1, 2), (12, 4, 8), (13, 0, 0), (13, 1, 2), (14, 0, 2), (15, 0, 0),
        (15, 1, 2),
    ]
]  # fmt: skip
_SPREAD_TAPS = np.concatenate(_SPREAD_GROUPS)
_TILT_TAPS = np.array(_ring(16, 0, 5) + _ring(17, 0, 2) + _ring(18, 0, 0))


class Filter(NamedTuple):
    """Taps in pairs of neighbours, and apart from them those to the left in the same row."""

    taps: Integers  # (pairs, 3): source, dy and dx of a pair's first tap
    weights: NDArray[np.int32]  # (classes, pairs): two int16 in each
    biases: NDArray[np.int32]
    left: NDArray[np.int32]  # (classes, 9): the nearest first

    @classmethod
    def of(cls, taps: Integers, weights: Integers, biases: Integers) -> "Filter":
        used = weights.any(axis=0)
        is_left = ((taps[:, 0] == OWN) | (taps[:, 0] == OWN_ERROR)) & (taps[:, 1] == 0)
        left = np.zeros((len(biases), 9), np.int32)
        left[:, -1 - taps[is_left, 2]] = weights[:, is_left]
        source, dy, dx = taps[used & ~is_left].T
        numbers = (source * 18 + dy + 8) * 9 + (dx + 8) // 2
        pairs = np.flatnonzero(np.bincount(numbers))
        halves = np.zeros((len(biases), len(pairs), 2), np.int16)
        halves[:, pairs.searchsorted(numbers), dx & 1] = weights[:, used & ~is_left]
        firsts = np.column_stack([pairs // 162, pairs // 9 % 18 - 8, pairs % 9 * 2 - 8])
        paired = halves.view(np.int32).reshape(halves.shape[:2])
        return cls(firsts, paired, biases.astype(np.int32), left)


class Run(NamedTuple):
    """What a run of bands is decoded with."""

    mean: Filter
    spread: Filter
    tilt: Filter
    classes: Labels
    first_octave: int
    tables: NDArray[np.int32]  # (shapes, 257)


def read_run(reader: Reader, tiles: tuple[int, int], high: bool, values: int) -> Run:
    """The fields between a run's length and its words, for bands with so many `values`."""
    mean, classes = _read_mean(reader, tiles)
    bias = np.array([reader.number("the spread's bias", 0, _BIAS_LIMIT)])
    weights = reader.numbers("spread weights", len(_SPREAD_GROUPS), _WEIGHT_LIMIT)
    spread = Filter.of(_SPREAD_TAPS, weights.repeat(list(map(len, _SPREAD_GROUPS)))[None], bias)
    tilted = reader.number("the tilt flag", 0, int(high))
    tilt = reader.signed("tilt weights", 32, _WEIGHT_LIMIT) if tilted else np.zeros(32, np.int64)
    first_octave = reader.number("the first octave", 0, 32)
    steps = reader.signed("depths", 19 * reader.number("the number of shapes", 1, 16), 255)
    depths = steps.reshape(-1, 19).cumsum(axis=0) + _DEPTHS
    require(depths.min() >= 0 and depths.max() <= 255, "a depth is out of range")
    tilt_filter = Filter.of(_TILT_TAPS, tilt[None, 1:], tilt[:1] << 8)
    return Run(mean, spread, tilt_filter, classes, first_octave, _tables(depths, values))


def _read_mean(reader: Reader, tiles: tuple[int, int]) -> tuple[Filter, Labels]:
    numbers = reader.ascending("taps", 255, 10 * 289 - 1)
    require(not ((numbers >= 144) & (numbers < 289)).any(), "a tap reads a pixel not yet decoded")
    taps = np.column_stack([numbers // 289, numbers // 17 % 17 - 8, numbers % 17 - 8])
    shifts = reader.signed("shifts", 1 + len(taps), 24).cumsum()
    require(shifts.min() >= 0 and shifts.max() <= 24, "a shift is out of range")
    weights = reader.signed("weights", len(shifts), _BIAS_LIMIT)[None]
    classes = np.zeros(tiles, np.uint8)
    if (count := reader.number("the number of classes", 1, 64)) > 1:
        weights = weights + reader.signed_rows("weights", count, len(shifts), _BIAS_LIMIT)
        (classes,) = read_labels(reader, (1, *tiles), count)
    weights = weights << shifts
    fits = abs(weights) <= [_BIAS_LIMIT] + [_WEIGHT_LIMIT] * len(taps)
    require(fits.all(), "a weight is out of range")
    return Filter.of(taps, weights[:, 1:], weights[:, 0]), classes


def _tables(depths: Integers, values: int) -> NDArray[np.int32]:
    widths = np.diff(_KNOTS)
    knot = np.arange(len(widths)).repeat(widths)
    width, right = widths[knot], 2 * (np.arange(256) - np.take(_KNOTS, knot)) + 1
    depth = (depths[:, knot] * (2 * width - right) + depths[:, knot + 1] * right) * 16 // width
    eighth, rest = (depth >> 5) % 8, depth % 32
    power = _POWERS[eighth] * (32 - rest) + _POWERS[eighth + 1] * rest
    sums = (((power << 8) >> (depth >> 8)) + 1).cumsum(axis=1)
    tables = np.zeros((len(depths), 257), np.int32)
    tables[:, 1:] = sums * ((1 << 24) - values) // sums[:, -1:]
    return tables
