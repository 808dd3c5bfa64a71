"""The probability of a value, given its predicted mean and spread (format.md 3.7).

A shape is a density over z = (value - mean) / spread. One small table per shape serves every
mean, spread and bit depth, and no value is ever impossible, so there are no escape codes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.archive.fields import Integers
from codec.jit import at, inline, kernel, lanes, wide

PRECISION = 24
TOTAL = 1 << PRECISION
MEAN_BITS = 12
ERROR_BITS = 2
SPREAD_BITS = 8
SPREAD_SHIFT = 4  # a spread filter's sum has 12 fractional bits
MIN_SPREAD, MAX_SPREAD = 1 << 4, 1 << 22
TILT_SHIFT, MAX_TILT = 4, 1792

CELLS, CELLS_PER_UNIT, CELL_BITS = 256, 8, 16
_RIGHT_KNOTS = np.array([4, 8, 12, 16, 24, 32, 48, 64, 128])
KNOTS = CELLS // 2 + np.concatenate([-_RIGHT_KNOTS[::-1], [0], _RIGHT_KNOTS])
DEPTH_STEPS = 8
"""A knot's depth is minus the binary logarithm of its density, in eighths."""
MAX_DEPTH = 255
_POWERS = np.array([65536, 60097, 55109, 50535, 46341, 42495, 38968, 35734, 32768])

GUESS_BITS, Z_BITS = 11, 10


class Tables(NamedTuple):
    cumulative: NDArray[np.int32]  # (shapes * (CELLS + 1),)
    guesses: NDArray[np.int16]  # (shapes << GUESS_BITS,): z by slot, to start the search from
    first_octave: int
    last_shape: int
    lowest: int
    highest: int


