"""What got Success can be retrieved, by DCMTK too, however a vendor encoded it."""

import subprocess

import pytest
from pydicom import dcmread, uid

from gmctf_node.dimse.client import Address, Proposal, connect
from gmctf_node.dimse.errors import StatusError
from tests.support.dcmtk import ENVIRONMENT, data_set_bytes, tool
from tests.support.dicom_node import peer
from tests.support.dicom_peers import (
    EXPLICIT,
    GET,
    IMPLICIT,
    MOVE,
    MR,
    PATIENT_FIND,
    PATIENT_GET,
    PATIENT_MOVE,
    receiver,
)
from tests.support.instances import cine_mr, encode, item, write_files
from tests.support.ports import free_port

PHILIPS, UNKNOWN = "1.3.46.670589.33.1.4.1", "1.3.6.1.4.1.99999.7"


def client_of(node, *proposals):
    return connect(Address("GMCTF", "127.0.0.1", node.port), proposals)


def send(node, image, syntax, data):
    with client_of(node, Proposal(MR, [syntax])) as client:
        return client.store(MR, image.SOPInstanceUID, syntax, [data])


def get(node, syntaxes, level="STUDY", model=GET, **keys):
    received = {}

    def keep(incoming):
        data = b"".join(incoming.chunks)
        received[incoming.sop_instance_uid] = incoming.transfer_syntax_uid, data

    wanted = [Proposal(MR, [syntax], provider=True) for syntax in syntaxes]
    with client_of(node, Proposal(model), *wanted) as client:
        return client.get(level, keys, keep, model=model), received


def move(node, inbox, level="STUDY", model=MOVE, **keys):
    node.list_peers(peer("PACS", inbox.port))
    with client_of(node, Proposal(model)) as client:
        return client.move(level, keys, "PACS", model)


def by_getscu_and_movescu(node, dcmtk, folder, study, *options):
    port = free_port()
    node.list_peers(peer("DCMTK", port))
    dcmtk.get(folder / "got", options=["-S", *options], StudyInstanceUID=study)
    dcmtk.move(folder / "moved", port, options=["-S", *options], StudyInstanceUID=study)
    return [list((folder / way).iterdir()) for way in ("got", "moved")]


@pytest.mark.parametrize("syntax", [PHILIPS, UNKNOWN])
def test_a_private_syntax_returns_as_it_came_to_whoever_accepts_it(node, syntax):
    (image,) = cine_mr(1, 1)
    study, data = {"StudyInstanceUID": image.StudyInstanceUID}, encode(image)
    assert send(node, image, syntax, data) == 0
    node.pack()
    assert get(node, [EXPLICIT, syntax], **study)[1] == {image.SOPInstanceUID: (syntax, data)}
    with receiver([MR], [EXPLICIT, syntax]) as inbox:
        assert move(node, inbox, **study).status == 0
    assert (inbox.data, *inbox.syntaxes.values()) == ({image.SOPInstanceUID: data}, syntax)


def test_a_private_syntax_that_cannot_be_converted_fails_alone_with_its_cause(node, caplog):
    plain, philips, unknown = images = cine_mr(1, 3)
    for image, syntax in zip(images, [EXPLICIT, PHILIPS, UNKNOWN], strict=True):
        send(node, image, syntax, encode(image))
    study = {"StudyInstanceUID": plain.StudyInstanceUID}
    with receiver() as inbox:
        finals = [get(node, [EXPLICIT], **study)[0], move(node, inbox, **study)]
        finals.append(move(node, inbox, "IMAGE", SOPInstanceUID=unknown.SOPInstanceUID))
    assert [(final.status, final.completed) for final in finals] == [(0xB000, 2)] * 2 + [
        (0xA702, 0)
    ]
    for final in finals:
        assert (final.failed_uids, UNKNOWN in final.comment) == ([unknown.SOPInstanceUID], True)
    assert inbox.dataset(philips.SOPInstanceUID).PixelData == philips.PixelData
    assert caplog.text.count(f"no decoder for {UNKNOWN}") == 3


def test_a_private_syntax_that_cannot_be_parsed_is_refused(node):
    (image,) = cine_mr(1, 1)
    with pytest.raises(StatusError) as refusal:
        send(node, image, UNKNOWN, bytes(range(7, 207)))
    assert (refusal.value.status, node.spooled()) == (0xC000, [])


def with_an_implicit_item(image):
    """Explicit VR, but for the content of one sequence."""
    inner = item(ReferencedSOPClassUID=MR, ReferencedSOPInstanceUID="1.2.3")
    image.ReferencedImageSequence = [inner]
    return encode(image).replace(encode(inner), encode(inner, IMPLICIT))


@pytest.mark.parametrize("is_packed", [False, True])
def test_an_instance_that_contradicts_its_label_costs_dcmtk_nothing(
    node, dcmtk, tmp_path, is_packed
):
    images = cine_mr(1, 5)
    forms = [
        (EXPLICIT, encode(images[0], IMPLICIT)),
        (IMPLICIT, encode(images[1], EXPLICIT)),
        (EXPLICIT, with_an_implicit_item(images[2])),
        (uid.JPEGLSLossless, encode(images[3])),
        (EXPLICIT, encode(images[4])),
    ]
    for image, form in zip(images, forms, strict=True):
        assert send(node, image, *form) == 0
    if is_packed:
        node.pack()
    for files in by_getscu_and_movescu(node, dcmtk, tmp_path, images[0].StudyInstanceUID):
        subprocess.run([tool("dcmdump"), *files], check=True, capture_output=True, env=ENVIRONMENT)
        received = {each.SOPInstanceUID: each.PixelData for each in map(dcmread, files)}
        assert received == {image.SOPInstanceUID: image.PixelData for image in images}


@pytest.mark.parametrize(("compressor", "option"), [("dcmcjpeg", "+xs"), ("dcmcjpls", "+xt")])
def test_a_client_that_prefers_the_stored_jpeg_syntax_gets_the_received_bytes(
    node, dcmtk, tmp_path, compressor, option
):
    images = cine_mr(1, 4, 64)
    files = write_files(images, tmp_path / "sent")
    for file in files:
        subprocess.run([tool(compressor), file, file], check=True)
        syntax = dcmread(file).file_meta.TransferSyntaxUID
        send(node, dcmread(file), syntax, data_set_bytes(file))
    node.pack()
    for back in by_getscu_and_movescu(node, dcmtk, tmp_path, images[0].StudyInstanceUID, option):
        assert sorted(map(data_set_bytes, back)) == sorted(map(data_set_bytes, files))


def test_a_backslash_makes_a_list_of_uids_alone(node):
    images = {name: cine_mr(1, 1, PatientID=name)[0] for name in ("4711\\02", "4711", "02")}
    node.add(images.values())
    asked, expected = {"PatientID": "4711\\02"}, {images["4711\\02"].SOPInstanceUID}
    studies = {"StudyInstanceUID": "\\".join(image.StudyInstanceUID for image in images.values())}
    assert get(node, [EXPLICIT], "PATIENT", PATIENT_GET, **asked)[1].keys() == expected
    assert get(node, [EXPLICIT], **studies, **asked)[1].keys() == expected
    assert len(get(node, [EXPLICIT], **studies)[1]) == 3
    with receiver() as inbox:
        move(node, inbox, "PATIENT", PATIENT_MOVE, **asked)
    assert inbox.data.keys() == expected
    with client_of(node, Proposal(PATIENT_FIND)) as client:
        (match,) = client.find("PATIENT", asked, PATIENT_FIND)
    assert match["PatientID"] == "4711\\02"
