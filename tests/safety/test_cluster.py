"""Two nodes and two workers on one PostgreSQL database and one data directory."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psutil
import pytest
from sqlalchemy import select

from gmctf_node.archive.index.schema import studies
from gmctf_node.dimse.errors import StatusError
from tests.safety.checks import assert_sound
from tests.safety.sending import encoded, retrieve, send
from tests.support.archives import files_in
from tests.support.environment import wait_for
from tests.support.instances import cine_mr
from tests.support.node import NodeProcess, write_config
from tests.support.postgresql import PostgreSql


def start_all(stack, folder, url):
    def start(name, command, workers):
        config = write_config(
            folder / name,
            data_dir=folder / "data",
            storage={"database_url": url, "decode_workers": 1},
            recompress={"quiet_seconds": 0.5, "workers": workers},
        )
        return stack.enter_context(NodeProcess(config, command))

    with ThreadPoolExecutor(4) as at_once:
        return list(at_once.map(start, "abcd", ["serve"] * 2 + ["worker"] * 2, [0, 0, 1, 1]))


def frozen_in_mid_pack(archive, workers):
    """The worker that has a pack half written, stopped right there; or None."""
    if not list((archive.settings.data_dir / "packs").glob("*.tmp")):
        return None
    with archive.context.database.read() as connection:
        owners = " ".join(filter(None, connection.scalars(select(studies.c.lease_owner))))
    for worker in workers:
        if f" {worker.process.pid} " in owners:
            process = psutil.Process(worker.process.pid)
            process.suspend()
            if any(file.path.endswith(".tmp") for file in process.open_files()):
                return worker
            process.resume()
    return None


def test_nothing_is_lost_or_stored_twice_through_kills_and_a_database_crash(tmp_path, make_archive):
    crossing, doubled, interrupted, refused = (cine_mr(slices=n, size=96) for n in (2, 3, 12, 1))
    with PostgreSql() as database, ExitStack() as stack:
        url = database.new_database()
        archive = make_archive(storage={"database_url": url})
        first, second, *workers = start_all(stack, tmp_path, url)

        def assert_served_by_both(datasets):
            for node in (first, second):
                assert retrieve(node.port, datasets[0].StudyInstanceUID) == encoded(datasets)

        def is_all_packed():
            return not archive.status().waiting

        send(first.port, encoded(crossing))
        assert_served_by_both(crossing)
        with ThreadPoolExecutor(2) as at_once:
            list(at_once.map(send, (first.port, second.port), [encoded(doubled)] * 2))
        wait_for(is_all_packed, "the workers to pack")

        send(second.port, encoded(interrupted))
        wait_for(lambda: frozen_in_mid_pack(archive, workers), "a worker in mid-pack").kill()
        database.crash()
        for node in (first, second):
            with pytest.raises(StatusError, match="index is unavailable") as refusal:
                send(node.port, encoded(refused))
            assert refusal.value.status == 0xA700
        database.start()

        send(first.port, encoded(refused))
        wait_for(is_all_packed, "the other worker to take over")
        sent = encoded([*crossing, *doubled, *interrupted, *refused])
        for datasets in (crossing, doubled, interrupted, refused):
            assert_served_by_both(datasets)
        stack.close()
        archive.recover()
        assert_sound(archive, sent, sent)
        assert (len(files_in(archive, "packs")), files_in(archive, "spool")) == (18, [])
