"""The fields of a layer: small integers as bits, and entropy coders' words (format.md 3.1).

+------------------+-----------------+-----------------------+
| word count (u32) | words (u32 ...) | bits, highest first   |
+------------------+-----------------+-----------------------+
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from codec.errors import require
from codec.jit import kernel

Integers = NDArray[np.int64]
Words = NDArray[np.uint32]

MAX_ORDER = 24
MAX_PREFIX = 32
WORD = np.dtype("<u4")


class Writer:
    def __init__(self) -> None:
        self._values: list[Integers] = []
        self._orders: list[Integers] = []
        self._words: list[Words] = []

    def number(self, value: int) -> None:
        self._append(np.array([value], np.int64), 0)

    def numbers(self, values: ArrayLike) -> None:
        """A list whose length the reader knows."""
        flat = np.asarray(values, np.int64).ravel()
        if len(flat):
            orders = np.arange(min(int(flat.max()).bit_length(), MAX_ORDER) + 1)[:, None]
            lengths = 2 * np.frexp((flat >> orders) + 1)[1] + orders
            order = int(lengths.sum(axis=1).argmin())
            self.number(order)
            self._append(flat, order)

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
        values = np.concatenate(self._values)
        bits = np.zeros(len(values) * (2 * MAX_PREFIX + MAX_ORDER + 1), np.uint8)
        bits = bits[: _write_codes(values, np.concatenate(self._orders), bits)]
        count = np.array([sum(map(len, self._words))])
        words = np.concatenate([count, *self._words]).astype(WORD)
        return words.tobytes() + np.packbits(bits).tobytes()

    def _append(self, values: Integers, order: int) -> None:
        self._values.append(values)
        self._orders.append(np.full(len(values), order, np.int64))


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
        value = int(self._read(1, 0)[0])
        require(lowest <= value <= highest, f"{name} is {value}, not from {lowest} to {highest}")
        return value

    def numbers(self, name: str, count: int, highest: int) -> Integers:
        if count == 0:
            return np.zeros(0, np.int64)
        values = self._read(count, self.number("a code's order", 0, MAX_ORDER))
        require(values.max() <= highest, f"{name} exceed their limit")
        return values

    def signed(self, name: str, count: int, magnitude: int) -> Integers:
        folded = self.numbers(name, count, 2 * magnitude)
        return (folded >> 1) ^ -(folded & 1)

    def ascending(self, name: str, most: int, highest: int) -> Integers:
        gaps = self.numbers(name, self.number(f"the number of {name}", 0, most), highest)
        values = np.cumsum(gaps + 1) - 1
        require(len(values) == 0 or values[-1] <= highest, f"{name} exceed their limit")
        return values

    def words(self) -> Words:
        count = self.number("a word count", 0, len(self._words))
        words, self._words = self._words[:count], self._words[count:]
        return words.astype(np.uint32)

    def finish(self) -> None:
        unread = len(self._words) or len(self._bits) > (self._position + 7) // 8
        require(not unread, "a layer is longer than its content")

    def _read(self, count: int, order: int) -> Integers:
        require(count <= 8 * len(self._bits) - self._position, "a layer ends too early")
        values = np.empty(count, np.int64)
        self._position = _read_codes(self._bits, self._position, order, values)
        require(self._position >= 0, "a number is cut off or too long")
        return values


@kernel
def _write_codes(values: Integers, orders: Integers, bits: NDArray[np.uint8]) -> int:
    """Fill zeroed `bits` with exponential-Golomb codes, one bit per element; return how many."""
    position = 0
    for index in range(len(values)):
        code, top = values[index] + (1 << orders[index]), orders[index]
        while code >> (top + 1):
            top += 1
            position += 1
        for bit in range(top, -1, -1):
            bits[position] = (code >> bit) & 1
            position += 1
    return position


@kernel
def _read_codes(data: NDArray[np.uint8], position: int, order: int, values: Integers) -> int:
    """Fill `values`, and return the new bit position, or -1 for a broken code."""
    end = 8 * len(data)
    for index in range(len(values)):
        zeros = 0
        while position < end and not (data[position >> 3] << (position & 7)) & 0x80:
            zeros += 1
            position += 1
        if zeros > MAX_PREFIX or position + zeros + order >= end:
            return -1
        code = 0
        for _ in range(zeros + order + 1):
            code = 2 * code + ((int(data[position >> 3]) >> (7 - (position & 7))) & 1)
            position += 1
        values[index] = code - (1 << order)
    return position
