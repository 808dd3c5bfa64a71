import io
from contextlib import suppress

import pytest
from pydicom import dcmread, uid

from gmctf_node.archive.checking.verification import verify
from gmctf_node.archive.corrections import ledger
from gmctf_node.archive.corrections.correcting import Request
from gmctf_node.archive.index.corrections import Correction
from gmctf_node.archive.index.patients import Patient
from gmctf_node.archive.maintenance.delete.plan import Subset
from gmctf_node.archive.maintenance.importing import import_files
from gmctf_node.archive.model import Level, Outcome, View
from gmctf_node.errors import NodeError
from tests.support.archives import (
    TESTER,
    all_instances,
    files_in,
    find,
    flip_bit,
    read,
    read_all,
    rebuilt,
    store,
    store_bytes,
)
from tests.support.instances import report
from tests.support.maintenance import ADMIN, audit_entries, delete, pack, problems, snapshot, study
from transfer_syntax.dataset.comparison import differences
from transfer_syntax.dataset.tags import keyword_of

RIGHT = {
    "PatientID": "4711",
    "PatientName": "Łoś^Zoë",
    "PatientBirthDate": "19570324",
    "PatientSex": "F",
    "AccessionNumber": "A2",
}
LATIN = {"SpecificCharacterSet": "ISO_IR 100", "InstitutionName": "Zürich"}


def correct(archive, values, **side):
    archive.correct(archive.plan_correction(Request("1.1", values, **side)), ADMIN)


def parsed(held):
    return {name: dcmread(io.BytesIO(data), force=True) for name, data in held.items()}


def ids(archive):
    return sorted(dataset.PatientID for dataset in parsed(read_all(archive)).values())


def test_every_view_has_the_new_values_and_undo_gives_back_the_bytes(
    archive, make_archive, tmp_path
):
    datasets = study("1.1", **LATIN)
    sent = store(archive, datasets)
    pack(archive)
    sent |= store(archive, [report(StudyInstanceUID="1.1", **LATIN)], uid.ImplicitVRLittleEndian)
    previews, files = (
        read_all(archive, previews=True),
        snapshot(archive.settings.data_dir / "packs"),
    )
    correct(archive, RIGHT)
    for each in (archive, rebuilt(archive, make_archive, tmp_path)):
        assert find(each, PatientID="TEST1") == find(each, previews=True, PatientID="TEST1") == []
        assert len(find(each, Level.IMAGE, **RIGHT)) == 5
        for view, count in ((View.ORIGINAL, 5), (View.PREVIEW, 2), (View.QUICK, 2)):
            selected = each.session(TESTER, view).select({"PatientID": "4711"})
            assert len(selected) == count
            for dataset in parsed(read(each, selected)).values():
                assert {keyword: str(dataset[keyword].value) for keyword in RIGHT} == RIGHT
                (old,) = dataset.OriginalAttributesSequence[0].ModifiedAttributesSequence
                assert (old.PatientID, dataset.InstitutionName) == ("TEST1", "Zürich")
        got = parsed(read_all(each))
        assert all(got[d.SOPInstanceUID].PixelData == d.PixelData for d in datasets)
        assert read_all(each, previews=True).keys() == previews.keys()
    assert snapshot(archive.settings.data_dir / "packs") == files
    correct(archive, {})
    for each in (archive, rebuilt(archive, make_archive, tmp_path)):
        assert (read_all(each), read_all(each, previews=True)) == (sent, previews)
        assert len(find(each, PatientID="TEST1", AccessionNumber="ACC1")) == 1
    made, undone = audit_entries(archive, "correct")
    assert (made["patient"], made["new_patients"], made["undo"]) == ("TEST1", ["4711"], False)
    assert (undone["studies"], undone["attributes"], undone["undo"]) == (
        ["1.1"],
        sorted(RIGHT),
        True,
    )


