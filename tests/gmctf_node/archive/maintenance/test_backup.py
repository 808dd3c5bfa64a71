import errno
import resource
import shutil
import subprocess
import sys
import threading
from itertools import count
from pathlib import Path

import pytest

from gmctf_node.archive.checking.verification import verify
from gmctf_node.archive.maintenance.backup.backup import back_up
from gmctf_node.archive.maintenance.importing import import_files
from gmctf_node.archive.maintenance.reindexing import reindex
from gmctf_node.archive.storage.directory import Draft
from gmctf_node.errors import NodeError
from tests.support.archives import files_in, flip_bit, read_all, store
from tests.support.instances import report
from tests.support.maintenance import (
    ADMIN,
    FORWARDING,
    audit_entries,
    corrected,
    delete,
    on_both_databases,
    pack,
    problems,
    refuse_to_open,
    snapshot,
    store_packed,
    study,
)
from tests.support.node import write_config
from tests.support.released import released_environment


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "backup"


@pytest.fixture
def restore(make_archive, folder, tmp_path):
    """Copies the backup and opens the copy, whose index must already agree with its files."""
    numbers = count()

    def restore():
        place = tmp_path / f"restored-{next(numbers)}"
        shutil.copytree(folder, place / "data")
        restored = make_archive(place)
        assert not restored.recover()
        return restored

    return restore


def copy_of(path, archive, folder):
    return folder / path.relative_to(archive.settings.data_dir)


@on_both_databases
def test_a_restored_backup_serves_the_same(make_archive, folder, restore):
    archive = make_archive(**FORWARDING)
    datasets = study("1.1")
    store(archive, [*datasets, corrected(datasets[0]), report()])
    pack(archive)
    store(archive, study("1.2", 2))
    result = back_up(archive, folder, ADMIN)
    assert (result.instances, result.needs_attention) == (8, False)
    restored = restore()
    for previews in (False, True):
        assert read_all(restored, previews=previews) == read_all(archive, previews=previews)
    assert (restored.status().queued, problems(restored)) == (8, ["conflict"])
    assert audit_entries(archive, "backup")[0]["destination"] == str(folder)


def test_later_runs_copy_what_is_new_and_remove_what_was_packed(archive, folder, restore):
    sent, old = store_packed(archive, study("1.1"))
    sent |= store(archive, study("1.2"))
    assert back_up(archive, folder, ADMIN).copied_files == 5
    inode = copy_of(old, archive, folder).stat().st_ino
    assert back_up(archive, folder, ADMIN).copied_files == 0
    pack(archive)
    result = back_up(archive, folder, ADMIN)
    assert (result.copied_files, result.removed_files) == (1, 4)
    assert copy_of(old, archive, folder).stat().st_ino == inode
    assert read_all(restore()) == sent


@on_both_databases
@pytest.mark.parametrize("open_files", [100, 2])
def test_files_that_are_packed_during_the_copy_are_not_missed(
    archive, folder, restore, monkeypatch, open_files
):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2 * open_files, 2 * open_files))
    sent = store(archive, study("1.1"))
    result = back_up(archive, folder, ADMIN, progress=lambda done, total: pack(archive))
    assert not result.needs_attention
    assert (read_all(restore()), problems(archive)) == (sent, [])


@on_both_databases
def test_all_that_was_stored_before_is_there_while_the_node_stores_and_packs(
    archive, folder, restore
):
    sent, stop = store(archive, study("1.0")), threading.Event()

    def work():
        for number in range(1, 12):
            if not stop.is_set():
                sent.update(store(archive, study(f"1.{number}")))
                pack(archive)

    node = threading.Thread(target=work)
    node.start()
    try:
        for _ in range(2):
            before = dict(sent)
            assert not back_up(archive, folder, ADMIN).needs_attention
            assert before.items() <= read_all(restore()).items()
    finally:
        stop.set()
        node.join()


@pytest.mark.parametrize("harm", [flip_bit, lambda path: path.unlink()])
def test_a_good_copy_outlasts_damage_in_the_archive(archive, folder, restore, harm):
    sent, path = store_packed(archive, study("1.1"))
    back_up(archive, folder, ADMIN)
    harm(path)
    assert verify(archive.context).damaged
    result = back_up(archive, folder, ADMIN, verify=True)
    assert (len(result.damaged_in_archive), result.damaged_in_backup) == (1, [])
    restored = restore()
    assert (read_all(restored), problems(restored)) == (sent, [])


