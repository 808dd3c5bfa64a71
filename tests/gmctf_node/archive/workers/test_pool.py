import os
import signal

import psutil
import pytest

from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.workers.pool import WorkerLostError, WorkerPool
from tests.support.environment import wait_for


@pytest.fixture
def make_pool(request):
    def make(size=1, **options):
        pool = WorkerPool(size, **options)
        request.addfinalizer(pool.close)
        return pool

    return make


def test_results_and_errors_come_back_from_another_process(make_pool):
    pool = make_pool(niceness=3)
    assert pool.run(bytes, 10**7) == bytes(10**7)
    with pytest.raises(ValueError, match="invalid literal"):
        pool.run(int, "x")
    assert pool.run(os.getpid) != os.getpid()
    assert pool.run(os.nice, 0) == min(19, os.nice(0) + 3)


def test_a_dying_worker_fails_its_own_task_and_no_other(make_pool, tmp_path):
    pool = make_pool(2)
    os.mkfifo(gate := tmp_path / "gate")
    patient = pool.submit(gate.read_text)
    with pytest.raises(WorkerLostError, match="died"):
        pool.run(signal.raise_signal, signal.SIGKILL)
    assert pool.run(abs, -1) == 1
    gate.write_text("still here")
    assert patient.result() == "still here"


def test_a_task_whose_worker_dies_is_tried_once_more(make_pool, tmp_path):
    def run(tries, deaths):
        script = f"echo >> {tries}; [ $(wc -l < {tries}) -gt {deaths} ] || kill -9 $PPID"
        return make_pool().run(os.system, script)

    assert run(tmp_path / "once", 1) == 0
    with pytest.raises(WorkerLostError):
        run(tmp_path / "always", 9)
    assert (tmp_path / "always").read_text() == "\n\n"


def test_a_hung_worker_is_replaced(make_pool):
    with pytest.raises(WorkerLostError, match="no answer"):
        make_pool(task_seconds=0.2).run(signal.pause)


def test_an_idle_worker_leaves_and_another_comes_when_needed(make_pool):
    pool = make_pool(idle_seconds=0.05)
    first = pool.run(os.getpid)
    wait_for(lambda: not psutil.pid_exists(first), "the idle worker to leave")
    assert pool.run(os.getpid) != first


def test_closing_ends_running_and_waiting_tasks(make_pool):
    pool = make_pool()
    futures = [pool.submit(signal.pause) for _ in range(2)]
    pool.close()
    assert all(isinstance(future.exception(), UnavailableError) for future in futures)
