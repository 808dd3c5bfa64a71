"""The kernels of version 1, which decode a band in raster order (format.md 3.11)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.bitstream.fields import Integers, Words
from codec.bitstream.label_maps import Labels
from codec.jit import at, inline, kernel, lanes, put, wide
from codec.version1.runs import OWN, OWN_ERROR, Filter, Run

Planes = NDArray[np.int16]
Sums = NDArray[np.int32]

MARGIN = 8
TOTAL, STATE_FLOOR = 1 << 24, 1 << 31
_GUESS_SHIFT = 13
_GAINS = np.array([(1 << 22) // (g * (g + 1) + 102) for g in range(255)] + [0])


class Code(NamedTuple):
    """The entropy decoder of one run."""

    words: Words
    states: Integers
    progress: Integers  # one number: the words read
    guesses: NDArray[np.int16]  # by shape and slot: the error in 1024ths of the spread
    lowest: int
    highest: int


def guesses_for(tables: Sums, lowest: int) -> NDArray[np.int16]:
    """They only start the search for a value, and change no result."""
    slots = np.arange(1 << _GUESS_SHIFT - 1, TOTAL, 1 << _GUESS_SHIFT) + lowest
    errors = np.arange(-128, 129) * 128
    return np.array([np.interp(slots, table, errors) for table in tables], np.int16)


@kernel
def decode_band(
    planes: Planes, sources: Integers, pull_plane: int, background: Labels, run: Run, code: Code,
    offsets: Integers, sums: Sums, band: Sums,
) -> None:  # fmt: skip
    _, height, stride = planes.shape
    filters = run.mean, run.spread, run.tilt
    for kind in range(3):
        taps = filters[kind].taps
        for pair in range(len(taps)):
            row = sources[taps[pair, 0]] * height + MARGIN + taps[pair, 1]
            offsets[kind, pair] = row * stride + MARGIN + taps[pair, 2]
    values, errors = planes[sources[OWN]], planes[sources[OWN_ERROR]]
    columns = band.shape[1]
    for y in range(len(band)):
        if code.progress[0] + columns > len(code.words):
            return  # out of words, which the caller sees in the progress
        classes, line = run.classes[y // 4], MARGIN + y
        for kind in range(3):
            start, whole = y * stride, filters[kind]
            _filter_row(planes, start, offsets[kind], whole, classes, background[y], sums[kind])
        pulls = planes[pull_plane, line, MARGIN:][: columns if pull_plane else 0]
        _decode_row(
            sums, background[y], classes, run, code, values[line], errors[line], pulls, band[y]
        )
        _pad(values, line, columns)
        _pad(errors, line, columns)


@kernel
def blend(planes: Planes, newest: int, mean: int, age: int, sums: Sums) -> None:
    """Take a finished plane into a running mean."""
    rate = np.int32(max(256 // (age + 1), 24))
    for y in range(len(sums)):
        entries, means = planes[newest, MARGIN + y, MARGIN:], planes[mean, MARGIN + y, MARGIN:]
        for x in range(sums.shape[1]):
            sums[y, x] += np.int32(np.int32((entries[x] << 4) - sums[y, x]) * rate) >> 8
            means[x] = np.int32(sums[y, x] + 8) >> 4
        _pad(planes[mean], MARGIN + y, sums.shape[1])


@inline
def _pad(plane: Planes, line: int, columns: int) -> None:
    plane[line, MARGIN + columns : 2 * MARGIN + columns] = plane[line, MARGIN + columns - 1]
    plane[line + 1, :MARGIN] = plane[line, MARGIN]


@inline
def _filter_row(
    planes: Planes, start: int, offsets: Integers, taps: Filter, classes: Labels,
    background: Labels, sums: Sums,
) -> None:  # fmt: skip
    """The taps that are not to the left in this row, for two tiles at a time."""
    last_tile, last_class = len(classes) - 1, len(taps.biases) - 1
    for tile in range(0, len(classes), 2):
        x = 8 * tile
        if x + 16 <= len(background) and lanes.count(lanes.load(background, x, 16) == 0) == 0:
            continue
        left = min(classes[tile], last_class)
        right = min(classes[min(tile + 1, last_tile)], last_class)
        lefts, rights = taps.weights[left], taps.weights[right]
        even = odd = lanes.join(lanes.full(taps.biases[left], 4), lanes.full(taps.biases[right], 4))
        for pair in range(len(lefts)):
            weights = lanes.join(lanes.full(lefts[pair], 4), lanes.full(rights[pair], 4))
            first = start + x + offsets[pair]
            even += lanes.pair_products(lanes.load(planes, first, 16), weights)
            odd += lanes.pair_products(lanes.load(planes, first + 1, 16), weights)
        lanes.store(sums, x, lanes.interleave(even, odd))


@kernel
def _decode_row(
    sums: Sums, background: Labels, classes: Labels, run: Run, code: Code,
    entries: Planes, errors: Planes, pulls: Planes, values: Sums,
) -> None:  # fmt: skip
    read, left = code.progress[0], run.mean.left
    west, further_west = wide(entries[0]), lanes.full(np.int32(entries[0]), 8)
    west_error = second_error = wide(errors[0])
    for x in range(len(values)):
        value = error = 0
        if lanes.likely(background[x] == 0):
            group = at(classes, x // 8)
            mean = sums[0, x] + lanes.total(further_west * lanes.load(left, 9 * group + 1, 8))
            mean = wide(np.int32(mean + left[group, 0] * west))
            spread = sums[1, x] + run.spread.left[0, 1] * second_error
            spread = wide(np.int32(spread + run.spread.left[0, 0] * west_error))
            spread, tilt = (
                min(max(spread >> 4, 16), 1 << 22),
                min(max(sums[2, x] >> 4, -1792), 1792),
            )
            octave = lanes.total(lanes.bit_length(lanes.full(sums[1, x], 1)))
            shape = min(max(octave - run.first_octave, 0), len(run.tables) - 1)

            state = at(code.states, x % 4)
            slot = state % TOTAL
            value, first, end = _find(run.tables[shape], code, shape, slot, mean, tilt, spread)
            state = (end - first) * (state >> 24) + slot - first
            refill = (state - STATE_FLOOR) >> 63  # all ones or zero: a branch would be a coin toss
            put(code.states, x % 4, state << (32 & refill) | at(code.words, read) & refill)
            read -= refill

            miss = (value << 12) - mean
            error = min(abs(miss) >> 10, 32767)
            if x < len(pulls):
                pulls[x] = min(
                    max((miss >> 4) * at(_GAINS, min(spread >> 3, 255)) >> 12, -1024), 1024
                )
        further_west, west = (
            lanes.push(further_west, np.int32(west)),
            min(max(value, -32768), 32767),
        )
        second_error, west_error = west_error, error
        values[x] = value
        put(entries, MARGIN + x, west)
        put(errors, MARGIN + x, error)
    code.progress[0] = read


@inline
def _below(table: Sums, value: int, mean: int, tilt: int, inverse: int) -> int:
    edge = (value << 12) - 2048 - mean + (tilt if value & 1 else -tilt)
    position = min(max((edge * inverse >> 16) + (1 << 23), 0), (1 << 24) - 1)
    start, end = at(table, position >> 16), at(table, (position >> 16) + 1)
    return int(start + ((end - start) * (position & 0xFFFF) >> 16) + value)


@inline
def _find(
    table: Sums, code: Code, shape: int, slot: int, mean: int, tilt: int, spread: int
) -> tuple[int, int, int]:
    """The value that owns a slot, with its first slot and the one after its last."""
    point = mean + 2048 + (at(code.guesses[shape], slot >> _GUESS_SHIFT) * spread >> 6)
    low, high, step = code.lowest, code.highest, 1
    value = min(max(((point + tilt) >> 13) + ((point - tilt + 4096) >> 13), low), high)
    inverse = wide(np.uint32(1 << 31) // np.uint32(spread))
    while True:
        first, end = 0, TOTAL
        if lanes.likely(value > code.lowest):
            first = _below(table, value, mean, tilt, inverse) - code.lowest
        if lanes.likely(value < code.highest):
            end = _below(table, value + 1, mean, tilt, inverse) - code.lowest
        if lanes.likely(first <= slot < end):
            return value, first, end
        low, high = (low, value - 1) if slot < first else (value + 1, high)
        value = min(max((low + high) >> 1, value - step), value + step)
        step = min(2 * step, TOTAL)
