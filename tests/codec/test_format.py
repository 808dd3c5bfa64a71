"""The golden streams must open for ever, in the codec and by docs/format.md alone.

They were written by `python -m tests.codec.test_format`. Add to them; never write them again.
"""

import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import codec
from tests.codec import reference_decoder
from tests.codec.sequences import beating_disc, full_range_noise, in_field_of_view, layers_of
from tests.support.released import released_environment

GOLDEN = {1: Path(__file__).with_name("golden")}
GOLDEN[2] = GOLDEN[1] / "version2"
NAMES = ["cine", "long", "wide-range", "stretched", "padded-stack", "single", "noise", "constant"]
STREAMS = [(version, name) for version in GOLDEN for name in NAMES] + [(2, "broad")]


def digest(frames):
    return hashlib.sha256(np.asarray(frames, "<i4").tobytes()).hexdigest()


def golden(version, name):
    summary = json.loads((GOLDEN[version] / "digests.json").read_text())[name]
    return (GOLDEN[version] / f"{name}.gmct").read_bytes(), summary


@pytest.mark.parametrize(("version", "name"), STREAMS)
def test_the_codec_decodes_a_golden_stream(version, name):
    data, expected = golden(version, name)
    frames, preview = codec.decode_with_preview(data)
    assert codec.describe(data).version == version
    assert [frames.dtype.str, *frames.shape] == expected["layout"]
    assert digest(frames) == digest(codec.decode(data)) == expected["frames"]
    assert digest(preview) == digest(codec.decode_preview(data)) == expected["preview"]


@pytest.mark.parametrize("version", GOLDEN)
def test_the_specification_is_enough_for_golden_streams_that_use_all_of_it(version):
    layers, modes = [], set()
    for name in (name for other, name in STREAMS if other == version):
        data, expected = golden(version, name)
        frames, preview = reference_decoder.decode(data, layers)
        assert (digest(frames), digest(preview)) == (expected["frames"], expected["preview"])
        modes.add(layers_of(data)[0][0])
    runs = [run for layer in layers for run in layer.runs]
    assert modes == {0, 1, 2}
    assert max(len(run.classes) for run in runs) > 1
    assert max(len(run.tables) for run in runs) > 1
    assert any(any(run.tilt) for run in runs)
    assert {tap[0] for run in runs for tap in run.taps} == set(range(10))
    assert np.any(codec.decode_motion(golden(version, "cine")[0]))
    if version == 2:
        assert np.any([run.spread_weights for run in runs], axis=0).all()
        batches = [batch for layer in layers for batch in layer.batches]
        assert any(len(batch) == 16 and batch != sorted(batch) for batch in batches)


def test_the_specification_is_enough_for_what_the_encoder_writes_today():
    frames = in_field_of_view(beating_disc(5, 21, 27, seed=9))
    decoded, _ = reference_decoder.decode(codec.encode(frames, motion_budget=0.2))
    assert digest(decoded) == digest(frames)


def test_streams_pass_between_this_release_and_the_first(tmp_path):
    """It reads the paper profile, refuses version 2 by name, and what it writes is read here."""
    frames = in_field_of_view(beating_disc(7, 70, 75))
    (tmp_path / "paper").write_bytes(codec.encode(frames, "paper"))
    (tmp_path / "archive").write_bytes(codec.encode(frames))
    script = (
        "import codec, pathlib, pytest\n"
        "frames = codec.decode(pathlib.Path('paper').read_bytes())\n"
        "with pytest.raises(codec.StreamError, match='format version 2'):\n"
        "    codec.decode(pathlib.Path('archive').read_bytes())\n"
        "pathlib.Path('old').write_bytes(codec.encode(frames))"
    )
    environment = released_environment()
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    np.testing.assert_array_equal(codec.decode((tmp_path / "old").read_bytes()), frames)


def test_a_processor_without_vector_extensions_decodes_the_same():
    """With bounds checks on too, which is what the kernels' safety is tested by."""
    script = "import codec, sys; [codec.decode(open(name, 'rb').read()) for name in sys.argv[1:]]"
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_BOUNDSCHECK": "1"}
    paths = [GOLDEN[version] / f"{name}.gmct" for version, name in STREAMS]
    # decode verifies the pixels against the checksum that the encoder took of its input.
    subprocess.run([sys.executable, "-c", script, *paths], env=environment, check=True)


def write_golden_streams():
    noise = np.random.default_rng(1).normal(0, 1, (14, 66, 93)) * np.geomspace(0.4, 5, 93)
    cine = beating_disc(14, 66, 93, noise=0) + noise + np.roll(noise, 1, 0) / 2
    cine += np.roll(noise, 2, 0) / 3 + np.roll(noise, 4, 0) / 3 + np.roll(noise, 6, 0) / 4
    wide = beating_disc(5, 19, 21, noise=9, height=65400).astype(np.int32) - 32768
    wide[1::2, :4, :4], wide[::2, :4, :4] = 32767, -32768
    padded = in_field_of_view(beating_disc(7, 24, 30).astype(np.int16) - 1024, -2000)
    contents = {
        "cine": (in_field_of_view(np.rint(cine).astype(np.int16)), {"motion_budget": 0.05}),
        "long": (beating_disc(27, 13, 17, noise=0.6).astype(np.uint8), {"preview_bound": 255}),
        "wide-range": (wide.astype(">i2"), {}),
        "stretched": (np.rint(beating_disc(4, 30, 30) * 6.3).astype(np.uint16), {}),
        "padded-stack": (padded, {"preview": False}),
        "broad": (beating_disc(2, 45, 301, noise=np.geomspace(0.3, 30, 301)), {}),
        "single": ((beating_disc(1, 33, 35, height=60) // 2).astype(np.int8), {}),
        "noise": (full_range_noise((3, 5, 7), ">u2"), {}),
        "constant": (np.full((4, 100, 100), -7, np.int8), {}),
    }
    folder = GOLDEN[codec.stream_version("archive")]
    folder.mkdir()
    digests = {}
    for name, (frames, options) in contents.items():
        data = codec.encode(frames, **options)
        (folder / f"{name}.gmct").write_bytes(data)
        digests[name] = {
            "layout": [frames.dtype.str, *frames.shape],
            "frames": digest(frames),
            "preview": digest(codec.decode_preview(data)),
        }
    (folder / "digests.json").write_text(json.dumps(digests, indent=1) + "\n")


if __name__ == "__main__":
    write_golden_streams()
