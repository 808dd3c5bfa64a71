"""Writing a scan's bits, the most significant first. Stuffing is a later step."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from codec.jit import inline, put, wide

Samples = NDArray[np.uint16]
Words = NDArray[np.uint32]
Cursor = tuple[int, int]
"""The number of bits that are written, and the latest of them."""

_MANTISSA_BITS = 52


@inline
def write_bits(words: Words, cursor: Cursor, value: int, length: int) -> Cursor:
    """Append up to 32 bits. Both words that they may touch are stored, which saves a branch."""
    count, latest = cursor
    latest = latest << length | value
    aligned = latest << (63 - (count & 31) - length) << 1
    put(words, count >> 5, aligned >> 32)
    put(words, (count >> 5) + 1, aligned)
    return count + length, latest


@inline
def doublings(start: int, goal: int) -> int:
    """The least k >= 0 with start << k >= goal. Doubling a float adds 1 to its exponent."""
    distance = _float_bits(goal) - _float_bits(start)
    return max(0, (distance + (1 << _MANTISSA_BITS) - 1) >> _MANTISSA_BITS)


@inline
def _float_bits(value: int) -> int:
    as_float: Any = np.float64(value)
    return wide(as_float.view(np.int64))


def empty_words(most_bits: int) -> Words:
    return np.empty(most_bits // 32 + 3, np.uint32)
