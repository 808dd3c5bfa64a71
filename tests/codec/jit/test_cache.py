"""The compile cache, on a package of two small kernels."""

import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import codec

CALLER = """
from codec.jit import kernel
from toy.callee import part

@kernel
def whole():
    return part()

def run():
    return whole()
"""
CALLEE = "from codec.jit import inline\nVALUE = {}\n\n@inline\ndef part():\n    return VALUE\n"
REPORT = "import sys, toy.inner.caller as toy; {}print(toy.run(), 'numba' in sys.modules)"
COMPILED, LOADED = ["1", "True"], ["1", "False"]


@pytest.fixture
def package(tmp_path):
    (tmp_path / "toy" / "inner").mkdir(parents=True)
    (tmp_path / "toy" / "inner" / "caller.py").write_text(CALLER)
    (tmp_path / "toy" / "callee.py").write_text(CALLEE.format(1))
    return tmp_path


def start(package, first="", limits=None, **environment):
    settings = {"NUMBA_CACHE_DIR": package / "cache", "PYTHONPATH": Path(codec.__file__).parents[1]}
    return subprocess.Popen(
        [sys.executable, "-B", "-c", REPORT.format(first)],
        cwd=package,
        env=os.environ | settings | environment,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=limits,
    )


def outcome(process):
    """The kernel's result, and whether the process needed the compiler."""
    return process.communicate(timeout=200)[0].split()


def run(package, *arguments, **environment):
    return outcome(start(package, *arguments, **environment))


def test_processes_that_start_together_compile_once_and_again_after_a_change(package):
    together = [start(package) for _ in range(3)]
    assert sorted(map(outcome, together)) == [LOADED, LOADED, COMPILED]
    (package / "toy" / "callee.py").write_text(CALLEE.format(2))
    assert run(package) == ["2", "True"]
    assert not list((package / "toy").rglob("__pycache__"))


def test_a_damaged_file_is_a_miss_and_is_replaced(package):
    assert run(package) == COMPILED
    (path,) = (package / "cache").glob("*.nbc")
    sound = path.read_bytes()
    for content in (b"", sound[:120] + bytes([sound[120] ^ 1]) + sound[121:]):
        path.write_bytes(content)
        assert run(package) == COMPILED
        assert run(package) == LOADED
    path.unlink()
    path.mkdir()  # reading and writing both raise OSError, even for root
    assert run(package) == COMPILED


def test_a_full_disk_is_a_miss(package):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

    assert run(package, "", limit_file_size) == COMPILED
    assert run(package) == COMPILED
    assert run(package) == LOADED


def test_kernels_run_with_nowhere_to_cache(package):
    blocked = package / "toy" / "inner" / "__pycache__"
    blocked.touch()  # a file in a folder's place stops even root
    assert run(package, NUMBA_CACHE_DIR=blocked, XDG_CACHE_HOME=blocked) == COMPILED


def test_the_lock_dies_with_its_holder(package):
    hold = (
        "import signal; from codec.jit.cache import Cache; from pathlib import Path\n"
        "with Cache(Path()).locked(): print(flush=True); signal.pause()\n"
    )
    with start(package, hold) as holder:
        holder.stdout.readline()
        waiting = start(package)
        holder.send_signal(signal.SIGKILL)
    assert outcome(waiting) == COMPILED


def test_prepare_leaves_the_compiler_to_a_child_and_unmaps_the_linker(package):
    check = (
        "import psutil; from codec.jit import prepare; prepare(toy.run)\n"
        "maps = [part for part in psutil.Process().memory_maps() if 'llvmlite' in part.path]\n"
        "assert 0 < sum(part.rss for part in maps) < 20e6\n"
        "from codec.jit import machine; assert machine.target_machine()\n"
    )
    assert run(package, check) == LOADED
