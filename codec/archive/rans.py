"""The pixels' entropy coder: one rANS state per lane, and shared words (format.md 3.9)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.archive.distribution import PRECISION, TOTAL
from codec.archive.planes import SEGMENT
from codec.archive.waves import LANES, Batches
from codec.bitstream.fields import Integers, Words
from codec.errors import require
from codec.jit import Lanes, at, inline, kernel, lanes, put

WORD_BITS = 32
STATE_FLOOR = 1 << 31
BATCH_WORDS = (SEGMENT + 1) * LANES
"""The most words that decoding one batch looks at."""

States = NDArray[np.uint64]
Slots = NDArray[np.int32]
"""(2, bands, rows, columns) in whole tiles: each value's first slot, and its number of slots."""


class Code(NamedTuple):
    """The state of decoding one layer."""

    words: Words  # followed by BATCH_WORDS zeros, so that one check per batch is enough
    states: States
    progress: Integers  # one number: the words read

    @classmethod
    def start(cls, words: Words, lanes_in_use: int) -> "Code":
        require(len(words) >= 2 * lanes_in_use, "a layer's code lacks its states")
        states = np.full(LANES, STATE_FLOOR, np.uint64)
        states[:lanes_in_use] = words[: 2 * lanes_in_use].astype("<u4").view("<u8")
        possible = states.min() >= STATE_FLOOR and states.max() < 1 << 63
        require(possible, "a layer's code starts from an impossible state")
        padded = np.append(words, np.zeros(BATCH_WORDS, np.uint32))
        return cls(padded, states, np.array([2 * lanes_in_use]))

    def words_left(self) -> int:
        return len(self.words) - BATCH_WORDS - int(self.progress[0])

    def finish(self) -> None:
        finished = self.words_left() == 0 and (self.states == STATE_FLOOR).all()
        require(finished, "a layer's code does not end with its pixels")


@inline
def slot_of(states: Lanes) -> Lanes:
    return lanes.convert(states, np.int32) & TOTAL - 1


@inline
def advance(
    states: Lanes, offset: Lanes, size: Lanes, words: Words, read: int
) -> tuple[Lanes, int]:
    """Take out a value of `size` slots, hit `offset` after its first. Also counts words `read`."""
    states = (states >> PRECISION) * _widen(size) + _widen(offset)
    empty = lanes.convert(states, np.int64) < STATE_FLOOR
    refilled = states << WORD_BITS | _widen(lanes.deal(words, read, empty))
    return lanes.where(empty, refilled, states), read + lanes.count(empty)


@inline
def _widen(vector: Lanes) -> Lanes:
    return lanes.convert(lanes.convert(vector, np.uint32), np.uint64)


def encode(runs: list[Slots], batches: Batches) -> Words:
    """The code for a layer, from the slots of all its runs."""
    states = np.full(LANES, STATE_FLOOR, np.uint64)
    room = np.empty(runs[0][0, 0].size + 1, np.uint32)
    parts = []
    for slots in reversed(runs):
        for firsts, sizes in zip(*slots[:, ::-1], strict=True):
            start = _encode_band(firsts.ravel(), sizes.ravel(), batches, states, room)
            parts.append(room[start:].copy())
    head = states[: batches.lanes_in_use()].astype("<u8").view("<u4")
    return np.concatenate([head, *reversed(parts)], dtype=np.uint32)


@kernel
def _encode_band(
    firsts: Slots, sizes: Slots, batches: Batches, states: States, words: Words
) -> int:
    """Fill `words` from the end, last pixel first, and return where the code starts."""
    start = len(words)
    for batch in range(len(batches.sizes) - 1, -1, -1):
        positions = batches.positions[batch]
        for column in range(SEGMENT - 1, -1, -1):
            for lane in range(batches.sizes[batch] - 1, -1, -1):
                pixel = at(positions, lane) + column
                size, state = np.uint64(at(sizes, pixel)), at(states, lane)
                full = state >> np.uint64(63 - PRECISION) >= size
                put(words, start - 1, state)
                start -= full
                state >>= np.uint64(WORD_BITS * full)
                state += state // size * (np.uint64(TOTAL) - size) + np.uint64(at(firsts, pixel))
                put(states, lane, state)
    return start
