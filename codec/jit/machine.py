"""Loading machine code and calling it. This needs LLVM's linker, but not numba.

A routine takes a block of 64-bit words with its arguments, and a place for its result. The word of
an array is the address of its object, which the routine unpacks itself.
"""

import ctypes
import functools
import struct
from typing import Any

import numpy as np

Signature = tuple[Any, ...]
"""For each argument: `int`, `float`, `bool`, an array's (dtype, dimensions), or a named tuple's
(class, signature)."""

RESULT_FORMAT_SIZE = 8
"""Compiled code is the `struct` format of its result, padded with spaces, and an object file."""

BAD_ARRAY = 1 << 20
"""A routine's status for an array that is not C-contiguous and aligned."""

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_char_p, ctypes.c_char_p)


class Routine:
    """One compiled version of a kernel, loaded into this process."""

    def __init__(self, name: str, code: bytes) -> None:
        self._name = name
        self._result = struct.Struct(code[:RESULT_FORMAT_SIZE])
        engine = _engine()
        engine.add_object_file(_llvm().ObjectFileRef.from_data(code[RESULT_FORMAT_SIZE:]))
        engine.finalize_object()
        self._buffer = ctypes.c_char * (self._result.size + 8)
        self._entry = _ENTRY(engine.get_function_address(name))

    def __call__(self, words: list[int]) -> Any:
        result = self._buffer()
        if status := self._entry(struct.pack(f"{len(words)}q", *words), result):
            if status == BAD_ARRAY:
                raise TypeError(f"{self._name} takes only aligned C-contiguous arrays")
            raise IndexError(f"{self._name} went outside an array")  # with NUMBA_BOUNDSCHECK=1
        values = self._result.unpack_from(result)
        return values[0] if len(values) == 1 else values or None


def flatten(arguments: tuple[Any, ...], words: list[int]) -> Signature:
    """Append the words of the arguments, and return their types."""
    kinds: list[Any] = []
    for value in arguments:
        if type(value) is int:
            kinds.append(int)
            words.append(value)
        elif isinstance(value, np.ndarray):
            kinds.append((value.dtype, value.ndim))
            words.append(id(value))
        elif isinstance(value, tuple):
            kinds.append((type(value), flatten(value, words)))
        elif isinstance(value, float | np.floating):
            kinds.append(float)
            words += struct.unpack("q", struct.pack("d", value))
        else:
            kinds.append(bool if isinstance(value, bool | np.bool_) else int)
            words.append(int(value))
    return tuple(kinds)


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
