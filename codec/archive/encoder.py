"""From samples to the layers of an archive stream (format.md 3.4)."""

from itertools import pairwise

import numpy as np

from codec import stored
from codec.archive import rans
from codec.archive.background import find_background
from codec.archive.band_encoder import Run
from codec.archive.decoder import Mode
from codec.archive.edges import EDGE_COUNT, add_displacement, to_links
from codec.archive.fitting import fit_model
from codec.archive.levels import find_levels, from_ranks, to_ranks
from codec.archive.model import MAX_RUN, Model, write_models
from codec.archive.motion_budget import add_motion, size_of
from codec.archive.planes import MAX_PADDED_PIXELS, Band, Layer, Planes, padded_pixels
from codec.archive.waves import Batches
from codec.bitstream.fields import Integers, Writer
from codec.bitstream.label_maps import Labels, write_labels
from codec.errors import integer_setting, number_setting
from codec.lifting import UNCLIPPED, lift_along
from codec.profile import Layers, Samples

RUN_PIXELS = 1 << 22
"""The most pixels that share a model; it bounds the encoder's memory."""
PIXELS_FOR_OWN_RUN = (256, 4096)
"""The first bands have less history, and get models of their own if they are this big."""


def encode(
    samples: Samples,
    *,
    preview: bool,
    preview_bound: int | None = None,
    motion_budget: float | None = None,
) -> Layers:
    if preview_bound is not None:
        preview_bound = integer_setting("preview_bound", preview_bound, 0, UNCLIPPED)
    if motion_budget is not None:
        motion_budget = number_setting("motion_budget", motion_budget, 0, 1)
    span = int(samples.max())
    if span and padded_pixels(*samples.shape) <= MAX_PADDED_PIXELS:
        encoder = _Encoder(samples)
        if preview and len(samples) > 1:
            layers = encoder.lifted(preview_bound, motion_budget)
        else:
            layers = encoder.stacked()
        if size_of(layers) <= stored.stored_size(samples.size, span):
            return layers
    first, second = samples[::2], samples[1::2]
    return Layers(
        bytes([Mode.STORED]) + stored.store(first, span), stored.store(second, span), first
    )


class _Encoder:
    """Fits the models on first use and keeps them: edges change too few pixels to refit."""

    def __init__(self, samples: Samples) -> None:
        self._levels = find_levels(samples)
        self._ranks = to_ranks(samples, self._levels)
        self._span = int(self._ranks.max())
        self._background = find_background(self._ranks)
        self._models: dict[tuple[bool, range], Model] = {}

    def stacked(self) -> Layers:
        planes = Planes(self._background.mask, len(self._ranks), 0, keep_all=True)
        base = self._base_layer(Mode.STACKED, planes, self._ranks)
        return Layers(base, b"", from_ranks(self._ranks[::2], self._levels))

    def lifted(self, preview_bound: int | None, motion_budget: float | None) -> Layers:
        ranks, mask = self._ranks, self._background.mask
        bound = self._default_bound() if preview_bound is None else preview_bound
        bound //= _widest_gap(self._levels)
        still = self._lift(np.zeros((len(ranks) // 2, *mask.shape), np.uint8), bound)
        return add_motion(
            still, ranks, mask, bound, motion_budget, lambda edges: self._lift(edges, bound)
        )

    def _default_bound(self) -> int:
        """The larger of 1 % of the value range and twice the noise level."""
        step = 1 + self._ranks.size // (1 << 18) | 1
        coded = np.flatnonzero(self._background.mask.ravel() == 0)[::step]
        frames = self._ranks.reshape(len(self._ranks), -1)[: len(self._ranks) // 2 * 2, coded]
        values = from_ranks(frames, self._levels).astype(np.int32)
        differences = abs(values[1::2] - values[::2])
        # The median of |a - b| is 0.954 of the standard deviation of either.
        noise = float(np.median(differences)) / 0.954 if len(coded) else 0.0
        span = int(self._levels[-1]) if len(self._levels) else self._span
        return min(round(max(span / 100, 2 * noise)), span)

    def _lift(self, edges: Labels, bound: int) -> Layers:
        links = list(map(to_links, edges))
        low, high = lift_along(self._ranks, links, bound)
        for pair, moved in enumerate(links):
            add_displacement(high[pair].ravel(), low[pair].ravel(), moved, 1)
        planes = Planes(self._background.mask, len(low), len(high), keep_all=True)
        base = self._base_layer(Mode.LIFTED, planes, low)
        writer = Writer()
        writer.number(bound)
        write_labels(writer, edges, EDGE_COUNT, sparse=True)
        own_runs = int(planes.busy_tiles.sum() >= PIXELS_FOR_OWN_RUN[-1])
        limits = -2 * self._span, 2 * self._span
        self._write_bands(writer, planes, planes.high, high, 0, limits, own_runs)
        return Layers(base, writer.to_bytes(), from_ranks(low, self._levels))

    def _base_layer(self, mode: Mode, planes: Planes, low: Samples) -> bytes:
        mask, fill, origin = self._background
        writer = Writer()
        writer.ascending(self._levels)
        writer.number(fill)
        writer.number(origin)
        write_labels(writer, mask[None], 2, sparse=True)
        own_runs = sum(planes.busy_tiles.sum() >= pixels for pixels in PIXELS_FOR_OWN_RUN)
        limits = -origin, self._span - origin
        self._write_bands(writer, planes, planes.low, low, origin, limits, int(own_runs))
        return bytes([mode]) + writer.to_bytes()

    def _write_bands(
        self, writer: Writer, planes: Planes, layer: Layer, bands: Samples | Band, origin: int,
        limits: tuple[int, int], own_runs: int,
    ) -> None:  # fmt: skip
        models, slots = [], []
        for numbers in _runs(len(bands), planes, own_runs):
            values = bands[numbers.start : numbers.stop] - np.int32(origin)
            run, key = Run(planes, layer, numbers, values, limits), (layer is planes.low, numbers)
            if model := self._models.get(key):
                run.predict(model)
            else:
                model = self._models[key] = fit_model(run)
            models.append(model)
            slots.append(run.finish(model))
        writer.words(rans.encode(slots, Batches.of(planes, planes.coded.shape[1])))
        write_models(writer, models)


def _runs(count: int, planes: Planes, own_runs: int) -> list[range]:
    start = min(own_runs, count)
    rest = count - start
    longest = min(max(RUN_PIXELS // planes.coded.size, 1), MAX_RUN)
    parts = -(-rest // longest)
    cuts = [*range(start), *(start + rest * part // parts for part in range(parts)), count]
    return [range(*ends) for ends in pairwise(cuts)]


def _widest_gap(levels: Integers) -> int:
    return int(np.diff(levels).max(initial=1))
