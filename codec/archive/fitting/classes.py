"""Giving each tile the class whose weights predict it best."""

import numpy as np
from numpy.typing import NDArray

from codec.archive.band_encoder import Run
from codec.archive.distribution import MEAN_BITS
from codec.archive.filters import Filter, Pairs, tap_number
from codec.archive.fitting.products import PATCH, Floats, load_patch, patch_position
from codec.archive.model import Predictor
from codec.archive.planes import (
    SEGMENT,
    TILE_COLUMNS,
    TILE_ROWS,
    Grid,
    Pixels,
    Source,
    aligned_zeros,
)
from codec.bitstream.fields import Integers
from codec.bitstream.label_maps import Labels
from codec.jit import float_kernel, inline, kernel, lanes

_PIXEL = tap_number(Source.OWN, 0, 0)
PAIRED_PATCH = 2 * PATCH
BITS_PER_DISAGREEMENT = 1.8
"""For each neighbour in another class; more with few bands, whose choice follows noise."""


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
    taps, weights = predictor.filter
    place = int(taps.searchsorted(_PIXEL))
    misses = Filter(
        np.insert(taps, place, _PIXEL), np.insert(weights, 1 + place, -1 << MEAN_BITS, 1)
    )
    energy = np.zeros(tried.shape, np.float32)
    pairs = misses.pairs(run.layer, run.bands)
    room = aligned_zeros((pairs.used, PAIRED_PATCH), np.int16)
    _add_energy(run.planes.grid, pairs, patches, emphasis, tried, room, energy)
    # Errors are scaled to a variance of about one, with MEAN_BITS of fraction.
    floor = np.float32(0.01 * (1 << 2 * MEAN_BITS) * PATCH)
    halves = run.planes.busy_tiles[..., None] * np.float32(len(run.bands) / 2)
    return np.where(tried, halves * np.log2(energy + floor), np.float32(np.inf))


def best_classes(run: Run, bits: Floats, patch_count: int, labels: Labels) -> Labels:
    """Choose by the tiles' bits and the map's. The fewer the patches, the smoother the map."""
    share = patch_count / (np.count_nonzero(run.planes.busy_tiles) * len(run.bands))
    labels = labels.copy()
    _choose(bits, BITS_PER_DISAGREEMENT * (1 + 1 / len(run.bands)) / share, labels)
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
    grid: Grid, pairs: Pairs, patches: Integers, emphasis: Floats, tried: NDArray[np.bool_],
    room: Pixels, energy: Floats,
) -> None:  # fmt: skip
    """A patch's taps are gathered once, in the form that all classes multiply."""
    for index in range(len(patches)):
        position = patch_position(grid.stride, patches, index)
        offsets, row, column = (
            pairs.offsets[patches[index, 0]],
            patches[index, 1],
            patches[index, 2],
        )
        choices = 0
        for group in range(len(pairs.biases)):
            choices += tried[row, column, group]
        if choices < 2:
            continue
        for pair in range(pairs.used):
            for y in range(TILE_ROWS):
                start = position + offsets[pair] + y * grid.stride
                firsts = lanes.load(grid.pixels, start, SEGMENT)
                both = lanes.interleave(firsts, lanes.load(grid.pixels, start + 1, SEGMENT))
                lanes.store(room, 2 * (pair * PATCH + y * SEGMENT), both)
        scales = load_patch(emphasis, patches, index)
        for group in range(len(pairs.biases)):
            if tried[row, column, group]:
                sums, weights = lanes.full(pairs.biases[group], PATCH), pairs.weights[group]
                for pair in range(pairs.used):
                    both = lanes.load(room, pair * PAIRED_PATCH, PAIRED_PATCH)
                    sums += lanes.pair_products(both, lanes.full(weights[pair], PATCH))
                errors = lanes.convert(sums, np.float32) * scales
                energy[row, column, group] += lanes.total(errors * errors)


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