@pytest.mark.parametrize("harm", [flip_bit, lambda path: path.unlink()])
def test_a_damaged_pack_does_not_replace_the_files_it_was_made_from(archive, folder, restore, harm):
    sent = store(archive, study("1.1"))
    back_up(archive, folder, ADMIN)
    pack(archive)
    harm(*files_in(archive, "packs"))
    for _ in range(2):
        result = back_up(archive, folder, ADMIN)
        assert [each.studies for each in result.damaged_in_archive] == [["1.1"]]
        assert read_all(restore()) == sent


def test_a_damaged_file_is_copied_as_it_is_and_replaced_once_it_is_sound(archive, folder, restore):
    sent, path = store_packed(archive, study("1.1"))
    flip_bit(path)
    assert back_up(archive, folder, ADMIN).damaged_in_backup
    assert copy_of(path, archive, folder).read_bytes() == path.read_bytes()
    flip_bit(path)
    verify(archive.context)
    assert not back_up(archive, folder, ADMIN).needs_attention
    assert read_all(restore()) == sent


def test_importing_its_copy_repairs_a_damaged_pack(archive, folder):
    sent, path = store_packed(archive, study("1.1"))
    back_up(archive, folder, ADMIN)
    flip_bit(path)
    assert import_files(archive, [copy_of(path, archive, folder)], ADMIN).outcomes == {
        "repaired": 4
    }
    assert not back_up(archive, folder, ADMIN).needs_attention
    assert (read_all(archive), problems(archive)) == (sent, [])


def test_damage_in_the_backup_is_mended(archive, folder, restore):
    sent = store(archive, study("1.1", 3))
    back_up(archive, folder, ADMIN)
    flipped, cut, removed = (folder / "spool").iterdir()
    flip_bit(flipped)
    cut.write_bytes(cut.read_bytes()[:-1])
    removed.unlink()
    assert back_up(archive, folder, ADMIN).copied_files == 2
    assert back_up(archive, folder, ADMIN, verify=True).copied_files == 1
    (folder / "index.sqlite").write_bytes(b"junk" * 999)
    assert back_up(archive, folder, ADMIN).copied_files == 0
    assert read_all(restore()) == sent


@pytest.mark.parametrize("loss", ["packs", "."])
def test_what_the_archive_lost_stays_in_the_backup(make_archive, workers, folder, restore, loss):
    archive = make_archive()
    sent, _ = store_packed(archive, study("1.1"))
    back_up(archive, folder, ADMIN)
    archive.close()
    shutil.rmtree(archive.settings.data_dir / loss)
    if loss == "packs":
        reindex(archive.settings, workers, ADMIN)
    archive = make_archive()
    for uid in ("1.2", "1.3"):
        result = back_up(archive, folder, ADMIN)
        assert (result.only_in_backup, result.needs_attention) == ({"1.1": 4}, True)
        assert read_all(restore()) == sent
        sent |= store(archive, study(uid, 1))


def test_what_was_deleted_leaves_the_backup(archive, folder, restore):
    kept, _ = store_packed(archive, study("1.1"))
    store(archive, study("1.2", PatientName="Forgotten"))
    back_up(archive, folder, ADMIN)
    pack(archive)
    delete(archive, "1.2")
    assert not back_up(archive, folder, ADMIN).needs_attention
    assert not any(b"Forgotten" in data for data in snapshot(folder).values())
    assert read_all(restore()) == kept


@pytest.mark.parametrize("way_back", ["import", "copy"])
def test_a_study_that_was_deleted_brought_back_and_then_lost_stays(
    archive, workers, make_archive, folder, way_back
):
    _, path = store_packed(archive, study("1.1"))
    back_up(archive, folder, ADMIN)
    delete(archive, "1.1")
    if way_back == "import":
        import_files(archive, [folder], ADMIN)
    else:
        shutil.copy(copy_of(path, archive, folder), path)
        back_up(archive, folder, ADMIN)
    archive.close()
    shutil.rmtree(archive.settings.data_dir / "packs")
    reindex(archive.settings, workers, ADMIN)
    assert back_up(make_archive(), folder, ADMIN).only_in_backup == {"1.1": 4}


def fill_up(draft, data):
    raise OSError(errno.ENOSPC, "No space left on device")


def garble(draft, data, write=Draft.write):
    write(draft, data[:-1] + bytes([data[-1] ^ 1]))


@pytest.mark.parametrize(("fault", "cause"), [(fill_up, "No space"), (garble, "reads back wrong")])
def test_a_failing_backup_disk_leaves_the_last_backup_whole(
    archive, folder, restore, monkeypatch, fault, cause
):
    sent = store(archive, study("1.1"))
    back_up(archive, folder, ADMIN)
    pack(archive)
    monkeypatch.setattr(Draft, "write", fault)
    with pytest.raises(NodeError, match=cause):
        back_up(archive, folder, ADMIN)
    assert (read_all(restore()), problems(archive)) == (sent, [])


