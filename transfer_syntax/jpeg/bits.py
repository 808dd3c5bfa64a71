"""Writing a scan's bits, the most significant first. Stuffing is a later step."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from codec.jit import inline, put, wide

Samples = NDArray[np.uint16]
Words = NDArray[np.uint32]
Cursor = tuple[int, int]
"""The number of bits that are written, and the latest of them."""

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023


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
def bit_length(value: int) -> int:
    """Of a number that is not negative, read off the exponent of 2 * value + 1."""
    as_float: Any = np.float64(2 * value + 1)
    return (wide(as_float.view(np.int64)) >> _MANTISSA_BITS) - _EXPONENT_BIAS


def empty_words(most_bits: int) -> Words:
    return np.empty(most_bits // 32 + 3, np.uint32)
