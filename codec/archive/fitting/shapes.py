"""Fitting one error distribution per octave of spread, by expectation maximisation."""

import numpy as np

from codec.archive.band_encoder import Run
from codec.archive.distribution import (
    CELL_BITS,
    CELLS,
    DEPTH_STEPS,
    KNOTS,
    MAX_DEPTH,
    TOTAL,
    clamp_position,
    cumulate,
    interpolate,
    octave_of,
    reciprocal,
    table_position,
)
from codec.archive.fields import Integers
from codec.archive.filters import Sums
from codec.archive.fitting.products import Matrix
from codec.archive.model import DEFAULT_DEPTHS, MAX_SHAPES
from codec.archive.planes import Band, Mask
from codec.jit import kernel

PIXELS_PER_SHAPE = 3000
FEW_PIXELS, SAMPLE_PIXELS = 20_000, 100_000
ROUNDS = 3
_HATS = np.array([np.interp(np.arange(CELLS) + 0.5, KNOTS, row) for row in np.eye(len(KNOTS))])


def fit_shapes(run: Run) -> tuple[int, Integers]:
    """The first octave, and the depths of each shape."""
    step = (2 + run.values.size // SAMPLE_PIXELS) | 1 if run.pixels > FEW_PIXELS else 1
    predictions = run.means, run.spreads, run.far_spreads
    background = run.planes.background
    bands, rows, columns = run.values.shape
    found = np.empty((3, bands * rows * (columns // step + 1)), np.int64)
    octaves, starts, ends = found[
        :, : _sample(run.values, *predictions, background, step, *run.limits, found)
    ]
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
    values: Band, means: Sums, spreads: Sums, far_spreads: Sums, background: Mask,
    step: int, lowest: int, highest: int, found: Integers,
) -> int:  # fmt: skip
    """For every step-th pixel, its octave and the stretch of the table that its value covers."""
    bands, rows, columns = values.shape
    count = 0
    for band in range(bands):
        for y in range(rows):
            for x in range((band + 3 * y) % step, columns, step):
                if not background[y, x]:
                    value, mean = values[band, y, x], means[band, y, x]
                    inverse = reciprocal(spreads[band, y, x])
                    start = clamp_position(table_position(value, mean, 0, inverse))
                    end = clamp_position(table_position(value + 1, mean, 0, inverse))
                    found[0, count] = octave_of(far_spreads[band, y, x])
                    found[1, count] = start if value > lowest else 0
                    found[2, count] = end if value < highest else (CELLS << CELL_BITS) - 1
                    count += 1
    return count


def _expected_cells(tables: Sums, shapes: Integers, starts: Integers, ends: Integers) -> Matrix:
    """Share each sample among the cells that it covers, in proportion to their density."""
    steps = np.zeros((len(tables), CELLS + 1))
    _add_steps(tables.ravel(), shapes, starts, ends, steps)
    return np.asarray(np.maximum(steps.cumsum(axis=1)[:, :-1], 0) * np.diff(tables))


@kernel
def _add_steps(
    flat: Sums, shapes: Integers, starts: Integers, ends: Integers, steps: Matrix
) -> None:
    one = 1 << CELL_BITS
    for index in range(len(shapes)):
        shape, start, end = shapes[index], starts[index], ends[index]
        slots = interpolate(flat, shape, end) - interpolate(flat, shape, start)
        share = 1.0 / ((slots + 1) * one)
        for position, change in ((start, share), (end, -share)):
            cell, fraction = position >> CELL_BITS, position & (one - 1)
            steps[shape, cell] += change * (one - fraction)
            steps[shape, cell + 1] += change * fraction
