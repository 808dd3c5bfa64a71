"""Sums of products over patches, for least squares: a patch is one tile of one band.

The Gram matrix is summed here, not by BLAS, which is slower on such thin matrices and would
start threads. The features are rounded to 13 bits, because a vector multiplies twice as many
16-bit integers as floats.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.archive.band_encoder import Run
from codec.archive.model import Tap
from codec.archive.planes import (
    SEGMENT,
    TILE_COLUMNS,
    TILE_ROWS,
    Grid,
    Pixels,
    aligned_zeros,
    saturate,
)
from codec.bitstream.fields import Integers
from codec.jit import Lanes, at, float_kernel, inline, kernel, lanes

Matrix = NDArray[np.float64]
Floats = NDArray[np.float32]

PATCH = TILE_ROWS * TILE_COLUMNS
CHUNK, FEATURE_LIMIT = 32, 4095
"""The patches gathered at a time, and the largest feature whose sums then fit 32 bits."""
BLOCK, PAIRS = 3, 2 * SEGMENT
RESOLUTION = 16
"""Rounded features count in sixteenths of a typical error."""


class Features(NamedTuple):
    """The constant 1, followed by sums of taps. Some have one more tap, the anchor, taken off."""

    offsets: Integers  # (bands, taps), with the anchor last
    starts: Integers
    anchored: NDArray[np.bool_]
    gains: Floats  # they bring each feature to a size that rounds well, and do not show in results

    @classmethod
    def of(cls, run: Run, groups: list[list[Tap]], anchored: Sequence[Tap] = ()) -> "Features":
        """The first of `anchored` is the anchor of the others."""
        taps = [tap for group in groups for tap in group]
        source, dy, dx = np.array([*taps, (anchored or taps)[0]], np.int64).T
        origins = run.layer.origins[run.bands.start : run.bands.stop, source]
        others = set(anchored[1:])
        return cls(
            np.ascontiguousarray(origins + dy * run.planes.stride + dx),
            np.cumsum([0, *map(len, groups)]),
            np.array([group[0] in others for group in groups]),
            np.full(1 + len(groups), RESOLUTION, np.float32),
        )


def sample_patches(run: Run, pixels: float, phase: int = 0) -> Integers:
    """(band, tile row, tile column) of patches spread evenly over space and time, tile by tile."""
    rows, columns = np.nonzero(run.planes.busy_tiles)
    total = len(rows) * len(run.bands)
    patches = np.empty((int(min(max(pixels // PATCH, 1), total)), 3), np.int64)
    _spread_out(rows.copy(), columns.copy(), len(run.bands), phase, patches)
    return patches


def gram(run: Run, features: Features, groups: list[Integers], emphasis: Floats) -> Matrix:
    """For each group of patches, the sums of products of all features times their emphasis.

    A pixel with a feature beyond FEATURE_LIMIT gets less emphasis.
    """
    size = len(features.starts)
    padded = -(-size // BLOCK) * BLOCK
    sums = np.zeros((len(groups), padded, padded))
    # Rows a little longer than a power of two do not compete for the same cache sets.
    chunk = aligned_zeros((padded, (CHUNK + 1) * PATCH), np.int16)
    room = aligned_zeros((size, PATCH), np.float32)
    for patches, matrix in zip(groups, sums, strict=True):
        _sum_products(run.planes.grid, features, patches, emphasis, room, chunk, matrix)
    gains = features.gains.astype(np.float64)
    return np.asarray(sums[:, :size, :size] / np.outer(gains, gains))


def typical_error(emphasis: Floats) -> float:
    """The size of error that the emphasis scales to one, on average."""
    some = emphasis.ravel()[:: 1 + emphasis.size // 1000 | 1]
    return float((np.count_nonzero(some) + 1e-9) / (some.sum() + 1e-9))


def correlate(
    run: Run, features: Features, groups: list[Integers], emphasis: Floats, signal: Floats
) -> Matrix:
    """For each group, the sum of each feature times the signal, with emphasis as in `gram`."""
    size = len(features.starts)
    room, sums = (
        aligned_zeros((size, PATCH), np.float32),
        np.zeros((len(groups), size, PATCH), np.float32),
    )
    for patches, out in zip(groups, sums, strict=True):
        _correlate(run.planes.grid, features, patches, emphasis, signal, room, out)
    return np.asarray(sums.sum(axis=2, dtype=np.float64) / features.gains)


@inline
def patch_position(stride: int, patches: Integers, index: int) -> int:
    return int(patches[index, 1] * TILE_ROWS * stride + patches[index, 2] * TILE_COLUMNS)


@inline
def load_patch(array: Floats, patches: Integers, index: int) -> Lanes:
    _, rows, width = array.shape
    start = patches[index, 0] * rows * width + patch_position(width, patches, index)
    return _tile(array, start, width)


@inline
def _tile(array: NDArray[Any], start: int, stride: int) -> Lanes:
    """Its four rows in one vector of floats."""
    upper = lanes.join(_row(array, start), _row(array, start + stride))
    lower = lanes.join(_row(array, start + 2 * stride), _row(array, start + 3 * stride))
    return lanes.join(upper, lower)


@inline
def _row(array: NDArray[Any], start: int) -> Lanes:
    return lanes.convert(lanes.load(array, start, SEGMENT), np.float32)


@kernel
def _spread_out(rows: Integers, columns: Integers, bands: int, phase: int, out: Integers) -> None:
    spacing = bands // -(-len(out) // len(rows))
    previous, band = -1, 0
    for index in range(len(out)):
        tile = index * len(rows) // len(out)
        # Each tile starts from a scrambled band.
        band = band + spacing if tile == previous else (tile * 40503 >> 8) + phase
        out[index, 0], out[index, 1], out[index, 2] = band % bands, rows[tile], columns[tile]
        previous = tile


@float_kernel
def _correlate(
    grid: Grid, features: Features, patches: Integers, emphasis: Floats, signal: Floats,
    room: Floats, sums: Floats,
) -> None:  # fmt: skip
    for index in range(len(patches)):
        scales = _gather(grid, features, patches, index, emphasis, room)
        weighted = load_patch(signal, patches, index) * scales * scales
        for start in range(0, room.size, PATCH):
            total = lanes.load(sums, start, PATCH) + weighted * lanes.load(room, start, PATCH)
            lanes.store(sums, start, total)


@float_kernel
def _sum_products(
    grid: Grid, features: Features, patches: Integers, emphasis: Floats,
    room: Floats, chunk: Pixels, matrix: Matrix,
) -> None:  # fmt: skip
    for start in range(0, len(patches), CHUNK):
        count = min(CHUNK, len(patches) - start)
        for index in range(count):
            scales = _gather(grid, features, patches, start + index, emphasis, room)
            _round(room, scales, chunk, index * PATCH)
        _add_products(chunk, count * PATCH, matrix)
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@inline
def _gather(
    grid: Grid, features: Features, patches: Integers, index: int, emphasis: Floats, out: Floats
) -> Lanes:
    """One row of `out` per feature of a patch, times its gain. Returns each pixel's emphasis."""
    pixels, stride, _ = grid
    position, offsets = patch_position(stride, patches, index), features.offsets[patches[index, 0]]
    anchor = _tile(pixels, position + offsets[-1], stride)
    largest, term = lanes.full(features.gains[0], PATCH), 0
    lanes.store(out, 0, largest)
    for feature in range(1, len(features.starts)):
        values, term = _tile(pixels, position + at(offsets, term), stride), term + 1
        while not lanes.likely(term == at(features.starts, feature)):
            values, term = values + _tile(pixels, position + at(offsets, term), stride), term + 1
        if at(features.anchored, feature - 1):
            values -= anchor
        values *= at(features.gains, feature)
        largest = lanes.maximum(largest, lanes.absolute(values))
        lanes.store(out, feature * PATCH, values)
    most = lanes.full(np.float32(FEATURE_LIMIT), PATCH) / largest
    return lanes.minimum(load_patch(emphasis, patches, index), most)


