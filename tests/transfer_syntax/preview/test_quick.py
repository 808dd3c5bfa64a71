import subprocess
from pathlib import Path

import numpy as np
import pydicom
import pytest
from pydicom import uid

from tests.support.environment import program, shared_data
from tests.support.instances import (
    cine_mr,
    encode,
    enhanced,
    item,
    multiphase_ct,
    new_uid,
    set_pixels,
    updated,
)
from tests.transfer_syntax.conformant import conformant_enhanced
from tests.transfer_syntax.packing import (
    EXPLICIT,
    IMPLICIT,
    encoded,
    grouping_of,
    instance_in,
    members_of,
    parsed,
    previews_of,
    write_packs,
)
from tests.transfer_syntax.preview.checks import (
    dciodvfy_errors,
    stated_bound,
    worst_error,
    write_file,
)
from transfer_syntax import Pack, scan, transcode
from transfer_syntax.preview.quick import QUICK_SYNTAX, QuickLook, preview_uid_of

HALF = QuickLook()
OBLIQUE = [0.6, 0.8, 0, 0, 0, -1]


def quick_looks_of(path, look=HALF):
    with Pack.open(path) as pack:
        return [
            b"".join(
                look.of(pack.preview_header(index)).read(
                    pack.preview_frame(index, n)[0] for n in range(preview.frame_count)
                )
            )
            for index, preview in enumerate(pack.previews)
        ]


def quick_looks(folder, datasets, look=HALF, **options):
    paths = write_packs(folder, encoded(datasets), **options)
    return [parsed(data, QUICK_SYNTAX) for path in paths for data in quick_looks_of(path, look)]


def block_means(frame, size):
    rows, columns = frame.shape
    return np.array(
        [
            [frame[y : y + size, x : x + size].mean() for x in range(0, columns, size)]
            for y in range(0, rows, size)
        ]
    )


def place_of(row, column, position, orientation, spacing):
    along_row, down_column = np.array(orientation, float).reshape(2, 3)
    return np.array(position) + along_row * spacing[1] * column + down_column * spacing[0] * row


def loop_of(frames, **attributes):
    datasets = cine_mr(1, len(frames))
    return [updated(set_pixels(*pair), attributes) for pair in zip(datasets, frames, strict=True)]


@pytest.mark.parametrize("reduction", [1, 2, 4])
@pytest.mark.parametrize("tolerance", [None, 0, 255])
@pytest.mark.parametrize(
    ("dtype", "bits", "shape"),
    [("u2", 12, (31, 34)), ("i2", 12, (33, 30)), ("i2", 16, (9, 7)), ("u1", 8, (3, 1))],
)
def test_the_bound_holds_up_to_the_extreme_values(
    tmp_path, reduction, tolerance, dtype, bits, shape
):
    low = -(2 ** (bits - 1)) if dtype[0] == "i" else 0
    frames = np.random.default_rng(1).integers(low, low + 2**bits, (2, *shape)).astype(dtype)
    frames[:, :4, :4], frames[:, 4:8, 4:8] = low, low + 2**bits - 1
    sources = loop_of(frames, BitsStored=bits, HighBit=bits - 1)
    (quick,) = quick_looks(tmp_path, sources, QuickLook(reduction, tolerance), preview_bound=9)
    assert worst_error(quick.pixel_array, block_means(frames[0], reduction)) <= stated_bound(quick)
    assert stated_bound(quick) <= 9 + (9 if tolerance is None else tolerance) + (reduction > 1)


def test_values_in_the_high_bits_come_down_to_the_low_ones(tmp_path):
    frames = np.full((2, 8, 8), 0xABC5, np.uint16)
    (quick,) = quick_looks(tmp_path, loop_of(frames, HighBit=15), QuickLook(2, 0))
    assert (quick.BitsStored, quick.HighBit) == (12, 11)
    assert (quick.pixel_array == 0xABC).all()


@pytest.mark.parametrize("dtype", [np.uint16, np.int16, np.uint8])
def test_every_syntax_and_dcmtk_give_the_same_pixels(tmp_path, dtype):
    (path,) = write_packs(tmp_path, encoded(cine_mr(1, 2, 64, dtype=dtype)))
    (data,) = quick_looks_of(path)
    expected = parsed(data, QUICK_SYNTAX).pixel_array
    for syntax in (IMPLICIT, uid.JPEGLSLossless, uid.JPEG2000Lossless):
        converted = parsed(b"".join(transcode([data], QUICK_SYNTAX, syntax)), syntax)
        assert np.array_equal(converted.pixel_array, expected)
    write_file(tmp_path / "in", data, QUICK_SYNTAX)
    subprocess.run([program("dcmdjpls"), tmp_path / "in", tmp_path / "out"], check=True)
    assert np.array_equal(pydicom.dcmread(tmp_path / "out").pixel_array, expected)


