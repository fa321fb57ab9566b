"""A small cache that threads can share, and that travels to workers empty."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, TypeVar

_T = TypeVar("_T")


class Recent:
    """Keeps the last few things built. Threads that want the same thing wait for one build."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._built: OrderedDict[Hashable, Future[Any]] = OrderedDict()

    def get(self, key: Hashable, build: Callable[[], _T]) -> _T:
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
