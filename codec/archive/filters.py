"""Integer filters over the planes, with one set of weights per class of tile (format.md 3.6)."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.archive.planes import REACH, SPAN, TILE_COLUMNS, TILE_ROWS, Grid, Layer, Pixels, Source
from codec.bitstream.fields import Integers
from codec.jit import Lanes, at, inline, kernel, lanes

Classes = NDArray[np.int8]
"""The class of each tile; SKIP where a tile is all background."""
Sums = NDArray[np.int32]
SKIP = -1
AHEAD = 64
"""Pixels to prefetch ahead: the processor cannot follow so many rows at once by itself."""
TAP_SIDE = 2 * REACH + 1


class Part(IntEnum):
    """Some of a filter's taps, by when the decoder has what they read."""

    FINISHED = 1
    ABOVE = 2
    LEFT = 4
    ALL = 7


class Pairs(NamedTuple):
    """A filter as the kernels take it: taps joined to their right-hand neighbours."""

    offsets: Integers  # (bands, pairs): where pixel (0, 0) reads
    weights: NDArray[np.int32]  # (classes, pairs): two int16 in each
    biases: NDArray[np.int32]  # (classes,)
    used: int  # the pairs that these arrays hold


class Filter(NamedTuple):
    """A weighted sum of taps, with weights for each class."""

    taps: Integers  # (taps,): their numbers, ascending
    weights: Integers  # (classes, 1 + taps): the bias first

    def pairs(self, layer: Layer, bands: range, part: Part = Part.ALL) -> Pairs:
        origins, classes = layer.origins[bands.start : bands.stop], len(self.weights)
        offsets = np.empty((len(bands), len(self.taps)), np.int64)
        weights, biases = np.empty((classes, len(self.taps)), np.int32), np.empty(classes, np.int32)
        count = _pair_up(self, int(part), origins, layer.stride, offsets, weights, biases)
        return Pairs(offsets, weights, biases, count)

    def without_zeros(self) -> "Filter":
        used = np.asarray(self.weights.any(axis=0))
        used[0] = True
        return Filter(self.taps[used[1:]], self.weights.compress(used, axis=1))

    def left_weights(self) -> NDArray[np.int32]:
        """(classes, 4): the weights of the eight pixels to the left, two int16 in each."""
        weights = np.zeros((len(self.weights), REACH), np.int16)
        _pick_left(self, weights)
        return weights.view(np.int32)


def tap_number(source: int, dy: int, dx: int) -> int:
    return (source * TAP_SIDE + dy + REACH) * TAP_SIDE + dx + REACH


@inline
def _locate(tap: int) -> tuple[int, int, int, int]:
    """The source, dy, dx and part of a tap number."""
    source, dy, dx = tap // TAP_SIDE**2, tap // TAP_SIDE % TAP_SIDE - REACH, tap % TAP_SIDE - REACH
    if source not in (Source.OWN.value, Source.OWN_ERROR.value):
        return source, dy, dx, Part.FINISHED.value
    return source, dy, dx, Part.ABOVE.value if dy else Part.LEFT.value


@kernel
def _pair_up(
    whole: Filter, parts: int, origins: Integers, stride: int,
    offsets: Integers, weights: NDArray[np.int32], biases: NDArray[np.int32],
) -> int:  # fmt: skip
    """Fill the fields of `Pairs`, and return their number."""
    count, partner = 0, -1
    for index, tap in enumerate(whole.taps):
        source, dy, dx, part = _locate(tap)
        if not part & parts:
            continue
        if tap == partner:
            for group in range(len(weights)):
                weights[group, count - 1] |= whole.weights[group, 1 + index] << 16
            continue
        for band in range(len(offsets)):
            offsets[band, count] = origins[band, source] + dy * stride + dx
        for group in range(len(weights)):
            weights[group, count] = whole.weights[group, 1 + index] & 0xFFFF
        count, partner = count + 1, tap + 1 if dx < REACH else -1
    for group in range(len(biases)):
        biases[group] = whole.weights[group, 0]
    return count


@kernel
def _pick_left(whole: Filter, weights: Pixels) -> None:
    for index, tap in enumerate(whole.taps):
        _, _, dx, part = _locate(tap)
        for group in range(len(weights) if part == Part.LEFT.value else 0):
            weights[group, REACH + dx] = whole.weights[group, 1 + index]


@inline
def _add_pair(
    pixels: Pixels, start: int, weights: Lanes, sums: tuple[Lanes, Lanes]
) -> tuple[Lanes, Lanes]:
    """To the sums of a row's even and odd pixels. Kept apart, they need no shuffles."""
    even = sums[0] + lanes.pair_products(lanes.load(pixels, start, SPAN), weights)
    return even, sums[1] + lanes.pair_products(lanes.load(pixels, start + 1, SPAN), weights)


@inline
def _halves(left: np.int32, right: np.int32) -> Lanes:
    return lanes.join(lanes.full(left, 4), lanes.full(right, 4))


@kernel
def filter_strip(
    grid: Grid, position: int, pairs: Pairs, band: int, classes: Classes,
    sums: Sums, start: int, stride: int, wrap: int,
) -> None:  # fmt: skip
    """Filter the row of tiles at `position`, two tiles at a time, whose four rows share weights.

    The result for (y, x) goes to `sums[start + y * stride + x & wrap]`.
    """
    pixels, offsets = grid.pixels, pairs.offsets[band]
    for tile in range(0, len(classes), 2):
        left, right = at(classes, tile), at(classes, tile + 1)
        if left == right == SKIP:
            continue
        left, right, x = max(left, 0), max(right, 0), tile * TILE_COLUMNS
        lefts, rights = pairs.weights[left], pairs.weights[right]
        biases = _halves(pairs.biases[left], pairs.biases[right])
        a = b = c = d = biases, biases
        for pair in range(pairs.used):
            first, weights = position + x + offsets[pair], _halves(lefts[pair], rights[pair])
            lanes.prefetch(pixels, first + 3 * grid.stride + AHEAD)
            lanes.prefetch(pixels, first + grid.stride + AHEAD)
            a = _add_pair(pixels, first, weights, a)
            b = _add_pair(pixels, first + grid.stride, weights, b)
            c = _add_pair(pixels, first + 2 * grid.stride, weights, c)
            d = _add_pair(pixels, first + 3 * grid.stride, weights, d)
        lanes.store(sums, start + x & wrap, lanes.interleave(a[0], a[1]))
        lanes.store(sums, start + stride + x & wrap, lanes.interleave(b[0], b[1]))
        lanes.store(sums, start + 2 * stride + x & wrap, lanes.interleave(c[0], c[1]))
        lanes.store(sums, start + 3 * stride + x & wrap, lanes.interleave(d[0], d[1]))


@kernel
def filter_bands(grid: Grid, pairs: Pairs, first: int, classes: Classes, sums: Sums) -> None:
    """Fill `sums`, of (bands, rows, columns), for the bands from `first` on."""
    bands, rows, width = sums.shape
    for band in range(bands):
        for top in range(0, rows, TILE_ROWS):
            strip, start = classes[top // TILE_ROWS], (band * rows + top) * width
            filter_strip(
                grid, top * grid.stride, pairs, first + band, strip, sums, start, width, -1
            )
