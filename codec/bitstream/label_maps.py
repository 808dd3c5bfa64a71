"""Maps of small labels that form regions: background, classes and motion (format.md 3.3)."""

import numpy as np
from numpy.typing import NDArray

from codec.bitstream.fields import Integers, Reader, Writer
from codec.bitstream.queues import read_queues, write_queues
from codec.errors import require
from codec.jit import at, inline, kernel, lanes, put, wide

Labels = NDArray[np.uint8]

BLOCK = 8
WEST, NORTH, NORTH_EAST, ZERO, NEW = range(5)
NEIGHBOUR_CONTEXTS = 32
LABEL_CONTEXT = NEIGHBOUR_CONTEXTS
BLOCK_CONTEXTS = LABEL_CONTEXT + 1


def write_labels(writer: Writer, labels: Labels, alphabet: int, *, sparse: bool = False) -> None:
    """Code maps of (count, rows, columns) with labels below `alphabet`.

    `sparse` suits maps that are mostly zero: it adds contexts that know where zeros are.
    """
    symbols, contexts = np.empty((2, 3 * labels.size), np.uint8)
    length = _to_symbols(np.ascontiguousarray(labels), sparse, _blocks(labels), symbols, contexts)
    write_queues(writer, symbols[:length], contexts[:length], _alphabets(alphabet))


def read_labels(
    reader: Reader, shape: tuple[int, int, int], alphabet: int, *, sparse: bool = False
) -> Labels:
    labels = np.zeros(shape, np.uint8)
    symbols, starts = read_queues(reader, _alphabets(alphabet), 3 * labels.size)
    cursors = starts[:-1].copy()
    _from_symbols(symbols, cursors, sparse, _blocks(labels), labels)
    require((cursors == starts[1:]).all(), "a map does not match its symbol counts")
    require(labels.size == 0 or labels.max() < alphabet, "a map holds an unknown label")
    return labels


def _blocks(maps: Labels) -> Labels:
    return np.zeros(-(-maps.shape[2] // BLOCK), np.uint8)


def _alphabets(alphabet: int) -> Integers:
    return np.array([NEW + 1] * NEIGHBOUR_CONTEXTS + [alphabet] + [2] * 4)


@inline
def _label(labels: Labels, y: int, x: int) -> int:
    inside = y >= 0 and 0 <= x < labels.shape[1]
    return wide(labels[np.uint64(y), np.uint64(x)]) if inside else 0


@inline
def _context(west: int, north_west: int, north: int, north_east: int, sparse: bool) -> int:
    context = (west == north) + 2 * (north == north_east) + 4 * (north == north_west)
    return context + sparse * (8 * (west == 0) + 16 * (north == 0))


@inline
def _any_label(labels: Labels, top: int, left: int) -> bool:
    seen = 0
    for y in range(top, min(top + BLOCK, labels.shape[0])):
        for x in range(left, min(left + BLOCK, labels.shape[1])):
            seen |= labels[y, x]
    return seen != 0


@inline
def _block_context(busy: Labels, block: int) -> int:
    """`busy` holds this row of blocks up to `block`, and the row above from there on."""
    return int(BLOCK_CONTEXTS + (busy[block - 1] if block > 0 else 0) + 2 * busy[block])


@inline
def _choice(label: int, west: int, north: int, north_east: int) -> int:
    if label == west:
        return WEST
    if label == north:
        return NORTH
    if label == north_east:
        return NORTH_EAST
    return ZERO if label == 0 else NEW


@kernel
def _to_symbols(maps: Labels, sparse: bool, busy: Labels, symbols: Labels, contexts: Labels) -> int:
    count, rows, columns = maps.shape
    length = 0
    for index in range(count):
        labels = maps[index]
        busy[:] = 0
        for y in range(rows):
            for block in range(len(busy)):
                if y % BLOCK == 0:
                    contexts[length] = _block_context(busy, block)
                    symbols[length] = busy[block] = _any_label(labels, y, block * BLOCK)
                    length += 1
                if not busy[block]:
                    continue
                for x in range(block * BLOCK, min((block + 1) * BLOCK, columns)):
                    west, north = _label(labels, y, x - 1), _label(labels, y - 1, x)
                    north_west, north_east = (
                        _label(labels, y - 1, x - 1),
                        _label(labels, y - 1, x + 1),
                    )
                    contexts[length] = _context(west, north_west, north, north_east, sparse)
                    symbols[length] = choice = _choice(labels[y, x], west, north, north_east)
                    length += 1
                    if choice == NEW:
                        symbols[length], contexts[length] = labels[y, x], LABEL_CONTEXT
                        length += 1
    return length


@inline
def _draw(symbols: Labels, cursors: Integers, context: int) -> int:
    """The next symbol of a queue. An overdrawn queue shows in its cursor afterwards."""
    cursor = at(cursors, context)
    put(cursors, context, cursor + 1)
    return wide(at(symbols, cursor)) if cursor < len(symbols) else 0


@kernel
def _from_symbols(
    symbols: Labels, cursors: Integers, sparse: bool, busy: Labels, maps: Labels
) -> None:
    """The blocks' own symbols have queues of their own, so a row of them is drawn at once."""
    count, rows, _ = maps.shape
    for index in range(count):
        busy[:] = 0
        for top in range(0, rows, BLOCK):
            first, last = len(busy), -1
            for block in range(len(busy)):
                busy[block] = _draw(symbols, cursors, _block_context(busy, block)) != 0
                if busy[block]:
                    first, last = min(first, block), block
            for y in range(top, min(top + BLOCK, rows)):
                for block in range(first, last + 1):
                    if at(busy, block):
                        _fill_row(symbols, cursors, sparse, maps[index], y, block * BLOCK)


@inline
def _fill_row(
    symbols: Labels, cursors: Integers, sparse: bool, labels: Labels, y: int, left: int
) -> None:
    """One row of a block."""
    west = _label(labels, y, left - 1)
    north_west, north = _label(labels, y - 1, left - 1), _label(labels, y - 1, left)
    for x in range(left, min(left + BLOCK, labels.shape[1])):
        north_east = _label(labels, y - 1, x + 1)
        choice = _draw(symbols, cursors, _context(west, north_west, north, north_east, sparse))
        if not lanes.likely(choice == WEST):
            if choice == NEW:
                west = _draw(symbols, cursors, LABEL_CONTEXT)
            else:
                west = north if choice == NORTH else north_east if choice == NORTH_EAST else 0
        put(labels[y], x, west)
        north_west, north = north, north_east
