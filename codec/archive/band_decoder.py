"""Decoding the bands of a layer, pixel by pixel (format.md 3.9).

Of a filter's taps, those in finished planes are summed for four rows at once and those in the
rows above for one row at once, both in vectors. Only the taps to the left are serial.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.archive.distribution import (
    PRECISION,
    TOTAL,
    Tables,
    build_tables,
    find_value,
    shape_of,
    spread_of,
    tilt_of,
)
from codec.archive.fields import Integers, Reader, Words
from codec.archive.filters import SKIP, Classes, Filter, Pairs, Sums, add_row, filter_strip
from codec.archive.model import Model, read_model, spread_filter, tilt_filter
from codec.archive.planes import (
    LANES,
    TILE_COLUMNS,
    TILE_ROWS,
    Band,
    Layer,
    Mask,
    Pixels,
    Planes,
    Source,
    saturate,
    store_row,
)
from codec.archive.residuals import error_of, store_errors, store_pulls
from codec.errors import require
from codec.jit import at, kernel, lanes, put, wide

STATES = 4
WORD_BITS = 32
STATE_FLOOR = 1 << 31
_WRITTEN = np.array([Source.OWN, Source.OWN_ERROR, Source.LOW_PULL])


class Stages(NamedTuple):
    finished: Pairs
    above: Pairs
    left: NDArray[np.int32]
    classes: Classes


class Origins(NamedTuple):
    """Where a band's planes are."""

    own: int
    error: int
    pull: int  # 0 if it has none
    stride: int


class Row(NamedTuple):
    means: Sums
    spreads: Sums
    tilts: Sums
    shapes: NDArray[np.int8]  # SKIP for the background
    classes: Classes
    values: Band


class Code(NamedTuple):
    """The interleaved rANS decoder of one run."""

    words: Words
    states: Integers
    progress: Integers  # one number: the words read


def decode_bands(
    reader: Reader, planes: Planes, layer: Layer, lowest: int, highest: int
) -> Iterator[Band]:
    """Yield each band in the same buffer. Background pixels are zero."""
    band = np.zeros(planes.background.shape, np.int32)
    sums = np.zeros((3, TILE_ROWS, planes.tiles[1] * TILE_COLUMNS), np.int32)
    shapes = np.zeros(len(band[0]), np.int8)
    remaining = range(layer.count)
    while remaining:
        model = read_model(reader, remaining, planes.tiles, layer is planes.low)
        tables = build_tables(model.depths, model.first_octave, lowest, highest)
        classes = model.predictor.classes(planes)
        mean = _stages(model.predictor.filter, layer, model, classes)
        spread = _stages(spread_filter(model.spread), layer, model, np.minimum(classes, 0))
        tilt = tilt_filter(model.tilt).pairs(layer, model.bands)
        words = reader.words()
        code = _start(words, len(band[0]))
        for index, number in enumerate(model.bands):
            own, error, pull = layer.origins[number, _WRITTEN].tolist()
            origins = Origins(own, error, pull * layer.feeds_high, planes.stride)
            _decode_band(
                planes.pixels, origins, planes.background, index,
                mean, spread, tilt, tables, code, band, sums, shapes,
            )  # fmt: skip
            require(code.progress[0] <= len(words), "a run's code ends too early")
            layer.update_mean(planes.pixels, number, Source.MEAN)
            layer.update_mean(planes.pixels, number, Source.MEAN_ERROR)
            yield band
        finished = code.progress[0] == len(words) and (code.states == STATE_FLOOR).all()
        require(finished, "a run's code does not end with its pixels")
        remaining = remaining[len(model.bands) :]


def _stages(whole: Filter, layer: Layer, model: Model, classes: Classes) -> Stages:
    finished, above, _ = whole.stages()
    return Stages(
        whole.pairs(layer, model.bands, finished),
        whole.pairs(layer, model.bands, above),
        whole.left_weights(),
        classes,
    )


