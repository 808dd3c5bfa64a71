"""Folders of DICOM files as the benchmarks send them, and small measuring aids."""

import hashlib
import os
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from benchmarks.datasets import CINE_SETS, SHARED_DATA, STATIC_SETS
from gmctf_node.archive.archive import Archive
from gmctf_node.archive.model import Caller
from gmctf_node.demo.sources import DicomFile, read_source
from gmctf_node.settings import load_settings
from tests.support.dcmtk import data_set_bytes

ALL_SETS = (*CINE_SETS, *STATIC_SETS)
SPEED_SETS = ("ge-sunnybrook-03", "ct-chest")


@dataclass(frozen=True)
class Study:
    name: str
    sources: list[DicomFile]

    @property
    def uid(self) -> str:
        return self.sources[0].study_instance_uid

    @property
    def paths(self) -> list[Path]:
        return [source.path for source in self.sources]

    @property
    def size(self) -> int:
        return sum(source.file_size for source in self.sources)


def study_of(name: str, paths: Iterable[Path]) -> Study:
    return Study(name, list(filter(None, map(read_source, paths))))


def shared_study(name: str) -> Study:
    return study_of(name, files_under(SHARED_DATA / name))


def spool(config: Path, studies: Iterable[Study]) -> None:
    """Fill an archive's spool while no node is running."""
    with Archive(load_settings(config)) as archive:
        session = archive.session(Caller("benchmark", "", "command"))
        for path in (path for study in studies for path in study.paths):
            with path.open("rb") as file:
                session.store_file(file)


def files_under(folder: Path) -> list[Path]:
    return sorted(filter(Path.is_file, folder.rglob("*")))


def size_of(folder: Path) -> int:
    return sum(path.stat().st_size for path in files_under(folder))


def digests_under(folder: Path) -> set[bytes]:
    return {hashlib.sha256(data_set_bytes(path)).digest() for path in files_under(folder)}


def evict_from_page_cache(folder: Path) -> None:
    os.sync()
    for path in files_under(folder):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def seconds(work: Callable[..., object], *arguments: object, **options: object) -> float:
    os.sync()  # what an earlier step left unwritten must not count against this one
    started = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - started
