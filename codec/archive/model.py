"""What a run of bands is coded with, and its place in the stream (format.md 3.8)."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from codec.archive.distribution import KNOTS, MAX_DEPTH, MAX_OCTAVE
from codec.archive.filters import SKIP, TAP_SIDE, Classes, Filter, tap_number
from codec.archive.planes import PLANE_LIMIT, REACH, Planes, Source
from codec.bitstream.fields import Integers, Reader, Writer
from codec.bitstream.label_maps import Labels, read_labels, write_labels
from codec.errors import require
from codec.jit import kernel

Tap = tuple[Source, int, int]
"""The plane, and the offset in rows and columns."""

MAX_RUN = 1024
MAX_CLASSES = 64
MAX_TAPS = 255
MAX_SHIFT = 24
MAX_SHAPES = 16
TILT_BIAS_SHIFT = 8
BIAS_LIMIT = (1 << 31) - 1
_FIRST_UNKNOWN, _FIRST_FINISHED = tap_number(Source.OWN, 0, 0), TAP_SIDE**2
_LAST_TAP = Source.OWN_ERROR * TAP_SIDE**2 - 1
DEFAULT_DEPTHS = np.array([210, 125, 92, 52, 32, 14, 8, 4, 1, 0, 1, 4, 8, 14, 32, 52, 92, 125, 210])


@cache
def ring(source: Source, inner: int, outer: int) -> list[Tap]:
    """Taps with inner <= dy^2 + dx^2 <= outer; in the band's own planes, only earlier pixels."""
    own = source in (Source.OWN, Source.OWN_ERROR)
    steps = range(-REACH, REACH + 1)
    return [
        (source, dy, dx)
        for dy in steps
        for dx in steps
        if inner <= dy * dy + dx * dx <= outer and (not own or (dy, dx) < (0, 0))
    ]


SPREAD_GROUPS: list[list[Tap]] = [
    [(Source.OWN_ERROR, 0, -1)],
    [(Source.OWN_ERROR, 0, -2)],
    *(
        [(Source.OWN_ERROR, dy, dx) for dy, dx in group]
        for group in (
            [(-1, 0)],
            [(-1, -1), (-1, 1)],
            [(-2, -1), (-2, 0), (-2, 1), (-1, -2), (-1, 2)],
            [(-2, -2), (-2, 2), (-2, 3), (-1, 3)],
            [*((-3, dx) for dx in range(-2, 4)), (-2, -4), (-2, -3), (-1, -4), (-1, -3)],
            [*((-4, dx) for dx in range(-2, 4)), (-2, 4), (-2, 5), (-1, 4), (-1, 5)],
        )
    ),
    *([(Source(source), 0, 0)] for source in range(Source.PREVIOUS_BLUR, Source.LOW_PULL)),
]
"""The taps of the spread filter. Those of a group share one weight."""
FAR_GROUPS = [6, 7]
_SPREAD_TAPS, _SPREAD_PLACES = np.array(
    sorted((tap_number(*tap), 1 + n) for n, group in enumerate(SPREAD_GROUPS) for tap in group)
).T.copy()
_SPREAD_PLACES = np.append(0, _SPREAD_PLACES)

TILT_TAPS = [
    *ring(Source.LOW_PULL, 0, 5),
    *ring(Source.NEXT_LOW_PULL, 0, 2),
    *ring(Source.SECOND_NEXT_LOW_PULL, 0, 0),
]
_TILT_TAPS = np.array([tap_number(*tap) for tap in TILT_TAPS])
_NO_TILT = Filter(np.zeros(0, np.int64), np.zeros((1, 1), np.int64))


@dataclass(frozen=True)
class Predictor:
    filter: Filter
    shifts: Integers  # (1 + taps,): the bias and each tap's weights are multiples of 2^shift
    labels: Labels  # (tile rows, tile columns)

    @property
    def count(self) -> int:
        return len(self.filter.weights)

    def classes(self, planes: Planes) -> Classes:
        return np.where(planes.busy_tiles > 0, self.labels.view(np.int8), np.int8(SKIP))


@dataclass(frozen=True)
class Model:
    bands: range
    predictor: Predictor
    spread: Integers  # (1 + groups,): the bias, then a weight per group
    tilt: Integers  # (1 + tilt taps,): the bias, then the weights; empty for no tilt
    first_octave: int
    depths: Integers  # (shapes, knots)


def spread_filter(spread: Integers) -> Filter:
    return Filter(_SPREAD_TAPS, spread[None, _SPREAD_PLACES]).without_zeros()


def tilt_filter(tilt: Integers) -> Filter:
    if len(tilt) == 0:
        return _NO_TILT
    weights = tilt[None].copy()
    weights[0, 0] <<= TILT_BIAS_SHIFT
    return Filter(_TILT_TAPS, weights).without_zeros()


