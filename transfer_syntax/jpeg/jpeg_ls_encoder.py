"""The JPEG-LS encoder of T.87 annex A, for one component and NEAR = 0. Sections are cited."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.jit import at, inline, kernel, put, wide
from transfer_syntax.jpeg.bits import Cursor, Samples, Words, bit_length, write_bits

Integers = NDArray[np.int32]

_RUN_ORDERS = np.repeat(np.arange(16), [4] * 4 + [2] * 4 + [1] * 8)  # J
_LAST_RUN_INDEX = 31
_FIRST_RUN_CONTEXT, _CONTEXTS = 365, 367
_LEAST_CORRECTION, _MOST_CORRECTION = -128, 127


class Parameters(NamedTuple):
    maximum: int  # MAXVAL
    low: int  # T1
    middle: int  # T2
    high: int  # T3
    reset: int
    escape_bits: int  # qbpp
    limit: int


class State(NamedTuple):
    """What each context has learnt, and room for the work on one row."""

    magnitudes: NDArray[np.int64]  # A
    biases: Integers  # B; in the two run contexts, Nn
    corrections: Integers  # C
    counts: Integers  # N
    above: Integers
    """The row above, with one more sample at each end; likewise `row`."""
    row: Integers
    contexts: Integers
    """Negative where the sign is to be turned, and 0 where a run starts."""
    predictions: Integers


def new_state(parameters: Parameters, columns: int) -> State:
    """A.2.1."""
    magnitudes = np.full(_CONTEXTS, max(2, (parameters.maximum + 33) // 64), np.int64)
    biases, corrections, counts = (np.full(_CONTEXTS, value, np.int32) for value in (0, 0, 1))
    return State(magnitudes, biases, corrections, counts, *np.zeros((4, columns + 2), np.int32))


@kernel
def encode_rows(samples: Samples, parameters: Parameters, state: State, words: Words) -> int:
    """Returns the number of bits."""
    rows, columns = samples.shape
    cursor, run_index = (0, 0), 0
    for y in range(rows):
        _advance(samples, y, state)
        _model_row(columns, parameters, state)
        x = 0
        while x < columns:
            if at(state.contexts, x):
                cursor = _regular_sample(x, parameters, state, words, cursor)
                x += 1
                continue
            start = x
            while x < columns and at(state.row, x + 1) == at(state.row, start):
                x += 1
            cursor, run_index = _run(x - start, x == columns, run_index, words, cursor)
            if x < columns:
                cursor = _interruption(x, run_index, parameters, state, words, cursor)
                run_index = max(0, run_index - 1)
                x += 1
    return cursor[0]


@kernel
def stuff(words: Words, count: int, fill: int, coded: NDArray[np.uint8]) -> int:
    """Cut `count` bits into bytes, of which one after FF takes only 7 (A.1). Returns how many."""
    position = size = 0
    width = 8
    while position < count or width == 7:
        word = position >> 5
        ahead = (wide(at(words, word)) << 32 | wide(at(words, word + 1))) << (position & 31)
        byte = ahead >> (64 - width) & ((1 << width) - 1)
        position += width
        if position > count:
            padding = (1 << min(width, position - count)) - 1
            byte = byte & ~padding | padding * fill
        put(coded, size, byte)
        size += 1
        width = 8
        if byte == 0xFF:
            width = 7
    return size


@inline
def _advance(samples: Samples, y: int, state: State) -> None:
    """Make row `y` the current one, with the samples beyond the edges that A.2.1 defines."""
    above, row, columns = state.above, state.row, samples.shape[1]
    for x in range(columns + 1):
        put(above, x, at(row, x))
    put(above, columns + 1, at(above, columns))
    put(row, 0, at(above, 1))
    source = samples[y]
    for x in range(columns):
        put(row, x + 1, at(source, x))


@inline
def _region(gradient: int, parameters: Parameters) -> int:
    """A.3.3."""
    size = abs(gradient)
    region = wide(size > 0) + wide(size >= parameters.low)
    region += wide(size >= parameters.middle) + wide(size >= parameters.high)
    return -region if gradient < 0 else region


@inline
def _model_row(columns: int, parameters: Parameters, state: State) -> None:
    """Contexts (A.3) and fixed predictions (A.4.1) depend on no state, so this loop vectorises."""
    for x in range(columns):
        left, corner = wide(at(state.row, x)), wide(at(state.above, x))
        above, right = wide(at(state.above, x + 1)), wide(at(state.above, x + 2))
        context = 81 * _region(right - above, parameters) + 9 * _region(above - corner, parameters)
        put(state.contexts, x, context + _region(corner - left, parameters))
        plane = left + above - corner
        put(state.predictions, x, max(min(left, above), min(max(left, above), plane)))


@inline
def _reduced(error: int, parameters: Parameters) -> int:
    """A.4.5."""
    span = parameters.maximum + 1
    error += span & (error >> 63)
    return error - (span & (((span - 1) >> 1) - error) >> 63)


@inline
def _golomb_order(count: int, magnitude: int) -> int:
    """The least k with count << k >= magnitude (A.5.1)."""
    order = max(0, bit_length(magnitude) - bit_length(count))
    return order + wide(count << order < magnitude)


@inline
def _write_golomb(
    value: int, order: int, limit: int, parameters: Parameters, words: Words, cursor: Cursor
) -> Cursor:
    """A.5.3."""
    zeros, most_zeros = value >> order, limit - parameters.escape_bits - 1
    if zeros >= most_zeros:
        zeros, order, value = most_zeros, parameters.escape_bits, value - 1
    if zeros + order >= 32:
        cursor = write_bits(words, cursor, 0, zeros >> 1)
        cursor = write_bits(words, cursor, 0, zeros - (zeros >> 1))
        zeros = 0
    return write_bits(words, cursor, 1 << order | value & ((1 << order) - 1), zeros + 1 + order)


@inline
def _regular_sample(
    x: int, parameters: Parameters, state: State, words: Words, cursor: Cursor
) -> Cursor:
    """A.4.2 to A.5."""
    sign = wide(at(state.contexts, x)) >> 63 | 1
    context = sign * at(state.contexts, x)
    prediction = at(state.predictions, x) + sign * at(state.corrections, context)
    prediction = max(0, min(parameters.maximum, prediction))
    error = _reduced(sign * (at(state.row, x + 1) - prediction), parameters)
    count = wide(at(state.counts, context))
    order = _golomb_order(count, at(state.magnitudes, context))
    leans_negative = wide(order == 0) & wide(2 * at(state.biases, context) <= -count)
    mapped = (2 * error) ^ (error >> 63) ^ leans_negative
    _learn(context, error, parameters, state)
    return _write_golomb(mapped, order, parameters.limit, parameters, words, cursor)


@inline
def _learn(context: int, error: int, parameters: Parameters, state: State) -> None:
    """A.6."""
    magnitude = at(state.magnitudes, context) + abs(error)
    bias, count = at(state.biases, context) + error, wide(at(state.counts, context))
    halving = wide(count == parameters.reset)
    magnitude, bias, count = magnitude >> halving, bias >> halving, (count >> halving) + 1
    step = wide(bias > 0) - wide(bias <= -count)
    correction = at(state.corrections, context) + step
    put(state.corrections, context, max(_LEAST_CORRECTION, min(_MOST_CORRECTION, correction)))
    put(state.biases, context, max(1 - count, min(0, bias - step * count)))
    put(state.magnitudes, context, magnitude)
    put(state.counts, context, count)


@inline
def _run(
    length: int, ends_row: bool, run_index: int, words: Words, cursor: Cursor
) -> tuple[Cursor, int]:
    """A.7.1.2."""
    while length >= 1 << at(_RUN_ORDERS, run_index):
        length -= 1 << at(_RUN_ORDERS, run_index)
        cursor = write_bits(words, cursor, 1, 1)
        run_index = min(_LAST_RUN_INDEX, run_index + 1)
    if not ends_row:
        cursor = write_bits(words, cursor, length, 1 + at(_RUN_ORDERS, run_index))
    elif length:
        cursor = write_bits(words, cursor, 1, 1)
    return cursor, run_index


@inline
def _interruption(
    x: int, run_index: int, parameters: Parameters, state: State, words: Words, cursor: Cursor
) -> Cursor:
    """The sample that ends a run (A.7.2)."""
    left, above = wide(at(state.row, x)), wide(at(state.above, x + 1))
    kind = wide(left == above)
    error = _reduced((at(state.row, x + 1) - above) * (-1 if left > above else 1), parameters)
    context = _FIRST_RUN_CONTEXT + kind
    magnitude, count = at(state.magnitudes, context), wide(at(state.counts, context))
    negatives = wide(at(state.biases, context))
    order = _golomb_order(count, magnitude + kind * (count >> 1))
    leans_positive = order == 0 and 2 * negatives < count
    mapped = 2 * abs(error) - kind - wide(error > 0 if leans_positive else error < 0)
    halving = wide(count == parameters.reset)
    put(state.magnitudes, context, (magnitude + ((mapped + 1 - kind) >> 1)) >> halving)
    put(state.biases, context, (negatives + wide(error < 0)) >> halving)
    put(state.counts, context, (count >> halving) + 1)
    limit = parameters.limit - at(_RUN_ORDERS, run_index) - 1
    return _write_golomb(mapped, order, limit, parameters, words, cursor)
