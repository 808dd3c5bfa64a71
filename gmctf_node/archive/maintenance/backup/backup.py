"""Bring a folder to the state that the archive had at one moment, while the node goes on.

Files never change, so a run copies only the new ones. Packing may remove a file between the
snapshot of the index and its turn to be copied; such files are opened as soon as they are listed.
"""

import json
import resource
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

from sqlalchemy import Connection, delete, func, select, update

from gmctf_node.archive import startup
from gmctf_node.archive.archive import Archive
from gmctf_node.archive.checking.file_check import (
    LISTED_FILES,
    ListedFile,
    recheck_marked,
)
from gmctf_node.archive.checking.verification import Damage, list_damage
from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.index.database import Database
from gmctf_node.archive.index.schema import IS_ORIGINAL, files, hierarchy, studies
from gmctf_node.archive.ingest import recovery
from gmctf_node.archive.maintenance import staging
from gmctf_node.archive.maintenance.backup.mirror import Mirror
from gmctf_node.archive.maintenance.restored import revoke_tombstones
from gmctf_node.archive.model import Caller, FileKind
from gmctf_node.archive.storage.directory import (
    INDEX,
    PACKS,
    POSTGRESQL_MARK,
    SPOOL,
    make_directory,
)
from gmctf_node.archive.storage.lock import LOCK, occupy
from gmctf_node.errors import NodeError
from gmctf_node.progress import Progress, unwatched

MARKER = "backup.json"
_ROUNDS = 20
_MOST_OPEN_FILES = 50_000
_ROWS_PER_FETCH = 200


@dataclass
class BackupReport:
    instances: int = 0
    copied_files: int = 0
    copied_bytes: int = 0
    removed_files: int = 0
    only_in_backup: dict[str, int] = field(default_factory=dict)  # lost instances, by study
    damaged_in_backup: list[Damage] = field(default_factory=list)
    damaged_in_archive: list[Damage] = field(default_factory=list)
    not_copied: dict[str, str] = field(default_factory=dict)  # by path, how the machine failed

    @property
    def needs_attention(self) -> bool:
        damaged = self.damaged_in_backup or self.damaged_in_archive
        return bool(damaged or self.only_in_backup or self.not_copied)


def back_up(
    archive: Archive,
    folder: Path,
    caller: Caller,
    *,
    verify: bool = False,
    progress: Progress = unwatched,
) -> BackupReport:
    """With `verify`, the copies of earlier runs are read too, and replaced if they are damaged."""
    source = archive.context
    with suppress(UnavailableError):  # a full disk is the worst time to go without a backup
        archive.recover()
    source.require_complete_index()
    with suppress(UnavailableError):
        revoke_tombstones(source)
    recheck_marked(source)
    try:
        with _opened(folder, source.directory.root):
            archive.audit.record("backup", caller, destination=str(folder))
            mirror = Mirror(source, folder, trust=not verify)
            if not any(_copy_one_state(source, mirror, progress) for _ in range(_ROUNDS)):
                raise UnavailableError("the archive changes faster than it can be copied")
            report = _settle(source, mirror)
            _mark(folder, datetime.now(UTC).isoformat(timespec="seconds"))
    except OSError as error:
        raise NodeError(f"cannot write the backup in {folder}: {error.strerror}") from None
    return report


@contextmanager
def _opened(folder: Path, data_dir: Path) -> Iterator[None]:
    here, there = data_dir.resolve(), folder.resolve()
    if there.is_relative_to(here) or here.is_relative_to(there):
        raise NodeError(f"the backup must lie apart from the data directory {data_dir}")
    make_directory(folder)
    startup.refuse_root_in_anothers_directory(folder)
    if (folder / POSTGRESQL_MARK).exists():
        raise NodeError(f"{folder} is the data directory of an archive on PostgreSQL")
    if not (folder / MARKER).exists():
        if any(entry.name not in ("lost+found", LOCK) for entry in folder.iterdir()):
            raise NodeError(f"{folder} is neither empty nor a backup")
        _mark(folder, None)
    with occupy(folder, alone=True):
        for name in (PACKS, SPOOL):
            make_directory(folder / name)
        yield


