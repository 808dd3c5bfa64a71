"""A pool of worker processes in which one that dies or hangs costs its own task a try, no more.

The standard library's pool fails every task when one process dies, cannot stop a hung one, and
keeps idle processes and their memory for ever.
"""

import os
import queue
import selectors
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.workers import channel

T = TypeVar("T")
_Task = tuple[Future[Any], Callable[..., Any], tuple[Any, ...]]

TASK_SECONDS = 3600
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# glibc would hand back a group's arrays after each task, and fault them in again for the next.
_REUSE_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**24), "MALLOC_TRIM_THRESHOLD_": str(2**25)}


class WorkerLostError(UnavailableError):
    """Two workers in turn died or hung over one task."""


class _Process:
    def __init__(self, niceness: int) -> None:
        self._connection, theirs = socket.socketpair()
        with theirs:
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-m", __package__, str(theirs.fileno()), str(niceness)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=_REUSE_MEMORY | os.environ | _ONE_THREAD,
            )

    @property
    def is_alive(self) -> bool:
        return self._child.poll() is None

    def call(self, function: Callable[..., T], arguments: tuple[Any, ...], seconds: float) -> T:
        try:
            channel.send(self._connection, (function, arguments))
            with selectors.DefaultSelector() as selector:
                selector.register(self._connection, selectors.EVENT_READ)
                if not selector.select(seconds):
                    self.kill()
                    raise WorkerLostError(f"a worker gave no answer in {seconds:g} s")
            result: T
            result, error = channel.receive(self._connection)()
        except (EOFError, ConnectionError):
            self.kill()
            raise WorkerLostError(f"a worker died (status {self._child.returncode})") from None
        if error is not None:
            raise error
        return result

    def kill(self) -> None:
        self._child.kill()
        self._child.wait()

    def close(self) -> None:
        with self._child, self._connection:
            self.kill()


class WorkerPool:
    """Runs functions in other processes. A task must bear being started twice.

    Processes start when they are first needed, and leave after `idle_seconds` without work.
    """

    def __init__(
        self,
        size: int,
        *,
        niceness: int = 0,
        idle_seconds: float | None = None,
        task_seconds: float = TASK_SECONDS,
    ) -> None:
        self.size = size
        self._niceness, self._idle_seconds, self._task_seconds = (
            niceness,
            idle_seconds,
            task_seconds,
        )
        self._tasks: queue.SimpleQueue[_Task | None] = queue.SimpleQueue()
        self._processes: dict[int, _Process] = {}
        self._threads: list[threading.Thread] = []
        self._lock = threading.Lock()
        self.is_closed = False

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        future: Future[T] = Future()
        with self._lock:
            self._refuse_if_closed()
            self._tasks.put((future, function, arguments))
            while (slot := len(self._threads)) < self.size:
                self._threads.append(threading.Thread(target=self._work, args=[slot], daemon=True))
                self._threads[slot].start()
        return future

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        return self.submit(function, *arguments).result()

    def close(self) -> None:
        """Stops at once: no task leaves anything behind that its caller does not own."""
        with self._lock:
            self.is_closed = True
            for process in self._processes.values():
                process.kill()
        for _ in self._threads:
            self._tasks.put(None)
        for thread in self._threads:
            thread.join()

    def _refuse_if_closed(self) -> None:
        if self.is_closed:
            raise UnavailableError("the node is stopping")

    def _work(self, slot: int) -> None:
        while self._run_next_task(slot):
            pass
        self._retire(slot)

    def _run_next_task(self, slot: int) -> bool:
        try:
            task = self._tasks.get(timeout=self._idle_seconds)
        except queue.Empty:
            self._retire(slot)
            return True
        if task is None:
            return False
        future, function, arguments = task
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(self._call(slot, function, arguments))
            except Exception as error:
                future.set_exception(error)
        return True

    def _call(self, slot: int, function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        try:
            return self._process(slot).call(function, arguments, self._task_seconds)
        except WorkerLostError:  # perhaps killed for memory, through no fault of this task
            return self._process(slot).call(function, arguments, self._task_seconds)

    def _process(self, slot: int) -> _Process:
        if slot in self._processes and not self._processes[slot].is_alive:
            self._retire(slot)
        with self._lock:
            self._refuse_if_closed()
            if slot not in self._processes:
                try:
                    self._processes[slot] = _Process(self._niceness)
                except OSError as error:
                    raise UnavailableError(f"cannot start a worker: {error.strerror}") from error
            return self._processes[slot]

    def _retire(self, slot: int) -> None:
        with self._lock:
            process = self._processes.pop(slot, None)
        if process:
            process.close()
