"""Data directories as each release wrote them. Every later release must open them whole.

Never write one anew. For a new format, add a folder:

    python -m tests.gmctf_node.archive.test_golden VERSION
"""

import hashlib
import io
import json
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from pydicom import dcmread, uid

from gmctf_node.archive.archive import Archive
from gmctf_node.archive.corrections.correcting import Request
from gmctf_node.archive.model import Level
from gmctf_node.settings import Settings
from tests.support.archives import TESTER, all_instances, find, read_all, store
from tests.support.instances import cine_mr, enhanced, report, static_stack
from tests.support.node import settings_for

GOLDEN = Path(__file__).with_name("golden")


@pytest.fixture
def database_url():
    """The index in these folders is SQLite's."""


def holdings(archive):
    def digests(held):
        return {name: hashlib.sha256(data).hexdigest() for name, data in held.items()}

    # A preview's header is derived as it is read, and may be corrected. Its UID and pixels stay.
    previews = read_all(archive, previews=True)
    pixels = {name: dcmread(io.BytesIO(d), force=True).PixelData for name, d in previews.items()}
    status, originals = archive.status(), all_instances(archive)
    with archive.session(TESTER).retrieve(originals) as reader:
        received = {
            each.sop_instance_uid: b"".join(reader.read_received(each)) for each in originals
        }
    sent = read_all(archive)
    corrected = {
        name: dcmread(io.BytesIO(sent[name]), force=True)
        for name in sent
        if sent[name] != received[name]
    }
    return {
        "originals": digests(received),
        "previews": digests(pixels),
        "names": sorted(
            match["PatientName"] for match in find(archive, Level.SERIES, PatientName="")
        ),
        # The first release did not compare names, and its folder has two under one ID.
        "problems": [each.kind for each in status.problems if each.kind != "names-differ"],
        "corrected": {name: str(dataset.PatientName) for name, dataset in corrected.items()},
    }


@pytest.mark.parametrize("with_index", [True, False])
@pytest.mark.parametrize("folder", sorted(GOLDEN.glob("*")), ids=lambda folder: folder.name)
def test_a_released_data_directory_opens_whole(make_archive, tmp_path, folder, with_index):
    shutil.copytree(folder / "data", tmp_path / "data")
    if not with_index:
        (tmp_path / "data" / "index.sqlite").unlink()
    archive = make_archive()
    assert bool(archive.recover()) != with_index
    expected = {"corrected": {}} | json.loads((folder / "holdings.json").read_text())
    assert holdings(archive) == expected
    assert archive.packer.pack_all().failures == []
    assert holdings(archive)["originals"] == expected["originals"]


def write(folder):
    with tempfile.TemporaryDirectory() as scratch:
        values = settings_for(Path(scratch), data_dir=folder / "data")
        with Archive(Settings.model_validate(values)) as archive:
            contested = report(PatientName="Müller^Jörg")
            store(archive, [*cine_mr(1, 3, 16), *static_stack(2, 16), enhanced(size=16), contested])
            store(archive, misnamed := cine_mr(1, 3, 16), uid.JPEGLSLossless)
            archive.packer.pack_all()
            for values in (
                {"PatientID": "4712"},
                {},
                {"PatientID": "4711", "PatientName": "Łoś^Zoë"},
            ):
                request = Request(misnamed[0].StudyInstanceUID, values)
                archive.correct(archive.plan_correction(request), TESTER)
            contested.SeriesDescription = "sent again"
            store(archive, [contested, *cine_mr(1, 2, 16)], uid.ImplicitVRLittleEndian)
            (folder / "holdings.json").write_text(json.dumps(holdings(archive), indent=1) + "\n")
    (folder / "data" / "lock").unlink()


if __name__ == "__main__":
    (new := GOLDEN / sys.argv[1]).mkdir(parents=True)
    write(new)
