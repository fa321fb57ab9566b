"""What the hot loops are written with: compilation, SIMD vectors and fast elementary functions."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])
_jit: Any = functools.partial(numba.njit, fastmath=True, error_model="numpy", no_cfunc_wrapper=True)


def kernel(function: _Function) -> _Function:
    """Compile on first use, cache on disk, and release the GIL. Inputs must be finite."""
    return cast(_Function, _jit(cache=True, nogil=True)(function))


def kernel_for(size: int) -> Callable[[_Function], _Function]:
    """A kernel that closes over `size`, which is then a constant in it. Each size is cached under
    its own name, so that processes which compile different ones at once cannot mix them up."""

    def compiled(function: _Function) -> _Function:
        function.__qualname__ = f"{function.__name__}_{size}"
        return kernel(function)

    return compiled


def inlined(function: _Function) -> _Function:
    """A helper that is folded into the kernels that call it, so that their loops vectorise. Python
    cannot call it."""
    return cast(_Function, _jit(forceinline=True, no_cpython_wrapper=True)(function))