@pytest.mark.parametrize("reduction", [1, 2, 4])
def test_a_pixel_lies_at_the_centre_of_its_block(tmp_path, reduction):
    geometry = [10.5, -20, 3], OBLIQUE, [0.7, 1.9]
    keywords = "ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing"
    sources = cine_mr(1, 2, 31, **dict(zip(keywords, geometry, strict=True)))
    (quick,) = quick_looks(tmp_path, sources, QuickLook(reduction))
    assert quick.Rows == quick.Columns == QuickLook(reduction).side(31) == -(-31 // reduction)
    centre = (reduction - 1) / 2
    expected = place_of(3 * reduction + centre, 5 * reduction + centre, *geometry)
    assert np.allclose(place_of(3, 5, *(quick[each].value for each in keywords)), expected)


@pytest.mark.parametrize(
    "own", [(), ("PlanePosition",), ("PixelMeasures",), ("PlanePosition", "PlaneOrientation")]
)
def test_enhanced_frames_keep_their_place_and_bound_wherever_geometry_stands(tmp_path, own):
    source = enhanced("MR", 1, 4, 30)
    shared, frames = (
        source.SharedFunctionalGroupsSequence[0],
        source.PerFrameFunctionalGroupsSequence,
    )
    for groups in frames:
        del groups.PlanePositionSequence
    for name, content in {
        "PlanePosition": {"ImagePositionPatient": [1, 2, 3]},
        "PlaneOrientation": {"ImageOrientationPatient": OBLIQUE},
        "PixelMeasures": {"PixelSpacing": [0.5, 2]},
    }.items():
        updated(shared, {f"{name}Sequence": None})
        for groups in frames if name in own else [shared]:
            updated(groups, {f"{name}Sequence": [item(**content)]})
    (quick,) = quick_looks(tmp_path, [source], QuickLook(4))
    for groups, pixels, acquired in zip(
        quick.PerFrameFunctionalGroupsSequence,
        quick.pixel_array,
        source.pixel_array[::2],
        strict=True,
    ):
        elements = [*groups.iterall(), *quick.SharedFunctionalGroupsSequence[0].iterall()]
        geometry = [
            element.value
            for keyword in ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing")
            for element in elements
            if element.keyword == keyword
        ]
        assert np.allclose(
            place_of(1, 2, *geometry), place_of(5.5, 9.5, [1, 2, 3], OBLIQUE, [0.5, 2])
        )
        bound = stated_bound(groups.DerivationImageSequence[0])
        assert worst_error(pixels, block_means(acquired, 4)) <= bound == stated_bound(quick)


def test_it_is_marked_and_names_no_pixel_of_the_acquired_frame(tmp_path):
    sources = cine_mr(1, 2, ShutterShape="CIRCULAR", RadiusOfCircularShutter=9)
    for source in sources:
        source.add_new(0x60000010, "US", 32)
        source.add_new("PixelPaddingValue", "US", 0)
    (quick,) = quick_looks(tmp_path, sources)
    assert (quick.ImageType[0], quick.LossyImageCompression) == ("DERIVED", "01")
    assert quick.SeriesDescription == "PREVIEW, NOT FOR DIAGNOSIS: Cine"
    named = [source.ReferencedSOPInstanceUID for source in quick.SourceImageSequence]
    assert named == [source.SOPInstanceUID for source in sources]
    assert not any(tag in quick for tag in (0x60000010, "PixelPaddingValue", "ShutterShape"))
    erased = {"SOPInstanceUID": new_uid(), "DerivationDescription": "JPEG", "SeriesDescription": ""}
    for kept in [*erased, None]:
        changes = {keyword: value for keyword, value in erased.items() if keyword != kept}
        again = updated(parsed(encode(quick, QUICK_SYNTAX), QUICK_SYNTAX), changes)
        assert scan(encode(again, QUICK_SYNTAX), QUICK_SYNTAX).is_preview == (kept is not None)


def test_uids_follow_from_the_previews_and_differ_with_the_settings(tmp_path):
    (path,) = write_packs(tmp_path, encoded(cine_mr(1, 2)))
    ((record, data),) = previews_of(path)
    bound, seen = stated_bound(parsed(data)), {record.sop_instance_uid, record.series_instance_uid}
    looks = [QuickLook(size, near) for size in (1, 2, 4) for near in (None, 0, bound, 255)]
    for look in looks:
        quick = parsed(*quick_looks_of(path, look), QUICK_SYNTAX)
        assert quick.SOPInstanceUID == look.instance_uid(record.sop_instance_uid, record.bound)
        assert quick.SeriesInstanceUID == look.series_uid(record.series_instance_uid)
        assert preview_uid_of(quick.SOPInstanceUID) == record.sop_instance_uid
        assert preview_uid_of(quick.SeriesInstanceUID) == record.series_instance_uid
        seen |= {quick.SOPInstanceUID, quick.SeriesInstanceUID}
    assert len(seen) == 2 + 2 * len(looks)
    assert all(uid.UID(each).is_valid for each in seen)
    assert preview_uid_of(record.sop_instance_uid) == preview_uid_of(f"{new_uid()}.2") == ""


def test_late_frames_that_change_the_bound_change_the_uid(tmp_path):
    still = cine_mr(1, 1)[0].pixel_array
    sources = loop_of(np.stack([still, still, still, still + 300]))
    packs = [write_packs(tmp_path, encoded(sources[:2]))[0].rename(tmp_path / "early")]
    packs += write_packs(tmp_path, encoded(sources))
    assert len({previews_of(path)[0][0].sop_instance_uid for path in packs}) == 1
    early, late = (parsed(quick_looks_of(path)[0], QUICK_SYNTAX) for path in packs)
    assert not np.array_equal(early.pixel_array, late.pixel_array)
    assert early.SOPInstanceUID != late.SOPInstanceUID


def test_the_header_is_that_of_the_whole_data_set(tmp_path):
    (path,) = write_packs(tmp_path, encoded([enhanced()]))
    with Pack.open(path) as pack:
        quick = HALF.of(pack.preview_header(0))
    assert quick_looks_of(path)[0].startswith(quick.header()[:-8])
    assert scan(quick.header(), QUICK_SYNTAX).preview_bound == quick.bound


@pytest.mark.parametrize("name", ["cine", "paper"])
def test_the_base_layers_of_a_released_pack_are_enough(tmp_path, name):
    path = Path(__file__).parents[1] / "pack" / "golden" / f"{name}.pack"
    with Pack.open(path) as pack:
        (tmp_path / "cut").write_bytes(path.read_bytes()[: pack.preview_size])
    record, data = members_of(path)[0]
    acquired = parsed(data, record.transfer_syntax_uid).pixel_array
    quick = parsed(quick_looks_of(tmp_path / "cut")[0], QUICK_SYNTAX)
    assert worst_error(quick.pixel_array, block_means(acquired, 2)) <= stated_bound(quick)


@pytest.mark.parametrize(
    "build",
    [
        lambda: cine_mr(dtype=np.int16),
        multiphase_ct,
        lambda: [conformant_enhanced("MR")],
        lambda: [conformant_enhanced("CT")],
    ],
    ids=["MR", "CT", "Enhanced MR", "Enhanced CT"],
)
def test_quick_looks_of_conformant_images_are_conformant(tmp_path, build):
    data = quick_looks_of(write_packs(tmp_path, encoded(build()))[0])[0]
    assert dciodvfy_errors(tmp_path / "quick", data, QUICK_SYNTAX) == set()
    plain = b"".join(transcode([data], QUICK_SYNTAX, EXPLICIT))
    assert dciodvfy_errors(tmp_path / "plain", plain, EXPLICIT) == set()


@pytest.mark.filterwarnings("ignore:Invalid value for VR")
@pytest.mark.parametrize("name", ["ge-sunnybrook-03", "siemens-bivme"])
def test_real_quick_looks_keep_their_bound_and_add_no_error(tmp_path, name):
    everything = dict(map(instance_in, shared_data(name).rglob("*.dcm")))
    members = grouping_of(everything.items()).sequences[0].members[4:6]
    (path,) = write_packs(tmp_path, [(one, everything[one]) for one in members])
    ((_, preview),), (data,) = previews_of(path), quick_looks_of(path)
    quick, acquired = parsed(data, QUICK_SYNTAX), parsed(everything[members[0]]).pixel_array
    assert worst_error(quick.pixel_array, block_means(acquired, 2)) <= stated_bound(quick)
    assert stated_bound(quick) == 2 * stated_bound(parsed(preview)) + 1
    inherited = dciodvfy_errors(tmp_path / "preview", preview, EXPLICIT)
    assert dciodvfy_errors(tmp_path / "quick", data, QUICK_SYNTAX) <= inherited
