"""The whole loop against a real node on a free loopback port: send, pack, retrieve, compare."""

import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from pydicom.uid import ExplicitVRLittleEndian

from gmctf_node.demo import picture
from gmctf_node.demo.phantom import Phantom
from gmctf_node.demo.preview_check import check_preview
from gmctf_node.demo.sources import DicomFile, read_source
from gmctf_node.dimse import sop_classes
from gmctf_node.dimse.client import Address, Client, Incoming, Proposal, connect
from gmctf_node.dimse.errors import StatusError
from gmctf_node.errors import NodeError
from gmctf_node.progress import Progress
from gmctf_node.service.node import Node
from gmctf_node.settings import Settings
from transfer_syntax import Pack, PackError
from transfer_syntax.dataset.streams import digest_and_size

ShowProgress = Callable[[str], AbstractContextManager[Progress]]


@dataclass
class Findings:
    data: str
    skipped_files: int = 0
    instances: int = 0
    sent_bytes: int = 0
    stored_bytes: int = 0  # the whole data directory
    identical: int = 0
    preview_frames: int = 0
    preview_worst_error: int = 0
    preview_bound: int = 0
    seconds: dict[str, float] = field(default_factory=dict)
    picture: Path | None = None
    failures: list[str] = field(default_factory=list)


def run_demo(folder: Path | None, picture_file: Path, show: ShowProgress) -> Findings:
    """With no folder, on a generated phantom. Only the picture is left behind."""
    if folder and not folder.is_dir():
        raise NodeError(f"{folder} is not a folder")
    if not picture_file.parent.is_dir():
        raise NodeError(f"cannot write the picture: there is no folder {picture_file.parent}")
    findings = Findings(str(folder) if folder else "a synthetic beating-heart phantom")
    with tempfile.TemporaryDirectory(prefix="gmctf-demo-") as name:
        scratch = Path(name)
        if folder is None:
            Phantom().write(folder := scratch / "phantom")
        tour = _Tour(findings, show)
        tour.read(folder)
        with Node(_settings(scratch)) as node:
            tour.visit(node)
        files = [path for path in node.settings.data_dir.rglob("*") if path.is_file()]
        findings.stored_bytes = sum(path.stat().st_size for path in files)
        findings.picture = _draw(files, f"gmctf-node demo: {findings.data}", picture_file)
    return findings


def _settings(scratch: Path) -> Settings:
    return Settings.model_validate(
        {
            "data_dir": scratch / "data",
            "dicom": {"port": 0},
            "http": {"enabled": False},
            "recompress": {"quiet_seconds": 86400},  # packed on request, to be timed
            "log": {"audit_file": scratch / "audit.jsonl"},
        }
    )


