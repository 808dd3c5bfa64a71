import io
import subprocess

import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom import uid
from pydicom.data import get_testdata_file

from tests.support.environment import program
from tests.support.instances import (
    cine_mr,
    colour,
    enhanced,
    item,
    report,
    set_pixels,
    static_stack,
    write_files,
)
from tests.support.web_node import instance_path, parts_of, study_path, uids


def opened(content):
    return Image.open(io.BytesIO(content))


def shown(node, dataset, tail="", **params):
    response = node.get(f"{instance_path(dataset)}{tail}/rendered", "image/png", **params)
    assert response.status_code == 200, response.text
    return np.asarray(opened(response.content), int)


def bundled(name):
    return pydicom.dcmread(get_testdata_file(name, download=False))


def table(count, first, bits, entries):
    lut = item()
    lut.add_new("LUTDescriptor", "US", [count, first, bits])
    lut.add_new("LUTData", "OW", np.asarray(entries, "<u2").tobytes())
    return [lut]


def ct(**attributes):
    return static_stack(1, **attributes)[0]


def mr(**attributes):
    return cine_mr(1, 1, **attributes)[0]


def mask():
    bits = {"BitsAllocated": 1, "BitsStored": 1, "HighBit": 0}
    return mr(PixelData=bytes(range(128)), **bits)


WINDOW = {"WindowCenter": -600, "WindowWidth": 500}
RAMP = np.sqrt(np.arange(800) / 799) * 4095


def long_palette():
    """More entries than their 8 bits could count."""
    image = mr(PhotometricInterpretation="PALETTE COLOR")
    for number, entries in enumerate((RAMP, RAMP[::-1], RAMP / 2)):
        image.add_new(0x00281101 + number, "US", [800, 50, 8])
        image.add_new(0x00281201 + number, "OW", (entries / 16.1).astype("u1").tobytes())
    return image


@pytest.mark.parametrize(
    ("make", "params", "options"),
    [
        (lambda: ct(**WINDOW), {}, "+Wi 1"),
        (lambda: ct(**WINDOW, PhotometricInterpretation="MONOCHROME1"), {}, "+Wi 1"),
        (lambda: ct(**WINDOW, VOILUTFunction="SIGMOID"), {}, "+Wi 1"),
        (lambda: ct(**WINDOW, RescaleSlope=2), {"window": "0,900,linear"}, "+Ww 0 900"),
        (lambda: mr(dtype=np.int16), {}, "+Wm"),
        (lambda: mr(BitsStored=8, HighBit=9), {}, "+Wm"),
        (lambda: mr(VOILUTSequence=table(800, 50, 12, RAMP)), {}, "+Wl 1"),
        (lambda: mr(ModalityLUTSequence=table(800, 50, 12, RAMP)), {}, "+Wm"),
        (lambda: mr(VOILUTSequence=table(800, 50, 8, RAMP / 16.1)), {}, "+Wl 1"),
        (
            lambda: mr(
                dtype=np.uint8, VOILUTSequence=table(800, 0, 12, np.minimum(2 * RAMP, 4095))
            ),
            {},
            "+Wl 1",
        ),
        (long_palette, {}, ""),
        (mask, {}, "+Wm"),
        (colour, {}, ""),
        (lambda: colour(PlanarConfiguration=1), {}, ""),
        (lambda: bundled("examples_palette.dcm"), {}, ""),
        (lambda: bundled("SC_ybr_full_422_uncompressed.dcm"), {}, ""),
    ],
)
def test_pictures_equal_dcmtks(node, tmp_path, make, params, options):
    dataset = make()
    node.add([dataset])
    (path,) = write_files([dataset], tmp_path)
    command = [program("dcm2pnm"), *options.split(), "+on", path, tmp_path / "dcmtk.png"]
    subprocess.run(command, check=True, capture_output=True)
    expected = np.asarray(Image.open(tmp_path / "dcmtk.png"), int)
    assert np.ptp(expected) > 100
    assert np.abs(shown(node, dataset, **params) - expected).max() <= 2


