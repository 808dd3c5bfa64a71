"""Who is using a data directory. Any number of processes share it; a few tasks need it alone."""

import fcntl
import os
import threading
import time
from pathlib import Path
from typing import BinaryIO

from gmctf_node.errors import NodeError

LOCK = "lock"  # an empty file, because NFS does not carry locks on folders between machines
_PATIENCE_SECONDS = 0.2  # outlasts another process's `is_occupied`
_POLL_SECONDS = 0.02


def occupy(root: Path, *, alone: bool = False) -> BinaryIO:
    """The claim lasts until the result is closed, or the process ends."""
    try:
        file = os.fdopen(os.open(root / LOCK, os.O_RDWR | os.O_CREAT, 0o600), "r+b")
    except OSError as error:
        raise NodeError(f"cannot use the data directory {root}: {error.strerror}") from None
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not _try_lock(file, fcntl.LOCK_EX if alone else fcntl.LOCK_SH):
        if time.monotonic() > deadline:
            file.close()
            if alone:
                raise NodeError(f"{root} is in use; first stop every node and command that uses it")
            raise NodeError(f"`reindex` or `backup` is writing to {root}; wait until it has ended")
        threading.Event().wait(_POLL_SECONDS)  # time.sleep fails under libfaketime
    return file


def is_occupied(root: Path) -> bool:
    try:
        with (root / LOCK).open("r+b") as file:
            return not _try_lock(file, fcntl.LOCK_EX)
    except OSError:
        return False


def _try_lock(file: BinaryIO, mode: int) -> bool:
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
