"""The jobs that keep the data directory in order."""

import logging
from collections.abc import Callable

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.packing.packer import PackReport
from gmctf_node.jobs.scheduler import Scheduler

logger = logging.getLogger(__name__)

PACK_SECONDS = 1
MOVE_SECONDS = 600
RECOVER_SECONDS = 3600


def schedule_packing(scheduler: Scheduler, archive: Archive) -> None:
    def pack() -> None:
        if scheduler.may_work():
            report = archive.packer.pack_quiet(scheduler.may_work)
            archive.metrics.packed.inc(report.instances)
            _log("packed", report)

    def move() -> None:
        if scheduler.may_work():
            _log("moved to another profile", archive.packer.move_old(scheduler.may_work))

    scheduler.every(PACK_SECONDS, "packing", pack)
    scheduler.every(MOVE_SECONDS, "moving old packs", move)


def schedule_recovery(scheduler: Scheduler, archive: Archive) -> None:
    """Another process on this archive may crash while this one runs on."""
    scheduler.every(
        RECOVER_SECONDS, "recovery", lambda: recover(archive), first_after=RECOVER_SECONDS
    )


def schedule_upgrade(scheduler: Scheduler, archive: Archive) -> None:
    """Costs next to nothing once all that an earlier release did not index has been read."""
    scheduler.every(
        RECOVER_SECONDS,
        "upgrading the index",
        lambda: archive.finish_upgrade(scheduler.stopping.is_set),
    )


def recover(archive: Archive, on_file: Callable[[], None] = lambda: None) -> None:
    """`on_file` hears of each file that the index did not know."""
    reported = 0

    def progress(done: int, total: int) -> None:
        nonlocal reported
        on_file()
        if done - reported >= 1000:
            reported = done
            logger.info("indexing files found on disk: %d of %d", done, total)

    try:
        fates = archive.recover(progress)
    except UnavailableError as error:  # no reason to keep a complete index from being served
        logger.error("recovery did not end, and will be tried again: %s", error)
        return
    if fates:
        counts = ", ".join(f"{count} {fate}" for fate, count in fates.items())
        logger.warning("files that the index did not know: %s", counts)


def _log(verb: str, report: PackReport) -> None:
    if report.instances:
        before, after = report.bytes_before / 1e6, report.bytes_after / 1e6
        logger.info("%s: %d instances, %.1f MB to %.1f MB", verb, report.instances, before, after)
