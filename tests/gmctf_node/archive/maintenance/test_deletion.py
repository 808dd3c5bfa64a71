import os
import shutil
import threading
from contextlib import suppress
from pathlib import Path

import pytest
from pydicom.uid import JPEGLSLossless, RLELossless
from sqlalchemy import func, select

from codec import StreamError
from gmctf_node.archive.checking.instance_check import InstanceChecker
from gmctf_node.archive.checking.verification import verify
from gmctf_node.archive.index.schema import marks, metadata, pairing
from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.archive.maintenance.delete import deletion, erasure
from gmctf_node.archive.maintenance.delete.plan import Subset, plan_deletion
from gmctf_node.archive.maintenance.reindexing import reindex
from gmctf_node.archive.packing.leases import Leases
from gmctf_node.archive.reading.reader import InstanceReader
from gmctf_node.archive.storage import instance_file, tombstones
from gmctf_node.errors import NodeError
from tests.support.archives import all_instances, files_in, find, flip_bit, read_all, store
from tests.support.instances import report
from tests.support.maintenance import (
    ADMIN,
    FORWARDING,
    audit_entries,
    corrected,
    delete,
    failing_codec,
    on_both_databases,
    pack,
    problems,
    snapshot,
    store_packed,
    study,
)


@pytest.fixture
def after_reindex(make_archive, workers):
    """What the files alone still hold."""

    def reopen(archive):
        archive.close()
        reindex(archive.settings, workers, ADMIN)
        return make_archive()

    return reopen


@on_both_databases
def test_a_study_goes_with_its_previews_duplicates_and_deliveries(make_archive):
    archive = make_archive(**FORWARDING)
    datasets = study("1.1")
    store(archive, [*datasets, report(StudyInstanceUID="1.1")])
    pack(archive)
    store(archive, [corrected(datasets[0])])
    result = delete(archive, "1.1")
    assert (result.instances, result.studies, result.remains) == (6, ["1.1"], [])
    assert files_in(archive, "packs") == files_in(archive, "spool") == []
    with archive.context.database.read() as connection:
        for table in set(metadata.sorted_tables) - {marks, pairing}:
            assert connection.scalar(select(func.count()).select_from(table)) == 0, table.name
    (entry,) = audit_entries(archive, "delete")
    assert (entry["who"], entry["studies"], entry["instances"]) == ("admin", ["1.1"], 6)


@on_both_databases
def test_a_patient_goes_with_all_studies_and_nobody_else(archive):
    kept, _ = store_packed(archive, study("1.1", PatientID="A1"))
    previews = read_all(archive, previews=True)
    store_packed(archive, study("1.2", PatientID="A%"))
    store(archive, study("1.3", 1, PatientID="A%"))
    assert delete(archive, patient_id="A%").studies == ["1.2", "1.3"]
    assert (read_all(archive), read_all(archive, previews=True)) == (kept, previews)


def test_no_trace_is_left_in_the_data_directory_of_a_running_node(make_archive):
    node, command = make_archive(), make_archive()
    kept, _ = store_packed(node, study("1.1"))
    store_packed(node, study("1.777000777", PatientName="Name777000777", PatientID="777000777"))
    with node.context.database.write() as connection:  # as when SQLite splits a page
        connection.exec_driver_sql("PRAGMA secure_delete = OFF")
        connection.exec_driver_sql("CREATE TABLE moved AS SELECT * FROM studies")
        connection.exec_driver_sql("DROP TABLE moved")
    root = node.settings.data_dir
    (root / "index.sqlite.new").write_text("777000777")
    assert not delete(command, patient_id="777000777").remains
    assert read_all(node) == kept
    assert [path.name for path, data in snapshot(root).items() if b"777000777" in data] == []


def test_a_reader_that_holds_the_log_is_reported(make_archive, monkeypatch):
    node, command = make_archive(), make_archive()
    store(node, study("1.1", 1))
    monkeypatch.setattr(erasure, "LOG_WAIT_SECONDS", 0)
    with node.context.database.read() as connection:
        connection.exec_driver_sql("SELECT * FROM files").all()
        (remainder,) = delete(command, "1.1").remains
    assert "SQLite" in remainder


