"""Explicit vectors for numba. LLVM maps them onto whatever SIMD the processor has.

Vectors take the usual operators, and a plain number stands for itself in every lane. Loads and
stores address a C-contiguous array by flat offset and check no bounds, so either pad a buffer to
whole vectors or use `load_first` and `store_first`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numba.extending
from llvmlite import ir
from numba.core import cgutils

FLOAT_LANES = 32
INT16_LANES = 32
BYTE_LANES = 32
WORD_LANES = 16
NARROW_LANES = 8

_types: Any = numba.types
_extending: Any = numba.extending
_declare: Any = cgutils.get_or_insert_function
_LANES = {
    _types.float32: FLOAT_LANES,
    _types.int16: INT16_LANES,
    _types.uint8: BYTE_LANES,
    _types.int32: WORD_LANES,
}
_INDEX = ir.IntType(32)
_EVEN, _ODD = [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]
_FUSE = ["contract"]  # multiply-adds may fuse, but nothing is reordered


class _Vector(_types.Type):  # type: ignore[misc]
    """The numba type of a SIMD vector: `lanes` values of the type `element`."""

    def __init__(self, element: Any, lanes: int | None = None) -> None:
        self.element, self.lanes = element, lanes or _LANES[element]
        super().__init__(name=f"Vector({element}, {self.lanes})")


@_extending.register_model(_Vector)
class _VectorModel(_extending.models.PrimitiveModel):  # type: ignore[misc]
    """The data model that tells numba to hold a `_Vector` as an LLVM vector."""

    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _intrinsic(definition: Callable[..., Any]) -> Any:
    """Turn a definition that emits LLVM code into a function that kernels can call."""
    return _extending.intrinsic(definition)


def _shuffle(builder: Any, vector: Any, lanes: list[int], second: Any = None) -> Any:
    """Emit LLVM code that picks the listed lanes from one vector, or from two laid end to end."""
    order = ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector if second is None else second, order)


def _spread(builder: Any, scalar: Any, lanes: int) -> Any:
    """Emit LLVM code that copies a scalar into every lane of a vector."""
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), None)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INDEX(0)), [0] * lanes)


# Memory


def _address(context: Any, builder: Any, array: Any, value: Any, offset: Any, kind: Any) -> Any:
    """Emit LLVM code for a pointer of type `kind` to a flat offset in a C-contiguous array."""
    if array.layout != "C":
        raise TypeError(f"vectors address C-contiguous arrays only, not {array}")
    data = context.make_array(array)(context, builder, value).data
    return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())


def _loader(lanes: int | None) -> Any:
    """Return an intrinsic `load(array, offset)` that reads a SIMD vector of `lanes` values.

    With None, the vector has the usual width for the array's type.
    """

    def definition(_: Any, array: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = context.get_value_type(signature.return_type)
            return builder.load(
                _address(context, builder, array, values[0], values[1], kind), align=1
            )

        return _Vector(array.dtype, lanes)(array, _types.intp), emit

    return _intrinsic(definition)


load, load_narrow = _loader(None), _loader(NARROW_LANES)


@_intrinsic
def load_columns(_: Any, floats: Any, offset: Any, width: Any, rows: Any) -> Any:
    """Load a block of eight rows by four floats, transposed into four SIMD vectors, one a column.

    The rows lie `width` floats apart. If there are fewer than eight `rows`, the last repeats.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, at, step, count = values
        kind, last, read = ir.VectorType(ir.FloatType(), 4), builder.sub(count, at.type(1)), []
        for row in map(at.type, range(8)):
            held = builder.select(builder.icmp_signed("<", row, last), row, last)
            start = builder.add(at, builder.mul(held, step))
            read.append(
                builder.load(_address(context, builder, floats, data, start, kind), align=1)
            )
        a, b, c, d = (_shuffle(builder, read[i], list(range(8)), read[i + 4]) for i in range(4))
        columns = []
        for woven in ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]):
            upper, lower = _shuffle(builder, a, woven, b), _shuffle(builder, c, woven, d)
            columns += [_shuffle(builder, upper, pairs, lower) for pairs in (_EVEN, _ODD)]
        return context.make_tuple(builder, signature.return_type, columns)

    columns = _types.UniTuple(_Vector(_types.float32, NARROW_LANES), 4)
    return columns(floats, _types.intp, _types.intp, _types.intp), emit


@_intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a SIMD vector to an array at a flat offset, with no check of bounds."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, at, value = values
        builder.store(value, _address(context, builder, array, data, at, value.type), align=1)
        return context.get_dummy_value()

    return _types.void(array, _types.intp, vector), emit


def _is_short(builder: Any, count: Any, kind: Any) -> Any:
    """Emit LLVM code that tests whether `count` is under the length of the vector type `kind`."""
    return builder.icmp_signed("<", count, count.type(kind.count))


def _copy_floats(builder: Any, target: Any, source: Any, count: Any) -> None:
    """Emit LLVM code that copies `count` float32 values from `source` to `target`."""
    cgutils.raw_memcpy(builder, target, source, count, 4)


