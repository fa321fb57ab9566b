"""What a plug-in's behaviour depends on: for a run's identity, and for workers that lack it."""

import argparse
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from airpool.support.plugins import is_built_in, is_library

_CONSTANTS = (str, bytes, int, float, complex, type(None), np.generic, Path, range)


class Footprint:
    """The code and constants that some classes reach, outside libraries.

    `digest` is of the loaded code, so it also covers a notebook's cells and a script's settings,
    and of the files of the user's `modules` and of the classes themselves. Of the main script only
    what the classes use counts.
    """

    def __init__(self, classes: Sequence[type]) -> None:
        self.modules: dict[str, ModuleType] = {}
        self._seen: dict[int, Any] = {}
        self._homes = {cls.__module__ for cls in classes}
        parts = [part for cls in classes for part in self._parts(cls)]
        named = {name: sys.modules.get(name) for name in self._homes} | self.modules
        files = [_file_of(module) for name, module in named.items() if name != "__main__"]
        parts += sorted(file.read_bytes() for file in files if file)
        self.digest = hashlib.sha256(b"\0".join(parts)).hexdigest() if parts else ""

    def _is_own(self, name: str | None) -> bool:
        module = sys.modules.get(name or "")
        if name == "__main__" or module is None:
            return True
        if (file := _file_of(module)) and not is_library(str(file)):
            self.modules[module.__name__] = module
        return name in self.modules or name in self._homes

    def _parts(self, value: Any) -> Iterator[bytes]:
        if isinstance(value, _CONSTANTS):
            yield repr(value).encode()
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            if isinstance(value, np.ndarray) and not value.dtype.hasobject:
                yield hashlib.sha256(value.tobytes()).digest()
            for member in self._members(value):
                yield from self._parts(member)

    def _members(self, value: Any) -> list[Any]:
        if isinstance(value, list | tuple | dict):
            return list(value.items() if isinstance(value, dict) else value)
        if isinstance(value, set | frozenset):
            return sorted(repr(item) for item in value if isinstance(item, _CONSTANTS))
        if isinstance(value, CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, ModuleType):
            own = value.__name__ != "__main__" and self._is_own(value.__name__)
            return _public(vars(value)) if own else []
        if isinstance(value, FunctionType) and self._is_own(value.__module__):
            used = [value.__globals__.get(name) for name in _names(value.__code__)]
            closed = inspect.getclosurevars(value).nonlocals
            return [value.__code__, value.__defaults__, value.__kwdefaults__, closed, *used]
        if isinstance(value, type):
            own = not is_built_in(value) and self._is_own(value.__module__)
            return [*value.__bases__, *_public(vars(value))] if own else []
        if isinstance(value, property):
            return [value.fget]
        if self._is_own(type(value).__module__):
            return [type(value), _public(getattr(value, "__dict__", {}))]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, SimpleNamespace | argparse.Namespace):
            return [vars(value)]
        return [inspect.getattr_static(value, name, None) for name in ("__wrapped__", "func")]


def installed_modules(classes: Sequence[type]) -> list[str]:
    """Those of the classes' modules that belong to an installed package."""
    files = {cls.__module__: _file_of(sys.modules.get(cls.__module__)) for cls in classes}
    files.pop("__main__", None)
    return [name for name, file in files.items() if file and is_library(str(file))]


def _file_of(module: ModuleType | None) -> Path | None:
    file = getattr(module, "__file__", None)
    return Path(file) if file and Path(file).is_file() else None


def _public(namespace: Any) -> list[Any]:
    """Without what Python and pydantic keep there for themselves."""
    kept = ("__init__", "__call__")
    return [item for item in namespace.items() if item[0] in kept or item[0][:2] != "__"]


def _names(code: CodeType) -> list[str]:
    inner = [each for each in code.co_consts if isinstance(each, CodeType)]
    return [*code.co_names, *(name for each in inner for name in _names(each))]
