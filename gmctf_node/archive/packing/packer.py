"""Work through the backlog, several studies at a time, beside any number of other packers."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import islice

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.packing.backlog import Goal, Round
from gmctf_node.archive.packing.cores import Cores
from gmctf_node.archive.packing.leases import Leases
from gmctf_node.archive.packing.study import JobResult, StudyPacker
from gmctf_node.archive.workers.pool import WorkerPool
from gmctf_node.progress import Progress, unwatched

_POLL_SECONDS = 0.2
_STUDIES_PER_CLAIM = 500
_ATTEMPTS = 3  # in one round, for a study that keeps changing under the packer


@dataclass
class PackReport:
    """What a round of packing did. The sizes are of the data sets and of their new files."""

    instances: int = 0
    bytes_before: int = 0
    bytes_after: int = 0
    failures: list[str] = field(default_factory=list)
    up_to_date: int = 0
    """Instances that a repack left where they were."""


class Packer:
    """Packs an archive's instances on a pool of workers. Progress counts instances."""

    def __init__(self, context: ArchiveContext, workers: WorkerPool) -> None:
        self._context, self._workers = context, workers
        self._cores = Cores(workers)

    def pack_quiet(self, may_go_on: Callable[[], bool] = lambda: True) -> PackReport:
        """Pack the series that have been quiet, and that no other packer has taken."""
        return self._run(Goal.QUIET, unwatched, may_go_on)

    def pack_all(self, progress: Progress = unwatched) -> PackReport:
        """Pack all that is waiting, earlier failures too; wait for what others are packing."""
        return self._run(Goal.WAITING, progress)

    def repack(self, progress: Progress = unwatched) -> PackReport:
        """Group every study anew, and write the files that then differ or have an old format.

        It keeps no record: after a break, what it has done is found to be up to date.
        """
        return self._run(Goal.REPACK, progress)

    def move_old(
        self, may_go_on: Callable[[], bool] = lambda: True, progress: Progress = unwatched
    ) -> PackReport:
        """Rewrite packs older than `move_after_days` in `move_to_profile`."""
        if self._context.settings.recompress.move_after_days is None:
            return PackReport()
        return self._run(Goal.MOVE, progress, may_go_on)

    def _run(
        self, goal: Goal, progress: Progress, may_go_on: Callable[[], bool] = lambda: True
    ) -> PackReport:
        context, size = self._context, self._workers.size
        round_ = Round(goal, context.settings.recompress)
        with context.database.read() as connection:
            due = round_.due_by_study(connection)
        tally = _Tally(sum(due.values()), progress)
        if not due:
            return tally.report
        pending = _Pending(context, round_, due)
        with (
            Leases(context.database, context.settings.recompress.lease_seconds) as leases,
            ThreadPoolExecutor(size + 1) as jobs,  # one more, to be ready while one switches
            ThreadPoolExecutor(size) as studies,
        ):
            study_packer = StudyPacker(context, self._workers, self._cores, jobs, round_, tally.add)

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

    def __init__(self, context: ArchiveContext, round_: Round, due: dict[int, int]) -> None:
        self._context, self._round = context, round_
        self._known = set(due)
        self._attempts_left = dict.fromkeys(sorted(due), _ATTEMPTS if round_.is_thorough else 1)
        self._changed = threading.Condition()

    def any(self) -> bool:
        return bool(self._attempts_left)

    def work_on_one(self, leases: Leases, packer: StudyPacker) -> None:
        with self._changed:
            candidates = list(islice(self._attempts_left, _STUDIES_PER_CLAIM))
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
        elif not is_settled and self._round.is_thorough:
            packer.report(JobResult(0, failure="a study kept changing while it was being packed"))

    def _wait_for_others(self, taken: list[int]) -> None:
        still_due: dict[int, int] = {}
        if self._round.is_thorough and taken:
            self._changed.wait(_POLL_SECONDS)
            with self._context.database.read() as connection:
                still_due = self._round.due_by_study(connection)
        for study_id in taken:
            if study_id not in still_due:
                self._attempts_left.pop(study_id, None)
        # A correction or a late issuer gives a study another ID.
        if self._round.goal is Goal.REPACK and not still_due.keys() >= set(taken):
            self._attempts_left |= dict.fromkeys(still_due.keys() - self._known, _ATTEMPTS)
            self._known |= still_due.keys()


class _Tally:
    def __init__(self, total: int, progress: Progress) -> None:
        self.report = PackReport()
        self._done, self._total, self._progress = 0, total, progress
        self._lock = threading.Lock()
        progress(0, total)

    def add(self, result: JobResult) -> None:
        with self._lock:
            if result.failure:
                self.report.failures.append(result.failure)
            elif result.is_up_to_date:
                self.report.up_to_date += result.instances
            else:
                self.report.instances += result.instances
                self.report.bytes_before += result.bytes_before
                self.report.bytes_after += result.bytes_after
            self._done += result.instances
            self._progress(self._done, max(self._done, self._total))
