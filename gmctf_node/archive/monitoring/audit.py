"""The audit log: who stored, queried, retrieved or deleted which study. One JSON object a line."""

import json
import logging
import os
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from gmctf_node.archive.model import Caller
from gmctf_node.errors import NodeError

logger = logging.getLogger(__name__)


class AuditLog:
    def __init__(self, file: Path) -> None:
        self._file = file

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
            "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
            "action": action,
            "who": caller.name,
            "address": caller.address,
            "protocol": caller.protocol,
            "studies": sorted(set(studies)),
        }
        try:
            self._append(json.dumps(entry | details).encode() + b"\n")
        except OSError as error:
            if required:
                raise self._failure(error) from None
            # Details may name patients, so they stay out of the ordinary log.
            logger.error("cannot write the audit log (%s): %s", error.strerror, json.dumps(entry))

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
