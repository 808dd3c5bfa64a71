import errno
import shutil
import sqlite3
from contextlib import ExitStack, closing
from unittest.mock import Mock

import pytest
from sqlalchemy import select

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.index import marks
from gmctf_node.archive.index.schema import outbox
from gmctf_node.archive.maintenance import staging
from gmctf_node.archive.maintenance.backup.backup import back_up
from gmctf_node.archive.maintenance.choice import StudyChoice
from gmctf_node.archive.maintenance.export.from_archive import export_studies
from gmctf_node.archive.maintenance.export.writer import Exporter
from gmctf_node.archive.maintenance.listing import list_studies
from gmctf_node.archive.maintenance.reindexing import reindex
from gmctf_node.archive.model import Level
from gmctf_node.errors import NodeError
from gmctf_node.settings import Settings
from tests.support.archives import find, flip_bit, read_all, store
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
    store_packed,
    study,
)
from tests.support.node import settings_for


def fill(archive):
    datasets = study("1.1")
    store(archive, [*datasets, corrected(datasets[0]), report(StudyInstanceUID="1.2")])
    pack(archive)
    store(archive, study("1.3", 2))


def view(archive):
    """All that a client or an admin can see."""
    images = find(archive, Level.IMAGE, SOPInstanceUID="", PatientName="", SeriesDescription="")
    images.sort(key=lambda match: match["SOPInstanceUID"])
    return images, read_all(archive), read_all(archive, previews=True), archive.status().problems


def deliveries(archive):
    with archive.context.database.read() as connection:
        rows = connection.execute(select(outbox).order_by(outbox.c.id)).all()
    forwarded = [archive.outbox.instances([row]) for row in rows]
    return [
        (row.kind, row.peer, row.payload, row.created_at, [each.digest for each in held])
        for row, held in zip(rows, forwarded, strict=True)
    ]


def on(database_url, folder):
    return Settings(**settings_for(folder, storage={"database_url": database_url}, **FORWARDING))


def shorten(index):
    index.write_bytes(index.read_bytes()[:9000])


def overwrite_tables(index):
    data = index.read_bytes()
    index.write_bytes(data[:8192] + b"\x0d" * (len(data) - 8192))


@pytest.mark.parametrize(
    "harm",
    [lambda f: f.unlink(), lambda f: f.write_bytes(b"junk" * 999), shorten, overwrite_tables],
)
def test_a_lost_or_corrupt_index_is_rebuilt_and_nothing_is_forwarded(make_archive, workers, harm):
    archive = make_archive(**FORWARDING)
    fill(archive)
    before = view(archive)
    archive.close()
    harm(archive.settings.data_dir / "index.sqlite")
    result = reindex(archive.settings, workers, ADMIN)
    assert (result.studies, result.instances, result.deliveries) == (3, 8, None)
    archive = make_archive()
    assert view(archive) == before
    assert archive.status().queued == 0


@on_both_databases
def test_files_that_are_gone_are_named_and_unlisted(make_archive, workers):
    archive = make_archive(**FORWARDING)
    store_packed(archive, study("1.1"))
    waiting = store(archive, study("1.2", 2))
    archive.close()
    shutil.rmtree(archive.settings.data_dir / "packs")
    with pytest.raises(NodeError, match="reindex"):
        make_archive()
    result = reindex(archive.settings, workers, ADMIN)
    assert (result.lost, result.deliveries) == ({"1.1": 4}, 2)
    assert read_all(make_archive()) == waiting
    assert audit_entries(archive, "reindex")[0]["studies"] == ["1.1"]


def test_the_index_moves_to_postgresql_and_back(make_archive, workers, postgresql, tmp_path):
    url = postgresql.new_database()
    archive = make_archive(**FORWARDING)
    fill(archive)
    archive.outbox.add("commitment", "SCANNER", {"references": [["1", "2"]]})
    before = view(archive), deliveries(archive)
    archive.close()

    assert reindex(on(url, tmp_path), workers, ADMIN).deliveries == 9
    with pytest.raises(NodeError, match="indexed in PostgreSQL"):
        make_archive()
    archive = make_archive(storage={"database_url": url}, **FORWARDING)
    assert (view(archive), deliveries(archive)) == before
    store(archive, study("1.4", 1))  # new rows must get IDs of their own
    before = view(archive), deliveries(archive)
    archive.close()

    assert reindex(on(None, tmp_path), workers, ADMIN, previous_url=url).deliveries == 10
    archive = make_archive()
    assert (view(archive), deliveries(archive)) == before
    archive.close()
    assert reindex(on(url, tmp_path), workers, ADMIN).instances == 9


def test_the_database_of_another_folder_is_replaced_only_on_request(
    make_archive, workers, postgresql, tmp_path
):
    url = postgresql.new_database()
    live = make_archive(storage={"database_url": url})
    sent = store(live, study("1.1", 1))
    back_up(live, tmp_path / "copy" / "data", ADMIN)
    make_archive(tmp_path / "stranger", storage={"database_url": postgresql.new_database()}).close()
    for name in ("copy", "stranger"):
        with pytest.raises(NodeError, match="--take-over"):
            reindex(on(url, tmp_path / name), workers, ADMIN)
    assert read_all(live) == sent
    live.close()
    reindex(on(url, tmp_path / "copy"), workers, ADMIN, take_over=True)
    assert read_all(make_archive(tmp_path / "copy", storage={"database_url": url})) == sent


@on_both_databases
def test_it_and_a_node_exclude_each_other(make_archive, workers):
    archive = make_archive()
    store(archive, study("1.1", 1))
    with pytest.raises(NodeError, match="is in use"):
        reindex(archive.settings, workers, ADMIN)
    archive.close()
    refusals = []

    def start_a_node(done, total):
        with pytest.raises(NodeError, match="wait until it has ended") as refusal:
            make_archive()
        refusals.append(refusal)

    reindex(archive.settings, workers, ADMIN, progress=start_a_node)
    assert refusals


