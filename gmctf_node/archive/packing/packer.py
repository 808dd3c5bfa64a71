"""Work through the backlog, several studies at a time, beside any number of other packers."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.model import MICROSECONDS, now
from gmctf_node.archive.packing.backlog import Round
from gmctf_node.archive.packing.leases import Leases
from gmctf_node.archive.packing.study import JobResult, StudyPacker
from gmctf_node.archive.workers.pool import WorkerPool

Progress = Callable[[int, int], None]  # instances done, and in all

_SECONDS_PER_DAY = 86400
_POLL_SECONDS = 0.2
_STUDIES_PER_CLAIM = 500
_ATTEMPTS = 3  # in one round, for a study that keeps changing under the packer


@dataclass
class PackReport:
    instances: int = 0
    bytes_before: int = 0
    bytes_after: int = 0
    failures: list[str] = field(default_factory=list)


class Packer:
    def __init__(self, context: ArchiveContext, workers: WorkerPool) -> None:
        self._context, self._workers = context, workers

    def pack_quiet(self, may_go_on: Callable[[], bool] = lambda: True) -> PackReport:
        """Pack the series that have been quiet, and that no other packer has taken."""
        settings = self._context.settings.recompress
        quiet_since = now() - int(settings.quiet_seconds * MICROSECONDS)
        return self._run(Round(settings.profile, quiet_since, now()), may_go_on=may_go_on)

    def pack_all(self, progress: Progress | None = None) -> PackReport:
        """Pack all that is waiting, earlier failures too; wait for what others are packing."""
        everything = Round(self._context.settings.recompress.profile, None, None)
        return self._run(everything, progress=progress, finish=True)

    def move_old(
        self, may_go_on: Callable[[], bool] = lambda: True, progress: Progress | None = None
    ) -> PackReport:
        """Rewrite packs older than `move_after_days` in `move_to_profile`."""
        settings = self._context.settings.recompress
        if settings.move_after_days is None:
            return PackReport()
        before = now() - int(settings.move_after_days * _SECONDS_PER_DAY * MICROSECONDS)
        old = Round(settings.move_to_profile, None, now(), move_before=before)
        return self._run(old, may_go_on=may_go_on, progress=progress)

    def _run(
        self,
        round_: Round,
        *,
        may_go_on: Callable[[], bool] = lambda: True,
        progress: Progress | None = None,
        finish: bool = False,
    ) -> PackReport:
        context, size = self._context, self._workers.size
        with context.database.read() as connection:
            due = round_.due_by_study(connection)
        tally = _Tally(sum(due.values()), progress)
        if not due:
            return tally.report
        pending = _Pending(context, round_, due, finish)
        with (
            Leases(context.database, context.settings.recompress.lease_seconds) as leases,
            ThreadPoolExecutor(size + 1) as jobs,  # one more, to be ready while one switches
            ThreadPoolExecutor(size) as studies,
        ):
            study_packer = StudyPacker(context, self._workers, jobs, round_, tally.add)

            def work() -> None:
                while may_go_on() and not self._workers.is_closed and pending.any():
                    pending.work_on_one(leases, study_packer)

            try:
                for thread in [studies.submit(work) for _ in range(size)]:
                    thread.result()
            except KeyboardInterrupt:
                self._workers.close()  # or leaving the executors would wait for the whole backlog
                raise
        context.remove_discarded()
        if tally.report.instances:
            context.database.checkpoint()
        return tally.report


class _Pending:
    """The studies of one round that no thread has taken yet."""

    def __init__(
        self, context: ArchiveContext, round_: Round, due: dict[int, int], finish: bool
    ) -> None:
        self._context, self._round, self._finish = context, round_, finish
        self._attempts_left = dict.fromkeys(sorted(due), _ATTEMPTS if finish else 1)
        self._changed = threading.Condition()

    def any(self) -> bool:
        return bool(self._attempts_left)

    def work_on_one(self, leases: Leases, packer: StudyPacker) -> None:
        with self._changed:
            candidates = list(self._attempts_left)[:_STUDIES_PER_CLAIM]
            study_id = leases.claim(candidates)
            if study_id is None:
                self._wait_for_others(candidates)
                return
            attempts_left = self._attempts_left.pop(study_id) - 1
        try:
            is_settled = packer.pack(study_id)
        finally:
            leases.release(study_id)
        if not is_settled and attempts_left:
            with self._changed:
                self._attempts_left[study_id] = attempts_left
        elif not is_settled and self._finish:
            packer.report(JobResult(0, failure="a study kept changing while it was being packed"))

    def _wait_for_others(self, taken: list[int]) -> None:
        still_due: dict[int, int] = {}
        if self._finish and taken:
            self._changed.wait(_POLL_SECONDS)
            with self._context.database.read() as connection:
                still_due = self._round.due_by_study(connection)
        for study_id in taken:
            if study_id not in still_due:
                self._attempts_left.pop(study_id, None)


class _Tally:
    def __init__(self, total: int, progress: Progress | None) -> None:
        self.report = PackReport()
        self._done, self._total, self._progress = 0, total, progress
        self._lock = threading.Lock()
        if progress:
            progress(0, total)

    def add(self, result: JobResult) -> None:
        with self._lock:
            if result.failure:
                self.report.failures.append(result.failure)
            else:
                self.report.instances += result.instances
                self.report.bytes_before += result.bytes_before
                self.report.bytes_after += result.bytes_after
            self._done += result.instances
            if self._progress:
                self._progress(self._done, max(self._done, self._total))
