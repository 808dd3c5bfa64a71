"""/health, /metrics, and the figures at the top of the page."""

import asyncio
import logging
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import asdict
from importlib.metadata import version

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, generate_latest
from prometheus_client.metrics_core import GaugeMetricFamily, Metric
from prometheus_client.process_collector import ProcessCollector
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.monitoring.status import ProblemKind, Status

logger = logging.getLogger(__name__)

STATUS_SECONDS = 3.0
HEALTH_SECONDS = 1.0
HEALTH_TIMEOUT_SECONDS = 5.0
# A large index takes longer to count, and is then counted less often.
_STATUS_REST_FACTOR = 20
_PARTS = ("index", "disk")
_GAUGES = (
    ("patients", "patients", "Patients in the archive"),
    ("studies", "studies", "Studies in the archive"),
    ("instances", "instances", "Original instances in the archive"),
    ("previews", "previews", "Preview instances on offer"),
    ("packs", "packs", "Pack files"),
    ("backlog_instances", "waiting", "Instances that wait in the spool"),
    ("backlog_oldest_seconds", "oldest_waiting_seconds", "Age of the oldest in the spool"),
    ("outbox_deliveries", "queued", "Forwardings and commitment reports to deliver"),
    ("original_bytes", "received_bytes", "Size of all instances as they were received"),
    ("stored_bytes", "stored_bytes", "Size of the files that hold them"),
    ("compression_ratio", "ratio", "Original bytes for each stored byte"),
    ("free_bytes", "free_bytes", "Free space for the data directory"),
)


class Monitor:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._counting = threading.Lock()
        self._status: tuple[float, Status] | None = None
        self._probe: tuple[float, Future[dict[str, str]]] | None = None
        self._logged_faults: dict[str, str] = {}
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    async def health(self, _: Request) -> Response:
        """Open to all, so the causes go to the log alone."""
        probe = asyncio.wrap_future(self._recent_probe())
        await asyncio.wait([probe], timeout=HEALTH_TIMEOUT_SECONDS)
        faults = probe.result() if probe.done() else dict.fromkeys(_PARTS, "no answer in time")
        if faults != self._logged_faults:
            self._logged_faults = faults
            causes = "; ".join(f"{part}: {cause}" for part, cause in faults.items())
            logger.log(logging.ERROR if faults else logging.INFO, "health: %s", causes or "ok")
        parts = {part: "failing" if part in faults else "ok" for part in _PARTS}
        return JSONResponse(
            {"status": "failing" if faults else "ok"} | parts, 503 if faults else 200
        )

    def metrics(self, _: Request) -> Response:
        text = generate_latest(self._archive.metrics.registry) + generate_latest(self._registry)
        return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)

    def overview(self, _: Request) -> Response:
        status, title = self._recent_status(), self._archive.settings.dicom.ae_title
        about = {"ratio": status.ratio, "ae_title": title, "version": version("gmctf-node")}
        return JSONResponse(asdict(status) | about)

    def collect(self) -> Iterator[Metric]:
        """When the index is down, the counters are still served and `gmctf_up` says so."""
        try:
            status = self._recent_status()
        except (UnavailableError, OSError):
            status = None
        yield GaugeMetricFamily("gmctf_up", "Whether the archive can be read", status is not None)
        if status is None:
            return
        for name, field, meaning in _GAUGES:
            yield GaugeMetricFamily(f"gmctf_{name}", meaning, getattr(status, field))
        problems = GaugeMetricFamily("gmctf_problems", "Problems in `status`", labels=["kind"])
        for kind in ProblemKind:
            problems.add_metric([kind], sum(problem.kind == kind for problem in status.problems))
        yield problems

    def _recent_status(self) -> Status:
        with self._counting:
            started = time.monotonic()
            if self._status is None or self._status[0] <= started:
                status = self._archive.status()
                rest = max(STATUS_SECONDS, _STATUS_REST_FACTOR * (time.monotonic() - started))
                self._status = started + rest, status
            return self._status[1]

    def _recent_probe(self) -> Future[dict[str, str]]:
        """One at a time in a thread of its own: a hung disk costs that thread and no more."""
        now = time.monotonic()
        if self._probe is None or (self._probe[1].done() and self._probe[0] <= now):
            result: Future[dict[str, str]] = Future()
            self._probe = now + HEALTH_SECONDS, result
            threading.Thread(target=self._check, args=[result], name="health", daemon=True).start()
        return self._probe[1]

    def _check(self, result: Future[dict[str, str]]) -> None:
        try:
            result.set_result(self._archive.check_health())
        except Exception as error:
            result.set_exception(error)