@inline
def _round(features: Floats, scales: Lanes, out: Pixels, column: int) -> None:
    for feature in range(len(features)):
        rounded = lanes.convert(lanes.load(features, feature * PATCH, PATCH) * scales, np.int32)
        lanes.store(
            out, feature * out.shape[1] + column, lanes.convert(saturate(rounded), np.int16)
        )


@kernel
def _add_products(chunk: Pixels, length: int, lower: Matrix) -> None:
    """Three rows by three at a time: nine sums and six operands fit sixteen vector registers."""
    stride = chunk.shape[1]
    for i in range(0, len(chunk), BLOCK):
        for j in range(0, i + 1, BLOCK):
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = lanes.full(np.int32(0), SEGMENT)
            for k in range(length // PAIRS):
                p, q, r = _three_rows(chunk, j * stride + k * PAIRS, stride)
                a, b, c = _three_rows(chunk, i * stride + k * PAIRS, stride)
                a0, a1, a2 = _add_three(a0, a1, a2, a, p, q, r)
                b0, b1, b2 = _add_three(b0, b1, b2, b, p, q, r)
                c0, c1, c2 = _add_three(c0, c1, c2, c, p, q, r)
            _keep_three(lower[i, j:], a0, a1, a2)
            _keep_three(lower[i + 1, j:], b0, b1, b2)
            _keep_three(lower[i + 2, j:], c0, c1, c2)


@inline
def _three_rows(chunk: Pixels, start: int, stride: int) -> tuple[Lanes, Lanes, Lanes]:
    return (
        lanes.load(chunk, start, PAIRS),
        lanes.load(chunk, start + stride, PAIRS),
        lanes.load(chunk, start + 2 * stride, PAIRS),
    )


@inline
def _add_three(
    first: Lanes, second: Lanes, third: Lanes, row: Lanes, p: Lanes, q: Lanes, r: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    return (
        first + lanes.pair_products(row, p),
        second + lanes.pair_products(row, q),
        third + lanes.pair_products(row, r),
    )


@inline
def _keep_three(out: Matrix, first: Lanes, second: Lanes, third: Lanes) -> None:
    out[0] += lanes.total(lanes.convert(first, np.float32))
    out[1] += lanes.total(lanes.convert(second, np.float32))
    out[2] += lanes.total(lanes.convert(third, np.float32))
