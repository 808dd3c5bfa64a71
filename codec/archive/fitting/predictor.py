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
from codec.archive.fitting.taps import candidate_taps
from codec.archive.model import Predictor, Tap
from codec.archive.planes import Band, Mask
from codec.bitstream.label_maps import Labels
from codec.jit import float_kernel

SHORT_TAPS = 32
"""The taps of the pilot, and of the search for classes."""
PILOT_PIXELS = 16_000
PIXELS_PER_TAP = 40
RANKING_PIXELS, RANKING_SHARE = 24_000, 0.2
WEIGHT_BITS = 2
TAP_PRICE = 3e-4
"""The bits per pixel that a tap must save to be worth the decoder's time."""
SEARCH_PIXELS, MOST_PIXELS = 400_000, 1_200_000
"""The most pixels that find the classes, and that settle their map and weights."""
CLASS_SAMPLE = 12_000
CLASSES_BY_PIXELS = (12_000, 192_000, 500_000, 1_500_000), (1, 16, 16, 24)
"""Sizes of runs, and the classes that they get."""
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
COARSENESS = 2.4
"""Where a step twice as large would lose as many bits in prediction as it saves in the weight."""


def fit_pilot(run: Run) -> Predictor:
    """One quick set of weights, whose errors show how much each pixel should count."""
    labels, patches = np.zeros(run.planes.tiles, np.uint8), sample_patches(run, PILOT_PIXELS)
    emphasis = np.empty(run.means.shape, np.float32)
    steps = abs(np.diff(run.values[:, :: 1 + run.values.size // PILOT_PIXELS]))
    emphasis[:] = run.planes.coded / np.float32(1 + steps.mean())
    return Regression(run, _candidates(run)[:SHORT_TAPS]).fit(labels, 1, patches, emphasis)


def _candidates(run: Run) -> list[Tap]:
    return candidate_taps(run.is_low, run.bands[-1])[: max(2, run.pixels // PIXELS_PER_TAP)]


def fit_predictor(run: Run) -> Predictor:
    """Needs the run predicted roughly, means and spreads."""
    emphasis = np.empty(run.means.shape, np.float32)
    _emphasise(run.values, run.means, run.spreads, run.planes.coded, emphasis)
    count = int(np.interp(run.pixels, *CLASSES_BY_PIXELS))
    taps = _useful_taps(run, count, emphasis)
    labels = classes_by_spread(run, count)
    if count > 1:
        labels = _find_classes(run, taps[:SHORT_TAPS], labels, count, emphasis)
        labels, count = renumbered(labels, run)
    regression = Regression(run, taps)
    predictor = regression.fit(labels, count, sample_patches(run, count * CLASS_SAMPLE), emphasis)
    if count > 1:
        # With all the taps in play, some tiles do better in a neighbour's class.
        patches = sample_patches(run, max(MOST_PIXELS, _one_band(run)))
        bits = class_bits(run, predictor, patches, emphasis, nearby_classes(labels, count))
        labels = best_classes(run, bits, len(patches), labels)
    run.predict_means(replace(predictor, labels=labels))
    _emphasise(run.values, run.means, run.spreads, run.planes.coded, emphasis)
    coarseness = COARSENESS * np.sqrt(min(MOST_PIXELS / run.pixels, 1))
    return regression.refine(labels, sample_patches(run, MOST_PIXELS), emphasis, coarseness)


def _useful_taps(run: Run, classes: int, emphasis: Floats) -> list[Tap]:
    """The nearest first."""
    candidates = _candidates(run)
    patches = sample_patches(run, min(RANKING_PIXELS, run.pixels * RANKING_SHARE))
    ranked, savings = Regression(run, candidates).rank(patches, emphasis)
    # A tap also costs its weights, and saves a little by chance in any sample.
    price = TAP_PRICE + WEIGHT_BITS * classes / run.pixels + 0.5 / (PATCH * len(patches))
    useful = set(ranked[: 1 + np.flatnonzero(savings > price).max(initial=0)])
    return [tap for tap in candidates if tap in useful]


def _one_band(run: Run) -> int:
    """A sample of so many pixels has every tile."""
    return PATCH * int(np.count_nonzero(run.planes.busy_tiles))


def _find_classes(
    run: Run, taps: list[Tap], labels: Labels, count: int, emphasis: Floats
) -> Labels:
    regression, pixels = Regression(run, taps), min(run.pixels, SEARCH_PIXELS)
    # One band is sampled whole every time, and its few classes settle sooner.
    rounds = ROUNDS[1::2] if len(run.bands) == 1 else ROUNDS
    tried = np.ones((*labels.shape, count), np.bool_)
    for turn, (fitting, choosing, kept) in enumerate(rounds):
        patches = sample_patches(run, fitting * pixels, 2 * turn)
        predictor = regression.fit(labels, count, patches, emphasis)
        patches = sample_patches(run, max(choosing * pixels, _one_band(run)), 2 * turn + 1)
        bits = class_bits(run, predictor, patches, emphasis, tried)
        labels = best_classes(run, bits, len(patches), labels)
        cheapest = bits <= np.sort(bits)[..., min(kept, count) - 1, None]
        tried = cheapest | nearby_classes(labels, count)
    return labels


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
