"""Rid SQLite's files of the rows that were deleted from them."""

import logging
import sqlite3
import time
from contextlib import closing
from pathlib import Path

from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.index.database import LOCK_WAIT_SECONDS, Database
from gmctf_node.archive.maintenance import staging
from gmctf_node.archive.storage.directory import INDEX
from gmctf_node.settings.values import MEBIBYTE

logger = logging.getLogger(__name__)

LOG_WAIT_SECONDS = 60
LARGEST_REWRITTEN_MIB = 512  # stores wait meanwhile, and must not be refused
_POLL_SECONDS = 0.1


def erase_deleted_rows(database: Database, root: Path) -> None:
    staging.remove_sqlite(root / staging.STAGED_INDEX)  # left by a reindex that was killed
    if not database.is_sqlite:
        return
    if (root / INDEX).stat().st_size <= LARGEST_REWRITTEN_MIB * MEBIBYTE:
        _rewrite(root / INDEX)
    else:
        logger.warning("the index is too large to rewrite now; `reindex` clears its unused space")
    deadline = time.monotonic() + LOG_WAIT_SECONDS
    while not database.checkpoint():
        if time.monotonic() > deadline:
            raise UnavailableError("a long read keeps them in SQLite's log until the next packing")
        time.sleep(_POLL_SECONDS)


def _rewrite(file: Path) -> None:
    """secure_delete zeroes a row, but not the copies that splitting pages has left of it."""
    try:
        with closing(sqlite3.connect(file, LOCK_WAIT_SECONDS, isolation_level=None)) as connection:
            connection.executescript("PRAGMA temp_store = MEMORY; VACUUM;")
    except sqlite3.Error as error:
        raise UnavailableError(f"SQLite cannot rewrite it: {error}") from None
