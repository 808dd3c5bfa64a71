"""Which data directories are opened, and what a partial or lagging index may do."""

import shutil
from contextlib import contextmanager

import pytest
from sqlalchemy import delete, insert, select

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.errors import IncompleteIndexError, UnavailableError
from gmctf_node.archive.index import catalog
from gmctf_node.archive.index.schema import instances, metadata
from gmctf_node.archive.ingest.recovery import Fate
from gmctf_node.archive.storage import tombstones
from gmctf_node.errors import NodeError
from gmctf_node.settings import Settings
from tests.support.archives import TESTER, copy_files, files_in, find, read_all, store
from tests.support.instances import cine_mr, report
from tests.support.maintenance import FORWARDING, pack, problems
from tests.support.node import settings_for


@pytest.fixture
def database_url(request):
    """PostgreSQL for a failover. What else happens here does not depend on the database."""
    return (
        request.getfixturevalue("postgresql").new_database()
        if "failover" in request.node.name
        else None
    )


@contextmanager
def lost_in_a_failover(archive):
    """The index forgets what happens in this context."""
    database, tables = archive.context.database, metadata.sorted_tables
    with database.read() as connection:
        rows = {t: list(map(dict, connection.execute(select(t)).mappings())) for t in tables}
    yield
    with database.write() as connection:
        for table in reversed(tables):
            connection.execute(delete(table))
        for table in filter(rows.get, tables):
            connection.execute(insert(table), rows[table])


@pytest.mark.parametrize("known", [6, 4])
def test_after_a_failover_the_packs_take_the_place_of_the_spool(make_archive, known, caplog):
    archive, datasets = make_archive(**FORWARDING), cine_mr(slices=1)
    sent = store(archive, datasets[:known])
    with lost_in_a_failover(archive):
        sent |= store(archive, datasets[known:])
        pack(archive)
        previews, packs = read_all(archive, previews=True), files_in(archive, "packs")
    archive = make_archive(**FORWARDING)
    assert archive.recover() == {Fate.ADOPTED: 1}
    assert (read_all(archive), read_all(archive, previews=True)) == (sent, previews)
    assert (files_in(archive, "packs"), files_in(archive, "spool")) == (packs, [])
    assert (problems(archive), archive.status().queued) == ([], 6)
    assert "damaged" not in caplog.text


def test_after_a_failover_a_new_pack_and_a_whole_file_replace_the_old(make_archive):
    archive, (late, *datasets) = make_archive(), cine_mr(slices=1)
    sent = store(archive, datasets)
    pack(archive)
    sent |= store(archive, [late, report()])
    with lost_in_a_failover(archive):
        pack(archive)
        previews = read_all(archive, previews=True)
    archive = make_archive()
    assert archive.recover() == {Fate.ADOPTED: 2}
    assert (read_all(archive), read_all(archive, previews=True)) == (sent, previews)
    assert problems(archive) == []


def test_a_deletion_that_a_failover_forgot_does_not_keep_the_node_from_starting(make_archive):
    archive = make_archive()
    store(archive, [report()])
    with lost_in_a_failover(archive), archive.context.database.write() as connection:
        arrival = connection.execute(select(instances.c.digest, instances.c.received_at)).one()
        catalog.remove_instances(connection)
        files_in(archive, "spool")[0].unlink()
        tombstones.add(archive.settings.data_dir, [tombstones.tombstone(*arrival)])
    assert make_archive().recover() == {}


@pytest.mark.parametrize("folder", ["spool", "packs"])
def test_a_missing_mount_does_not_start_an_empty_archive(make_archive, folder):
    archive = make_archive()
    store(archive, cine_mr(slices=1))
    if folder == "packs":
        pack(archive)
    mount_point = archive.settings.data_dir / folder
    shutil.rmtree(mount_point)
    mount_point.mkdir()
    with pytest.raises(NodeError, match="Is a mount missing"):
        make_archive()


def test_a_leftover_pack_does_not_hide_a_missing_spool(make_archive):
    archive = make_archive()
    store(archive, cine_mr(slices=1))
    with lost_in_a_failover(archive):
        pack(archive)
    store(archive, [report()])
    files_in(archive, "spool")[0].unlink()
    with pytest.raises(NodeError, match="Is a mount missing"):
        make_archive()


