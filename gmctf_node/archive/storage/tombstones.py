"""The file `deleted`, by which a backup tells a deletion from a loss.

It has one line for each deleted instance, from which nothing about the instance can be learnt:
the first 32 hexadecimal digits of the SHA-256 of "<digest as received> <time of arrival>".
A later line with "-" before the same digits says that the instance has come back.
"""

import fcntl
import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from gmctf_node.archive.storage.directory import sync_directory, writing

FILE = "deleted"
_REVOKED = "-"


def tombstone(received_digest: str, received_at: int) -> str:
    return hashlib.sha256(f"{received_digest} {received_at}".encode()).hexdigest()[:32]


def add(root: Path, tombstones: Iterable[str]) -> None:
    with writing():
        descriptor = os.open(root / FILE, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        with os.fdopen(descriptor, "w", encoding="ascii") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            file.writelines(f"\n{each}" for each in tombstones)  # also ends a line cut by a crash
            file.flush()
            os.fsync(descriptor)
        sync_directory(root)


def read(root: Path) -> set[str]:
    standing = set()
    with suppress(FileNotFoundError):
        for line in (root / FILE).read_text(encoding="latin_1").split():
            if line.startswith(_REVOKED):
                standing.discard(line.removeprefix(_REVOKED))
            else:
                standing.add(line)
    return standing


def revoke(root: Path, tombstones: Iterable[str]) -> None:
    add(root, (_REVOKED + each for each in tombstones))
