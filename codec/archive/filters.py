"""Integer filters over the planes, with one set of weights per class of tile (format.md 3.6)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.archive.fields import Integers
from codec.archive.planes import LANES, REACH, TILE_COLUMNS, TILE_ROWS, Layer, Pixels, Source
from codec.jit import Lanes, at, inline, kernel, lanes

Classes = NDArray[np.int8]
"""The class of each tile; SKIP where a tile is all background."""
Sums = NDArray[np.int32]
SKIP = -1


class Pairs(NamedTuple):
    """A filter as the kernels take it: taps joined to their right-hand neighbours."""

    offsets: Integers  # (bands, pairs): where pixel (0, 0) reads
    weights: NDArray[np.int32]  # (classes, pairs): two int16 in each
    biases: NDArray[np.int32]  # (classes,)


@dataclass(frozen=True)
class Filter:
    taps: Integers  # (taps, 3): source, dy, dx
    weights: Integers  # (classes, taps)
    biases: Integers  # (classes,)

    def pairs(self, layer: Layer, bands: range, chosen: NDArray[np.bool_] | None = None) -> Pairs:
        keep = slice(None) if chosen is None else chosen
        source, dy, dx = self.taps[keep].T
        side = 2 * REACH + 2
        numbers = (source * side + dy + REACH) * side + dx + REACH
        keys, place = np.unique(numbers // 2, return_inverse=True)
        halves = np.zeros((len(self.biases), len(keys), 2), np.int16)
        halves[:, place, (dx + REACH) & 1] = self.weights[:, keep]
        source, dy, dx = np.unravel_index(2 * keys, (len(Source), side, side))
        origins = layer.origins[bands.start : bands.stop, source]
        offsets = np.ascontiguousarray(origins + (dy - REACH) * layer.stride + dx - REACH)
        weights = halves.view(np.int32).reshape(halves.shape[:2])
        return Pairs(offsets, weights, self.biases.astype(np.int32))

    def stages(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_], NDArray[np.bool_]]:
        """The taps in finished planes, in the rows above, and in the row being decoded."""
        own = (self.taps[:, 0] == Source.OWN) | (self.taps[:, 0] == Source.OWN_ERROR)
        return ~own, own & (self.taps[:, 1] < 0), own & (self.taps[:, 1] == 0)

    def left_weights(self) -> NDArray[np.int32]:
        """(classes, 1 + LANES): the weights of the pixels to the left, the nearest first."""
        left = self.stages()[2]
        weights = np.zeros((len(self.biases), 1 + LANES), np.int32)
        weights[:, -1 - self.taps[left, 2]] = self.weights[:, left]
        return weights


@inline
def filter_tile(
    pixels: Pixels, position: int, stride: int, offsets: Integers, weights: Sums, bias: np.int32
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The four rows of one tile, which share each weight and so save a third of the loads."""
    first = second = third = fourth = lanes.full(bias, LANES)
    for pair in range(len(offsets)):
        start, weight = position + offsets[pair], weights[pair]
        first += lanes.two_taps(pixels, start, weight)
        second += lanes.two_taps(pixels, start + stride, weight)
        third += lanes.two_taps(pixels, start + 2 * stride, weight)
        fourth += lanes.two_taps(pixels, start + 3 * stride, weight)
    return first, second, third, fourth


@kernel
def filter_strip(
    pixels: Pixels, top: int, stride: int, pairs: Pairs, band: int, classes: Classes, sums: Sums
) -> None:
    """Filter one row of tiles into `sums`, of (TILE_ROWS, tiles * TILE_COLUMNS)."""
    offsets, width = pairs.offsets[band], sums.shape[1]
    for tile in range(len(classes)):
        group, x = classes[tile], tile * TILE_COLUMNS
        if group != SKIP:
            weights, bias = pairs.weights[group], pairs.biases[group]
            rows = filter_tile(pixels, top * stride + x, stride, offsets, weights, bias)
            lanes.store(sums, x, rows[0])
            lanes.store(sums, x + width, rows[1])
            lanes.store(sums, x + 2 * width, rows[2])
            lanes.store(sums, x + 3 * width, rows[3])


@kernel
def filter_band(
    pixels: Pixels, stride: int, pairs: Pairs, band: int, classes: Classes, sums: Sums
) -> None:
    for strip in range(len(classes)):
        top = strip * TILE_ROWS
        filter_strip(pixels, top, stride, pairs, band, classes[strip], sums[top : top + TILE_ROWS])


@kernel
def add_row(
    pixels: Pixels, start: int, pairs: Pairs, band: int, classes: Classes, sums: Sums
) -> None:
    """Add taps to the sums of one row, which begins `start` pixels after pixel (0, 0)."""
    offsets = pairs.offsets[band]
    for tile in range(len(classes)):
        group, x = classes[tile], tile * TILE_COLUMNS
        if group != SKIP:
            total, weights = lanes.load(sums, x, LANES), pairs.weights[group]
            for pair in range(len(offsets)):
                total += lanes.two_taps(pixels, start + x + offsets[pair], at(weights, pair))
            lanes.store(sums, x, total)
