"""How packing scales over cores, what it does to a store, and the rates that size a cluster."""

import shutil
import statistics
from collections.abc import Callable
from pathlib import Path

from benchmarks.node.studies import ALL_SETS, SPEED_SETS, Study, seconds, shared_study, spool
from benchmarks.report import figure, heading
from gmctf_node.archive.archive import Archive
from gmctf_node.settings import load_settings
from tests.support.dcmtk import Dcmtk
from tests.support.environment import wait_for
from tests.support.node import NodeProcess, write_config
from tests.support.postgresql import PostgreSql

RUNS = 5


def run(scratch: Path) -> None:
    studies = {name: shared_study(name) for name in ALL_SETS}
    folder = scratch / "run"

    def medians(*contestants: Callable[[], float]) -> list[float]:
        def once(contestant: Callable[[], float]) -> float:
            try:
                return contestant()
            finally:
                shutil.rmtree(folder)

        rounds = [list(map(once, contestants)) for _ in range(RUNS)]
        return list(map(statistics.median, zip(*rounds, strict=True)))

    both = [studies[name] for name in SPEED_SETS]
    heading(f"Packing {' and '.join(SPEED_SETS)}, verification included, median of {RUNS}")
    one, two = medians(lambda: _pack(folder, both, 1), lambda: _pack(folder, both, 2))
    figure("One worker", one, "s")
    figure("Two workers", two, "s")
    figure("Speed-up on two cores", one / two)
    figure("Packed per worker", sum(study.size for study in both) / two / 2e6, "MB/s")

    stored = studies.pop(SPEED_SETS[0])
    backlog = list(studies.values())
    heading(f"Storing {stored.name}, median of {RUNS}")
    with PostgreSql() as database:
        alone, beside, on_postgresql = medians(
            lambda: _store(folder, stored, []),
            lambda: _store(folder, stored, backlog),
            lambda: _store(folder, stored, [], database_url=database.new_database()),
        )
    figure("Alone", alone, "s")
    figure("While two workers pack", beside, "s")
    figure("Time against storing alone", beside / alone)
    figure("Alone, on PostgreSQL", on_postgresql, "s")


def _pack(folder: Path, studies: list[Study], workers: int) -> float:
    config = write_config(folder, recompress={"workers": workers})
    spool(config, studies)
    with Archive(load_settings(config)) as archive:
        archive.warm_up_all()
        taken = seconds(archive.packer.pack_all)
        if archive.status().waiting:
            raise RuntimeError("packing left instances behind")
    return taken


def _store(folder: Path, study: Study, backlog: list[Study], **storage: str) -> float:
    quiet_seconds = 0 if backlog else 600
    config = write_config(
        folder, recompress={"quiet_seconds": quiet_seconds, "workers": 2}, storage=storage
    )
    spool(config, backlog)
    with NodeProcess(config) as node:
        if backlog:
            wait_for(lambda: len(list(node.data_dir.glob("packs/*/*"))) >= 2, "packing to start")
        taken = seconds(Dcmtk(node.port).store, *study.paths)
        if backlog and len(list(node.data_dir.glob("spool/*.dcm"))) <= len(study.sources):
            raise RuntimeError("the backlog ran out before the store had ended")
    return taken
