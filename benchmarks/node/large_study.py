"""A synthetic CT study of the paper's size goes in, is packed and comes back: time and memory."""

import contextlib
import shutil
import threading
import time
from pathlib import Path
from typing import NamedTuple, Self

import psutil

from benchmarks.node import synthetic_ct
from benchmarks.node.studies import Study, digests_under, seconds, study_of
from benchmarks.report import figure, heading
from gmctf_node.settings.values import usable_cores
from tests.support.dcmtk import Dcmtk
from tests.support.environment import wait_for
from tests.support.node import NodeProcess, write_config

SLICES, FEW_SLICES, SLICES_IN_ONE_OBJECT = 127, 13, 24
QUIET_SECONDS = 1
MEBIBYTE = 2**20


class Passage(NamedTuple):
    store: float
    pack: float
    get: float
    memory: float  # MiB

    @property
    def seconds(self) -> float:
        return self.store + self.pack + self.get


class PeakMemory:
    """Resident memory of a process tree, sampled ten times a second.

    `bytes` counts shared libraries once: all private pages, and the largest set of shared ones.
    `summed` adds up the resident sets as `ps` shows them, and so counts LLVM once per worker.
    """

    def __init__(self, pid: int) -> None:
        self.bytes = self.summed = 0
        self._root, self._done = psutil.Process(pid), threading.Event()
        self._sampler = threading.Thread(target=self._sample)

    def __enter__(self) -> Self:
        self._sampler.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._sampler.join()

    def _sample(self) -> None:
        while not self._done.wait(0.1):
            with contextlib.suppress(psutil.NoSuchProcess):
                tree = self._root, *self._root.children(recursive=True)
                uses = [process.memory_full_info() for process in tree]
                shared = max(use.rss - use.uss for use in uses)
                self.bytes = max(self.bytes, sum(use.uss for use in uses) + shared)
                self.summed = max(self.summed, sum(use.rss for use in uses))


def run(scratch: Path) -> None:
    phases = synthetic_ct.write_study(scratch / "files", SLICES)
    tenth = study_of("a tenth", (path for phase in phases for path in phase[:FEW_SLICES]))
    whole = study_of("the paper's size", (path for phase in phases for path in phase))
    small, large = (_pass_through(scratch / "run", study) for study in (tenth, whole))
    heading("From a tenth to the whole")
    figure("Data grows by", whole.size / tenth.size)
    figure("Time grows by", large.seconds / small.seconds)
    figure("Memory grows by", large.memory / small.memory)


def run_one_object(scratch: Path) -> None:
    path = synthetic_ct.write_one_object(scratch / "files", SLICES_IN_ONE_OBJECT)
    one, every = (
        _pass_through(scratch / "run", study_of(f"one object, {name}", [path]), workers=workers)
        for name, workers in (("one worker", 1), ("a worker for each core", usable_cores()))
    )
    figure(f"Speed-up of packing on {usable_cores()} cores", one.pack / every.pack)


def _pass_through(folder: Path, study: Study, **recompress: int) -> Passage:
    config = write_config(folder, recompress={"quiet_seconds": QUIET_SECONDS, **recompress})
    with NodeProcess(config) as node, PeakMemory(node.process.pid) as peak:
        client = Dcmtk(node.port)
        store = seconds(client.store, *study.paths)
        stored_at = time.perf_counter()
        wait_for(lambda: not next(node.data_dir.glob("spool/*.dcm"), None), "packing", 3600)
        pack = time.perf_counter() - stored_at - QUIET_SECONDS
        get = seconds(client.get, folder / "out", StudyInstanceUID=study.uid)
    if digests_under(folder / "out") != {source.digest for source in study.sources}:
        raise RuntimeError("the study did not come back as it was sent")
    shutil.rmtree(folder)
    passage = Passage(store, pack, get, peak.bytes / MEBIBYTE)
    heading(f"Synthetic CT, {study.name}: {len(study.sources)} files, {study.size / 1e6:.0f} MB")
    figure("Store", store, "s")
    figure("Pack", pack, "s")
    figure("Retrieve", get, "s")
    figure("Peak memory of all the node's processes", round(passage.memory), "MiB")
    figure("  with shared libraries counted in every process", peak.summed // MEBIBYTE, "MiB")
    return passage
