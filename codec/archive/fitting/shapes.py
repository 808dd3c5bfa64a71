"""Fitting one error distribution per octave of spread, by expectation maximisation."""

import numpy as np

from codec.archive.band_encoder import Run, is_coded, prediction_at
from codec.archive.distribution import (
    CELL_BITS,
    CELLS,
    DEPTH_STEPS,
    KNOTS,
    MAX_DEPTH,
    TOTAL,
    cumulate,
    positions_of,
)
from codec.archive.filters import Sums
from codec.archive.fitting.products import Matrix
from codec.archive.model import DEFAULT_DEPTHS, MAX_SHAPES
from codec.archive.planes import SEGMENT, Band, Mask
from codec.bitstream.fields import Integers
from codec.jit import inline, kernel, lanes

PIXELS_PER_SHAPE = 3000
FEW_PIXELS, SAMPLE_PIXELS = 20_000, 100_000
ROUNDS = 3
_MIDDLE = CELLS << CELL_BITS - 1
_HATS = np.array([np.interp(np.arange(CELLS) + 0.5, KNOTS, row) for row in np.eye(len(KNOTS))])


def fit_shapes(run: Run) -> tuple[int, Integers]:
    """The first octave, and the depths of each shape."""
    step = (2 + run.values.size // SAMPLE_PIXELS) | 1 if run.pixels > FEW_PIXELS else 1
    found = np.empty((3, -(-run.values.size // (step * SEGMENT)) * SEGMENT), np.int32)
    _sample(run.values, run.sums, run.planes.coded, step, *run.limits, found)
    octaves, starts, ends = found.compress(found[0] >= 0, axis=1)
    counts = np.bincount(octaves, minlength=1) * step
    common = np.flatnonzero(counts >= min(PIXELS_PER_SHAPE, counts.max()))
    first, count = int(common[0]), min(int(common[-1] - common[0]) + 1, MAX_SHAPES)
    shapes = np.clip(octaves - first, 0, count - 1)
    depths = np.tile(DEFAULT_DEPTHS.astype(float), (count, 1))
    for _ in range(ROUNDS):
        tables = cumulate(_whole(depths), TOTAL)
        observed = _expected_cells(tables, shapes, starts, ends)
        modelled = np.diff(tables) / TOTAL * observed.sum(axis=1, keepdims=True)
        # The added half sample keeps the shape where the data says nothing.
        seen, due = (np.einsum("sc,kc->sk", cells, _HATS) + 0.5 for cells in (observed, modelled))
        depths -= DEPTH_STEPS * np.clip(np.log2(seen / due), -4, 4)
        depths -= depths.min(axis=1, keepdims=True)
    return first, _whole(depths)


def _whole(depths: Matrix) -> Integers:
    return np.minimum(np.rint(depths), MAX_DEPTH).astype(np.int64)


@kernel
def _sample(
    values: Band, sums: Sums, coded: Mask, step: int, lowest: int, highest: int, found: Sums
) -> None:
    """For every step-th segment: octaves, -1 if not coded, and what the values cover of a table."""
    length = found.shape[1]
    for place in range(0, length, SEGMENT):
        pixel = place * step
        value, prediction = lanes.load(values, pixel, SEGMENT), prediction_at(sums, pixel)
        start, end = positions_of(prediction, value)
        octave = lanes.where(is_coded(coded, pixel % coded.size), prediction.octave, -1)
        lanes.store(found, place, octave)
        lanes.store(found, length + place, lanes.where(value > lowest, start + _MIDDLE, 0))
        lanes.store(
            found, 2 * length + place, lanes.where(value < highest, end + _MIDDLE, 2 * _MIDDLE - 1)
        )


def _expected_cells(tables: Sums, shapes: Sums, starts: Sums, ends: Sums) -> Matrix:
    """Share each sample among the cells that it covers, in proportion to their density."""
    steps = np.zeros((len(tables), CELLS + 1))
    _add_steps(tables, shapes, starts, ends, steps)
    return np.asarray(np.maximum(steps.cumsum(axis=1)[:, :-1], 0) * np.diff(tables))


@inline
def _below(table: Sums, position: int) -> int:
    cell, fraction = position >> CELL_BITS, position & (1 << CELL_BITS) - 1
    return int(table[cell] + ((table[cell + 1] - table[cell]) * fraction >> CELL_BITS))


@kernel
def _add_steps(tables: Sums, shapes: Sums, starts: Sums, ends: Sums, steps: Matrix) -> None:
    one = 1 << CELL_BITS
    for index in range(len(shapes)):
        shape, start, end = shapes[index], starts[index], ends[index]
        slots = _below(tables[shape], end) - _below(tables[shape], start)
        share = 1.0 / ((slots + 1) * one)
        for position, change in ((start, share), (end, -share)):
            cell, fraction = position >> CELL_BITS, position & (one - 1)
            steps[shape, cell] += change * (one - fraction)
            steps[shape, cell + 1] += change * fraction