@on_both_databases
def test_the_old_index_outlasts_an_interrupted_run(
    make_archive, workers, monkeypatch, database_url
):
    archive = make_archive(**FORWARDING)
    sent = store(archive, study("1.1", 2))
    archive.close()

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(staging, "copy_tables", interrupt)
        with pytest.raises(KeyboardInterrupt):
            reindex(
                archive.settings, workers, ADMIN, progress=Mock() if database_url else interrupt
            )
    assert not list(archive.settings.data_dir.glob("*.new*"))
    archive = make_archive()
    assert (read_all(archive), archive.status().queued) == (sent, 2)


def test_a_deletion_that_was_cut_short_is_finished(make_archive, workers, monkeypatch):
    archive = make_archive()
    _, path = store_packed(archive, study("1.1"))
    with monkeypatch.context() as patch:
        patch.setattr(ArchiveContext, "remove_discarded", lambda _: [])
        delete(archive, "1.1")
    archive.close()
    assert path.exists()
    assert reindex(archive.settings, workers, ADMIN).instances == 0
    assert not path.exists()


def test_a_corrupt_index_is_not_believed_that_a_file_is_spare(archive, workers):
    _, path = store_packed(archive, study("1.1"))
    with archive.context.database.write() as connection:
        connection.exec_driver_sql("UPDATE files SET kind = 'discarded'")
        connection.exec_driver_sql("PRAGMA writable_schema = ON")
        connection.exec_driver_sql(
            "UPDATE sqlite_master SET sql = replace(sql, 'checked_at', 'size') "
            "WHERE name = 'ix_files_kind'"
        )
    archive.close()
    assert reindex(archive.settings, workers, ADMIN).instances == 4
    assert path.exists()


def test_damaged_files_are_kept_and_reported(make_archive, workers):
    archive = make_archive()
    _, hurt = store_packed(archive, study("1.1"))
    _, ruined = store_packed(archive, study("1.2"))
    archive.close()
    flip_bit(hurt)
    ruined.write_bytes(bytes(1000))
    result = reindex(archive.settings, workers, ADMIN)
    assert sorted(each.studies for each in result.damaged) == [[], ["1.1"]]
    assert result.lost == {"1.2": 4}
    assert problems(make_archive()) == ["damaged", "unreadable"]


def test_a_folder_with_no_archive_is_left_alone(workers, tmp_path):
    (tmp_path / "data").mkdir()
    with pytest.raises(NodeError, match="no archive"):
        reindex(on(None, tmp_path), workers, ADMIN)
    assert not list((tmp_path / "data").iterdir())


def test_a_rebuild_that_cannot_read_a_file_just_now_replaces_nothing(
    make_archive, workers, monkeypatch
):
    archive = make_archive()
    sent, path = store_packed(archive, study("1.1"))
    archive.close()
    with monkeypatch.context() as patch, pytest.raises(NodeError, match="Too many open files"):
        refuse_to_open(patch, path, errno.EMFILE)
        reindex(archive.settings, workers, ADMIN)
    assert read_all(make_archive()) == sent


@on_both_databases
def test_no_command_takes_a_partial_index_for_the_archive(
    archive, make_archive, tmp_path, monkeypatch
):
    store(archive, study("1.1", 1))
    with archive.context.database.write() as connection:
        marks.remove(connection, marks.Mark.COMPLETE)
    archive = make_archive()
    monkeypatch.setattr(archive, "recover", Mock(side_effect=UnavailableError("the disk is full")))
    for command in (
        lambda: list_studies(archive.settings, StudyChoice(), ADMIN),
        lambda: export_studies(archive, StudyChoice(), Exporter(tmp_path / "out", ADMIN)),
        lambda: back_up(archive, tmp_path / "backup", ADMIN),
    ):
        with pytest.raises(NodeError, match="not complete"):
            command()


def test_a_new_index_that_is_being_read_is_not_installed_without_its_log(archive, workers):
    store(archive, study("1.1", 2))
    archive.close()
    with ExitStack() as stack, pytest.raises(NodeError, match="reading the new index"):

        def peek(done, total):
            file = archive.settings.data_dir / staging.STAGED_INDEX
            reader = stack.enter_context(closing(sqlite3.connect(file)))
            reader.executescript("BEGIN; SELECT * FROM files")

        reindex(archive.settings, workers, ADMIN, progress=peek)


def test_the_old_log_is_not_replayed_into_a_new_index(archive, tmp_path):
    store(archive, study("1.1", 1))
    crashed = shutil.copytree(archive.settings.data_dir, tmp_path / "crashed")
    with staging.staged_index(crashed) as staged:
        staging.install_as_sqlite(staged, crashed)
    with closing(sqlite3.connect(crashed / "index.sqlite")) as index:
        assert index.execute("SELECT * FROM files").fetchall() == []


def test_the_database_that_a_restore_takes_over_removes_none_of_its_files(
    make_archive, workers, postgresql, tmp_path, monkeypatch
):
    url = postgresql.new_database()
    live = make_archive(storage={"database_url": url})
    sent = store(live, study("1.1"))
    back_up(live, tmp_path / "restored" / "data", ADMIN)
    with monkeypatch.context() as patch:  # its disk dies between packing and clearing the spool
        patch.setattr(ArchiveContext, "remove_discarded", lambda _: [])
        pack(live)
    live.close()
    reindex(on(url, tmp_path / "restored"), workers, ADMIN, take_over=True)
    assert read_all(make_archive(tmp_path / "restored", storage={"database_url": url})) == sent
