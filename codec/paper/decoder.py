"""Layers to samples (docs/format.md 4.1)."""

import numpy as np

from codec import stored
from codec.container import StreamInfo
from codec.errors import require
from codec.lifting import HighBands, unlift
from codec.paper.jpeg2000 import band_precision, decode_band
from codec.paper.motion_coding import read_motion
from codec.paper.sections import Coding, split_sections
from codec.profile import Decoded, Motion, Samples


def decode(info: StreamInfo, base: bytes, enhancement: bytes) -> Decoded:
    if _coding(base) == Coding.STORED:
        return stored.load_sequence(info, base[1:], enhancement)
    low = decode_preview(info, base, 0)
    _, *codestreams = _enhancement_sections(info, enhancement)
    high = _bands(info, codestreams, 0)
    return Decoded(unlift(low, high, decode_motion(info, base, enhancement)), low)


def decode_preview(info: StreamInfo, base: bytes, reduce: int) -> Samples:
    if _coding(base) == Coding.STORED:
        step = 1 << reduce
        return stored.load(base[1:], info.preview_shape, info.span)[:, ::step, ::step]
    low = _bands(info, split_sections(base[1:], info.preview_shape[0]), reduce)
    # At a reduced resolution the wavelet's low-pass filter overshoots beside edges.
    return np.clip(low, 0, info.span, out=low).astype(np.uint16)


def decode_motion(info: StreamInfo, base: bytes, enhancement: bytes) -> Motion:
    if _coding(base) == Coding.LIFTED and (section := _enhancement_sections(info, enhancement)[0]):
        return read_motion(section, _pairs_shape(info)).reconstruct()
    return Motion.still(info.shape)


def _coding(base: bytes) -> Coding:
    require(base and base[0] in list(Coding), "the base layer names no known coding")
    return Coding(base[0])


def _pairs_shape(info: StreamInfo) -> tuple[int, int, int]:
    frames, rows, columns = info.shape
    return frames // 2, rows, columns


def _enhancement_sections(info: StreamInfo, enhancement: bytes) -> list[bytes]:
    """The motion, then the high bands."""
    return split_sections(enhancement, 1 + info.shape[0] // 2)


def _bands(info: StreamInfo, codestreams: list[bytes], reduce: int) -> HighBands:
    shape, precision = info.shape[1:], band_precision(info.span)
    bands = np.empty((len(codestreams), *(-(-side >> reduce) for side in shape)), np.int32)
    for band, codestream in zip(bands, codestreams, strict=True):
        band[:] = decode_band(codestream, shape, precision, reduce)
    return bands
