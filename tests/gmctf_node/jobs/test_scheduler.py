import threading
from datetime import time

import pytest

from gmctf_node.errors import NodeError
from gmctf_node.jobs.scheduler import MAX_TASKS, Scheduler, within_hours
from tests.support.environment import wait_for


@pytest.mark.parametrize(
    ("hours", "inside", "outside"),
    [
        ("22:00-06:00", ["22:00", "23:59", "00:00", "05:59"], ["06:00", "12:00", "21:59"]),
        ("9:30 - 17:00", ["09:30", "16:59"], ["09:29", "17:00", "00:00"]),
        ("20:00-00:00", ["20:00", "23:59"], ["00:00", "19:59"]),
        (None, ["00:00", "12:00"], []),
    ],
)
def test_hours_may_span_midnight(hours, inside, outside):
    allowed = [each for each in inside + outside if within_hours(hours, time.fromisoformat(each))]
    assert allowed == inside


def test_a_lasting_fault_is_logged_once_and_the_job_goes_on(caplog):
    outcomes, done = [NodeError("no database")] * 3, threading.Event()

    def task():
        if outcomes:
            raise outcomes.pop()
        done.set()

    scheduler = Scheduler(None)
    scheduler.every(0.01, "packing", task)
    scheduler.start()
    assert done.wait(60)
    scheduler.stop()
    assert caplog.messages.count("packing: no database") == 1
    assert not scheduler.may_work()


def test_it_says_when_no_job_starts_any_more():
    scheduler, freed = Scheduler(None, stall_seconds=1.5), threading.Event()
    for number in range(MAX_TASKS):
        scheduler.every(1000, f"hanging {number}", freed.wait)
    assert scheduler.stall() is None
    scheduler.start()
    try:
        assert "no background job" in wait_for(scheduler.stall, "the stall to show")
    finally:
        freed.set()
    wait_for(lambda: scheduler.stall() is None, "the jobs to go on")
    scheduler.stop()
