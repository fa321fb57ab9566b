"""Finding the code that a plug-in depends on, to notice changes and to send it to workers."""

import argparse
import functools
import hashlib
import inspect
import pickle
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from airpool.support.plugins import is_built_in, is_library

_CONSTANTS = (str, bytes, int, float, complex, type(None), np.generic, Path, range)


class Footprint:
    """The user's code and constants that some plug-in classes depend on, with a hash of them.

    `modules` are the user's own modules that the classes reach. Of a library's code, only the names
    of the parts that are used count. `digest` hashes the loaded code, so that it also covers a
    notebook's cells and a script's settings, and the files of `modules` and of the classes
    themselves. Of the main script, only what the classes use counts.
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
        """Tell whether the module of this name is the user's or a plug-in's own, and not a
        library's. A module in a file of the user's is also added to `modules`."""
        module = sys.modules.get(name or "")
        if name == "__main__" or module is None:
            return True
        if (file := _file_of(module)) and not is_library(str(file)):
            self.modules[module.__name__] = module
        return name in self.modules or name in self._homes

    def _parts(self, value: Any) -> Iterator[bytes]:
        """Yield bytes to hash for a Python object and for all that it refers to, visiting each
        object once."""
        if isinstance(value, _CONSTANTS):
            yield repr(value).encode()
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            for member in self._members(value):
                yield from self._parts(member)

    def _members(self, value: Any) -> list[Any]:
        """Return the objects on which a Python value's behaviour directly depends, for hashing.

        These are such things as a container's items, a function's code and the globals that it
        uses, or a class's bases and attributes. A library's class or module gives only its name.
        """
        if isinstance(value, list | tuple | dict):
            return list(value.items() if isinstance(value, dict) else value)
        if isinstance(value, set | frozenset):
            return sorted(repr(item) for item in value if isinstance(item, _CONSTANTS))
        if isinstance(value, CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, ModuleType):
            own = value.__name__ != "__main__" and self._is_own(value.__name__)
            return _public(vars(value)) if own else [value.__name__]
        if isinstance(value, FunctionType) and self._is_own(value.__module__):
            used = [value.__globals__.get(name) for name in _names(value.__code__)]
            closed = [_content(cell) for cell in value.__closure__ or ()]
            return [value.__code__, value.__defaults__, value.__kwdefaults__, closed, *used]
        if isinstance(value, type):
            own = not is_built_in(value) and self._is_own(value.__module__)
            if not own:
                return [value.__module__, value.__qualname__]
            private = getattr(value, "__private_attributes__", {}).values()
            defaults = [(each.default, each.default_factory) for each in private]
            return [*value.__bases__, *_public(vars(value)), defaults]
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
        if wrapped := inspect.getattr_static(value, "__wrapped__", None):
            return [wrapped]
        if is_built_in(type(value)):  # Keep its constants, and leave out what it has cached.
            held = getattr(value, "__dict__", {}).items()
            return [type(value), [item for item in held if isinstance(item[1], _CONSTANTS)]]
        try:
            return [hashlib.sha256(pickle.dumps(value, 5)).digest()]
        except Exception:  # a library's object may raise anything
            return [type(value), getattr(value, "__qualname__", None)]


def installed_modules(classes: Sequence[type]) -> list[str]:
    """Return the names of the modules that define these classes and belong to an installed
    package."""
    files = {cls.__module__: _file_of(sys.modules.get(cls.__module__)) for cls in classes}
    files.pop("__main__", None)
    return [name for name, file in files.items() if file and is_library(str(file))]


def _file_of(module: ModuleType | None) -> Path | None:
    """Return the path of a module's file, or None if it has none on disk."""
    file = getattr(module, "__file__", None)
    return Path(file) if file and Path(file).is_file() else None


def _public(namespace: Any) -> list[Any]:
    """Return the names and values in a namespace, without the double-underscore data that Python
    and pydantic keep there. Functions such as `__init__` stay."""
    return [
        (name, value)
        for name, value in namespace.items()
        if name[:2] != "__" or isinstance(value, FunctionType)
    ]


def _content(cell: CellType) -> Any:
    """Return the value of a variable in a closure, or None if it is not yet set."""
    try:
        return cell.cell_contents
    except ValueError:  # a variable that is not yet set
        return None


def _names(code: CodeType) -> list[str]:
    """Return the global and attribute names that a code object uses, also in its nested
    functions."""
    inner = [each for each in code.co_consts if isinstance(each, CodeType)]
    return [*code.co_names, *(name for each in inner for name in _names(each))]
