"""The probability of a value, given its predicted mean and spread (format.md 3.7).

A shape is a density over z = (value - mean) / spread. One small table per shape serves every
mean, spread and bit depth, and no value is ever impossible, so there are no escape codes. All
works on vectors of pixels, in 32 bits and without a division.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.bitstream.fields import Integers
from codec.jit import Lanes, clamp, inline, kernel, lanes, put

PRECISION = 24
TOTAL = 1 << PRECISION
MEAN_BITS, MEAN_LIMIT = 12, 1 << 29
ERROR_BITS = 2
SPREAD_BITS = 8
SPREAD_SHIFT = 4  # a spread filter's sum has 12 fractional bits
MIN_SPREAD, MAX_SPREAD = 1 << 4, (1 << 22) - 1
STEPS, MAX_OCTAVE = 16, 17
"""A spread is rounded to one of STEPS in its octave; octave 0 starts at MIN_SPREAD."""
_INVERSES = np.array([((1 << 18) // (33 + 2 * step) + 1) >> 1 for step in range(STEPS)], np.int32)
TILT_SHIFT, MAX_TILT = 4, 1792

CELLS, CELLS_PER_UNIT, CELL_BITS = 256, 8, 15
TABLE_SHIFT = 8
"""A table counts in units of 2^8 slots, so that a cell's start and size fit one entry."""
_RIGHT_KNOTS = np.array([4, 8, 12, 16, 24, 32, 48, 64, 128])
KNOTS = CELLS // 2 + np.concatenate([-_RIGHT_KNOTS[::-1], [0], _RIGHT_KNOTS])
DEPTH_STEPS = 8
"""A knot's depth is minus the binary logarithm of its density, in eighths."""
MAX_DEPTH = 255
_POWERS = np.array([65536, 60097, 55109, 50535, 46341, 42495, 38968, 35734, 32768])

GUESS_BITS, Z_BITS = 11, 10


class Tables(NamedTuple):
    """The shapes of a run, for values from `lowest` to `highest`."""

    cells: NDArray[np.int32]  # (shapes, CELLS): each cell's start in the high half, and its size
    guesses: NDArray[np.int16]  # (shapes, 2^GUESS_BITS): z by slot, to start the search from
    first_octave: int
    lowest: int
    highest: int


class Prediction(NamedTuple):
    """What the filters say of a vector of pixels."""

    mean: Lanes
    tilt: Lanes  # how far the edges of even values move outwards, in the units of the mean
    octave: Lanes
    step: Lanes


def build_tables(depths: Integers, first_octave: int, lowest: int, highest: int) -> Tables:
    """From depths of (shapes, knots)."""
    cumulative = cumulate(depths, (TOTAL - (highest - lowest + 1)) >> TABLE_SHIFT)
    guesses = np.empty((len(cumulative), 1 << GUESS_BITS), np.int16)
    _invert(cumulative, guesses)
    cells = cumulative[:, :-1] << 16 | np.diff(cumulative)
    return Tables(cells, guesses, first_octave, lowest, highest)


def cumulate(depths: Integers, total: int) -> NDArray[np.int32]:
    """Integrate densities whose logarithm is linear between the knots."""
    tables = np.zeros((len(depths), CELLS + 1), np.int32)
    _cumulate(depths, total, np.zeros(CELLS + 1, np.int64), tables)
    return tables


@kernel
def _cumulate(depths: Integers, total: int, sums: Integers, tables: NDArray[np.int32]) -> None:
    for shape in range(len(depths)):
        for knot in range(len(KNOTS) - 1):
            width = KNOTS[knot + 1] - KNOTS[knot]
            for step in range(width):
                right = 2 * step + 1
                blend = depths[shape, knot] * (2 * width - right) + depths[shape, knot + 1] * right
                depth = blend * 16 // width  # in 256ths of an octave
                eighth, rest = (depth >> 5) & 7, depth & 31
                power = _POWERS[eighth] * (32 - rest) + _POWERS[eighth + 1] * rest
                cell = KNOTS[knot] + step
                sums[cell + 1] = sums[cell] + ((power << 8) >> (depth >> 8)) + 1
        for cell in range(CELLS + 1):
            tables[shape, cell] = sums[cell] * total // sums[CELLS]


