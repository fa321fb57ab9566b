"""What the hot loops are written with: compilation, SIMD vectors and fast elementary functions."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])
_jit: Any = numba.njit


def kernel(function: _Function) -> _Function:
    """Compile on first use, cache on disk, and release the GIL. Inputs must be finite."""
    compiled = _jit(cache=True, nogil=True, fastmath=True, error_model="numpy")(function)
    return cast(_Function, compiled)


def inlined(function: _Function) -> _Function:
    """A helper that is folded into the kernels that call it, so that their loops vectorise."""
    return cast(_Function, _jit(forceinline=True, fastmath=True, error_model="numpy")(function))
