"""The JPEG-LS encoder of T.87 annex A, for one component and NEAR = 0. Sections are cited.

An encoder knows all samples, so it takes each row in four steps. Two of them vectorise, and the
other two are short enough to stay in registers.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.jit import at, inline, kernel, put, wide
from transfer_syntax.jpeg.bits import Cursor, Samples, Words, doublings, write_bits

Integers = NDArray[np.int32]

_RUN_ORDERS = np.repeat(np.arange(16), [4] * 4 + [2] * 4 + [1] * 8)  # J
_LAST_RUN_INDEX = 31
_FIRST_RUN_CONTEXT, _CONTEXTS = 365, 367
_LEAST_CORRECTION, _MOST_CORRECTION = -128, 127
# What a context has learnt: A, B, C and N. A run context has Nn in the place of B.
_MAGNITUDE, _BIAS, _CORRECTION, _COUNT, _FIELDS = range(5)


class Parameters(NamedTuple):
    maximum: int  # MAXVAL
    low: int  # T1
    middle: int  # T2
    high: int  # T3
    reset: int
    escape_bits: int  # qbpp
    limit: int


class Row(NamedTuple):
    """Room for the work on one row: an entry for each sample."""

    above: Integers
    """The row above, with one more sample at each end; likewise `samples`."""
    samples: Integers
    contexts: Integers
    """Where the context's fields start; 0 where a run starts."""
    least_corrections: Integers
    """From this one to MAXVAL more, a correction keeps the prediction in the samples' range."""
    errors: Integers
    """At first of the fixed prediction, then of the corrected one; in the context's sign."""
    magnitudes: Integers
    """A of the sample's context before it learnt from the sample; likewise B and N."""
    biases: Integers
    counts: Integers
    """0 for a sample that is coded in run mode."""
    codes: NDArray[np.int64]
    lengths: NDArray[np.int64]


