"""The one cache of decoded groups of frames, which the workers fill."""

import threading
import time
from collections import OrderedDict
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from gmctf_node.archive.workers.decoding import Group, decode
from gmctf_node.archive.workers.pool import WorkerPool

IDLE_SECONDS = 60


class GroupCache:
    """Has the workers decode groups, each once, and keeps the latest up to `capacity` bytes.

    It empties itself when nothing has been asked for in `idle_seconds`.
    """

    def __init__(
        self, decoders: WorkerPool, capacity: int, idle_seconds: float = IDLE_SECONDS
    ) -> None:
        self.decoders, self._capacity = decoders, capacity
        self._lock = threading.RLock()
        self._decoding: dict[Group, Future[Any]] = {}
        self._cached: OrderedDict[Group, Future[Any]] = OrderedDict()
        self._cached_bytes = 0
        self._idle_seconds, self._last_used = idle_seconds, 0.0
        self._is_watched = False
        self._ahead = ThreadPoolExecutor(1, "decoding ahead")

    def request(self, group: Group) -> Future[Any]:
        """Start decoding, unless that is under way or done."""
        with self._lock:
            self._last_used = time.monotonic()
            if group in self._cached:
                self._cached.move_to_end(group)
                return self._cached[group]
            future = self._decoding.get(group)
            if future is None or (future.done() and future.exception()):
                future = self.decoders.submit(decode, group)
                self._decoding[group] = future
                future.add_done_callback(lambda done: self._file(group, done))
            return future

    def expect(self, groups: Iterable[Group]) -> Future[None]:
        """Decode them in the background, in case they are requested.

        That takes one worker at most, and ends once the cache is half full or a group fails.
        """
        return self._ahead.submit(self._fill, groups)

    def _fill(self, groups: Iterable[Group]) -> None:
        for group in groups:
            if 2 * self._cached_bytes >= self._capacity:
                return
            future = self.request(group)
            future.result()
            self._file(group, future)  # its callback may not have run yet

    def _file(self, group: Group, future: Future[Any]) -> None:
        with self._lock:
            if self._decoding.get(group) is future:
                del self._decoding[group]
            if future.exception() is None and group not in self._cached:
                self._cached[group] = future
                self._cached_bytes += _size(future)
            while self._cached_bytes > self._capacity:
                self._cached_bytes -= _size(self._cached.popitem(last=False)[1])
            if not self._is_watched:
                self._is_watched = True
                self._watch()

    def _watch(self) -> None:
        with self._lock:
            left = self._last_used + self._idle_seconds - time.monotonic()
            if left > 0:
                timer = threading.Timer(left, self._watch)
                timer.daemon = True
                timer.start()
            else:
                self._cached.clear()
                self._cached_bytes, self._is_watched = 0, False


def _size(decoded: Future[Any]) -> int:
    return sum(memoryview(frame).nbytes for frame in decoded.result())
