"""Loading a kernel from numba's cache, without first importing all that numba can compile."""

from typing import Any

from numba.core import caching
from numba.core.runtime.nrt import rtsys


class _Cache(caching.FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)
        return None


def loading_directly(dispatcher: Any) -> Any:
    """Under a numba whose insides have changed, it loads as it would have."""
    cache = getattr(dispatcher, "_cache", None)
    needed = ("_guard_against_spurious_io_errors", "_load_overload")
    if type(cache) is caching.FunctionCache and all(hasattr(cache, name) for name in needed):
        cache.__class__ = _Cache
    return dispatcher
