"""Fitting the filter that predicts the size of a pixel's error from the errors around it."""

import numpy as np

from codec.archive.band_encoder import Run
from codec.archive.distribution import ERROR_BITS, MEAN_BITS, SPREAD_BITS, SPREAD_SHIFT
from codec.archive.filters import Sums
from codec.archive.fitting.products import (
    Features,
    Floats,
    Matrix,
    gram,
    sample_patches,
    typical_error,
)
from codec.archive.fitting.solvers import solve_non_negative
from codec.archive.model import BIAS_LIMIT, FAR_GROUPS, SPREAD_GROUPS
from codec.archive.planes import PLANE_LIMIT, Band, Mask, Source
from codec.bitstream.fields import Integers
from codec.jit import float_kernel

ONE = 1 << (SPREAD_BITS + SPREAD_SHIFT - ERROR_BITS)
_FEATURES = [*SPREAD_GROUPS, [(Source.OWN_ERROR, 0, 0)]]
_LIMITS = [BIAS_LIMIT] + [PLANE_LIMIT] * len(SPREAD_GROUPS)
NEARBY_MEAN = np.array([2 * ONE, *[ONE // 12] * 5, *[0] * (len(SPREAD_GROUPS) - 5)])
"""A start: the mean of the twelve nearest errors, and half a grey level."""
SAMPLE_PIXELS = 50_000
OUTLIER = 4
FAR_GAIN = 0.002
"""The share of the squared error that the far groups must remove to be worth the decoder's time."""


def refit_spread(run: Run) -> Integers:
    """One step towards maximum likelihood, by least squares weighted with the current spreads."""
    emphasis = np.empty(run.means.shape, np.float32)
    _invert(run.values, run.means, run.spreads, run.planes.coded, emphasis)
    features = Features.of(run, _FEATURES)
    features.gains[0] *= 4 * typical_error(emphasis)
    (matrix,) = gram(run, features, [sample_patches(run, SAMPLE_PIXELS)], emphasis)
    spread = np.minimum(np.rint(_solve(matrix) * ONE), _LIMITS).astype(np.int64)
    run.predict_spreads(spread)
    return spread


def _solve(matrix: Matrix) -> Matrix:
    def squared_error(weights: Matrix) -> float:
        misses = np.append(weights, -1)
        return float((matrix * np.outer(misses, misses)).sum())

    without_far = matrix.copy()
    without_far[np.add(FAR_GROUPS, 1)] = 0
    near, every = solve_non_negative(without_far), solve_non_negative(matrix)
    return every if squared_error(every) < (1 - FAR_GAIN) * squared_error(near) else near


@float_kernel
def _invert(values: Band, means: Sums, spreads: Sums, coded: Mask, emphasis: Floats) -> None:
    """An error far beyond its spread, as at the rim of a flat area, must not steer the fit."""
    floor, least_share = np.float32(1 << MEAN_BITS - 3), np.float32(1 / OUTLIER)
    for band in range(len(spreads)):
        for y in range(coded.shape[0]):
            for x in range(coded.shape[1]):
                error = np.float32(np.int32((values[band, y, x] << MEAN_BITS) - means[band, y, x]))
                size = max(np.float32(spreads[band, y, x]), abs(error) * least_share) + floor
                emphasis[band, y, x] = np.float32(coded[y, x]) * np.float32(ONE) / size
