import json
import socket
import subprocess
from pathlib import Path

import pytest

from gmctf_node.passwords import PasswordHash
from tests.support import confine
from tests.support.dicom_node import peer
from tests.support.dicom_peers import ECHO, receiver
from tests.support.environment import unavailable
from tests.support.node import COMMAND, run, write_config


@pytest.fixture
def taken_port():
    """Bound but not listening: nobody else can have it, and calls to it are refused."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


def failures(result):
    return {each["subject"]: each["detail"] for each in result.json["checks"] if not each["ok"]}


def test_it_echoes_each_peer_and_creates_nothing(gmctf, config, tmp_path, taken_port):
    with receiver([ECHO]) as pacs:
        peers = [peer("RECEIVER", pacs.port), {"ae_title": "CT1", "host": "127.0.0.1"}]
        write_config(tmp_path, peers=peers, forward=[{"to": "RECEIVER", "modalities": ["CT"]}])
        result = gmctf("check-config")
        assert result.status == 0
        assert f"127.0.0.1 port {pacs.port} (store, find, retrieve): answers C-ECHO" in result.out
        assert "peer CT1" in result.out
        assert "CT from anyone goes to RECEIVER" in result.out

        write_config(tmp_path, peers=[peer("AWAY", taken_port), *peers])
        result = gmctf("check-config", "--json")
    assert (result.status, list(failures(result))) == (1, ["peer AWAY"])
    assert "refused" in failures(result)["peer AWAY"]
    assert gmctf("check-config", "--no-echo").status == 0
    assert list(tmp_path.iterdir()) == [config]


def test_every_fault_gets_its_line(gmctf, config, tmp_path, taken_port):
    write_config(
        tmp_path,
        data_dir=config / "data",
        dicom={"port": taken_port},
        http={"tls": {"certificate": config, "key": config}},
        log={"audit_file": tmp_path},
        storage={"database_url": f"postgresql://me:hunter2@127.0.0.1:{taken_port}/index"},
    )
    result = gmctf("check-config", "--json")
    found = failures(result)
    assert "Not a directory" in found["data_dir"]
    assert "refused" in found["index"]
    assert "folder" in found["log.audit_file"]
    assert "in use" in found["dicom"]
    assert "PEM" in found["http"]
    assert "hunter2" not in result.out + result.err


def test_a_running_nodes_port_is_no_fault(gmctf, archive, taken_port):
    assert gmctf("check-config", "--set", f"dicom.port={taken_port}").status == 0


def test_a_misspelt_key_gets_one_line(config):
    config.write_text("[dicom]\nprot = 104\n")
    result = run("check-config", "--config", config, check=False)
    line = f"gmctf-node: {config}: unknown setting 'dicom.prot'; did you mean 'port'?\n"
    assert (result.returncode, result.stdout, result.stderr) == (1, "", line)


def test_it_warns_of_what_would_never_match_and_takes_subnets_and_hashes(gmctf, config, tmp_path):
    hashed = str(PasswordHash.of("a long password"))
    peers = [{"ae_title": "CT1", "host": "127.0.0.0/24"}, {"ae_title": "PACS", "host": "127.0.0.1"}]
    rule = {"to": "PACS", "senders": ["CT1", "ct1", "anna"], "modalities": ["MRI", "SR", "SEG"]}
    with receiver([ECHO]) as pacs:
        write_config(
            tmp_path,
            peers=[peers[0], peers[1] | {"port": pacs.port}],
            forward=[rule],
            dicom={"preview_ae_title": "GMCTF_QUICK"},
            http={"users": {"anna": {"password_hash": hashed}}},
        )
        result, shown = gmctf("check-config", "--json"), gmctf("check-config").out
    title, sender, modality = (each["detail"] for each in result.json["checks"] if each["warning"])
    assert (result.status, shown.count("WARNING")) == (0, 3)
    assert "quick_ae_title" in title
    assert "'ct1'" in sender and sender.endswith("did you mean 'CT1'?")
    assert "'MRI'" in modality and modality.endswith("did you mean 'MR'?")
    assert "subnet" in shown
    assert hashed not in result.out


def test_a_port_that_only_the_unit_may_bind_is_not_tried(config):
    if int(Path("/proc/sys/net/ipv4/ip_unprivileged_port_start").read_text()) <= 104:
        unavailable("anyone may bind port 104 on this machine")
    result = subprocess.run(
        [*COMMAND, "check-config", "--config", config, "--set", "dicom.port=104", "--json"],
        preexec_fn=lambda: confine.drop_privileges(0),
        capture_output=True,
    )
    (dicom,) = (each for each in json.loads(result.stdout)["checks"] if each["subject"] == "dicom")
    assert dicom["ok"] and "port 104 (not tried" in dicom["detail"]