@_intrinsic
def load_first(_: Any, floats: Any, offset: Any, count: Any) -> Any:
    """Load at most `count` ≥ 0 floats from an array into a SIMD vector, whose other lanes are 0."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        address = _address(context, builder, floats, values[0], values[1], kind)
        spare, short = cgutils.alloca_once(builder, kind), _is_short(builder, values[2], kind)
        with builder.if_then(short, likely=False):
            builder.store(kind(None), spare)
            _copy_floats(builder, spare, address, values[2])
        return builder.load(builder.select(short, spare, address), align=1)

    return _Vector(_types.float32)(floats, _types.intp, _types.intp), emit


@_intrinsic
def store_first(_: Any, floats: Any, offset: Any, count: Any, vector: Any) -> Any:
    """Write at most the first `count` ≥ 0 lanes of a SIMD vector to an array of floats."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = values[3].type
        address = _address(context, builder, floats, values[0], values[1], kind)
        spare, short = cgutils.alloca_once(builder, kind), _is_short(builder, values[2], kind)
        builder.store(values[3], builder.select(short, spare, address), align=1)
        with builder.if_then(short, likely=False):
            _copy_floats(builder, address, spare, values[2])
        return context.get_dummy_value()

    return _types.void(floats, _types.intp, _types.intp, vector), emit


@_intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask the processor to start loading an array's entry into its cache.

    The offset may lie beyond the array.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, values[0], values[1], ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        hints = _INDEX(0), _INDEX(3), _INDEX(1)  # as for reading, into every level, as data
        builder.call(_declare(builder.module, kind, "llvm.prefetch.p0"), [address, *hints])
        return context.get_dummy_value()

    return _types.void(array, _types.intp), emit


@_intrinsic
def splat(_: Any, scalar: Any) -> Any:
    """Return a SIMD vector with the scalar in every lane."""
    vector = _Vector(scalar)
    return vector(scalar), lambda _, builder, __, values: _spread(builder, values[0], vector.lanes)


@_intrinsic
def zeros_narrow(_: Any) -> Any:
    """Return a SIMD vector of eight float32 zeros."""
    vector = _Vector(_types.float32, NARROW_LANES)
    return vector(), lambda context, *_: context.get_value_type(vector)(None)


# Lane by lane


def _common(*operands: Any) -> Any:
    """Return the one vector type that the operands share, ignoring plain numbers, or else None."""
    vectors = {each for each in operands if not isinstance(each, _types.Number)}
    return vectors.pop() if [type(each) for each in vectors] == [_Vector] else None


