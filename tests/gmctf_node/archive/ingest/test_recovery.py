import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from gmctf_node.archive.ingest.recovery import Fate
from gmctf_node.archive.monitoring.status import ProblemKind
from tests.support.archives import (
    TESTER,
    all_instances,
    copy_files,
    files_in,
    flip_bit,
    read_all,
    store,
)
from tests.support.environment import wait_for
from tests.support.instances import cine_mr, encode, item, report
from tests.support.node import COMMAND, write_config
from tests.transfer_syntax import forging


@pytest.fixture
def other(make_archive, tmp_path):
    return make_archive(tmp_path / "other")


def test_the_files_alone_give_back_originals_previews_and_the_choice_served(archive, other):
    contested = report()
    store(other, [*cine_mr(), contested])
    other.packer.pack_all()
    contested.SeriesDescription = "second thoughts"
    store(other, [*cine_mr(slices=1), contested])
    copy_files(other, archive.settings.data_dir)
    assert archive.recover() == {Fate.ADOPTED: 10}
    assert read_all(archive) == read_all(other)
    assert read_all(archive, previews=True) == read_all(other, previews=True)
    assert archive.status().problems == other.status().problems
    assert archive.recover() == {}


def test_a_leftover_pack_goes_only_when_its_instances_are_intact_elsewhere(archive, other):
    datasets = cine_mr(slices=1)
    sent = store(other, datasets)
    other.packer.pack_all()
    store(archive, datasets[:5])
    flip_bit(files_in(archive, "spool")[0])
    copy_files(other, archive.settings.data_dir)
    assert archive.recover() == {Fate.REMOVED: 1}
    assert (len(files_in(archive, "spool")), files_in(archive, "packs")) == (6, [])
    assert read_all(archive) == sent


def test_a_pack_that_a_crash_left_does_not_replace_its_intact_sources(archive, other):
    store(other, cine_mr(slices=1))
    copy_files(other, archive.settings.data_dir)
    archive.recover()
    sources = files_in(archive, "spool")
    other.packer.pack_all()
    copy_files(other, archive.settings.data_dir)
    assert archive.recover() == {Fate.REMOVED: 1}
    assert files_in(archive, "spool") == sources


def test_leftover_spool_files_of_a_packed_sequence_go(archive, other):
    datasets = cine_mr(slices=1)
    store(other, datasets)
    sent = store(archive, datasets)
    archive.packer.pack_all()
    copy_files(other, archive.settings.data_dir)
    assert archive.recover() == {Fate.REMOVED: 6}
    assert (files_in(archive, "spool"), read_all(archive)) == ([], sent)


def test_only_the_drafts_of_dead_writers_go(archive):
    (archive.settings.data_dir / "spool" / "dead.tmp").write_bytes(b"half")
    dataset = report()
    uids = dataset.SOPClassUID, dataset.SOPInstanceUID, "1.2.840.10008.1.2.1"
    with archive.session(TESTER).receive(*uids) as intake:
        intake.write(encode(dataset))
        assert archive.recover() == {Fate.REMOVED: 1}
        intake.commit()
    assert read_all(archive) == {dataset.SOPInstanceUID: encode(dataset)}


def test_damaged_and_unreadable_files_are_reported_and_never_removed(archive, other):
    store(other, cine_mr(slices=2))
    other.packer.pack_all()
    copy_files(other, archive.settings.data_dir)
    damaged, unreadable = files_in(archive, "packs")
    flip_bit(damaged, -40)
    unreadable.write_bytes(b"noise" * 100)
    assert archive.recover() == {Fate.DAMAGED: 1, Fate.UNREADABLE: 1}
    assert archive.recover() == {Fate.UNREADABLE: 1}
    assert files_in(archive, "packs") == [damaged, unreadable]
    kinds = [problem.kind for problem in archive.status().problems]
    assert kinds == [ProblemKind.DAMAGED, ProblemKind.UNREADABLE]
    unreadable.unlink()
    archive.recover()
    assert [problem.kind for problem in archive.status().problems] == [ProblemKind.DAMAGED]


def test_a_pack_whose_commit_outlives_its_packer_is_not_taken_for_a_spare(
    make_archive, postgresql, tmp_path
):
    storage = {"database_url": postgresql.new_database()}
    archive = make_archive(tmp_path, storage=storage)
    sent = store(archive, cine_mr(slices=1))
    with psycopg.connect(storage["database_url"], autocommit=True) as database:

        def waiting():
            query = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"
            return database.execute(query).fetchone()[0]

        # Holds the commit back, as a slow disk or a lagging standby would.
        database.execute(
            """CREATE FUNCTION gate() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
            CREATE CONSTRAINT TRIGGER gate AFTER INSERT ON files INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION gate();
            SELECT pg_advisory_lock(1)"""
        )
        config = write_config(tmp_path, storage=storage, recompress={"workers": 1})
        with subprocess.Popen([*COMMAND, "recompress", "--config", config]) as packer:
            wait_for(waiting, "the packer to commit")
            packer.kill()
        with ThreadPoolExecutor(1) as background:
            recovery = background.submit(archive.recover)
            wait_for(lambda: waiting() == 2 or recovery.done(), "recovery to meet the commit")
            database.execute("SELECT pg_advisory_unlock(1)")
            assert recovery.result() == {}
    assert (len(files_in(archive, "packs")), read_all(archive)) == (1, sent)