def test_leftovers_of_a_crash_do_not_bring_the_study_back(make_archive, tmp_path, after_reindex):
    archive, other = make_archive(), make_archive(tmp_path / "other")
    datasets = study("1.1")
    store(archive, datasets[:2])
    _, unknown_pack = store_packed(other, datasets)
    plan_only_knows_two = plan_deletion(archive, StudyChoice(("1.1",)))
    shutil.copy(unknown_pack, archive.settings.data_dir / "packs")
    assert "2 more instances" in deletion.delete(archive, plan_only_knows_two, ADMIN).remains[0]
    shutil.copy(unknown_pack, archive.settings.data_dir / "packs")
    assert not delete(archive, "1.1").remains
    assert read_all(after_reindex(archive)) == {}


def test_an_unreadable_file_that_names_the_study_is_pointed_out(archive):
    _, path = store_packed(archive, study("1.234"))
    (path.parent / "cut.dcm").write_bytes(path.read_bytes()[:900])
    (path.parent / "other.dcm").write_bytes(b"nothing of it")
    (remainder,) = delete(archive, "1.234").remains
    assert "cut.dcm" in remainder


@on_both_databases
def test_it_waits_for_a_packer_and_follows_what_that_moved(archive, monkeypatch):
    store(archive, study("1.1"))
    plan = plan_deletion(archive, StudyChoice(("1.1",)))
    pack(archive)
    (listed,) = plan.targets
    refusals = threading.Semaphore(0)
    claim = Leases.claim
    monkeypatch.setattr(Leases, "claim", lambda *given: claim(*given) or refusals.release())
    deleting = threading.Thread(target=deletion.delete, args=(archive, plan, ADMIN))
    with Leases(archive.context.database, 60) as packer:
        packer.claim([listed.id])
        deleting.start()
        assert refusals.acquire(timeout=20) and refusals.acquire(timeout=20)
        assert archive.status().instances == 4
        packer.release(listed.id)
    deleting.join()
    assert files_in(archive, "packs") == []


@on_both_databases
@pytest.mark.parametrize(
    ("serve", "only", "stays"),
    [
        ("first", Subset.KEPT_ASIDE, "first"),
        ("first", Subset.SERVED_DUPLICATES, "second"),
        ("latest", Subset.KEPT_ASIDE, "second"),
    ],
)
def test_a_conflict_is_resolved_either_way(make_archive, after_reindex, serve, only, stays):
    archive = make_archive(storage={"serve_duplicate": serve})
    datasets = study("1.1", StudyDescription="first")
    sent, _ = store_packed(archive, datasets)
    second = store(archive, [corrected(datasets[1], StudyDescription="second")])
    assert delete(archive, "1.1", only=only).instances == 1
    assert find(archive, StudyDescription="")[0]["StudyDescription"] == stays
    pack(archive)
    expected = sent if stays == "first" else sent | second
    assert (read_all(archive), archive.status().previews > 0) == (expected, True)
    archive = after_reindex(archive)
    assert (read_all(archive), problems(archive)) == (expected, [])


def test_a_copy_left_in_a_pack_by_a_repair_goes_too(make_archive, after_reindex):
    archive = make_archive()
    datasets = study("1.1")
    sent, path = store_packed(archive, datasets)
    flip_bit(path)
    store(archive, datasets[:1])
    flip_bit(path)
    verify(archive.context)
    sent |= store(archive, [corrected(datasets[0])])
    delete(archive, "1.1", only=Subset.SERVED_DUPLICATES)
    archive = after_reindex(archive)
    assert (read_all(archive), problems(archive)) == (sent, [])


def test_nothing_goes_if_what_is_to_stay_is_damaged(archive, make_archive):
    datasets = study("1.1")
    sent, path = store_packed(archive, datasets)
    store(archive, [corrected(datasets[0])])
    for damaged in (path, *files_in(archive, "spool")):
        flip_bit(damaged, -40)
        with pytest.raises(NodeError, match="is damaged"):
            delete(make_archive(), "1.1", only=Subset.SERVED_DUPLICATES)  # with an empty cache
        flip_bit(damaged, -40)
        assert (read_all(archive), archive.status().instances) == (sent, 5)
    assert not audit_entries(archive, "delete")


@on_both_databases
def test_one_patients_side_of_a_shared_study_uid_goes(archive):
    datasets = study("1.1", PatientID="WRONG")
    store_packed(archive, datasets)
    right, _ = store_packed(archive, [corrected(each, PatientID="RIGHT") for each in datasets])
    assert problems(archive) == ["conflict", "shared-study-uid"]
    delete(archive, "1.1", patient_id="WRONG")
    assert (read_all(archive), problems(archive)) == (right, [])
    assert [each["PatientID"] for each in find(archive, previews=True, PatientID="")] == ["RIGHT"]


