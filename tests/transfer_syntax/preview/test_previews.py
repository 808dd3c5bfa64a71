import copy
import subprocess
import sys

import numpy as np
import pytest
from pydicom import uid

from tests.support.environment import shared_data
from tests.support.instances import (
    cine_mr,
    encode,
    enhanced,
    item,
    multiphase_ct,
    new_uid,
    record_of,
    static_stack,
    updated,
)
from tests.support.released import released_environment
from tests.transfer_syntax.conformant import conformant_enhanced
from tests.transfer_syntax.elements import before_pixels, open_item, open_sequence
from tests.transfer_syntax.packing import (
    BIG_ENDIAN,
    EXPLICIT,
    IMPLICIT,
    encoded,
    grouping_of,
    instance_in,
    parsed,
    previews_of,
    volumes_by_phase,
    write_packs,
)
from tests.transfer_syntax.preview.checks import dciodvfy_errors, stated_bound, worst_error
from transfer_syntax import Pack, PackError, scan
from transfer_syntax.dataset.parser import DEEPEST_NESTING
from transfer_syntax.grouping import frame_groups

PACK_AND_LIST_PREVIEWS = """
import hashlib, pathlib, sys
import transfer_syntax as ts
files, facts = {}, []
for path in map(pathlib.Path, sys.argv[2:]):
    meta = ts.read_file_header(path.read_bytes())
    data = path.read_bytes()[meta.offset :]
    digest = hashlib.sha256(data).hexdigest()
    uids = meta.sop_class_uid, meta.sop_instance_uid, meta.transfer_syntax_uid
    record = ts.InstanceRecord(*uids, digest, len(data), 0, digest)
    files[digest] = ts.InstanceFile(record, path, meta.offset)
    facts.append(ts.read_facts(record, data))
for number, plan in enumerate(ts.group(facts).sequences):
    with open(f"{sys.argv[1]}/{number}.pack", "wb") as out:
        ts.write_pack(plan, files, out)
    print(*(each.sop_instance_uid for each in ts.Pack.open(out.name).previews))
"""


def previews(folder, datasets, syntax=EXPLICIT, **options):
    paths = write_packs(folder, encoded(datasets, syntax), **options)
    return [parsed(data) for path in paths for _, data in previews_of(path)]


@pytest.mark.parametrize("syntax", [IMPLICIT, EXPLICIT, BIG_ENDIAN])
def test_a_preview_stands_for_the_first_frame_of_its_pair(tmp_path, syntax):
    sources = cine_mr(1, 5, dtype=np.int16)
    made = previews(tmp_path, sources, syntax, preview_bound=6)
    assert len(made) == 3
    for preview, pair in zip(made, (sources[:2], sources[2:4], sources[4:]), strict=True):
        assert worst_error(preview.pixel_array, pair[0].pixel_array) <= stated_bound(preview) == 6
        named = [source.ReferencedSOPInstanceUID for source in preview.SourceImageSequence]
        assert named == [source.SOPInstanceUID for source in pair]
        for keyword in ("TriggerTime", "ImagePositionPatient", "StudyInstanceUID", "SOPClassUID"):
            assert preview[keyword] == pair[0][keyword]
    assert worst_error(made[0].pixel_array, sources[0].pixel_array) == 6


def test_a_preview_is_marked_and_says_nothing_untrue(tmp_path):
    sources = cine_mr(1, 6, NumberOfTemporalPositions=6, TemporalResolution=40)
    for number, source in enumerate(sources, start=1):
        source.TemporalPositionIdentifier = number
        source.add_new("LargestImagePixelValue", "US", 999)
        source.ReferencedImageSequence = [item(ReferencedSOPInstanceUID="1.2")]
        for holder in (source, source.ReferencedImageSequence[0]):
            holder.private_block(0x0029, "VENDOR", create=True).add_new(1, "LO", "private")
    preview = previews(tmp_path, sources)[2]
    assert preview.ImageType == ["DERIVED", "PRIMARY", "M"]
    assert preview.LossyImageCompression == "01"
    assert preview.SeriesDescription == "PREVIEW, NOT FOR DIAGNOSIS: Cine"
    assert (preview.CardiacNumberOfImages, preview.NumberOfTemporalPositions) == (3, 3)
    assert (preview.TemporalPositionIdentifier, preview.TemporalResolution) == (3, 80)
    assert "LargestImagePixelValue" not in preview
    assert not any(element.tag.is_private for element in preview.iterall())


