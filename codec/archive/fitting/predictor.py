"""Fitting the classes of weights that predict a pixel from its neighbours in space and time.

Classes follow the tissue and the scanner's resampling, which stay in place, so one map serves all
the bands of a run. Weights and map are fitted to each other in turn, with a short list of taps.
"""

from dataclasses import replace

import numpy as np

from codec.archive.band_encoder import Run
from codec.archive.filters import Sums
from codec.archive.fitting.classes import (
    best_classes,
    class_bits,
    classes_by_spread,
    nearby_classes,
    renumbered,
)
from codec.archive.fitting.products import PATCH, Floats, sample_patches
from codec.archive.fitting.regression import ONE, Regression
from codec.archive.model import MAX_TAPS, Predictor
from codec.archive.planes import Band, Mask
from codec.bitstream.label_maps import Labels
from codec.jit import float_kernel

SHORT_TAPS = 40
PILOT_PIXELS = 20_000
MOST_PIXELS = 400_000
PIXELS_PER_CLASS, MOST_CLASSES = 12_000, 16
ROUNDS = (
    (0.1, 0.2, 8),
    (0.1, 0.25, 4),
    (0.1, 0.3, 3),
    (0.1, 0.4, 2),
    (0.15, 0.5, 2),
    (0.25, 1.0, 1),
)
"""For each round: the share of the pixels that fits the weights, the share that picks the classes,
and how many classes stay in the running for a tile."""
COARSENESS = 2.8
"""Where a step twice as large would lose as many bits in prediction as it saves in the weight."""


def fit_pilot(run: Run) -> Predictor:
    """One quick set of weights, whose errors show how much each pixel should count."""
    labels, patches = np.zeros(run.planes.tiles, np.uint8), sample_patches(run, PILOT_PIXELS)
    emphasis = np.empty(run.means.shape, np.float32)
    steps = abs(np.diff(run.values[:, :: 1 + run.values.size // PILOT_PIXELS]))
    emphasis[:] = run.planes.coded / np.float32(1 + steps.mean())
    return Regression(run, SHORT_TAPS).fit(labels, 1, patches, emphasis)


def fit_predictor(run: Run) -> Predictor:
    """Needs the run predicted roughly, means and spreads."""
    emphasis = np.empty(run.means.shape, np.float32)
    _emphasise(run.values, run.means, run.spreads, run.planes.coded, emphasis)
    count = min(max(run.pixels // PIXELS_PER_CLASS, 1), MOST_CLASSES)
    labels = classes_by_spread(run, count)
    if count > 1:
        rough = _find_classes(run, labels, count, emphasis)
        run.predict_means(rough)
        _emphasise(run.values, run.means, run.spreads, run.planes.coded, emphasis)
        labels, count = renumbered(rough.labels, run)
    patches = sample_patches(run, MOST_PIXELS)
    coarseness = COARSENESS * np.sqrt(min(MOST_PIXELS / run.pixels, 1))
    predictor = Regression(run, MAX_TAPS).fit(labels, count, patches, emphasis, coarseness)
    if count == 1:
        return predictor
    # With all the taps in play, some tiles do better in a neighbour's class.
    patches = sample_patches(run, run.means.size)
    bits = class_bits(run, predictor, patches, emphasis, nearby_classes(labels, count))
    return replace(predictor, labels=best_classes(run, bits, len(patches), labels))


def _find_classes(run: Run, labels: Labels, count: int, emphasis: Floats) -> Predictor:
    regression, pixels = Regression(run, SHORT_TAPS), min(run.pixels, MOST_PIXELS)
    every_tile = PATCH * int(np.count_nonzero(run.planes.busy_tiles))
    # One band is sampled whole every time, and its few classes settle sooner.
    rounds = ROUNDS[1::2] if len(run.bands) == 1 else ROUNDS
    tried = np.ones((*labels.shape, count), np.bool_)
    for turn, (fitting, choosing, kept) in enumerate(rounds):
        patches = sample_patches(run, fitting * pixels, 2 * turn)
        predictor = regression.fit(labels, count, patches, emphasis)
        patches = sample_patches(run, max(choosing * pixels, every_tile), 2 * turn + 1)
        bits = class_bits(run, predictor, patches, emphasis, tried)
        labels = best_classes(run, bits, len(patches), labels)
        cheapest = bits <= np.sort(bits)[..., min(kept, count) - 1, None]
        tried = cheapest | nearby_classes(labels, count)
    return replace(predictor, labels=labels)


@float_kernel
def _emphasise(values: Band, means: Sums, spreads: Sums, coded: Mask, out: Floats) -> None:
    """The weights of a Student-t fit, scaled so that errors have a variance of about one."""
    freedom, floor = np.float32(12), np.float32(0.005)
    sigma_per_spread = np.float32(1.25 / ONE)
    for band in range(len(values)):
        for y in range(coded.shape[0]):
            for x in range(coded.shape[1]):
                mean = np.float32(means[band, y, x]) / np.float32(ONE)
                error = np.float32(values[band, y, x]) - mean
                sigma = np.float32(spreads[band, y, x]) * sigma_per_spread
                variance = sigma * sigma + error * error / freedom + floor
                out[band, y, x] = np.float32(coded[y, x]) / np.sqrt(variance)
