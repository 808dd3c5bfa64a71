"""Fetching from archives that are not nodes."""

import numpy as np
import pydicom
import pytest
from pydicom import uid
from pynetdicom import AE, _config, evt

from gmctf_node.remote import requests
from tests.gmctf_node.remote.fetching import PREVIEW, STUDY, cine, contents, fetch
from tests.support.archives import read_all
from tests.support.dcmtk import data_set_bytes
from tests.support.dicom_peers import EXPLICIT, FIND, GET, MR, decode, keys, listening
from tests.support.environment import program
from tests.support.instances import report, static_stack, write_files
from tests.support.orthanc import running_orthanc
from tests.support.relay import Relay


def test_orthanc_gives_the_bytes_it_holds_and_only_the_missing_ones(tmp_path, monkeypatch):
    program("Orthanc")
    monkeypatch.setattr(requests, "UIDS_PER_REQUEST", 4)
    ours, folder, out = {"StudyInstanceUID": STUDY}, tmp_path / "sources", tmp_path / "out"
    files = [
        *write_files(cine(1), folder),
        *write_files([report(**ours)], folder, uid.ImplicitVRLittleEndian),
        *write_files(static_stack(2, **ours), folder, uid.JPEGLSLossless),
    ]
    size = sum(file.stat().st_size for file in files)
    with running_orthanc(tmp_path) as orthanc, Relay(orthanc.dicom_port) as link:
        for file in files:
            orthanc.rest("POST", "/instances", file.read_bytes())
        link.break_at(size * 2 // 3)
        first = fetch(link.port, out, called="ORTHANC")
        assert (first.failures, first.reconnections, first.files) == ([], 1, len(files))
        assert contents(out / "lossless") == {file.stem: data_set_bytes(file) for file in files}
        again = fetch(link.port, out, called="ORTHANC")
        assert (again.files_written, again.failures) == (0, [])
        assert again.bytes_received < size / 10
        assert "is not a gmctf-node" in fetch(link.port, out, PREVIEW, called="ORTHANC").failures[0]
        assert "has no instance" in fetch(link.port, out, called="ORTHANC", uid="9").failures[0]


def test_of_a_study_that_is_listed_in_part_that_part_comes_and_the_rest_is_reported(tmp_path):
    program("Orthanc")
    with running_orthanc(tmp_path, LimitFindInstances=4) as orthanc:
        for file in write_files(cine(1, size=8), tmp_path / "sources"):
            orthanc.rest("POST", "/instances", file.read_bytes())
        result = fetch(orthanc.dicom_port, tmp_path / "out", called="ORTHANC")
    assert result.files == 4
    assert result.failures == ["2 instances: the server counted them and did not send them"]


@pytest.fixture
def fetch_from_pacs(tmp_path):
    """From a pynetdicom archive that lists some data sets, without their class, and sends some."""

    def fetch_it(listed, sent, syntax=EXPLICIT, **options):
        def find(event):
            level = event.identifier.QueryRetrieveLevel
            for each in listed[:1] if level == "SERIES" else listed:
                uids = {key: each.get(key) for key in ("SeriesInstanceUID", "SOPInstanceUID")}
                yield 0xFF00, keys(level, SOPClassUID=MR if syntax != EXPLICIT else "", **uids)

        def get(_):
            yield len(sent)
            yield from ((0xFF00, each) for each in sent)

        entity = AE()
        entity.add_supported_context(FIND)
        entity.add_supported_context(GET)
        entity.add_supported_context(MR, syntax, scu_role=False, scp_role=True)
        with listening(entity, [(evt.EVT_C_FIND, find), (evt.EVT_C_GET, get)]) as port:
            return fetch(port, tmp_path, **options)

    return fetch_it


def test_what_was_not_asked_for_is_refused(fetch_from_pacs, tmp_path):
    first, second, unlisted, *_ = cine(1, size=8)
    second.StudyInstanceUID = "9"
    result = fetch_from_pacs([first, second], [unlisted, second, first])
    assert result.failures == ["1 instances: an instance belongs to another study"]
    assert list(contents(tmp_path / "lossless")) == [first.SOPInstanceUID]


def test_a_preview_is_never_taken_for_an_original(fetch_from_pacs, node, tmp_path):
    node.add(cine(1, size=8))
    node.pack()
    preview = decode(read_all(node.archive, previews=True).popitem()[1], EXPLICIT)
    preview.ensure_file_meta()
    preview.file_meta.TransferSyntaxUID = EXPLICIT
    assert "in place of an original" in fetch_from_pacs([preview], [preview]).failures[0]
    assert not (tmp_path / "lossless").exists()


def test_what_a_pacs_holds_only_in_lossy_form_comes_in_that_form(fetch_from_pacs, tmp_path):
    image = cine(1)[0]
    image.compress(uid.JPEGLSNearLossless, jls_error=2, generate_instance_uid=False)
    assert fetch_from_pacs([image], [image], uid.JPEGLSNearLossless).failures == []
    (file,) = (tmp_path / "lossless").iterdir()
    assert np.array_equal(pydicom.dcmread(file).pixel_array, image.pixel_array)


def test_a_pacs_that_accepts_any_context_is_not_taken_for_a_node(fetch_from_pacs, monkeypatch):
    monkeypatch.setattr(_config, "UNRESTRICTED_STORAGE_SERVICE", True)
    assert "is not a gmctf-node" in fetch_from_pacs([], [], layer=PREVIEW).failures[0]