@kernel
def _invert(cumulative: NDArray[np.int32], guesses: NDArray[np.int16]) -> None:
    """Each guess is for the middle of a stretch of slots."""
    unit, stretch = (1 << Z_BITS) // CELLS_PER_UNIT, 1 << PRECISION - TABLE_SHIFT - GUESS_BITS
    for shape in range(len(cumulative)):
        table, row, index = cumulative[shape], guesses[shape], 0
        for cell in range(CELLS):
            end = (table[cell + 1] + stretch // 2 - 1) // stretch
            slope, z = (
                (unit << 16) // max(table[cell + 1] - table[cell], 1),
                (cell - CELLS // 2) * unit,
            )
            for place in range(index, end):
                put(
                    row,
                    place,
                    z + ((place * stretch + stretch // 2 - table[cell]) * slope + (1 << 15) >> 16),
                )
            index = end
        row[index:] = row[index - 1]


@inline
def predict(mean_sum: Lanes, spread_sum: Lanes, tilt_sum: Lanes) -> Prediction:
    spread = clamp(spread_sum >> SPREAD_SHIFT, MIN_SPREAD, MAX_SPREAD)
    # The bit length less 5, taken in 16-bit lanes because AVX2 has no instruction for it.
    upper = lanes.convert(lanes.bit_length(lanes.convert(spread >> 6, np.uint16)), np.int32)
    octave = upper + lanes.minimum(spread >> 5, 1)
    return Prediction(
        clamp(mean_sum, -MEAN_LIMIT, MEAN_LIMIT),
        clamp(tilt_sum >> TILT_SHIFT, -MAX_TILT, MAX_TILT),
        octave,
        (spread >> octave) - STEPS,
    )


@inline
def positions_of(prediction: Prediction, value: Lanes) -> tuple[Lanes, Lanes]:
    """Where a value's two edges lie from a table's middle, in cells with CELL_BITS of fraction."""
    mean, tilt, octave, step = prediction
    half = lanes.where((value & 1) == 0, tilt, tilt * -1) + (1 << MEAN_BITS - 1)
    centre = (value << MEAN_BITS) - mean
    # Dividing by the spread, part of its octave goes first, so that the product fits 32 bits.
    late, inverse = lanes.minimum(octave, 5), lanes.look_up(_INVERSES, step)
    limit = (step + STEPS) << (late + 8)
    start = clamp((centre - half) >> (octave - late), limit * -1, limit)
    stop = clamp((centre + half) >> (octave - late), limit * -1, limit)
    return start * inverse >> (late + 2), stop * inverse >> (late + 2)


@inline
def _shape(tables: Tables, prediction: Prediction) -> Lanes:
    return clamp(prediction.octave - tables.first_octave, 0, len(tables.cells) - 1)


@inline
def _interpolate(tables: Tables, shape: Lanes, position: Lanes) -> Lanes:
    """The shape's share of the slots below a position."""
    entry = lanes.gather(tables.cells, shape * CELLS + CELLS // 2 + (position >> CELL_BITS))
    inside = (entry & 0xFFFF) * (position & (1 << CELL_BITS) - 1) >> (CELL_BITS - TABLE_SHIFT)
    return ((entry >> 16 & 0xFFFF) << TABLE_SHIFT) + inside


@inline
def slots_of(tables: Tables, prediction: Prediction, value: Lanes) -> tuple[Lanes, Lanes]:
    """A value's first slot and the one after its last. The range's ends take the tails beyond."""
    start, stop = positions_of(prediction, value)
    shape, rank = _shape(tables, prediction), value - tables.lowest
    first = _interpolate(tables, shape, start) + rank
    end = _interpolate(tables, shape, stop) + rank + 1
    return lanes.where(rank == 0, 0, first), lanes.where(value == tables.highest, TOTAL, end)


@inline
def _guess(tables: Tables, prediction: Prediction, slot: Lanes) -> Lanes:
    """The value that owns a slot, about 99 times in 100."""
    mean, tilt, octave, step = prediction
    share = clamp(slot - ((mean >> MEAN_BITS) - tables.lowest), 0, TOTAL - 1)
    index = (_shape(tables, prediction) << GUESS_BITS) + (share >> PRECISION - GUESS_BITS)
    z = lanes.convert(lanes.gather(tables.guesses, index), np.int32)
    distance = z * (((step + STEPS) * 2 + 1) << 10) >> ((octave * -1) + MAX_OCTAVE)
    point = mean + (1 << MEAN_BITS - 1) + distance
    # Even values begin `tilt` early and odd values `tilt` late: count those that have begun.
    value = ((point + tilt) >> MEAN_BITS + 1) + ((point - tilt + (1 << MEAN_BITS)) >> MEAN_BITS + 1)
    return clamp(value, tables.lowest, tables.highest)


@inline
def find_value(
    tables: Tables, prediction: Prediction, slot: Lanes, wanted: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """The value that owns a slot, with its first slot and the one after its last.

    Only the `wanted` lanes are sure to be right. Lanes step away from a wrong guess in growing
    steps, but never past the middle of what is left.
    """
    value = _guess(tables, prediction, slot)
    low, high, stride = value * 0 + tables.lowest, value * 0 + tables.highest, 1
    while True:
        first, end = slots_of(tables, prediction, value)
        too_high, too_low = slot < first, slot >= end
        if lanes.likely(lanes.count((too_high | too_low) & wanted) == 0):
            return value, first, end
        low, high = lanes.where(too_low, value + 1, low), lanes.where(too_high, value - 1, high)
        moved = clamp((low + high) >> 1, value - stride, value + stride)
        value, stride = lanes.where(too_high | too_low, moved, value), min(2 * stride, TOTAL)