def test_a_lowered_limit_does_not_unlist_what_was_accepted(make_archive, other):
    dataset = report(ContentSequence=[item(ContentSequence=[item(ContentSequence=[item()])])])
    sent = store(other, [dataset])
    strict = make_archive(limits={"nesting": 1})
    copy_files(other, strict.settings.data_dir)
    strict.recover()
    assert strict.packer.pack_all().failures == []
    assert read_all(strict) == sent


def test_a_file_that_cannot_be_removed_is_shown_and_holds_no_other_back(archive):
    datasets = cine_mr(slices=1)
    store(archive, datasets)
    stuck = files_in(archive, "spool")[0]
    stuck.unlink()
    stuck.mkdir()
    sent = store(archive, datasets)
    assert archive.packer.pack_all().failures == []
    assert (archive.recover(), files_in(archive, "spool"), read_all(archive)) == ({}, [], sent)
    assert [problem.kind for problem in archive.status().problems] == [ProblemKind.UNREMOVABLE]
    stuck.rmdir()
    archive.recover()
    assert archive.status().problems == []


def test_a_stray_name_that_is_not_text_does_not_stop_recovery(archive):
    stray = archive.settings.data_dir / "spool" / os.fsdecode(b"\xe4.dcm")
    stray.write_bytes(b"not ours")
    assert archive.recover() == {}
    assert stray.exists()


def test_a_spare_file_stays_if_the_pack_has_sound_checksums_and_does_not_decode(archive, other):
    datasets = cine_mr(slices=1)
    store(other, datasets)
    sent = store(archive, datasets)
    archive.packer.pack_all()
    (path,) = files_in(archive, "packs")
    attributes, parts = forging.take_apart(path.read_bytes())
    parts[2] = parts[2][:-3] + bytes([parts[2][-3] ^ 1]) + parts[2][-2:]
    path.write_bytes(forging.put_together(attributes, parts))
    copy_files(other, archive.settings.data_dir)
    assert archive.recover() == {Fate.ADOPTED: 6}
    assert read_all(archive) == sent


@pytest.mark.parametrize("harm", [flip_bit, os.unlink])
def test_a_damaged_copy_does_not_replace_another(archive, harm):
    store(archive, [report()])
    (held,) = files_in(archive, "spool")
    stray = shutil.copy(held, held.with_name("copy.dcm"))
    flip_bit(stray, -1)
    harm(held)
    assert archive.recover() == {Fate.UNREADABLE: 1}
    assert stray.exists()


def test_a_damaged_pack_stays_until_all_of_it_is_intact_elsewhere(archive, other):
    datasets = cine_mr(slices=1)
    store(other, datasets)
    other.packer.pack_all()
    store(archive, datasets[:5])
    flip_bit(*files_in(other, "packs"), position=-40)
    copy_files(other, archive.settings.data_dir)
    assert archive.recover() == {Fate.DAMAGED: 1}
    assert (len(files_in(archive, "packs")), archive.status().instances) == (1, 6)


def test_an_intact_copy_wins_over_a_damaged_one_that_is_found_first(archive, other):
    datasets = cine_mr(slices=1)
    sent = store(other, datasets)
    copy_files(other, archive.settings.data_dir)
    other.packer.pack_all()
    flip_bit(*files_in(other, "packs"), position=-40)
    copy_files(other, archive.settings.data_dir)
    assert archive.recover() == {Fate.ADOPTED: 6, Fate.REMOVED: 1}
    assert read_all(archive) == sent


def test_a_pack_from_elsewhere_does_not_change_when_a_lost_instance_arrived(archive, other):
    datasets = cine_mr(slices=1)
    store(archive, datasets)
    arrivals = {each.received_at for each in all_instances(archive)}
    store(other, datasets)
    other.packer.pack_all()
    for path in files_in(archive, "spool"):
        path.unlink()
    copy_files(other, archive.settings.data_dir)
    archive.recover()
    assert {each.received_at for each in all_instances(archive)} == arrivals
    assert archive.status().problems == []


def test_a_file_that_is_indexed_while_recovery_runs_is_not_its_own_spare(archive, other):
    sent = store(other, [report(), report()])
    copy_files(other, archive.settings.data_dir)
    archive.recover(lambda done, total: archive.recover())
    assert read_all(archive) == sent
