"""Instances that break the rules come out the same by every way that HTTP offers."""

import io
import subprocess
import tracemalloc

import imagecodecs
import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom import uid
from pydicom.encaps import encapsulate

from tests.support.archives import store_bytes
from tests.support.environment import program
from tests.support.instances import beating_frames, cine_mr, encode, item, new_uid, set_pixels
from tests.support.web_node import (
    as_file,
    instance_path,
    layout_of,
    loop_of,
    parts_of,
    study_path,
    upload,
)
from transfer_syntax import file_header

FRAMES = beating_frames(3)
OHIF = (
    'multipart/related; type="image/jls",'
    'multipart/related; type="application/octet-stream"; transfer-syntax=*'
)


def image(pixels=FRAMES, **attributes):
    dataset = set_pixels(cine_mr(1, 1, TriggerTime=None)[0], pixels)
    for keyword, value in attributes.items():
        setattr(dataset, keyword, value)
    return dataset


def encapsulated(dataset, streams):
    dataset.PixelData = encapsulate([bytes(stream) for stream in streams])
    dataset["PixelData"].is_undefined_length, dataset["PixelData"].VR = True, "OB"
    return dataset


def high_bit():
    cells = FRAMES << 4 | 5
    dataset = image(cells, BitsStored=16, HighBit=15)
    dataset.compress(uid.RLELossless, generate_instance_uid=False)
    dataset.BitsStored = 12
    return dataset, uid.RLELossless, encode(dataset, uid.RLELossless), cells, FRAMES


def zero_frames():
    dataset = image(FRAMES[0], NumberOfFrames=0)
    return dataset, uid.ExplicitVRLittleEndian, encode(dataset), FRAMES[:1], FRAMES[:1]


def implicit_labelled_explicit():
    data = encode(dataset := image(), uid.ImplicitVRLittleEndian)
    return dataset, uid.ExplicitVRLittleEndian, data, FRAMES, FRAMES


def native_labelled_compressed():
    return (dataset := image()), uid.JPEGLSLossless, encode(dataset), FRAMES, FRAMES


def compressed_labelled_native():
    dataset = encapsulated(image(BitsStored=16, HighBit=15), map(imagecodecs.jpegls_encode, FRAMES))
    return dataset, uid.ExplicitVRLittleEndian, encode(dataset, uid.JPEGLSLossless), FRAMES, FRAMES


def philips_private_syntax():
    return (dataset := image()), "1.3.46.670589.33.1.4.1", encode(dataset), FRAMES, FRAMES


def assert_shown(node, dataset, values):
    """By `rendered` and by the page."""
    for number, expected in enumerate(values, 1):
        path = f"{instance_path(dataset)}/frames/{number}/rendered"
        picture = np.asarray(Image.open(io.BytesIO(node.get(path, "image/png").content)))
        assert np.abs(picture - 255.0 * (expected - expected.min()) / np.ptp(expected)).max() < 1
    (stack,) = layout_of(node, dataset)["stacks"]
    loops = [loop_of(node, dataset, stack, number) for number in range(len(stack["slices"]))]
    assert np.array_equal([frame["values"] for loop in loops for frame in loop], values)


@pytest.mark.parametrize(
    "case",
    [
        high_bit,
        zero_frames,
        implicit_labelled_explicit,
        native_labelled_compressed,
        compressed_labelled_native,
        philips_private_syntax,
    ],
)
def test_instance_frames_picture_and_page_agree(node, tmp_path, case):
    dataset, syntax, data, cells, values = case()
    header = file_header(dataset.SOPClassUID, dataset.SOPInstanceUID, syntax)
    assert node.post(upload(header + data)).status_code == 200
    path, numbers = instance_path(dataset), ",".join(map(str, range(1, len(cells) + 1)))
    for _ in ("spooled", "packed"):
        (tmp_path / "got.dcm").write_bytes(node.get(path, "application/dicom").content)
        subprocess.run(
            [program("dcmdump"), "-q", tmp_path / "got.dcm"], check=True, capture_output=True
        )
        assert pydicom.dcmread(tmp_path / "got.dcm").PixelData == cells.tobytes()
        frames = parts_of(node.get(f"{path}/frames/{numbers}"))
        assert [frame for _, frame in frames] == [each.tobytes() for each in cells]
        assert node.get(f"{path}/frames/{len(cells) + 1}").status_code == 404
        (described,) = node.get(f"{path}/metadata").json()
        assert parts_of(node.get(described["7FE00010"]["BulkDataURI"]))[0][1] == cells.tobytes()
        assert_shown(node, dataset, values)
        node.pack()


def test_any_syntax_means_true_to_its_label_or_else_as_received(node):
    dataset, syntax, data, *_ = implicit_labelled_explicit()
    hopeless = encapsulated(image(), [b"no codec knows this."] * 3)
    received = encode(hopeless, uid.JPEGLSLossless)
    store_bytes(node.archive, dataset, data, syntax)
    store_bytes(node.archive, hopeless, received, syntax)
    for each, expected in ((dataset, encode(dataset)), (hopeless, received)):
        file = node.get(instance_path(each), "application/dicom; transfer-syntax=*").content
        assert file.endswith(expected)
        assert node.get(f"/page/studies/{each.StudyInstanceUID}/zip").status_code == 200


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.JPEG2000Lossless])
def test_frames_of_one_bit_start_on_their_first_bit(node, syntax):
    bits = (FRAMES[:, 5:26, 4:26] > 500).astype("u1")
    dataset = image(bits, BitsAllocated=1, BitsStored=1, HighBit=0)
    dataset.PixelData = whole = np.packbits(bits, bitorder="little").tobytes()
    if syntax.is_compressed:
        options = {"codecformat": "j2k", "reversible": True, "bitspersample": 1}
        encapsulated(dataset, (imagecodecs.jpeg2k_encode(frame, **options) for frame in bits))
    node.add([dataset], syntax)
    frames = parts_of(node.get(f"{instance_path(dataset)}/frames/1,2,3"))
    assert [f for _, f in frames] == [np.packbits(f, bitorder="little").tobytes() for f in bits]
    assert parts_of(node.get(f"{instance_path(dataset)}/bulkdata/7FE00010"))[0][1] == whole
    assert_shown(node, dataset, bits)


