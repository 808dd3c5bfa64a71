import io
import json
from xml.etree import ElementTree

import httpx
import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom import Dataset, uid
from pydicom.data import get_testdata_file

from tests.support.archives import flip_bit, store_bytes
from tests.support.environment import shared_data
from tests.support.instances import cine_mr, encode, item, report, static_stack
from tests.support.web_node import (
    MULTIPART_DICOM,
    as_file,
    instance_path,
    parts_of,
    study_path,
    uids,
    upload,
)
from transfer_syntax import read_file_header

AS_STORED = f"{MULTIPART_DICOM}; transfer-syntax=*"


def data_set_of(file):
    return file[read_file_header(file).offset :]


def syntaxes(response):
    return [read_file_header(file).transfer_syntax_uid for _, file in parts_of(response)]


def test_study_series_and_instance(node, settle):
    cine = cine_mr(1, 4)
    text = report(StudyInstanceUID=cine[0].StudyInstanceUID)
    node.add([*cine, text], uid.ImplicitVRLittleEndian)
    settle()
    assert len(node.client.retrieve_study(text.StudyInstanceUID)) == 5
    series = node.client.retrieve_series(*uids(cine[0])[:2])
    assert sorted(series, key=lambda each: each.InstanceNumber) == cine
    assert series[0].file_meta.TransferSyntaxUID == uid.ExplicitVRLittleEndian
    assert node.client.retrieve_instance(*uids(text)) == text
    bare = node.get(instance_path(cine[1]), "application/dicom; transfer-syntax=*")
    assert data_set_of(bare.content) == encode(cine[1], uid.ImplicitVRLittleEndian)


def test_real_cine_returns_byte_for_byte_and_has_a_preview(node):
    paths = sorted(shared_data("ge-sunnybrook-03").iterdir())[:20]
    files = [path.read_bytes() for path in paths]
    url = node.post(upload(*files)).json()["00081190"]["Value"][0]
    node.pack()
    returned = [file for _, file in parts_of(node.get(url, AS_STORED))]
    assert sorted(map(data_set_of, returned)) == sorted(map(data_set_of, files))
    assert len(node.get(f"{url}/metadata").json()) == 20
    assert node.get("/dicom-web-preview/instances").status_code == 200


@pytest.mark.parametrize("syntax", [uid.JPEGLSLossless, uid.JPEG2000Lossless])
def test_compressed_on_request_and_decompressed_by_default(node, syntax):
    (plain,), (compressed,) = cine_mr(1, 1), cine_mr(1, 1)
    node.add([plain])
    node.add([compressed], syntax)
    asked = node.client.retrieve_instance(*uids(plain), (("application/dicom", syntax),))
    assert asked.file_meta.TransferSyntaxUID == syntax
    assert np.array_equal(asked.pixel_array, plain.pixel_array)
    assert node.client.retrieve_study(uids(compressed)[0])[0].PixelData == compressed.PixelData
    assert syntaxes(node.get(study_path(compressed), AS_STORED)) == [syntax]


def test_the_next_acceptable_syntax_is_taken_where_the_best_cannot_be(node):
    (tiny,) = cine_mr(1, 1, size=8)
    node.add([tiny])
    best = f"{MULTIPART_DICOM}; transfer-syntax={uid.JPEG2000Lossless}"
    response = node.get(study_path(tiny), best)
    assert (response.status_code, "JPEG 2000 needs" in response.text) == (406, True)
    either = node.get(study_path(tiny), f"{MULTIPART_DICOM};q=0.5, {best}")
    assert syntaxes(either) == [uid.ExplicitVRLittleEndian]


def test_lossy_and_unknown_syntaxes_come_as_they_are_unless_told_otherwise(node):
    lossy = pydicom.dcmread(get_testdata_file("SC_rgb_jpeg_dcmtk.dcm", download=False))
    odd = report(StudyInstanceUID=lossy.StudyInstanceUID, PatientID=lossy.PatientID)
    node.add([lossy], uid.JPEGBaseline8Bit)
    node.add([odd], "1.2.3.4")
    assert syntaxes(node.get(study_path(odd))) == [uid.JPEGBaseline8Bit, "1.2.3.4"]
    explicit = f"{MULTIPART_DICOM}; transfer-syntax={uid.ExplicitVRLittleEndian}"
    assert syntaxes(node.get(instance_path(lossy), explicit)) == [uid.ExplicitVRLittleEndian]
    refused = node.get(study_path(odd), explicit)
    assert (refused.status_code, "no decoder for 1.2.3.4" in refused.text) == (406, True)