def test_late_instances_are_corrected_but_not_a_strangers(archive):
    first, late, *_ = study("1.1")
    store(archive, [first])
    correct(archive, {"PatientID": "4711", "AccessionNumber": "A2"})
    mended = report(StudyInstanceUID="1.1", PatientID="4711", AccessionNumber="A2")
    half_mended = report(StudyInstanceUID="1.1", PatientID="4711")
    stranger = report(StudyInstanceUID="1.1", PatientID="OTHER")
    sent = store(archive, [first, late, mended, half_mended, stranger])
    pack(archive)
    held = read_all(archive)
    assert {name for name in sent if held[name] == sent[name]} == {
        mended.SOPInstanceUID,
        stranger.SOPInstanceUID,
    }
    assert len(find(archive, Level.IMAGE, PatientID="4711", AccessionNumber="A2")) == 4
    assert ids(archive) == ["4711"] * 4 + ["OTHER"]


def test_a_corrected_copy_that_comes_back_is_a_repeat(archive):
    dataset = report(StudyInstanceUID="1.1", **LATIN)
    copies = [(*store(archive, [dataset]).values(), uid.ExplicitVRLittleEndian)]
    for values in ({"PatientID": "4711"}, {"PatientName": "山田"}):
        correct(archive, values)
        for syntax in (uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian):
            copies.append((*read(archive, all_instances(archive), syntax).values(), syntax))
    assert {store_bytes(archive, dataset, *copy).outcome for copy in copies} == {Outcome.DUPLICATE}
    assert (len(files_in(archive, "spool")), ids(archive)) == (1, ["4711"])


def test_one_side_of_a_shared_study_uid_is_joined_to_the_other(archive):
    store(archive, [report(StudyInstanceUID="1.1", PatientID=each) for each in ("A", "B", "C")])
    with pytest.raises(NodeError, match="3 patients share"):
        correct(archive, {"PatientID": "B"})
    store(archive, [report(StudyInstanceUID="1.1", PatientID="B", PatientSex="M")])
    plan = archive.plan_correction(Request("1.1", {"PatientID": "B", "PatientSex": "O"}, "A"))
    assert plan.changes == [("PatientID", "A", "B"), ("PatientSex", "M", "O")]
    archive.correct(plan, ADMIN)
    assert (ids(archive), len(find(archive))) == (["B", "B", "B", "C"], 2)
    correct(archive, {})
    assert (ids(archive), len(find(archive))) == (["A", "B", "B", "C"], 3)


def test_instances_that_could_be_either_patients_stop_a_correction(archive):
    store(archive, [report(StudyInstanceUID="1.1", IssuerOfPatientID=by) for by in ("X", "Y", "")])
    with pytest.raises(NodeError, match="either of two patients"):
        correct(archive, {"PatientID": "B"}, issuer="X")


def test_bad_input_changes_nothing(archive):
    store(archive, [report(StudyInstanceUID="1.1")])
    for values, cause in [
        ({"PatientID": " "}, "is empty"),
        ({"PatientID": "47\\11"}, "no query could ask"),
        ({"PatientID": "4" * 65}, "longer than 64"),
        ({"PatientName": "^^"}, "is empty"),
        ({"PatientName": "a\nb"}, "control character"),
        ({"PatientName": "\udce4"}, "not text"),
        ({"PatientName": "a^b^c^d^e^f"}, "too many parts"),
        ({"PatientSex": "X"}, "not M, F or O"),
        ({"PatientBirthDate": "29990101"}, "future"),
        ({"AccessionNumber": "A" * 17}, "longer than 16"),
        ({"PatientID": "TEST1"}, "nothing to change"),
        ({}, "no correction to undo"),
    ]:
        with pytest.raises(NodeError, match=cause):
            correct(archive, values)
    for unknown in ("1.2", "1.1\0", "\udce4"):
        with pytest.raises(NodeError, match="holds no study"):
            archive.plan_correction(Request(unknown, RIGHT))
    assert (files_in(archive, "corrections"), audit_entries(archive, "correct")) == ([], [])


def test_only_what_was_shown_is_done(archive):
    store(archive, [report(StudyInstanceUID="1.1")])
    shown = archive.plan_correction(Request("1.1", {"PatientID": "A"}))
    correct(archive, {"PatientID": "B"})
    with pytest.raises(NodeError, match="changed since it was shown"):
        archive.correct(shown, ADMIN)
    assert ids(archive) == ["B"]


