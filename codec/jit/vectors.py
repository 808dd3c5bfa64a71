"""Vectors for kernels whose loops the auto-vectoriser cannot take. Kernels know this as `lanes`.

Arithmetic, bitwise and comparison operators work lane by lane, between vectors of one type or
with a number on the right. Integers wrap around. All is written in LLVM's portable operations, so
every processor gives the same result with the best instructions it has. NUMBA_BOUNDSCHECK=1 covers
these loads and stores too.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic(prefer_literal=True)
_INT32 = ir.IntType(32)
_EIGHT = 8  # the 32-bit lanes that AVX2 can permute at once


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Vector({dtype}, {count})")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


register_model(_Vector)(_VectorModel)


def _address(context: Any, builder: Any, kind: Any, values: Any, count: int) -> Any:
    """A pointer to `count` elements; `values` start with an array, taken as flat, and an index."""
    array, index = values[:2]
    if kind.layout != "C":
        raise TypeError("vectors need a C-contiguous array")
    view = context.make_array(kind)(context, builder, array)
    if config.BOUNDSCHECK:
        for end in (index, builder.add(index, index.type(count - 1))):
            cgutils.do_boundscheck(context, builder, end, view.nitems)
    vector = ir.VectorType(context.get_data_type(kind.dtype), count)
    return builder.bitcast(builder.gep(view.data, [index]), vector.as_pointer())


def _pick(builder: Any, vector: Any, lanes: Iterable[int], second: Any = None) -> Any:
    order = list(lanes)
    mask = ir.VectorType(_INT32, len(order))(order)
    return builder.shuffle_vector(vector, vector if second is None else second, mask)


def _repeat(builder: Any, value: Any, count: int) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, 1)(ir.Undefined), value, _INT32(0))
    return _pick(builder, single, [0] * count)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, wanted: _Vector) -> Any:
    if isinstance(kind, _Vector):
        return value
    return _repeat(builder, context.cast(builder, value, kind, wanted.dtype), wanted.count)


def _call(builder: Any, name: str, vector: Any, *others: Any) -> Any:
    """An LLVM intrinsic whose result has the type of its first argument."""
    kind = ir.FunctionType(vector.type, [value.type for value in (vector, *others)])
    name = f"llvm.{name}.v{vector.type.count}{vector.type.element}"
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, [vector, *others])


@_intrinsic
def full(_: Any, value: Any, count: Any) -> Any:
    """The same value in `count` lanes."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _repeat(builder, values[0], count.literal_value)

    return _Vector(value, count.literal_value)(value, count), emit


@_intrinsic
def load(_: Any, array: Any, index: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = _address(context, builder, array, values, count.literal_value)
        return builder.load(address, align=1)

    return _Vector(array.dtype, count.literal_value)(array, types.intp, count), emit


@_intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        address = _address(context, builder, array, values, vector.count)
        builder.store(values[2], address, align=1)

    return types.none(array, types.intp, _Vector(array.dtype, vector.count)), emit


@_intrinsic
def convert(_: Any, vector: Any, dtype: Any) -> Any:
    """Integers as another type. A narrower integer keeps the low bits."""
    result = _Vector(dtype.instance_type, vector.count)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        source, target = values[0].type, context.get_value_type(result)
        if isinstance(result.dtype, types.Float):
            return builder.sitofp(values[0], target)
        if target.element.width <= source.element.width:
            return builder.trunc(values[0], target)
        signed = getattr(vector.dtype, "signed", False)
        return (builder.sext if signed else builder.zext)(values[0], target)

    return result(vector, dtype), emit


@_intrinsic
def two_taps(_: Any, pixels: Any, index: Any, weights: Any) -> Any:
    """Lane i of eight is a * pixels[index + i] + b * pixels[index + i + 1], in 32 bits.

    The pixels are int16, and sixteen of them are read. `weights` is an int32 that holds the int16
    values a and b. On x86 this is a shuffle and one pmaddwd or vpdpwssd.
    """

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        row = builder.load(_address(context, builder, pixels, values, 2 * _EIGHT), align=1)
        paired = _pick(builder, row, [(lane + 1) // 2 for lane in range(2 * _EIGHT)])
        factors = builder.bitcast(_repeat(builder, values[2], _EIGHT), paired.type)
        wide = ir.VectorType(_INT32, 2 * _EIGHT)
        products = builder.mul(builder.sext(paired, wide), builder.sext(factors, wide))
        even, odd = (_pick(builder, products, range(first, 2 * _EIGHT, 2)) for first in (0, 1))
        return builder.add(even, odd)

    return _Vector(types.int32, _EIGHT)(pixels, types.intp, types.int32), emit


@_intrinsic
def push(_: Any, vector: Any, value: Any) -> Any:
    """Move every lane up by one and put `value` in lane 0."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        moved = _pick(builder, values[0], [0, *range(vector.count - 1)])
        return builder.insert_element(moved, values[1], _INT32(0))

    return vector(vector, vector.dtype), emit


@_intrinsic
def total(_: Any, vector: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        add = builder.fadd if isinstance(vector.dtype, types.Float) else builder.add
        sums = values[0]
        while half := sums.type.count // 2:
            sums = add(
                _pick(builder, sums, range(half)), _pick(builder, sums, range(half, 2 * half))
            )
        return builder.extract_element(sums, _INT32(0))

    return vector.dtype(vector), emit


@_intrinsic
def likely(_: Any, condition: Any) -> Any:
    """Tell the compiler which branch deserves the registers."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        bit = ir.IntType(1)
        expect = builder.module.declare_intrinsic(
            "llvm.expect", [bit], ir.FunctionType(bit, [bit] * 2)
        )
        return builder.call(expect, [values[0], bit(1)])

    return types.boolean(types.boolean), emit


def _define(operation: Any, emit: Callable[..., Any], compares: bool = False) -> None:
    """Give vectors a binary operator; `emit` gets the builder and both operands."""

    def result(left: Any, right: Any) -> Any:
        if isinstance(left, _Vector) and (right == left or isinstance(right, types.Number)):
            return _Vector(types.boolean, left.count) if compares else left
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = signature.args
        return emit(builder, values[0], _as_vector(context, builder, values[1], right, left))

    type_callable(operation)(lambda _: result)
    for right in (_Vector, types.Number):
        lower_builtin(operation, _Vector, right)(lower)


def _instruction(name: str) -> Callable[..., Any]:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        floats = isinstance(left.type.element, ir.FloatType)
        return getattr(builder, f"f{name}" if floats else name)(left, right)

    return emit


for _name, _llvm_name in {
    "add": "add", "sub": "sub", "mul": "mul", "and": "and_", "or": "or_", "xor": "xor",
    "lshift": "shl", "rshift": "ashr",
}.items():  # fmt: skip
    _define(getattr(operator, f"__{_name}__"), _instruction(_llvm_name))
    _define(getattr(operator, f"__i{_name}__"), _instruction(_llvm_name))
