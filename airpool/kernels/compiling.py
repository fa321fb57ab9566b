"""Sparing numba the work whose result no kernel uses.

numba optimises each function that a kernel calls and makes machine code of it, and then does both
again within the kernel. Here only the kernel, with all that it calls, gets either.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from numba.core import codegen, compiler, types

from airpool.kernels.shortcuts import DirectCalls, DirectLowering

_WRAPPER = "_ZN7cpython"  # how the function is named by which Python calls in
# Kernels have no closures and no expressions of whole arrays.
_REPLACED: dict[str, list[Any]] = {
    "inline_closure_likes": [DirectCalls],
    "nopython_rewrites": [],
    "native_lowering": [DirectLowering],
}
_SIGNATURES: dict[Any, Any] = {}
_OVERRIDDEN = ("_optimize_functions", "_optimize_final_module", "_finalize_specific")
_KNOWN_NUMBA = hasattr(codegen.JITCPUCodegen, "_library_class") and all(
    hasattr(codegen.JITCodeLibrary, name) for name in (*_OVERRIDDEN, "_get_module_for_linking")
)


class _Library(codegen.JITCodeLibrary):
    def _is_called_from_python(self) -> bool:
        return any(each.name.startswith(_WRAPPER) for each in self.get_defined_functions())

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if function.name.startswith(_WRAPPER):  # which only unpacks arguments
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(ir_module)

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        if self._is_called_from_python():
            super()._optimize_final_module()

    def _finalize_specific(self) -> None:
        if not self._is_called_from_python():
            self._finalized = True
            self._get_module_for_linking()  # which it keeps a copy of
            for function in self.get_defined_functions():
                function.linkage = "available_externally"
        super()._finalize_specific()


class Compiler(compiler.Compiler):
    """Under a numba whose insides have changed, this is its own compiler."""

    has_run = False  # in this process

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for each in pipelines if _KNOWN_NUMBA else ():
            each.passes = [
                (ours, text)
                for step, text in each.passes
                for ours in _REPLACED.get(step.name(), [step])
            ]
            each.finalize()
        return pipelines

    def compile_extra(self, func: Any) -> Any:
        Compiler.has_run = True
        if not _KNOWN_NUMBA:
            return super().compile_extra(func)
        generator, typing = self.state.targetctx.codegen(), self.state.typingctx
        with (
            _swapped(generator, "_library_class", _Library),
            _swapped(typing, "resolve_function_type", _remembering(typing)),
        ):
            return super().compile_extra(func)


@contextmanager
def _swapped(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Within a compilation, which numba's lock keeps to one thread."""
    usual = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, usual)


def _remembering(typing: Any) -> Callable[..., Any]:
    """Type inference asks for the signature of `a + b` at every use, in each of its sweeps."""

    def resolve(function: Any, arguments: Any, keywords: Any) -> Any:
        usual = partial(type(typing).resolve_function_type, typing, function, arguments, keywords)
        if keywords or not isinstance(function, types.Function):
            return usual()
        key = function, *arguments
        _SIGNATURES[key] = _SIGNATURES.get(key) or usual()
        return _SIGNATURES[key]

    return resolve
