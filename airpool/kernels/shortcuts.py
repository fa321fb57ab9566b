"""Direct code for what numba would first compile from Python, once for each set of types: `min`,
`max`, `int`, squares, complex products and new arrays. Kernels are written as usual, and mean the
same. Their arrays start on a line of the cache, and no size may be negative."""

import functools
import operator
from typing import Any

import numba
import numba.extending
import numpy as np
from numba.core import cgutils, ir, lowering, typed_passes
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.np.arrayobj import populate_array

_types: Any = numba.types
_intrinsic: Any = numba.extending.intrinsic
_CACHE_LINE = 64  # bytes


def _extreme(beats: Any) -> Any:
    def definition(typing: Any, a: Any, b: Any) -> Any:
        kind = typing.unify_types(_types.unliteral(a), _types.unliteral(b))

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            compare = context.get_function(beats, _types.boolean(kind, kind))
            return builder.select(compare(builder, values[::-1]), values[1], values[0])

        return kind(kind, kind), emit

    return _intrinsic(definition)


@_intrinsic
def _whole(_: Any, number: Any) -> Any:
    kind = _types.unliteral(number) if isinstance(number, _types.Integer) else _types.intp
    return kind(number), lambda context, builder, _, own: context.cast(builder, *own, number, kind)


def _allocator(cleared: bool) -> Any:
    def definition(_: Any, shape: Any, dtype: Any) -> Any:
        flat = isinstance(shape, _types.Integer)
        kind = _types.Array(dtype.dtype, 1 if flat else len(shape), "C")

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            sizes = [values[0]] if flat else cgutils.unpack_tuple(builder, values[0])
            steps = [cgutils.intp_t(np.dtype(dtype.dtype.name).itemsize)]
            for size in reversed(sizes):
                steps.insert(0, builder.mul(steps[0], size))
            memory = context.nrt.meminfo_alloc_aligned(builder, steps[0], _CACHE_LINE)
            array = context.make_array(kind)(context, builder)
            data = builder.bitcast(context.nrt.meminfo_data(builder, memory), array.data.type)
            if cleared:
                cgutils.memset(builder, data, steps[0], 0)
            return populate_array(array, data, sizes, steps[1:], steps[-1], memory)._getvalue()

        return kind(_types.intp if flat else _types.UniTuple(_types.intp, len(shape)), dtype), emit

    return _intrinsic(definition)


# By function and number of arguments
_DIRECT = {
    (min, 2): _extreme(operator.lt),
    (max, 2): _extreme(operator.gt),
    (int, 1): _whole,
    (np.empty, 2): _allocator(cleared=False),
    (np.zeros, 2): _allocator(cleared=True),
}


@register_pass(mutates_CFG=False, analysis_only=False)
class DirectCalls(FunctionPass):
    _name = "airpool_direct_calls"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            named: dict[str, tuple[Any, Any]] = {}  # each variable's assignment and global value
            for step in block.find_insts(ir.Assign):
                value, operation = step.value, getattr(step.value, "op", None)
                if isinstance(value, ir.Global):
                    named[step.target.name] = step, value.value
                elif operation == "getattr" and named.get(value.value.name, (0, 0))[1] is np:
                    named[step.target.name] = step, getattr(np, value.attr)
                elif operation == "call" and value.func.name in named and not value.kws:
                    naming, function = named[value.func.name]
                    if direct := _DIRECT.get((function, len(value.args))):
                        naming.value = ir.Global(function.__name__, direct, naming.loc)
                        state.func_ir._definitions[value.func.name] = [naming.value]
        return True


class _Lower(lowering.Lower):
    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        """numba would choose the operator's signature again, up to four times."""
        signature, context, builder = self.fndesc.calltypes[expr], self.context, self.builder
        kinds, result, names = signature.args, signature.return_type, (expr.lhs.name, expr.rhs.name)
        if op is operator.pow and expr.static_rhs == 2 and isinstance(result, _types.Float):
            op, kinds, names = operator.mul, (result, result), (expr.lhs.name, expr.lhs.name)
        if op is operator.pow or not all(isinstance(kind, _types.Number) for kind in kinds):
            return super().lower_binop(resty, expr, op)
        operands = [
            context.cast(builder, self.loadvar(name), self.typeof(name), kind)
            for name, kind in zip(names, kinds, strict=True)
        ]
        if isinstance(result, _types.Complex) and op in (operator.mul, operator.imul):
            emit = functools.partial(_product, context, result)
        else:
            emit = context.get_function(op, result(*kinds))
        return context.cast(builder, emit(builder, operands), result, resty)


def _product(context: Any, kind: Any, builder: Any, operands: Any) -> Any:
    x, y, z = (context.make_complex(builder, kind, each) for each in (*operands, None))
    a, b, c, d = x.real, x.imag, y.real, y.imag
    z.real = builder.fsub(builder.fmul(a, c), builder.fmul(b, d))
    z.imag = builder.fadd(builder.fmul(a, d), builder.fmul(b, c))
    return z._getvalue()


@register_pass(mutates_CFG=True, analysis_only=False)
class DirectLowering(typed_passes.NativeLowering):
    _name = "airpool_direct_lowering"
    lowering_class = _Lower
