"""Reading a study over a slow link: `gmctf-node fetch` beside DCMTK's getscu from Orthanc.

    python -m benchmarks.wire [--runs N] [--data SET] [--mbit RATE] [--round-trip-ms MS]

Every transfer passes a loopback relay that is held to the given rate. A time runs from the start
of the client's process to its exit, so it includes start-up, decoding and writing the files.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pydicom

from benchmarks.datasets import CINE_SETS, SHARED_DATA
from benchmarks.report import figure, heading
from tests.support.dcmtk import ENVIRONMENT, Dcmtk
from tests.support.node import COMMAND, NodeProcess, write_config
from tests.support.orthanc import JPEG_LS_AT_REST, running_orthanc
from tests.support.relay import Relay

QUICK, GET_QUICK = "fetch --quick", "getscu +xu, quick look"
PREVIEW, REST, LOSSLESS = "fetch --preview", "fetch, after the preview", "fetch"
PLAIN, JPEG_LS = "Orthanc, uncompressed", "Orthanc, JPEG-LS"
# An installed package has its bytecode on disk.
_ENVIRONMENT = {k: v for k, v in ENVIRONMENT.items() if k != "PYTHONDONTWRITEBYTECODE"}
# Offered both, Orthanc accepts the uncompressed syntax and decodes what it holds.
_ONLY_JPEG_LS = JPEG_LS_AT_REST | {"AcceptedTransferSyntaxes": list(JPEG_LS_AT_REST.values())}
_POLL_SECONDS = 0.01


class Transfer(NamedTuple):
    first_file: float
    seconds: float
    size: float


@dataclass
class Link:
    bits_per_second: float | None = None
    delay: float = 0

    def time(self, port: int, command: Callable[[int], Sequence[str]], folder: Path) -> Transfer:
        """Run `command(port of the relay)`, which is to fill `folder`."""
        with Relay(port, self.bits_per_second, self.delay) as relay:
            started = time.perf_counter()
            with subprocess.Popen(
                command(relay.port), env=_ENVIRONMENT, stdout=subprocess.DEVNULL
            ) as client:
                while client.poll() is None and not _has_files(folder):
                    time.sleep(_POLL_SECONDS)
                first_file = time.perf_counter() - started
            if client.returncode:
                raise RuntimeError(f"{client.args!r} ended with {client.returncode}")
            return Transfer(first_file, time.perf_counter() - started, relay.down)


@dataclass
class Contest:
    """The same study in a node, in Orthanc, and in Orthanc as JPEG-LS."""

    study_uid: str
    ports: dict[str, int]

    def fetch(self, link: Link, out: Path, *options: str) -> Transfer:
        def command(port: int) -> list[str]:
            where = f"GMCTF@127.0.0.1:{port}", "--study", self.study_uid, "--out", str(out)
            return [*COMMAND, "fetch", *where, "--json", *options]

        folder = out / (options[0].lstrip("-") if options else "lossless")
        return link.time(self.ports[LOSSLESS], command, folder)

    def get(self, link: Link, out: Path, server: str) -> Transfer:
        def command(port: int) -> list[str]:
            keys = "-k", "QueryRetrieveLevel=STUDY", "-k", f"StudyInstanceUID={self.study_uid}"
            syntax = {JPEG_LS: ["--prefer-jls-lossless"], GET_QUICK: ["+xu"]}.get(server, [])
            called = "GMCTF_QUICK" if server == GET_QUICK else "ORTHANC"
            options = ["-S", "--bit-preserving", "--output-directory", str(out), *syntax, *keys]
            return list(Dcmtk(port, called=called).command("getscu", options))

        out.mkdir(parents=True)
        return link.time(self.ports[server], command, out)

    def run(self, link: Link, folder: Path, *, plain: bool) -> Iterator[tuple[str, Transfer]]:
        yield QUICK, self.fetch(link, folder / "steps", "--quick")
        yield GET_QUICK, self.get(link, folder / GET_QUICK, GET_QUICK)
        yield PREVIEW, self.fetch(link, folder / "steps", "--preview")
        yield REST, self.fetch(link, folder / "steps")
        yield JPEG_LS, self.get(link, folder / JPEG_LS, JPEG_LS)
        yield LOSSLESS, self.fetch(link, folder / "at-once")
        if plain:
            yield PLAIN, self.get(link, folder / PLAIN, PLAIN)


@contextmanager
def contest(folder: Path, files: list[Path]) -> Iterator[Contest]:
    with ExitStack() as stack:
        node = stack.enter_context(NodeProcess(write_config(folder / "node")))
        plain = stack.enter_context(running_orthanc(folder / "plain"))
        compressed = stack.enter_context(running_orthanc(folder / "jpeg-ls", **_ONLY_JPEG_LS))
        Dcmtk(node.port).store(*files)
        node.recompress()
        for orthanc in (plain, compressed):
            for file in files:
                orthanc.rest("POST", "/instances", file.read_bytes())
        ports = {LOSSLESS: node.port, PLAIN: plain.dicom_port, JPEG_LS: compressed.dicom_port}
        ports[GET_QUICK] = node.port
        yield Contest(pydicom.dcmread(files[0]).StudyInstanceUID, ports)


def check(folder: Path, files: list[Path]) -> None:
    """Every contestant must have delivered every pixel, in the syntax it is named for."""
    sources = {image.SOPInstanceUID: image for image in map(pydicom.dcmread, files)}
    for name in ("steps/lossless", "at-once/lossless", JPEG_LS, PLAIN):
        if name == PLAIN and not (folder / name).exists():
            continue
        images = [pydicom.dcmread(path) for path in (folder / name).iterdir()]
        if sorted(image.SOPInstanceUID for image in images) != sorted(sources) or not all(
            np.array_equal(image.pixel_array, sources[image.SOPInstanceUID].pixel_array)
            and image.file_meta.TransferSyntaxUID.is_compressed == (name == JPEG_LS)
            for image in images
        ):
            raise RuntimeError(f"{name} is not the study that was stored")


def measure(files: list[Path], link: Link, runs: int, plain: bool) -> dict[str, Transfer]:
    """Medians, after one run at full speed that fills every cache."""
    transfers = defaultdict(list)
    with tempfile.TemporaryDirectory() as scratch, contest(Path(scratch), files) as contestants:
        list(contestants.run(Link(), Path(scratch, "warm-up"), plain=plain))
        for number in range(runs):
            folder = Path(scratch, f"run-{number}")
            for name, transfer in contestants.run(link, folder, plain=plain):
                print(f"run {number + 1}, {name}: {transfer.seconds:.2f} s", file=sys.stderr)
                transfers[name].append(transfer)
            check(folder, files)
    return {
        name: Transfer(*map(statistics.median, zip(*each, strict=True)))
        for name, each in transfers.items()
    }


def show(medians: dict[str, Transfer], study_bytes: int) -> None:
    print(f"{'':28}{'first file':>12}{'all files':>12}{'bytes':>12}{'of the study':>14}")
    for name, (first_file, seconds, size) in medians.items():
        share = size / study_bytes
        print(f"{name:28}{first_file:10.2f} s{seconds:10.2f} s{size:12,.0f}{share:14.4f}")
    print()
    for name in QUICK, GET_QUICK, PREVIEW, LOSSLESS:
        sooner = medians[JPEG_LS].seconds / medians[name].seconds
        figure(f"{name}, sooner than Orthanc's JPEG-LS", sooner, "times")


def _has_files(folder: Path) -> bool:
    return folder.is_dir() and any(folder.iterdir())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--data", choices=CINE_SETS, default="ge-sunnybrook-03")
    parser.add_argument("--mbit", type=float, default=10)
    parser.add_argument("--round-trip-ms", type=float, default=0)
    parser.add_argument("--skip-uncompressed", action="store_true", help="it takes the longest")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="pydicom")  # the Sunnybrook UIDs have leading zeros
    files = sorted(filter(Path.is_file, (SHARED_DATA / options.data).rglob("*")))
    if not files:
        sys.exit(f"../shared/data/{options.data} is missing")
    link = Link(options.mbit * 1e6, options.round_trip_ms / 2000)
    medians = measure(files, link, options.runs, plain=not options.skip_uncompressed)
    study_bytes = sum(file.stat().st_size for file in files)
    heading(
        f"{options.data}: {len(files)} files, {study_bytes:,} bytes; {options.mbit:g} Mbit/s, "
        f"{options.round_trip_ms:g} ms added round trip; median of {options.runs}"
    )
    show(medians, study_bytes)


if __name__ == "__main__":
    main()
