"""Instances that arrive in JPEG Lossless or JPEG-LS, in a pack."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import zstandard
from pydicom import uid
from pydicom.encaps import encapsulate_extended, generate_frames

from tests.support.instances import beating_frames, cine_mr, enhanced, set_pixels
from tests.transfer_syntax.forging import MANIFEST, put_together, take_apart
from tests.transfer_syntax.jpeg.encoders import cells_of, converted, encapsulated, lossless, ls
from tests.transfer_syntax.packing import (
    EXPLICIT,
    encoded,
    grouping_of,
    members_of,
    parsed,
    previews_of,
    write_packs,
)
from transfer_syntax import Pack, PackError, transcode
from transfer_syntax.jpeg import codestream
from transfer_syntax.pack.manifest import read_manifest, write_manifest

SPARE_BITS, FRAMING = -2, -1
ENCODERS = [
    ("dcmcjpeg",),
    ("dcmcjpeg", "+el", "+sv", "5", "+fs", "1", "-ot"),
    ("dcmcjpeg", "+el", "+sv", "7"),
    ("dcmcjpls",),
    ("dcmcjpls", "+pc", "+pz", "+fs", "1"),
    ("dcmcjpls", "+t1", "4", "+t2", "9", "+t3", "100", "+rs", "31"),
    ("gdcmconv", "--jpeg"),
    ("gdcmconv", "--jpegls"),
]


def native_pixels(pack, index):
    syntax = pack.members[index].transfer_syntax_uid
    return parsed(b"".join(transcode(pack.read_native(index), syntax, EXPLICIT)))


@pytest.mark.parametrize("encoder", ENCODERS, ids=" ".join)
def test_other_encoders_files_come_back_both_ways(tmp_path, encoder):
    datasets = [
        *cine_mr(1, 2, 48),
        *cine_mr(1, 2, 48, dtype=np.uint8),
        enhanced("MR", 2, 2, 48, by_phase=True),
    ]
    instances = converted(datasets, *encoder)
    paths = write_packs(tmp_path, instances)
    assert {member for path in paths for member in members_of(path)} == set(instances)
    pixels = {}
    for path in paths:
        with Pack.open(path) as pack:
            pack.check(deep=True)
            assert (pack.version, pack.dynamic) == (2, True)
            for index, record in enumerate(pack.members):
                pixels[record.sop_instance_uid] = native_pixels(pack, index).PixelData
    assert pixels == {dataset.SOPInstanceUID: dataset.PixelData for dataset in datasets}


def test_one_loop_may_mix_syntaxes_and_has_the_previews_of_its_pixels(tmp_path):
    a, b, c, d = datasets = cine_mr(1, 4)
    mixed = [
        encapsulated(a, [lossless(cells_of(a)[0])]),
        *encoded([b]),
        encapsulated(c, [ls(cells_of(c)[0])], uid.JPEGLSLossless),
        *encoded([d]),
    ]
    (path,) = write_packs(tmp_path, mixed, profile="paper")
    (plain,) = write_packs(tmp_path, encoded(datasets), profile="paper")
    assert members_of(path) == mixed
    with Pack.open(path) as pack, Pack.open(plain) as plain_pack:
        assert [pack.is_compressed(index) for index in range(4)] == [True, False, True, False]
        assert (pack.version, plain_pack.version) == (2, 1)
    ours, theirs = ([parsed(data).PixelData for _, data in previews_of(p)] for p in (path, plain))
    assert len(ours) == 2
    assert ours == theirs


@pytest.mark.parametrize("sign_is_repeated", [True, False])
def test_signed_cells_are_the_codestreams_samples_and_need_no_spare_bits(
    tmp_path, sign_is_repeated
):
    datasets = cine_mr(1, 2, dtype=np.int16)
    frames = beating_frames(2).astype(np.int16) - 500
    frames, precision = (frames, 16) if sign_is_repeated else (frames & 0x0FFF, 12)
    instances = [encapsulated(d, [ls(f, precision)]) for d, f in zip(datasets, frames, strict=True)]
    (path,) = write_packs(tmp_path, instances)
    assert members_of(path) == instances
    assert take_apart(path.read_bytes())[1][SPARE_BITS] == b""
    with Pack.open(path) as pack:
        assert native_pixels(pack, 1).PixelData == frames[1].tobytes()


def test_an_extended_offset_table_and_later_elements_stay_where_they_were(tmp_path):
    dataset = set_pixels(enhanced("MR", 1, 3), beating_frames(3, 5, dtype=np.uint8))
    cells = np.frombuffer(dataset.PixelData, np.uint8, 75).reshape(3, 5, 5)
    frames = [lossless(frame, 8) for frame in cells]
    _, dataset.ExtendedOffsetTable, dataset.ExtendedOffsetTableLengths = encapsulate_extended(
        frames
    )
    dataset.add_new(0x7FE10010, "LO", "AFTER THE PIXELS")
    instances = [encapsulated(dataset, frames, has_bot=False)]
    (path,) = write_packs(tmp_path, instances)
    assert members_of(path) == instances
    with Pack.open(path) as pack:
        native = native_pixels(pack, 0)
    assert native.PixelData == cells.tobytes() + b"\0"
    assert native[0x7FE10010].value == "AFTER THE PIXELS"
    assert "ExtendedOffsetTable" not in native


@pytest.fixture(scope="module")
def dataset():
    return enhanced("MR", 1, 4)


@pytest.fixture(scope="module")
def frames(dataset):
    return [lossless(frame) for frame in cells_of(dataset)]


@pytest.fixture(scope="module")
def intact(dataset, frames, tmp_path_factory):
    instance = encapsulated(dataset, frames, fragments_per_frame=3)
    (path,) = write_packs(tmp_path_factory.mktemp("intact"), [instance])
    return path


def test_single_frames_come_as_cells_or_as_received(dataset, intact):
    received = generate_frames(parsed(members_of(intact)[0][1]).PixelData, number_of_frames=4)
    with Pack.open(intact) as pack:
        assert [pack.codestream(0, number) for number in range(4)] == list(received)
        assert np.array_equal(pack.frame(0, 2), cells_of(dataset)[2])


def test_native_pixels_take_no_jpeg_step_and_rebuilding_can_be_left_to_another(
    dataset, intact, monkeypatch
):
    ((_, received),) = members_of(intact)
    with Pack.open(intact) as pack:
        rebuilt = pack.rebuild_group(0)
        monkeypatch.delattr(codestream, "rebuild")
        assert native_pixels(pack, 0).PixelData == dataset.PixelData
        assert b"".join(pack.read(0, rebuild_group=lambda _: rebuilt)) == received


def test_a_wrong_pixel_is_caught_on_every_way_out(intact):
    with Pack.open(intact) as pack:
        wrong = pack.decode_group(0).copy()
        wrong[-1, 3, 3] += 1
        for read in (pack.read, pack.read_native):
            with pytest.raises(PackError):
                next(read(0, lambda _: wrong))
        with pytest.raises(PackError, match="fails its checksum"):
            pack.frame(0, 3, lambda _: wrong)


def test_an_object_with_a_bad_frame_or_a_wrong_count_is_kept_whole(dataset, frames):
    for bad in (frames[:3], frames * 2, [*frames[:3], frames[3][:-40]], [b"".join(frames)]):
        record, _ = instance = encapsulated(dataset, bad)
        assert grouping_of([instance]).whole == [record]


def forged(intact, tmp_path, part, change):
    attributes, parts = take_apart(intact.read_bytes())
    parts[part] = change(parts[part])
    (tmp_path / "forged").write_bytes(put_together(attributes, parts))
    return Pack.open(tmp_path / "forged")


@pytest.mark.parametrize(
    "change",
    [
        lambda framing: framing[:-1],
        lambda framing: framing + bytes(4),
        lambda framing: framing.replace(b"\xff\xda\0\x08\1\1\0\1", b"\xff\xda\0\x08\1\1\0\2"),
        lambda framing: framing.replace(b"\x10\0\x20\0\x20", b"\x10\xff\xff\xff\xff"),
    ],
    ids=["cut", "another frame", "another predictor", "another size"],
)
def test_a_lying_framing_gives_no_frame(intact, tmp_path, change):
    def in_part(part):
        return zstandard.compress(change(zstandard.decompress(part)))

    with forged(intact, tmp_path, FRAMING, in_part) as pack, pytest.raises(PackError):
        pack.codestream(0, 0)


def test_the_deep_check_proves_the_checksums_of_the_cells(intact, tmp_path):
    def lie(part):
        manifest = read_manifest(part, 2)
        group = replace(manifest.groups[0], cell_digests=(bytes(16),) * 4)
        return write_manifest(replace(manifest, groups=(group,)))

    with forged(intact, tmp_path, MANIFEST, lie) as pack, pytest.raises(PackError, match="a frame"):
        pack.check(deep=True)


def test_contents_and_headers_load_no_compiler_and_no_pixel_codec(intact):
    program = (
        "import sys, transfer_syntax\n"
        "pack = transfer_syntax.Pack.open(sys.argv[1])\n"
        "pack.check(), pack.header(0)\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program, intact], text=True).split()
    heavy = {"numba", "scipy", "llvmlite.binding", "glymur", "jpeg_ls", "gdcm", "pydicom"}
    assert heavy.isdisjoint(loaded)