def _lanewise(build: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap an LLVM code generator so that its scalar operands are first broadcast to vectors."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _common(*signature.args)
        operands = [
            value
            if kind == vector
            else _spread(builder, context.cast(builder, value, kind, vector.element), vector.lanes)
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return build(builder, *operands)

    return emit


def _unary(build: Callable[..., Any], element: Any = None) -> Any:
    """Return an intrinsic that applies the LLVM code generator `build` to one SIMD vector.

    `element` is the type of the result's lanes, if that differs from the operand's.
    """
    return _intrinsic(lambda _, a: (_Vector(element or a.element, a.lanes)(a), _lanewise(build)))


def _binary(build: Callable[..., Any]) -> Any:
    """Return an intrinsic that applies the LLVM code generator `build` to two SIMD vectors.

    Either may be a plain number instead.
    """
    return _intrinsic(lambda _, a, b: (_common(a, b)(a, b), _lanewise(build)))


def _is_float(vector: Any) -> bool:
    """Return whether an LLVM vector holds floats."""
    return isinstance(vector.type.element, ir.FloatType)


def _define_operator(name: str, on_integers: str = "", on_floats: str = "") -> None:
    """Make a Python operator and its in-place form work lane by lane on SIMD vectors in kernels.

    `on_integers` and `on_floats` name the LLVM instructions to use.
    """

    def build(builder: Any, a: Any, b: Any) -> Any:
        if _is_float(a):
            return getattr(builder, on_floats)(a, b, flags=_FUSE)
        return getattr(builder, on_integers)(a, b)

    for function in (getattr(operator, f"__{name}__"), getattr(operator, f"__i{name}__")):
        _extending.type_callable(function)(lambda _: lambda a, b: _common(a, b))
        for kinds in ((_Vector, _Vector), (_Vector, _types.Number), (_types.Number, _Vector)):
            _extending.lower_builtin(function, *kinds)(_lanewise(build))


_define_operator("add", "add", "fadd")
_define_operator("sub", "sub", "fsub")
_define_operator("mul", on_floats="fmul")
_define_operator("truediv", on_floats="fdiv")
_define_operator("and", "and_")
_define_operator("xor", "xor")
_define_operator("lshift", "shl")
_define_operator("rshift", "ashr")


def _compare(builder: Any, relation: str, a: Any, b: Any) -> Any:
    """Emit LLVM code that compares two vectors of floats or of signed integers, lane by lane."""
    if _is_float(a):
        return builder.fcmp_ordered(relation, a, b, flags=["nnan"])
    return builder.icmp_signed(relation, a, b)


def _chooser(relation: str) -> Any:
    """Return an intrinsic `(a, b, then, otherwise)` that selects, lane by lane, `then` where a and
    b satisfy the comparison `relation`, and `otherwise` elsewhere."""

    def build(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(_compare(builder, relation, a, b), then, otherwise)

    return _intrinsic(lambda _, a, b, c, d: (_common(a, b, c, d)(a, b, c, d), _lanewise(build)))


def _call(builder: Any, name: str, a: Any, *more: Any) -> Any:
    """Emit a call of a built-in LLVM function, such as sqrt, on float32 vectors."""
    kind = ir.FunctionType(a.type, [a.type] * (1 + len(more)))
    return builder.call(
        _declare(builder.module, kind, f"llvm.{name}.v{a.type.count}f32"), [a, *more]
    )


def _vector_type(element: Any, like: Any) -> Any:
    """Return the LLVM vector type that has this element type and as many lanes as `like`."""
    return ir.VectorType(element, like.type.count)


def _negate_where(builder: Any, value: Any, sign: Any) -> Any:
    """Emit LLVM code that negates an integer vector in the lanes where `sign` is negative."""
    flip = builder.sext(builder.icmp_signed("<", sign, sign.type(None)), sign.type)
    return builder.sub(builder.xor(value, flip), flip)


# Both take (a, b, then, otherwise), and give `then` in the lanes where a == b, or a > b.
where_equal, where_greater = _chooser("=="), _chooser(">")
minimum = _binary(lambda builder, a, b: builder.select(_compare(builder, "<", a, b), a, b))
maximum = _binary(lambda builder, a, b: builder.select(_compare(builder, ">", a, b), a, b))

# Floats
square_root = _unary(lambda builder, a: _call(builder, "sqrt", a))
bits_of = _unary(lambda builder, a: builder.bitcast(a, _vector_type(_INDEX, a)), _types.int32)

# Integers. `negate_where(a, b)` is −a in the lanes where b is negative.
to_floats = _unary(
    lambda builder, a: builder.sitofp(a, _vector_type(ir.FloatType(), a)), _types.float32
)
from_bits = _unary(
    lambda builder, a: builder.bitcast(a, _vector_type(ir.FloatType(), a)), _types.float32
)
shift_in_zeros = _binary(lambda builder, a, b: builder.lshr(a, b))
negate_where = _binary(_negate_where)
absolute = _unary(
    lambda builder, a: builder.select(
        builder.icmp_signed("<", a, a.type(None)), builder.sub(a.type(None), a), a
    )
)


# Across lanes


def _reducer(combine: Callable[..., Any]) -> Any:
    """Return an intrinsic that reduces all lanes of a SIMD vector to one scalar with `combine`."""

    def build(builder: Any, vector: Any) -> Any:
        while half := vector.type.count // 2:
            parts = (_shuffle(builder, vector, list(range(at, at + half))) for at in (0, half))
            vector = combine(builder, *parts)
        return builder.extract_element(vector, _INDEX(0))

    return _intrinsic(lambda _, a: (a.element(a), _lanewise(build)))


total = _reducer(lambda builder, a, b: builder.fadd(a, b))
largest = _reducer(lambda builder, a, b: builder.select(_compare(builder, ">", a, b), a, b))


@_intrinsic
def any_negative(_: Any, vector: Any) -> Any:
    """Return whether any lane of an integer SIMD vector is negative."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        signs = builder.icmp_signed("<", values[0], values[0].type(None))
        bits = builder.bitcast(signs, ir.IntType(vector.lanes))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return _types.boolean(vector), emit


def _swap_parts(builder: Any, pairs: Any) -> Any:
    """Emit LLVM code that swaps the real and imaginary parts in a vector of complex pairs."""
    return _shuffle(builder, pairs, [lane ^ 1 for lane in range(pairs.type.count)])


def _plus_j(builder: Any, a: Any, b: Any) -> Any:
    """Emit LLVM code for a + j·b, on vectors of interleaved real and imaginary parts."""
    signs = ir.Constant(a.type, [-1.0, 1.0] * (a.type.count // 2))
    return _call(builder, "fmuladd", _swap_parts(builder, b), signs, a)


def _picker(*lanes: int) -> Any:
    """Return an intrinsic that picks the listed lanes from two joined eight-lane vectors."""
    return _binary(lambda builder, a, b: _shuffle(builder, a, list(lanes), b))


# Interleaved (real, imaginary) pairs. `plus_j(a, b)` is a + j·b.
swap_parts, plus_j = _unary(_swap_parts), _binary(_plus_j)

# Two narrow vectors. `delayed(a, b)` is the last lane of a, then the first seven of b. `zip_low`
# and `zip_high` interleave their lanes, and `even_lanes` and `odd_lanes` undo that.
delayed = _picker(*range(7, 15))
even_lanes, odd_lanes = _picker(*range(0, 16, 2)), _picker(*range(1, 16, 2))
zip_low, zip_high = _picker(0, 8, 1, 9, 2, 10, 3, 11), _picker(4, 12, 5, 13, 6, 14, 7, 15)
