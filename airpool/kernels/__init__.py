"""What the hot loops are written with: compilation, SIMD vectors and fast elementary functions."""

import atexit
import functools
import logging
import os
import shutil
import tempfile
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import config

from airpool.kernels.compiling import Compiler
from airpool.kernels.loading import loading_directly

_Function = TypeVar("_Function", bound=Callable[..., Any])
_jit: Any = functools.partial(
    numba.njit,
    fastmath=True,
    error_model="numpy",
    no_cfunc_wrapper=True,
    pipeline_class=Compiler,
)


def kernel(function: _Function) -> _Function:
    """Compile on first use, cache on disk, and release the GIL. Inputs must be finite."""
    try:
        return cast(_Function, loading_directly(_jit(cache=True, nogil=True)(function)))
    except RuntimeError:  # numba found no folder that it may write to
        return cast(_Function, _jit(cache=_use_temporary_cache(), nogil=True)(function))


@functools.cache
def _use_temporary_cache() -> bool:
    """Cache in a folder that lasts as long as this process, so that its workers still share what
    they compile. Returns whether there is one."""
    logging.getLogger("airpool").warning(
        "Note: airpool compiles its kernels at every start, because it can write neither beside "
        "its own files nor in a home folder. To keep them, set NUMBA_CACHE_DIR and MPLCONFIGDIR "
        "to a writable folder."
    )
    try:
        folder = tempfile.mkdtemp(prefix="airpool-")
    except OSError:
        return False
    owner = os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:
            shutil.rmtree(folder, ignore_errors=True)

    os.environ["NUMBA_CACHE_DIR"] = folder
    config.reload_config()
    os.environ.setdefault("MPLCONFIGDIR", folder)  # or matplotlib complains of the same home
    return True


def inlined(function: _Function) -> _Function:
    """A helper that is folded into the kernels that call it, so that their loops vectorise. Python
    cannot call it."""
    return cast(_Function, _jit(forceinline=True, no_cpython_wrapper=True)(function))


def helper(function: _Function) -> _Function:
    """A larger part of kernels, which they call. Python cannot. It is compiled again for each
    literal number among its arguments, so hide those in `np.intp`."""
    return cast(_Function, _jit(no_cpython_wrapper=True)(function))
