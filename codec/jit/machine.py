"""Loading machine code and calling it. This needs LLVM's linker, but not numba.

A routine takes a block of 64-bit words with its arguments, and a place for its result. The words
of an array are the fields of numba's array model.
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

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_char_p, ctypes.c_char_p)


class Routine:
    """One compiled version of a kernel, loaded into this process."""

    def __init__(self, name: str, code: bytes) -> None:
        self._name = name
        self._result = struct.Struct(code[:RESULT_FORMAT_SIZE])
        engine = _engine()
        engine.add_object_file(_llvm().ObjectFileRef.from_data(code[RESULT_FORMAT_SIZE:]))
        engine.finalize_object()
        self._entry = _ENTRY(engine.get_function_address(name))

    def __call__(self, words: list[int]) -> Any:
        result = ctypes.create_string_buffer(self._result.size + 8)
        if self._entry(struct.pack(f"{len(words)}q", *words), result):
            raise IndexError(f"{self._name} went outside an array")  # with NUMBA_BOUNDSCHECK=1
        values = self._result.unpack_from(result)
        return values[0] if len(values) == 1 else values or None


def flatten(arguments: tuple[Any, ...]) -> tuple[Signature, list[int]]:
    """The types of the arguments, and their words."""
    kinds: list[Any] = []
    words: list[int] = []
    for value in arguments:
        if isinstance(value, np.ndarray):
            if not (value.flags.c_contiguous and value.flags.aligned and value.dtype.isnative):
                raise TypeError("a kernel takes only aligned C-contiguous arrays in native order")
            kinds.append((value.dtype.str, value.ndim))
            words += 0, 0, value.size, value.itemsize, value.ctypes.data
            words += value.shape + value.strides
        elif isinstance(value, tuple):
            signature, inner = flatten(value)
            kinds.append((type(value), signature))
            words += inner
        elif isinstance(value, float | np.floating):
            kinds.append(float)
            words += struct.unpack("q", struct.pack("d", value))
        elif isinstance(value, bool | np.bool_):
            kinds.append(bool)
            words.append(int(value))
        else:
            kinds.append(int)
            words.append(value)
    return tuple(kinds), words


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
