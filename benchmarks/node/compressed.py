"""Studies that arrive in JPEG Lossless or JPEG-LS: what returns, their size, and the time."""

import statistics
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from benchmarks.datasets import SHARED_DATA
from benchmarks.node.studies import (
    SPEED_SETS,
    Study,
    digests_under,
    files_under,
    seconds,
    shared_study,
    size_of,
    spool,
    study_of,
)
from benchmarks.report import figure, heading
from gmctf_node.archive.archive import Archive
from gmctf_node.settings import load_settings
from tests.support.dcmtk import Dcmtk, storescp, tool
from tests.support.environment import program
from tests.support.node import NodeProcess, write_config
from tests.support.ports import free_port

RUNS = 5
JPEG, JPEG_LS = "dcmcjpeg", "dcmcjpls"
ENCODER_OF_SET = {
    "ge-sunnybrook-01": "dcmcjpeg +el +sv 4 +fs 8",
    "ge-sunnybrook-03": "gdcmconv --jpeg",
    "ge-preclinical": "dcmcjpeg +el +sv 7 +fs 1 -ot",
    "siemens-bivme": "dcmcjpls +pc +fs 4",
    "ct-chest": "gdcmconv --jpegls",
}
# DCMTK's "accept all" leaves out JPEG Lossless with any predictor.
_RECEIVER_PROFILE = """
[[TransferSyntaxes]]
[Stored]
TransferSyntax1 = {syntax}
[[PresentationContexts]]
[Images]
PresentationContext1 = {sop_class}\\Stored
[[Profiles]]
[Default]
PresentationContexts = Images
"""


def run(scratch: Path) -> None:
    """Size and exactness. Each set is compressed whole, by another encoder."""
    heading("Compressed input: packed, and fetched by C-MOVE")
    studies = [_compressed(scratch, name, encoder) for name, encoder in ENCODER_OF_SET.items()]
    vendor = SHARED_DATA.with_name("vendor-data") / "siemens-compressed"
    for study in (*studies, study_of("Siemens, JPEG Lossless", vendor.rglob("jpg*"))):
        with _Archived(scratch / study.name, study) as archived:
            _report(archived)


def run_retrieval(scratch: Path) -> None:
    """Time, beside the same study packed from uncompressed files."""
    for name in SPEED_SETS:
        heading(f"C-MOVE of {name} from packs, in the syntax it came in, median of {RUNS}")
        studies = [shared_study(name), *(_compressed(scratch, name, e) for e in (JPEG, JPEG_LS))]
        with ExitStack() as nodes:
            archives = [nodes.enter_context(_Archived(scratch / s.name, s)) for s in studies]
            for archived in archives:
                _report(archived)
            rounds = [[archived.move() for archived in archives] for _ in range(RUNS)]
        plain_time, *times = map(statistics.median, zip(*rounds, strict=True))
        figure("Sent uncompressed", plain_time, "s")
        for study, taken in zip(studies[1:], times, strict=True):
            figure(f"{study.name}: time against that", taken / plain_time)


class _Archived:
    """A study, packed in an archive of its own. As a context, a node serves it."""

    def __init__(self, folder: Path, study: Study) -> None:
        self.study, self.received, self._port = study, folder / "received", free_port()
        peer = {"ae_title": "DCMTK", "host": "127.0.0.1", "port": self._port}
        # A cache of decoded frames that is smaller than the study answers no retrieve.
        self._config = write_config(folder, peers=[peer], storage={"cache_mib": 1})
        spool(self._config, [study])
        with Archive(load_settings(self._config)) as archive:
            archive.packer.pack_all()
            status = archive.status()
            self.unpacked = status.waiting + sum(one.instances for one in status.kept_whole)
            self.size = size_of(archive.settings.data_dir / "packs")

    def __enter__(self) -> Self:
        first, profile = self.study.sources[0], self._config.with_name("storescp.cfg")
        uids = {"syntax": first.transfer_syntax_uid, "sop_class": first.sop_class_uid}
        profile.write_text(_RECEIVER_PROFILE.format(**uids))
        with ExitStack() as running:
            options = "--config-file", str(profile), "Default"
            running.enter_context(storescp(self.received, *options, port=self._port))
            self._client = Dcmtk(running.enter_context(NodeProcess(self._config)).port)
            self._running = running.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._running.close()

    def move(self) -> float:
        for path in files_under(self.received):
            path.unlink()
        keys = "-k", "QueryRetrieveLevel=STUDY", "-k", f"StudyInstanceUID={self.study.uid}"
        return seconds(self._client.run, "movescu", ["-S", "--move", "DCMTK", *keys])


def _report(archived: _Archived) -> None:
    study = archived.study
    archived.move()
    same = digests_under(archived.received) & {source.digest for source in study.sources}
    figure(f"{study.name}: identical", len(same), f"of {len(study.sources)}")
    figure("  not in a pack", archived.unpacked)
    figure("  size of the packs against the files", archived.size / study.size)


def _compressed(scratch: Path, name: str, encoder: str) -> Study:
    command, *options = encoder.split()
    executable = program(command) if command == "gdcmconv" else tool(command)
    folder = scratch / "files" / f"{name} {encoder}"
    folder.mkdir(parents=True)

    def compress(number: int, path: Path) -> None:
        words = [executable, *options, path, folder / f"{number}.dcm"]
        subprocess.run(words, check=True, capture_output=True)

    paths = shared_study(name).paths
    with ThreadPoolExecutor() as threads:
        list(threads.map(compress, range(len(paths)), paths))
    return study_of(f"{name}, {encoder}", files_under(folder))
