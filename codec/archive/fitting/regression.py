"""The least-squares problem of predicting a run's pixels from a list of taps."""

import numpy as np

from codec.archive.band_encoder import Run
from codec.archive.distribution import MEAN_BITS
from codec.archive.filters import Filter, tap_number
from codec.archive.fitting.products import RESOLUTION, Features, Floats, Matrix, gram, typical_error
from codec.archive.fitting.solvers import factorise, solve_on_grid
from codec.archive.fitting.taps import candidate_taps
from codec.archive.model import BIAS_LIMIT, MAX_SHIFT, Predictor
from codec.archive.planes import PLANE_LIMIT, Source
from codec.bitstream.fields import Integers
from codec.bitstream.label_maps import Labels

ONE = 1 << MEAN_BITS
TARGET = (Source.OWN, 0, 0)
PIXELS_PER_TAP = 40
RIDGE = 10.0
"""Draws weights towards zero, against errors that are scaled to a variance of one."""


class Regression:
    """Its matrices hold the constant first, then the taps, and the pixel itself last."""

    def __init__(self, run: Run, most_taps: int) -> None:
        self._run = run
        count = min(max(2, run.pixels // PIXELS_PER_TAP), most_taps)
        taps = candidate_taps(run.is_low, run.bands[-1])[:count]
        self._taps = np.array([tap_number(*tap) for tap in taps])
        # Rounded features are exact enough only for differences from a nearby pixel, the anchor.
        every = [*taps, TARGET]
        bright = every if run.is_low else [tap for tap in taps if tap[0] >= Source.LOW]
        self._features = Features.of(run, [[tap] for tap in every], bright)
        self._anchor = 1 + every.index((bright or taps)[0])
        self._anchored = np.append(False, self._features.anchored)

    def fit(
        self, labels: Labels, count: int, patches: Integers, emphasis: Floats, coarseness: float = 0
    ) -> Predictor:
        """Weights for each class, rounded to `coarseness` times their statistical uncertainty."""
        classes = labels[patches[:, 1], patches[:, 2]]
        ends = np.bincount(classes, minlength=count).cumsum()[:-1]
        factors = self._factors(np.split(patches[classes.argsort(kind="stable")], ends), emphasis)
        certainty = np.sqrt(np.mean(factors.diagonal(0, 1, 2)[:, :-1] ** 2, axis=0))
        steps = np.maximum(coarseness * ONE / (certainty + 1e-9), 1)
        most = [MAX_SHIFT] + [MEAN_BITS - 2] * len(self._taps)
        shifts = np.minimum(np.rint(np.log2(steps)), most).astype(np.int64)
        limits = np.array([BIAS_LIMIT // 2] + [PLANE_LIMIT] * len(self._taps)) / ONE
        weights = solve_on_grid(factors, (1 << shifts) / ONE, limits) << shifts
        used = np.flatnonzero(weights[:, 1:].any(axis=0))
        used = used[self._taps[used].argsort()]
        columns = np.append(0, 1 + used)
        fitted = Filter(self._taps[used], weights.take(columns, axis=1))
        return Predictor(fitted, shifts[columns], labels)

    def _factors(self, groups: list[Integers], emphasis: Floats) -> Matrix:
        # The constant and the anchor are no differences: their size has to follow the errors'.
        error, (lowest, highest) = typical_error(emphasis), self._run.limits
        self._features.gains[0] = 4 * RESOLUTION * error
        self._features.gains[self._anchor] = RESOLUTION * min(
            64 * error / (1 + highest - lowest), 1
        )
        matrices = gram(self._run, self._features, groups, emphasis)
        matrices += self._anchored[:, None] * matrices[:, None, self._anchor]
        matrices += matrices[:, :, self._anchor, None] * self._anchored
        diagonal = np.arange(1, matrices.shape[1])
        matrices[:, diagonal, diagonal] += RIDGE
        return factorise(matrices)