def test_what_is_not_there_or_not_acceptable(node):
    image, other = cine_mr(1, 1)[0], cine_mr(1, 1)[0]
    node.add([image, other])
    crossed = instance_path(image).replace(image.StudyInstanceUID, other.StudyInstanceUID)
    for path, accept, status in (
        ("/dicom-web/studies/1.2.3", "*/*", 404),
        (crossed, "*/*", 404),
        ("/dicom-web/studies/*", "*/*", 400),
        (f"{study_path(image)}%5C{other.StudyInstanceUID}", "*/*", 400),
        (study_path(image), "application/dicom", 406),
        (study_path(image), f"{MULTIPART_DICOM};q=0", 406),
    ):
        assert node.get(path, accept).status_code == status, path


@pytest.mark.filterwarnings("ignore:Invalid value for VR UI")
def test_uids_that_are_not_numbers_can_be_reached(node):
    (image,) = cine_mr(1, 1, StudyInstanceUID="../a/b", SeriesInstanceUID="100%2F#")
    node.add([image])
    (url,) = node.get("/dicom-web/instances").json()[0]["00081190"]["Value"]
    assert data_set_of(node.get(url, "application/dicom").content) == encode(image)


def test_previews_and_originals_never_mix(node):
    cine = cine_mr(1, 6)
    node.add(cine)
    study = cine[0].StudyInstanceUID
    assert node.previews.search_for_studies() == []
    node.pack()
    previews = node.previews.retrieve_study(study)
    listed = [Dataset.from_json(each) for each in node.previews.search_for_instances(study)]
    assert [uids(each) for each in listed] == [uids(each) for each in previews]
    assert [each.LossyImageCompression for each in previews] == ["01"] * 3
    assert listed[0].RetrieveURL.startswith(f"{node.url}/dicom-web-preview/")
    assert node.previews.retrieve_instance_frames(*uids(previews[1]), [1]) == [
        previews[1].PixelData
    ]
    described = node.previews.retrieve_instance_metadata(*uids(previews[1]))
    assert described["0008103E"]["Value"] == [previews[1].SeriesDescription]
    assert node.previews.retrieve_bulkdata(described["7FE00010"]["BulkDataURI"]) == [
        previews[1].PixelData
    ]
    assert node.get(instance_path(previews[0])).status_code == 404
    assert node.get(instance_path(cine[0]).replace("-web", "-web-preview")).status_code == 404
    assert len(node.client.search_for_instances(study)) == 6


def test_a_quick_look_has_the_same_pixels_in_every_form(node):
    cine = cine_mr(1, 6, size=64)
    node.add(cine)
    node.pack()
    study = cine[0].StudyInstanceUID
    looks = node.quick.retrieve_study(study)
    listed = [Dataset.from_json(each) for each in node.quick.search_for_instances(study)]
    assert [(*uids(each), each.Rows) for each in listed] == [(*uids(each), 32) for each in looks]
    look, url = looks[1], listed[1].RetrieveURL
    assert (len(looks), look.file_meta.TransferSyntaxUID) == (3, uid.JPEGLSNearLossless)
    assert node.get(f"{url}/metadata").json()[0]["00280030"]["Value"] == [2, 2]
    for accept, syntax in (
        ("image/jls", uid.JPEGLSNearLossless),
        ("application/octet-stream; transfer-syntax=*", uid.JPEGLSNearLossless),
        (f"image/jls; transfer-syntax={uid.JPEGLSLossless}", uid.JPEGLSLossless),
    ):
        frame = node.get(f"{url}/frames/1", accept)
        assert frame.headers["content-type"] == f"image/jls; transfer-syntax={syntax}"
        assert np.array_equal(imagecodecs.jpegls_decode(frame.content), look.pixel_array)
    plain = node.get(url, f"application/dicom; transfer-syntax={uid.ExplicitVRLittleEndian}")
    assert pydicom.dcmread(io.BytesIO(plain.content)).PixelData == look.pixel_array.tobytes()
    for tail in ("/frames/1", "/bulkdata/7FE00010"):
        assert parts_of(node.get(url + tail))[0][1] == look.pixel_array.tobytes()
    for root in ("", "-preview"):
        assert node.get(url.replace("-quick", root)).status_code == 404
    assert node.post(upload(plain.content)).status_code == 409
    assert node.post(upload(as_file(cine[0])), "/dicom-web-quick/studies").status_code == 405


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian])
def test_metadata_and_its_links_rebuild_the_instance(node, settle, syntax):
    (image,) = cine_mr(1, 1, PatientName="Äneas^Rüdiger", ImageComments="a\\b")
    image.SpecificCharacterSet, image.FrameIncrementPointer = "ISO_IR 100", 0x00181063
    image.IconImageSequence = [item(ICCProfile=b"ab"), item(ICCProfile=b"cd" * 999)]
    image.private_block(0x0009, "HUGE", create=True).add_new(1, "OB", b"ef" * 2**20)
    image.private_block(0x7FE1, "LAST", create=True).add_new(1, "OB", b"gh" * 999)
    node.add([image], syntax)
    settle()
    (described,) = node.client.retrieve_study_metadata(image.StudyInstanceUID)
    assert len(json.dumps(described)) < 5000
    rebuilt = Dataset.from_json(described, lambda url: bytes(node.client.retrieve_bulkdata(url)[0]))
    image.SpecificCharacterSet, image.AvailableTransferSyntaxUID = "ISO_IR 192", syntax
    assert rebuilt == image
    for path, status in (("00100010/0/00100010", 404), ("00880200", 404), ("x", 400)):
        assert node.get(f"{instance_path(image)}/bulkdata/{path}").status_code == status


