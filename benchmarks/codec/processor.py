"""The vector instructions that the kernels are compiled for."""

import os
import platform

from llvmlite import binding

_AVX2 = {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": ""}
_WIDTHS = {"+avx512bw": "AVX-512", "+avx2": "AVX2"}


def limit_to_avx2() -> None:
    """Before the first kernel runs. The peers choose their own instructions."""
    if "+avx2" not in _host_features():
        raise SystemExit("this processor has no AVX2")
    os.environ.update(_AVX2)


def describe_processor() -> str:
    host = next((name for key, name in _WIDTHS.items() if key in _host_features()), "no AVX2")
    chosen = {name: os.environ[name] for name in _AVX2 if name in os.environ}
    kernels = "AVX2" if chosen == _AVX2 else str(chosen or host)
    return f"{platform.machine()} {binding.get_host_cpu_name()} with {host}; kernels for {kernels}"


def _host_features() -> list[str]:
    return str(binding.get_host_cpu_features().flatten()).split(",")
