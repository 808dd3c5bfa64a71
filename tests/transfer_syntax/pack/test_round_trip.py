import struct
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pydicom
import pytest

import codec
from tests.support.environment import program, shared_data
from tests.support.instances import (
    cine_mr,
    encode,
    enhanced,
    multiphase_ct,
    record_of,
    set_pixels,
    static_stack,
)
from tests.transfer_syntax.elements import (
    before_pixels,
    explicit,
    implicit,
    open_item,
    open_sequence,
)
from tests.transfer_syntax.packing import (
    BIG_ENDIAN,
    EXPLICIT,
    IMPLICIT,
    encoded,
    grouping_of,
    instance_in,
    members_of,
    parsed,
    previews_of,
    volumes_by_phase,
    write_packs,
)
from transfer_syntax import (
    PACK_SOP_CLASS_UID,
    InstanceFile,
    Pack,
    PackError,
    file_header,
    scan,
    write_pack,
)
from transfer_syntax.grouping import frame_groups


def assert_round_trip(folder, instances, **options):
    paths = write_packs(folder, instances, **options)
    assert Counter(one for path in paths for one in members_of(path)) == Counter(instances)
    for path in paths:
        with Pack.open(path) as pack:
            pack.check(deep=True)
    return paths


@pytest.mark.parametrize("syntax", [IMPLICIT, EXPLICIT, BIG_ENDIAN])
def test_every_kind_of_sequence_comes_back(tmp_path, syntax):
    datasets = [*cine_mr(1, 5), *multiphase_ct("philips", 2, 2), *static_stack(), *cine_mr(1, 1)]
    objects = [enhanced("MR"), enhanced("CT", 2, 3, by_phase=True), *volumes_by_phase(3)]
    assert_round_trip(tmp_path, encoded(datasets + objects, syntax))


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.uint16, np.int16])
def test_odd_sizes_of_every_pixel_type_come_back(tmp_path, dtype):
    assert_round_trip(tmp_path, encoded(cine_mr(1, 3, 7, dtype=dtype)))


@pytest.mark.parametrize("signed", [0, 1])
@pytest.mark.parametrize(("stored", "high_bit"), [(16, 15), (12, 11), (12, 15), (10, 12), (1, 0)])
def test_bits_outside_bits_stored_come_back(tmp_path, signed, stored, high_bit):
    random = np.random.default_rng(0)
    datasets = cine_mr(1, 4, 8, BitsStored=stored, HighBit=high_bit, PixelRepresentation=signed)
    for dataset in datasets:
        dataset.PixelData = random.bytes(128)
    assert_round_trip(tmp_path, encoded(datasets))


def test_whatever_stands_around_the_pixels_comes_back_in_one_pack(tmp_path):
    unknown = open_sequence(0x00291001, "UN", open_item(implicit(0x00291002, b"odd")))
    changes = [
        (EXPLICIT, lambda data: before_pixels(data, unknown + explicit(0x7FE00000, "UL", b"junk"))),
        (EXPLICIT, lambda data: data + explicit(0x7FE11001, "OB", b"private after the pixels")),
        (EXPLICIT, lambda data: data + explicit(0x7FE00010, "OW", b"a second Pixel Data.")),
        (IMPLICIT, lambda data: data + bytes(5)),
        (IMPLICIT, lambda data: data[:-132] + struct.pack("<I", 131) + data[-128:] + b"pad"),
        (BIG_ENDIAN, lambda data: data),
    ]
    instances = []
    for dataset, (syntax, change) in zip(cine_mr(1, 6, 8), changes, strict=True):
        data = change(encode(dataset, syntax))
        instances.append(
            (replace(record_of(dataset, data, syntax), received_digest="ab" * 32), data)
        )
    (path,) = assert_round_trip(tmp_path, instances)
    with Pack.open(path) as pack:
        header = parsed(pack.header(4), IMPLICIT)
    assert (header.InstanceNumber, header.PixelData) == (5, None)


def test_the_paper_profile_holds_ct_to_50_db_unless_told_otherwise(tmp_path, monkeypatch):
    targets, original = [], codec.encode_with_preview

    def encode_and_note(*arguments, **options):
        targets.append(options.get("psnr_target"))
        return original(*arguments, **options)

    monkeypatch.setattr(codec, "encode_with_preview", encode_and_note)
    ct = encoded(multiphase_ct(slices=1))
    for instances, options in ((ct, {}), (ct, {"psnr_target": 60}), (encoded(cine_mr(1)), {})):
        assert_round_trip(tmp_path, instances, profile="paper", **options)
    assert targets == [50, 60, None]


@pytest.mark.parametrize("name", ["ge-preclinical", "siemens-bivme", "ct-chest"])
def test_real_instances_come_back(tmp_path, name):
    paths = sorted(shared_data(name).rglob("*.dcm"))[:4]
    assert_round_trip(tmp_path, [instance_in(path) for path in paths])


@pytest.mark.parametrize(("read_ahead", "most_decodes"), [(1 << 26, 1), (4 * 128, 1), (128, 2)])
def test_an_object_in_phase_order_needs_no_cache(tmp_path, monkeypatch, read_ahead, most_decodes):
    monkeypatch.setattr(frame_groups, "READ_AHEAD_SIZE", read_ahead)
    monkeypatch.setattr(frame_groups, "MAX_GROUP_FRAMES", 8)
    instances = encoded([enhanced("CT", 12, 7, 8, by_phase=True)])
    (path,) = assert_round_trip(tmp_path, instances)
    asked = []
    with Pack.open(path) as pack:
        data = b"".join(
            pack.read(0, lambda number: asked.append(number) or pack.decode_group(number))
        )
        assert list(dict.fromkeys(asked)) == list(pack.groups_of(0))
    assert data == instances[0][1]
    assert max(Counter(asked).values()) == most_decodes