def test_metadata_of_a_series_starts_the_decoding_of_its_frames(node, monkeypatch):
    first, *_ = images = cine_mr(slices=2)
    node.add(images)
    node.pack()
    groups, expected = node.archive.context.groups, []
    monkeypatch.setattr(groups, "expect", lambda coming: expected.append(set(coming)))
    study = study_path(first)
    for path in (study, instance_path(first), f"{study}/series/{first.SeriesInstanceUID}"):
        assert node.get(f"{path}/metadata").is_success
    (of_the_series,) = expected
    assert {group.path for group in of_the_series} == set(map(node.file_of, images))


def test_odd_values_leave_metadata_valid(node):
    (image,) = cine_mr(
        1, 1, SliceLocation="12345", DiffusionBValue=float("nan"), PatientComments="a\1"
    )
    image.ContentSequence = [item(), item(TextValue='<&"\r\n')]
    image.WindowCenter = ["1.5", "", "+007"]
    image.private_block(0x0009, "MAKER", create=True).add_new(2, "SV", 2**62 + 1)
    store_bytes(
        node.archive, image, encode(image).replace(b"DS\6\0" + b"12345", b"DS\6\0" + b"1,5e9")
    )
    path = f"{instance_path(image)}/metadata"
    (found,) = json.loads(node.get(path).text, parse_constant=pytest.fail)
    values = [found[tag]["Value"] for tag in ("00201041", "00189087", "00281050", "00091002")]
    assert values == [["1,5e9"], ["NaN"], [1.5, None, 7], [str(2**62 + 1)]]
    ((_, document),) = parts_of(node.get(path, 'multipart/related; type="application/dicom+xml"'))
    root = ElementTree.fromstring(document)
    assert root.findtext(".//{*}Item[@number='2']/{*}DicomAttribute/{*}Value") == '<&"\r\n'
    assert root.find("{*}DicomAttribute[@privateCreator='MAKER']").get("tag") == "00090002"
    assert root.find(".//{*}BulkData").get("uri").endswith("/bulkdata/7FE00010")


def test_damage_found_early_is_an_error_status(node, settle):
    cine = cine_mr(1, 2)
    node.add(cine)
    settle()
    flip_bit(node.file_of(cine[1]), -100)
    for tail in ("", "/frames/1", "/rendered", "/bulkdata/7FE00010"):
        response = node.get(instance_path(cine[1]) + tail)
        assert (response.status_code, "damaged" in response.text) == (500, True), tail
    assert [problem.kind for problem in node.archive.status().problems] == ["damaged"]


def test_damage_found_late_breaks_the_connection(node, caplog):
    stack = static_stack(2, PixelData=bytes(2**22) + b"THE END.")
    node.add(stack)
    flip_bit(node.file_of(stack[1]))
    with pytest.raises(httpx.TransportError):
        node.get(study_path(stack[0]))
    assert "broken off: a stored file is damaged" in caplog.text
    # A proxy may speak HTTP/1.0, where only a reset tells a cut body from a whole one.
    for accept in ("application/dicom", MULTIPART_DICOM):
        request = f"GET {instance_path(stack[1])} HTTP/1.0\r\nAccept: {accept}\r\n\r\n"
        received = io.BytesIO()
        with node.connect(request.encode()) as proxy, pytest.raises(ConnectionResetError):
            while chunk := proxy.recv(2**20):
                received.write(chunk)
        assert b"THE END." not in received.getvalue()
