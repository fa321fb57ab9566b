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

_types: Any = numba.types
_extending: Any = numba.extending
_declare: Any = cgutils.get_or_insert_function
_LANES = {_types.float32: FLOAT_LANES, _types.int16: INT16_LANES, _types.uint8: BYTE_LANES}


class _Vector(_types.Type):  # type: ignore[misc]
    def __init__(self, element: Any) -> None:
        self.element, self.lanes = element, _LANES[element]
        super().__init__(name=f"Vector({element})")


@_extending.register_model(_Vector)
class _VectorModel(_extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _intrinsic(definition: Callable[..., Any]) -> Any:
    return _extending.intrinsic(definition)


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(_Vector(array_type.dtype))
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, order)


@_intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    return _Vector(array.dtype)(array, _types.intp), emit


@_intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=1)
        return context.get_dummy_value()

    return _types.void(array, _types.intp, vector), emit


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


def _times_j(builder: Any, pairs: Any) -> Any:
    lanes = pairs.type.count
    swapped = _shuffle(builder, pairs, [lane ^ 1 for lane in range(lanes)])
    return builder.fmul(swapped, ir.Constant(pairs.type, [-1.0, 1.0] * (lanes // 2)))


# Floats. `times_j` multiplies interleaved (real, imaginary) pairs by the imaginary unit.
add_floats = _binary(lambda builder, a, b: builder.fadd(a, b))
times_j = _unary(_times_j)

# Integers. `negate_where(a, b)` is −a in the lanes where b is negative.
add = _binary(lambda builder, a, b: builder.add(a, b))
subtract = _binary(lambda builder, a, b: builder.sub(a, b))
shift_right = _binary(lambda builder, a, b: builder.ashr(a, b))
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
