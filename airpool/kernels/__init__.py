"""Tools for writing hot loops: numba decorators, SIMD vectors and fast elementary functions."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from airpool.kernels.cache import cache_on_disk

_Function = TypeVar("_Function", bound=Callable[..., Any])
_jit: Any = functools.partial(numba.njit, fastmath=True, error_model="numpy", no_cfunc_wrapper=True)


def kernel(function: _Function) -> _Function:
    """Compile a function to machine code on its first call, and cache that code on disk.

    The compiled function releases the GIL. It uses fast arithmetic, so its inputs must be finite.
    """
    return cast(_Function, cache_on_disk(_jit(nogil=True)(function)))


def inlined(function: _Function) -> _Function:
    """Compile a small function into each kernel that calls it, so that the kernel's loops
    vectorise.

    Only kernels can call it.
    """
    return cast(_Function, _jit(forceinline=True, no_cpython_wrapper=True)(function))


def helper(function: _Function) -> _Function:
    """Compile a larger function that only kernels can call, without forcing it inline.

    numba compiles it again for each literal number among its arguments, so wrap those in `np.intp`.
    """
    return cast(_Function, _jit(no_cpython_wrapper=True)(function))
