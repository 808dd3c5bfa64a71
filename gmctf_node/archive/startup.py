"""Open a data directory and its index, and refuse a pair that does not belong together.

Two indexes over one directory would each adopt, repack and remove the other's files.
"""

import fcntl
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sqlalchemy import Connection, delete, insert, select

from gmctf_node.archive.index import marks
from gmctf_node.archive.index.database import Database
from gmctf_node.archive.index.marks import Mark
from gmctf_node.archive.index.schema import files, pairing
from gmctf_node.archive.model import FileKind
from gmctf_node.archive.storage.directory import (
    FILE_SUFFIX,
    INDEX,
    PACKS,
    POSTGRESQL_MARK,
    SPOOL,
    DataDirectory,
    Draft,
    make_directory,
    sync_directory,
)
from gmctf_node.archive.storage.lock import occupy
from gmctf_node.errors import NodeError
from gmctf_node.settings import Settings

_REINDEX = "run `gmctf-node reindex`"
UPGRADE_SECONDS = 3  # enough for a small archive; a node reads the rest in the background


@contextmanager
def open_index(settings: Settings, *, create: bool) -> Iterator[Database]:
    root = settings.data_dir
    url = settings.storage.database_url
    with ExitStack() as stack:
        try:
            if not create and not (root / PACKS).is_dir() and not (root / INDEX).exists():
                raise NodeError(f"there is no archive in {root}; check data_dir or --config")
            make_directory(root)
            refuse_root_in_anothers_directory(root)
            stack.enter_context(occupy(root))
            with _one_at_a_time(root):
                require_the_same_kind_of_index(root, bool(url), create)
                database = Database(root / INDEX, url.get_secret_value() if url else None)
                stack.callback(database.close)
                database.migrate()
                if url:
                    _require_pairing(database, root)
                _prepare_folders(database, root)
                _prepare_index(database, DataDirectory(root))
        except OSError as error:
            raise NodeError(f"cannot use the data directory {root}: {error.strerror}") from None
        yield database


def refuse_root_in_anothers_directory(root: Path) -> None:
    """Files made by `sudo gmctf-node ...` would be unreadable to the service."""
    if os.geteuid() == 0 and (root / PACKS).exists() and (owner := (root / PACKS).stat().st_uid):
        raise NodeError(f"{root} belongs to another user; run this with sudo -u '#{owner}'")


@contextmanager
def _one_at_a_time(root: Path) -> Iterator[None]:
    """SQLite does not wait for a lock while it switches a new file to its write-ahead log."""
    descriptor = os.open(root, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def require_the_same_kind_of_index(root: Path, has_url: bool, create: bool) -> None:
    if has_url and (root / INDEX).exists():
        raise NodeError(
            f"{root} is indexed in SQLite, but storage.database_url is set; to move, {_REINDEX}"
        )
    if not has_url and (root / POSTGRESQL_MARK).exists():
        raise NodeError(
            f"{root} is indexed in PostgreSQL; set storage.database_url or, to move, {_REINDEX}"
        )
    if not has_url and not create and not (root / INDEX).exists():
        raise NodeError(f"{root} has lost its index; {_REINDEX}")


def is_paired(database: Database, root: Path) -> bool:
    """Whether this PostgreSQL database is the index of this very directory."""
    with database.read() as connection:
        token = connection.scalar(select(pairing.c.token))
    mark = root / POSTGRESQL_MARK
    return mark.exists() and mark.read_text(errors="replace") == token


def pair(database: Database, root: Path, *, replace: bool = True) -> None:
    with database.write("pairing") as connection:
        if replace or connection.scalar(select(pairing.c.id)) is None:
            token = secrets.token_hex(16)
            with Draft(root, ".") as draft:  # the spool may be another file system
                draft.write(token.encode())
                os.fsync(draft.descriptor)
                draft.path.replace(root / POSTGRESQL_MARK)
            sync_directory(root)
            connection.execute(delete(pairing))
            connection.execute(insert(pairing).values(id=1, token=token))


def _require_pairing(database: Database, root: Path) -> None:
    if is_paired(database, root):
        return
    with database.read() as connection:
        is_new = connection.scalar(select(pairing.c.id)) is None and not _has_files(
            connection, *FileKind
        )
    if is_new:
        if _holds_files(DataDirectory(root)):
            raise NodeError(
                f"{root} holds files, but the database is empty; check the URL, or {_REINDEX}"
            )
        pair(database, root, replace=False)  # another node may be starting at the same time
    if not is_paired(database, root):
        raise NodeError(
            f"the database is the index of another folder than {root}. Is a mount missing?"
        )


def _prepare_folders(database: Database, root: Path) -> None:
    for folder, kinds in ((PACKS, (FileKind.PACK, FileKind.WHOLE)), (SPOOL, (FileKind.SPOOL,))):
        # Twice, because another node may fill or empty the spool between two looks.
        if all(_is_missing(database, root, folder, kinds) for _ in range(2)):
            raise NodeError(
                f"the index lists files in {root / folder}, but nothing is there. Is a mount "
                f"missing? If the files are gone for good, {_REINDEX}"
            )
    for folder in (PACKS, SPOOL):
        make_directory(root / folder)
        if not os.access(root / folder, os.W_OK | os.X_OK):
            Draft(root, folder).close()  # raises the error that names the cause


def _prepare_index(database: Database, directory: DataDirectory) -> None:
    with database.read() as connection:
        is_complete, is_migrated = (
            marks.has(connection, m) for m in (Mark.COMPLETE, Mark.MIGRATED)
        )
    if not is_complete and not _holds_files(directory):
        with database.write(Mark.COMPLETE) as connection:
            marks.put(connection, Mark.COMPLETE)
    if is_migrated:
        from gmctf_node.archive.ingest import recovery, upgrade  # slow to import, and needed once

        # The first release left no sign of a rebuild that was cut short.
        if is_complete and recovery.misses_files(database, directory):
            with database.write(Mark.COMPLETE) as connection:
                marks.remove(connection, Mark.COMPLETE)
        upgrade.join_split_studies(database)
        deadline = time.monotonic() + UPGRADE_SECONDS
        upgrade.read_headers(database, directory, stopping=lambda: time.monotonic() > deadline)


def _holds_files(directory: DataDirectory) -> bool:
    folders = directory.folders() if (directory / PACKS).is_dir() else [SPOOL]
    present = (folder for folder in folders if (directory / folder).is_dir())
    names = (name for folder in present for name in directory.files_in(folder))
    return any(name.endswith(FILE_SUFFIX) for name in names)


def _is_missing(database: Database, root: Path, folder: str, kinds: tuple[FileKind, ...]) -> bool:
    with database.read() as connection:
        expected = select(files.c.id).where(files.c.kind.in_(kinds), files.c.damage.is_(None))
        if connection.scalar(expected.limit(1)) is None or not _is_empty(root / folder):
            return False
    if folder == PACKS or not all((root / each).is_dir() for each in (PACKS, SPOOL)):
        return True
    from gmctf_node.archive.ingest import recovery  # slow to import, and seldom needed

    return not recovery.accounts_for_spool(database, DataDirectory(root))


def _has_files(connection: Connection, *kinds: FileKind) -> bool:
    return connection.scalar(select(files.c.id).where(files.c.kind.in_(kinds)).limit(1)) is not None


def _is_empty(folder: Path) -> bool:
    return not folder.is_dir() or all(entry.name == "lost+found" for entry in folder.iterdir())
