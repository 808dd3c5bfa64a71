"""The public functions, on any input."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import codec
from tests.codec.sequences import (
    DTYPES,
    assert_round_trip,
    beating_disc,
    full_range_noise,
    in_field_of_view,
)

CONTENTS = {
    "noise": lambda shape, low, high, random: random.integers(low, high + 1, shape),
    "extremes": lambda shape, low, high, random: random.choice([low, high], shape),
    "constant": lambda shape, low, high, random: np.full(shape, random.integers(low, high + 1)),
    "walk": lambda shape, low, high, random: np.cumsum(random.integers(-9, 10, shape), axis=2),
    "spikes": lambda shape, low, high, random: np.where(random.random(shape) < 0.02, high, low),
    "still": lambda shape, low, high, random: np.tile(random.integers(0, 3, shape[1:]), shape[0]),
    "disc": lambda shape, low, high, random: low + beating_disc(*shape, height=0.6 * (high - low)),
}


@st.composite
def sequences(draw):
    shape = draw(st.tuples(st.integers(1, 7), st.integers(1, 40), st.integers(1, 40)))
    dtype = np.dtype(draw(st.sampled_from(DTYPES)))
    limits, random = np.iinfo(dtype), np.random.default_rng(draw(st.integers(0, 999)))
    content = CONTENTS[draw(st.sampled_from(sorted(CONTENTS)))]
    values = content(shape, np.int64(limits.min), np.int64(limits.max), random)
    return values.reshape(shape).astype(dtype)


OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "preview": st.booleans(),
        "preview_bound": st.sampled_from([0, 1, 5, 65535]),
        "motion_budget": st.sampled_from([0, 0.3, 1]),
    },
)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(sequences(), OPTIONS)
def test_every_sequence_comes_back_exactly_and_never_grows(frames, options):
    data = assert_round_trip(frames, **options)
    assert len(data) <= frames.nbytes + codec.HEADER_SIZE + 1
    assert codec.describe(data).preview_bound <= options.get("preview_bound", 65535)


@pytest.mark.parametrize("dtype", ["u1", "i2"])
def test_full_range_noise_grows_only_by_the_header(dtype):
    frames = full_range_noise((3, 128, 128), dtype)
    assert len(assert_round_trip(frames)) <= frames.nbytes + codec.HEADER_SIZE + 1


def test_constant_frames_are_only_a_header():
    assert len(assert_round_trip(np.full((9, 200, 200), -5, np.int16))) == codec.HEADER_SIZE + 1


@pytest.mark.parametrize("shape", [(2, 1, 65535), (2, 65535, 1), (2100, 2, 3)])
def test_extreme_shapes(shape):
    frames = (np.arange(np.prod(shape)).reshape(shape) // 7 % 3000).astype(np.uint16)
    assert len(assert_round_trip(frames)) < frames.nbytes


def test_any_array_layout_gives_the_same_stream_and_is_left_alone():
    frames = beating_disc().astype(np.int16)
    expected, frozen = codec.encode(frames), frames.copy()
    frozen.flags.writeable = False
    unaligned = np.frombuffer(b"\0" + frames.tobytes(), np.int16, offset=1).reshape(frames.shape)
    for view in (frozen, unaligned, np.asfortranarray(frames), frames.repeat(2, axis=2)[..., ::2]):
        assert codec.encode(view) == expected
        np.testing.assert_array_equal(view, frames)


@pytest.mark.parametrize("kind", [bytearray, memoryview])
def test_any_buffer_decodes_to_an_array_that_the_caller_owns(kind):
    frames = beating_disc()
    decoded = codec.decode(kind(codec.encode(frames)))
    np.testing.assert_array_equal(decoded, frames)
    assert decoded.flags.writeable
    assert decoded.flags.c_contiguous


def test_threads_do_not_disturb_each_other():
    loops = [beating_disc(seed=seed) for seed in range(6)]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(assert_round_trip, loops)) == list(map(codec.encode, loops))


def test_a_stack_without_preview_gives_every_other_frame():
    frames = beating_disc(5)
    data = codec.encode(frames, preview=False)
    assert codec.preview_size(data) == len(data)
    np.testing.assert_array_equal(codec.decode_preview(data), frames[::2])
    assert not np.any(codec.decode_motion(data))


def test_the_header_alone_describes_the_stream():
    frames = beating_disc(5).astype(np.int16) - 100
    data = codec.encode(frames, preview_bound=4)
    info = codec.describe(data[: codec.HEADER_SIZE])
    assert (info.shape, info.preview_shape) == ((5, 40, 48), (3, 40, 48))
    assert (info.dtype, info.profile, info.preview_bound) == (np.int16, "archive", 4)
    assert (info.minimum, info.maximum) == (frames.min(), frames.max())
    assert codec.HEADER_SIZE < info.preview_size < info.stream_size == len(data)


@pytest.mark.parametrize(
    ("frames", "options", "error", "message"),
    [
        ([[[1]]], {}, TypeError, "numpy array, not list"),
        (np.zeros((1, 2, 2), np.float32), {}, TypeError, "int16, not float32"),
        (np.zeros((1, 2, 2), bool), {}, TypeError, "int16, not bool"),
        (np.ma.zeros((1, 2, 2), np.uint8), {}, TypeError, "not MaskedArray"),
        (np.zeros((2, 2), np.uint8), {}, ValueError, r"\(frames, rows, columns\)"),
        (np.zeros((0, 2, 2), np.uint8), {}, ValueError, "from 1 to 65535"),
        (np.broadcast_to(np.uint8(0), (2, 16384, 16384)), {}, ValueError, "at most 268435456"),
        (None, {"profile": "jpeg"}, ValueError, "'archive', 'paper', not 'jpeg'"),
        (None, {"preview": "no"}, TypeError, "preview must be True or False"),
        (None, {"preview_bound": -1}, ValueError, "preview_bound .* from 0 to 65535"),
        (None, {"preview_bound": 1.5}, TypeError, "preview_bound must be an integer"),
        (None, {"motion_budget": 2}, ValueError, "motion_budget .* from 0 to 1"),
        (None, {"motion_budget": float("nan")}, ValueError, "motion_budget"),
        (None, {"radius": 3}, TypeError, "no option 'radius', only .*motion_budget"),
    ],
)
def test_a_bad_argument_is_named(frames, options, error, message):
    with pytest.raises(error, match=message):
        codec.encode(np.zeros((2, 2, 2), np.uint8) if frames is None else frames, **options)


def test_a_bad_argument_to_a_decoder_is_named():
    data = codec.encode(beating_disc(2))
    with pytest.raises(TypeError, match="bytes, not str"):
        codec.decode("file.gmct")
    with pytest.raises(ValueError, match="reduce must be an integer from 0 to 2"):
        codec.decode_preview(data, reduce=3)
    with pytest.raises(ValueError, match="reduce must be 0 for a stream in the archive profile"):
        codec.decode_preview(data, reduce=1)


def test_reading_a_header_loads_no_compiler():
    script = (
        "import codec, sys; codec.describe(sys.stdin.buffer.read());"
        "assert not {'numba', 'scipy', 'constriction'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], input=codec.encode(beating_disc()), check=True)


def test_after_warming_up_no_call_loads_a_kernel_and_the_compiler_is_not_imported():
    subprocess.run([sys.executable, "-m", "tests.codec.test_stream"], check=True)


def exercise_after_warming_up():
    from tests.codec.test_format import STREAMS, golden

    codec.warm_up(encoder=False)
    opened = []
    sys.addaudithook(lambda event, details: event == "open" and opened.append(str(details[0])))
    for version, name in STREAMS:
        for decode in (codec.decode, codec.decode_preview, codec.decode_motion):
            decode(golden(version, name)[0])
    assert not [path for path in opened if path.endswith(".nbc")]
    codec.warm_up()
    assert [path for path in opened if path.endswith(".nbc")]
    opened.clear()
    for shape in [(1, 1, 1), (2, 1, 30), (3, 30, 1), (1, 170, 170), (7, 65, 67), (2, 9, 9)]:
        frames = beating_disc(*shape)
        assert_round_trip(np.asfortranarray(frames.astype(">i2")), motion_budget=0.3)
        assert_round_trip(in_field_of_view(frames * np.uint16(3)), preview_bound=np.int8(9))
        assert_round_trip(frames.astype(np.int8), preview=False)
    assert not [path for path in opened if path.endswith(".nbc")]
    assert not {"numba", "scipy"} & set(sys.modules)


if __name__ == "__main__":
    exercise_after_warming_up()
