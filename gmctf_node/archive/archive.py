"""The archive as the rest of the node sees it."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from typing import Self

from gmctf_node.archive import startup
from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.corrections import correcting, ledger
from gmctf_node.archive.index.outbox import Outbox
from gmctf_node.archive.ingest import duplicates, recovery, upgrade
from gmctf_node.archive.model import Caller, View
from gmctf_node.archive.monitoring import health
from gmctf_node.archive.monitoring.audit import AuditLog
from gmctf_node.archive.monitoring.metrics import Metrics
from gmctf_node.archive.monitoring.status import Status, read_status
from gmctf_node.archive.packing.packer import Packer
from gmctf_node.archive.session import Session
from gmctf_node.archive.workers import decoding
from gmctf_node.archive.workers.pool import WorkerPool
from gmctf_node.progress import Progress, unwatched
from gmctf_node.settings import Settings

_PACKER_IDLE_SECONDS = 60


class Archive:
    """Stores, finds and reads instances; everything else in the node starts from one of these.

    Safe to use from many threads, and beside other processes on the same data directory.
    """

    def __init__(
        self,
        settings: Settings,
        *,
        create: bool = True,
        packer_niceness: int = 0,
        workers: WorkerPool | None = None,
    ) -> None:
        """`workers` lends a pool for both decoding and packing; it stays the caller's to close."""
        self.settings = settings
        self.metrics = Metrics()
        self.audit = AuditLog(settings.log.audit_file)
        self._resources = ExitStack()
        database = self._resources.enter_context(startup.open_index(settings, create=create))
        self._decoders = workers or WorkerPool(settings.storage.decode_workers)
        self._packers = workers or WorkerPool(
            max(1, settings.recompress.workers),
            niceness=packer_niceness,
            idle_seconds=_PACKER_IDLE_SECONDS,
        )
        self._owns_workers = workers is None
        self.context = ArchiveContext(settings, database, self._decoders)
        self._corrections = ledger.Watcher(self.context)
        self.outbox = Outbox(database)
        self.packer = Packer(self.context, self._packers)

    def session(self, caller: Caller, view: View = View.ORIGINAL) -> Session:
        return Session(self.context, self.audit, self.metrics, self._corrections, caller, view)

    def status(self) -> Status:
        return read_status(self.context)

    def check_health(self) -> dict[str, str]:
        """What keeps the archive from storing, by part; empty if nothing does."""
        return health.faults(self.context)

    def recover(self, progress: Progress = unwatched) -> Counter[recovery.Fate]:
        """Settle what a crash left behind. Rebuilds the index if it was lost."""
        return recovery.recover(self.context, progress=progress)

    def has_lost_its_index(self) -> bool:
        """Until `recover` has run to its end. Meanwhile sessions refuse everything."""
        return not self.context.is_index_complete()

    def require_complete_index(self) -> None:
        self.context.require_complete_index()

    def finish_upgrade(self, stopping: Callable[[], bool] = lambda: False) -> None:
        """Read from the files what an earlier release did not index; it may be resumed."""
        upgrade.read_headers(self.context.database, self.context.directory, stopping=stopping)
        duplicates.explain(self.context, stopping)

    def plan_correction(self, request: correcting.Request) -> correcting.Plan:
        """What `correct` would change. Raises NodeError for a request that cannot be met."""
        self.require_complete_index()
        self._corrections.catch_up()
        if request.study_uid.isprintable():
            upgrade.read_headers(self.context.database, self.context.directory, [request.study_uid])
        return correcting.plan(self.context, request)

    def correct(self, confirmed: correcting.Plan, caller: Caller) -> None:
        correcting.carry_out(self.context, confirmed, self.audit, caller)

    def apply_duplicate_policy(self) -> None:
        """Serve what `storage.serve_duplicate` says today, not what it said on arrival."""
        duplicates.apply_policy(self.context)

    def warm_up(self) -> list[Future[None]]:
        """Start the decoders and have each load the codec, compiling it on the first start."""
        return self._warm_up(self._decoders, encoder=False)

    def warm_up_all(self) -> None:
        """Wait until decoders and packers are ready, so that the next step can be timed."""
        for future in self.warm_up():
            future.result()
        for future in self._warm_up(self._packers, encoder=True):
            future.result()

    def _warm_up(self, pool: WorkerPool, encoder: bool) -> list[Future[None]]:
        recompress = self.settings.recompress
        profiles = tuple({"archive", recompress.profile, recompress.move_to_profile})
        return [pool.submit(decoding.warm_up, encoder, profiles) for _ in range(pool.size)]

    def stop_packing(self) -> None:
        """At once and for good. What was being packed stays in the spool."""
        if self._owns_workers:
            self._packers.close()

    def close(self) -> None:
        self.stop_packing()
        if self._owns_workers:
            self._decoders.close()
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
