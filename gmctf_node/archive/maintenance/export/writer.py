"""Spread an export over the workers, file by file."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from gmctf_node.archive.errors import DamagedError
from gmctf_node.archive.maintenance.export import tasks
from gmctf_node.archive.maintenance.export.layout import Item, Layout
from gmctf_node.archive.maintenance.walking import Remark
from gmctf_node.archive.storage.directory import PACKS, SPOOL
from gmctf_node.archive.workers.pool import WorkerLostError, WorkerPool
from gmctf_node.errors import NodeError

Progress = Callable[[int, int], None]
_Wanted = list[tuple[Item, Path]]


@dataclass(frozen=True)
class Failure:
    path: str
    cause: str
    study_instance_uid: str = ""  # both empty if what the file holds cannot be told
    sop_instance_uid: str = ""


@dataclass
class ExportReport:
    instances: int = 0
    kept_aside: int = 0  # of those instances
    studies: set[str] = field(default_factory=set)
    skipped: list[Remark] = field(default_factory=list)
    failed: list[Failure] = field(default_factory=list)


def refuse_data_directory(out: Path) -> None:
    """Recovery would take the exported files for the archive's own."""
    for folder in (out.resolve(), *out.resolve().parents):
        if (folder / PACKS).is_dir() and (folder / SPOOL).is_dir():
            raise NodeError(f"--out must lie outside the data directory {folder}")


def write_all(
    items: Sequence[Item],
    elsewhere: Callable[[Item, DamagedError], Item | None],
    out: Path,
    workers: WorkerPool,
    progress: Progress,
) -> ExportReport:
    """`elsewhere` gives another place to try for an instance that could not be read."""
    layout, report = Layout(items), ExportReport()
    wanted = [(item, out.absolute() / layout.name_of(item)) for item in items]
    while wanted:
        again = []
        for (item, target), error in _write(wanted, workers):
            if error is None:
                report.instances += 1
                report.kept_aside += not item.served
                report.studies.add(item.study_uid)
            elif isinstance(error, DamagedError) and (other := elsewhere(item, error)):
                again.append((other, target))
            else:
                names = item.study_uid, item.sop_instance_uid
                report.failed.append(Failure(str(item.path), str(error), *names))
            progress(report.instances + len(report.failed), len(items))
        wanted = again
    return report


def _write(
    wanted: _Wanted, workers: WorkerPool
) -> Iterator[tuple[tuple[Item, Path], NodeError | None]]:
    by_file = defaultdict(list)
    for item, target in wanted:
        by_file[item.path].append((item, target))

    def write_file(batch: _Wanted) -> Iterable[NodeError | None]:
        try:
            return workers.run(tasks.write_instances, batch)
        except WorkerLostError as error:
            return [error] * len(batch)

    with ThreadPoolExecutor(workers.size) as threads:
        results = threads.map(write_file, by_file.values())
        try:
            for batch, errors in zip(by_file.values(), results, strict=True):
                yield from zip(batch, errors, strict=True)
        finally:
            threads.shutdown(cancel_futures=True)
