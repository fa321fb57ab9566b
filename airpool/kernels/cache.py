"""Keeping the kernels' machine code on disk, so that it is never taken for other code.

numba's own cache has two faults here. It looks only at a kernel's own source file, so it keeps old
code when a helper or a constant in another file has changed. It also numbers a kernel's files in
the order of their compilation, so two processes that share a folder can give one number to
different code. Both go away if each compiled form of a kernel has a folder to itself, whose name is
a hash of everything that decides its machine code.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import re
import shutil
import tempfile
import threading
from pathlib import Path
from typing import Any

import numba

from airpool.support import build, disk_cache

MOST_ENTRIES = 1024  # about 100 MB, or the kernels of fifteen builds
_NAME = "airpool-kernels"
# A kernel can use code and constants only from its own layer and from those before it.
_LAYERS = ("support", "kernels", "phy", "pooling", "mac", "inference")

_compiling = threading.RLock()
if hasattr(os, "register_at_fork"):  # A child would wait for ever for another thread's compilation.
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


def cache_on_disk(dispatcher: Any) -> Any:
    """Make a numba function save its machine code on disk, and load it from there in later runs."""
    compile_signature = dispatcher.compile

    def compile_or_load(signature: Any) -> Any:
        with _compiling:
            if (root := _cache_root()) is None:
                return compile_signature(signature)
            entry = root / _entry_name(dispatcher.py_func, signature)
            _enable_caching(dispatcher, entry)
            try:
                return compile_signature(signature)
            except (OSError, EOFError, pickle.UnpicklingError):  # a full disk, or a damaged file
                shutil.rmtree(entry, ignore_errors=True)
                return compile_signature(signature)

    dispatcher.compile = compile_or_load  # numba calls it for each new set of argument types
    return dispatcher


def _entry_name(function: Any, signature: Any) -> str:
    """Return the name of the cache folder for one compiled form of a kernel.

    It is a hash of the kernel's name, its argument types, the source that it can use, and the
    compiler.
    """
    layer = [*function.__module__.split("."), ""][1]
    visible = _LAYERS[: _LAYERS.index(layer) + 1] if layer in _LAYERS else None
    parts = function.__module__, function.__qualname__, signature, build.source_hash(visible)
    return hashlib.sha256(repr((parts, build.compiler_identity())).encode()).hexdigest()[:32]


def _enable_caching(dispatcher: Any, entry: Path) -> None:
    """Point one numba function's disk cache at the folder `entry`. numba's global settings are left
    as the program had them."""
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, str(entry)
    try:
        # numba falls back on other folders without a word, so first see where it would write.
        with contextlib.suppress(RuntimeError, OSError):
            probe: Any = numba.njit(cache=True)(dispatcher.py_func)
            if Path(probe.stats.cache_path).is_relative_to(entry):
                dispatcher.enable_caching()
                os.utime(entry)
    finally:
        config.CACHE_DIR = usual


@functools.cache
def _cache_root() -> Path | None:
    """Return the folder in which compiled kernels are cached, or None if none can be written.

    It is the first that can be written of these: in `NUMBA_CACHE_DIR`, beside the package, and in
    airpool's own cache folder. Its oldest entries are removed if it has too many.
    """
    beside = Path(__file__).parents[1] / "__pycache__"
    parents = os.environ.get("NUMBA_CACHE_DIR"), beside, disk_cache.folder()
    for root in (Path(str(parent), _NAME).absolute() for parent in parents if parent):
        with contextlib.suppress(OSError):
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
            _remove_oldest(root)
            return root
    logging.getLogger("airpool").warning(
        "Note: airpool compiles its kernels at every start, because it can write neither beside "
        "its own files nor in a home folder. To keep them, set NUMBA_CACHE_DIR to a writable "
        "folder."
    )
    return None


def _remove_oldest(root: Path) -> None:
    """Remove the least recently used kernel cache entries, until `MOST_ENTRIES` are left."""
    entries = [path for path in root.iterdir() if re.fullmatch("[0-9a-f]{32}", path.name)]
    if len(entries) > MOST_ENTRIES:
        with contextlib.suppress(FileNotFoundError):  # Another process is doing the same.
            for entry in sorted(entries, key=os.path.getmtime)[:-MOST_ENTRIES]:
                shutil.rmtree(entry, ignore_errors=True)