def test_damaged_instances_can_be_given_up(archive):
    _, path = store_packed(archive, study("1.1"))
    kept = store(archive, [report(StudyInstanceUID="1.1")])
    path.unlink()
    verify(archive.context)
    assert delete(archive, "1.1", only=Subset.DAMAGED).instances == 4
    assert (read_all(archive), problems(archive)) == (kept, [])


def test_a_vague_or_unmatched_choice_deletes_nothing(archive):
    for uid, issuer in (("1.1", "HERE"), ("1.2", "THERE")):
        store(archive, study(uid, 1, PatientID="7", IssuerOfPatientID=issuer))
    for name in ("One", "Two"):
        store(archive, study("1.3", 1, PatientID="", PatientName=name))
    for uids, options, cause in (
        ((), {}, "name a study"),
        ((), {"patient_id": ""}, "name a study"),
        ((), {"patient_id": "*"}, "no such patient"),
        ((), {"patient_id": "7"}, "2 patients match"),
        ((), {"patient_id": "\udcff"}, "not text"),
        (("",), {}, "no study"),
        (("1.1", "1.9"), {}, "no study '1.9'"),
        (("1.3",), {"patient_id": ""}, "2 patients match"),
        (("1.1",), {"only": Subset.KEPT_ASIDE}, "nothing there matches"),
    ):
        with pytest.raises(NodeError, match=cause):
            delete(archive, *uids, **options)
    assert archive.status().instances == 4
    assert delete(archive, patient_id="7", issuer="THERE").studies == ["1.2"]
    assert delete(archive, "1.3", patient_name="Two").instances == 1


def test_nothing_goes_without_an_audit_entry(make_archive):
    store(make_archive(), study("1.1", 1))
    archive = make_archive(log={"audit_file": "/dev/full"})
    with pytest.raises(NodeError, match="audit log"):
        delete(archive, "1.1")
    assert archive.status().instances == 1
    assert not tombstones.read(archive.settings.data_dir)


def test_only_what_is_damaged_now_goes_as_damaged(archive):
    datasets = study("1.1")
    sent, path = store_packed(archive, datasets)
    flip_bit(path)
    verify(archive.context)
    flip_bit(path)
    with pytest.raises(NodeError, match="nothing there matches"):
        delete(archive, "1.1", only=Subset.DAMAGED)

    flip_bit(path)
    verify(archive.context)
    plan = plan_deletion(archive, StudyChoice(("1.1",)), Subset.DAMAGED)
    store(archive, datasets[:1])  # repaired while the admin thinks it over
    assert deletion.delete(archive, plan, ADMIN).instances == 3
    uid = datasets[0].SOPInstanceUID
    assert read_all(archive) == {uid: sent[uid]}
    assert not tombstones.read(archive.settings.data_dir)


@pytest.mark.parametrize("damaged", range(2))
def test_every_successor_must_be_sound(archive, damaged):
    datasets = study("1.1", 2)
    sent = store(archive, datasets)
    served = set(files_in(archive, "spool"))
    store(archive, map(corrected, datasets))
    flip_bit(sorted(set(files_in(archive, "spool")) - served)[damaged])
    with pytest.raises(NodeError, match="would be served instead"):
        delete(archive, "1.1", only=Subset.SERVED_DUPLICATES)
    assert read_all(archive) == sent


def test_versions_that_unpack_to_the_same_bytes_are_told_apart(make_archive):
    archive = make_archive(recompress={"unpack_compressed": True})
    datasets = study("1.1", 2)
    for syntax in (JPEGLSLossless, RLELossless):
        store(archive, datasets, syntax)
    archive.packer.pack_all()
    served = {each.id for each in all_instances(archive)}
    assert delete(archive, "1.1", only=Subset.KEPT_ASIDE).instances == 2
    assert {each.id for each in all_instances(archive)} == served


def test_a_file_that_cannot_be_removed_is_reported(archive):
    _, path = store_packed(archive, study("1.1"))
    path.unlink()
    path.mkdir()
    (remainder,) = delete(archive, "1.1").remains
    assert path.name in remainder


