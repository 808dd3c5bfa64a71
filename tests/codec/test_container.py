"""Damage of any kind raises StreamError, and never gives a wrong pixel."""

import struct
from contextlib import suppress

import numpy as np
import pytest

import codec
from tests.codec.sequences import beating_disc, forged, in_field_of_view, layers_of
from tests.codec.test_format import golden

FRAMES = in_field_of_view(beating_disc(3, 18, 20, noise=0.4, height=900))


@pytest.fixture(scope="module")
def data():
    return codec.encode(FRAMES, motion_budget=0.5)


def flipped(data, position, bits=0x10):
    return data[:position] + bytes([data[position] ^ bits]) + data[position + 1 :]


def test_every_truncation_is_refused(data):
    for length in range(len(data)):
        with pytest.raises(codec.StreamError, match="truncated"):
            codec.decode(data[:length])
    with pytest.raises(codec.StreamError, match="truncated"):
        codec.decode_preview(data[: codec.preview_size(data) - 1])


def test_every_flipped_byte_is_refused(data):
    for position in range(len(data)):
        with pytest.raises(codec.StreamError):
            codec.decode(flipped(data, position))


def test_the_preview_survives_damage_behind_it(data):
    damaged = flipped(data, len(data) - 1)
    np.testing.assert_array_equal(codec.decode_preview(damaged), codec.decode_preview(data))


def test_trailing_bytes_are_refused(data):
    with pytest.raises(codec.StreamError, match="1 bytes follow"):
        codec.decode(data + b"\0")


@pytest.mark.parametrize(
    ("offset", "field", "message"),
    [
        (0, b"DICM", "not a graph MCTF stream"),
        (4, b"\3", "format version 3"),
        (4, b"\0", "format version 0"),
        (5, b"\1", "profile 1 in format version 2"),
        (5, b"\7", "profile 7"),
        (6, b"\6", "sample type 6"),
        (7, struct.pack("<3H", 0, 18, 20), "shape 0 x 18 x 20"),
        (7, struct.pack("<3H", 65535, 65535, 65535), "shape 65535"),
        (7, struct.pack("<3H", 65535, 4096, 1), "must be stored"),
        (7, struct.pack("<H", 1), "single frame"),
        (13, struct.pack("<i", -1), "value range"),
        (19, struct.pack("<H", 60000), "preview bound"),
        (41, b"\0\0\0\0", "decoded pixels fail their checksum"),
    ],
)
def test_a_lying_header_is_refused(data, offset, field, message):
    header = data[:offset] + field + data[offset + len(field) :]
    with pytest.raises(codec.StreamError, match=message):
        codec.decode(forged(header, *layers_of(data)))


def test_the_preview_has_its_own_pixel_checksum(data):
    for decode in (codec.decode_preview, codec.decode_with_preview):
        with pytest.raises(codec.StreamError, match="decoded pixels fail their checksum"):
            decode(forged(flipped(data, 37), *layers_of(data)))


@pytest.mark.parametrize("version", [1, 2])
def test_hostile_layers_with_true_checksums_give_an_error_or_the_right_pixels(data, version):
    data = data if version == 2 else golden(1, "long")[0]
    frames, (base, enhancement) = codec.decode(data), layers_of(data)
    random = np.random.default_rng(0)
    streams = [(flipped(base, at, random.integers(1, 256)), enhancement) for at in range(len(base))]
    streams += [(base, flipped(enhancement, at, 1 << at % 8)) for at in range(len(enhancement))]
    streams += [(base[:length], enhancement) for length in range(0, len(base), 5)]
    streams += [(base + b"\0", enhancement), (base, b""), (enhancement, base)]
    streams = streams[:: 1 + len(streams) // 500]
    refused = len(streams)
    for layers in streams:
        with suppress(codec.StreamError):
            codec.decode_motion(forged(data, *layers))
        with suppress(codec.StreamError):
            np.testing.assert_array_equal(codec.decode(forged(data, *layers)), frames)
            refused -= 1
    assert refused > 0.9 * len(streams)
