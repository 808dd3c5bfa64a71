"""`fetch` and the node, each against the other's first release."""

import pydicom
from pydicom.uid import JPEGLSLossless

from tests.gmctf_node.remote.fetching import LOSSLESS, PREVIEW, QUICK, STUDY, cine, contents, fetch
from tests.support.dcmtk import data_set_bytes
from tests.support.instances import enhanced, static_stack, write_files
from tests.support.node import NodeProcess, run, run_json, write_config
from tests.support.released import released_environment


def released_fetch(node, out, *options, called="GMCTF"):
    where = f"{called}@127.0.0.1:{node.port}", "--study", STUDY, "--out", out
    return run_json("fetch", *where, *options, env=released_environment())


def test_the_first_fetch_gets_previews_and_originals_from_version_2_packs(node, tmp_path):
    ours = {"StudyInstanceUID": STUDY}
    sent = node.add([*cine(1), enhanced(**ours), *static_stack(2, **ours)])
    sent |= node.add(cine(1, seed=1), JPEGLSLossless)
    node.pack()
    previews = released_fetch(node, tmp_path, "--preview")
    assert (previews["files"], previews["without_preview"]) == (7, 2)
    assert released_fetch(node, tmp_path, "--preview")["files_written"] == 0
    for path in (tmp_path / "preview").iterdir():
        assert pydicom.dcmread(path).pixel_array.any()
    released_fetch(node, tmp_path)
    assert contents(tmp_path / "lossless") == sent
    assert released_fetch(node, tmp_path / "own", "--preview", called="GMCTF_PREVIEW")["files"] == 7


def test_fetch_gets_previews_and_originals_from_the_first_node(tmp_path):
    files, out = write_files(cine(), tmp_path / "files"), tmp_path / "out"
    config, released = write_config(tmp_path), released_environment()
    run("import", "--config", config, tmp_path / "files", env=released)
    run("recompress", "--config", config, env=released)
    with NodeProcess(config, env=released) as node:
        assert "is an older gmctf-node" in fetch(node.port, out, QUICK).failures[0]
        results = [fetch(node.port, out, layer) for layer in (PREVIEW, LOSSLESS)]
        results.append(fetch(node.port, tmp_path / "own", PREVIEW, called="GMCTF_PREVIEW"))
    assert [(each.files, each.failures) for each in results] == [(6, []), (12, []), (6, [])]
    assert contents(out / "lossless") == {file.stem: data_set_bytes(file) for file in files}
