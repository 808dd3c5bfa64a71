"""The archive as the rest of the node sees it."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from typing import Self

from gmctf_node.archive import startup
from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.index.outbox import Outbox
from gmctf_node.archive.ingest import duplicates, recovery
from gmctf_node.archive.model import Caller, View
from gmctf_node.archive.monitoring import health
from gmctf_node.archive.monitoring.audit import AuditLog
from gmctf_node.archive.monitoring.metrics import Metrics
from gmctf_node.archive.monitoring.status import Status, read_status
from gmctf_node.archive.packing.packer import Packer
from gmctf_node.archive.reading.group_cache import GroupCache
from gmctf_node.archive.session import Session
from gmctf_node.archive.workers import decoding
from gmctf_node.archive.workers.pool import WorkerPool
from gmctf_node.settings import Settings
from gmctf_node.settings.values import MEBIBYTE

_PACKER_IDLE_SECONDS = 60


class Archive:
    """Safe to use from many threads, and beside other processes on the same data directory."""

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
        self._groups = GroupCache(self._decoders, settings.storage.cache_mib * MEBIBYTE)
        self.outbox = Outbox(database)
        self.packer = Packer(self.context, self._packers)

    def session(self, caller: Caller, view: View = View.ORIGINAL) -> Session:
        return Session(self.context, self._groups, self.audit, self.metrics, caller, view)

    def status(self) -> Status:
        return read_status(self.context)

    def check_health(self) -> dict[str, str]:
        """What keeps the archive from storing, by part; empty if nothing does."""
        return health.faults(self.context)

    def recover(
        self, progress: Callable[[int, int], None] = lambda done, total: None
    ) -> Counter[recovery.Fate]:
        """Settle what a crash left behind. Rebuilds the index if it was lost."""
        forward = not self.has_lost_its_index()
        return recovery.recover(self.context, forward=forward, progress=progress)

    def has_lost_its_index(self) -> bool:
        return startup.is_index_lost(self.context.database, self.context.directory)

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
