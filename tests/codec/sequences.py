"""Synthetic sequences, and a way to forge streams whose checksums hold."""

import struct
import zlib

import numpy as np

import codec

DTYPES = ["u1", "i1", "<u2", "<i2", ">u2", ">i2"]


def beating_disc(frames=6, rows=40, columns=48, *, noise=1.5, height=180, seed=0):
    """A bright disc that swells and shrinks on a textured, noisy ground."""
    random = np.random.default_rng(seed)
    time, y, x = np.ogrid[:frames, :rows, :columns]
    radius = min(rows, columns) * (0.22 + 0.04 * np.sin(2 * np.pi * time / max(frames, 2)))
    disc = np.clip(radius - np.hypot(y - rows / 2, x - columns / 2), 0, 1)
    ground = 30 + 8 * np.sin(y / 3) * np.cos(x / 4)
    values = ground + height * disc + random.normal(0, noise, disc.shape)
    return np.rint(np.maximum(values, 0)).astype(np.uint16)


def in_field_of_view(frames, fill=0):
    _, rows, columns = frames.shape
    y, x = np.ogrid[-1 : 1 : rows * 1j, -1 : 1 : columns * 1j]
    return np.where(np.hypot(y, x) < 1, frames, frames.dtype.type(fill))


def full_range_noise(shape, dtype, seed=0):
    limits = np.iinfo(dtype)
    return np.random.default_rng(seed).integers(limits.min, limits.max + 1, shape).astype(dtype)


def layers_of(data):
    start = codec.preview_size(data)
    return data[codec.HEADER_SIZE : start], data[start:]


def forged(header, base, enhancement):
    """A stream with true lengths and checksums over whatever it is given, but for its pixels."""
    fields = bytearray(header[:45].ljust(45, b"\0"))
    checksums = zlib.crc32(base), zlib.crc32(enhancement)
    struct.pack_into("<4I", fields, 21, len(base), len(enhancement), *checksums)
    return bytes(fields) + struct.pack("<I", zlib.crc32(fields)) + base + enhancement


def assert_round_trip(frames, **options):
    data, promised = codec.encode_with_preview(frames, **options)
    decoded = codec.decode(data)
    assert decoded.dtype == frames.dtype
    np.testing.assert_array_equal(decoded, frames, strict=True)
    preview = codec.decode_preview(data[: codec.preview_size(data)])
    np.testing.assert_array_equal(preview, promised, strict=True)
    assert (preview.dtype, preview.shape) == (frames.dtype, frames[::2].shape)
    assert frames.min() <= preview.min() <= preview.max() <= frames.max()
    assert abs(preview.astype(int) - frames[::2]).max() == codec.describe(data).preview_bound
    np.testing.assert_equal(codec.decode_with_preview(data), (frames, preview))
    return data
