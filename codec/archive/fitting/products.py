"""Sums of products over patches, for least squares: a patch is one tile of one band.

The Gram matrix is summed here, not by BLAS, which is slower on such thin matrices and would
start threads.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.archive.band_encoder import Run
from codec.archive.fields import Integers
from codec.archive.model import Tap
from codec.archive.planes import LANES, TILE_COLUMNS, TILE_ROWS, Pixels
from codec.jit import Lanes, at, float_kernel, inline, lanes

Matrix = NDArray[np.float64]
Floats = NDArray[np.float32]

PATCH = TILE_ROWS * TILE_COLUMNS
CHUNK = 32  # patches gathered at a time: they fit the second-level cache
BLOCK = 3


class Features(NamedTuple):
    """The constant 1, followed by sums of taps. Some have one more tap, the anchor, taken off."""

    offsets: Integers  # (bands, taps), with the anchor last
    starts: Integers
    anchored: NDArray[np.bool_]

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
        )


def sample_patches(run: Run, pixels: float, phase: int = 0) -> Integers:
    """(band, tile row, tile column) of patches spread evenly over space and time, tile by tile."""
    rows, columns = np.nonzero(run.planes.busy_tiles)
    total = len(rows) * len(run.bands)
    count = int(min(max(pixels // PATCH, 1), total))
    tile = np.arange(count) * len(rows) // count
    rank = np.arange(count) - np.searchsorted(tile, tile)
    spacing = len(run.bands) // -(-count // len(rows))
    start = (tile * 40503 >> 8) + phase  # a scrambled first band for each tile
    return np.column_stack([(start + rank * spacing) % len(run.bands), rows[tile], columns[tile]])


def gram(run: Run, features: Features, patches: Integers, emphasis: Floats) -> Matrix:
    """The sums of products of all features, each multiplied by its pixel's emphasis."""
    size = len(features.starts)
    padded = -(-size // BLOCK) * BLOCK
    lower = np.zeros((padded, padded))
    # Rows a little longer than a power of two do not compete for the same cache sets.
    space = np.empty(padded * (CHUNK * PATCH + 16) + 16, np.float32)
    skip = -space.ctypes.data % 64 // space.itemsize
    chunk = space[skip : skip - 16].reshape(padded, -1)
    chunk[size:] = 0
    _sum_products(run.planes.pixels, run.planes.stride, features, patches, emphasis, chunk, lower)
    return lower[:size, :size]


def correlate(run: Run, features: Features, patches: Integers, signal: Floats) -> Matrix:
    """The sum of each feature times the signal; every feature must be a single tap."""
    sums = np.zeros(len(features.starts))
    partial = np.zeros(len(sums) * LANES, np.float32)
    planes = run.planes
    _correlate(planes.pixels, planes.stride, features.offsets, patches, signal, partial, sums)
    return sums


@inline
def patch_position(stride: int, patches: Integers, index: int) -> int:
    return int(patches[index, 1] * TILE_ROWS * stride + patches[index, 2] * TILE_COLUMNS)


@inline
def load_patch(array: Floats, patches: Integers, index: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    _, rows, width = array.shape
    start = patches[index, 0] * rows * width + patch_position(width, patches, index)
    upper = lanes.load(array, start, LANES), lanes.load(array, start + width, LANES)
    return (
        upper[0],
        upper[1],
        lanes.load(array, start + 2 * width, LANES),
        lanes.load(array, start + 3 * width, LANES),
    )


@inline
def _tap(pixels: Pixels, start: int, stride: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    return (
        lanes.convert(lanes.load(pixels, start, LANES), np.float32),
        lanes.convert(lanes.load(pixels, start + stride, LANES), np.float32),
        lanes.convert(lanes.load(pixels, start + 2 * stride, LANES), np.float32),
        lanes.convert(lanes.load(pixels, start + 3 * stride, LANES), np.float32),
    )


@inline
def _store_patch(out: Floats, start: int, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> None:
    lanes.store(out, start, a)
    lanes.store(out, start + LANES, b)
    lanes.store(out, start + 2 * LANES, c)
    lanes.store(out, start + 3 * LANES, d)


@float_kernel
def _correlate(
    pixels: Pixels,
    stride: int,
    offsets: Integers,
    patches: Integers,
    signal: Floats,
    partial: Floats,
    sums: Matrix,
) -> None:
    for index in range(len(patches)):
        a, b, c, d = load_patch(signal, patches, index)
        position, taps = patch_position(stride, patches, index), offsets[patches[index, 0]]
        lanes.store(partial, 0, lanes.load(partial, 0, LANES) + (a + b) + (c + d))
        for tap in range(len(sums) - 1):
            p, q, r, s = _tap(pixels, position + taps[tap], stride)
            place = (1 + tap) * LANES
            lanes.store(
                partial,
                place,
                lanes.load(partial, place, LANES) + (a * p + b * q) + (c * r + d * s),
            )
        if index % CHUNK == CHUNK - 1 or index == len(patches) - 1:
            for feature in range(len(sums)):
                sums[feature] += lanes.total(lanes.load(partial, feature * LANES, LANES))
            partial[:] = 0


@float_kernel
def _sum_products(
    pixels: Pixels, stride: int, features: Features, patches: Integers, emphasis: Floats,
    chunk: Floats, matrix: Matrix,
) -> None:  # fmt: skip
    for start in range(0, len(patches), CHUNK):
        some = patches[start : start + CHUNK]
        _gather(pixels, stride, features, some, emphasis, chunk)
        _add_products(chunk, len(some) * PATCH, matrix)
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@float_kernel
def _gather(
    pixels: Pixels,
    stride: int,
    features: Features,
    patches: Integers,
    emphasis: Floats,
    out: Floats,
) -> None:
    """One row of `out` per feature, one column per pixel."""
    for index in range(len(patches)):
        scales = load_patch(emphasis, patches, index)
        position, offsets = (
            patch_position(stride, patches, index),
            features.offsets[patches[index, 0]],
        )
        anchors = _tap(pixels, position + offsets[-1], stride)
        _store_patch(out, index * PATCH, scales[0], scales[1], scales[2], scales[3])
        for feature in range(len(features.anchored)):
            first, end = features.starts[feature], features.starts[feature + 1]
            a, b, c, d = _tap(pixels, position + at(offsets, first), stride)
            for term in range(first + 1, end):
                p, q, r, s = _tap(pixels, position + at(offsets, term), stride)
                a, b, c, d = a + p, b + q, c + r, d + s
            if features.anchored[feature]:
                a, b, c, d = a - anchors[0], b - anchors[1], c - anchors[2], d - anchors[3]
            start = (1 + feature) * out.shape[1] + index * PATCH
            _store_patch(out, start, a * scales[0], b * scales[1], c * scales[2], d * scales[3])


@float_kernel
def _add_products(chunk: Floats, length: int, lower: Matrix) -> None:
    """Three rows by three at a time: nine sums and six operands fit sixteen vector registers."""
    for i in range(0, len(chunk), BLOCK):
        for j in range(0, i + 1, BLOCK):
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = np.float32(0)
            for k in range(length):
                a, b, c = chunk[i, k], chunk[i + 1, k], chunk[i + 2, k]
                p, q, r = chunk[j, k], chunk[j + 1, k], chunk[j + 2, k]
                a0, a1, a2 = a0 + a * p, a1 + a * q, a2 + a * r
                b0, b1, b2 = b0 + b * p, b1 + b * q, b2 + b * r
                c0, c1, c2 = c0 + c * p, c1 + c * q, c2 + c * r
            sums = (a0, a1, a2, b0, b1, b2, c0, c1, c2)
            for k in range(BLOCK * BLOCK):
                lower[i + k // BLOCK, j + k % BLOCK] += sums[k]
