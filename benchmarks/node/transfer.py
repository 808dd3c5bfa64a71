"""C-STORE and packed C-GET beside the first release and Orthanc.

Each run starts fresh servers in turn. A retrieve reads from the disk, not from the page cache.
"""

import shutil
import statistics
import subprocess
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from benchmarks.node.studies import (
    SPEED_SETS,
    Study,
    evict_from_page_cache,
    files_under,
    seconds,
    shared_study,
)
from benchmarks.report import figure, heading
from tests.support import node as commands
from tests.support.dcmtk import ENVIRONMENT, Dcmtk
from tests.support.orthanc import JPEG_LS_AT_REST, running_orthanc
from tests.support.released import released_environment

RUNS = 3
NODE, RELEASE, OLD_PACKS = "gmctf-node", "the first release", "gmctf-node, the release's packs"
PLAIN, JPEG_LS = "Orthanc, uncompressed", "Orthanc, JPEG-LS at rest"
Samples = defaultdict[tuple[str, str, str], list[float]]  # by study, what was timed, and server


def run_store(scratch: Path) -> None:
    studies = list(map(shared_study, SPEED_SETS))
    samples: Samples = defaultdict(list)
    for _ in range(RUNS):
        for server in (NODE, RELEASE, PLAIN, JPEG_LS):
            with _running(server, scratch / "run") as client:
                for study in studies:
                    taken = seconds(client.store, *study.paths)
                    samples[study.name, "C-STORE", server].append(taken)
            shutil.rmtree(scratch / "run")
    _show(studies, samples, "C-STORE", [(NODE, RELEASE), (NODE, PLAIN), (NODE, JPEG_LS)])


def run_get(scratch: Path) -> None:
    studies = list(map(shared_study, SPEED_SETS))
    folders = {name: scratch / str(n) for n, name in enumerate((NODE, RELEASE, PLAIN, JPEG_LS))}
    for server, folder in folders.items():
        _fill(server, folder, studies)
    folders[OLD_PACKS] = shutil.copytree(folders[RELEASE], scratch / "upgraded")
    commands.run("recompress", "--config", _config(folders[OLD_PACKS]))  # upgrades the index
    samples: Samples = defaultdict(list)
    for _ in range(RUNS):
        for server, folder in folders.items():
            evict_from_page_cache(folder)
            with _running(server, folder) as client:
                for study in studies:
                    for what, taken in _get(client, study, scratch / "out"):
                        samples[study.name, what, server].append(taken)
    pairs = [(NODE, RELEASE), (OLD_PACKS, RELEASE), (NODE, PLAIN), (NODE, JPEG_LS)]
    _show(studies, samples, "C-GET", pairs)


def _config(folder: Path) -> Path:
    """Nothing is packed unasked, since that would compete with what is timed."""
    return Path(commands.write_config(folder, recompress={"quiet_seconds": 3600}))


def _environment(server: str) -> dict[str, str] | None:
    return released_environment() if server == RELEASE else None


@contextmanager
def _running(server: str, folder: Path) -> Iterator[Dcmtk]:
    if server in (PLAIN, JPEG_LS):
        with running_orthanc(folder, **(JPEG_LS_AT_REST if server == JPEG_LS else {})) as orthanc:
            yield Dcmtk(orthanc.dicom_port, orthanc.ae_title)
    else:
        with commands.NodeProcess(_config(folder), env=_environment(server)) as node:
            yield Dcmtk(node.port)


def _fill(server: str, folder: Path, studies: Sequence[Study]) -> None:
    with _running(server, folder) as client:
        client.store(*(path for study in studies for path in study.paths))
    if server in (NODE, RELEASE):
        commands.run("recompress", "--config", _config(folder), env=_environment(server))


def _get(client: Dcmtk, study: Study, out: Path) -> Iterator[tuple[str, float]]:
    """Uncompressed, as getscu asks by default. Times count from the start of its process."""
    out.mkdir()
    keys = "-k", "QueryRetrieveLevel=STUDY", "-k", f"StudyInstanceUID={study.uid}"
    command = client.command("getscu", ["-S", "--bit-preserving", "-od", out, *keys])
    started = time.perf_counter()
    with subprocess.Popen(command, env=ENVIRONMENT) as getscu:
        while getscu.poll() is None and not any(out.iterdir()):
            time.sleep(0.002)
        first = time.perf_counter() - started
    yield "C-GET", time.perf_counter() - started
    yield "First image", first
    if len(files_under(out)) != len(study.sources):
        raise RuntimeError(f"{client.called} did not deliver all of {study.name}")
    shutil.rmtree(out)


def _show(
    studies: Sequence[Study], samples: Samples, compared: str, pairs: Sequence[tuple[str, str]]
) -> None:
    for study in studies:
        heading(f"{study.name}: {len(study.sources)} files, median of {RUNS}")
        median = {
            key[1:]: statistics.median(s) for key, s in samples.items() if key[0] == study.name
        }
        for (what, server), taken in sorted(median.items(), key=lambda each: each[0][0]):
            figure(f"{what}: {server}", taken, "s")
        for ours, peer in pairs:
            figure(
                f"Time of {ours} against {peer}", median[compared, ours] / median[compared, peer]
            )