@pytest.mark.parametrize(
    ("character_set", "kept"), [("ISO_IR 192", ": a" + "心" * 11), (["", "ISO 2022 IR 87"], "")]
)
def test_a_long_description_is_cut_between_characters(tmp_path, character_set, kept):
    sources = cine_mr(1, 2, SpecificCharacterSet=character_set, SeriesDescription="a" + "心" * 30)
    assert previews(tmp_path, sources)[0].SeriesDescription == f"PREVIEW, NOT FOR DIAGNOSIS{kept}"


def test_uids_follow_the_pixels_and_the_series(tmp_path):
    sources = cine_mr(2, 4)

    def made(datasets, bound):
        return {
            one.SOPInstanceUID: one for one in previews(tmp_path, datasets, preview_bound=bound)
        }

    exact, filtered = made(sources, 0), made(sources, 5)
    assert len(exact.keys() | filtered.keys()) == 8
    assert made(sources[:2], 0).keys() < exact.keys()
    (series,) = {one.SeriesInstanceUID for one in (exact | filtered).values()}
    assert series != sources[0].SeriesInstanceUID
    assert all(uid.UID(one).is_valid for one in [*exact, series])


def test_records_and_headers_agree_with_what_is_delivered(tmp_path):
    (path,) = write_packs(tmp_path, encoded(cine_mr(1, 4)))
    record, data = previews_of(path)[1]
    preview = parsed(data)
    assert (record.source, record.sop_instance_uid) == (2, preview.SOPInstanceUID)
    assert record.series_instance_uid == preview.SeriesInstanceUID
    with Pack.open(path) as pack:
        assert pack.preview_header(1) == data[: -len(preview.PixelData) - 4] + bytes(4)
        assert pack.preview_groups_of(1) == (0,)
        with pytest.raises(PackError, match="preview fails its checksum"):
            list(pack.read_preview(1, lambda number: pack.decode_preview_group(number)[::-1]))


def test_images_that_claim_no_frames_give_previews_of_one(tmp_path):
    made = previews(tmp_path, cine_mr(1, 4, NumberOfFrames=0))
    assert [preview.NumberOfFrames for preview in made] == [1, 1]


def test_a_static_stack_has_no_previews(tmp_path):
    assert previews(tmp_path, static_stack()) == []


def test_overlay_bits_stay_out_of_previews(tmp_path):
    sources, cells = cine_mr(1, 2), []
    for number, source in enumerate(sources):
        cells.append(np.full((32, 32), 4095 - 9 * number, np.uint16))
        cells[-1][number::2] |= 0x8000
        source.PixelData = cells[-1].tobytes()
    (preview,) = previews(tmp_path, sources)
    assert worst_error(np.frombuffer(preview.PixelData, "<u2"), 4095) <= stated_bound(preview) < 9


def test_a_preview_is_recognised_by_any_one_mark(tmp_path):
    (preview,) = previews(tmp_path, cine_mr(1, 2))
    erased = {"SOPInstanceUID": new_uid(), "DerivationDescription": "JPEG", "SeriesDescription": ""}
    for kept in [*erased, None]:
        changes = {keyword: value for keyword, value in erased.items() if keyword != kept}
        data = encode(updated(parsed(encode(preview)), changes), uid.RLELossless)
        assert scan(data, uid.RLELossless).is_preview == (kept is not None)


