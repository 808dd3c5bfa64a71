"""Vectors for kernels whose loops the auto-vectoriser cannot take. Kernels know this as `lanes`.

Arithmetic, bitwise and comparison operators work lane by lane, between vectors of one type or
with a number on the right. Integers wrap around. All is written in LLVM's portable operations, so
every processor gives the same result with the best instructions it has. NUMBA_BOUNDSCHECK=1 covers
these loads and stores too.
"""

import operator
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic(prefer_literal=True)
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_EIGHT = 8  # the 32-bit lanes that AVX2 can permute at once
_TRANSPOSITION = (  # the distance of two rows, and the lanes of both that each of them takes
    (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
    (2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)),
    (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
)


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
    name = f"llvm.{name}.v{vector.type.count}{vector.type.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, [vector, *others])


def _eights(builder: Any, vector: Any) -> list[Any]:
    starts = range(0, vector.type.count, _EIGHT)
    return [_pick(builder, vector, range(start, start + _EIGHT)) for start in starts]


def _join(builder: Any, parts: list[Any]) -> Any:
    return _pick(builder, parts[0], range(parts[0].type.count * len(parts)), parts[-1])


def _scalars(builder: Any, vector: Any) -> Iterator[Any]:
    """The 32-bit lanes, moved out two at a time. The empty `asm` keeps LLVM from undoing that."""
    pairs = builder.bitcast(vector, ir.VectorType(_INT64, vector.type.count // 2))
    for place in map(_INT32, range(pairs.type.count)):
        both = builder.extract_element(pairs, place)
        both = builder.asm(ir.FunctionType(_INT64, [_INT64]), "", "=r,0", [both], False)
        yield builder.and_(both, _INT64(0xFFFFFFFF))
        yield builder.lshr(both, _INT64(32))


def _permute(builder: Any, vector: Any, order: Any) -> Any:
    """Eight lanes in an order that is known only at run time. LLVM makes one instruction of it."""
    order, result = builder.and_(order, order.type(_EIGHT - 1)), vector
    for lane in map(_INT32, range(_EIGHT)):
        element = builder.extract_element(vector, builder.extract_element(order, lane))
        result = builder.insert_element(result, element, lane)
    return result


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
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for an element's cache line ahead of its use. Any index is harmless."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])  # read, keep, data

    return types.none(array, types.intp), emit


@_intrinsic
def gather(_: Any, array: Any, indices: Any) -> Any:
    """array[index] for each lane. For a table of 8 or 16 entries, `look_up` is faster."""
    result = _Vector(array.dtype, indices.count)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        entries = context.get_value_type(result)(ir.Undefined)
        for lane, index in enumerate(_scalars(builder, values[1])):
            entry = builder.load(_address(context, builder, array, (values[0], index), 1))
            entry = builder.extract_element(entry, _INT32(0))
            entries = builder.insert_element(entries, entry, _INT32(lane))
        return entries

    return result(array, indices), emit


@_intrinsic
def look_up(_: Any, table: Any, indices: Any) -> Any:
    """table[index % 16] for each lane, from a table of sixteen int32."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        start = values[0], cgutils.intp_t(0)
        entries = builder.load(_address(context, builder, table, start, 2 * _EIGHT), align=1)
        lower, upper = _eights(builder, entries)
        parts = []
        for part in _eights(builder, values[1]):
            is_lower = builder.icmp_signed(
                "==", builder.and_(part, part.type(_EIGHT)), part.type(0)
            )
            choices = (_permute(builder, half, part) for half in (lower, upper))
            parts.append(builder.select(is_lower, *choices))
        return _join(builder, parts)

    return indices(table, indices), emit


@_intrinsic
def deal(_: Any, array: Any, index: Any, mask: Any) -> Any:
    """Hand the 32-bit elements from `index` on to the lanes of the mask, in order.

    As many elements are read as there are lanes. The other lanes get any of them.
    """
    ranks = [(bits % (1 << lane)).bit_count() for bits in range(256) for lane in range(_EIGHT)]

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        table = context.insert_const_bytes(builder.module, bytes(ranks), "ranks")
        table = builder.bitcast(table, ir.VectorType(ir.IntType(8), _EIGHT).as_pointer())
        parts, start = [], values[1]
        for part in _eights(builder, values[2]):
            bits = builder.zext(builder.bitcast(part, ir.IntType(_EIGHT)), start.type)
            order = builder.load(builder.gep(table, [bits]), align=1)
            address = _address(context, builder, array, (values[0], start), _EIGHT)
            elements = builder.load(address, align=1)
            parts.append(_permute(builder, elements, builder.zext(order, elements.type)))
            start = builder.add(start, builder.ctpop(bits))
        return _join(builder, parts)

    return _Vector(array.dtype, mask.count)(array, types.intp, mask), emit


@_intrinsic
def transpose(_: Any, source: Any, start: Any, stride: Any, target: Any, at: Any, step: Any) -> Any:
    """Copy 8 x 8 elements, whose rows are `stride` apart, to rows that are `step` apart."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        def row(kind: Any, place: Any, number: int) -> Any:
            array, first, distance = place
            index = builder.add(first, builder.mul(distance, distance.type(number)))
            return _address(context, builder, kind, (array, index), _EIGHT)

        rows = [builder.load(row(source, values[:3], n), align=1) for n in range(_EIGHT)]
        for distance, left, right in _TRANSPOSITION:
            for upper in (n for n in range(_EIGHT) if not n & distance):
                one, other = rows[upper], rows[upper + distance]
                rows[upper] = _pick(builder, one, left, other)
                rows[upper + distance] = _pick(builder, one, right, other)
        for number, column in enumerate((0, 2, 1, 3, 4, 6, 5, 7)):
            builder.store(rows[number], row(target, values[3:], column), align=1)

    return types.none(source, types.intp, types.intp, target, types.intp, types.intp), emit


@_intrinsic
def convert(_: Any, vector: Any, dtype: Any) -> Any:
    """To another type. A narrower integer keeps the low bits, and a float is rounded."""
    result = _Vector(dtype.instance_type, vector.count)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        source, target = values[0].type, context.get_value_type(result)
        if source == target:
            return values[0]
        if isinstance(result.dtype, types.Float):
            return builder.sitofp(values[0], target)
        if isinstance(vector.dtype, types.Float):
            return builder.fptosi(_call(builder, "rint", values[0]), target)
        if target.element.width < source.element.width:
            return builder.trunc(values[0], target)
        return (builder.sext if vector.dtype.signed else builder.zext)(values[0], target)

    return result(vector, dtype), emit


@_intrinsic
def join(_: Any, lower: Any, upper: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _join(builder, values)

    return _Vector(lower.dtype, 2 * lower.count)(lower, lower), emit


@_intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """Either choice may be a number."""
    result = chosen if isinstance(chosen, _Vector) else other

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        first = _as_vector(context, builder, values[1], chosen, result)
        return builder.select(
            values[0], first, _as_vector(context, builder, values[2], other, result)
        )

    return result(mask, chosen, other), emit


def _extreme(name: str) -> Any:
    def choose(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            other = _as_vector(context, builder, values[1], right, left)
            if isinstance(left.dtype, types.Float):
                keep = builder.fcmp_ordered("<" if name == "min" else ">", values[0], other)
                return builder.select(keep, values[0], other)
            return _call(builder, f"s{name}", values[0], other)

        return left(left, right), emit

    return _intrinsic(choose)


minimum, maximum = _extreme("min"), _extreme("max")


@_intrinsic
def absolute(_: Any, vector: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        if isinstance(vector.dtype, types.Float):
            return _call(builder, "fabs", values[0])
        return _call(builder, "abs", values[0], cgutils.false_bit)

    return vector(vector), emit


@_intrinsic
def bit_length(_: Any, vector: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        zeros = _call(builder, "ctlz", values[0], cgutils.false_bit)
        return builder.sub(zeros.type(zeros.type.element.width), zeros)

    return vector(vector), emit


@_intrinsic
def count(_: Any, mask: Any) -> Any:
    """The lanes in which a comparison holds."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(mask.count))
        return builder.ctpop(builder.zext(bits, cgutils.intp_t))

    return types.intp(mask), emit


@_intrinsic
def pair_products(_: Any, left: Any, right: Any) -> Any:
    """Multiply int16 lanes, and add each two neighbours in 32 bits: x86's pmaddwd.

    A vector of int32 is taken as two int16 in each lane, the low half first.
    """
    pairs = left.count * left.dtype.bitwidth // 32

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        narrow, wide = (ir.VectorType(ir.IntType(bits), 2 * pairs) for bits in (16, 32))
        products = builder.mul(*(builder.sext(builder.bitcast(v, narrow), wide) for v in values))
        even, odd = (_pick(builder, products, range(first, 2 * pairs, 2)) for first in (0, 1))
        return builder.add(even, odd)

    return _Vector(types.int32, pairs)(left, right), emit


@_intrinsic
def interleave(_: Any, even: Any, odd: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        order = (lane // 2 + lane % 2 * even.count for lane in range(2 * even.count))
        return _pick(builder, values[0], order, values[1])

    return _Vector(even.dtype, 2 * even.count)(even, even), emit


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
    """Give vectors a binary operator; `emit` gets the builder, the lanes' type and the operands."""

    def result(left: Any, right: Any) -> Any:
        if isinstance(left, _Vector) and (right == left or isinstance(right, types.Number)):
            return _Vector(types.boolean, left.count) if compares else left
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = signature.args
        other = _as_vector(context, builder, values[1], right, left)
        return emit(builder, left.dtype, values[0], other)

    type_callable(operation)(lambda _: result)
    for right in (_Vector, types.Number):
        lower_builtin(operation, _Vector, right)(lower)


def _calculate(name: str, builder: Any, dtype: Any, left: Any, right: Any) -> Any:
    if isinstance(dtype, types.Float):
        name = f"f{name}"
    elif name == "ashr" and not dtype.signed:
        name = "lshr"
    return getattr(builder, name)(left, right)


def _compare(sign: str, builder: Any, dtype: Any, left: Any, right: Any) -> Any:
    return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(sign, left, right)


for _name, _instruction in {
    "add": "add", "sub": "sub", "mul": "mul", "truediv": "div",
    "and": "and_", "or": "or_", "xor": "xor", "lshift": "shl", "rshift": "ashr",
}.items():  # fmt: skip
    _define(getattr(operator, f"__{_name}__"), partial(_calculate, _instruction))
    _define(getattr(operator, f"__i{_name}__"), partial(_calculate, _instruction))
for _name, _sign in {"lt": "<", "le": "<=", "eq": "==", "ne": "!=", "ge": ">=", "gt": ">"}.items():
    _define(getattr(operator, _name), partial(_compare, _sign), compares=True)
