"""A small in-memory cache that threads can share. It is empty when it is pickled for a worker."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, TypeVar

_T = TypeVar("_T")


class Recent:
    """A thread-safe cache of the `size` values that were used last."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._built: OrderedDict[Hashable, Future[Any]] = OrderedDict()

    def get(self, key: Hashable, build: Callable[[], _T]) -> _T:
        """Return the value that is cached under `key`, and call `build` to make it if there is
        none.

        Threads that want the same key wait for one build. If that fails, its exception is cached
        too.
        """
        with self._lock:
            mine = key not in self._built
            future = self._built.setdefault(key, Future())
            self._built.move_to_end(key)
            if len(self._built) > self._size:
                self._built.popitem(last=False)
        if mine:
            try:
                future.set_result(build())
            except BaseException as error:
                future.set_exception(error)
        built: _T = future.result()
        return built

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, (self._size,)