def write_models(writer: Writer, models: list[Model]) -> None:
    """All the runs of a layer, and then their maps of classes."""
    for model in models:
        writer.number(len(model.bands))
        _write_weights(writer, model.predictor)
        writer.number(int(model.spread[0]))
        writer.numbers(model.spread[1:])
        writer.number(len(model.tilt) > 0)
        writer.signed(model.tilt)
        writer.number(model.first_octave)
        writer.number(len(model.depths))
        writer.signed(np.diff(model.depths, axis=0, prepend=DEFAULT_DEPTHS[None]).ravel())
    if mapped := [model.predictor for model in models if model.predictor.count > 1]:
        maps = np.stack([predictor.labels for predictor in mapped])
        write_labels(writer, maps, max(predictor.count for predictor in mapped))


def read_models(reader: Reader, count: int, tiles: tuple[int, int], low: bool) -> list[Model]:
    """For a layer of `count` bands."""
    models, remaining = [], range(count)
    while remaining:
        models.append(_read_model(reader, remaining, tiles, low))
        remaining = remaining[len(models[-1].bands) :]
    if mapped := [model.predictor for model in models if model.predictor.count > 1]:
        maps = read_labels(reader, (len(mapped), *tiles), max(each.count for each in mapped))
        for predictor, labels in zip(mapped, maps, strict=True):
            require(labels.max() < predictor.count, "a tile has an unknown class")
            predictor.labels[:] = labels
    return models


def _read_model(reader: Reader, remaining: range, tiles: tuple[int, int], low: bool) -> Model:
    bands = remaining[: reader.number("the length of a run", 1, min(len(remaining), MAX_RUN))]
    predictor = Predictor(*_read_weights(reader), np.zeros(tiles, np.uint8))
    spread = np.empty(1 + len(SPREAD_GROUPS), np.int64)
    spread[0] = reader.number("the spread's bias", 0, BIAS_LIMIT)
    spread[1:] = reader.numbers("spread weights", len(SPREAD_GROUPS), PLANE_LIMIT)
    tilted = reader.number("the tilt flag", 0, 0 if low else 1)
    tilt = reader.signed("tilt weights", tilted * (1 + len(TILT_TAPS)), PLANE_LIMIT)
    first_octave = reader.number("the first octave", 0, MAX_OCTAVE)
    shapes = reader.number("the number of shapes", 1, MAX_SHAPES)
    depths = reader.signed("depths", shapes * len(KNOTS), MAX_DEPTH).reshape(shapes, -1)
    require(_add_up_depths(depths), "a depth is out of range")
    return Model(bands, predictor, spread, tilt, first_octave, depths)


def _write_weights(writer: Writer, predictor: Predictor) -> None:
    steps = predictor.filter.weights >> predictor.shifts
    centre = np.sort(steps, axis=0)[len(steps) // 2]
    writer.ascending(predictor.filter.taps)
    writer.signed(np.diff(predictor.shifts, prepend=0))
    writer.signed(centre)
    writer.number(len(steps))
    if len(steps) > 1:
        writer.signed(steps - centre)


def _read_weights(reader: Reader) -> tuple[Filter, Integers]:
    taps = reader.ascending("taps", MAX_TAPS, _LAST_TAP)
    known, finished = taps.searchsorted((_FIRST_UNKNOWN, _FIRST_FINISHED))
    require(known == finished, "a tap reads a pixel not yet decoded")
    shifts = reader.signed("shifts", 1 + len(taps), MAX_SHIFT).cumsum()
    centre = reader.signed("weights", len(shifts), BIAS_LIMIT)
    if (count := reader.number("the number of classes", 1, MAX_CLASSES)) > 1:
        weights = reader.signed_rows("weights", count, len(shifts), BIAS_LIMIT)
    else:
        weights = np.zeros((1, len(shifts)), np.int64)
    require(_scale_weights(weights, centre, shifts), "a shift or a weight is out of range")
    return Filter(taps, weights), shifts


@kernel
def _scale_weights(weights: Integers, centre: Integers, shifts: Integers) -> bool:
    """Turn offsets from the centre into weights, and tell whether all keep to their limits."""
    for index, shift in enumerate(shifts):
        if not 0 <= shift <= MAX_SHIFT:
            return False
        for group in range(len(weights)):
            weights[group, index] = (centre[index] + weights[group, index]) << shift
            if abs(weights[group, index]) > (PLANE_LIMIT if index else BIAS_LIMIT):
                return False
    return True


@kernel
def _add_up_depths(depths: Integers) -> bool:
    """Turn differences into depths, and tell whether all keep to their limits."""
    for knot, depth in enumerate(DEFAULT_DEPTHS):
        for shape in range(len(depths)):
            depths[shape, knot] = depth = depth + depths[shape, knot]
            if not 0 <= depth <= MAX_DEPTH:
                return False
    return True