def _mark(folder: Path, completed: str | None) -> None:
    (folder / MARKER).write_text(json.dumps({"completed": completed}) + "\n")


def _copy_one_state(source: ArchiveContext, mirror: Mirror, progress: Progress) -> bool:
    """False if the archive moved on first. What was copied makes the next round shorter."""
    root = mirror.directory.root
    with ExitStack() as stack, staging.staged_index(root) as staged:
        with source.database.read() as snapshot:
            wanted, is_whole = _open_new_files(source, snapshot, mirror, stack)
            if is_whole:
                with staged.write() as connection:
                    staging.copy_tables(snapshot, connection)
        for done, (file, opened) in enumerate(wanted.items()):
            progress(done, len(wanted))
            is_whole &= mirror.add(file, opened)
        if is_whole:
            with staged.write() as connection:
                connection.execute(delete(files).where(files.c.kind == FileKind.DISCARDED))
                connection.execute(update(studies).values(lease_owner=None, lease_until=None))
                _mark_damage(connection, mirror)
            staging.install_as_sqlite(staged, root)
    return is_whole


def _open_new_files(
    source: ArchiveContext, snapshot: Connection, mirror: Mirror, stack: ExitStack
) -> tuple[dict[ListedFile, BinaryIO | None], bool]:
    """Newest first, since packing takes those. Also says whether that was all."""
    most = _open_file_allowance()
    live = LISTED_FILES.where(files.c.kind != FileKind.DISCARDED).order_by(files.c.id.desc())
    wanted: dict[ListedFile, BinaryIO | None] = {}
    is_whole = True
    for row in snapshot.execute(live.execution_options(yield_per=_ROWS_PER_FETCH)):
        if mirror.has(file := ListedFile(*row)):
            continue
        wanted[file] = None
        if len(wanted) > most:
            is_whole = False
            continue
        with suppress(OSError):  # copying tries again, and tells a move from a fault
            wanted[file] = stack.enter_context((source.directory / file.path).open("rb", 0))
    return wanted, is_whole


def _open_file_allowance() -> int:
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return _MOST_OPEN_FILES if soft == resource.RLIM_INFINITY else min(soft // 2, _MOST_OPEN_FILES)


def _mark_damage(connection: Connection, mirror: Mirror) -> None:
    """The backup's index speaks of the backup's copies, not of the archive's files."""
    connection.execute(update(files).where(files.c.damage.is_not(None)).values(damage=None))
    for path, damage in mirror.damage.items():
        if damage:
            connection.execute(update(files).where(files.c.path == path).values(damage=damage))


def _settle(source: ArchiveContext, mirror: Mirror) -> BackupReport:
    """Remove what is spare, and index what the archive has lost, so that a restore has it."""
    report = BackupReport(copied_files=mirror.copied_files, copied_bytes=mirror.copied_bytes)
    report.not_copied = mirror.not_copied
    root = mirror.directory.root
    with closing(Database(root / INDEX)) as index:
        copy = ArchiveContext(
            source.settings.model_copy(update={"data_dir": root}), index, source.decoders
        )
        report.removed_files = mirror.prune(index)
        with index.write() as connection:
            _mark_damage(connection, mirror)
        in_archive = _instances_by_study(index)
        recovery.recover(copy, forward=False)
        in_backup = _instances_by_study(index)
        report.damaged_in_backup = list_damage(copy)
    report.instances = sum(in_backup.values())
    surplus = {study: count - in_archive.get(study, 0) for study, count in in_backup.items()}
    report.only_in_backup = {study: count for study, count in sorted(surplus.items()) if count}
    report.damaged_in_archive = list_damage(source)
    return report


def _instances_by_study(index: Database) -> dict[str, int]:
    uid = studies.c.study_instance_uid
    counts = select(uid, func.count()).select_from(hierarchy).where(IS_ORIGINAL).group_by(uid)
    with index.read() as connection:
        return dict(connection.execute(counts).all())
