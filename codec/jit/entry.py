"""The function by which Python enters a compiled kernel; `machine.Routine` says how it is called.

It reads Python's objects through the stable C interface, and arrays as NumPy's own macros do.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from codec.jit.machine import BAD_ARRAY, OTHER_TYPES, Signature

_BYTE, _INT, _WORD, _POINTER = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.PointerType()
_HEAD = ir.ArrayType(_BYTE, object.__basicsize__)
_ARRAY = ir.LiteralStructType([_HEAD, _POINTER, _INT, *[_POINTER] * 4, _INT])  # PyArrayObject
_DATA, _DIMENSIONS, _SHAPE, _DTYPE, _FLAGS = 1, 2, 3, 6, 7
_DTYPE_START = ir.LiteralStructType([_HEAD, _POINTER, _BYTE, _BYTE, _BYTE])  # PyArray_Descr
_CHARACTER, _BYTE_ORDER = 3, 4
_CONTIGUOUS_AND_ALIGNED = 0x101


def entry_module(name: str, callee: str, signature: Signature) -> str:
    """LLVM code that defines `name` and calls numba's function `callee`, without the GIL."""
    entry = _Entry(name)
    exception = entry.builder.alloca(_POINTER)
    values = [entry.result, exception, *entry.unpack_tuple(entry.arguments, signature)]
    thread = entry.call("PyEval_SaveThread", _POINTER)
    status = entry.call(callee, _INT, *values)
    entry.call("PyEval_RestoreThread", ir.VoidType(), thread)
    entry.builder.ret(status)
    return str(entry.builder.module)


class _Entry:
    def __init__(self, name: str) -> None:
        function = ir.Function(ir.Module(), ir.FunctionType(_INT, [_POINTER] * 3), name)
        self.arguments, self._expected, self.result = function.args
        self.builder = ir.IRBuilder(function.append_basic_block())

    def call(self, name: str, result: Any, *values: Any) -> Any:
        module, kind = self.builder.module, ir.FunctionType(result, [each.type for each in values])
        return self.builder.call(
            module.globals.get(name) or ir.Function(module, kind, name), values
        )

    def unpack_tuple(self, items: Any, signature: Signature) -> list[Any]:
        self._require(self.call("PyTuple_Size", _WORD, items), _WORD(len(signature)))
        values = []
        for index, kind in enumerate(signature):
            values += self._unpack(
                self.call("PyTuple_GetItem", _POINTER, items, _WORD(index)), kind
            )
        return values

    def _unpack(self, item: Any, kind: Any) -> list[Any]:
        """The arguments that numba makes of one object."""
        builder = self.builder
        place = builder.gep(item, [_WORD(object.__basicsize__ - 8)], source_etype=_BYTE)
        self._expect(builder.load(place, typ=_WORD))
        if kind is int:
            return [self.call("PyLong_AsLongLong", _WORD, item)]
        if kind is float:
            return [self.call("PyFloat_AsDouble", ir.DoubleType(), item)]
        if kind is bool:
            return [builder.trunc(self.call("PyObject_IsTrue", _INT, item), _BYTE)]
        if isinstance(kind[0], np.dtype):
            return self._unpack_array(builder.load(item, typ=_ARRAY), *kind)
        return self.unpack_tuple(item, kind[1])

    def _unpack_array(self, array: Any, dtype: np.dtype[Any], dimensions: int) -> list[Any]:
        """The fields of numba's array model. The first two would own the memory."""
        builder, field = self.builder, self.builder.extract_value
        self._require(field(array, _DIMENSIONS), _INT(dimensions))
        description = builder.load(field(array, _DTYPE), typ=_DTYPE_START)
        for part in (_CHARACTER, _BYTE_ORDER):
            self._expect(builder.zext(field(description, part), _WORD))
        flags = builder.and_(field(array, _FLAGS), _INT(_CONTIGUOUS_AND_ALIGNED))
        self._require(flags, _INT(_CONTIGUOUS_AND_ALIGNED), BAD_ARRAY)
        sides = builder.load(field(array, _SHAPE), typ=ir.ArrayType(_WORD, dimensions))
        shape = [field(sides, axis) for axis in range(dimensions)]
        size, strides, item_size = _WORD(1), list[Any](), _WORD(dtype.itemsize)
        for side in reversed(shape):
            strides.insert(0, builder.mul(size, item_size))
            size = builder.mul(size, side)
        return [
            _POINTER(None),
            _POINTER(None),
            size,
            item_size,
            field(array, _DATA),
            *shape,
            *strides,
        ]

    def _expect(self, word: Any) -> None:
        self._require(word, self.builder.load(self._expected, typ=_WORD))
        self._expected = self.builder.gep(self._expected, [_WORD(1)], source_etype=_WORD)

    def _require(self, value: Any, wanted: Any, status: int = OTHER_TYPES) -> None:
        with self.builder.if_then(self.builder.icmp_signed("!=", value, wanted), likely=False):
            self.builder.ret(_INT(status))
