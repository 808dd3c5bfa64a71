"""What a process pays to use the codec: memory, and the time to start."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import codec
from benchmarks.datasets import whole_set
from benchmarks.report import figure, heading

_START = """
import codec, os, sys
codec.warm_up(encoder=sys.argv[1] == "encoder")
status = dict(line.split(":", 1) for line in open("/proc/self/status"))
print(sum(os.times()[:4]), *(int(status[key].split()[0]) / 1024 for key in ("VmRSS", "RssAnon")))
"""


def report_memory() -> None:
    heading("Peak of allocated memory, 16 slices of ct-chest")
    frames = whole_set("ct-chest")[0][:16]
    for name, preview in (("lifted", True), ("as a stack", False)):
        data, peak = _peak(partial(codec.encode, frames, preview=preview))
        figure(f"Encode, {name}", peak / frames.size, "B/px")
        figure(f"Decode, {name}", _peak(partial(codec.decode, data))[1] / frames.size, "B/px")


def report_start() -> None:
    heading("A new process, until warm_up returns")
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder, "OPENBLAS_NUM_THREADS": "1"}
        for name, role in (("Compiling all kernels", "encoder"), ("A decoder, from the cache", "")):
            output = subprocess.check_output([sys.executable, "-c", _START, role], env=environment)
            seconds, resident, private = map(float, output.split())
            figure(f"{name}: CPU time", seconds, "s")
            figure("  resident", resident, "MiB")
            figure("  of that, private", private, "MiB")


def _peak(function: Callable[[], Any]) -> tuple[Any, int]:
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
