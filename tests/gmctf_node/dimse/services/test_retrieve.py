"""What C-GET and C-MOVE select and deliver."""

from dataclasses import replace

import numpy as np
import pytest
from pydicom import dcmread, uid
from pynetdicom import AllStoragePresentationContexts

from tests.support.dcmtk import data_set_bytes
from tests.support.dicom_node import peer
from tests.support.dicom_peers import (
    EXPLICIT,
    FIND,
    GET,
    IMPLICIT,
    MOVE,
    MR,
    PATIENT_GET,
    keys,
    receiver,
    viewer,
)
from tests.support.instances import cine_mr, colour, enhanced, report, write_files
from tests.support.ports import free_port

SR, NEAR = uid.BasicTextSRStorage, uid.JPEGLSNearLossless
UNIQUE = ["PatientID", "StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID"]


def study_of(datasets):
    return keys(StudyInstanceUID=datasets[0].StudyInstanceUID)


def outcome(responses):
    """Status, completed, failed, warnings and the failed UIDs. Every count must add up."""
    *pending, (final, identifier) = responses
    kinds = [f"NumberOf{kind}Suboperations" for kind in ("Completed", "Failed", "Warning")]
    counts = [final[kind].value for kind in kinds]
    for response, _ in pending:
        done = sum(response[kind].value for kind in kinds)
        assert done + response.NumberOfRemainingSuboperations == sum(counts)
    assert "NumberOfRemainingSuboperations" not in final
    failed = identifier.get("FailedSOPInstanceUIDList", []) if identifier else []
    return final.Status, *counts, {failed} if isinstance(failed, str) else set(failed)


def move(node, inbox, wanted, called="GMCTF"):
    node.list_peers(peer("RECEIVER", inbox.port))
    with viewer(node.port, called=called) as association:
        return outcome(association.send_c_move(wanted, "RECEIVER", MOVE, msg_id=41))


@pytest.mark.parametrize("root", ["-P", "-S"])
def test_getscu_and_movescu_at_every_level(node, dcmtk, tmp_path, root):
    images = cine_mr(1, 4)
    in_study, of_patient = report(StudyInstanceUID=images[0].StudyInstanceUID), report()
    files = write_files([*images, in_study, of_patient, report(PatientID="B")], tmp_path / "sent")
    dcmtk.store(tmp_path / "sent")
    node.pack()
    port = free_port()
    node.list_peers(peer("DCMTK", port))
    start = root == "-S"
    levels = list(enumerate([("PATIENT", 6), ("STUDY", 5), ("SERIES", 4), ("IMAGE", 1)]))
    for depth, (level, count) in levels[start:]:
        wanted = {keyword: images[0][keyword].value for keyword in UNIQUE[start : depth + 1]}
        dcmtk.get(tmp_path / level / "got", level, [root], **wanted)
        dcmtk.move(tmp_path / level / "moved", port, level, [root], **wanted)
        for way in ("got", "moved"):
            received = map(data_set_bytes, (tmp_path / level / way).iterdir())
            assert sorted(received) == sorted(map(data_set_bytes, files[:count]))


@pytest.mark.parametrize(
    ("stored", "offered"),
    [
        (uid.JPEG2000Lossless, IMPLICIT),
        (uid.ExplicitVRBigEndian, EXPLICIT),
        (uid.RLELossless, uid.JPEGLSLossless),
        (IMPLICIT, uid.JPEG2000Lossless),
        (uid.JPEGLSLossless, uid.JPEGLSLossless),
    ],
    ids=lambda syntax: syntax.keyword,
)
def test_a_client_gets_the_syntax_that_it_can_take(node, stored, offered):
    images = cine_mr(1, 2, 64)
    sent = node.add(images, stored)
    node.pack()
    with viewer(node.port, {MR: [offered]}) as association, receiver([MR], [offered]) as moved:
        assert outcome(association.send_c_get(study_of(images), GET)) == (0, 2, 0, 0, set())
        assert move(node, moved, study_of(images)) == (0, 2, 0, 0, set())
    for inbox in (association.inbox, moved):
        assert set(inbox.syntaxes.values()) == {offered}
        assert (inbox.data == sent) == (stored == offered)
        for image in images:
            pixels = inbox.dataset(image.SOPInstanceUID).pixel_array
            assert pixels.tobytes() == image.PixelData


def test_a_move_sends_each_instance_as_it_came_and_names_the_requester(node):
    images = cine_mr(1, 3)
    syntaxes = [IMPLICIT, EXPLICIT, uid.JPEGLSLossless]
    sent = {}
    for image, syntax in zip(images, syntaxes, strict=True):
        sent |= node.add([image], syntax)
    with receiver([MR], syntaxes) as inbox:
        assert move(node, inbox, study_of(images))[0] == 0
    assert inbox.data == sent
    assert {
        (request.MoveOriginatorApplicationEntityTitle, request.MoveOriginatorMessageID)
        for request in inbox.requests
    } == {("VIEWER", 41)}


