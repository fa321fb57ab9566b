"""Explicit vectors for numba. LLVM maps them onto whatever SIMD the processor has.

`load` and `store` address a C-contiguous array by flat offset and check no bounds, so buffers
must be padded to whole vectors.
"""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending
from llvmlite import ir
from numba.core import cgutils

FLOAT_LANES = 32
INT16_LANES = 16
BYTE_LANES = 32
WORD_LANES = 16
_NARROW_LANES = 8

_types: Any = numba.types
_extending: Any = numba.extending
_declare: Any = cgutils.get_or_insert_function
_LANES = {
    _types.float32: FLOAT_LANES,
    _types.int16: INT16_LANES,
    _types.uint8: BYTE_LANES,
    _types.int32: WORD_LANES,
}


class _Vector(_types.Type):  # type: ignore[misc]
    def __init__(self, element: Any, lanes: int | None = None) -> None:
        self.element, self.lanes = element, lanes or _LANES[element]
        super().__init__(name=f"Vector({element}, {self.lanes})")


@_extending.register_model(_Vector)
class _VectorModel(_extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _intrinsic(definition: Callable[..., Any]) -> Any:
    return _extending.intrinsic(definition)


def _address(
    context: Any, builder: Any, array_type: Any, array: Any, offset: Any, vector: Any
) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _shuffle(builder: Any, vector: Any, lanes: list[int], second: Any = None) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector if second is None else second, order)


def _loader(lanes: int | None) -> Any:
    def definition(_: Any, array: Any, offset: Any) -> Any:
        vector = _Vector(array.dtype, lanes)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = context.get_value_type(vector)
            return builder.load(
                _address(context, builder, array, values[0], values[1], kind), align=1
            )

        return vector(array, _types.intp), emit

    return _intrinsic(definition)


load = _loader(None)
load_narrow = _loader(_NARROW_LANES)


@_intrinsic
def load_doubled(_: Any, array: Any, offset: Any) -> Any:
    """Four values, each twice in a row."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(_Vector(array.dtype, _NARROW_LANES // 2))
        half = builder.load(_address(context, builder, array, values[0], values[1], kind), align=1)
        return _shuffle(builder, half, [lane // 2 for lane in range(_NARROW_LANES)])

    return _Vector(array.dtype, _NARROW_LANES)(array, _types.intp), emit


@_intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, at, value = values
        builder.store(value, _address(context, builder, array, data, at, value.type), align=1)
        return context.get_dummy_value()

    return _types.void(array, _types.intp, vector), emit


@_intrinsic
def store_halves(_: Any, array: Any, first_offset: Any, second_offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        size = vector.lanes // 2
        for index, at in enumerate(values[1:3]):
            half = _shuffle(builder, values[3], list(range(index * size, (index + 1) * size)))
            builder.store(
                half, _address(context, builder, array, values[0], at, half.type), align=1
            )
        return context.get_dummy_value()

    return _types.void(array, _types.intp, _types.intp, vector), emit


@_intrinsic
def splat(_: Any, scalar: Any) -> Any:
    """The scalar in every lane."""
    vector = _Vector(scalar)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        empty = ir.Constant(context.get_value_type(vector), None)
        first = builder.insert_element(empty, values[0], ir.IntType(32)(0))
        return _shuffle(builder, first, [0] * vector.lanes)

    return vector(scalar), emit


@_intrinsic
def any_negative(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        signs = builder.icmp_signed("<", values[0], values[0].type(None))
        bits = builder.bitcast(signs, ir.IntType(vector.lanes))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return _types.boolean(vector), emit


def _unary(build: Callable[..., Any]) -> Any:
    def operation(_: Any, a: Any) -> Any:
        return a(a), lambda context, builder, signature, values: build(builder, *values)

    return _intrinsic(operation)


def _binary(build: Callable[..., Any]) -> Any:
    def operation(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda context, builder, signature, values: build(builder, *values)

    return _intrinsic(operation)


@_intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, for floats."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type] * 3)
        return builder.call(_declare(builder.module, kind, f"llvm.fmuladd.v{a.lanes}f32"), values)

    return a(a, a, a), emit


@_intrinsic
def where_equal(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.icmp_signed("==", *values[:2]), *values[2:])

    return a(a, a, a, a), emit


def _negate_where(builder: Any, value: Any, sign: Any) -> Any:
    flip = builder.sext(builder.icmp_signed("<", sign, sign.type(None)), sign.type)
    return builder.sub(builder.xor(value, flip), flip)


def _swap_parts(builder: Any, pairs: Any) -> Any:
    return _shuffle(builder, pairs, [lane ^ 1 for lane in range(pairs.type.count)])


def _times_j(builder: Any, pairs: Any) -> Any:
    signs = ir.Constant(pairs.type, [-1.0, 1.0] * (pairs.type.count // 2))
    return builder.fmul(_swap_parts(builder, pairs), signs, flags=["contract"])


# Floats, which may be interleaved (real, imaginary) pairs. For narrow vectors of four pairs,
# `even_pairs(a, b)` is a₀ b₀ a₂ b₂ and `odd_pairs(a, b)` is a₁ b₁ a₃ b₃.
add_floats = _binary(lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
subtract_floats = _binary(lambda builder, a, b: builder.fsub(a, b, flags=["contract"]))
multiply_floats = _binary(lambda builder, a, b: builder.fmul(a, b))
swap_parts = _unary(_swap_parts)
times_j = _unary(_times_j)
real_parts = _unary(lambda builder, a: _shuffle(builder, a, [0, 0, 2, 2, 4, 4, 6, 6]))
imaginary_parts = _unary(lambda builder, a: _shuffle(builder, a, [1, 1, 3, 3, 5, 5, 7, 7]))
even_pairs = _binary(lambda builder, a, b: _shuffle(builder, a, [0, 1, 8, 9, 4, 5, 12, 13], b))
odd_pairs = _binary(lambda builder, a, b: _shuffle(builder, a, [2, 3, 10, 11, 6, 7, 14, 15], b))

# Integers. `negate_where(a, b)` is −a in the lanes where b is negative.
add = _binary(lambda builder, a, b: builder.add(a, b))
subtract = _binary(lambda builder, a, b: builder.sub(a, b))
shift_right = _binary(lambda builder, a, b: builder.ashr(a, b))
shift_left = _binary(lambda builder, a, b: builder.shl(a, b))
shift_in_zeros = _binary(lambda builder, a, b: builder.lshr(a, b))
xor = _binary(lambda builder, a, b: builder.xor(a, b))
bit_and = _binary(lambda builder, a, b: builder.and_(a, b))
minimum = _binary(lambda builder, a, b: builder.select(builder.icmp_signed("<", a, b), a, b))
maximum = _binary(lambda builder, a, b: builder.select(builder.icmp_signed(">", a, b), a, b))
negate_where = _binary(_negate_where)
absolute = _unary(
    lambda builder, a: builder.select(
        builder.icmp_signed("<", a, a.type(None)), builder.sub(a.type(None), a), a
    )
)
