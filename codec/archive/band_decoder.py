"""Decoding the bands of a layer, a batch of segments at a time (format.md 3.9).

A filter's sum is made in three stages. Taps in finished planes are summed for whole strips of
tiles, and taps in the rows above for each segment. Then the batch is transposed, so that a vector
holds one pixel of each segment, and eight steps add the taps to the left and decode.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from codec.archive.distribution import TOTAL, Tables, build_tables, find_value, predict
from codec.archive.filters import AHEAD, Classes, Filter, Pairs, Part, Sums, filter_strip
from codec.archive.model import Model, read_models, spread_filter, tilt_filter
from codec.archive.planes import (
    PLANE_LIMIT,
    REACH,
    SEGMENT,
    TILE_ROWS,
    Band,
    Grid,
    Layer,
    Mask,
    Pixels,
    Planes,
    Source,
    aligned_zeros,
    saturate,
    tiles_of,
)
from codec.archive.rans import BATCH_WORDS, Code, advance, slot_of
from codec.archive.residuals import error_of, pull_of
from codec.archive.waves import FIRST, LAG, LANES, LAST, Batches
from codec.bitstream.fields import Reader, Words
from codec.errors import require
from codec.jit import Lanes, at, inline, kernel, lanes

BLOCK, HALF = LANES * SEGMENT, LANES // 2
# A batch's blocks. Each has eight numbers for each lane.
VALUES, TRACES, TILTS, MEANS, SPREADS, LEFT, EARLIER, LATER, BLOCKS = range(0, 9 * BLOCK, BLOCK)
ERROR_PAIR = 4
"""LEFT holds four pairs of weights, and then the two errors to the left of the segment."""
Values = Pixels | Band


class Stages(NamedTuple):
    """A filter, divided by when its taps are known."""

    finished: Pairs
    above: Pairs
    above_shift: int  # from the offsets of its first band to `Room.pairs`
    left: NDArray[np.int32]


class Filters(NamedTuple):
    """Those of one run."""

    mean: Stages
    spread: Stages
    tilt: Pairs
    tilted: bool
    classes: Classes
    one_class: Classes
    lane_classes: NDArray[np.uint8]  # (batches, LANES)


class Targets(NamedTuple):
    """Where a band's planes are."""

    own: int
    error: int
    pull: int  # 0 if it has none
    wide_band: Band  # empty if the value plane holds the values