@pytest.mark.parametrize("syntax", [uid.JPEGLSLossless, uid.JPEGLosslessSV1])
def test_packed_jpeg_comes_as_received_or_as_pixels(node, syntax):
    cine = cine_mr(1, 4, size=64, BitsStored=16, HighBit=15)
    pixels = [each.pixel_array for each in cine]
    if syntax == uid.JPEGLSLossless:
        streams = [imagecodecs.jpegls_encode(each) for each in pixels]
    else:
        streams = [
            imagecodecs.jpeg8_encode(each, lossless=True, bitspersample=16) for each in pixels
        ]
    sent = node.add(map(encapsulated, cine, zip(streams)), syntax)
    node.pack()
    assert node.archive.status().packs == 1
    path = instance_path(cine[1])
    file = node.get(path, "application/dicom; transfer-syntax=*").content
    assert file.endswith(sent[cine[1].SOPInstanceUID])
    ((kind, stream),) = parts_of(node.get(f"{path}/frames/1", OHIF))
    assert (kind.endswith(syntax), stream.rstrip(b"\0")) == (True, streams[1])
    assert parts_of(node.get(f"{path}/frames/1"))[0][1] == pixels[1].tobytes()
    assert node.client.retrieve_study(cine[1].StudyInstanceUID)[1].PixelData == pixels[1].tobytes()


def peak_memory_of(node, paths, accept="*/*"):
    tracemalloc.start()
    for path in paths:
        with node.http.stream("GET", path, headers={"Accept": accept}) as response:
            assert (response.status_code, sum(map(len, response.iter_raw())) > 0) == (200, True)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def test_nested_bulk_data_that_inflates_hugely_takes_little_memory(node):
    size = 2**26
    (dataset,) = cine_mr(1, 1, IconImageSequence=[item(ICCProfile=bytes(size))])
    node.add([dataset], uid.DeflatedExplicitVRLittleEndian)
    own = instance_path(dataset)
    paths = [own + tail for tail in ("/metadata", "/frames/1", "/rendered")]
    paths += [f"/page/studies/{dataset.StudyInstanceUID}", f"{own}/bulkdata/00880200/0/00282000"]
    assert peak_memory_of(node, paths) < size / 4
    assert node.get(paths[-1], "application/octet-stream").content == bytes(size)


def test_one_frame_that_inflates_hugely_takes_little_memory(node):
    size = 2 * 8200**2
    (dataset,) = cine_mr(1, 1, Rows=8200, Columns=8200, PixelData=bytes(size))
    node.add([dataset], uid.DeflatedExplicitVRLittleEndian)
    assert peak_memory_of(node, [f"{instance_path(dataset)}/frames/1"]) < size / 4


@pytest.mark.parametrize("model", ["application/dicom+json", "application/dicom+xml"])
def test_metadata_is_never_held_whole(node, model):
    count, text = 1500, '"<' * 4000  # longer in either model
    (dataset,) = cine_mr(1, 1, IconImageSequence=[item(TextValue=text)] * count)
    node.add([dataset], uid.DeflatedExplicitVRLittleEndian)
    peak = peak_memory_of(node, [f"{instance_path(dataset)}/metadata"], model)
    assert peak < 2 * count * len(text)


def test_a_backslash_in_an_id_is_no_list(node):
    for patient in ("4711", "4711#02", "02"):
        (dataset,) = cine_mr(1, 1, PatientID=patient)
        node.post(upload(as_file(dataset).replace(b"4711#02", b"4711\\02")))
    assert len(node.get("/dicom-web/studies", PatientID="4711\\02").json()) == 1
    assert len(node.get("/dicom-web/studies", PatientID=["4711", "02"]).json()) == 2
    (row,) = node.get("/page/studies", search="4711\\02").json()["studies"]
    assert row["patient_id"] == "4711\\02"


def test_an_unreadable_pack_leaves_the_rest_of_its_study_served(node):
    study = {"StudyInstanceUID": new_uid()}
    series = [cine_mr(1, 4, SeriesNumber=n, EchoTime=n, **study) for n in (1, 2, 3)]
    for each in series:
        node.add(each)
        node.pack()
    node.file_of(series[1][0]).write_bytes(b"")
    for each, status in zip(series, (200, 500, 200), strict=True):
        path = instance_path(each[0]).rpartition("/instances")[0]
        for tail in ("", "/metadata", "/rendered", "/thumbnail"):
            assert node.get(path + tail).status_code == status, tail
    assert node.get(f"{study_path(series[0][0])}/thumbnail").status_code == 200
    assert layout_of(node, series[0][0])["unreadable"] == 4
