"""Use an installed gmctf-node: its commands, both profiles, the web server and every transcoder.

This runs where nothing else is installed, so it imports no test support.
"""

import json
import os
import subprocess
import sys
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pydicom
from pydicom import uid

from transfer_syntax import decode_frames, read_file_header, transcode

COMMAND = Path(sys.executable).with_name("gmctf-node")
SAMPLES = Path(pydicom.__file__).parent / "data" / "test_files"
SETTINGS = """
data_dir = "data"
dicom.port = 0
http.port = 0
log.audit_file = "audit.jsonl"
recompress.profile = "paper"
"""


def gmctf(*arguments):
    result = subprocess.run([COMMAND, *arguments], capture_output=True, text=True)
    assert result.returncode == 0, f"{arguments}: {result.stdout}{result.stderr}"
    return json.loads(result.stdout) if "--json" in arguments else result.stdout


def sample(name):
    content = (SAMPLES / f"{name}.dcm").read_bytes()
    header = read_file_header(content)
    return [content[header.offset :]], header.transfer_syntax_uid


def pixels(chunks, syntax):
    return next(decode_frames(chunks, syntax)).pixels.astype(int)


def check_transcoders():
    grey, colour = pixels(*sample("MR_small")), pixels(*sample("SC_rgb_rle"))
    for name in ("RLE", "jpeg_ls_lossless", "jp2klossless", "bigendian", "implicit"):
        assert np.array_equal(pixels(*sample(f"MR_small_{name}")), grey), name
    for target in (uid.JPEGLSLossless, uid.JPEG2000Lossless, uid.DeflatedExplicitVRLittleEndian):
        assert np.array_equal(pixels(transcode(*sample("MR_small"), target), target), grey), target
    assert np.array_equal(pixels(*sample("SC_rgb_jpeg_gdcm")), colour), "JPEG Lossless"
    for name in ("SC_rgb_jpeg_dcmtk", "JPGExtended", "JPEGLSNearLossless_16", "JPEG2000"):
        assert pixels(*sample(name)).std() > 0, name


def check_archive_profile():
    findings = gmctf("demo", "--json")
    assert findings["identical"] == findings["instances"] == 2 * findings["preview_frames"] > 0
    assert Path("gmctf-demo.png").read_bytes().startswith(b"\x89PNG")


def check_real_data(folder):
    findings = gmctf("demo", folder, "--json")
    assert findings["identical"] == findings["instances"] > 0
    assert findings["preview_frames"] > 0


def write_cine(folder):
    dataset = pydicom.dcmread(SAMPLES / "MR_small.dcm")
    frame = dataset.pixel_array.copy()
    folder.mkdir()
    for phase in range(4):
        dataset.SOPInstanceUID, dataset.TriggerTime = uid.generate_uid(), 40 * phase
        dataset.ScanningSequence, dataset.PixelData = "GR", np.roll(frame, phase).tobytes()
        dataset.save_as(folder / f"{phase}.dcm")
    return dataset


@contextmanager
def serving():
    """Yields a function that gets a path from the node's web server."""
    with subprocess.Popen([COMMAND, "serve", "--json"], stdout=subprocess.PIPE) as node:
        try:
            root = f"http://127.0.0.1:{json.loads(node.stdout.readline())['http_port']}"
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            yield lambda path, accept="*/*": opener.open(
                urllib.request.Request(root + path, headers={"Accept": accept})
            ).read()
        finally:
            node.terminate()


def check_paper_profile_and_web():
    last = write_cine(Path("cine"))
    gmctf("import", "cine")
    assert gmctf("recompress", "--json")["failures"] == []
    assert gmctf("status", "--json")["previews"] == 2
    gmctf("verify", "--deep")
    assert last.StudyInstanceUID in gmctf("list")
    study = f"/studies/{last.StudyInstanceUID}"
    instance = f"/dicom-web{study}/series/{last.SeriesInstanceUID}/instances/{last.SOPInstanceUID}"
    with serving() as get:
        assert json.loads(get("/health"))["status"] == "ok"
        assert b"gmctf_packs 1" in get("/metrics")
        assert b"<html" in get("/")
        assert last.PixelData in get(f"{instance}/frames/1")
        assert get(f"{instance}/rendered", "image/jpeg").startswith(b"\xff\xd8")
        for root in ("/dicom-web-preview", "/dicom-web-quick"):
            assert get(root + study).count(b"DICM") == 2, root


def main(folder, *real_data):
    folder.mkdir()
    os.chdir(folder)
    assert "check-config" in gmctf("--help")
    check_transcoders()
    check_archive_profile()
    for studies in real_data:
        check_real_data(studies)
    Path("node.toml").write_text(SETTINGS)
    os.environ["GMCTF_CONFIG"] = str(folder / "node.toml")
    assert gmctf("check-config", "--json")["ok"]
    check_paper_profile_and_web()


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