def with_a_conflict(archive, uid="1.1", **attributes):
    """Returns the pack that is served, and the file that is kept aside."""
    datasets = study(uid, **attributes)
    _, served = store_packed(archive, datasets)
    _, aside = store_packed(archive, [corrected(datasets[0])])
    return served, aside


@pytest.mark.parametrize("harm", [flip_bit, Path.unlink])
def test_the_last_readable_version_stays_and_holds_no_other_study_back(archive, make_archive, harm):
    served, aside = with_a_conflict(archive)
    with_a_conflict(archive, "1.2")
    harm(served)
    result = delete(archive, only=Subset.KEPT_ASIDE)
    assert (result.studies, [served.name in each for each in result.remains]) == (["1.2"], [True])
    with pytest.raises(NodeError, match="is damaged"):
        delete(archive, "1.1", only=Subset.KEPT_ASIDE)
    assert aside.exists()
    assert delete(make_archive(), "1.1", only=Subset.DAMAGED).instances == 4
    assert (len(read_all(archive)), problems(archive)) == (5, [])


@pytest.mark.parametrize("error", [MemoryError(), StreamError("it does not decode")])
@pytest.mark.parametrize("only", [Subset.KEPT_ASIDE, Subset.SERVED_DUPLICATES])
def test_no_version_goes_unless_the_other_has_just_been_decoded(archive, workers, error, only):
    datasets = study("1.1")
    store_packed(archive, datasets)
    store_packed(archive, map(corrected, datasets))
    with failing_codec(workers, error), pytest.raises(NodeError, match=r"study 1\.1"):
        delete(archive, "1.1", only=only)
    assert archive.status().instances == 8


def test_one_patients_side_stays_while_the_other_is_damaged(archive):
    datasets = study("1.1", PatientID="RIGHT")
    _, right = store_packed(archive, datasets)
    store(archive, [corrected(each, PatientID="WRONG") for each in datasets])
    flip_bit(right)
    with pytest.raises(NodeError, match="is damaged"):
        delete(archive, "1.1", patient_id="WRONG")
    assert archive.status().instances == 8


@pytest.mark.parametrize("rival", ["deletes the keeper", "serves the target"])
def test_what_changes_after_the_keeper_was_read_is_noticed(make_archive, monkeypatch, rival):
    archive, latest = make_archive(), make_archive(storage={"serve_duplicate": "latest"})
    (dataset,) = study("1.1", 1, PatientID="A")
    store(archive, [dataset])
    versions = [corrected(dataset, StudyInstanceUID=uid) for uid in ("1.2", "1.3")]
    store(archive, versions[:1])
    only_copy = store(archive, versions[1:])
    damage_of = InstanceChecker.damage_of

    def and_then_change(checker, instance):
        monkeypatch.undo()
        answer = damage_of(checker, instance)
        if rival == "serves the target":
            latest.apply_duplicate_policy()
        else:
            delete(latest, "1.1")
            latest.apply_duplicate_policy()
            archive.apply_duplicate_policy()
            (served,) = all_instances(archive)
            flip_bit(archive.settings.data_dir / served.path)
        return answer

    monkeypatch.setattr(InstanceChecker, "damage_of", and_then_change)
    with suppress(NodeError):
        delete(archive, "1.3", only=Subset.KEPT_ASIDE)
    latest.apply_duplicate_policy()
    assert read_all(archive) == only_copy


def test_what_a_damaged_pack_still_gives_is_saved(archive, after_reindex):
    sent, path = store_packed(archive, study("1.1", 70))
    flip_bit(path, -40)  # in the last group of frames
    verify(archive.context)
    result = delete(archive, "1.1", only=Subset.DAMAGED)
    assert (result.remains, path.exists()) == ([], False)
    saved = read_all(after_reindex(archive))
    assert 0 < len(saved) == 70 - result.instances
    assert saved.items() < sent.items()


def test_a_damaged_pack_that_gives_everything_loses_nothing(archive):
    sent, path = store_packed(archive, study("1.1"))
    flip_bit(path, -1)
    verify(archive.context)
    assert delete(archive, "1.1", only=Subset.DAMAGED).instances == 0
    assert (read_all(archive), problems(archive)) == (sent, [])


def test_what_becomes_readable_while_the_admin_thinks_stays(archive):
    sent, path = store_packed(archive, study("1.1"))
    flip_bit(path, -40)
    verify(archive.context)
    plan = plan_deletion(archive, StudyChoice(("1.1",)), Subset.DAMAGED)
    flip_bit(path, -40)
    assert (plan.instances, deletion.delete(archive, plan, ADMIN).instances) == (4, 0)
    assert read_all(archive) == sent


