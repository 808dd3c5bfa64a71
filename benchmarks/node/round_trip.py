"""All the real data through one node: what comes back, what it takes on disk, and the previews."""

import math
import re
import subprocess
from collections import defaultdict
from pathlib import Path

import pydicom

from benchmarks.datasets import CINE_SETS, whole_set
from benchmarks.node.studies import (
    ALL_SETS,
    Study,
    digests_under,
    files_under,
    shared_study,
    size_of,
)
from benchmarks.report import figure, heading
from gmctf_node.demo.preview_check import check_preview
from gmctf_node.dimse.client import Address, Proposal, connect
from tests.support.dcmtk import Dcmtk, data_set_bytes
from tests.support.node import NodeProcess, write_config
from tests.support.orthanc import JPEG_LS_AT_REST, running_orthanc
from tests.support.ports import free_port


def run(scratch: Path) -> None:
    studies = [shared_study(name) for name in ALL_SETS]
    heading("Round trip of all five sets")
    by_dcmtk = _through_a_node(scratch / "storescu", studies, as_raw_bytes=False)
    _through_a_node(scratch / "raw", studies, as_raw_bytes=True)
    with running_orthanc(scratch / "orthanc", **JPEG_LS_AT_REST) as orthanc:
        for study in studies:
            Dcmtk(orthanc.dicom_port, called=orthanc.ae_title).store(*study.paths)
    sent = sum(study.size for study in studies)
    heading("Size at rest")
    figure("Files sent", sent, "bytes")
    figure("Data directory, node still running", by_dcmtk, "bytes")
    figure("Times smaller: gmctf-node", sent / by_dcmtk)
    figure("Times smaller: Orthanc, JPEG-LS at rest", sent / size_of(orthanc.data_dir))
    heading("Previews")
    for study in studies:
        _check_previews(study, scratch / "storescu" / "previews" / study.name)


def _through_a_node(folder: Path, studies: list[Study], as_raw_bytes: bool) -> int:
    """Returns the size of the data directory after packing."""
    port = free_port()
    config = write_config(folder, peers=[{"ae_title": "DCMTK", "host": "127.0.0.1", "port": port}])
    with NodeProcess(config) as node:
        client, previews = Dcmtk(node.port), Dcmtk(node.port, called="GMCTF_PREVIEW")
        for study in studies:
            if as_raw_bytes:
                _send_raw(node.port, study)
            else:
                client.store(*study.paths)
        node.recompress()
        if waiting := node.status()["waiting"]:
            raise RuntimeError(f"{waiting} instances were not packed")
        size = size_of(node.data_dir)
        for study in studies:
            # Prefer the syntax the files are in, or the node would convert them.
            is_implicit = study.sources[0].transfer_syntax_uid == pydicom.uid.ImplicitVRLittleEndian
            keys = {"StudyInstanceUID": study.uid}
            client.get(folder / "getscu", **keys)
            client.move(folder / "movescu", port, options=["-S", *["+xi"] * is_implicit], **keys)
            previews.get(folder / "previews" / study.name, **keys)
    sources = {source.sop_instance_uid: source for study in studies for source in study.sources}
    for tool in ("getscu", "movescu"):
        if as_raw_bytes:
            same = len(
                digests_under(folder / tool) & {source.digest for source in sources.values()}
            )
            figure(f"Raw bytes in, {tool} out: identical data sets", same, f"of {len(sources)}")
        else:  # storescu encodes anew what it sends
            returned = map(pydicom.dcmread, files_under(folder / tool))
            same = sum(d == pydicom.dcmread(sources[d.SOPInstanceUID].path) for d in returned)
            figure(f"storescu in, {tool} out: equal in every value", same, f"of {len(sources)}")
    return size


def _send_raw(port: int, study: Study) -> None:
    contexts = {(source.sop_class_uid, source.transfer_syntax_uid) for source in study.sources}
    proposals = [Proposal(sop_class, [syntax]) for sop_class, syntax in contexts]
    with connect(Address("GMCTF", "127.0.0.1", port), proposals) as client:
        for source in study.sources:
            uids = source.sop_class_uid, source.sop_instance_uid, source.transfer_syntax_uid
            client.store(*uids, [source.data_set()])


def _check_previews(study: Study, folder: Path) -> None:
    sources = {source.sop_instance_uid: source for source in study.sources}
    half = sum(math.ceil(len(loop) / 2) for loop in whole_set(study.name))
    expected = half if study.name in CINE_SETS else 0
    totals: defaultdict[str, int] = defaultdict(int)
    for path in files_under(folder):
        check = check_preview(data_set_bytes(path), sources.__getitem__)
        named = pydicom.dcmread(path).SourceImageSequence
        inherited = (_errors(sources[item.ReferencedSOPInstanceUID].path) for item in named)
        totals["frames"] += check.frames
        totals["beyond"] += check.worst_error > check.bound
        totals["bound"] = max(totals["bound"], check.bound)
        totals["errors"] += len(_errors(path).difference(*inherited))
    name = f"{study.name}: frames, of {len(sources)} acquired"
    figure(name, totals["frames"], f"of {expected}")
    if totals["frames"]:
        figure(f"  beyond their stated bound (largest: {totals['bound']})", totals["beyond"])
        figure("  dciodvfy errors that their sources do not have", totals["errors"])


def _errors(path: Path) -> set[str]:
    """An invalid UID is the same error in the source and where a preview has to quote it."""
    lines = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace")
    errors = (line for line in lines.stderr.splitlines() if line.startswith("Error"))
    return {re.sub(r"\(0x\w{4},0x\w{4}\) UI .*?(?= = )", "UI", line) for line in errors}
