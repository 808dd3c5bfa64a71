"""The least-squares problem of predicting a run's pixels from a list of taps."""

from itertools import pairwise

import numpy as np

from codec.archive.band_encoder import Run
from codec.archive.distribution import MEAN_BITS
from codec.archive.filters import Filter, tap_number
from codec.archive.fitting.products import (
    PATCH,
    RESOLUTION,
    Features,
    Floats,
    Matrix,
    correlate,
    gram,
    typical_error,
)
from codec.archive.fitting.solvers import factorise, rank_features, solve_on_grid
from codec.archive.fitting.taps import is_near
from codec.archive.model import BIAS_LIMIT, MAX_SHIFT, Predictor, Tap
from codec.archive.planes import PLANE_LIMIT, Source
from codec.bitstream.fields import Integers
from codec.bitstream.label_maps import Labels

ONE = 1 << MEAN_BITS
TARGET = (Source.OWN, 0, 0)
DAMPING = 0.025
"""The share of the mean curvature that each class gets besides its own."""
RIDGE = 2.0
"""Draws weights towards zero, against errors that are scaled to a variance of one."""


class Regression:
    """Its matrices hold the constant first, then the taps, and the pixel itself last."""

    def __init__(self, run: Run, taps: list[Tap]) -> None:
        self._run, self._candidates = run, taps
        self._taps = np.array([tap_number(*tap) for tap in taps])
        # Rounded features are exact enough only for differences from a nearby pixel, the anchor.
        every = [*taps, TARGET]
        bright = every if run.is_low else [tap for tap in taps if tap[0] >= Source.LOW]
        self._features = Features.of(run, [[tap] for tap in every], bright)
        self._anchor = 1 + every.index((bright or taps)[0])
        self._anchored = np.append(False, self._features.anchored)

    def fit(self, labels: Labels, count: int, patches: Integers, emphasis: Floats) -> Predictor:
        """Weights for each class."""
        groups = _by_class(labels, count, patches)
        self._sampled = np.array([len(group) for group in groups])
        self._products = self._matrices(groups, emphasis)
        return self._solve(self._products, labels, 0)

    def refine(
        self, labels: Labels, patches: Integers, emphasis: Floats, coarseness: float
    ) -> Predictor:
        """A step of Newton's method from the last fit, with which the run must be predicted.

        The slope is cheap and comes from these patches, and the curvature from that fit's few.
        Weights are rounded to `coarseness` times their statistical uncertainty.
        """
        run, groups = self._run, _by_class(labels, len(self._products), patches)
        errors = np.multiply(run.means, np.float32(-1 / ONE), dtype=np.float32)
        np.add(errors, run.values, out=errors, dtype=np.float32)
        slopes = correlate(run, self._features, groups, emphasis, errors)
        slopes += self._anchored * slopes[:, self._anchor, None]
        sizes = np.array([len(group) for group in groups])
        matrices = self._products * ((sizes + 1) / (self._sampled + 1))[:, None, None]
        # A class's sample may lack its rare edges, and would then step too far.
        matrices += DAMPING * matrices.mean(axis=0)
        due = np.einsum("cij,cj->ci", matrices[:, :-1, :-1], self._weights / ONE)
        matrices[:, -1, :-1] = due + slopes[:, :-1]
        return self._solve(matrices, labels, coarseness)

    def _solve(self, matrices: Matrix, labels: Labels, coarseness: float) -> Predictor:
        factors = factorise(matrices)
        certainty = np.sqrt(np.mean(factors.diagonal(0, 1, 2)[:, :-1] ** 2, axis=0))
        steps = np.maximum(coarseness * ONE / (certainty + 1e-9), 1)
        most = [MAX_SHIFT] + [MEAN_BITS - 2] * len(self._taps)
        shifts = np.minimum(np.rint(np.log2(steps)), most).astype(np.int64)
        limits = np.array([BIAS_LIMIT // 2] + [PLANE_LIMIT] * len(self._taps)) / ONE
        self._weights: Integers = solve_on_grid(factors, (1 << shifts) / ONE, limits) << shifts
        used = np.flatnonzero(self._weights[:, 1:].any(axis=0))
        used = used[self._taps[used].argsort()]
        columns = np.append(0, 1 + used)
        fitted = Filter(self._taps[used], self._weights.take(columns, axis=1))
        return Predictor(fitted, shifts[columns], labels)

    def rank(self, patches: Integers, emphasis: Floats) -> tuple[list[Tap], Matrix]:
        """The taps, the most useful first, and the bits per pixel that each saves."""
        (matrix,) = self._matrices([patches[patches[:, 0].argsort(kind="stable")]], emphasis)
        matrix[0, 0] += 1e-9
        near = [1 + index for index, tap in enumerate(self._candidates) if is_near(tap)]
        order, savings = rank_features(matrix, [0, self._anchor, *near])
        bits = savings[order > 0] / (2 * np.log(2) * PATCH * len(patches))
        return [self._candidates[index - 1] for index in order[order > 0]], bits

    def _matrices(self, groups: list[Integers], emphasis: Floats) -> Matrix:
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
        return matrices


def _by_class(labels: Labels, count: int, patches: Integers) -> list[Integers]:
    """Within a class band by band, so that neighbouring patches share the cache."""
    classes = labels[patches[:, 1], patches[:, 2]]
    order = patches[:, 0].astype(np.uint16).argsort(kind="stable")
    ordered = patches.take(order[classes[order].argsort(kind="stable")], axis=0)
    ends = np.bincount(classes, minlength=count).cumsum().tolist()
    return [ordered[start:end] for start, end in pairwise([0, *ends])]