def test_nothing_is_corrected_without_an_audit_entry(archive, make_archive, tmp_path):
    store(archive, [report(StudyInstanceUID="1.1")])
    with pytest.raises(NodeError, match="audit log"):
        correct(make_archive(log={"audit_file": tmp_path}), RIGHT)
    assert (files_in(archive, "corrections"), ids(archive)) == ([], ["TEST1"])


def test_a_damaged_record_is_written_again_or_else_shown(archive, make_archive, tmp_path):
    store(archive, [report(StudyInstanceUID="1.1")])
    correct(archive, RIGHT)
    (record,) = files_in(archive, "corrections")
    sound = record.read_bytes()
    record.write_bytes(sound.replace(b"4711", b"4712"))
    copy = rebuilt(archive, make_archive, tmp_path)
    assert (ids(copy), problems(copy)) == (["TEST1"], ["unreadable"])
    for harm in (flip_bit, lambda path: path.unlink()):
        harm(record)
        archive.recover()
        assert (record.read_bytes(), problems(archive)) == (sound, [])


def test_records_stay_while_any_of_the_study_does(archive):
    store(archive, [report(StudyInstanceUID="1.1")])
    correct(archive, RIGHT)
    with archive.context.database.write("1.1") as connection:
        assert ledger.forget(archive.context, connection, "1.1") == []
    assert (len(files_in(archive, "corrections")), ids(archive)) == (1, ["4711"])


def test_a_running_node_takes_up_a_record_whose_commit_never_came(archive):
    store(archive, [report(StudyInstanceUID="1.1")])
    correct(archive, {"PatientID": "A"})
    assert ids(archive) == ["A"]
    undo = Correction("1.1", 0, Patient("A", "", frozenset()), {})
    with suppress(SystemExit), archive.context.database.write("1.1") as connection:
        ledger.append(archive.context, connection, undo)
        raise SystemExit
    assert ids(archive) == ["TEST1"]


def test_an_instance_is_corrected_in_whatever_syntax_it_is_held(archive):
    syntaxes = (
        uid.ExplicitVRBigEndian,
        uid.DeflatedExplicitVRLittleEndian,
        uid.JPEGLSLossless,
        uid.RLELossless,
        "1.2.826.0.1.3680043.2.1",
    )
    sent = {}
    for dataset, syntax in zip(study("1.1", 5, **LATIN), syntaxes, strict=True):
        dataset.private_block(9, "BULK", create=True).add_new(1, "OB", bytes(2**20 + 2))
        sent |= store(archive, [dataset], syntax)
    pack(archive)
    correct(archive, {"PatientName": "山田", "AccessionNumber": ""})
    held = read_all(archive)
    for each in all_instances(archive):
        name, syntax = each.sop_instance_uid, each.transfer_syntax_uid
        assert list(map(keyword_of, differences([held[name]], syntax, [sent[name]], syntax))) == [
            "SpecificCharacterSet",
            "AccessionNumber",
            "InstitutionName",
            "PatientName",
            "OriginalAttributesSequence",
        ]


def test_a_study_that_had_no_id_gives_its_new_one_to_no_stranger(archive):
    store(archive, [report(StudyInstanceUID="1.1", PatientID="", PatientName="")])
    correct(archive, {"PatientID": "4711"})
    store(archive, [report(StudyInstanceUID="1.1", PatientID="999")])
    assert ids(archive) == ["4711", "999"]


def test_an_import_shows_no_instance_before_its_correction(archive, make_archive, tmp_path):
    store(archive, [report(StudyInstanceUID="1.1") for _ in range(2)])
    correct(archive, {"PatientID": "4711"})
    other, seen = make_archive(tmp_path / "other"), set()
    import_files(other, [archive.settings.data_dir], ADMIN, lambda *_: seen.update(ids(other)))
    assert (seen, ids(other)) == ({"4711"}, ["4711"] * 2)


def test_a_correction_outlives_the_loss_of_its_study_but_not_its_deletion(archive):
    lost = report(StudyInstanceUID="1.1")
    store(archive, [lost])
    correct(archive, {"PatientID": "4711"})
    flip_bit(*files_in(archive, "spool"))
    verify(archive.context)
    assert delete(archive, "1.1", only=Subset.DAMAGED).instances == 1
    store(archive, [lost])
    assert ids(archive) == ["4711"]
    delete(archive, "1.1")
    assert files_in(archive, "corrections") == []