class Room(NamedTuple):
    """The working memory for one layer."""

    strips: Sums  # (3, a power of two): rings with the means, spreads and tilts under way
    by_segment: Sums  # blocks of (LANES, SEGMENT)
    by_column: Sums  # blocks of (SEGMENT, LANES)
    doubled: Pixels  # the band's value plane and error plane, with each entry twice
    pairs: Sums  # the same memory, which so holds each entry together with the one before it
    values_at: int  # where pixel (0, 0) is in `pairs`
    errors_at: int

    @classmethod
    def of(cls, planes: Planes) -> "Room":
        rows = min(planes.tiles[1] // LAG + 2 * TILE_ROWS, len(planes.coded))
        strips = aligned_zeros((3, 1 << (rows * planes.stride - 1).bit_length()), np.int32)
        pairs = planes.spare[: 4 * planes.plane_size].view(np.int32)
        places = planes.corner, planes.plane_size + planes.corner
        blocks = aligned_zeros((2, BLOCKS), np.int32)
        return cls(strips, blocks[0], blocks[1], pairs.view(np.int16)[1:], pairs, *places)


class CodedBands(NamedTuple):
    """A layer's bands as they stand in the stream."""

    words: Words
    models: list[Model]

    @classmethod
    def read(cls, reader: Reader, shape: tuple[int, ...], low: bool) -> "CodedBands":
        """They are the last fields of their layer."""
        bands = cls(reader.words(), read_models(reader, shape[0], tiles_of(*shape[1:]), low))
        reader.finish()
        return bands


class BandDecoder:
    """Decodes the low bands and then the high bands of frames with one background."""

    def __init__(self, background: Mask, low_count: int, high: CodedBands | None) -> None:
        models = high.models if high else []
        high_count = sum(len(model.bands) for model in models)
        pulls = any(len(model.tilt) for model in models)
        kept = low_count if high else 0
        self.planes = Planes(
            background, low_count, high_count, keep_all=False, pulls=pulls, spare=4 + kept
        )
        self.kept_bands = self.planes.spare[4 * self.planes.plane_size :].view(np.uint16)
        """Room for the low bands, if there are high bands."""
        self._batches = Batches.of(self.planes, self.planes.stride)
        self._room = Room.of(self.planes)

    def decode(
        self, bands: CodedBands, layer: Layer, lowest: int, highest: int
    ) -> Iterator[Values]:
        """Yield each band, in rows of the planes' stride and valid until the next one."""
        planes, batches, room = self.planes, self._batches, self._room
        shape = planes.shape[0], planes.stride
        size = shape[0] * shape[1]
        origins = layer.origins[:, [Source.OWN, Source.OWN_ERROR, Source.LOW_PULL]].tolist()
        # A value plane is the band itself, unless it saturates.
        is_wide = lowest < -PLANE_LIMIT - 1 or highest > PLANE_LIMIT
        wide_band = np.zeros(shape if is_wide else (0, 0), np.int32)
        code = Code.start(bands.words, batches.lanes_in_use())
        for model in bands.models:
            tables = build_tables(model.depths, model.first_octave, lowest, highest)
            filters = self._filters(layer, model)
            for index, number in enumerate(model.bands):
                own, error, pull = origins[number]
                targets = Targets(own, error, pull * layer.leaves_pulls, wide_band)
                _decode_band(planes.grid, targets, batches, index, filters, tables, code, room)
                require(code.words_left() >= 0, "a layer's code ends too early")
                planes.take_values(layer, number)
                planes.take_errors(layer, number)
                yield wide_band if is_wide else planes.pixels[own : own + size].reshape(shape)
        code.finish()

    def _filters(self, layer: Layer, model: Model) -> Filters:
        def stages(whole: Filter, own: Source, own_at: int) -> Stages:
            finished = whole.pairs(layer, model.bands, Part.FINISHED)
            above = whole.pairs(layer, model.bands[:1], Part.ABOVE)
            shift = own_at + 1 - layer.origins[model.bands.start, own]
            return Stages(finished, above, shift, whole.left_weights())

        classes = model.predictor.classes(self.planes)
        return Filters(
            stages(model.predictor.filter, Source.OWN, self._room.values_at),
            stages(spread_filter(model.spread), Source.OWN_ERROR, self._room.errors_at),
            tilt_filter(model.tilt).pairs(layer, model.bands),
            len(model.tilt) > 0,
            classes,
            np.minimum(classes, 0),
            model.predictor.labels.take(self._batches.tiles),
        )


@kernel
def _decode_band(
    grid: Grid, targets: Targets, batches: Batches, index: int,
    filters: Filters, tables: Tables, code: Code, room: Room,
) -> None:  # fmt: skip
    strip, error_weights = 0, filters.spread.left[0, -1]
    by_segment, by_column = room.by_segment, room.by_column
    by_column[TILTS:MEANS] = 0
    for batch in range(len(batches.sizes)):
        positions, flags, size = (
            batches.positions[batch],
            batches.flags[batch],
            batches.sizes[batch],
        )
        while strip < batches.strips[batch]:
            _filter_finished(grid, strip, index, filters, room.strips)
            strip += 1
        if code.progress[0] + BATCH_WORDS > len(code.words):
            return  # out of words, which the caller sees in the progress
        for lane in range(0, size, 4):
            _fetch(room, positions, filters.lane_classes[batch], lane, filters)
        for lane in range(0, size, SEGMENT):
            for block in range(TILTS if filters.tilted else MEANS, LATER, BLOCK):
                lanes.transpose(
                    by_segment, block + lane * SEGMENT, SEGMENT, by_column, block + lane, LANES
                )
        if size > HALF:
            _decode_columns(by_column, flags, error_weights, targets.pull, tables, code, LANES)
        else:
            _decode_columns(by_column, flags, error_weights, targets.pull, tables, code, HALF)
        for lane in range(0, size, SEGMENT):
            for block in (VALUES, TRACES):
                lanes.transpose(
                    by_column, block + lane, LANES, by_segment, block + lane * SEGMENT, SEGMENT
                )
        for lane in range(size):
            _store_segment(grid, targets, positions[lane], flags[lane], lane, room)


@inline
def _filter_finished(grid: Grid, strip: int, index: int, filters: Filters, strips: Sums) -> None:
    start, wrap = strip * TILE_ROWS * grid.stride, strips.shape[1] - 1
    for kind in range(3 if filters.tilted else 2):
        pairs = (filters.mean.finished, filters.spread.finished, filters.tilt)[kind]
        classes = filters.one_class[strip] if kind else filters.classes[strip]
        filter_strip(grid, start, pairs, index, classes, strips[kind], start, grid.stride, wrap)


@inline
def _fetch(
    room: Room, positions: Sums, classes: NDArray[np.uint8], first: int, filters: Filters
) -> None:
    """Fill the blocks of four segments with all that is known before their first step."""
    places, groups = _four(positions, first), _four(classes, first)
    blocks, ring = room.by_segment, room.strips.shape[1]
    _add_above(room, places, groups, filters.mean, 0, MEANS + first * SEGMENT)
    _add_above(room, places, (0, 0, 0, 0), filters.spread, ring, SPREADS + first * SEGMENT)
    for lane in range(4):
        position, start = places[lane], (first + lane) * SEGMENT
        if filters.tilted:
            tilts = lanes.load(room.strips, 2 * ring + (position & ring - 1), SEGMENT)
            lanes.store(blocks, TILTS + start, tilts)
        earlier = lanes.load(room.pairs, room.values_at + position - REACH, SEGMENT)
        weights = lanes.load(filters.mean.left, groups[lane] * ERROR_PAIR, ERROR_PAIR)
        errors = lanes.load(room.pairs, room.errors_at + position - 1, ERROR_PAIR)
        lanes.store(blocks, EARLIER + start, earlier)
        lanes.store(blocks, LEFT + start, lanes.join(weights, errors))


@inline
def _four(array: NDArray[Any], first: int) -> tuple[int, ...]:
    return at(array, first), at(array, first + 1), at(array, first + 2), at(array, first + 3)


@inline
def _add_above(
    room: Room,
    places: tuple[int, ...],
    groups: tuple[int, ...],
    stages: Stages,
    ring: int,
    out: int,
) -> None:
    """Four segments share the offsets, and their sums do not wait for each other."""
    wrap, weights = room.strips.shape[1] - 1, stages.above.weights
    a = lanes.load(room.strips, ring + (places[0] & wrap), SEGMENT)
    b = lanes.load(room.strips, ring + (places[1] & wrap), SEGMENT)
    c = lanes.load(room.strips, ring + (places[2] & wrap), SEGMENT)
    d = lanes.load(room.strips, ring + (places[3] & wrap), SEGMENT)
    for pair in range(stages.above.used):
        offset = stages.above.offsets[0, pair] + stages.above_shift
        a += _two_taps(room.pairs, places[0] + offset, weights[groups[0], pair])
        b += _two_taps(room.pairs, places[1] + offset, weights[groups[1], pair])
        c += _two_taps(room.pairs, places[2] + offset, weights[groups[2], pair])
        d += _two_taps(room.pairs, places[3] + offset, weights[groups[3], pair])
    lanes.store(room.by_segment, out, lanes.join(lanes.join(a, b), lanes.join(c, d)))


@inline
def _two_taps(pairs: Sums, start: int, weights: np.int32) -> Lanes:
    return lanes.pair_products(lanes.load(pairs, start, SEGMENT), lanes.full(weights, SEGMENT))


@inline
def _decode_columns(
    blocks: Sums,
    flags: Sums,
    error_weights: np.int32,
    pulls: int,
    tables: Tables,
    code: Code,
    width: int,
) -> None:
    """Fill the values, and the traces: each pixel's error, with its pull in the high half.

    `width` is a constant: the lanes that are worked on.
    """
    states, read = lanes.load(code.states, 0, width), code.progress[0]
    errors = lanes.load(blocks, LEFT + ERROR_PAIR * LANES, width)
    for column in range(SEGMENT):
        place = column * LANES
        mean = lanes.load(blocks, MEANS + place, width)
        for pair in range(ERROR_PAIR):
            earlier = lanes.load(blocks, EARLIER + place + (2 * pair + 1) * LANES, width)
            mean += lanes.pair_products(earlier, lanes.load(blocks, LEFT + pair * LANES, width))
        spread = lanes.load(blocks, SPREADS + place, width)
        spread += lanes.pair_products(errors, lanes.full(error_weights, width))
        prediction = predict(mean, spread, lanes.load(blocks, TILTS + place, width))

        coded, slot = (lanes.load(flags, 0, width) & 1 << column) != 0, slot_of(states)
        value, first, end = find_value(tables, prediction, slot, coded)
        first, end = lanes.where(coded, first, 0), lanes.where(coded, end, TOTAL)
        states, read = advance(states, slot - first, end - first, code.words, read)

        traces = error_of(value, mean)
        if pulls:
            traces |= pull_of(value, prediction) << 16
        value, traces = lanes.where(coded, value, 0), lanes.where(coded, traces, 0)
        errors = _slide(errors, traces)
        lanes.store(blocks, VALUES + place, value)
        lanes.store(blocks, TRACES + place, traces)
        lanes.store(blocks, LATER + place, _slide(earlier, saturate(value)))
    lanes.store(code.states, 0, states)
    code.progress[0] = read


@inline
def _slide(pairs: Lanes, newest: Lanes) -> Lanes:
    """The pairs of int16 one pixel further right."""
    return (pairs >> 16 & 0xFFFF) | newest << 16


@inline
def _store_segment(
    grid: Grid, targets: Targets, position: int, flags: int, lane: int, room: Room
) -> None:
    values = lanes.load(room.by_segment, VALUES + lane * SEGMENT, SEGMENT)
    traces = lanes.load(room.by_segment, TRACES + lane * SEGMENT, SEGMENT)
    if len(targets.wide_band):
        lanes.store(targets.wide_band, position, values)
    _store_entries(
        grid, targets.own, room.doubled, room.values_at, position, flags, saturate(values)
    )
    _store_entries(grid, targets.error, room.doubled, room.errors_at, position, flags, traces)
    if targets.pull:
        lanes.store(grid.pixels, targets.pull + position, lanes.convert(traces >> 16, np.int16))


@inline
def _store_entries(
    grid: Grid,
    origin: int,
    doubled: Pixels,
    doubled_at: int,
    position: int,
    flags: int,
    entries: Lanes,
) -> None:
    """In a plane and in its doubled copy, with the padding that they decide."""
    pixels, stride, columns = grid
    _store_twice(pixels, origin, doubled, doubled_at, position, lanes.convert(entries, np.int16))
    lanes.prefetch(pixels, origin + position + AHEAD // 2)
    lanes.prefetch(doubled, 2 * (doubled_at + position) + AHEAD)
    if not lanes.likely(flags < FIRST):
        if flags & FIRST:
            first = lanes.full(at(pixels, origin + position), REACH)
            _store_twice(pixels, origin, doubled, doubled_at, position + stride - REACH, first)
        if flags & LAST:
            end = position + (columns - 1) % SEGMENT + 1
            last = lanes.full(at(pixels, origin + end - 1), REACH)
            _store_twice(pixels, origin, doubled, doubled_at, end, last)


@inline
def _store_twice(
    pixels: Pixels, origin: int, doubled: Pixels, doubled_at: int, position: int, entries: Lanes
) -> None:
    lanes.store(pixels, origin + position, entries)
    lanes.store(doubled, 2 * (doubled_at + position), lanes.interleave(entries, entries))
