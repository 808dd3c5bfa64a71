"""Encoding a run of bands with a given model: the mirror of band_decoder.py (format.md 3.9).

The encoder has every pixel at hand, so all its filtering is done in vectors.
"""

import numpy as np
from numpy.typing import NDArray

from codec.archive.band_decoder import STATE_FLOOR, STATES, WORD_BITS
from codec.archive.distribution import (
    PRECISION,
    TOTAL,
    Tables,
    build_tables,
    reciprocal,
    shape_of,
    slots_of,
    spread_of,
    tilt_of,
)
from codec.archive.fields import Integers, Words
from codec.archive.filters import Sums, filter_band
from codec.archive.model import Model, Predictor, spread_filter, tilt_filter
from codec.archive.planes import (
    TILE_COLUMNS,
    TILE_ROWS,
    Band,
    Layer,
    Mask,
    Pixels,
    Planes,
    Source,
    store_row,
)
from codec.archive.residuals import store_errors, store_pulls
from codec.jit import at, kernel, put, wide


class Run:
    """Consecutive bands of a layer, with the means and spreads last predicted for them."""

    def __init__(
        self, planes: Planes, layer: Layer, bands: range, values: Band, limits: tuple[int, int]
    ) -> None:
        self.planes, self.layer, self.bands, self.values = planes, layer, bands, values
        self.limits = limits
        self.is_low = layer is planes.low
        self.pixels = len(bands) * int(planes.busy_tiles.sum())
        shape = len(bands), planes.tiles[0] * TILE_ROWS, planes.tiles[1] * TILE_COLUMNS
        self.means: Sums = np.zeros(shape, np.int32)
        self.spreads: Sums = np.zeros(shape, np.int32)
        self.far_spreads: Sums = np.zeros(shape, np.int32)  # without the taps to the left
        self.tilts: Sums = np.zeros(shape, np.int32)
        self._one_class = (planes.busy_tiles > 0).astype(np.int8) - np.int8(1)
        # Every prediction starts from the same running mean. The first band overwrites it anyway.
        self._error_sums = layer.sums[Source.MEAN_ERROR].copy() if bands.start else None
        for number, band in zip(bands, values, strict=True):
            origin = layer.origins[number, Source.OWN]
            _store_band(planes.pixels, origin, planes.stride, band, planes.background)
            layer.update_mean(planes.pixels, number, Source.MEAN)

    def coded_pixels(self) -> NDArray[np.float32]:
        """An array like `means`: 1 for each pixel that is coded, and 0 elsewhere."""
        ones = np.zeros(self.means.shape, np.float32)
        rows, columns = self.planes.background.shape
        ones[:, :rows, :columns] = self.planes.background == 0
        return ones

    def predict_means(self, predictor: Predictor) -> None:
        """Fill `means` and the error planes."""
        planes, layer = self.planes, self.layer
        pairs, classes = predictor.filter.pairs(layer, self.bands), predictor.classes(planes)
        if self._error_sums is not None:
            layer.sums[Source.MEAN_ERROR][:] = self._error_sums
        for index, number in enumerate(self.bands):
            means, origin = self.means[index], layer.origins[number, Source.OWN_ERROR]
            filter_band(planes.pixels, planes.stride, pairs, index, classes, means)
            _store_errors(
                planes.pixels, origin, planes.stride, self.values[index], means, planes.background
            )
            layer.update_mean(planes.pixels, number, Source.MEAN_ERROR)

    def predict_spreads(self, spread: Integers) -> None:
        planes, whole = self.planes, spread_filter(spread)
        pairs = whole.pairs(self.layer, self.bands, ~whole.stages()[2])
        left = whole.left_weights()[0]
        for index, number in enumerate(self.bands):
            far, origin = self.far_spreads[index], self.layer.origins[number, Source.OWN_ERROR]
            filter_band(planes.pixels, planes.stride, pairs, index, self._one_class, far)
            _add_left(planes.pixels, origin, planes.stride, left, far, self.spreads[index])

    def predict_tilts(self, tilt: Integers) -> None:
        if len(tilt):
            pixels, stride = self.planes.pixels, self.planes.stride
            pairs = tilt_filter(tilt).pairs(self.layer, self.bands)
            for index, tilts in enumerate(self.tilts):
                filter_band(pixels, stride, pairs, index, self._one_class, tilts)

    def predict(self, model: Model) -> None:
        self.predict_means(model.predictor)
        self.predict_spreads(model.spread)
        self.predict_tilts(model.tilt)

    def encode(self, model: Model) -> Words:
        """The code for the bands, once they have been predicted with `model`."""
        planes = self.planes
        for index, number in enumerate(self.bands if self.layer.feeds_high else ()):
            _store_pulls(
                planes.pixels, self.layer.origins[number, Source.LOW_PULL], planes.stride,
                self.values[index], self.means[index], self.spreads[index], planes.background,
            )  # fmt: skip
        tables = build_tables(model.depths, model.first_octave, *self.limits)
        words = np.empty(self.pixels + 2 * STATES, np.uint32)
        start = _encode(
            self.values, self.means, self.spreads, self.far_spreads, self.tilts, planes.background,
            tables, words, np.full(STATES, STATE_FLOOR, np.int64),
            *np.empty((2, self.values.shape[2]), np.int32),
        )  # fmt: skip
        return words[start:].copy()


