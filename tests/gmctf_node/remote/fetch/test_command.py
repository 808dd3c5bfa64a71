"""`gmctf-node fetch` as a process."""

import json
import signal
import subprocess
import sys

import pytest
import trustme

from gmctf_node.dimse.client import Address
from gmctf_node.errors import NodeError
from gmctf_node.remote.server import parse_address, tls_context
from tests.gmctf_node.remote.fetching import STUDY, cine, contents, fetch, partial_packs
from tests.support.dicom_node import peer
from tests.support.environment import wait_for
from tests.support.node import COMMAND, run
from tests.support.relay import Relay


def arguments(port, out):
    return ["fetch", f"GMCTF@127.0.0.1:{port}", "--study", STUDY, "--out", str(out)]


def test_over_tls_with_a_client_certificate_and_a_calling_title(start_node, tmp_path):
    authority, ca, pem = trustme.CA(), tmp_path / "ca.pem", tmp_path / "both.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    node = start_node(
        dicom={"tls": {"certificate": pem, "key": pem, "ca": ca}},
        peers=[peer("HOME"), peer("GMCTF_FETCH", rights=["find"])],
    )
    node.add(cine())
    node.pack()
    options = "--calling-ae", "HOME", "--ca", ca, "--certificate", pem, "--preview", "--json"
    result = json.loads(run(*arguments(node.port, tmp_path), *options).stdout)
    assert (result["files"], result["layer"], result["failures"]) == (6, "preview", [])
    assert result["bytes_received"] > sum(pack.stat().st_size for pack in partial_packs(tmp_path))
    assert node.audit()[-1]["who"] == "HOME"

    refused = run(*arguments(node.port, tmp_path), "--ca", ca, "--certificate", pem, check=False)
    assert refused.returncode == 1
    assert refused.stderr.endswith("(this peer lacks the right to retrieve)\n")
    with pytest.raises(NodeError, match="certificate is not trusted"):
        fetch(node.port, tmp_path, tls=tls_context(None, pem, None))
    with pytest.raises(NodeError, match=r"cannot load .*none\.pem for TLS: No such file"):
        tls_context(ca, tmp_path / "none.pem", None)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_is_resumed(node, tmp_path, number):
    sent = node.add(cine())
    node.pack()
    whole = fetch(node.port, tmp_path / "other").bytes_received
    with Relay(node.port) as link:
        link.stall_at(whole // 3)
        command = [*COMMAND, *arguments(link.port, tmp_path)]
        with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
            wait_for(lambda: any(p.stat().st_size for p in partial_packs(tmp_path)), "a segment")
            process.send_signal(number)
            try:
                assert b"Traceback" not in process.communicate(timeout=20)[1]
            finally:
                process.kill()
    assert process.returncode
    (held,) = (pack.stat().st_size for pack in partial_packs(tmp_path))
    framing = 16  # each answer has a random UID, of varying length, and values are padded
    assert fetch(node.port, tmp_path).bytes_received <= whole - held + framing
    assert contents(tmp_path / "lossless") == sent


def test_the_request_leaves_before_the_codec_is_loaded(node, tmp_path):
    script = (
        "import atexit, sys; from gmctf_node.cli import main;"
        "atexit.register(lambda: print(*sys.modules)); main()"
    )
    command = [sys.executable, "-c", script, *arguments(node.port, tmp_path)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert "has no instance of study" in result.stderr
    large = {"numba", "scipy", "llvmlite", "sqlalchemy", "rich", "numpy", "pydantic"}
    assert "pynetdicom" in result.stdout.split()
    assert large.isdisjoint(result.stdout.split())


@pytest.mark.parametrize("seconds", ["0", "inf", "nan"])
def test_a_timeout_that_is_no_span_of_time_is_refused(node, tmp_path, seconds):
    refused = run(*arguments(node.port, tmp_path), "--timeout", seconds, check=False)
    assert refused.returncode == 2 and "Invalid value for '--timeout'" in refused.stderr


def test_addresses():
    assert parse_address("MY PACS@pacs.example:104") == Address("MY PACS", "pacs.example", 104)
    assert parse_address("A@B@[::1]:11112") == Address("A@B", "::1", 11112)
    for wrong in ("pacs:104", "A@pacs", "A@pacs:0", "A@pacs:65536", "A@::1:104", "A@a..b:1"):
        with pytest.raises(NodeError, match="expected AE@HOST:PORT"):
            parse_address(wrong)
    with pytest.raises(NodeError, match="1 to 16 ASCII characters"):
        parse_address(f"{'A' * 17}@pacs:104")