def build_tables(depths: Integers, first_octave: int, lowest: int, highest: int) -> Tables:
    """Tables for values from `lowest` to `highest`, from depths of (shapes, knots)."""
    cumulative = cumulate(depths, TOTAL - (highest - lowest + 1))
    guesses = np.empty((len(cumulative), 1 << GUESS_BITS), np.int16)
    _invert(cumulative, -lowest, guesses)
    return Tables(
        cumulative.ravel(), guesses.ravel(), first_octave, len(depths) - 1, lowest, highest
    )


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
def _invert(cumulative: NDArray[np.int32], offset: int, guesses: NDArray[np.int16]) -> None:
    unit = (1 << Z_BITS) // CELLS_PER_UNIT
    for shape in range(len(cumulative)):
        table, cell = cumulative[shape], 0
        for index in range(1 << GUESS_BITS):
            slot = ((2 * index + 1) << (PRECISION - GUESS_BITS - 1)) - offset
            slot = min(max(slot, 0), table[CELLS] - 1)
            while table[cell + 1] <= slot:
                cell += 1
            inside = (slot - table[cell]) * unit // (table[cell + 1] - table[cell])
            guesses[shape, index] = (cell - CELLS // 2) * unit + inside


@inline
def spread_of(total: int) -> int:
    return min(max(wide(np.int32(total)) >> SPREAD_SHIFT, MIN_SPREAD), MAX_SPREAD)


@inline
def tilt_of(total: int) -> int:
    """How far the edges of even values move outwards, in the units of the mean."""
    return min(max(wide(np.int32(total)) >> TILT_SHIFT, -MAX_TILT), MAX_TILT)


@inline
def octave_of(total: int) -> int:
    """The bit length of a spread filter's sum, read as unsigned."""
    rest, length = wide(np.uint32(total)), 0
    for bits in (16, 8, 4, 2, 1):
        step = bits if rest >> bits else 0
        rest, length = rest >> step, length + step
    return length + rest


@inline
def shape_of(total: int, first_octave: int, last_shape: int) -> int:
    return min(max(octave_of(total) - first_octave, 0), last_shape)


@inline
def reciprocal(spread: int) -> int:
    return wide(np.uint32(1 << 31) // np.uint32(spread))


@inline
def table_position(value: int, mean: int, tilt: int, inverse: int) -> int:
    """Where the lower edge of a value lies in a table, in cells with CELL_BITS of fraction."""
    edge = (value << MEAN_BITS) - (1 << MEAN_BITS - 1) - mean + (tilt if value & 1 else -tilt)
    return ((edge * inverse) >> 16) + (CELLS << CELL_BITS - 1)


@inline
def clamp_position(position: int) -> int:
    return min(max(position, 0), (CELLS << CELL_BITS) - 1)


@inline
def interpolate(cumulative: NDArray[np.int32], shape: int, position: int) -> int:
    """The shape's share of the slots below a position inside its table."""
    cell = shape * (CELLS + 1) + (position >> CELL_BITS)
    left, right = at(cumulative, cell), at(cumulative, cell + 1)
    return int(left + (((right - left) * (position & (1 << CELL_BITS) - 1)) >> CELL_BITS))


@inline
def slots_below(tables: Tables, shape: int, value: int, mean: int, tilt: int, inverse: int) -> int:
    """The first slot of a value. The two ends of the range take the tails beyond them."""
    if value <= tables.lowest:
        return 0
    if value > tables.highest:
        return TOTAL
    position = clamp_position(table_position(value, mean, tilt, inverse))
    return interpolate(tables.cumulative, shape, position) + value - tables.lowest


@inline
def slots_of(
    tables: Tables, shape: int, value: int, mean: int, tilt: int, inverse: int
) -> tuple[int, int]:
    """A value's first slot and the one after its last; faster than slots_below twice."""
    start = table_position(value, mean, tilt, inverse)
    end = table_position(value + 1, mean, tilt, inverse)
    rank = value - tables.lowest
    inside = np.uint64(rank - 1) < np.uint64(max(tables.highest - tables.lowest - 1, 0))
    if lanes.likely(inside & (np.uint64(start | end) < np.uint64(CELLS << CELL_BITS))):
        first = interpolate(tables.cumulative, shape, start) + rank
        return first, interpolate(tables.cumulative, shape, end) + rank + 1
    first = slots_below(tables, shape, value, mean, tilt, inverse)
    return first, slots_below(tables, shape, value + 1, mean, tilt, inverse)


@inline
def find_value(
    tables: Tables, shape: int, slot: int, mean: int, tilt: int, spread: int
) -> tuple[int, int, int]:
    """The value that owns a slot, with its first slot and the one after its last."""
    z = at(tables.guesses, (shape << GUESS_BITS) + (slot >> PRECISION - GUESS_BITS))
    point = mean + (1 << MEAN_BITS - 1) + ((z * spread) >> (Z_BITS + SPREAD_BITS - MEAN_BITS))
    # Even values begin `tilt` early and odd values `tilt` late: count those that have begun.
    value = ((point + tilt) >> MEAN_BITS + 1) + ((point - tilt + (1 << MEAN_BITS)) >> MEAN_BITS + 1)
    inverse = reciprocal(spread)
    first, end = slots_of(tables, shape, value, mean, tilt, inverse)
    if lanes.likely(np.uint64(slot - first) < np.uint64(end - first)):
        return value, first, end
    return _search(tables, shape, slot, mean, tilt, inverse, value)


@inline
def _search(
    tables: Tables, shape: int, slot: int, mean: int, tilt: int, inverse: int, guess: int
) -> tuple[int, int, int]:
    """Step away from a wrong guess in growing steps, but never past the middle of what is left."""
    low, high, step = tables.lowest, tables.highest, 1
    value = min(max(guess, low), high)
    while True:
        first = slots_below(tables, shape, value, mean, tilt, inverse)
        end = slots_below(tables, shape, value + 1, mean, tilt, inverse)
        if slot < first:
            high = value - 1
            value = max(value - step, (low + high) >> 1)
        elif slot >= end:
            low = value + 1
            value = min(value + step, (low + high) >> 1)
        else:
            return value, first, end
        step = min(2 * step, TOTAL)
