"""The job that reads every file again from time to time, so that damage is found early."""

import time
from contextlib import closing

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.checking.file_check import Verdict, recheck_marked
from gmctf_node.archive.checking.scrubbing import scrub
from gmctf_node.jobs.scheduler import Scheduler
from gmctf_node.settings.values import MEBIBYTE

SCRUB_SECONDS = 60
RECHECK_SECONDS = 3600
SMALLEST_READ = 64 * 1024  # what a small file is counted as, for the seek that it costs


def schedule_scrubbing(scheduler: Scheduler, archive: Archive) -> None:
    for verdict in (Verdict.SOUND, Verdict.HEALED, Verdict.DAMAGED, Verdict.UNCHECKED):
        archive.metrics.scrubbed.labels(verdict)  # an alert on the first rise needs a zero before
    # At all hours: a file that was marked by mistake, or put back since, is to count as sound soon.
    scheduler.every(RECHECK_SECONDS, "rechecking damage", lambda: recheck_marked(archive.context))
    if archive.settings.jobs.scrub_days:
        scheduler.every(SCRUB_SECONDS, "scrubbing", lambda: _scrub_at_pace(scheduler, archive))


def _scrub_at_pace(scheduler: Scheduler, archive: Archive) -> None:
    if not scheduler.may_work():
        return
    bytes_per_second = archive.settings.jobs.scrub_mib_per_second * MEBIBYTE
    with closing(scrub(archive.context)) as steps:
        started = time.monotonic()
        for file, verdict in steps:
            if verdict is not Verdict.GONE:
                archive.metrics.scrubbed.labels(verdict).inc()
            allotted = max(file.size, SMALLEST_READ) / bytes_per_second
            scheduler.stopping.wait(started + allotted - time.monotonic())
            if not scheduler.may_work():
                return
            started = time.monotonic()