def test_a_window_narrower_than_one_and_bits_that_do_not_fit(node):
    fine = ct(RescaleSlope=0.0005, RescaleIntercept=0, WindowCenter=0.25, WindowWidth=0.5)
    unfit, sound = mr(BitsStored=20, HighBit=3), mr()
    node.add([fine, unfit, sound])
    assert np.abs(shown(node, fine) - fine.pixel_array * 0.255).max() < 1
    assert np.array_equal(shown(node, unfit), shown(node, sound))


def test_an_enhanced_frame_uses_its_own_rescale_and_window(node, settle):
    cine = enhanced("CT", slices=1, phases=2)
    rescale = item(RescaleSlope=1, RescaleIntercept=-1000)
    cine.SharedFunctionalGroupsSequence[0].PixelValueTransformationSequence = [rescale]
    window = item(WindowCenter=-500, WindowWidth=1)
    cine.PerFrameFunctionalGroupsSequence[1].FrameVOILUTSequence = [window]
    node.add([cine])
    settle()
    assert np.array_equal(shown(node, cine, "/frames/2"), 255 * (cine.pixel_array[1] >= 500))


def test_viewport_scales_crops_and_flips(node):
    image = set_pixels(mr(), np.arange(32 * 64, dtype="u2").reshape(32, 64))
    tall = mr(PixelSpacing=[2, 1])
    node.add([image, tall], uid.JPEGLSLossless)
    whole = shown(node, image)
    assert shown(node, image, viewport="128,128").shape == (64, 128)
    assert np.array_equal(shown(node, image, viewport="16,8,4,2,16,8"), whole[2:10, 4:20])
    assert np.array_equal(shown(node, image, viewport="64,32,,,-64,-32"), whole[::-1, ::-1])
    assert shown(node, tall, viewport="64,64").shape == (64, 32)


def test_jpeg_by_default_and_several_frames_as_animation_or_parts(node):
    cine = enhanced(slices=1, phases=3)
    node.add([cine, report(StudyInstanceUID=cine.StudyInstanceUID)])
    good, poor = (
        node.client.retrieve_instance_frames_rendered(*uids(cine), [1], params={"quality": quality})
        for quality in (95, 5)
    )
    assert (opened(good).format, len(good) > len(poor)) == ("JPEG", True)
    assert opened(node.client.retrieve_instance_rendered(*uids(cine))).n_frames == 3
    parts = parts_of(node.get(f"{study_path(cine)}/rendered", "image/png"))
    assert [(kind, opened(part).format) for kind, part in parts] == [("image/png", "PNG")] * 3
    assert opened(node.get(f"{study_path(cine)}/thumbnail").content).size == (128, 128)


def test_a_rendered_preview_says_that_it_is_one(node):
    cine = cine_mr(1, 2, size=128, WindowCenter=2000, WindowWidth=4000)
    node.add(cine)
    node.pack()
    (url,) = node.get("/dicom-web-preview/instances").json()[0]["00081190"]["Value"]
    preview = np.asarray(opened(node.get(f"{url}/rendered", "image/png").content))
    assert preview[:12].max() > 200 > max(preview[12:].max(), shown(node, cine[0]).max())


def test_bad_requests_name_their_cause(node):
    cine, text = enhanced(slices=1, phases=6), report()
    node.add([cine, text, huge := mr(Rows=9000, Columns=9000)])
    assert node.get(f"{instance_path(huge)}/thumbnail").status_code == 413
    for query, status, cause in (
        ("window=40", 400, "window"),
        ("window=nan,400", 400, "window"),
        ("window=40,0,linear", 400, "window"),
        ("window=40,400,cubic", 400, "window"),
        ("viewport=99999,1", 400, "viewport"),
        ("viewport=a,b", 400, "viewport"),
        ("viewport=8,8,40,0", 400, "outside"),
        ("quality=0", 400, "quality"),
        ("viewport=4096,4096", 413, "animation"),
        ("accept=image/png", 406, "several frames"),
    ):
        response = node.get(f"{instance_path(cine)}/rendered?{query}")
        assert (response.status_code, cause in response.text) == (status, True), query
    assert node.get(f"{instance_path(text)}/rendered").status_code == 406
