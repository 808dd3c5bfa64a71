import io
import tracemalloc
import zipfile

import httpx
import numpy as np
import pytest
from pydicom import uid

from tests.support.archives import flip_bit
from tests.support.instances import cine_mr, encode, new_uid, static_stack
from tests.support.node import run, write_config
from tests.support.web_node import study_path


def files_of(response):
    assert response.headers["content-type"] == "application/zip", response.text
    with zipfile.ZipFile(io.BytesIO(response.content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.mark.filterwarnings("ignore:Invalid value for VR UI")
def test_the_pages_download_is_what_export_writes(node, tmp_path):
    study = {"StudyInstanceUID": '../"x'}
    node.add(cine_mr(1, 4, SeriesInstanceUID="/etc", **study), uid.ImplicitVRLittleEndian)
    node.add(static_stack(1, **study), uid.RLELossless)
    node.pack()
    out = tmp_path / "out"
    run("export", "--config", write_config(tmp_path), "--all", "--out", out)
    response = node.get("/page/studies/..%2F%22x/zip")
    exported = {str(path.relative_to(out)): path.read_bytes() for path in out.rglob("*.dcm")}
    assert (files_of(response), len(exported)) == (exported, 5)
    (folder,) = out.glob("uid-*")
    assert response.headers["content-disposition"] == f'attachment; filename="{folder.name}.zip"'


def test_a_download_holds_one_patient_of_those_who_share_a_uid(node):
    study = new_uid()
    images = {name: cine_mr(1, 1, PatientID=name, StudyInstanceUID=study)[0] for name in "AB"}
    node.add(images.values())
    for row in node.get("/page/studies", uid=study).json()["studies"]:
        (file,) = files_of(node.get(f"/page/studies/{study}/zip", patient=row["patient"])).values()
        assert file.endswith(encode(images.pop(row["patient_id"])))
    assert not images
    assert node.get(f"/page/studies/{study}/zip", patient="another").status_code == 404


def test_dicomweb_gives_a_zip_in_the_syntax_asked(node):
    (image,) = cine_mr(1, 1)
    node.add([image], uid.ImplicitVRLittleEndian)
    for ending, syntax in (
        ("", uid.ExplicitVRLittleEndian),
        ("; transfer-syntax=*", uid.ImplicitVRLittleEndian),
    ):
        (file,) = files_of(node.get(study_path(image), f"application/zip{ending}")).values()
        assert file.endswith(encode(image, syntax))


def test_a_large_study_is_streamed_and_damage_breaks_the_download(node):
    stack = static_stack(2, PixelData=np.random.default_rng(0).bytes(2**24))
    node.add(stack)
    path = f"/page/studies/{stack[0].StudyInstanceUID}/zip"
    tracemalloc.start()
    with node.http.stream("GET", path) as download:
        size = sum(map(len, download.iter_raw()))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < size / 2
    flip_bit(node.file_of(stack[1]))
    with pytest.raises(httpx.TransportError):
        node.get(path)