@pytest.mark.parametrize("read_ahead", [1 << 26, 1])
@pytest.mark.parametrize("by_phase", [False, True])
def test_an_enhanced_preview_has_half_the_phases(tmp_path, monkeypatch, by_phase, read_ahead):
    monkeypatch.setattr(frame_groups, "READ_AHEAD_SIZE", read_ahead)
    source = enhanced("MR", 2, 5, by_phase=by_phase)
    (preview,) = previews(tmp_path, [source], IMPLICIT)
    assert preview.NumberOfFrames == 6
    indices = []
    for groups, pixels in zip(
        preview.PerFrameFunctionalGroupsSequence, preview.pixel_array, strict=True
    ):
        derivation = groups.DerivationImageSequence[0]
        first = derivation.SourceImageSequence[0].ReferencedFrameNumber - 1
        acquired = source.PerFrameFunctionalGroupsSequence[first]
        assert worst_error(pixels, source.pixel_array[first]) <= stated_bound(derivation)
        assert stated_bound(derivation) <= stated_bound(preview)
        assert groups.PlanePositionSequence == acquired.PlanePositionSequence
        time = groups.CardiacSynchronizationSequence[0].NominalCardiacTriggerDelayTime
        indices.append((*groups.FrameContentSequence[0].DimensionIndexValues, time))
    expected = [(z, t + 1, 80 * t) for z in (1, 2) for t in range(3)]
    assert indices == sorted(expected, key=lambda index: index[::-1] if by_phase else index)
    assert (
        preview.SharedFunctionalGroupsSequence[0].MRImageFrameTypeSequence[0].FrameType[0]
        == "DERIVED"
    )


def contents_of(dataset):
    return [each.FrameContentSequence[0] for each in dataset.PerFrameFunctionalGroupsSequence]


def test_a_dimension_that_points_at_a_private_attribute_goes_with_it(tmp_path):
    source = enhanced("MR", 2, 2)
    source.DimensionIndexSequence[1].DimensionIndexPointer = 0x20011008
    (preview,) = previews(tmp_path, [source])
    assert len(preview.DimensionIndexSequence) == 1
    assert [each.DimensionIndexValues for each in contents_of(preview)] == [1, 2]


