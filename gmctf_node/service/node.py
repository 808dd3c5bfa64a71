"""Start and stop the archive, the listeners and the background jobs as one."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Protocol, Self

from gmctf_node.archive.archive import Archive
from gmctf_node.dimse.server import DicomServer
from gmctf_node.jobs import upkeep
from gmctf_node.jobs.forwarding import schedule_forwarding
from gmctf_node.jobs.scheduler import Scheduler
from gmctf_node.jobs.scrub import schedule_scrubbing
from gmctf_node.remote.forward.forwarder import Forwarder
from gmctf_node.service.codecs import CodecWatch
from gmctf_node.settings import Settings

logger = logging.getLogger(__name__)

PACKER_NICENESS = 10  # scanners and readers come before packing
WARM_UP_SECONDS = 8  # enough to load the compiled codec; compiling it goes on in the background
RECOVERY_SECONDS = 10  # listing a large archive takes longer, and goes on in the background
COMMITMENT_SECONDS = 1
CODEC_CHECK_SECONDS = 30


class Service(Protocol):
    """What talks to the outside: the DICOM server, the web server or the forwarder."""

    def start(self) -> None: ...
    def reload(self, settings: Settings) -> None: ...
    def stop(self, timeout: float) -> None: ...


class Node:
    """Entering the context starts the node. Without `listen` it is a worker that only packs."""

    def __init__(self, settings: Settings, *, listen: bool = True) -> None:
        self.settings = settings
        self.archive = Archive(settings, create=listen, packer_niceness=PACKER_NICENESS * listen)
        self.scheduler = Scheduler(settings.jobs.hours)
        self.http_port: int | None = None
        self._listen = listen
        self._codecs = CodecWatch(self.archive.warm_up)
        self._services: list[Service] = []

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.callback(self._stop)
            self._start()
            stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    def reload(self, settings: Settings) -> None:
        """Take over the peers and certificates of `settings`."""
        for service in self._services:
            service.reload(settings)

    def _start(self) -> None:
        if self._listen:
            self._start_serving()
        else:
            self.archive.require_complete_index()
        if self.settings.recompress.workers or not self._listen:
            upkeep.schedule_packing(self.scheduler, self.archive)
        upkeep.schedule_recovery(self.scheduler, self.archive)
        self.scheduler.start()

    def _start_serving(self) -> None:
        archive, settings = self.archive, self.settings
        archive.audit.check()
        self._codecs.start(try_all=settings.http.enabled)  # for /health
        self._recover()
        archive.apply_duplicate_policy()
        if not self._codecs.wait(WARM_UP_SECONDS):
            logger.info(
                "compiling the codec, once per installation; the node can receive meanwhile"
            )
        self.dicom = DicomServer(settings, archive)
        self._start_service(self.dicom)
        self.scheduler.every(
            COMMITMENT_SECONDS, "commitment reports", self.dicom.deliver_commitment_reports
        )
        if settings.http.enabled:
            from gmctf_node.web.server import WebServer  # workers and the demo do without it

            checks = {"codecs": self._codecs.fault, "scheduler": self.scheduler.stall}
            self._start_service(web := WebServer(settings, archive, checks=checks))
            self.http_port = web.port
        forwarder = Forwarder(settings, archive)
        self._start_service(forwarder)
        schedule_forwarding(self.scheduler, forwarder)
        self.scheduler.every(CODEC_CHECK_SECONDS, "codecs", self._codecs.retry)
        schedule_scrubbing(self.scheduler, archive)
        upkeep.schedule_upgrade(self.scheduler, archive)

    def _recover(self) -> None:
        """Half an index gives wrong answers: only a search that finds nothing is left running."""
        must_end = threading.Event()
        if self.archive.has_lost_its_index():
            must_end.set()
        task = partial(upkeep.recover, self.archive, on_file=must_end.set)
        recovery = threading.Thread(target=self.scheduler.run, args=["recovery", task], daemon=True)
        recovery.start()
        recovery.join(RECOVERY_SECONDS)
        if must_end.is_set():
            recovery.join()
        self.archive.require_complete_index()

    def _start_service(self, service: Service) -> None:
        service.start()
        self._services.append(service)

    def _stop(self) -> None:
        self.scheduler.stopping.set()
        self.archive.stop_packing()
        self._codecs.close()
        with ThreadPoolExecutor() as stoppers:
            for service in self._services:
                stoppers.submit(service.stop, self.settings.stop_seconds)
        self.scheduler.stop()
        self.archive.close()
