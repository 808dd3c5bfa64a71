"""Loading machine code and calling it. This needs LLVM's linker, but not numba."""

import ctypes
import functools
import mmap
import re
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

Signature = tuple[Any, ...]
"""For each argument: `int`, `float`, `bool`, an array's (dtype, dimensions), or a named tuple's
(class, signature)."""

RESULT_FORMAT_SIZE = 8
"""Compiled code is the `struct` format of its result, padded with spaces, and an object file."""

OTHER_TYPES, BAD_ARRAY = 1 << 20, 2 << 20
"""The statuses of a routine that has not run. numba's own are lower."""

_UNCHANGED_LLVM = re.compile(
    rb"^(\w+)-(\w+) r-[x-]p .*/libllvmlite\.so\n(?:[A-Z].*\n)*?"
    rb"Anonymous: +0 kB\n(?:[A-Z].*\n)*?Swap: +0 kB",
    re.MULTILINE,
)
_ENTRY = ctypes.PYFUNCTYPE(ctypes.c_int32, ctypes.py_object, ctypes.c_char_p, ctypes.c_char_p)


class Routine:
    """One compiled version of a kernel, loaded into this process.

    Its entry takes the tuple of arguments, the marks that their types must have, and room for the
    result. Checking and unpacking there is many times faster than in Python.
    """

    def __init__(self, name: str, code: bytes) -> None:
        self._name = name
        self._result = struct.Struct(code[:RESULT_FORMAT_SIZE])
        self._room = ctypes.c_char * (self._result.size + 8)
        engine = _engine()
        engine.add_object_file(_llvm().ObjectFileRef.from_data(code[RESULT_FORMAT_SIZE:]))
        engine.finalize_object()
        self._entry = _ENTRY(engine.get_function_address(name))

    def __call__(self, arguments: tuple[Any, ...], marks: bytes) -> Any:
        """NotImplemented if the arguments do not have these marks."""
        result = self._room()
        if status := self._entry(arguments, marks, result):
            if status == OTHER_TYPES:
                return NotImplemented
            if status == BAD_ARRAY:
                raise TypeError(f"{self._name} takes only aligned C-contiguous arrays")
            raise IndexError(f"{self._name} went outside an array")  # with NUMBA_BOUNDSCHECK=1
        values = self._result.unpack_from(result)
        return values[0] if len(values) == 1 else values or None


def types_of(arguments: tuple[Any, ...]) -> tuple[Signature, bytes]:
    """What they are compiled as, and their marks: each object's class, and each array's dtype."""
    kinds: list[Any] = []
    marks = b""
    for value in arguments:
        marks += struct.pack("Q", id(type(value)))
        if isinstance(value, np.ndarray):
            kinds.append((value.dtype, value.ndim))
            marks += struct.pack("2Q", ord(value.dtype.char), ord(value.dtype.byteorder))
        elif isinstance(value, tuple):
            signature, inner = types_of(value)
            kinds.append((type(value), signature))
            marks += inner
        else:
            kinds.append(type(value.item()) if isinstance(value, np.generic) else _number(value))
    return tuple(kinds), marks


def _number(value: object) -> type:
    for kind in (bool, int, float):
        if isinstance(value, kind):
            return kind
    raise TypeError(f"a kernel cannot take {type(value).__name__}")


def unmap_linker() -> None:
    """Drop the 40 MB of LLVM's library that loading touched. If needed, they return from its file.

    Only where Linux tells which read-only mappings hold no page that differs from the file.
    """
    with suppress(OSError):
        for mapping in _UNCHANGED_LLVM.finditer(Path("/proc/self/smaps").read_bytes()):
            start, end = (int(address, 16) for address in mapping.groups())
            span = ctypes.c_void_p(start), ctypes.c_size_t(end - start)
            ctypes.CDLL(None).madvise(*span, mmap.MADV_DONTNEED)


def host() -> tuple[str, str, str]:
    """This machine's system, processor and instruction sets."""
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def target_machine(processor: str = "", features: str = "") -> Any:
    llvm = _llvm()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"  # as numba chooses
    return target.create_target_machine(processor, features, opt=3, reloc=relocation, jit=True)


@functools.cache
def _engine() -> Any:
    return _llvm().create_mcjit_compiler(_llvm().parse_assembly(""), target_machine())


@functools.cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding
