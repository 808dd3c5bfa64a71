"""/health, /metrics, and the figures at the top of the page."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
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
from gmctf_node.settings import Right
from gmctf_node.web.context import may
from gmctf_node.web.streaming import json_response

logger = logging.getLogger(__name__)

Checks = Mapping[str, Callable[[], str | None]]
"""By name; each returns its fault in one line, or None."""

STATUS_SECONDS = 3.0
HEALTH_SECONDS = 1.0
HEALTH_TIMEOUT_SECONDS = 5.0
# A large index takes longer to count, and is then counted less often.
STATUS_REST_FACTOR = 20
_TIMED_OUT = "no answer in time"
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
    """Answers from recent probes and counts, so that asking often costs the archive little."""

    def __init__(self, archive: Archive, checks: Checks) -> None:
        self._archive, self._checks = archive, checks
        self._checked = ("index", "disk", *checks)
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
        faults = probe.result() if probe.done() else dict.fromkeys(self._checked, _TIMED_OUT)
        if faults != self._logged_faults:
            self._logged_faults = faults
            causes = "; ".join(f"{name}: {cause}" for name, cause in faults.items())
            logger.log(logging.ERROR if faults else logging.INFO, "health: %s", causes or "ok")
        states = {name: "failing" if name in faults else "ok" for name in self._checked}
        return JSONResponse(
            {"status": "failing" if faults else "ok"} | states, 503 if faults else 200
        )

    def metrics(self, _: Request) -> Response:
        text = generate_latest(self._archive.metrics.registry) + generate_latest(self._registry)
        return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)

    def overview(self, request: Request) -> Response:
        """Problems name studies and patients, so only a user who may search is told which."""
        status, title = self._recent_status(), self._archive.settings.dicom.ae_title
        about = {"ratio": status.ratio, "ae_title": title, "version": version("gmctf-node")}
        found = asdict(status) | about
        if not may(request, Right.FIND):
            found["problems"] = [{"kind": p.kind, "count": p.count} for p in status.problems]
        return json_response(found)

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
                rest = max(STATUS_SECONDS, STATUS_REST_FACTOR * (time.monotonic() - started))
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
            faults = {name: fault for name, check in self._checks.items() if (fault := check())}
            result.set_result(self._archive.check_health() | faults)
        except Exception as error:
            result.set_exception(error)
