"""Keep the records of corrections and the index's copies of them in step.

A correction holds from the moment its file is there. Each change takes its study's lock.
"""

import contextlib
import hashlib
import logging
from collections.abc import Iterable, Iterator
from pathlib import Path

from sqlalchemy import Connection, delete, exists, select

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.corrections import record_file
from gmctf_node.archive.corrections.record_file import FOLDER
from gmctf_node.archive.errors import DamagedError, UnavailableError
from gmctf_node.archive.index import corrections, schema, study_rows
from gmctf_node.archive.index.corrections import Correction
from gmctf_node.archive.storage.directory import writing
from gmctf_node.archive.storage.faults import InaccessibleError

logger = logging.getLogger(__name__)

_COPIES = schema.corrections
_NAMES = select(_COPIES.c.name)


class Watcher:
    """Finishes a `correct` that was killed between its file and its commit, for one `stat`."""

    def __init__(self, context: ArchiveContext) -> None:
        self._context = context
        self._seen: int | None = None

    def catch_up(self) -> None:
        with writing(), contextlib.suppress(FileNotFoundError):
            changed = (self._context.directory / FOLDER).stat().st_mtime_ns
            if changed != self._seen:
                _enter_unlisted(self._context)
                self._seen = changed


def append(context: ArchiveContext, connection: Connection, correction: Correction) -> None:
    """Let this be the last step of the transaction: the file cannot be taken back."""
    study_uid = correction.study_instance_uid
    name = record_file.next_name(study_uid, _names_of(connection, study_uid))
    _list(connection, name, correction)
    record_file.write(context.directory.root, name, correction)


def reconcile(context: ArchiveContext) -> None:
    """Enter the records that the index lacks, and write those again that the disk has lost."""
    directory = context.directory
    with writing():
        _enter_unlisted(context)
        for draft in directory.files_in(FOLDER) if (directory / FOLDER).is_dir() else ():
            with directory.abandoned(draft) as is_abandoned:
                if is_abandoned and draft.endswith(".tmp"):
                    directory.remove([draft])
    with context.database.read() as connection:
        copies = dict(connection.execute(select(_COPIES.c.name, _COPIES.c.content)).all())
    for name in copies.keys() - dict(_readable(directory.root, copies)).keys():
        correction = Correction.from_json(copies[name])
        with context.database.write(correction.study_instance_uid) as connection:
            if name in _names_of(connection, correction.study_instance_uid):  # or deleted since
                record_file.write(directory.root, name, correction)
                logger.info("%s/%s was written from the index", FOLDER, name)


def unreadable(context: ArchiveContext, connection: Connection) -> list[str]:
    """Records of which neither the file nor the index tells what they say."""
    root = context.directory.root
    unlisted = record_file.names_in(root).difference(connection.scalars(_NAMES))
    return [
        f"{FOLDER}/{name}" for name in sorted(unlisted - dict(_readable(root, unlisted)).keys())
    ]


def enter(connection: Connection, root: Path) -> None:
    """Apply the records of the data directory `root` in an index of one's own. Only reads it."""
    unlisted = record_file.names_in(root).difference(connection.scalars(_NAMES))
    for name in sorted(unlisted):
        try:
            _list(connection, name, record_file.read(root, name))
        except DamagedError as error:
            raise DamagedError(f"{root / FOLDER / name}: {error}") from None


def take_over(context: ArchiveContext, root: Path) -> Iterator[str]:
    """Copy the records of another data directory. Yields the study of each one that is new."""
    for name in sorted(record_file.names_in(root)):
        correction = record_file.read(root, name)
        study_uid = correction.study_instance_uid
        with context.database.write(study_uid) as connection:
            if name in _names_of(connection, study_uid):
                continue
            _list(connection, name, correction)
            record_file.write(context.directory.root, name, correction)
        yield study_uid


def forget(context: ArchiveContext, connection: Connection, study_uid: str) -> list[str]:
    """Remove a study's records once nothing else of it is left; returns their tombstones."""
    names = [] if _is_held(connection, study_uid) else _names_of(connection, study_uid)
    # The files first: if the transaction is undone, `reconcile` brings them back.
    with writing():
        for path, cause in context.directory.remove([f"{FOLDER}/{n}" for n in names]).items():
            raise UnavailableError(f"{path} cannot be removed: {cause}")
    connection.execute(delete(_COPIES).where(_COPIES.c.name.in_(names)))
    return list(map(tombstone, names))


def tombstone(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:32]


def _enter_unlisted(context: ArchiveContext) -> None:
    root = context.directory.root
    if not (names := record_file.names_in(root)):
        return
    with context.database.read() as connection:
        names.difference_update(connection.scalars(_NAMES))
    for name, correction in _readable(root, sorted(names)):
        study_uid = correction.study_instance_uid
        with context.database.write(study_uid) as connection:
            if name not in _names_of(connection, study_uid) and (root / FOLDER / name).exists():
                _list(connection, name, correction)


def _readable(root: Path, names: Iterable[str]) -> Iterator[tuple[str, Correction]]:
    for name in names:
        with contextlib.suppress(DamagedError, InaccessibleError):
            yield name, record_file.read(root, name)


def _list(connection: Connection, name: str, correction: Correction) -> None:
    corrections.add(connection, name, correction)
    study_rows.settle(connection, correction.study_instance_uid)


def _names_of(connection: Connection, study_uid: str) -> list[str]:
    return list(connection.scalars(_NAMES.where(_COPIES.c.study_instance_uid == study_uid)))


def _is_held(connection: Connection, study_uid: str) -> bool:
    is_study = schema.studies.c.study_instance_uid == study_uid
    return bool(connection.scalar(select(exists().where(is_study))))