def encode(samples: Samples, parameters: Parameters, words: Words) -> int:
    """Returns the number of bits."""
    first_magnitude = max(2, (parameters.maximum + 33) // 64)  # A.2.1
    learnt = np.tile(np.array([first_magnitude, 0, 0, 1], np.int32), _CONTEXTS)
    size = samples.shape[1] + 2
    row = Row(*np.zeros((8, size), np.int32), *np.zeros((2, size), np.int64))
    return _encode_rows(samples, parameters, learnt, row, words)


@kernel
def _encode_rows(
    samples: Samples, parameters: Parameters, learnt: Integers, row: Row, words: Words
) -> int:
    rows, columns = samples.shape
    cursor, run_index = (0, 0), 0
    for y in range(rows):
        _advance(samples[y], row)
        _model(columns, parameters, row)
        run_index = _adapt(columns, run_index, parameters, learnt, row)
        _code_regular_samples(columns, parameters, row)
        cursor = _write(columns, row, words, cursor)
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
def _advance(samples: Samples, row: Row) -> None:
    """Go on to the next row, with the samples beyond the edges that A.2.1 defines."""
    columns = samples.size
    for x in range(columns + 1):
        put(row.above, x, at(row.samples, x))
    put(row.above, columns + 1, at(row.above, columns))
    put(row.samples, 0, at(row.above, 1))
    for x in range(columns):
        put(row.samples, x + 1, at(samples, x))


@inline
def _region(gradient: int, parameters: Parameters) -> int:
    """A.3.3."""
    size = abs(gradient)
    region = wide(size > 0) + wide(size >= parameters.low)
    region += wide(size >= parameters.middle) + wide(size >= parameters.high)
    return -region if gradient < 0 else region


@inline
def _model(columns: int, parameters: Parameters, row: Row) -> None:
    """Contexts (A.3) and fixed predictions (A.4.1)."""
    for x in range(columns):
        left, corner = wide(at(row.samples, x)), wide(at(row.above, x))
        above, right = wide(at(row.above, x + 1)), wide(at(row.above, x + 2))
        context = 81 * _region(right - above, parameters) + 9 * _region(above - corner, parameters)
        context += _region(corner - left, parameters)
        prediction = max(min(left, above), min(max(left, above), left + above - corner))
        error = at(row.samples, x + 1) - prediction
        put(row.contexts, x, _FIELDS * abs(context))
        put(row.errors, x, -error if context < 0 else error)
        least = prediction - parameters.maximum if context < 0 else -prediction
        put(row.least_corrections, x, least)


@inline
def _adapt(columns: int, run_index: int, parameters: Parameters, learnt: Integers, row: Row) -> int:
    """All that depends on earlier samples. Returns the new run index."""
    x = 0
    while x < columns:
        while at(row.contexts, x):  # ends at the spare entry
            _regular_sample(x, parameters, learnt, row)
            x += 1
        if x < columns:
            x, run_index = _run(x, columns, run_index, parameters, learnt, row)
    return run_index


@inline
def _reduced(error: int, parameters: Parameters) -> int:
    """A.4.5."""
    span = parameters.maximum + 1
    if error < -(span >> 1):
        return error + span
    return error - span if 2 * error >= span else error


@inline
def _regular_sample(x: int, parameters: Parameters, learnt: Integers, row: Row) -> None:
    """Its error (A.4.2 to A.4.5), and what its context learns from that (A.6)."""
    context, least = wide(at(row.contexts, x)), wide(at(row.least_corrections, x))
    magnitude, bias = wide(at(learnt, context + _MAGNITUDE)), wide(at(learnt, context + _BIAS))
    correction, count = wide(at(learnt, context + _CORRECTION)), wide(at(learnt, context + _COUNT))
    applied = max(least, min(least + parameters.maximum, correction))
    error = _reduced(at(row.errors, x) - applied, parameters)
    put(row.errors, x, error)
    put(row.magnitudes, x, magnitude)
    put(row.biases, x, bias)
    put(row.counts, x, count)
    halving = wide(count == parameters.reset)
    bias, count = (bias + error) >> halving, (count >> halving) + 1
    step = wide(bias > 0) - wide(bias <= -count)
    correction = max(_LEAST_CORRECTION, min(_MOST_CORRECTION, correction + step))
    put(learnt, context + _MAGNITUDE, (magnitude + abs(error)) >> halving)
    put(learnt, context + _BIAS, max(1 - count, min(0, bias - step * count)))
    put(learnt, context + _CORRECTION, correction)
    put(learnt, context + _COUNT, count)


@inline
def _golomb_code(value: int, order: int, limit: int, parameters: Parameters) -> tuple[int, int]:
    """The code and its length (A.5.3)."""
    zeros, most_zeros = value >> order, limit - parameters.escape_bits - 1
    if zeros >= most_zeros:
        zeros, order, value = most_zeros, parameters.escape_bits, value - 1
    return 1 << order | value & ((1 << order) - 1), zeros + 1 + order


@inline
def _code_regular_samples(columns: int, parameters: Parameters, row: Row) -> None:
    """A.5."""
    for x in range(columns):
        error, count = wide(at(row.errors, x)), at(row.counts, x)
        order = doublings(count, at(row.magnitudes, x))
        leans_negative = wide(order == 0) & wide(2 * at(row.biases, x) <= -count)
        mapped = (2 * error) ^ (error >> 63) ^ leans_negative
        code, length = _golomb_code(mapped, order, parameters.limit, parameters)
        put(row.codes, x, code if count else at(row.codes, x))
        put(row.lengths, x, length if count else at(row.lengths, x))


@inline
def _run(
    x: int, columns: int, run_index: int, parameters: Parameters, learnt: Integers, row: Row
) -> tuple[int, int]:
    """Code the run that starts at `x` (A.7.1). Returns where it ends, and the new run index."""
    value, uncoded = at(row.samples, x), 0
    while x < columns and at(row.samples, x + 1) == value:
        uncoded += 1
        is_full = uncoded == 1 << at(_RUN_ORDERS, run_index)
        bit = wide(is_full or x + 1 == columns)
        _set_code(x, bit, bit, row)
        if is_full:
            uncoded, run_index = 0, min(_LAST_RUN_INDEX, run_index + 1)
        x += 1
    if x == columns:
        return x, run_index
    run_bits = 1 + at(_RUN_ORDERS, run_index)
    code, length = _interruption(x, parameters.limit - run_bits, parameters, learnt, row)
    _set_code(x, uncoded << length | code, run_bits + length, row)
    return x + 1, max(0, run_index - 1)


@inline
def _set_code(x: int, code: int, length: int, row: Row) -> None:
    put(row.counts, x, 0)
    put(row.codes, x, code)
    put(row.lengths, x, length)


@inline
def _interruption(
    x: int, limit: int, parameters: Parameters, learnt: Integers, row: Row
) -> tuple[int, int]:
    """The code of the sample that ends a run, and its length (A.7.2)."""
    left, above = wide(at(row.samples, x)), wide(at(row.above, x + 1))
    kind = wide(left == above)
    error = _reduced((at(row.samples, x + 1) - above) * (-1 if left > above else 1), parameters)
    context = _FIELDS * (_FIRST_RUN_CONTEXT + kind)
    magnitude, count = wide(at(learnt, context + _MAGNITUDE)), wide(at(learnt, context + _COUNT))
    negatives = wide(at(learnt, context + _BIAS))
    order = doublings(count, magnitude + kind * (count >> 1))
    leans_positive = order == 0 and 2 * negatives < count
    mapped = 2 * abs(error) - kind - wide(error > 0 if leans_positive else error < 0)
    halving = wide(count == parameters.reset)
    put(learnt, context + _MAGNITUDE, (magnitude + ((mapped + 1 - kind) >> 1)) >> halving)
    put(learnt, context + _BIAS, (negatives + wide(error < 0)) >> halving)
    put(learnt, context + _COUNT, (count >> halving) + 1)
    return _golomb_code(mapped, order, limit, parameters)


@inline
def _write(columns: int, row: Row, words: Words, cursor: Cursor) -> Cursor:
    for x in range(columns):
        code, length = at(row.codes, x), at(row.lengths, x)
        if length > 32:
            cursor = write_bits(words, cursor, code >> 32, length - 32)
            code, length = code & 0xFFFFFFFF, 32
        cursor = write_bits(words, cursor, code, length)
    return cursor