def test_magnitude_and_phase_stay_apart_without_their_private_dimension(tmp_path):
    source = conformant_enhanced("MR", slices=2, phases=4)
    image_kind = source.DimensionIndexSequence[0]
    image_kind.DimensionIndexPointer, image_kind.FunctionalGroupPointer = 0x20051011, 0x2005140F
    frame_type = source.SharedFunctionalGroupsSequence[0].pop("MRImageFrameTypeSequence")[0]
    source.ComplexImageComponent = "MIXED"
    for number, groups in enumerate(source.PerFrameFunctionalGroupsSequence):
        component = {"ComplexImageComponent": ["MAGNITUDE", "PHASE"][number // 4]}
        groups.MRImageFrameTypeSequence = [updated(copy.deepcopy(frame_type), component)]
        groups.PlanePositionSequence[0].ImagePositionPatient = [0, 0, 0]
    ((_, data),) = previews_of(*write_packs(tmp_path, encoded([source])))
    assert [
        (each.FrameLabel, *each.DimensionIndexValues) for each in contents_of(parsed(data))
    ] == [(f"Set {kind}", time, kind) for kind in (1, 2) for time in (1, 2)]
    assert parsed(data).DimensionIndexSequence[1].DimensionIndexPointer == 0x00209453
    assert dciodvfy_errors(tmp_path / "preview", data, EXPLICIT) == set()


@pytest.mark.parametrize(
    ("positions", "expected"),
    [([1, 2, 3, 4, 5, 6], [1, 2, 3]), ([1, 1, 1, 2, 2, 2], [1, 1, 2, 2]), ([2] * 6, [2] * 3)],
    ids=["time", "repeats of a cine", "one cine of several"],
)
def test_temporal_positions_stay_in_step_with_their_dimension(tmp_path, positions, expected):
    source = enhanced("MR", 1, 6)
    source.DimensionIndexSequence[0].DimensionIndexPointer = 0x00209128
    for number, groups in enumerate(source.PerFrameFunctionalGroupsSequence):
        content, phase = groups.FrameContentSequence[0], positions[:number].count(positions[number])
        content.TemporalPositionIndex = positions[number]
        content.DimensionIndexValues = [positions[number], phase + 1]
        groups.CardiacSynchronizationSequence[0].NominalCardiacTriggerDelayTime = 40.0 * phase
    contents = contents_of(*previews(tmp_path, [source]))
    assert [each.TemporalPositionIndex for each in contents] == expected
    assert [each.DimensionIndexValues[0] for each in contents] == expected
    assert len({tuple(each.DimensionIndexValues) for each in contents}) == len(expected)


@pytest.mark.parametrize("pattern", ["philips-asl/*", "canon-diffusion/*", "siemens-xa30/fmri/*"])
def test_what_the_release_packed_keeps_its_previews_and_gains_no_error(tmp_path, pattern):
    paths = sorted(shared_data("../vendor-data").glob(pattern))[:2]
    command = [sys.executable, "-c", PACK_AND_LIST_PREVIEWS, tmp_path, *paths]
    uids = subprocess.check_output(command, env=released_environment(), text=True).split()
    inherited = {
        error
        for path in paths
        for error in dciodvfy_errors(tmp_path / "x", instance_in(path)[1], EXPLICIT)
    }
    made = [each for pack in sorted(tmp_path.glob("*.pack")) for each in previews_of(pack)]
    assert [record.sop_instance_uid for record, _ in made] == uids != []
    for record, data in made:
        indices = {tuple(each.DimensionIndexValues) for each in contents_of(parsed(data))}
        assert len(indices) == record.frame_count
        assert dciodvfy_errors(tmp_path / "x", data, EXPLICIT) <= inherited


def test_volumes_by_phase_give_every_second_volume(tmp_path):
    volumes = volumes_by_phase(3)
    made = previews(tmp_path, volumes)
    for number, (preview, source) in enumerate(zip(made, volumes[::2], strict=True), start=1):
        assert worst_error(preview.pixel_array, source.pixel_array) <= stated_bound(preview)
        content = preview.PerFrameFunctionalGroupsSequence[2].FrameContentSequence[0]
        assert content.TemporalPositionIndex == number
    assert len(made[0].SourceImageEvidenceSequence[0].ReferencedSeriesSequence) == 2


@pytest.mark.parametrize(
    "build",
    [
        cine_mr,
        multiphase_ct,
        lambda: [conformant_enhanced("MR")],
        lambda: [conformant_enhanced("CT")],
    ],
    ids=["MR", "CT", "Enhanced MR", "Enhanced CT"],
)
def test_previews_of_conformant_images_are_conformant(tmp_path, build):
    instances = encoded(build(), IMPLICIT)
    _, preview = previews_of(write_packs(tmp_path, instances)[0])[0]
    assert dciodvfy_errors(tmp_path / "source", instances[0][1], IMPLICIT) == set()
    assert dciodvfy_errors(tmp_path / "preview", preview, EXPLICIT) == set()


@pytest.mark.filterwarnings("ignore:Invalid value for VR")
@pytest.mark.parametrize("name", ["ge-sunnybrook-03", "ge-preclinical", "siemens-bivme"])
def test_real_previews_keep_their_bound_and_add_no_error(tmp_path, name):
    everything = dict(map(instance_in, shared_data(name).rglob("*.dcm")))
    pair = [
        (one, everything[one]) for one in grouping_of(everything.items()).sequences[0].members[4:6]
    ]
    ((_, data),) = previews_of(*write_packs(tmp_path, pair))
    preview = parsed(data)
    assert worst_error(preview.pixel_array, parsed(pair[0][1]).pixel_array) == stated_bound(preview)
    # A source's invalid UID is reported again where the preview names that source.
    inherited = {
        error.replace("(0x0008,0x0018) UI SOP", "(0x0008,0x1155) UI Referenced SOP")
        for _, source in pair
        for error in dciodvfy_errors(tmp_path / "source", source, EXPLICIT)
    }
    assert dciodvfy_errors(tmp_path / "preview", data, EXPLICIT) <= inherited


def test_the_deepest_nesting_that_can_be_stored_can_be_previewed(tmp_path):
    nested = b""
    for _ in range(DEEPEST_NESTING):
        nested = open_sequence(0x0040A730, "SQ", open_item(nested))
    sources = [(one, before_pixels(encode(one), nested)) for one in cine_mr(1, 2)]
    paths = write_packs(tmp_path, [(record_of(one, data), data) for one, data in sources])
    ((_, preview),) = previews_of(*paths)
    assert nested in preview