def test_nothing_goes_as_damaged_while_the_machine_fails(archive, workers):
    sent, _ = store_packed(archive, study("1.1"))
    archive.context.note_damage(all_instances(archive)[0].path, "left by an older version")
    with failing_codec(workers, MemoryError()), pytest.raises(NodeError, match="cannot tell"):
        delete(archive, "1.1", only=Subset.DAMAGED)
    assert read_all(archive) == sent


@pytest.mark.parametrize("fault", ["on the disk", "in the bytes"])
def test_a_pack_stays_if_what_is_moved_out_of_it_reads_back_wrong(archive, monkeypatch, fault):
    served, _ = with_a_conflict(archive)
    before, write = read_all(archive), instance_file.write

    def garbling(file, record, chunks):
        data = b"".join(chunks)
        written = write(file, record, [data if fault == "on the disk" else data[:-1] + b"?"])
        if fault == "on the disk":
            os.pwrite(file.fileno(), b"?", os.fstat(file.fileno()).st_size - 1)
        return written

    monkeypatch.setattr(instance_file, "write", garbling)
    with pytest.raises(NodeError, match="reads back wrong"):
        delete(archive, "1.1", only=Subset.SERVED_DUPLICATES)
    assert (read_all(archive), served.exists(), problems(archive)) == (before, True, ["conflict"])


def test_a_disk_that_is_too_full_for_tombstones_is_still_cleared(archive):
    _, path = store_packed(archive, study("1.1"))
    (archive.settings.data_dir / tombstones.FILE).symlink_to("/dev/full")
    (remainder,) = delete(archive, "1.1").remains
    assert ("backups keep" in remainder, path.exists()) == (True, False)


@on_both_databases
def test_a_name_must_mean_one_patient(archive):
    for uid, patient, name in (("1.1", "1", "Doe^Jo"), ("1.2", "2", "Doe"), ("1.3", "3", "Roe")):
        store(archive, study(uid, 1, PatientID=patient, PatientName=name))
    for uid, name in (("1.4", "Test"), ("1.5", "Test^Two")):
        store(archive, study(uid, 1, PatientID="", PatientName=name))
    for name, cause in (("Doe", "2 patients"), ("R*", "no such patient"), ("test", "2 patients")):
        with pytest.raises(NodeError, match=cause):
            delete(archive, patient_name=name)
    store(archive, [report(StudyInstanceUID="1.2", PatientID="2", PatientName="Doe")])
    with pytest.raises(NodeError, match="2 patients"):
        delete(archive, patient_name="doe", modality="SR")
    assert delete(archive, patient_name="doe^jo").studies == ["1.1"]
    assert delete(archive, patient_name="Test").studies == ["1.4"]


def test_an_id_that_is_used_again_does_not_stand_for_what_was_shown(archive):
    store(archive, study("1.1", 1))
    plan = plan_deletion(archive, StudyChoice(("1.1",)))
    delete(archive, "1.1")
    later = store(archive, study("1.1", 1))
    assert (deletion.delete(archive, plan, ADMIN).instances, read_all(archive)) == (0, later)


def test_an_instance_repaired_between_its_last_try_and_the_commit_stays(archive, monkeypatch):
    datasets = study("1.1", 1)
    sent = store(archive, datasets)
    flip_bit(*files_in(archive, "spool"))
    verify(archive.context)
    plan = plan_deletion(archive, StudyChoice(("1.1",)), Subset.DAMAGED)
    close = InstanceReader.close

    def and_then_repair(reader):
        monkeypatch.undo()
        close(reader)
        store(archive, datasets)

    monkeypatch.setattr(InstanceReader, "close", and_then_repair)
    assert (deletion.delete(archive, plan, ADMIN).instances, read_all(archive)) == (0, sent)


def test_a_pack_that_is_partly_damaged_stays_while_the_machine_fails(archive, workers):
    _, path = store_packed(archive, study("1.1", 70))
    flip_bit(path, -40)
    verify(archive.context)
    with failing_codec(workers, MemoryError()), pytest.raises(NodeError, match="memory"):
        delete(archive, "1.1", only=Subset.DAMAGED)
    assert archive.status().instances == 70