class _Tour:
    def __init__(self, findings: Findings, show: ShowProgress) -> None:
        self._findings, self._show = findings, show
        self._sources: dict[str, DicomFile] = {}

    def read(self, folder: Path) -> None:
        paths = sorted(path for path in folder.rglob("*") if path.is_file())
        with self._show("Reading files") as report:
            for done, path in enumerate(paths, 1):
                if source := read_source(path):
                    self._sources.setdefault(source.sop_instance_uid, source)
                report(done, len(paths))
        if not self._sources:
            raise NodeError(f"there is no DICOM instance in {folder}")
        self._findings.skipped_files = len(paths) - len(self._sources)

    def visit(self, node: Node) -> None:
        dicom = node.settings.dicom
        address = Address(dicom.ae_title, dicom.host, node.dicom.port)
        with self._show("Preparing the codec (compiled on first use only)"):
            node.archive.warm_up_all()
        with self._step("send", "Sending") as report:
            self._send(address, report)
        with self._step("pack", "Packing") as report:
            self._findings.failures += node.archive.packer.pack_all(report).failures
        previews = node.archive.status().previews
        with tempfile.TemporaryDirectory(dir=node.settings.data_dir.parent) as folder:
            with self._step("previews", "Retrieving previews") as report:
                preview_address = address._replace(ae_title=dicom.preview_ae_title)
                self._retrieve_previews(preview_address, Path(folder), previews, report)
            self._check_previews(sorted(Path(folder).iterdir()), previews)
        with self._step("originals", "Retrieving originals") as report:
            self._retrieve_originals(address, report)

    @contextmanager
    def _step(self, name: str, label: str) -> Iterator[Progress]:
        with self._show(label) as report:
            started = time.perf_counter()
            yield report
            self._findings.seconds[name] = time.perf_counter() - started

    def _send(self, address: Address, report: Progress) -> None:
        findings, total = self._findings, len(self._sources)
        by_context = defaultdict(list)
        for source in self._sources.values():
            by_context[source.sop_class_uid, source.transfer_syntax_uid].append(source)
        for (sop_class, syntax), sources in by_context.items():
            with connect(address, [Proposal(sop_class, [syntax])]) as client:
                for source in sources:
                    try:
                        client.store(
                            sop_class, source.sop_instance_uid, syntax, [source.data_set()]
                        )
                    except StatusError as error:
                        findings.failures.append(f"{source.path}: {error}")
                        del self._sources[source.sop_instance_uid]
                    else:
                        findings.instances += 1
                        findings.sent_bytes += source.file_size
                    report(findings.instances, total)

    def _retrieve_originals(self, address: Address, report: Progress) -> None:
        identical = set()

        def compare(incoming: Incoming) -> None:
            digest, _ = digest_and_size(incoming.chunks)
            if digest == self._sources[incoming.sop_instance_uid].digest.hex():
                identical.add(incoming.sop_instance_uid)
            report(len(identical), len(self._sources))

        self._retrieve(address, compare, lambda source: source.transfer_syntax_uid)
        self._findings.identical = len(identical)
        for uid in self._sources.keys() - identical:
            self._findings.failures.append(f"{self._sources[uid].path} did not come back as sent")

    def _retrieve_previews(
        self, address: Address, folder: Path, total: int, report: Progress
    ) -> None:
        count = 0

        def keep(incoming: Incoming) -> None:
            nonlocal count
            count += 1
            (folder / str(count)).write_bytes(b"".join(incoming.chunks))
            report(count, total)

        self._retrieve(address, keep, lambda _: ExplicitVRLittleEndian)

    def _retrieve(
        self,
        address: Address,
        keep: Callable[[Incoming], None],
        syntax_of: Callable[[DicomFile], str],
    ) -> None:
        contexts = defaultdict(set)
        for source in self._sources.values():
            contexts[source.study_instance_uid].add((source.sop_class_uid, syntax_of(source)))
        for study, pairs in contexts.items():
            with _connect_for_get(address, pairs) as client:
                client.get("STUDY", {"StudyInstanceUID": study}, keep)

    def _check_previews(self, paths: list[Path], expected: int) -> None:
        findings = self._findings
        if len(paths) != expected:
            findings.failures.append(f"{len(paths)} of {expected} previews arrived")
        with self._show("Checking previews") as report:
            for done, path in enumerate(paths, 1):
                check = check_preview(path.read_bytes(), self._sources.__getitem__)
                findings.preview_frames += check.frames
                findings.preview_worst_error = max(findings.preview_worst_error, check.worst_error)
                findings.preview_bound = max(findings.preview_bound, check.bound)
                if check.worst_error > check.bound:
                    findings.failures.append("a preview is further from its source than it states")
                report(done, len(paths))


def _connect_for_get(address: Address, contexts: set[tuple[str, str]]) -> Client:
    storage = (Proposal(sop_class, [syntax], provider=True) for sop_class, syntax in contexts)
    return connect(address, [Proposal(sop_classes.STUDY_ROOT_GET), *storage])


def _draw(files: list[Path], title: str, picture_file: Path) -> Path | None:
    """From the largest pack of a time sequence; None if there is no such pack."""
    for path in sorted(files, key=lambda path: path.stat().st_size, reverse=True):
        try:
            with Pack.open(path) as pack:
                for group in pack.preview_groups_of(0) if pack.previews else ():
                    if len(pack.decode_motion(group).dy):
                        picture.draw(pack, group, title, picture_file)
                        return picture_file
        except PackError:
            continue  # the index, or an instance kept whole
        except OSError as error:
            raise NodeError(f"cannot write {picture_file}: {error.strerror}") from None
    return None
