"""Run a node as the whole of this process, until a signal ends it."""

import gc
import logging
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from pydantic import BaseModel

from gmctf_node.errors import NodeError, cause_of
from gmctf_node.service import systemd
from gmctf_node.service.node import Node
from gmctf_node.service.resources import raise_open_file_limit
from gmctf_node.settings import Settings

logger = logging.getLogger(__name__)

STOP_GRACE_SECONDS = 5  # beyond `stop_seconds`, for whatever still hangs
_HANDLED = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
RELOADED_SETTINGS = (
    "peers",
    "dicom.ae_title",
    "dicom.preview_ae_title",
    "dicom.quick_ae_title",
    "dicom.timeout_seconds",
    "dicom.idle_seconds",
    "dicom.tls",
    "http.users",
    "http.host_names",
    "http.allowed_origins",
    "http.tls",
    "limits.associations",
    "limits.pdu_kib",
    "log.level",
)


def run(
    load_settings: Callable[[], Settings], on_ready: Callable[[Node], None], *, listen: bool = True
) -> None:
    """SIGTERM and SIGINT stop the node; SIGHUP reloads peers and certificates."""
    signals = _Signals()
    raise_open_file_limit()
    settings = load_settings()
    with Node(settings, listen=listen) as node:
        signals.stop_within(settings.stop_seconds + STOP_GRACE_SECONDS)
        gc.freeze()  # or each full collection walks all imported modules, in the middle of a store
        on_ready(node)
        systemd.notify("READY=1")
        while signals.wait() == signal.SIGHUP:
            _reload(node, load_settings)
        logger.info("stopping")


class _Signals:
    """Hands signals to the main thread, and ends the process if a stop takes too long.

    That is safe at any moment: all that was acknowledged is durable, and all else is recovered.
    """

    def __init__(self) -> None:
        self._stop_seconds = 0.0  # a start may index files for hours, and has nothing to finish
        self._received: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._stops: queue.SimpleQueue[int] = queue.SimpleQueue()
        threading.Thread(target=self._enforce_stop, name="stop-deadline", daemon=True).start()
        # Through a pipe, since a Python handler does not run if its signal comes just before
        # the main thread blocks.
        reading_end, writing_end = os.pipe()
        os.set_blocking(writing_end, False)
        signal.set_wakeup_fd(writing_end)
        threading.Thread(target=self._relay, args=[reading_end], daemon=True).start()
        for number in _HANDLED:
            signal.signal(number, lambda *_: None)

    def stop_within(self, seconds: float) -> None:
        self._stop_seconds = seconds

    def wait(self) -> int:
        """Feeds systemd's watchdog meanwhile, by a clock that nobody sets."""
        seconds = systemd.watchdog_seconds()
        while seconds:
            systemd.notify("WATCHDOG=1")
            with suppress(queue.Empty):
                return self._received.get(timeout=seconds / 3)
        return self._received.get()

    def _relay(self, pipe: int) -> None:
        while True:
            if (number := os.read(pipe, 1)[0]) in _HANDLED:
                self._received.put(number)
                if number != signal.SIGHUP:
                    self._stops.put(number)

    def _enforce_stop(self) -> None:
        self._stops.get()
        systemd.notify_stopping(self._stop_seconds + STOP_GRACE_SECONDS)
        deadline = time.monotonic() + self._stop_seconds
        with suppress(queue.Empty):  # a second Ctrl-C does not wait
            while self._stops.get(timeout=max(0, deadline - time.monotonic())) != signal.SIGINT:
                pass
        logger.warning("stopping now; unfinished work is left to the next start")
        os._exit(0)


def _reload(node: Node, load_settings: Callable[[], Settings]) -> None:
    systemd.notify_reloading()
    try:
        settings = load_settings()
        node.reload(settings)
    except Exception as error:  # no mistake in a file may end a running node
        is_unforeseen = not isinstance(error, NodeError)
        logger.error(
            "not reloaded, the old settings stay: %s", cause_of(error), exc_info=is_unforeseen
        )
        systemd.notify("READY=1", "STATUS=The last reload failed; see the log")
        return
    logger.info("reloaded peers and certificates")
    if waiting := ", ".join(_changes_for_a_restart(node.settings, settings)):
        logger.warning("these changes take effect at the next start: %s", waiting)
    systemd.notify("READY=1", f"STATUS=Restart to apply {waiting}" if waiting else "STATUS=")


def _changes_for_a_restart(old: BaseModel, new: BaseModel, prefix: str = "") -> Iterator[str]:
    for name, value in new:
        key, before = prefix + name, getattr(old, name)
        if key in RELOADED_SETTINGS or value == before:
            continue
        if isinstance(value, BaseModel) and isinstance(before, BaseModel):
            yield from _changes_for_a_restart(before, value, f"{key}.")
        else:
            yield key
