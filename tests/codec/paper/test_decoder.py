import contextlib

import numpy as np
import pytest

import codec
from codec import StreamError, paper
from codec.paper.sections import join_sections, split_sections


@pytest.fixture
def parts(moving):
    """A stream as the container hands it to the profile, past the checksums."""
    data = codec.encode(moving, "paper", density=50)
    info = codec.describe(data)
    return info, data[codec.HEADER_SIZE : info.preview_size], data[info.preview_size :]


def test_reduced_previews_come_from_the_prefix_and_stay_in_range(moving):
    data = codec.encode(moving, "paper")
    prefix = data[: codec.preview_size(data)]
    full = codec.decode_preview(prefix)
    for reduce, shape in ((1, (3, 19, 23)), (2, (3, 10, 12))):
        small = codec.decode_preview(prefix, reduce=reduce)
        assert (small.shape, small.dtype) == (shape, moving.dtype)
        assert moving.min() <= small.min() and small.max() <= moving.max()
        assert np.corrcoef(small.ravel(), full[:, :: 2**reduce, :: 2**reduce].ravel())[0, 1] > 0.9


@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        ([0, 8, 2], "radius 0"),
        ([4, 8, 2], "radius 4"),
        ([3, 0, 2], "sampling mask 0"),
        ([3, 17, 2], "sampling mask 17"),
        ([3, 8, 3], "interpolation 3"),
    ],
)
def test_motion_fields_out_of_range_are_named(parts, fields, problem):
    info, base, enhancement = parts
    motion, *bands = split_sections(enhancement, 3)
    with pytest.raises(StreamError, match=problem):
        paper.decode(info, base, join_sections([bytes(fields) + motion[3:], *bands]))


def test_layers_of_the_wrong_length_or_coding_are_refused(parts):
    info, base, enhancement = parts
    for layers in (
        (b"", enhancement),
        (b"\2" + base[1:], enhancement),
        (b"\0" + base[1:], enhancement),
        (base[:-1], enhancement),
        (base + b"\0", enhancement),
        (base, b""),
        (base, enhancement[:-1]),
        (base, join_sections([b"\3", *split_sections(enhancement, 3)[1:]])),
    ):
        with pytest.raises(StreamError):
            paper.decode(info, *layers)


def test_damage_behind_the_checksums_gives_a_stream_error_or_frames_of_the_right_shape(parts, rng):
    info, *layers = parts
    refused = 0
    for trial in range(120):
        damaged = [bytearray(layer) for layer in layers]
        layer = damaged[trial % 2]
        layer[rng.integers(min(len(layer), 200 << trial % 5))] ^= int(rng.integers(1, 256))
        try:
            assert paper.decode(info, *map(bytes, damaged)).samples.shape == info.shape
        except StreamError:
            refused += 1
        with contextlib.suppress(StreamError):
            assert paper.decode_preview(info, bytes(damaged[0]), 2).max() <= info.span
    assert refused
