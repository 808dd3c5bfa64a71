"""python -m benchmarks.web [metadata] [ohif]: DICOMweb beside Orthanc's plugin."""

import argparse
import statistics
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import httpx
from selenium.webdriver.remote.webdriver import WebDriver

from benchmarks.node.studies import Study, shared_study, spool
from benchmarks.report import figure, heading
from tests.support.browser import WEBGL, chromium
from tests.support.node import NodeProcess, run, write_config
from tests.support.ohif import Ohif, running_ohif
from tests.support.orthanc import DICOMWEB, JPEG_LS_AT_REST, running_orthanc
from tests.support.relay import Relay

LINK_BITS_PER_SECOND = 10_000_000
LINK_DELAY_SECONDS = 0.01
_METADATA_RUNS, _OHIF_RUNS = 9, 7
_PEER = "Orthanc, lossless"
_SOURCES = {
    _PEER: "original",
    "gmctf-node, lossless": "original",
    "gmctf-node, preview": "preview",
    "gmctf-node, quick look": "quick",
}
# From OHIF's first request to the end of its last frame, by the browser's clock.
_SECONDS_TO_LOAD = """
const calls = performance.getEntriesByType("resource").filter((c) => c.name.includes("/dicom-web"));
const frames = calls.filter((call) => call.name.includes("/frames/"));
return (Math.max(...frames.map((frame) => frame.responseEnd)) - calls[0].startTime) / 1000;
"""
_KEEP_ALL_TIMINGS = {"source": "performance.setResourceTimingBufferSize(100000)"}


class Servers(NamedTuple):
    """The HTTP ports of two archives that hold one study: packed, and in JPEG-LS."""

    node: int
    orthanc: int


class Load(NamedTuple):
    seconds: float
    frames: int
    size: int


@contextmanager
def serving(scratch: Path) -> Iterator[Servers]:
    """Newly started, so that neither has anything in a cache of its own."""
    with (
        NodeProcess(write_config(scratch / "node")) as node,
        running_orthanc(scratch / "orthanc", **DICOMWEB, **JPEG_LS_AT_REST) as orthanc,
    ):
        yield Servers(node.http_port, orthanc.http_port)


def fill(study: Study, scratch: Path) -> None:
    config = write_config(scratch / "node")
    spool(config, [study])
    run("recompress", "--config", config)
    with running_orthanc(scratch / "orthanc", **JPEG_LS_AT_REST) as orthanc:
        for path in study.paths:
            orthanc.rest("POST", "/instances", path.read_bytes())


def metadata(study: Study, scratch: Path) -> None:
    heading(f"Metadata of the largest series of {study.name}, gzip, median of {_METADATA_RUNS}")
    with (
        serving(scratch) as servers,
        httpx.Client(trust_env=False, headers={"Accept-Encoding": "gzip"}, timeout=60) as client,
    ):
        seconds: dict[int, list[float]] = {port: [] for port in servers}
        sizes = {}
        path = f"/dicom-web/studies/{study.uid}/series"
        listed = client.get(f"http://127.0.0.1:{servers.node}{path}").json()
        largest = max(listed, key=lambda series: series["00201209"]["Value"])
        path += f"/{largest['0020000E']['Value'][0]}/metadata"
        for port in servers * _METADATA_RUNS:
            started = time.perf_counter()
            response = client.get(f"http://127.0.0.1:{port}{path}").raise_for_status()
            seconds[port].append(time.perf_counter() - started)
            sizes[port] = response.num_bytes_downloaded
    ours, theirs = (statistics.median(seconds[port]) for port in servers)
    figure("on the wire, gmctf-node", sizes[servers.node] / 1000, "kB")
    figure("on the wire, Orthanc", sizes[servers.orthanc] / 1000, "kB")
    figure("time, gmctf-node", 1000 * ours, "ms")
    figure("time, gmctf-node / Orthanc", ours / theirs)


def ohif(study: Study, scratch: Path) -> None:
    """Only DICOMweb crosses the slow link: a browser keeps OHIF's own files."""
    heading(f"OHIF loads {study.name} at 10 Mbit/s and 20 ms round trip, median of {_OHIF_RUNS}")
    loads: dict[str, list[Load]] = {name: [] for name in _SOURCES}
    with chromium(WEBGL) as browser:
        browser.set_window_size(900, 600)
        browser.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", _KEEP_ALL_TIMINGS)
        _load(browser, study, scratch, _PEER)  # warms the browser up
        for number in range(_OHIF_RUNS):
            for name in reversed(_SOURCES) if number % 2 else _SOURCES:
                loads[name].append(_load(browser, study, scratch, name))
    theirs = statistics.median(load.seconds for load in loads[_PEER])
    for name, runs in loads.items():
        times = [load.seconds for load in runs]
        figure(f"{name}, {runs[0].frames} frames", statistics.median(times), "s")
        figure("  slowest run less fastest", max(times) - min(times), "s")
        figure("  time / Orthanc's", statistics.median(times) / theirs)
        figure("  on the wire", runs[0].size / 1e6, "MB")


def _load(browser: WebDriver, study: Study, scratch: Path, name: str) -> Load:
    with ExitStack() as stack:
        servers = stack.enter_context(serving(scratch))
        port = servers.orthanc if name == _PEER else servers.node
        link = stack.enter_context(Relay(port, LINK_BITS_PER_SECOND, LINK_DELAY_SECONDS))
        site = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=scratch)))
        viewer = Ohif(browser, stack.enter_context(running_ohif(site, link.port)))
        viewer.open(_SOURCES[name], study.uid)
        frames = viewer.wait_for_series()
        load = Load(browser.execute_script(_SECONDS_TO_LOAD), frames, link.down)
        browser.get("about:blank")
        return load


PARTS = {"metadata": metadata, "ohif": ohif}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--study", default="ge-sunnybrook-03", help="a folder of ../shared/data")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    warnings.filterwarnings("ignore", module="pydicom")  # the Sunnybrook UIDs have leading zeros
    study = shared_study(arguments.study)
    with tempfile.TemporaryDirectory(prefix="gmctf-benchmark-") as scratch:
        fill(study, Path(scratch))
        for part in arguments.parts or PARTS:
            PARTS[part](study, Path(scratch))


if __name__ == "__main__":
    main()
