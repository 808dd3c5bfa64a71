"""Samples as they are, for what a profile cannot shrink (docs/format.md 3.4 and 4.10)."""

import math

import numpy as np

from codec.container import StreamInfo
from codec.errors import require
from codec.profile import Decoded, Samples


def store(samples: Samples, span: int) -> bytes:
    return samples.astype(f"<u{_width(span)}").tobytes() if span else b""


def stored_size(pixels: int, span: int) -> int:
    return pixels * _width(span)


def load(data: bytes, shape: tuple[int, ...], span: int) -> Samples:
    require(len(data) == stored_size(math.prod(shape), span), "stored samples have the wrong size")
    if span == 0:
        return np.zeros(shape, np.uint16)
    return np.frombuffer(data, f"<u{_width(span)}").astype(np.uint16).reshape(shape)


def load_sequence(info: StreamInfo, even: bytes, odd: bytes) -> Decoded:
    frames, rows, columns = info.shape
    first = load(even, info.preview_shape, info.span)
    second = load(odd, (frames // 2, rows, columns), info.span)
    samples = np.empty(info.shape, np.uint16)
    samples[::2], samples[1::2] = first, second
    return Decoded(samples, first)


def _width(span: int) -> int:
    return (span.bit_length() + 7) // 8