@pytest.fixture
def without_index(make_archive, tmp_path):
    """The folder of an archive that has files in its spool only, and what it holds."""
    source = make_archive(tmp_path / "source")
    sent = store(source, [report() for _ in range(4)])
    copy_files(source, tmp_path / "lost" / "data")
    return tmp_path / "lost", sent


def test_a_rebuild_that_was_cut_short_serves_and_forwards_nothing(make_archive, without_index):
    folder, sent = without_index

    def stop_halfway(done, total):
        if done == 2:
            raise SystemExit

    with pytest.raises(SystemExit):
        make_archive(folder, **FORWARDING).recover(stop_halfway)
    archive = make_archive(folder, **FORWARDING)
    session = archive.session(TESTER)
    for use in (
        lambda: find(archive),
        lambda: session.select({"PatientID": "TEST1"}),
        lambda: session.check([]),
        lambda: store(archive, [report()]),
    ):
        with pytest.raises(IncompleteIndexError):
            use()
    assert (problems(archive), list(archive.check_health())) == (["incomplete-index"], ["index"])
    assert archive.recover() == {Fate.ADOPTED: 2}
    assert (read_all(archive), archive.status().queued, problems(archive)) == (sent, 0, [])


def test_a_rebuild_that_could_not_settle_a_file_is_not_complete(
    make_archive, without_index, monkeypatch
):
    def fail(*_, **__):
        raise UnavailableError("the index is unavailable")

    archive = make_archive(without_index[0])
    monkeypatch.setattr(catalog, "add_file", fail)
    with pytest.raises(UnavailableError):
        archive.recover()
    assert archive.has_lost_its_index()


def test_a_rebuild_waits_for_a_file_that_another_process_is_indexing(make_archive, without_index):
    folder, sent = without_index
    archive = make_archive(folder)
    taken = archive.context.directory.abandoned(f"spool/{files_in(archive, 'spool')[0].name}")
    taken.__enter__()

    def let_go_after_the_others(done, total):
        if done == 4:
            taken.__exit__(None, None, None)

    archive.recover(let_go_after_the_others)
    assert read_all(archive) == sent


def test_only_what_arrived_in_the_life_of_this_index_is_forwarded(
    make_archive, without_index, tmp_path
):
    """Older files turn up with a late mount; the first new one may be all that a crash left."""
    archive, crashed = make_archive(**FORWARDING), make_archive(tmp_path / "crashed")
    store(crashed, [report()])
    copy_files(crashed, archive.settings.data_dir)
    shutil.copytree(without_index[0] / "data", archive.settings.data_dir, dirs_exist_ok=True)
    restarted = make_archive(**FORWARDING)
    assert restarted.recover() == {Fate.ADOPTED: 5}
    assert restarted.status().queued == 1


def test_a_data_directory_is_opened_with_its_own_index_only(make_archive, postgresql, tmp_path):
    def url():
        return {"database_url": postgresql.new_database()}

    make_archive(tmp_path / "a")
    with pytest.raises(NodeError, match="indexed in SQLite"):
        make_archive(tmp_path / "a", storage=url())
    shared = url()
    archive = make_archive(tmp_path / "b", storage=shared)
    with pytest.raises(NodeError, match="indexed in PostgreSQL"):
        make_archive(tmp_path / "b")
    with pytest.raises(NodeError, match="index of another folder"):
        make_archive(tmp_path / "c", storage=shared)
    make_archive(tmp_path / "d", storage=url())
    with pytest.raises(NodeError, match="index of another folder"):
        make_archive(tmp_path / "d", storage=shared)
    store(archive, [report()])
    archive.packer.pack_all()
    with pytest.raises(NodeError, match="the database is empty"):
        make_archive(tmp_path / "b", storage=url())


def test_a_command_makes_no_archive_and_no_new_index(tmp_path):
    settings = Settings.model_validate(settings_for(tmp_path))
    with pytest.raises(NodeError, match="there is no archive"):
        Archive(settings, create=False)
    (settings.data_dir / "packs").mkdir(parents=True)
    with pytest.raises(NodeError, match="has lost its index"):
        Archive(settings, create=False)
