"""The data directory: files that are written once, durably, under a name never used again.

    spool/<digest>-<token>.dcm       one instance as received
    packs/<xx>/<digest>-<token>.dcm  a pack, or an instance kept whole
    */<token>.tmp                    a draft

A writer holds a lock on its file from creation until the index knows it. So an unknown file that
can be locked was left by a crash, whatever other processes are doing.
"""

import contextlib
import ctypes
import errno
import fcntl
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from gmctf_node.archive.errors import ArchiveError, CommitUncertainError, UnavailableError

SPOOL = "spool"
PACKS = "packs"
INDEX = "index.sqlite"
POSTGRESQL_MARK = "index.postgresql"  # stands in its place, and holds the ID of the pairing
READ_ONLY_LOCK = "lock.read-only"
DRAFT_SUFFIX = ".tmp"
FILE_SUFFIX = ".dcm"

_sync_file_range = getattr(ctypes.CDLL(None), "sync_file_range", None)  # Linux only
_SYNC_FILE_RANGE_WRITE = 2


@contextmanager
def writing() -> Iterator[None]:
    """Turn a full or failing disk into a refusal that the sender may retry."""
    try:
        yield
    except OSError as error:
        raise UnavailableError(f"cannot write to the data directory: {error.strerror}") from error


def sync_directory(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_directory(folder: Path) -> None:
    """Create a private folder and its parents, so that they survive a power cut."""
    if not folder.is_dir():
        make_directory(folder.parent)
        folder.mkdir(mode=0o700, exist_ok=True)
        sync_directory(folder.parent)


class Draft:
    """A locked file on its way into the archive. Closing removes it unless it was published."""

    def __init__(self, root: Path, folder: str) -> None:
        self._root, self._folder, self._kept = root, folder, False
        while True:
            self._token = secrets.token_hex(8)
            self.path = root / folder / f"{self._token}{DRAFT_SUFFIX}"
            self.descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
            fcntl.flock(self.descriptor, fcntl.LOCK_EX)
            if os.fstat(self.descriptor).st_nlink:
                return
            os.close(self.descriptor)  # taken for a leftover in the instant before the lock

    def write(self, data: bytes | bytearray | memoryview) -> None:
        view = memoryview(data)
        while view:
            view = view[os.write(self.descriptor, view) :]

    def start_writeback(self) -> None:
        """Let the disk work while the caller does, so that `publish` has less to wait for."""
        if _sync_file_range:
            _sync_file_range(
                self.descriptor, ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE
            )

    @property
    def size(self) -> int:
        return os.fstat(self.descriptor).st_size

    def publish(self, digest: str) -> str:
        """Make the file durable under its final name; return that, within the data directory."""
        folder = SPOOL if self._folder == SPOOL else f"{PACKS}/{digest[:2]}"
        name = f"{folder}/{digest[:32]}-{self._token}{FILE_SUFFIX}"
        os.fsync(self.descriptor)
        if folder != SPOOL:
            (self._root / folder).mkdir(mode=0o700, exist_ok=True)
            sync_directory(self._root / PACKS)  # whoever made the folder may not be this far yet
        self.path = self.path.rename(self._root / name)
        sync_directory(self.path.parent)
        self._kept = True
        return name

    def withdraw(self) -> None:
        """The index certainly does not name this file, so closing may remove it."""
        self._kept = False

    def close(self) -> None:
        if self.descriptor >= 0:
            if not self._kept:
                with contextlib.suppress(OSError):  # recovery will find it
                    self.path.unlink()
            os.close(self.descriptor)
            self.descriptor = -1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@contextmanager
def withdrawn_on_refusal(*drafts: Draft) -> Iterator[None]:
    """Guards the step that indexes published files. When in doubt they stay, for recovery."""
    try:
        yield
    except CommitUncertainError:
        raise
    except ArchiveError:
        for draft in drafts:
            draft.withdraw()
        raise


class DataDirectory:
    """The one way to list, create, lock and remove the files of an archive."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def __truediv__(self, name: str) -> Path:
        return self.root / name

    def draft(self, folder: str) -> Draft:
        with writing():
            return Draft(self.root, folder)

    def free_bytes(self) -> int:
        usage = os.statvfs(self.root / SPOOL)
        return usage.f_bavail * usage.f_frsize

    def folders(self) -> list[str]:
        """Every folder that holds files of the archive; packs before the spool."""
        shards = sorted(entry.name for entry in os.scandir(self / PACKS) if entry.is_dir())
        return [PACKS, *(f"{PACKS}/{shard}" for shard in shards if len(shard) == 2), SPOOL]

    def files_in(self, folder: str) -> list[str]:
        return sorted(
            f"{folder}/{entry.name}"
            for entry in os.scandir(self / folder)
            if entry.name.endswith((FILE_SUFFIX, DRAFT_SUFFIX))
            and entry.name.isprintable()  # not ours otherwise, and the index could not name it
            and entry.is_file()
        )

    @contextmanager
    def abandoned(self, name: str) -> Iterator[bool]:
        """Lock a file; says False if a writer still holds it or it is gone."""
        with contextlib.ExitStack() as stack:
            try:
                self._lock(self / name, stack)
                locked = True
            except PermissionError:  # not one of ours, which are all readable
                locked = True
            except OSError as error:
                if error.errno not in (errno.ENOENT, errno.ESTALE, errno.EWOULDBLOCK):
                    raise
                locked = False
            yield locked

    def _lock(self, path: Path, stack: contextlib.ExitStack) -> None:
        """NFS gives an exclusive lock only on what is open for writing.

        A restored file may be read-only. A shared lock on it still shows a writer, and a file of
        our own keeps two recoveries apart: each would take the other's work for a second copy.
        """
        if os.access(path, os.W_OK):
            fcntl.flock(stack.enter_context(path.open("r+b")), fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        file = stack.enter_context(path.open("rb"))
        with writing():
            fcntl.flock(stack.enter_context((self / READ_ONLY_LOCK).open("ab")), fcntl.LOCK_EX)
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)

    def remove(self, names: list[str]) -> dict[str, str]:
        """Returns the cause for each file that stays.

        Durably, since a deleted file that came back after a power cut would be adopted again.
        """
        causes = {}
        for name in names:
            try:
                (self / name).unlink(missing_ok=True)
            except OSError as error:
                causes[name] = str(error.strerror)
        for folder in {(self / name).parent for name in names}:
            with contextlib.suppress(FileNotFoundError):
                sync_directory(folder)
        return causes
