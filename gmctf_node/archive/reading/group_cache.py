"""Read instances out of packs: workers decode groups of frames, behind a cache of bounded size."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from gmctf_node.archive.workers import decoding
from gmctf_node.archive.workers.pool import WorkerPool
from transfer_syntax import Pack

Frames = NDArray[Any]
DEFAULT_CACHE_BYTES = 64 * 2**20


class Group(NamedTuple):
    """A file name is never used twice, so what is cached under one cannot go stale."""

    path: Path
    number: int
    preview: bool


class GroupCache:
    def __init__(self, decoders: WorkerPool, capacity: int = DEFAULT_CACHE_BYTES) -> None:
        self._decoders, self._capacity = decoders, capacity
        self._lock = threading.RLock()
        self._decoding: dict[Group, Future[Frames]] = {}
        self._cached: OrderedDict[Group, Future[Frames]] = OrderedDict()
        self._cached_bytes = 0

    def request(self, group: Group) -> Future[Frames]:
        """Start decoding, unless that is under way or done."""
        with self._lock:
            if group in self._cached:
                self._cached.move_to_end(group)
                return self._cached[group]
            future = self._decoding.get(group)
            if future is None or (future.done() and future.exception()):
                future = self._decoders.submit(decoding.decode_group, *group)
                self._decoding[group] = future
                future.add_done_callback(lambda done: self._file(group, done))
            return future

    def decoded(self, group: Group, requested: Future[Frames] | None = None) -> Frames:
        return (requested or self.request(group)).result()

    def _file(self, group: Group, future: Future[Frames]) -> None:
        with self._lock:
            if self._decoding.get(group) is future:
                del self._decoding[group]
            if future.exception() is None:
                self._cached[group] = future
                self._cached_bytes += future.result().nbytes
            while self._cached_bytes > self._capacity:
                self._cached_bytes -= self._cached.popitem(last=False)[1].result().nbytes


def read_member(
    pack: Pack, path: Path, index: int, preview: bool, decoded: Callable[[Group], Frames]
) -> Iterator[bytes]:
    read = pack.read_preview if preview else pack.read
    return read(index, lambda number: decoded(Group(path, number, preview)))
