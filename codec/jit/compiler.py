"""From a kernel to an object file, by numba. Only a process that misses the cache imports this."""

import ctypes
import functools
import importlib
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.core.codegen import get_host_cpu_features
from numba.np.numpy_support import as_dtype

from codec.jit import machine
from codec.jit.entry import entry_module
from codec.jit.kernels import Kernel, LateModule

_NUMBERS = {int: types.int64, float: types.float64, bool: types.boolean}
_FLOAT_FREEDOMS = {"reassoc", "contract", "nsz", "arcp"}


def compile_kernel(kernel: Kernel, signature: machine.Signature, name: str) -> bytes:
    """Code for `machine.Routine`, whose only symbol is `name`."""
    dispatcher, arguments = _dispatcher(kernel), _numba_types(signature)
    dispatcher.compile(arguments)
    compiled = dispatcher.overloads[arguments]
    module = binding.parse_assembly(dispatcher.inspect_llvm(arguments))
    module.link_in(
        binding.parse_assembly(entry_module(name, compiled.fndesc.mangled_name, signature))
    )
    target = _target_machine()
    _keep_only(name, module, target)
    for function in module.functions:
        external = function.is_declaration and not function.name.startswith("llvm.")
        if external and not hasattr(ctypes.CDLL(None), function.name):
            raise TypeError(f"{kernel.function.__name__} needs numba's {function.name} to run")
    result = _result_format(compiled.signature.return_type).ljust(machine.RESULT_FORMAT_SIZE)
    return result.encode() + bytes(target.emit_object(module))


@functools.cache
def _dispatcher(kernel: Kernel) -> Any:
    """numba gets a copy of the function, whose globals name what numba understands."""
    known = dict(kernel.function.__globals__)
    for name, value in kernel.globals_used().items():
        if isinstance(value, Kernel):
            known[name] = _dispatcher(value)
        elif isinstance(value, LateModule):
            known[name] = importlib.import_module(value.name)
    return numba.njit(
        FunctionType(kernel.function.__code__, known),
        error_model="numpy",
        fastmath=_FLOAT_FREEDOMS if kernel.reorder_floats else False,
        forceinline=kernel.inline,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=False,
    )


def _numba_types(signature: machine.Signature) -> tuple[Any, ...]:
    def convert(kind: Any) -> Any:
        if kind in _NUMBERS:
            return _NUMBERS[kind]
        if isinstance(kind[0], np.dtype):
            return types.Array(numba.from_dtype(kind[0]), kind[1], "C")
        return types.BaseTuple.from_types(_numba_types(kind[1]), kind[0])

    return tuple(map(convert, signature))


def _result_format(result: Any) -> str:
    if result == types.none:
        return ""
    if isinstance(result, types.UniTuple):
        return f"{result.count}{_result_format(result.dtype)}"
    return str(as_dtype(types.unliteral(result)).char)


def _keep_only(name: str, module: Any, target: Any) -> None:
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and symbol.name != name:
            symbol.linkage = "internal"
    passes = binding.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, binding.create_pass_builder(target, binding.PipelineTuningOptions()))


def _target_machine() -> Any:
    processor, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    return machine.target_machine(
        binding.get_host_cpu_name() if processor is None else processor,
        get_host_cpu_features() if features is None else features,
    )
