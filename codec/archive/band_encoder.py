"""Predicting a run of bands with a given model: the mirror of band_decoder.py (format.md 3.9).

The encoder has every pixel at hand, so it filters whole bands at once.
"""

import numpy as np

from codec.archive.distribution import TOTAL, Prediction, Tables, build_tables, predict, slots_of
from codec.archive.filters import Filter, Sums, filter_bands
from codec.archive.model import Model, Predictor, spread_filter, tilt_filter
from codec.archive.planes import (
    SEGMENT,
    Band,
    Grid,
    Layer,
    Mask,
    Planes,
    Source,
    pad_row,
    saturate,
)
from codec.archive.rans import Slots
from codec.archive.residuals import error_of, pull_of
from codec.bitstream.fields import Integers
from codec.jit import Lanes, inline, kernel, lanes


class Run:
    """Consecutive bands of a layer, with the sums that the filters last gave for them.

    All its arrays are (bands, rows, columns), in whole tiles.
    """

    def __init__(
        self, planes: Planes, layer: Layer, bands: range, values: Band, limits: tuple[int, int]
    ) -> None:
        self.planes, self.layer, self.bands, self.limits = planes, layer, bands, limits
        self.is_low = layer is planes.low
        self.pixels = len(bands) * int(planes.busy_tiles.sum())
        self.sums: Sums = np.zeros((3, len(bands), *planes.coded.shape), np.int32)
        self.means, self.spreads, self.tilts = self.sums
        self.values: Band = np.zeros(self.means.shape, np.int32)
        rows, columns = planes.shape
        np.multiply(values, planes.coded[:rows, :columns], out=self.values[:, :rows, :columns])
        self._one_class = (planes.busy_tiles > 0).astype(np.int8) - np.int8(1)
        # Every prediction starts from the same running mean. The first band overwrites it anyway.
        self._error_sums = planes.error_sums.copy() if bands.start else None
        for number, band in zip(bands, self.values, strict=True):
            _store_values(planes.grid, layer.origins[number, Source.OWN], band[:rows])
            planes.take_values(layer, number)

    def predict_means(self, predictor: Predictor) -> None:
        """Fill `means` and the error planes."""
        planes, layer = self.planes, self.layer
        pairs, classes = predictor.filter.pairs(layer, self.bands), predictor.classes(planes)
        if self._error_sums is not None:
            planes.error_sums[:] = self._error_sums
        coded = planes.coded[: planes.shape[0]]
        for index, number in enumerate(self.bands):
            means, origin = self.means[index], layer.origins[number, Source.OWN_ERROR]
            filter_bands(planes.grid, pairs, index, classes, means[None])
            _store_errors(planes.grid, origin, self.values[index], means, coded)
            planes.take_errors(layer, number)

    def predict_spreads(self, spread: Integers) -> None:
        self._filter(spread_filter(spread), self.spreads)

    def predict_tilts(self, tilt: Integers) -> None:
        if len(tilt):
            self._filter(tilt_filter(tilt), self.tilts)

    def predict(self, model: Model) -> None:
        self.predict_means(model.predictor)
        self.predict_spreads(model.spread)
        self.predict_tilts(model.tilt)

    def finish(self, model: Model) -> Slots:
        """Leave the pulls for the high bands. The run's slots take the place of its sums."""
        planes, coded = self.planes, self.planes.coded[: self.planes.shape[0]]
        for index, number in enumerate(self.bands if self.layer.leaves_pulls else ()):
            origin = self.layer.origins[number, Source.LOW_PULL]
            _store_pulls(planes.grid, origin, self.values, self.sums, index, coded)
        tables = build_tables(model.depths, model.first_octave, *self.limits)
        _replace_by_slots(self.values, self.sums, planes.coded, tables)
        return self.sums[:2]

    def _filter(self, whole: Filter, out: Sums) -> None:
        filter_bands(self.planes.grid, whole.pairs(self.layer, self.bands), 0, self._one_class, out)


@inline
def prediction_at(sums: Sums, pixel: int) -> Prediction:
    """For the segment that starts at a pixel of a run."""
    size = sums.size // 3
    mean, spread = lanes.load(sums, pixel, SEGMENT), lanes.load(sums, size + pixel, SEGMENT)
    return predict(mean, spread, lanes.load(sums, 2 * size + pixel, SEGMENT))


@inline
def is_coded(coded: Mask, pixel: int) -> Lanes:
    return lanes.load(coded, pixel, SEGMENT) != 0


@inline
def _store(grid: Grid, origin: int, y: int, x: int, entries: Lanes) -> None:
    lanes.store(grid.pixels, origin + y * grid.stride + x, lanes.convert(entries, np.int16))


@kernel
def _store_values(grid: Grid, origin: int, values: Band) -> None:
    rows, width = values.shape
    for y in range(rows):
        for x in range(0, width, SEGMENT):
            _store(grid, origin, y, x, saturate(lanes.load(values, y * width + x, SEGMENT)))
        pad_row(grid, origin + y * grid.stride)


@kernel
def _store_errors(grid: Grid, origin: int, values: Band, means: Sums, coded: Mask) -> None:
    rows, width = coded.shape
    for y in range(rows):
        for x in range(0, width, SEGMENT):
            pixel = y * width + x
            error = error_of(lanes.load(values, pixel, SEGMENT), lanes.load(means, pixel, SEGMENT))
            _store(grid, origin, y, x, lanes.where(is_coded(coded, pixel), error, 0))
        pad_row(grid, origin + y * grid.stride)


@kernel
def _store_pulls(grid: Grid, origin: int, values: Band, sums: Sums, band: int, coded: Mask) -> None:
    rows, width = coded.shape
    for y in range(rows):
        for x in range(0, width, SEGMENT):
            pixel = band * values[0].size + y * width + x
            pull = pull_of(lanes.load(values, pixel, SEGMENT), prediction_at(sums, pixel))
            _store(grid, origin, y, x, lanes.where(is_coded(coded, y * width + x), pull, 0))


@kernel
def _replace_by_slots(values: Band, sums: Sums, coded: Mask, tables: Tables) -> None:
    """A pixel that is not coded gets all the slots, which leaves the coder's state as it is."""
    for start in range(0, values.size, coded.size):
        for place in range(0, coded.size, SEGMENT):
            pixel, wanted = start + place, is_coded(coded, place)
            value = lanes.load(values, pixel, SEGMENT)
            first, end = slots_of(tables, prediction_at(sums, pixel), value)
            lanes.store(sums, pixel, lanes.where(wanted, first, 0))
            lanes.store(sums, values.size + pixel, lanes.where(wanted, end - first, TOTAL))
