"""The exporter: write instances as ordinary DICOM files, wherever they were found."""

import filecmp
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from gmctf_node.archive.checking.file_check import recheck
from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import DamagedError
from gmctf_node.archive.maintenance.export.names import paths_of
from gmctf_node.archive.maintenance.walking import Remark
from gmctf_node.archive.model import Caller, StoredInstance
from gmctf_node.archive.monitoring.audit import AuditLog
from gmctf_node.archive.reading.reader import InstanceReader
from gmctf_node.archive.storage.directory import PACKS, SPOOL, make_directory, sync_directory
from gmctf_node.errors import NodeError, cause_of
from gmctf_node.progress import Progress, unwatched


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

    def count(self, instance: StoredInstance) -> None:
        self.instances += 1
        self.kept_aside += not instance.served
        self.studies.add(instance.study_instance_uid)


@dataclass(frozen=True)
class Exporter:
    """Writes into the folder `out`. With `dry_run` it only counts."""

    out: Path
    caller: Caller
    dry_run: bool = False
    progress: Progress = unwatched

    def __post_init__(self) -> None:
        for folder in (self.out.resolve(), *self.out.resolve().parents):
            # Recovery would take the exported files for the archive's own.
            if (folder / PACKS).is_dir() and (folder / SPOOL).is_dir():
                raise NodeError(f"--out must lie outside the data directory {folder}")

    def write(
        self,
        context: ArchiveContext,
        instances: Sequence[StoredInstance],
        spares: Mapping[int, Sequence[StoredInstance]] | None = None,
    ) -> ExportReport:
        """One that fails holds no other back. `spares` are further copies of them, by ID."""
        report = ExportReport()
        if self.dry_run:
            for instance in instances:
                report.count(instance)
            return report
        uids = (instance.study_instance_uid for instance in instances)
        AuditLog(context.settings.log.audit_file).record(
            "export", self.caller, uids, instances=len(instances), destination=str(self.out)
        )
        targets = paths_of(instances)
        with InstanceReader(context, instances) as reader:
            for instance, name in zip(instances, targets, strict=True):
                copies = instance, *(spares or {}).get(instance.id, ())
                try:
                    _write_first_sound(self.out / name, reader, copies)
                    report.count(instance)
                except OSError as error:
                    raise NodeError(f"cannot write {self.out / name}: {error.strerror}") from None
                except Exception as error:  # a codec may fail in any way
                    path = str(context.directory / instance.path)
                    names = instance.study_instance_uid, instance.sop_instance_uid
                    report.failed.append(Failure(path, cause_of(error), *names))
                self.progress(report.instances + len(report.failed), len(instances))
        for path in reader.sound_again:
            recheck(context, path)
        _sync_folders({self.out / name.parent for name in targets})
        return report


def _write_first_sound(
    target: Path, reader: InstanceReader, copies: Sequence[StoredInstance]
) -> None:
    for copy in copies[:-1]:
        with suppress(DamagedError):
            return _write_file(target, reader.read_file(copy)[1])
    return _write_file(target, reader.read_file(copies[-1])[1])


def _sync_folders(folders: Iterable[Path]) -> None:
    """The export is durable once this is done, so the study may be deleted next."""
    for folder in filter(Path.is_dir, folders):
        try:
            sync_directory(folder)
        except OSError as error:
            raise NodeError(f"cannot write {folder}: {error.strerror}") from None


def _write_file(target: Path, chunks: Iterable[bytes]) -> None:
    """Under its name only once it is whole, checked and on the disk. It never overwrites."""
    make_directory(target.parent)
    unfinished = target.with_name(f".{target.stem}.part")
    try:
        unfinished.unlink(missing_ok=True)
        with unfinished.open("xb") as file:
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        if not os.path.lexists(target):
            unfinished.rename(target)
        elif not filecmp.cmp(unfinished, target, shallow=False):
            raise NodeError(f"{target} exists and has other content")
    finally:
        unfinished.unlink(missing_ok=True)
