"""From the layers of an archive stream to samples (format.md 3.4)."""

from enum import IntEnum

import numpy as np

from codec import stored
from codec.archive.band_decoder import BandDecoder, Values
from codec.archive.edges import EDGE_COUNT, add_displacement, to_links, to_motion
from codec.archive.levels import from_ranks
from codec.archive.planes import MAX_PADDED_PIXELS, padded_pixels
from codec.bitstream.fields import Reader
from codec.bitstream.label_maps import Labels, read_labels
from codec.container import StreamInfo
from codec.errors import require
from codec.jit import kernel
from codec.lifting import UNCLIPPED, Lifting, links_of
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
    samples = np.empty(info.shape, np.uint16)
    if mode is Mode.STACKED:
        require(not enhancement, "a stack has an enhancement layer")
        samples = from_ranks(samples, _BaseLayer(info, base, samples).levels)
        return Decoded(samples, samples[::2])
    low = np.empty(info.preview_shape, np.uint16)
    layer = _BaseLayer(info, base, low, len(samples) // 2)
    _merge_high_bands(Reader(enhancement), layer, low, samples)
    return Decoded(from_ranks(samples, layer.levels), from_ranks(low, layer.levels))


def decode_preview(info: StreamInfo, base: bytes, reduce: int) -> Samples:
    if reduce:
        raise ValueError(f"reduce must be 0 for a stream in the archive profile, not {reduce}")
    mode = _mode(info, base)
    if mode is Mode.STORED:
        return stored.load(base[1:], info.preview_shape, info.span)
    if mode is Mode.STACKED:
        return decode(info, base, b"").preview
    low = np.empty(info.preview_shape, np.uint16)
    return from_ranks(low, _BaseLayer(info, base, low).levels)


def decode_motion(info: StreamInfo, base: bytes, enhancement: bytes) -> Motion:
    if _mode(info, base) is not Mode.LIFTED:
        return Motion.still(info.shape)
    motion = to_motion(_read_graph(Reader(enhancement), info.shape)[1])
    links_of(motion, info.shape)
    return motion


class _BaseLayer:
    """Decodes the low bands into `bands`, and keeps what the high bands are predicted from."""

    def __init__(self, info: StreamInfo, base: bytes, bands: Samples, high_count: int = 0) -> None:
        reader = Reader(base[1:])
        self.levels = reader.ascending("levels", info.span + 1, info.span)
        self.top = len(self.levels) - 1 if len(self.levels) else info.span
        fill = reader.number("the background's value", 0, self.top)
        origin = reader.number("the origin", 0, self.top)
        mask = read_labels(reader, (1, *info.shape[1:]), 2, sparse=True)[0]
        self.decoder = BandDecoder(mask, len(bands), high_count)
        decoded = self.decoder.decode(reader, self.decoder.planes.low, -origin, self.top - origin)
        for band, out in zip(decoded, bands, strict=True):
            _add_origin(band, mask, fill, origin, out)
        reader.finish()


def _merge_high_bands(reader: Reader, base: _BaseLayer, low: Samples, samples: Samples) -> None:
    bound, edges = _read_graph(reader, samples.shape)
    frames, limit = samples.reshape(len(samples), -1), 2 * base.top
    lifting, high = Lifting(frames[0].size, bound), np.empty(frames[0].size, np.int32)
    samples[-1] = low[-1]
    for pair, band in enumerate(
        base.decoder.decode(reader, base.decoder.planes.high, -limit, limit)
    ):
        links, first = to_links(edges[pair]), frames[2 * pair]
        samples[2 * pair], high.reshape(edges[pair].shape)[:] = (
            low[pair],
            band[:, : samples.shape[2]],
        )
        add_displacement(high, first, links, -1)
        lifting.merge(first, high, links, frames[2 * pair + 1])
    reader.finish()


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
