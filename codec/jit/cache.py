"""Machine code on disk. Whatever is wrong with a file or its folder is a miss, never an error."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_CHECKSUM_SIZE = hashlib.sha256().digest_size


class Cache:
    """The compiled kernels of one source folder, each in a file that starts with its checksum."""

    def __init__(self, source_folder: Path) -> None:
        chosen = os.environ.get("NUMBA_CACHE_DIR")
        self._folders = [Path(chosen)] if chosen else []
        self._folders.append(source_folder / "__pycache__")
        with suppress(RuntimeError):  # the user has no home
            personal = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            self._folders.append(Path(personal, "gmctf-node"))

    def read(self, name: str) -> bytes | None:
        """From the folder that is written to, or from a read-only one that comes before it."""
        for folder in self._folders:
            with suppress(OSError):
                content = (folder / f"{name}.nbc").read_bytes()
                code = content[_CHECKSUM_SIZE:]
                if content[:_CHECKSUM_SIZE] == _checksum(name, code):
                    return code
            if _is_writable(folder):
                break
        return None

    def write(self, name: str, code: bytes) -> None:
        """In place: a reader takes half a file for a miss, and then waits for the lock."""
        if folder := self.writable_folder():
            path = folder / f"{name}.nbc"
            with suppress(OSError):
                path.unlink(missing_ok=True)
                path.write_bytes(_checksum(name, code) + code)

    def writable_folder(self) -> Path | None:
        return next(filter(_is_writable, self._folders), None)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes from compiling. The system frees the lock if its holder dies."""
        with ExitStack() as stack:
            with suppress(OSError, ImportError):
                import fcntl

                if folder := self.writable_folder():
                    lock = stack.enter_context((folder / "compiling.lock").open("ab"))
                    fcntl.lockf(lock, fcntl.LOCK_EX)
            yield


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK | os.X_OK)
