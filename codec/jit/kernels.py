"""A Python function that runs as machine code, which it takes from the cache or has compiled."""

import enum
import functools
import hashlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from codec.jit import machine
from codec.jit.cache import Cache

_SETTINGS = ("BOUNDSCHECK", "CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "OPT")
_loading = threading.Lock()
_may_compile = ContextVar("may_compile", default=True)


class _NotCachedError(Exception):
    pass


@dataclass(frozen=True)
class LateModule:
    """Stands for a module that only the compiler imports."""

    name: str


class Kernel:
    """A function that is called as machine code: one version for each list of argument types."""

    def __init__(
        self, function: Callable[..., Any], *, inline: bool = False, reorder_floats: bool = False
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self.inline, self.reorder_floats = function, inline, reorder_floats
        self._versions: dict[machine.Signature, machine.Routine] = {}
        self._seen: list[tuple[machine.Routine, bytes]] = []

    def __call__(self, *arguments: Any) -> Any:
        for routine, marks in self._seen:
            if (result := routine(arguments, marks)) is not NotImplemented:
                return result
        signature, marks = machine.types_of(arguments)
        routine = self._versions.get(signature) or self._load(signature)
        self._seen.append((routine, marks))
        result = routine(arguments, marks)
        if result is NotImplemented:
            raise RuntimeError("kernels cannot read the objects of this Python or NumPy")
        return result

    def globals_used(self) -> dict[str, Any]:
        known = self.function.__globals__
        return {name: known[name] for name in self.function.__code__.co_names if name in known}

    @functools.cached_property
    def digest(self) -> str:
        """Covers the function and all the constants and kernels that it uses, in any file."""
        code = self.function.__code__
        used = [_describe(value, code.co_names) for value in self.globals_used().values()]
        return _digest(_describe(code, ()), used, self.inline, self.reorder_floats)

    def _load(self, signature: machine.Signature) -> machine.Routine:
        name = f"{self.function.__name__}_{_digest(self.digest, signature, _toolchain())[:32]}"
        cache = Cache(Path(self.function.__code__.co_filename).parent)
        with _loading:
            if signature not in self._versions:
                code = cache.read(name) or self._compile(signature, name, cache)
                self._versions[signature] = machine.Routine(name, code)
        return self._versions[signature]

    def _compile(self, signature: machine.Signature, name: str, cache: Cache) -> bytes:
        if not _may_compile.get() and cache.writable_folder():
            raise _NotCachedError
        with cache.locked():
            if code := cache.read(name):  # another process was compiling it
                return code
            from codec.jit.compiler import compile_kernel

            code = compile_kernel(self, signature, name)
            cache.write(name, code)
            return code


def prepare(run_kernels: Callable[[], object]) -> None:
    """Call a picklable function, and let a child process compile the kernels that it runs.

    The compiler's 150 MB then end with the child. What the child fails to cache is compiled here.
    """
    if not _runs_from_cache(run_kernels):
        _run_in_child(run_kernels)
        run_kernels()
    machine.unmap_linker()


def _runs_from_cache(run_kernels: Callable[[], object]) -> bool:
    token = _may_compile.set(False)
    try:
        run_kernels()
    except _NotCachedError:
        return False
    finally:
        _may_compile.reset(token)
    return True


def _run_in_child(run_kernels: Callable[[], object]) -> None:
    command = [sys.executable, "-P", "-m", "codec.jit.child"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    pipes: Any = {"stdin": subprocess.PIPE, "stderr": subprocess.DEVNULL, "bufsize": 0}
    with suppress(OSError), subprocess.Popen(command, env=environment, **pipes) as child:
        pickle.dump(run_kernels, child.stdin)  # type: ignore[arg-type]
        child.wait()


def _describe(value: Any, attributes: tuple[str, ...]) -> object:
    """What decides the machine code about a global, of which `attributes` may be read."""
    if isinstance(value, Kernel):
        return value.digest
    if isinstance(value, CodeType):
        constants = [_describe(constant, ()) for constant in value.co_consts]
        return value.co_code, value.co_names, value.co_argcount, constants
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, ModuleType) and value is not np:
        return [_describe(vars(value).get(name), ()) for name in attributes]
    if isinstance(value, enum.EnumType):
        return list(value)
    return getattr(value, "_fields", None), getattr(value, "__name__", None) or value


@functools.cache
def _toolchain() -> str:
    """All else that decides the machine code."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    settings = [os.environ.get(f"NUMBA_{name}") for name in _SETTINGS]
    return _digest(sources, settings, machine.host())


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
