"""What the requester of a C-GET or C-MOVE is told (PS3.4 C.4.2.1.5 to C.4.2.1.9)."""

import logging
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from gmctf_node.archive.model import StoredInstance
from gmctf_node.dimse.errors import LinkError
from gmctf_node.dimse.protocol.command import Command
from gmctf_node.dimse.protocol.identifier import encode_identifier
from gmctf_node.dimse.protocol.status import Status
from gmctf_node.dimse.services.call import Call

KEEP_ALIVE_SECONDS = 0.5
_MOST_LOGGED_CAUSES = 10

log = logging.getLogger(__name__)


class RetrieveResponses:
    """Counts the sub-operations. Hold `lock` to use the requester's association."""

    def __init__(self, call: Call, total: int) -> None:
        self.lock = threading.RLock()
        self._call, self._remaining = call, total
        self._completed = self._warnings = self._failures = 0
        self._failed: dict[str, list[str]] = {}  # UIDs by cause
        self._reported_at = time.monotonic()

    def is_cancelled(self) -> bool:
        with self.lock:
            self._call.listen()
        return self._call.cancelled

    def delivered(self, instances: Sequence[StoredInstance], *, warning: bool) -> None:
        with self.lock:
            if warning:
                self._warnings += len(instances)
            else:
                self._completed += len(instances)
            self._count_down(len(instances))

    def failed(self, instances: Sequence[StoredInstance], cause: str) -> None:
        with self.lock:
            uids = self._failed.setdefault(cause, [])
            uids.extend(instance.sop_instance_uid for instance in instances)
            self._failures += len(instances)
            self._count_down(len(instances))

    @contextmanager
    def keeping_alive(self) -> Iterator[None]:
        """Repeat the pending response while a decode or the destination is slow."""
        done = threading.Event()
        thread = threading.Thread(target=self._repeat, args=(done,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def finish(self) -> None:
        call = self._call
        response = self._response(self._final_status(), next(iter(self._failed), ""))
        identifier = b""
        if self._failed:
            failed = "\\".join(uid for uids in self._failed.values() for uid in uids)
            identifier = encode_identifier(call.context, {"FailedSOPInstanceUIDList": failed})
        for cause, uids in list(self._failed.items())[:_MOST_LOGGED_CAUSES]:
            log.warning(
                "%s: %d not sent, first %r: %s", call.association, len(uids), uids[0], cause
            )
        call.respond(response, identifier)

    def _final_status(self) -> Status:
        if self._remaining:
            return Status.CANCELLED
        if self._failed and not (self._completed or self._warnings):
            return Status.ALL_FAILED
        return Status.SOME_FAILED if self._failed or self._warnings else Status.SUCCESS

    def _count_down(self, count: int) -> None:
        self._remaining -= count
        if self._remaining:
            self._report()

    def _report(self) -> None:
        self._call.respond(self._response(Status.PENDING))
        self._reported_at = time.monotonic()

    def _repeat(self, done: threading.Event) -> None:
        with suppress(LinkError):  # the association's own thread will find it broken too
            while not done.wait(KEEP_ALIVE_SECONDS / 2):
                if self.lock.acquire(blocking=False):
                    try:
                        if time.monotonic() - self._reported_at >= KEEP_ALIVE_SECONDS:
                            self._report()
                    finally:
                        self.lock.release()

    def _response(self, status: Status, comment: str = "") -> Command:
        response = self._call.request.response(status, comment)
        response.remaining = self._remaining or None  # so only pending and cancel have it
        response.completed = self._completed
        response.failed = self._failures
        response.warnings = self._warnings
        return response