def test_a_wrong_pixel_is_caught_before_the_last_chunk(tmp_path):
    dataset = set_pixels(enhanced("CT", 1, 6), np.zeros((6, 512, 512), np.uint16))
    (path,) = write_packs(tmp_path, encoded([dataset]))
    with Pack.open(path) as pack:
        given = []
        with pytest.raises(PackError, match="SHA-256"):
            given.extend(pack.read(0, lambda number: pack.decode_group(number) + 1))
        assert 0 < sum(map(len, given)) < pack.members[0].size


def test_threads_can_share_a_pack(tmp_path):
    instances = encoded(cine_mr(1, 70, 8))
    (path,) = write_packs(tmp_path, instances)
    order = [index * 37 % 70 for index in range(70)]
    with Pack.open(path) as pack, ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda index: b"".join(pack.read(index)), order))
    assert results == [instances[index][1] for index in order]


def test_the_prefix_gives_headers_and_previews_only(tmp_path):
    (path,) = write_packs(tmp_path, encoded(cine_mr(1)))
    cut = tmp_path / "cut"
    with Pack.open(path) as whole:
        cut.write_bytes(path.read_bytes()[: whole.preview_size])
        assert whole.preview_size < whole.size == path.stat().st_size
        with Pack.open(cut) as pack:
            assert (pack.uid, pack.size, pack.header(5)) == (whole.uid, whole.size, whole.header(5))
            for action in (pack.check, lambda: list(pack.read(0))):
                with pytest.raises(PackError, match="truncated"):
                    action()
    assert previews_of(cut) == previews_of(path)


def test_a_pack_is_a_dicom_object_of_its_patient(tmp_path):
    datasets = cine_mr(1, PatientName="Müller^Jörg")
    (path,) = write_packs(tmp_path, encoded(datasets))
    listing = subprocess.run([program("dcmdump"), path], capture_output=True, text=True, check=True)
    assert "Müller^Jörg" in listing.stdout
    assert listing.stderr == ""
    dataset = pydicom.dcmread(path)
    assert dataset.StudyInstanceUID == datasets[0].StudyInstanceUID
    with Pack.open(path) as pack:
        assert (dataset.SOPClassUID, dataset.SOPInstanceUID) == (PACK_SOP_CLASS_UID, pack.uid)
        meta = file_header(PACK_SOP_CLASS_UID, pack.uid, pack.transfer_syntax_uid)
        assert path.read_bytes()[: pack.data_offset] == meta


def test_a_source_file_that_is_cut_is_reported(tmp_path):
    ((record, data),) = instances = encoded(cine_mr(1, 1))
    (tmp_path / "cut").write_bytes(data[:-9])
    files = {record.digest: InstanceFile(record, tmp_path / "cut", 0)}
    with (tmp_path / "pack").open("wb") as out, pytest.raises(PackError, match="shorter"):
        write_pack(grouping_of(instances).sequences[0], files, out)


def test_one_preview_takes_no_header_but_its_own(tmp_path, monkeypatch):
    (path,) = write_packs(tmp_path, encoded(cine_mr(1, 6)))
    with Pack.open(path) as pack:
        read, header = set(), pack.header
        monkeypatch.setattr(pack, "header", lambda index: read.add(index) or header(index))
        record = pack.preview(1)
        assert read == {record.source}
        assert (pack.preview_count, pack.previews[1]) == (3, record)


def test_single_frames_and_motion_can_be_had(tmp_path):
    dataset = enhanced("MR", 2, 4, by_phase=True)
    (path,) = write_packs(tmp_path, encoded([dataset]))
    ((_, preview),) = previews_of(path)
    with Pack.open(path) as pack:
        assert np.array_equal(pack.frame(0, 5), dataset.pixel_array[5])
        assert pack.preview_sources(0) == [0, 1, 4, 5]
        cells, bound = pack.preview_frame(0, 3)
        assert np.array_equal(cells, parsed(preview).pixel_array[3])
        error = abs(cells.astype(int) - pack.frame(0, 5)).max()
        assert error <= bound <= scan(preview, EXPLICIT).preview_bound
        assert pack.decode_motion(1).dx.shape == (2, 32, 32)


@pytest.mark.parametrize(
    ("names", "heavy"), [("UID_ROOT, PackError", {"numpy", "pydicom"}), ("*", {"numba", "scipy"})]
)
def test_importing_loads_only_what_is_needed(names, heavy):
    code = f"import sys; from transfer_syntax import {names}; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize("profile", codec.PROFILES)
def test_threads_change_no_byte(tmp_path, profile):
    instances = encoded([enhanced("MR", 5, 4, by_phase=True)])
    alone = write_packs(tmp_path, instances, profile=profile)[0].read_bytes()
    (path,) = write_packs(tmp_path, instances, profile=profile, threads=3)
    assert path.read_bytes() == alone
    with Pack.open(path) as pack:
        pack.check(deep=True, threads=3)
