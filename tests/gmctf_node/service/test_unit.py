"""The files in systemd/, as far as they can be tested without a running systemd."""

import functools
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import urllib.request
from pathlib import Path

import psutil
import pytest

import codec
from gmctf_node.archive.workers import decoding
from gmctf_node.service.process import STOP_GRACE_SECONDS
from gmctf_node.settings import Settings, load_settings
from tests.support import confine
from tests.support.dcmtk import Dcmtk, data_set_bytes
from tests.support.environment import program, wait_for
from tests.support.instances import write_files
from tests.support.maintenance import study
from tests.support.node import NodeProcess, write_config

ROOT = Path(__file__).parents[3]
UNIT = ROOT / "systemd" / "gmctf-node.service"
NOBODY = 65534
ONE_KERNEL = "_restore_*.nbc"


def unit_values(name):
    return re.findall(rf"^{name}=(.*)$", UNIT.read_text(), re.MULTILINE)


def analyze(*arguments):
    command = [program("systemd-analyze"), "--no-pager", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True)


def allowed_system_calls():
    groups = {}
    for block in analyze("syscall-filter").stdout.split("\n\n"):
        name, *members = re.findall(r"^\s*([@\w-]+)$", block, re.MULTILINE) or [""]
        groups[name] = members

    def expand(names):
        return {call for n in names for call in (expand(groups[n]) if n[0] == "@" else [n])}

    allowed = set()
    for rule in unit_values("SystemCallFilter"):
        calls = expand(rule.lstrip("~").split())
        allowed = allowed - calls if rule.startswith("~") else allowed | calls
    return allowed


def test_its_exposure_is_at_most_two():
    report = analyze("security", "--offline=true", UNIT).stdout
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1]) <= 2.0


def test_systemd_finds_no_fault_in_it(tmp_path):
    installed = UNIT.read_text().replace("/opt/gmctf-node/bin", sysconfig.get_path("scripts"))
    (tmp_path / UNIT.name).write_text(installed)
    result = analyze("verify", tmp_path / UNIT.name)
    assert result.stdout + result.stderr == ""


def test_the_files_beside_it_agree_with_it(tmp_path):
    settings = load_settings(UNIT.with_suffix(".toml"), environment={})
    assert [settings.data_dir] == [Path("/var/lib", d) for d in unit_values("StateDirectory")]
    logs = [Path("/var/log", name) for name in unit_values("LogsDirectory")]
    assert [settings.log.audit_file.parent] == logs
    assert f"{settings.log.audit_file} {{" in UNIT.with_suffix(".logrotate").read_text()
    assert int(*unit_values("TimeoutStopSec")) > Settings().stop_seconds + STOP_GRACE_SECONDS

    executable, _, _, config = unit_values("ExecStart")[0].split()
    wrapper = UNIT.with_suffix(".sh").read_text().split()
    needed = {executable, f"GMCTF_CONFIG={config}", *unit_values("Environment")}
    assert needed | set(unit_values("User")) <= set(wrapper)
    assert UNIT.with_suffix(".sysusers").read_text().split()[:2] == ["u", *unit_values("User")]


@pytest.fixture
def machine():
    """A read-only installation, and folders for state and compile cache that any user can reach."""
    with tempfile.TemporaryDirectory(prefix="gmctf-unit-") as name:
        folder = Path(name)
        for package in (Path(codec.__file__).parent, ROOT / "transfer_syntax", ROOT / "gmctf_node"):
            compiled = shutil.ignore_patterns("*.nbc", "*.tmp*")
            shutil.copytree(package, folder / "installed" / package.name, ignore=compiled)
        for path in (folder, *folder.rglob("*")):
            path.chmod(0o555)
        folder.chmod(0o755)
        for place in ("state", "cache"):
            (folder / place).mkdir()
        yield folder


def lend_compiled_codec(machine):
    """All but one kernel: compiling them all would take a good part of the whole test run."""
    for file in Path(os.environ.get("NUMBA_CACHE_DIR") or ROOT / "codec").rglob("*.nbc"):
        if not file.match(ONE_KERNEL):
            shutil.copy(file, machine / "cache")


def unprivileged_python(environment):
    """A user and an interpreter. Root's own Python may lie where nobody else can reach it."""
    if os.geteuid() == 0:
        for python in (sys.executable, f"/usr/bin/python3.{sys.version_info.minor}"):
            probe = [sys.executable, confine.__file__, str(NOBODY), *confinement(), python]
            probe += ["-c", "import _ssl, _sqlite3, pydantic_core"]
            if subprocess.run(probe, env=environment, capture_output=True).returncode == 0:
                return NOBODY, python
    return os.geteuid(), sys.executable


@functools.cache
def confinement():
    families = unit_values("RestrictAddressFamilies")[0].split()
    return ",".join(allowed_system_calls()), ",".join(families)


def test_the_node_works_within_its_limits(machine, manager, workers, tmp_path):
    workers.run(decoding.warm_up, True, ("archive",))
    lend_compiled_codec(machine)
    environment = manager.environment | {
        "WATCHDOG_USEC": "600000",
        "NUMBA_CACHE_DIR": str(machine / "cache"),
        "HOME": str(machine / "state"),
        "PYTHONPATH": f"{machine / 'installed'}:{sysconfig.get_path('purelib')}",
    }
    uid, python = unprivileged_python(environment)
    one_each = {"recompress": {"workers": 1, "quiet_seconds": 0}, "storage": {"decode_workers": 1}}
    config = write_config(machine / "state", **one_each)
    for place in ("state", "cache"):
        for path in (machine / place, *(machine / place).rglob("*")):
            os.chown(path, uid, -1)
    launcher = (
        sys.executable,
        confine.__file__,
        str(uid),
        *confinement(),
        python,
        "-m",
        "gmctf_node",
    )
    installation = sorted((machine / "installed").rglob("*"))
    files = write_files(study("1.1"), tmp_path / "sent")

    with NodeProcess(config, launcher=launcher, env=environment, cwd=machine) as node:
        status = Path(f"/proc/{node.process.pid}/status").read_text()
        assert re.search(rf"Uid:\s{uid}\s.*CapEff:\s0+\n.*Seccomp:\s2", status, re.DOTALL)
        for message in ("READY=1", "WATCHDOG=1", "WATCHDOG=1"):
            manager.wait_for(message)
        manager.stop_listening()
        Dcmtk(node.port).store(*files)
        wait_for(lambda: not list(node.data_dir.glob("spool/*")), "packing", timeout=240)
        Dcmtk(node.port).get(tmp_path / "back", StudyInstanceUID="1.1")
        received = (tmp_path / "back").iterdir()
        assert set(map(data_set_bytes, received)) == set(map(data_set_bytes, files))
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{node.http_port}/health") as answer:
            assert answer.status == 200
        priorities = {child.nice() for child in psutil.Process(node.process.pid).children()}
        assert len(priorities) == 2 or os.nice(0) == 19
    assert (node.process.returncode, "ERROR" in node.log) == (0, False)
    assert sorted((machine / "installed").rglob("*")) == installation
    assert list((machine / "cache").glob(ONE_KERNEL))

    (machine / "state" / "data" / "spool").chmod(0o500)
    command = [*launcher, "serve", "--config", config]
    result = subprocess.run(command, env=environment, cwd=machine, capture_output=True, text=True)
    line = f"gmctf-node: cannot use the data directory {node.data_dir}: Permission denied\n"
    assert (result.returncode, result.stderr) == (1, line)
