import copy
import tracemalloc

import pytest
from pydicom import Dataset, uid

from tests.support.archives import files_in, read_all
from tests.support.environment import wait_for
from tests.support.instances import cine_mr, encode, new_uid, report
from tests.support.web_node import as_file, parts_of, study_path, upload
from transfer_syntax import file_header


def outcome(response):
    """The status, how many were stored, and the reason for each failure."""
    result = Dataset.from_json(response.json())
    failures = [*result.get("FailedSOPSequence", []), *result.get("OtherFailuresSequence", [])]
    stored = len(result.get("ReferencedSOPSequence", []))
    return response.status_code, stored, [failure.FailureReason for failure in failures]


def test_the_client_stores_and_is_told_where(node):
    cine = cine_mr(1, 3)
    for image in cine:
        image.preamble = bytes(128)
    result = node.client.store_instances(cine, cine[0].StudyInstanceUID)
    stored = result.ReferencedSOPSequence
    assert [each.ReferencedSOPInstanceUID for each in stored] == [i.SOPInstanceUID for i in cine]
    assert result.RetrieveURL == node.url + study_path(cine[0])
    assert len(parts_of(node.get(stored[0].RetrieveURL))) == 1
    assert read_all(node.archive) == {image.SOPInstanceUID: encode(image) for image in cine}


@pytest.mark.parametrize(
    "syntax", [uid.ImplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian, uid.JPEGLSLossless]
)
def test_a_bare_file_is_kept_byte_for_byte_under_its_data_sets_uids(node, syntax):
    (image,) = cine_mr(1, 1, size=256)
    image.private_block(0x0009, "LONG", create=True).add_new(1, "OB", image.PixelData)
    stale = file_header(image.SOPClassUID, new_uid(), syntax) + encode(image, syntax)
    response = node.post(stale, study_path(image), "application/dicom")
    assert outcome(response) == (200, 1, [])
    assert read_all(node.archive) == {image.SOPInstanceUID: encode(image, syntax)}


def test_bad_parts_fail_alone(node):
    first, cut, last = cine_mr(1, 3)
    files = as_file(first), b"not DICOM", b"", as_file(cut)[:-10], as_file(report()), as_file(last)
    response = node.post(upload(*files), study_path(first))
    assert outcome(response) == (202, 2, [0xC000, 0xA900, 0xC000, 0xC000])
    failed = Dataset.from_json(response.json()).FailedSOPSequence[0]
    assert failed.ReferencedSOPInstanceUID == cut.SOPInstanceUID
    assert "ends inside element (7FE0,0010)" in failed.ErrorComment
    assert read_all(node.archive).keys() == {first.SOPInstanceUID, last.SOPInstanceUID}


def test_a_part_without_its_boundary_is_not_stored_even_if_it_parses(node):
    first, second = cine_mr(1, 2, size=256)
    body = upload(as_file(first), as_file(second))
    assert outcome(node.post(body[: body.rindex(b"\r\n--frontier")])) == (202, 1, [0xC000])
    assert len(files_in(node.archive, "spool")) == 1


def test_a_repeat_is_a_success_and_other_content_a_warning(node):
    (image,) = cine_mr(1, 1)
    other = copy.deepcopy(image)
    other.ImageComments = "changed"
    assert outcome(node.post(upload(as_file(image), as_file(image)))) == (200, 2, [])
    response = node.post(upload(as_file(other)))
    assert outcome(response) == (202, 1, [])
    assert Dataset.from_json(response.json()).ReferencedSOPSequence[0].WarningReason == 0x0111
    assert len(files_in(node.archive, "spool")) == 2


def test_packs_are_taken_and_previews_are_not(node, make_node, tmp_path):
    cine = cine_mr(1, 4)
    sent = node.add(cine)
    node.pack()
    previews = parts_of(node.get(study_path(cine[0]).replace("-web", "-web-preview")))
    assert outcome(node.post(upload(previews[0][1]))) == (409, 0, [0xC001])
    assert node.post(upload(as_file(cine[0])), "/dicom-web-preview/studies").status_code == 405
    other = make_node(folder=tmp_path / "other")
    assert outcome(other.post(upload(node.file_of(cine[0]).read_bytes()))) == (200, 4, [])
    assert read_all(other.archive) == sent


