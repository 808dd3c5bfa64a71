"""Giving each tile the class whose weights predict it best."""

import numpy as np
from numpy.typing import NDArray

from codec.archive.band_encoder import Run
from codec.archive.distribution import MEAN_BITS
from codec.archive.fields import Integers
from codec.archive.filters import Filter, Pairs, filter_tile
from codec.archive.fitting.products import PATCH, Floats, load_patch, patch_position
from codec.archive.label_maps import Labels
from codec.archive.model import Predictor
from codec.archive.planes import TILE_COLUMNS, TILE_ROWS, Pixels, Source
from codec.jit import float_kernel, inline, kernel, lanes

BITS_PER_DISAGREEMENT = 3.0
"""For each neighbour in another class; it also keeps the choice from following noise."""


def classes_by_spread(run: Run, count: int) -> Labels:
    """A start: classes of equal size, from the calmest tiles to the busiest."""
    rows, columns = run.planes.tiles
    busy = run.planes.busy_tiles > 0
    tiles = run.spreads.reshape(-1, rows, TILE_ROWS, columns, TILE_COLUMNS)
    spreads = tiles[:, :, 1::2, :, 2::4].sum(axis=0).sum(axis=(1, 3))[busy]
    labels = np.zeros(run.planes.tiles, np.uint8)
    labels[busy] = spreads.argsort().argsort() * count // len(spreads)
    return labels


def renumbered(labels: Labels, run: Run) -> tuple[Labels, int]:
    """Without empty classes, and with the largest as class 0; and how many are left."""
    busy = run.planes.busy_tiles > 0
    sizes = np.bincount(labels[busy], minlength=int(labels.max()) + 1)
    rank = np.argsort(np.argsort(-sizes, kind="stable")).astype(np.uint8)
    return np.where(busy, rank[labels], np.uint8(0)), int(np.count_nonzero(sizes))


def class_bits(
    run: Run, predictor: Predictor, patches: Integers, emphasis: Floats, tried: NDArray[np.bool_]
) -> Floats:
    """What each tile would cost in each class that is `tried` for it, but for a constant."""
    predictors = predictor.filter
    misses = Filter(
        np.vstack([predictors.taps, (Source.OWN, 0, 0)]),
        np.column_stack([predictors.weights, np.full(len(predictors.biases), -1 << MEAN_BITS)]),
        predictors.biases,
    )
    energy = np.zeros(tried.shape, np.float32)
    pairs = misses.pairs(run.layer, run.bands)
    _add_energy(run.planes.pixels, run.planes.stride, pairs, patches, emphasis, tried, energy)
    # Errors are scaled to a variance of about one, with MEAN_BITS of fraction.
    floor = np.float32(0.01 * (1 << 2 * MEAN_BITS) * PATCH)
    halves = run.planes.busy_tiles[..., None] * np.float32(len(run.bands) / 2)
    return np.where(tried, halves * np.log2(energy + floor), np.float32(np.inf))


def best_classes(run: Run, bits: Floats, patch_count: int, labels: Labels) -> Labels:
    """Choose by the tiles' bits and the map's. The fewer the patches, the smoother the map."""
    share = patch_count / (np.count_nonzero(run.planes.busy_tiles) * len(run.bands))
    labels = labels.copy()
    _choose(bits, BITS_PER_DISAGREEMENT / share, labels)
    return labels


def nearby_classes(labels: Labels, count: int) -> NDArray[np.bool_]:
    """For each tile and class, whether the tile or one of its four neighbours has it."""
    chosen: NDArray[np.bool_] = labels[..., None] == np.arange(count)
    tried = chosen.copy()
    tried[1:] |= chosen[:-1]
    tried[:-1] |= chosen[1:]
    tried[:, 1:] |= chosen[:, :-1]
    tried[:, :-1] |= chosen[:, 1:]
    return tried


@float_kernel
def _add_energy(
    pixels: Pixels,
    stride: int,
    pairs: Pairs,
    patches: Integers,
    emphasis: Floats,
    tried: NDArray[np.bool_],
    energy: Floats,
) -> None:
    for index in range(len(patches)):
        position, offsets = patch_position(stride, patches, index), pairs.offsets[patches[index, 0]]
        row, column = patches[index, 1], patches[index, 2]
        scales = load_patch(emphasis, patches, index)
        for group in range(len(pairs.biases)):
            if not tried[row, column, group]:
                continue
            weights, bias = pairs.weights[group], pairs.biases[group]
            rows = filter_tile(pixels, position, stride, offsets, weights, bias)
            a, b = (
                lanes.convert(rows[0], np.float32) * scales[0],
                lanes.convert(rows[1], np.float32) * scales[1],
            )
            c, d = (
                lanes.convert(rows[2], np.float32) * scales[2],
                lanes.convert(rows[3], np.float32) * scales[3],
            )
            energy[row, column, group] += lanes.total(a * a + b * b + c * c + d * d)


@inline
def _disagreements(labels: Labels, row: int, column: int, label: int) -> int:
    count = 0
    for y, x in ((row - 1, column), (row, column - 1), (row, column + 1), (row + 1, column)):
        if 0 <= y < labels.shape[0] and 0 <= x < labels.shape[1]:
            count += labels[y, x] != label
    return count


@kernel
def _choose(bits: Floats, bits_per_disagreement: float, labels: Labels) -> None:
    """Iterated conditional modes. The first sweep ignores the old neighbours."""
    rows, columns, count = bits.shape
    for sweep in range(3):
        price = bits_per_disagreement * sweep / 2
        for row in range(rows):
            for column in range(columns):
                least = np.inf
                for label in range(count):
                    cost = bits[row, column, label]
                    if cost < least:
                        cost += price * _disagreements(labels, row, column, label)
                        if cost < least:
                            least, labels[row, column] = cost, label