def test_what_cannot_be_converted_exactly_is_not_sent(node):
    (image,) = cine_mr(1, 1)
    image.BitsAllocated, image.BitsStored, image.HighBit = 32, 32, 31
    image.PixelData = np.arange(1024, dtype="<u4").tobytes()
    node.add([image])
    with receiver([MR], [uid.JPEGLSLossless]) as inbox:
        assert move(node, inbox, study_of([image])) == (0xA702, 0, 1, 0, {image.SOPInstanceUID})


def test_a_study_that_needs_more_than_128_contexts_arrives_whole(node):
    study = report().StudyInstanceUID
    classes = [each.abstract_syntax for each in AllStoragePresentationContexts[:130]]
    reports = [report(SOPClassUID=each, StudyInstanceUID=study) for each in classes]
    sent = node.add(reports)
    with receiver(classes, [EXPLICIT]) as inbox:
        assert move(node, inbox, study_of(reports)) == (0, 130, 0, 0, set())
    assert inbox.data == sent
    assert 1 < inbox.connections <= 6


def test_a_class_that_the_client_omits_fails_alone(node, caplog):
    images = cine_mr(1, 2)
    omitted = report(StudyInstanceUID=images[0].StudyInstanceUID)
    node.add([omitted])
    sent = node.add(images)
    with viewer(node.port) as association:
        result = outcome(association.send_c_get(study_of(images), GET))
    assert result == (0xB000, 2, 1, 0, {omitted.SOPInstanceUID})
    assert association.inbox.data == sent
    assert "does not take Basic Text SR Storage" in caplog.text


def test_c_get_without_role_selection_is_told_to_use_c_move(node, caplog):
    images = cine_mr(1, 2)
    sent = node.add(images)
    with viewer(node.port, role=False) as association:
        responses = list(association.send_c_get(study_of(images), GET))
    assert outcome(responses) == (0xA702, 0, 2, 0, set(sent))
    assert "use C-MOVE" in responses[-1][0].ErrorComment
    assert "without SCP role selection" in caplog.text


@pytest.mark.parametrize(
    ("answers", "expected"),
    [
        ([0, 0xA700, 0], (0xB000, 2, 1, 0)),
        ([0xA700, 0xC000, 0x0122], (0xA702, 0, 3, 0)),
        ([0xB007, 0, 0], (0xB000, 2, 0, 1)),
    ],
)
def test_the_receivers_refusals_and_warnings_are_counted(node, answers, expected):
    images = cine_mr(1, 3)
    statuses = dict(zip(node.add(images), answers, strict=True))
    failed = {instance for instance, status in statuses.items() if status not in (0, 0xB007)}

    def answer(event):
        return statuses[event.request.AffectedSOPInstanceUID]

    with receiver(answer=answer) as inbox, viewer(node.port, answer=answer) as association:
        assert outcome(association.send_c_get(study_of(images), GET)) == (*expected, failed)
        assert move(node, inbox, study_of(images)) == (*expected, failed)


def test_no_match_unknown_and_unreachable_destinations(node):
    images = cine_mr(1, 2)
    sent = node.add(images)
    with receiver() as inbox, viewer(node.port) as association:
        node.list_peers(peer("PACS", inbox.port), peer("OFF", free_port()), peer("NO_PORT"))
        for wanted, title, expected in [
            (keys(StudyInstanceUID="1.2.3"), "PACS", (0, 0, 0, 0, set())),
            (study_of(images), "NOBODY", (0xA801, 0, 0, 0, set())),
            (study_of(images), "NO_PORT", (0xA801, 0, 0, 0, set())),
            (study_of(images), "OFF", (0xA702, 0, 2, 0, set(sent))),
        ]:
            assert outcome(association.send_c_move(wanted, title, MOVE)) == expected
        assert association.send_c_echo().Status == 0
    assert inbox.connections == 0


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_open_unique_key_is_refused(node):
    (image,) = cine_mr(1, 1)
    node.add([image])
    study, series = image.StudyInstanceUID, image.SeriesInstanceUID
    with viewer(node.port) as association:
        for wanted, model in [
            (keys(), GET),
            (keys(StudyInstanceUID=""), GET),
            (keys(StudyInstanceUID="*", PatientID="TEST1"), GET),
            (keys(StudyInstanceUID=[study, ""]), GET),
            (keys("SERIES", StudyInstanceUID=study), GET),
            (keys("SERIES", StudyInstanceUID="", SeriesInstanceUID=series), GET),
            (keys("PATIENT", PatientID="TEST1"), GET),
            (keys("PATIENT", PatientID="TEST?"), PATIENT_GET),
            (keys("PATIENT", PatientID=""), PATIENT_GET),
            (keys("", StudyInstanceUID=study), GET),
        ]:
            assert outcome(association.send_c_get(wanted, model))[0] == 0xA900, wanted
        assert association.inbox.requests == []
        copied = keys(StudyInstanceUID=[study, "1.2"], PatientID="", SeriesInstanceUID="")
        assert outcome(association.send_c_get(copied, GET))[:2] == (0, 1)


