"""The audit log: who stored, queried, retrieved or deleted which study. One JSON object a line."""

import json
import logging
import os
import threading
import time
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from gmctf_node.archive.model import Caller
from gmctf_node.errors import NodeError

logger = logging.getLogger(__name__)

MERGE_SECONDS = 60


class AuditLog:
    """Records each access durably, before it takes place."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._merging = threading.Lock()
        self._covered_until: dict[object, float] = {}

    def check(self) -> None:
        try:
            self._append(b"")
        except OSError as error:
            raise self._failure(error) from None

    def record(
        self,
        action: str,
        caller: Caller,
        studies: Iterable[str] = (),
        *,
        required: bool = False,
        **details: Any,
    ) -> None:
        """Raises only if `required`: a full log disk must not keep images from a clinician."""
        entry = {
            "action": action,
            "who": caller.name,
            "address": caller.address,
            "protocol": caller.protocol,
            "studies": sorted(set(studies)),
        }
        is_piecemeal = caller.protocol == "http" and details.get("instances", 1) == 1
        try:
            if action == "retrieve" and is_piecemeal:
                self._write_unless_covered(entry | details | {"covers_seconds": MERGE_SECONDS})
            else:
                self._write(entry | details)
        except OSError as error:
            if required:
                raise self._failure(error) from None
            # Details may name patients, so they stay out of the ordinary log.
            logger.error("cannot write the audit log (%s): %s", error.strerror, json.dumps(entry))

    def _write_unless_covered(self, entry: dict[str, Any]) -> None:
        """A viewer asks frame by frame. One line, written ahead, stands for the like ones after it.

        Nothing waits in memory to be written, so a crash loses no access.
        """
        text = json.dumps(entry)
        with self._merging:  # a second request may not overtake the first one's line
            now = time.monotonic()
            if now < self._covered_until.get((self._inode(), text), now):
                return
            self._write(entry)
            self._covered_until = {k: end for k, end in self._covered_until.items() if now < end}
            self._covered_until[self._inode(), text] = now + MERGE_SECONDS

    def _inode(self) -> int | None:
        """A rotated log starts anew, so that each file tells of every access in its time."""
        try:
            return self._file.stat().st_ino
        except FileNotFoundError:
            return None

    def _write(self, entry: dict[str, Any]) -> None:
        stamp = {"time": datetime.now(UTC).isoformat(timespec="milliseconds")}
        self._append(json.dumps(stamp | entry).encode() + b"\n")

    def _failure(self, error: OSError) -> NodeError:
        return NodeError(
            f"cannot write the audit log {self._file} (log.audit_file): {error.strerror}"
        )

    def _append(self, line: bytes) -> None:
        # Opened for each entry, so that logrotate may move the file at any time.
        self._file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(self._file, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        with os.fdopen(descriptor, "ab") as log:
            log.write(line)
            log.flush()
            if line and self._file.is_file():  # it may be a pipe to a collector
                os.fsync(descriptor)
