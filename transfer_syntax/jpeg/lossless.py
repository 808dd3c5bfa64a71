"""One restart interval of JPEG Lossless: T.81 annex H with Huffman codes (docs/format.md 5.11)."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.jit import at, inline, kernel, put, wide
from transfer_syntax.jpeg.bits import Samples, Words, doublings, empty_words, write_bits
from transfer_syntax.jpeg.errors import IRREGULAR, expect
from transfer_syntax.jpeg.header import LONGEST_CODE, Header

STANDARD_FILL = 1
_CATEGORIES = 17
_FAILED = -1


class _Code(NamedTuple):
    """A Huffman code by category. A length of 0 marks a category that has none."""

    values: NDArray[np.int64]
    lengths: NDArray[np.int64]


class _Predicting(NamedTuple):
    columns: int
    predictor: int
    first: int
    """The prediction of an interval's first sample."""


def encode(samples: Samples, header: Header, fill: int) -> bytes:
    """The last byte is completed with the bit `fill`."""
    words = empty_words(32 * samples.size)
    code, predicting = _code(header.huffman_table), _predicting(header)
    count = _encode(samples.reshape(-1), predicting, code, fill, words)
    expect(count != _FAILED, IRREGULAR)
    coded = words[: count // 32 + 1].astype(">u4").tobytes()[: count // 8]
    return coded.replace(b"\xff", b"\xff\0")


def decode(coded: bytes, header: Header, samples: Samples) -> None:
    """Fill `samples`. What follows their codes is not looked at."""
    plain = coded.replace(b"\xff\0", b"\xff")
    words = np.frombuffer(plain + bytes(8 - len(plain) % 4), ">u4").astype(np.uint32)
    lookup, predicting = _lookup(header.huffman_table), _predicting(header)
    expect(_decode(words, 8 * len(plain), predicting, lookup, samples.reshape(-1)))


def _predicting(header: Header) -> _Predicting:
    first = 1 << (header.precision - header.point_transform - 1)
    return _Predicting(header.shape[1], header.predictor, first)


@functools.lru_cache(8)
def _code(table: bytes) -> _Code:
    """T.81 annex C."""
    code = _Code(np.zeros(_CATEGORIES, np.int64), np.zeros(_CATEGORIES, np.int64))
    categories, value = iter(table[LONGEST_CODE:]), 0
    for length, count in enumerate(table[:LONGEST_CODE], 1):
        for _ in range(count):
            expect(value < 1 << length)
            if (category := next(categories)) < _CATEGORIES and not code.lengths[category]:
                code.values[category], code.lengths[category] = value, length
            value += 1
        value *= 2
    return code


@functools.lru_cache(8)
def _lookup(table: bytes) -> NDArray[np.uint16]:
    """For any 16 bits, the length << 8 | category of the code that they begin with, or 0."""
    lookup = np.zeros(1 << LONGEST_CODE, np.uint16)
    for category, (value, length) in enumerate(zip(*_code(table), strict=True)):
        if length:
            spare = LONGEST_CODE - length
            lookup[value << spare : (value + 1) << spare] = length << 8 | category
    return lookup


@inline
def _predict(predictor: int, left: int, above: int, corner: int) -> int:
    """T.81 table H.1."""
    if predictor == 1:
        return left
    if predictor == 2:
        return above
    if predictor == 3:
        return corner
    if predictor == 4:
        return left + above - corner
    if predictor == 5:
        return left + ((above - corner) >> 1)
    if predictor == 6:
        return above + ((left - corner) >> 1)
    return (left + above) >> 1


@inline
def _prediction(flat: Samples, start: int, x: int, predicting: _Predicting) -> int:
    """For column `x` of the row that begins at `start` (T.81 H.1.2.1)."""
    columns, predictor, first = predicting
    if x == 0:
        return wide(at(flat, start - columns)) if start else first
    left = wide(at(flat, start + x - 1))
    if start == 0:
        return left
    above = start + x - columns
    return _predict(predictor, left, wide(at(flat, above)), wide(at(flat, above - 1)))


@kernel
def _encode(flat: Samples, predicting: _Predicting, code: _Code, fill: int, words: Words) -> int:
    """Returns the number of bits, a multiple of 8."""
    cursor, shortest = (0, 0), LONGEST_CODE
    for start in range(0, flat.size, predicting.columns):
        for x in range(predicting.columns):
            prediction = _prediction(flat, start, x, predicting)
            difference = ((at(flat, start + x) - prediction + 0x8000) & 0xFFFF) - 0x8000
            category = doublings(1, abs(difference) + 1)
            extra_length = category & 15  # Category 16 has only one difference.
            extra = (difference + (difference >> 63)) & ((1 << extra_length) - 1)
            length = at(code.lengths, category)
            shortest = min(shortest, length)
            value = at(code.values, category) << extra_length | extra
            cursor = write_bits(words, cursor, value, length + extra_length)
    padding = -cursor[0] & 7
    cursor = write_bits(words, cursor, (fill << padding) - fill, padding)
    return cursor[0] if shortest else _FAILED


@kernel
def _decode(
    words: Words, bit_count: int, predicting: _Predicting, lookup: NDArray[np.uint16], flat: Samples
) -> int:
    """Returns 0 if it meets bits that are no code, or their end."""
    position = 0
    for start in range(0, flat.size, predicting.columns):
        for x in range(predicting.columns):
            word = position >> 5
            ahead = (wide(at(words, word)) << 32 | wide(at(words, word + 1))) << (position & 31)
            entry = wide(at(lookup, ahead >> 48 & 0xFFFF))
            length, category = entry >> 8, entry & 0xFF
            extra_length = category & 15
            position += length + extra_length
            if length == 0 or position > bit_count:
                return 0
            mask = (1 << extra_length) - 1
            extra = ahead >> (64 - length - extra_length) & mask
            difference = 0x8000 if category == 16 else extra - (mask if 2 * extra < mask else 0)
            prediction = _prediction(flat, start, x, predicting)
            put(flat, start + x, prediction + difference)
    return 1
