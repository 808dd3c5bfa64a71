"""Choosing edges where they repay their bits.

An edge earns the squared error that it takes out of the preview. It pays for itself and for each
neighbour with another edge, at a price per bit that the caller varies.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.archive.edges import EDGE_COUNT, EDGE_DX, EDGE_DY
from codec.archive.planes import Mask
from codec.bitstream.label_maps import Labels
from codec.jit import at, inline, kernel, wide
from codec.lifting import RADIUS, lift
from codec.profile import Motion, Samples

UNKNOWN = 255
EDGE_BITS, DISAGREEMENT_BITS, LONE_EDGE_BITS = 1.5, 1.0, 2.0
LEAST_BITS = 2.0
"""What a pixel must earn to be looked at."""
SEED_BITS = 4.0
"""What a pixel must earn for its window's edge to be tried from the start."""
SWEEPS = 3


class Pair(NamedTuple):
    background: Mask
    bound: int
    first: Samples
    second: Samples
    low: Samples  # without motion
    window_edges: Labels  # the best edge for 3 x 3 pixels together, found when first needed
    pixel_edges: Labels


class MotionSearch:
    def __init__(self, samples: Samples, background: Mask, bound: int) -> None:
        low = lift(samples, Motion.still(samples.shape), bound)[0]
        self._shape = len(samples) // 2, *background.shape
        known = np.full((2, *self._shape), UNKNOWN, np.uint8)
        bands = zip(samples[::2], samples[1::2], low, *known, strict=False)
        self._pairs = [Pair(background, bound, *arrays) for arrays in bands]

    def edges(self, price: float) -> tuple[Labels, float]:
        """The edges worth `price` of squared error per bit, and an estimate of their bits."""
        edges = np.zeros(self._shape, np.uint8)
        room = np.empty((edges[0].size, 2), np.int32)
        bits = sum(
            _search(pair, float(price), out, room)
            for pair, out in zip(self._pairs, edges, strict=True)
        )
        return edges, bits


@inline
def _distortion(difference: int, bound: int) -> int:
    """The squared errors of L against both ends of an edge."""
    update = min(abs(difference) >> 1, bound)
    return update * update + (abs(difference) - update) ** 2


@inline
def _error(pair: Pair, y: int, x: int, edge: int) -> int:
    """What a pixel adds to the preview's squared error as the only link to its target."""
    linked = pair.first[y + EDGE_DY[edge], x + EDGE_DX[edge]]
    return _distortion(wide(pair.second[y, x]) - wide(linked), pair.bound)


@inline
def _shared_error(pair: Pair, y: int, x: int, edge: int) -> int:
    """The same where the target keeps its own link, so that L moves only a little."""
    miss = wide(pair.second[y, x]) - wide(pair.low[y + EDGE_DY[edge], x + EDGE_DX[edge]])
    return 3 * miss * miss // 4


@kernel
def _match(pair: Pair, y: int, x: int) -> None:
    first, second = pair.first, pair.second
    least_window = least_pixel = 1 << 62
    for edge in range(EDGE_COUNT):
        dy, dx = EDGE_DY[edge], EDGE_DX[edge]
        if pair.background[y + dy, x + dx]:
            continue
        window = 0
        for row in range(y - 1, y + 2):
            for column in range(x - 1, x + 2):
                here = wide(second[np.uint64(row), np.uint64(column)])
                there = wide(first[np.uint64(row + dy), np.uint64(column + dx)])
                window += (here - there) ** 2
        pixel = 128 * _shared_error(pair, y, x, edge) + window  # the window breaks near ties
        if window < least_window:
            least_window, pair.window_edges[y, x] = window, edge
        if pixel < least_pixel:
            least_pixel, pair.pixel_edges[y, x] = pixel, edge


@kernel
def _worth_trying(pair: Pair, least_gain: float, found: NDArray[np.int32]) -> int:
    """Pixels whose error could pay for an edge, away from the border so that all edges fit."""
    first, second = pair.first, pair.second
    rows, columns = first.shape
    threshold = 0
    while _distortion(threshold, pair.bound) <= least_gain and threshold < 65536:
        threshold += 1 + threshold // 64
    count = 0
    for y in range(RADIUS + 1, rows - RADIUS - 1):
        before, after = first[y], second[y]
        for x in range(RADIUS + 1, columns - RADIUS - 1):
            if abs(wide(at(after, x)) - wide(at(before, x))) >= threshold:
                found[count, 0], found[count, 1] = y, x
                count += 1
    return count


@inline
def _bits(edges: Labels, y: int, x: int, edge: int) -> float:
    same = wide(edges[y, x - 1] == edge) + (edges[y, x + 1] == edge)
    same += wide(edges[y - 1, x] == edge) + (edges[y + 1, x] == edge)
    bits = DISAGREEMENT_BITS * (4 - same)
    if edge:
        bits += EDGE_BITS + (LONE_EDGE_BITS if same == 0 else 0.0)
    return float(bits)


@inline
def _best_edge(pair: Pair, price: float, edges: Labels, y: int, x: int) -> int:
    """The cheapest of no edge, the neighbours' edges and the pixel's own matches."""
    least = _error(pair, y, x, 0) + price * _bits(edges, y, x, 0)
    best = 0
    near = edges[y, x - 1], edges[y, x + 1], edges[y - 1, x], edges[y + 1, x]
    for edge in (*near, pair.window_edges[y, x], pair.pixel_edges[y, x]):
        if not 0 < edge < UNKNOWN:
            continue
        to_y, to_x = y + EDGE_DY[edge], x + EDGE_DX[edge]
        if not pair.background[to_y, to_x]:
            alone = edges[to_y, to_x] != 0
            cost = float(_error(pair, y, x, edge) if alone else _shared_error(pair, y, x, edge))
            if cost < least:
                cost += price * _bits(edges, y, x, edge)
                if cost < least:
                    least, best = cost, edge
    return best


@kernel
def _search(pair: Pair, price: float, edges: Labels, room: NDArray[np.int32]) -> float:
    """Start from the windows' edges, then improve pixel by pixel (iterated conditional modes)."""
    pixels = room[: _worth_trying(pair, price * LEAST_BITS, room)]
    for index in range(len(pixels)):
        y, x = pixels[index, 0], pixels[index, 1]
        still = _error(pair, y, x, 0)
        if still > price * SEED_BITS:
            if pair.window_edges[y, x] == UNKNOWN:
                _match(pair, y, x)
            edge = pair.window_edges[y, x]
            if still - _error(pair, y, x, edge) > price * SEED_BITS:
                edges[y, x] = edge
    for sweep in range(SWEEPS):
        for index in range(len(pixels)):
            place = len(pixels) - 1 - index if sweep % 2 else index
            y, x = pixels[place, 0], pixels[place, 1]
            edges[y, x] = _best_edge(pair, price, edges, y, x)
    bits = 0.0
    for index in range(len(pixels)):
        y, x = pixels[index, 0], pixels[index, 1]
        if edges[y, x]:
            bits += _bits(edges, y, x, edges[y, x])
    return bits