def _start(words: Words, columns: int) -> Code:
    require(len(words) >= 2 * STATES, "a run's code lacks its states")
    halves = words[: 2 * STATES].astype(np.int64)
    states = halves[::2] | halves[1::2] << WORD_BITS
    require(states.min() >= STATE_FLOOR, "a run's code starts from an impossible state")
    # A row reads at most one word per pixel, so with this slack one check per row is enough.
    return Code(np.append(words, np.zeros(columns, np.uint32)), states, np.array([2 * STATES]))


@kernel
def _decode_band(
    pixels: Pixels, origins: Origins, background: Mask, index: int,
    mean: Stages, spread: Stages, tilt: Pairs, tables: Tables, code: Code, band: Band,
    sums: Sums, shapes: Classes,
) -> None:  # fmt: skip
    rows, columns = band.shape
    stride = origins.stride
    means, spreads, tilts = sums[0], sums[1], sums[2]
    for y in range(rows):
        strip, row = divmod(y, TILE_ROWS)
        classes, busy, start = mean.classes[strip], spread.classes[strip], y * stride
        if row == 0:
            filter_strip(pixels, y, stride, mean.finished, index, classes, means)
            filter_strip(pixels, y, stride, spread.finished, index, busy, spreads)
            filter_strip(pixels, y, stride, tilt, index, busy, tilts)
        line = Row(means[row], spreads[row], tilts[row], shapes, classes, band[y])
        add_row(pixels, start, mean.above, index, classes, line.means)
        add_row(pixels, start, spread.above, index, busy, line.spreads)
        _prepare_row(line, background[y], tables)
        pad, error_pad = pixels[origins.own + start - 1], pixels[origins.error + start - 1]
        if code.progress[0] + columns > len(code.words):
            return  # out of words, which the caller sees in the progress
        _decode_row(line, pad, error_pad, mean.left, spread.left[0], tables, code)
        store_row(pixels, origins.own + start, stride, line.values, background[y])
        store_errors(pixels, origins.error + start, stride, line.values, line.means, background[y])
        if origins.pull:
            store_pulls(
                pixels, origins.pull + start, line.values, line.means, line.spreads, background[y]
            )


@kernel
def _prepare_row(row: Row, background: Mask, tables: Tables) -> None:
    """What does not depend on the pixels to the left is done here, in vectors."""
    for x in range(len(background)):
        shape = shape_of(row.spreads[x], tables.first_octave, tables.last_shape)
        row.shapes[x] = SKIP if background[x] else shape
    for x in range(len(background)):
        row.tilts[x] = tilt_of(row.tilts[x])


@kernel
def _decode_row(
    row: Row, pad: np.int16, error_pad: np.int16, mean_left: Sums, spread_left: Sums,
    tables: Tables, code: Code,
) -> None:  # fmt: skip
    """Fill the row's values, and complete its means and spreads."""
    words, states = code.words, code.states
    word = code.progress[0]
    west, further_west = wide(pad), lanes.full(np.int32(pad), LANES)
    west_error = second_error = wide(error_pad)
    for x in range(len(row.values)):
        shape, value, error = row.shapes[x], 0, 0
        if lanes.likely(shape != SKIP):
            group = at(row.classes, x // TILE_COLUMNS)
            weights = group * (1 + LANES)
            far = row.means[x] + lanes.total(
                further_west * lanes.load(mean_left, weights + 1, LANES)
            )
            mean = wide(np.int32(far + mean_left[group, 0] * west))
            far = row.spreads[x] + spread_left[1] * second_error
            spread = spread_of(far + spread_left[0] * west_error)

            state = at(states, x % STATES)
            slot = state & (TOTAL - 1)
            value, first, end = find_value(tables, shape, slot, mean, row.tilts[x], spread)
            state = (end - first) * (state >> PRECISION) + slot - first
            refill = (state - STATE_FLOOR) >> 63  # all ones or zero: a branch would be a coin toss
            state = state << (WORD_BITS & refill) | at(words, word) & refill
            put(states, x % STATES, state)
            word -= refill

            row.values[x], row.means[x], row.spreads[x] = value, mean, spread
            error = error_of(value, mean)
        further_west, west = lanes.push(further_west, np.int32(west)), saturate(value)
        second_error, west_error = west_error, error
    code.progress[0] = word
