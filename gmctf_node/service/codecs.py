"""Whether each codec can load. Most load on first use, which may be months after an upgrade."""

import importlib
import pkgutil
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from functools import partial

from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.workers.pool import WorkerPool
from gmctf_node.errors import NodeError

_NICENESS = 19


def _load_profile(name: str) -> None:
    importlib.import_module("numba")  # a warm compile cache hides its loss until the next upgrade
    package = importlib.import_module(f"codec.{name}")
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        importlib.import_module(module.name)


def _load_paper_profile() -> None:
    from codec.paper.openjpeg import binding

    _load_profile("paper")
    binding()


def _load(*modules: str) -> None:
    for module in modules:
        importlib.import_module(module)


CODECS: dict[str, Callable[[], None]] = {
    "archive profile": partial(_load_profile, "archive"),
    "first archive profile": partial(_load_profile, "version1"),
    "paper profile": _load_paper_profile,
    "JPEG": partial(_load, "gdcm", "PIL.Image"),
    "JPEG-LS": partial(_load, "jpeg_ls"),
    "JPEG 2000": partial(_load, "openjpeg", "pylibjpeg"),
    "Zstandard": partial(_load, "zstandard"),
}


def loading_fault(worker: WorkerPool) -> str | None:
    """Loads them all in another process, so that neither their memory nor a crash stays."""
    return _described({name: worker.submit(load).exception() for name, load in CODECS.items()})


def _described(errors: dict[str, BaseException | None]) -> str | None:
    """No instance is involved, so the message of any error may be shown."""
    causes = [
        f"{name} cannot load ({' '.join(str(error).split()) or type(error).__name__})"
        for name, error in errors.items()
        if error
    ]
    return "; ".join(causes) or None


class CodecWatch:
    """Tells /health whether the codecs load, and tries again for as long as one does not."""

    def __init__(self, warm_up: Callable[[], list[Future[None]]]) -> None:
        self._warm_up = warm_up
        self._warming: list[Future[None]] = []
        self._loading_fault: str | None = None
        self._worker = WorkerPool(1)
        self._first_try = threading.Thread(target=self._try_loading, name="codecs", daemon=True)

    def start(self, *, try_all: bool = True) -> None:
        """The decoders load their kernels or compile them, and a spare process may try all."""
        self._warming = self._warm_up()
        if try_all:
            self._first_try.start()

    def wait(self, seconds: float) -> bool:
        """Until the machine is free for the first request. False if the decoders are not."""
        deadline = time.monotonic() + seconds
        is_warm = not wait(self._warming, seconds).not_done
        if self._first_try.is_alive():
            self._first_try.join(deadline - time.monotonic())
        return is_warm

    def retry(self) -> None:
        if self._warming_fault():
            self._warming = self._warm_up()
        if self._loading_fault:
            self._worker = WorkerPool(1, niceness=_NICENESS)
            self._try_loading()
        if fault := self.fault():
            raise NodeError(fault)

    def fault(self) -> str | None:
        return self._loading_fault or self._warming_fault()

    def close(self) -> None:
        self._worker.close()

    def _try_loading(self) -> None:
        with closing(self._worker), suppress(UnavailableError):  # closed, as the node stops
            self._loading_fault = loading_fault(self._worker)

    def _warming_fault(self) -> str | None:
        errors = (each.exception() for each in self._warming if each.done())
        return _described({"a decoder": next(filter(None, errors), None)})
