"""The fields of a layer: small integers as bits, and entropy coders' words (format.md 3.1).

+------------------+-----------------+-----------------------+
| word count (u32) | words (u32 ...) | bits, highest first   |
+------------------+-----------------+-----------------------+
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from codec.errors import require
from codec.jit import inline, kernel, lanes, wide

Integers = NDArray[np.int64]
Words = NDArray[np.uint32]

MAX_ORDER = 24
MAX_PREFIX = 32
_PLAIN, _SIGNED, _ASCENDING = range(3)
WORD = np.dtype("<u4")


class Writer:
    """Collects the fields of one layer."""

    def __init__(self) -> None:
        self._bits: list[NDArray[np.uint8]] = []  # one bit per element
        self._words: list[Words] = []

    def number(self, value: int) -> None:
        digits = f"{value + 1:b}"
        self._bits.append(np.fromiter(map(int, digits.zfill(2 * len(digits) - 1)), np.uint8))

    def numbers(self, values: ArrayLike) -> None:
        """A list whose length the reader knows. Each row of a table is a list of its own."""
        lists = np.array(values, np.int64, ndmin=2, order="C")
        if lists.size:
            bits = np.zeros((lists.size + len(lists)) * (2 * MAX_PREFIX + MAX_ORDER + 1), np.uint8)
            self._bits.append(bits[: _write_lists(lists, bits)].copy())

    def signed(self, values: ArrayLike) -> None:
        flat = np.asarray(values, np.int64)
        self.numbers((flat << 1) ^ (flat >> 63))

    def ascending(self, values: ArrayLike) -> None:
        """A set of numbers, with its length."""
        gaps = np.diff(np.asarray(values, np.int64), prepend=-1) - 1
        self.number(len(gaps))
        self.numbers(gaps)

    def words(self, words: Words) -> None:
        self.number(len(words))
        self._words.append(words)

    def to_bytes(self) -> bytes:
        count = np.array([sum(map(len, self._words))])
        words = np.concatenate([count, *self._words]).astype(WORD)
        return words.tobytes() + np.packbits(np.concatenate(self._bits)).tobytes()


class Reader:
    """Mirrors Writer. Every read states its limits, so nothing unchecked leaves here."""

    def __init__(self, layer: bytes) -> None:
        count = int.from_bytes(layer[: WORD.itemsize], "little")
        end = WORD.itemsize * (1 + count)
        require(end <= len(layer), "a layer is shorter than its words")
        self._words = np.frombuffer(layer, WORD, count, WORD.itemsize)
        self._bits = np.frombuffer(layer, np.uint8, offset=end).copy()
        self._position = 0

    def number(self, name: str, lowest: int, highest: int) -> int:
        # Not by the kernel: a call of it would cost several times as much.
        start, skipped = divmod(self._position, 8)
        window = self._bits[start : start + 10].tobytes()
        available = 8 * len(window) - skipped
        bits = int.from_bytes(window) & ((1 << available) - 1)
        zeros = available - bits.bit_length()
        require(zeros <= MAX_PREFIX and 2 * zeros < available, "a number is cut off or too long")
        self._position += 2 * zeros + 1
        value = (bits >> (available - 2 * zeros - 1)) - 1
        require(lowest <= value <= highest, f"{name} is {value}, not from {lowest} to {highest}")
        return value

    def numbers(self, name: str, count: int, highest: int) -> Integers:
        return self._lists(name, np.empty(count, np.int64), count, highest, _PLAIN)

    def signed(self, name: str, count: int, magnitude: int) -> Integers:
        return self._lists(name, np.empty(count, np.int64), count, 2 * magnitude, _SIGNED)

    def signed_rows(self, name: str, rows: int, count: int, magnitude: int) -> Integers:
        """A table with a list in each row."""
        return self._lists(name, np.empty((rows, count), np.int64), count, 2 * magnitude, _SIGNED)

    def ascending(self, name: str, most: int, highest: int) -> Integers:
        count = self.number(f"the number of {name}", 0, most)
        return self._lists(name, np.empty(count, np.int64), count, highest, _ASCENDING)

    def words(self) -> Words:
        count = self.number("a word count", 0, len(self._words))
        words, self._words = self._words[:count], self._words[count:]
        return np.require(words, np.uint32, "A")

    def finish(self) -> None:
        unread = len(self._words) or len(self._bits) > (self._position + 7) // 8
        require(not unread, "a layer is longer than its content")

    def _lists(self, name: str, values: Integers, count: int, highest: int, kind: int) -> Integers:
        if count:
            self._position, largest = _read_lists(
                self._bits, self._position, count, kind, values.ravel()
            )
            require(self._position >= 0, "a number is cut off or too long")
            require(largest <= highest, f"{name} exceed their limit")
        return values


@inline
def _code_length(value: int, order: int) -> int:
    return 2 * wide(lanes.total(lanes.bit_length(lanes.full((value >> order) + 1, 1)))) - 1 + order


@inline
def _write_code(value: int, order: int, bits: NDArray[np.uint8], position: int) -> int:
    """An exponential-Golomb code; returns the position after it."""
    code, end = value + (1 << order), position + _code_length(value, order)
    place = end
    while code:
        place -= 1
        bits[place], code = code & 1, code >> 1
    return end


@kernel
def _write_lists(lists: Integers, bits: NDArray[np.uint8]) -> int:
    """Fill zeroed `bits`, each list in the order that suits it best, and return how many."""
    position = 0
    for index in range(len(lists)):
        best, least = 0, 1 << 62
        for order in range(MAX_ORDER + 1):
            length = _code_length(order, 0)
            for value in lists[index]:
                length += _code_length(value, order)
            if length < least:
                best, least = order, length
        position = _write_code(best, 0, bits, position)
        for value in lists[index]:
            position = _write_code(value, best, bits, position)
    return position


@inline
def _read_code(data: NDArray[np.uint8], position: int, order: int) -> tuple[int, int]:
    """The value and the position after it, which is -1 for a broken code."""
    zeros, end = 0, 8 * len(data)
    while position < end and not (data[position >> 3] << (position & 7)) & 0x80:
        zeros += 1
        position += 1
    if zeros > MAX_PREFIX or position + zeros + order >= end:
        return 0, -1
    code = 0
    for place in range(position, position + zeros + order + 1):
        code = 2 * code + (wide(data[place >> 3]) >> (7 - (place & 7)) & 1)
    return code - (1 << order), position + zeros + order + 1


@kernel
def _read_lists(
    data: NDArray[np.uint8], position: int, count: int, kind: int, values: Integers
) -> tuple[int, int]:
    """Fill `values`. Returns the new position, or -1 for a broken code, and the largest code."""
    largest = 0
    for start in range(0, len(values), count):
        order, position = _read_code(data, position, 0)
        for index in range(start, start + count):
            if position < 0 or order > MAX_ORDER:
                return -1, 0
            value, position = _read_code(data, position, order)
            if kind == _ASCENDING and index > start:
                value += min(values[index - 1], 1 << 60) + 1
            largest = max(largest, value)
            values[index] = (value >> 1) ^ -(value & 1) if kind == _SIGNED else value
        if position < 0:
            break
    return position, largest