def test_folders_that_are_not_for_it_are_refused(make_archive, archive, folder, tmp_path):
    other = make_archive(tmp_path / "other")
    other.close()
    back_up(archive, tmp_path / "serving" / "data", ADMIN)
    make_archive(tmp_path / "serving")
    back_up(archive, tmp_path / "restored", ADMIN)
    (tmp_path / "restored" / "index.postgresql").touch()
    for place, cause in (
        (tmp_path / "restored", "on PostgreSQL"),
        (archive.settings.data_dir / "backup", "apart from"),
        (tmp_path, "apart from"),
        (other.settings.data_dir, "neither empty nor a backup"),
        (tmp_path / "serving" / "data", "is in use"),
    ):
        with pytest.raises(NodeError, match=cause):
            back_up(archive, place, ADMIN)


def test_a_file_that_cannot_be_read_just_now_is_copied_next_time(
    archive, folder, restore, monkeypatch
):
    sent = store(archive, study("1.1"))
    back_up(archive, folder, ADMIN)
    pack(archive)
    (path,) = files_in(archive, "packs")
    sent |= store(archive, study("1.2", 1))
    with monkeypatch.context() as patch:
        refuse_to_open(patch, path, errno.EACCES)
        result = back_up(archive, folder, ADMIN)
    assert (len(result.not_copied), result.needs_attention, problems(archive)) == (1, True, [])
    assert read_all(restore()) == sent
    assert not back_up(archive, folder, ADMIN).needs_attention
    assert read_all(restore()) == sent


def test_of_two_damaged_copies_neither_replaces_the_other(archive, folder):
    _, path = store_packed(archive, study("1.1"))
    back_up(archive, folder, ADMIN)
    flip_bit(path, -40)
    flip_bit(copy_of(path, archive, folder), -1)
    before = copy_of(path, archive, folder).read_bytes()
    assert back_up(archive, folder, ADMIN, verify=True).damaged_in_backup
    assert copy_of(path, archive, folder).read_bytes() == before


def test_a_file_stays_unless_its_successor_is_sound_right_now(archive, folder, restore, tmp_path):
    sent = store(archive, study("1.1"))
    shutil.copytree(archive.settings.data_dir / "spool", tmp_path / "spool")
    pack(archive)
    back_up(archive, folder, ADMIN)
    shutil.copytree(tmp_path / "spool", folder / "spool", dirs_exist_ok=True)  # a run cut short
    flip_bit(copy_of(*files_in(archive, "packs"), archive, folder))
    assert back_up(archive, folder, ADMIN).removed_files == 0
    assert read_all(restore()) == sent


def test_a_file_in_the_backup_that_cannot_be_told_stays(archive, folder):
    back_up(archive, folder, ADMIN)
    (folder / "packs" / "stray.dcm").write_bytes(b"not DICOM")
    assert back_up(archive, folder, ADMIN).damaged_in_backup
    assert (folder / "packs" / "stray.dcm").exists()


def test_a_lost_pack_stays_although_part_of_it_was_sent_again(
    make_archive, workers, folder, restore
):
    archive, datasets = make_archive(), study("1.1")
    sent, path = store_packed(archive, datasets)
    back_up(archive, folder, ADMIN)
    archive.close()
    path.unlink()
    reindex(archive.settings, workers, ADMIN)
    archive = make_archive()
    store(archive, datasets[:1])
    assert back_up(archive, folder, ADMIN).only_in_backup == {"1.1": 3}
    assert read_all(restore()) == sent


def test_a_backup_by_the_first_release_is_restored_and_continued(
    make_archive, folder, restore, tmp_path
):
    golden = Path(__file__).parents[1] / "golden" / "1" / "data"
    shutil.copytree(golden, tmp_path / "data")
    command = [sys.executable, "-m", "gmctf_node", "backup", folder, "-c", write_config(tmp_path)]
    subprocess.run(command, env=released_environment(), cwd=tmp_path, check=True)
    archive = make_archive()
    held = read_all(archive)
    assert read_all(restore()) == held != {}
    held |= store(archive, study("1.1", 1))
    result = back_up(archive, folder, ADMIN)
    assert (result.copied_files, result.needs_attention) == (1, False)
    assert read_all(restore()) == held


def test_a_file_that_is_packed_before_its_late_opening_is_not_missed(
    archive, folder, restore, monkeypatch
):
    sent = store(archive, study("1.1", 1))
    refuse_to_open(monkeypatch, *files_in(archive, "spool"), errno.EMFILE)
    result = back_up(
        archive, folder, ADMIN, progress=lambda *_: monkeypatch.undo() or pack(archive)
    )
    assert (result.needs_attention, read_all(restore())) == (False, sent)
