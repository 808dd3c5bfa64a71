"""Run tasks at intervals on APScheduler, each in a thread of its own and never twice at once."""

import logging
import threading
from collections.abc import Callable
from datetime import UTC, datetime, time, timedelta
from time import monotonic

from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger

from gmctf_node.errors import NodeError, cause_of
from gmctf_node.settings.values import parse_hours

logger = logging.getLogger(__name__)

MAX_TASKS = 16
STALL_SECONDS = 20
_PULSE_SECONDS = 1


def within_hours(hours: str | None, moment: time) -> bool:
    if hours is None:
        return True
    start, end = parse_hours(hours)
    return start <= moment < end if start < end else not end <= moment < start


class _AfterPause(BaseTrigger):  # type: ignore[misc]
    """Counts from now. The interval trigger would list each run that a clock step jumps over."""

    def __init__(self, seconds: float) -> None:
        self.pause = timedelta(seconds=seconds)

    def get_next_fire_time(self, _previous: datetime | None, now: datetime) -> datetime:
        return now + self.pause


class Scheduler:
    """Runs the node's background jobs, whatever is done to the system clock meanwhile."""

    def __init__(self, hours: str | None, stall_seconds: float = STALL_SECONDS) -> None:
        self._hours, self._stall_seconds = hours, stall_seconds
        self.stopping = threading.Event()
        self._last_errors: dict[str, str] = {}
        self._last_pulse: float | None = None
        self._clock_watch = threading.Thread(target=self._watch_clock, name="clock", daemon=True)
        self._scheduler = BackgroundScheduler(
            timezone=UTC,
            executors={"default": ThreadPoolExecutor(MAX_TASKS)},
            job_defaults={"coalesce": True, "max_instances": 1, "misfire_grace_time": None},
        )

    def may_work(self) -> bool:
        """Whether heavy work may go on: within `jobs.hours`, and not while stopping."""
        return not self.stopping.is_set() and within_hours(self._hours, datetime.now().time())

    def every(
        self, seconds: float, name: str, task: Callable[[], object], *, first_after: float = 0
    ) -> None:
        first = datetime.now(UTC) + timedelta(seconds=first_after)
        self._scheduler.add_job(
            self.run, _AfterPause(seconds), [name, task], name=name, next_run_time=first
        )

    def start(self) -> None:
        self._pulse()
        self.every(_PULSE_SECONDS, "pulse", self._pulse)
        self._scheduler.start()
        self._clock_watch.start()

    def stop(self) -> None:
        """Waits for the tasks that are running; `stopping` tells them to hurry."""
        self.stopping.set()
        if self._scheduler.running:
            self._clock_watch.join()
            self._scheduler.shutdown(wait=True)

    def stall(self) -> str | None:
        """For /health: says so if jobs are no longer started."""
        if self._last_pulse and monotonic() - self._last_pulse > self._stall_seconds:
            return f"no background job has started for more than {self._stall_seconds:g} s"
        return None

    def run(self, name: str, task: Callable[[], object]) -> None:
        """Run a task now, and log its failure."""
        try:
            task()
        except Exception as error:
            cause = cause_of(error)
            # A task that runs every second must not fill the log with one lasting fault.
            if not self.stopping.is_set() and self._last_errors.get(name) != cause:
                logger.error("%s: %s", name, cause, exc_info=not isinstance(error, NodeError))
            self._last_errors[name] = cause
        else:
            if self._last_errors.pop(name, None):
                logger.info("%s works again", name)

    def _pulse(self) -> None:
        self._last_pulse = monotonic()

    def _watch_clock(self) -> None:
        """APScheduler sleeps until a time of day, which a step back moves into the future."""
        while not self.stopping.wait(_PULSE_SECONDS):
            for job in self._scheduler.get_jobs():
                due, now = job.next_run_time, datetime.now(UTC)
                if due > now + job.trigger.pause:
                    job.modify(next_run_time=now)
            self._scheduler.wakeup()
