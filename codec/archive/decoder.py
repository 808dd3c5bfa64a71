"""From the layers of an archive stream to samples (format.md 3.4)."""

import math
from collections.abc import Iterator
from enum import IntEnum

import numpy as np

from codec import stored
from codec.archive.band_decoder import BandDecoder, CodedBands, Values
from codec.archive.edges import EDGE_COUNT, add_displacement, to_links, to_motion
from codec.archive.levels import from_ranks
from codec.archive.planes import MAX_PADDED_PIXELS, padded_pixels
from codec.bitstream.fields import Reader
from codec.bitstream.label_maps import Labels, read_labels
from codec.container import StreamInfo
from codec.errors import require
from codec.jit import kernel, put
from codec.lifting import UNCLIPPED, HighBands, Lifting, Links
from codec.profile import Decoded, Motion, Samples


class Mode(IntEnum):
    """The first byte of the base layer."""

    STORED = 0
    LIFTED = 1
    STACKED = 2


def decode(info: StreamInfo, base: bytes, enhancement: bytes) -> Decoded:
    mode = _mode(info, base)
    if mode is Mode.STORED:
        return stored.load_sequence(info, base[1:], enhancement)
    if mode is Mode.STACKED:
        require(not enhancement, "a stack has an enhancement layer")
        samples = _BaseLayer(info, base, info.shape).samples()
        return Decoded(samples, samples[::2])
    reader, ranks = Reader(enhancement), np.empty(info.shape, np.uint16)
    bound, edges = _read_graph(reader, info.shape)
    high = CodedBands.read(reader, edges.shape, low=False)
    layer = _BaseLayer(info, base, info.preview_shape, high)
    bands = layer.decoder.decode(high, layer.decoder.planes.high, -2 * layer.top, 2 * layer.top)
    _merge(layer.bands, bands, edges, bound, ranks)
    return Decoded(from_ranks(ranks, layer.levels), layer.samples())


def decode_preview(info: StreamInfo, base: bytes, reduce: int) -> Samples:
    if reduce:
        raise ValueError(f"reduce must be 0 for a stream in the archive profile, not {reduce}")
    mode = _mode(info, base)
    if mode is Mode.STORED:
        return stored.load(base[1:], info.preview_shape, info.span)
    if mode is Mode.STACKED:
        return decode(info, base, b"").preview
    return _BaseLayer(info, base, info.preview_shape).samples()


def decode_motion(info: StreamInfo, base: bytes, enhancement: bytes) -> Motion:
    if _mode(info, base) is not Mode.LIFTED:
        return Motion.still(info.shape)
    edges = _read_graph(Reader(enhancement), info.shape)[1]
    for image in edges:
        to_links(image)
    return to_motion(edges)


class _BaseLayer:
    """Decodes the low bands and keeps what the high bands are predicted from."""

    def __init__(
        self, info: StreamInfo, base: bytes, shape: tuple[int, ...], high: CodedBands | None = None
    ) -> None:
        reader = Reader(base[1:])
        self.levels = reader.ascending("levels", info.span + 1, info.span)
        self.top = len(self.levels) - 1 if len(self.levels) else info.span
        fill = reader.number("the background's value", 0, self.top)
        origin = reader.number("the origin", 0, self.top)
        mask = read_labels(reader, (1, *info.shape[1:]), 2, sparse=True)[0]
        low = CodedBands.read(reader, shape, low=True)
        self.decoder = BandDecoder(mask, shape[0], high)
        size = math.prod(shape)
        room = self.decoder.kept_bands[:size] if high else np.empty(size, np.uint16)
        self.bands = room.reshape(shape)
        decoded = self.decoder.decode(low, self.decoder.planes.low, -origin, self.top - origin)
        for band, out in zip(decoded, self.bands, strict=True):
            _add_origin(band, mask, fill, origin, out)

    def samples(self) -> Samples:
        return from_ranks(self.bands, self.levels)


def _merge(low: Samples, bands: Iterator[Values], edges: Labels, bound: int, out: Samples) -> None:
    """Undo the lifting of each pair while its high band is still in the cache."""
    frames, high = out.reshape(len(out), -1), np.empty(out[0].size, np.int32)
    lifting = Lifting(len(high), bound)
    out[-1] = low[-1]
    for pair, band in enumerate(bands):
        first, links = frames[2 * pair], to_links(edges[pair])
        _prepare_pair(low[pair], band, links, first, high)
        lifting.merge(first, high, links, frames[2 * pair + 1])


@kernel
def _prepare_pair(
    low: Samples, band: Values, links: Links, first: Samples, high: HighBands
) -> None:
    """Make flat copies of L and H."""
    rows, columns = low.shape
    for y in range(rows):
        for x in range(columns):
            put(first, y * columns + x, low[y, x])
        for x in range(columns):
            put(high, y * columns + x, band[y, x])
    add_displacement(high, first, links, -1)


@kernel
def _add_origin(band: Values, background: Labels, fill: int, origin: int, out: Samples) -> None:
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            out[y, x] = band[y, x] + (np.uint16(fill) if background[y, x] else np.uint16(origin))


def _mode(info: StreamInfo, base: bytes) -> Mode:
    require(base and base[0] <= max(Mode), "the base layer has no known mode")
    mode = Mode(base[0])
    too_thin = padded_pixels(*info.shape) > MAX_PADDED_PIXELS
    require(mode is Mode.STORED or not too_thin, "frames of this shape must be stored")
    require(mode is not Mode.LIFTED or info.shape[0] > 1, "a single frame cannot be lifted")
    return mode


def _read_graph(reader: Reader, shape: tuple[int, ...]) -> tuple[int, Labels]:
    frames, rows, columns = shape
    bound = reader.number("the update's bound", 0, UNCLIPPED)
    return bound, read_labels(reader, (frames // 2, rows, columns), EDGE_COUNT, sparse=True)
