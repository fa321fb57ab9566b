"""Users' own classes: finding them by kind, and pointing at the line where one went wrong."""

import copy
import dis
import inspect
import linecache
import sysconfig
import traceback
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numpy as np
from pydantic import ConfigDict

from airpool.support.errors import InputError
from airpool.support.settings import Settings

_Plugin = TypeVar("_Plugin", bound="Plugin")

SearchSpace = dict[str, Sequence[Any] | Callable[[Mapping[str, Any]], Sequence[Any]]]

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = {Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")}


class _NotPydantics(type):
    """A metaclass under which every value that is not from pydantic counts as an instance."""

    def __instancecheck__(cls, value: Any) -> bool:
        return not type(value).__module__.startswith("pydantic")


class _Constant(metaclass=_NotPydantics):
    """A type that matches any class attribute except pydantic's own markers.

    Pydantic is told to ignore it, and would otherwise refuse constants that have no annotation.
    """


class Plugin(Settings):
    """The base of schemes, transforms and channels that a scenario chooses by their `kind`.

    Annotated attributes are keys of the scenario. Other constants stay on the class.
    """

    model_config = ConfigDict(ignored_types=(_Constant,))

    kind: ClassVar[str]


class Fittable(Plugin):
    """A plug-in that may set its own attributes while it is fitted, and none once it is sealed."""

    def __setattr__(self, name: str, value: Any) -> None:
        """Set an attribute, unless it is a key of the scenario or the object is already fitted."""
        if name in type(self).model_fields:
            raise AttributeError(f"{name} is a key of the scenario; keep the value as _{name}")
        if "_sealed" in vars(self):
            raise AttributeError(
                f"only fit may set {name}, since rounds run in any order and on any worker"
            )
        object.__setattr__(self, name, value)


def seal(fitted: Fittable) -> None:
    """Freeze a fitted scheme or transform, so that setting any attribute raises an error."""
    vars(fitted)["_sealed"] = True


def own_copy(plugin: _Plugin) -> _Plugin:
    """Return a deep copy of a plug-in object that shares no state with any other.

    Annotated private defaults on the class, such as `_seen: list = []`, are copied too.
    """
    own, cls = plugin.model_copy(deep=True), type(plugin)
    for base in cls.__mro__[: cls.__mro__.index(Plugin)]:
        for name in inspect.get_annotations(base):
            default = inspect.getattr_static(cls, name, None)
            if name.startswith("_") and isinstance(default, list | dict | set | np.ndarray):
                vars(own)[name] = copy.deepcopy(default)
    return own


def register(cls: type[Plugin], known: dict[str, Any], taken: Collection[str]) -> None:
    """Add a plug-in class to the registry `known` under its `kind`, if it declares one.

    As in a notebook, the latest definition counts. The built-in kinds in `taken` are never
    replaced.
    """
    annotated = "kind" in cls.model_fields and "kind" in inspect.get_annotations(cls)
    kind = cls.model_fields["kind"].default if annotated else vars(cls).get("kind")
    if kind is None:
        return
    if not isinstance(kind, str) or not kind.strip():
        raise InputError(f'{cls.__name__}.kind must be a word, as in kind = "mine"')
    word = kind.strip().lower()
    if word in taken and not is_built_in(cls):
        raise InputError(f'{cls.__name__}.kind = "{kind}" is one of airpool\'s own; choose another')
    known[word] = cls


def is_built_in(cls: type) -> bool:
    """Return whether a class is defined by airpool itself, and not by a user."""
    return cls.__module__.partition(".")[0] == "airpool"


def is_library(file: str) -> bool:
    """Return whether a source file belongs to airpool, to Python or to an installed package."""
    parents = set(Path(file).parents)
    installed = any(parent.name in ("site-packages", "dist-packages") for parent in parents)
    return (
        installed or file.startswith("<frozen") or not parents.isdisjoint({_PACKAGE, *_LIBRARIES})
    )


def place(file: str, line: int) -> str:
    """Format a source file's name, a line number and that line's code for an error message."""
    text = linecache.getline(file, line).strip()
    return f"{file}, line {line}" + f": `{text}`" * bool(text)


def explained(error: BaseException, own_files: Any = ()) -> str:
    """Return an exception's message, with the last line of the user's own code in its traceback.

    `own_files` count as the user's even if they are installed.
    """
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    own = [
        step
        for step in traceback.extract_tb(error.__traceback__)
        if step.filename in own_files or not is_library(step.filename)
    ]
    return f"{cause} ({place(own[-1].filename, own[-1].lineno or 0)})" if own else cause


@contextmanager
def calling(plugin: Plugin, method: str) -> Iterator[None]:
    """Turn any failure in a call of a user's plug-in method into an `InputError` that names the
    user's line of code.

    The block holds both the call and the checks of what it returns. A `MemoryError`, or a failure
    of a built-in class, passes unchanged.
    """
    try:
        yield
    except (Exception, SystemExit) as error:
        if is_built_in(type(plugin)) or isinstance(error, MemoryError):
            raise
        code = getattr(inspect.unwrap(getattr(plugin, method)), "__code__", None)
        message = explained(error, [code.co_filename] if code else [])
        if code and message == str(error):  # the method has returned, and its result is at fault
            returns = [
                place(code.co_filename, step.positions.lineno or 0)
                for step in dis.get_instructions(code)
                if step.opname.startswith("RETURN_") and step.positions
            ]
            message += f" ({'; or '.join(dict.fromkeys(returns))})"
        raise InputError(message) from error