def test_limits_and_a_full_disk(make_node, tmp_path):
    node = make_node(limits={"object_mib": 1, "query_results": 2})
    large, small = cine_mr(1, 1, PixelData=bytes(2**21))[0], report()
    assert outcome(node.post(upload(as_file(large), as_file(small)))) == (202, 1, [0xA710])
    assert outcome(node.post(upload(*[b""] * 9))) == (409, 0, [0xC000, 0xC000, 0xA710])
    full = make_node(folder=tmp_path / "full", storage={"min_free_mib": 2**40})
    assert outcome(full.post(upload(as_file(small)))) == (503, 0, [0xA700])


def test_a_syntax_that_holds_no_pixels_is_refused_with_the_cause(node):
    (image,) = cine_mr(1, 1)
    by_reference = file_header(image.SOPClassUID, image.SOPInstanceUID, "1.2.840.10008.1.2.4.94")
    response = node.post(upload(by_reference + encode(image)))
    assert (outcome(response), "JPIP" in response.text) == ((409, 0, [0xC122]), True)


def test_a_part_of_another_type_or_without_uids_is_not_stored(node):
    (image,) = cine_mr(1, 1)
    as_text = upload(as_file(image)).replace(b"application/dicom", b"text/plain")
    assert outcome(node.post(as_text)) == (409, 0, [0xC000])
    header = file_header(image.SOPClassUID, image.SOPInstanceUID, uid.ExplicitVRLittleEndian)
    del image.SOPInstanceUID
    assert outcome(node.post(upload(header + encode(image)))) == (409, 0, [0xA900])
    assert not read_all(node.archive)


def test_a_bare_file_whose_sender_leaves_is_not_stored_even_if_it_parses(node):
    file = as_file(cine_mr(1, 1, size=256)[0])
    head = (
        "POST /dicom-web/studies HTTP/1.1\r\nHost: localhost\r\n"
        f"Content-Type: application/dicom\r\nContent-Length: {len(file) + 100}\r\n\r\n"
    )
    with node.connect(head.encode() + file):
        wait_for(lambda: files_in(node.archive, "spool"), "the store to begin")
    node.server.stop(30)
    assert not files_in(node.archive, "spool")


def test_requests_that_are_no_upload(node):
    body = upload(as_file(report()))
    for content_type, status in (
        ("text/plain", 415),
        ("multipart/form-data; boundary=frontier", 415),
        ('multipart/related; type="application/dicom+json"; boundary=frontier', 415),
        ('multipart/related; type="application/dicom"', 400),
        ('multipart/related; type="application/dicom"; boundary=other', 400),
    ):
        assert node.post(body, content_type=content_type).status_code == status, content_type
    assert node.post(body, **{"Content-Encoding": "gzip"}).status_code == 415
    assert node.post(upload()).status_code == 400
    assert not read_all(node.archive)


def test_the_answer_in_xml(node):
    text = report()
    response = node.post(upload(as_file(text)), Accept="application/dicom+xml")
    assert response.headers["content-type"] == "application/dicom+xml"
    assert f'<Value number="1">{text.SOPInstanceUID}</Value>' in response.text


def test_a_large_object_goes_in_and_out_in_little_memory(node):
    (image,) = cine_mr(1, 1, PixelData=b"")
    size, chunk = 2**26, bytes(2**20)
    start, end = upload(as_file(image)[:-4] + b"<cut>").split(b"<cut>")

    def body():
        yield start + size.to_bytes(4, "little")
        yield from [chunk] * (size // len(chunk))
        yield end

    tracemalloc.start()
    response = node.post(body())
    with node.http.stream("GET", study_path(image), headers={"Accept-Encoding": ""}) as download:
        returned = sum(map(len, download.iter_raw()))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (outcome(response), returned > size) == ((200, 1, []), True)
    assert peak < size / 4
