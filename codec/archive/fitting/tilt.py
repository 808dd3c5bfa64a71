"""Fitting the filter that predicts whether a high band's value is even."""

import numpy as np

from codec.archive.band_encoder import Run
from codec.archive.distribution import MEAN_BITS, TILT_SHIFT
from codec.archive.fitting.predictor import TAP_PRICE
from codec.archive.fitting.products import Features, correlate, gram, sample_patches
from codec.archive.fitting.solvers import factorise, rank_features, solve_on_grid
from codec.archive.model import TILT_BIAS_SHIFT, TILT_TAPS
from codec.archive.planes import PLANE_LIMIT
from codec.bitstream.fields import Integers

SAMPLE_PIXELS = 30_000
WEIGHT_BITS = 8


def fit_tilt(run: Run) -> Integers:
    """Regress +1 for even and -1 for odd on the pulls; that expectation is twice the tilt."""
    none = np.zeros(0, np.int64)
    if run.is_low:
        return none
    features = Features.of(run, [[tap] for tap in TILT_TAPS])
    some, every = sample_patches(run, SAMPLE_PIXELS), sample_patches(run, run.means.size)
    features.gains[:] = 1  # pulls fit the limit as they are
    coded = np.empty(run.values.shape, np.float32)
    coded[:] = run.planes.coded
    matrix = np.zeros((len(TILT_TAPS) + 2,) * 2)
    matrix[:-1, :-1] = gram(run, features, [some], coded)[0] * (len(every) / len(some))
    matrix += np.eye(len(matrix))
    signs = (1 - 2 * (run.values.astype(np.int8) & 1)).astype(np.float32)
    matrix[-1, :-1] = matrix[:-1, -1] = correlate(run, features, [every], coded, signs)[0]
    order, savings = rank_features(matrix, [0])
    profits = savings[1:] / (2 * np.log(2)) - (TAP_PRICE * run.pixels + WEIGHT_BITS)
    if profits.cumsum().max() < WEIGHT_BITS * len(TILT_TAPS) / 4:
        return none
    useless = order[2 + profits.cumsum().argmax() :]
    matrix[useless] = matrix[:, useless] = 0
    factors = factorise(matrix[None])
    step = 2 / (1 << MEAN_BITS + TILT_SHIFT)
    steps = np.array([step * (1 << TILT_BIAS_SHIFT)] + [step] * len(TILT_TAPS))
    return np.asarray(solve_on_grid(factors, steps, steps * (PLANE_LIMIT - 1))[0])
