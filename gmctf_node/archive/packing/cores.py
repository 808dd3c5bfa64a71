"""Sharing the packers' cores between tasks of one thread and tasks of several."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from gmctf_node.archive.workers.pool import WorkerPool

T = TypeVar("T")


class Cores:
    """Keeps as many threads at work as the pool has workers, which also bounds their memory."""

    def __init__(self, workers: WorkerPool) -> None:
        self._workers = workers
        self._free = threading.Semaphore(workers.size)
        self._turn = threading.Lock()

    def submit(self, threads: int, function: Callable[..., T], *arguments: Any) -> Future[T]:
        """Waits until that many cores are free."""
        with self._turn:  # or two tasks could each hold half of what they need
            for _ in range(threads):
                self._free.acquire()
        try:
            future = self._workers.submit(function, *arguments)
        except BaseException:
            self._free.release(threads)
            raise
        future.add_done_callback(lambda _: self._free.release(threads))
        return future