def test_patients_with_one_id_are_told_apart_by_issuer(node):
    node.add([report(IssuerOfPatientID="EAST")])
    sent = node.add([report(IssuerOfPatientID="WEST")])
    with viewer(node.port, {SR: [EXPLICIT]}) as association:
        wanted = keys("PATIENT", PatientID="TEST1", IssuerOfPatientID="WEST")
        list(association.send_c_get(wanted, PATIENT_GET))
    assert association.inbox.data == sent


@pytest.mark.parametrize("is_packed", [False, True])
def test_a_damaged_file_fails_only_its_own_sub_operations(node, is_packed):
    images = cine_mr(2, 4)
    sent = node.add(images)
    if is_packed:
        node.pack()
    node.damage(images[0].SOPInstanceUID)
    with viewer(node.port) as association:
        status, completed, _, _, failed = outcome(association.send_c_get(study_of(images), GET))
    assert (status, completed) == (0xB000, 4 if is_packed else 7)
    assert association.inbox.data == {u: data for u, data in sent.items() if u not in failed}


def test_the_preview_title_delivers_what_it_lists_and_the_main_title_never_does(node):
    images = cine_mr(2, 6)
    study = {"StudyInstanceUID": images[0].StudyInstanceUID}
    originals = node.add([*images, enhanced(**study), colour(**study)])
    node.pack()
    classes = [MR, uid.EnhancedMRImageStorage, uid.SecondaryCaptureImageStorage]
    inboxes = {}
    for title in ("GMCTF", "GMCTF_PREVIEW"):
        with viewer(node.port, {each: [EXPLICIT] for each in classes}, called=title) as association:
            *found, _ = association.send_c_find(keys("IMAGE", **study), FIND)
            counting = keys(NumberOfStudyRelatedInstances="")
            (_, counted), _ = association.send_c_find(counting, FIND)
            assert outcome(association.send_c_get(study_of(images), GET))[0] == 0
        inbox = inboxes[title] = association.inbox
        assert {match.SOPInstanceUID for _, match in found} == inbox.data.keys()
        assert counted.NumberOfStudyRelatedInstances == len(inbox.data)
        assert counted.RetrieveAETitle == title
    previews = inboxes["GMCTF_PREVIEW"]
    assert inboxes["GMCTF"].data == originals
    assert len(previews.data) == 6 + 1
    assert not previews.data.keys() & originals.keys()
    with receiver(classes) as moved:
        assert move(node, moved, study_of(images), "GMCTF_PREVIEW")[0] == 0
    assert moved.data == previews.data


@pytest.mark.parametrize("title", ["GMCTF_PREVIEW", "GMCTF_QUICK"])
def test_previews_moved_to_the_main_title_are_refused(node, caplog, title):
    images = cine_mr(1, 4)
    node.add(images)
    node.pack()
    node.list_peers(peer("GMCTF", node.port))
    with viewer(node.port, called=title) as association:
        final = outcome(association.send_c_move(study_of(images), "GMCTF", MOVE))
    assert final[:3] == (0xA702, 0, 2)
    assert "with C001" in caplog.text
    assert node.archive.status().instances == 4


def test_the_quick_title_gives_the_same_small_pixels_in_any_syntax(node, dcmtk, tmp_path):
    images = cine_mr(1, 4, 64)
    originals = node.add(images)
    node.pack()
    quick = replace(dcmtk, called="GMCTF_QUICK")
    quick.get(tmp_path / "got", options=["-S", "+xu"], StudyInstanceUID=images[0].StudyInstanceUID)
    got = {each.SOPInstanceUID: each for each in map(dcmread, (tmp_path / "got").iterdir())}
    assert [(each.Rows, each.file_meta.TransferSyntaxUID) for each in got.values()] == [
        (32, NEAR)
    ] * 2
    assert not got.keys() & originals.keys()
    with viewer(node.port, called="GMCTF_QUICK") as association:
        *found, _ = association.send_c_find(keys("IMAGE"), FIND)
        assert outcome(association.send_c_get(study_of(images), GET))[0] == 0
    with receiver([MR], [EXPLICIT, NEAR]) as moved:
        assert move(node, moved, study_of(images), "GMCTF_QUICK")[0] == 0
    assert {match.SOPInstanceUID for _, match in found} == got.keys()
    for inbox, syntax in [(association.inbox, EXPLICIT), (moved, NEAR)]:
        assert inbox.syntaxes == dict.fromkeys(got, syntax)
        for name, expected in got.items():
            assert np.array_equal(inbox.dataset(name).pixel_array, expected.pixel_array)


@pytest.mark.parametrize(
    ("setting", "rows"), [("ae_title", [64] * 4), ("preview_ae_title", [64] * 2)]
)
def test_the_quick_title_gives_way_to_one_that_is_in_use(start_node, setting, rows):
    node = start_node(dicom={setting: "GMCTF_QUICK"})
    node.add(cine_mr(1, 4, 64))
    node.pack()
    with viewer(node.port, called="GMCTF_QUICK") as association:
        *found, _ = association.send_c_find(keys("IMAGE", Rows=[]), FIND)
    assert [match.Rows for _, match in found] == rows
