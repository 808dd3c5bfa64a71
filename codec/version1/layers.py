"""From the layers of a version 1 stream to samples (format.md 3.4 and 3.10)."""

import numpy as np

from codec import stored
from codec.bitstream.fields import Reader
from codec.bitstream.label_maps import read_labels
from codec.container import StreamInfo
from codec.errors import require
from codec.lifting import UNCLIPPED, links_of, unlift
from codec.profile import Decoded, Motion, Samples
from codec.version1.bands import Bands

STORED, LIFTED, STACKED = range(3)
_STEPS = np.array([0, 1, 2, 3, -3, -2, -1], np.int8)


def decode(info: StreamInfo, base: bytes, enhancement: bytes) -> Decoded:
    if _checked_mode(info, base) == STORED:
        return stored.load_sequence(info, base[1:], enhancement)
    if base[0] == STACKED:
        require(not enhancement, "a stack has an enhancement layer")
        stack = _LowBands(info, base, info.shape[0])
        samples = stack.to_samples(stack.ranks)
        return Decoded(samples, samples[::2])
    low = _LowBands(info, base, info.preview_shape[0], info.shape[0] // 2)
    reader = Reader(enhancement)
    bound, motion = _read_motion(reader, info)
    high = np.empty(motion.dy.shape, np.int32)
    for pair, band in enumerate(low.bands.decode(reader, True, -2 * low.top, 2 * low.top)):
        high[pair] = band
    for pair, (sources, targets) in enumerate(links_of(motion, info.shape)):
        ranks = low.ranks[pair].ravel()
        high[pair].ravel()[sources] += ranks[sources].astype(np.int32) - ranks[targets]
    frames = unlift(low.ranks, high, motion, bound)
    return Decoded(low.to_samples(frames), low.to_samples(low.ranks))


def decode_preview(info: StreamInfo, base: bytes, reduce: int) -> Samples:
    if reduce:
        raise ValueError(f"reduce must be 0 for a stream in the archive profile, not {reduce}")
    if _checked_mode(info, base) == STORED:
        return stored.load(base[1:], info.preview_shape, info.span)
    if base[0] == STACKED:
        return decode(info, base, b"").preview
    low = _LowBands(info, base, info.preview_shape[0])
    return low.to_samples(low.ranks)


def decode_motion(info: StreamInfo, base: bytes, enhancement: bytes) -> Motion:
    if _checked_mode(info, base) != LIFTED:
        return Motion.still(info.shape)
    motion = _read_motion(Reader(enhancement), info)[1]
    links_of(motion, info.shape)
    return motion


class _LowBands:
    def __init__(self, info: StreamInfo, base: bytes, count: int, high_count: int = 0) -> None:
        reader = Reader(base[1:])
        self._levels = reader.ascending("levels", info.span + 1, info.span).astype(np.uint16)
        self.top = len(self._levels) - 1 if len(self._levels) else info.span
        fill, origin = (reader.number(name, 0, self.top) for name in ("the fill", "the origin"))
        (background,) = read_labels(reader, (1, *info.shape[1:]), 2, sparse=True)
        self.bands = Bands(background, count, high_count)
        self.ranks = np.empty((count, *background.shape), np.uint16)
        offsets = np.where(background, np.int32(fill), np.int32(origin))
        for index, band in enumerate(self.bands.decode(reader, False, -origin, self.top - origin)):
            np.add(band, offsets, out=self.ranks[index], casting="unsafe")

    def to_samples(self, ranks: Samples) -> Samples:
        return self._levels.take(ranks, mode="clip") if len(self._levels) else ranks


def _checked_mode(info: StreamInfo, base: bytes) -> int:
    frames, rows, columns = info.shape
    require(base and base[0] <= STACKED, "the base layer has no known mode")
    fits = frames * (rows + 20) * (columns + 24) <= 1 << 29
    require(fits or base[0] == STORED, "frames of this shape must be stored")
    require(frames > 1 or base[0] != LIFTED, "a single frame cannot be lifted")
    return base[0]


def _read_motion(reader: Reader, info: StreamInfo) -> tuple[int, Motion]:
    bound = reader.number("the update's bound", 0, UNCLIPPED)
    edges = read_labels(reader, (info.shape[0] // 2, *info.shape[1:]), 49, sparse=True)
    motion, moved = Motion.still(info.shape), np.flatnonzero(edges != 0)
    for offsets, steps in zip(motion, np.divmod(edges.take(moved), 7), strict=True):
        offsets.put(moved, _STEPS[steps])
    return bound, motion
