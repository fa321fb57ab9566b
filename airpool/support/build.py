"""Identifying the code, the libraries and the processor that produce this process's numbers."""

import functools
import hashlib
import os
import platform
import sys
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_NOT_SIMULATING = ("cli", "report", "recordings")
_ARITHMETIC_VARIABLES = ("GLIBC_TUNABLES", "MKL_", "NPY_", "OPENBLAS_", "VECLIB_")

# The files are read on import, since an upgrade may change them under a process that is running.
_FILE_HASHES = {
    path.relative_to(_PACKAGE).parts: hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n"))
    for path in _PACKAGE.rglob("*.py")
}


@functools.cache
def source_hash(layers: tuple[str, ...] | None = None) -> str:
    """Hash the source files of these top-level packages, or by default all code that simulates."""
    digest = hashlib.sha256()
    for name in sorted(_FILE_HASHES):
        if name[0] in layers if layers else name[0] not in _NOT_SIMULATING:
            digest.update(_FILE_HASHES[name].digest())
    return digest.hexdigest()


CODE_HASH = source_hash()


def compiler_identity() -> list[str]:
    """List what decides a kernel's machine code, apart from its source: the versions of Python and
    the compiler, numba's settings, and the kind of processor."""
    import llvmlite.binding
    import numba
    import numpy

    try:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every platform.
        features = ""
    return [
        *(sys.version, platform.machine(), llvmlite.binding.get_host_cpu_name(), features),
        *(library.__version__ for library in (llvmlite, numba, numpy)),
        *(text for text in _variables(("NUMBA_",)) if not text.startswith("NUMBA_CACHE_DIR=")),
    ]


def arithmetic() -> list[str]:
    """List what could change the last bit of a result, apart from our code and its inputs: the
    libraries, the processor, and the settings by which they choose instructions and split sums."""
    import numpy
    import scipy
    from threadpoolctl import threadpool_info

    blas = [library for library in threadpool_info() if library["user_api"] == "blas"]
    return [
        *compiler_identity(),
        *(platform.mac_ver()[0], *platform.libc_ver()),
        *(scipy.__version__, repr(numpy.show_config("dicts"))),
        *sorted(repr(sorted((library | {"filepath": ""}).items())) for library in blas),
        *_variables(_ARITHMETIC_VARIABLES),
    ]


def _variables(prefixes: tuple[str, ...]) -> list[str]:
    """Return the environment variables that start with these prefixes, as sorted `NAME=value`."""
    return sorted(
        f"{name}={text}" for name, text in os.environ.items() if name.startswith(prefixes)
    )