@kernel
def _store_errors(
    pixels: Pixels, origin: int, stride: int, values: Band, means: Sums, background: Mask
) -> None:
    for y in range(len(values)):
        store_errors(pixels, origin + y * stride, stride, values[y], means[y], background[y])


@kernel
def _store_pulls(
    pixels: Pixels,
    origin: int,
    stride: int,
    values: Band,
    means: Sums,
    spreads: Sums,
    background: Mask,
) -> None:
    for y in range(len(values)):
        store_pulls(pixels, origin + y * stride, values[y], means[y], spreads[y], background[y])


@kernel
def _store_band(pixels: Pixels, origin: int, stride: int, values: Band, background: Mask) -> None:
    for y in range(len(values)):
        store_row(pixels, origin + y * stride, stride, values[y], background[y])


@kernel
def _add_left(
    pixels: Pixels, origin: int, stride: int, weights: Sums, far: Sums, spreads: Sums
) -> None:
    first, second = weights[0], weights[1]
    for y in range(far.shape[0]):
        start = origin + y * stride
        for x in range(far.shape[1]):
            left = first * at(pixels, start + x - 1) + second * at(pixels, start + x - 2)
            spreads[y, x] = spread_of(far[y, x] + left)


@kernel
def _encode(
    values: Band, means: Sums, spreads: Sums, far_spreads: Sums, tilts: Sums, background: Mask,
    tables: Tables, words: Words, states: Integers, firsts: Sums, sizes: Sums,
) -> int:  # fmt: skip
    """Fill `words` from the end, last pixel first, and return where the code starts."""
    start = len(words)
    bands, rows, columns = values.shape
    for line in range(bands * rows - 1, -1, -1):
        band, y = divmod(line, rows)
        for x in range(columns):
            if background[y, x]:
                sizes[x] = 0
                continue
            shape = shape_of(far_spreads[band, y, x], tables.first_octave, tables.last_shape)
            tilt, inverse = tilt_of(tilts[band, y, x]), reciprocal(spreads[band, y, x])
            first, end = slots_of(
                tables, shape, values[band, y, x], means[band, y, x], tilt, inverse
            )
            firsts[x], sizes[x] = first, end - first
        start = _encode_row(firsts, sizes, states, words, start)
    start -= 2 * STATES
    for index in range(STATES):
        words[start + 2 * index] = states[index]
        words[start + 2 * index + 1] = states[index] >> WORD_BITS
    return start


@kernel
def _encode_row(firsts: Sums, sizes: Sums, states: Integers, words: Words, start: int) -> int:
    for x in range(len(sizes) - 1, -1, -1):
        size = at(sizes, x)
        if size:
            state = at(states, x % STATES)
            full = state >> (63 - PRECISION) >= size
            put(words, start - 1, state)
            start -= full
            state >>= WORD_BITS * full
            quotient = wide(np.uint64(state) // np.uint64(size))
            put(states, x % STATES, state + quotient * (TOTAL - size) + at(firsts, x))
    return start
