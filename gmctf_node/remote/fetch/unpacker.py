"""Decode packs on other threads while the next ones arrive."""

import logging
import os
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, Self

from gmctf_node.layered.request import Layer
from gmctf_node.remote.fetch.folder import StudyFolder
from gmctf_node.remote.fetch.results import UnusableError

logger = logging.getLogger(__name__)

_COMPILING_AFTER_SECONDS = 3
_MOST_THREADS = 4  # the kernels release the GIL; the work on headers does not


class Unpacked(NamedTuple):
    names: list[str]
    problem: str = ""


class Unpacker:
    def __init__(self, folder: StudyFolder) -> None:
        self._folder = folder
        self._threads = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
        self._loading = threading.Lock()
        self._is_preparing = self._is_loaded = False
        self._tasks: dict[str, Future[Unpacked]] = {}
        self._failure: BaseException | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._threads.shutdown(wait=kind is not KeyboardInterrupt, cancel_futures=True)

    def prepare(self) -> None:
        """Start to load the codec, while the link is busy."""
        if not self._is_preparing:
            self._is_preparing = True
            self._threads.submit(self._load)

    def submit(self, uid: str, instances: int) -> None:
        """Raises what ended an earlier task, such as a full disk."""
        if self._failure:
            raise self._failure
        self._tasks[uid] = self._threads.submit(self._unpack, uid, instances)

    def finish(self) -> dict[str, Unpacked]:
        """Wait for the packs submitted since the last call."""
        tasks, self._tasks = self._tasks, {}
        return {uid: task.result() for uid, task in tasks.items()}

    def _load(self) -> None:
        with self._loading:
            from gmctf_node.remote.fetch import packs

            if not self._is_loaded:
                notice = threading.Timer(_COMPILING_AFTER_SECONDS, _explain_the_wait)
                notice.start()
                try:
                    packs.load_codec()
                finally:
                    notice.cancel()
                self._is_loaded = True

    def _unpack(self, uid: str, instances: int) -> Unpacked:
        self._load()
        from gmctf_node.remote.fetch import packs

        try:
            unpacked = Unpacked(packs.unpack(self._folder, uid, instances))
        except UnusableError as error:
            unpacked = Unpacked([], str(error))
        except BaseException as error:
            self._failure = error
            raise
        if unpacked.problem or self._folder.layer is Layer.LOSSLESS:
            self._folder.remove_packs([uid])
        return unpacked


def _explain_the_wait() -> None:
    logger.warning("the codec is slow to load; it is compiled once per installation")
