"""Loading a scenario: overrides, the sweep, and a checked set of settings for every point."""

import copy
import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from airpool.mac.scheme import Scheme
from airpool.simulation.plugins.loading import load_installed_plugins
from airpool.simulation.scenario.examples import example_path
from airpool.simulation.scenario.schema import Point
from airpool.simulation.scenario.text import parse_key, read_document
from airpool.simulation.scenario.validation import shown, validate_point
from airpool.support.errors import InputError, located

MAX_POINTS = 10_000
_PATH_KEYS = (("source", "path"), ("source", "labels"), ("source", "server"), ("channel", "path"))

_Key = tuple[str, ...]
_T = TypeVar("_T")


@dataclass(frozen=True, repr=False)
class Scenario:
    """The checked settings of an experiment, at every point of its sweep.

    Get one from `load_scenario`, and pass it to `run`, `compare` or `open_link`. Its attributes are
    not public.

    Examples
    --------
    >>> import airpool
    >>> airpool.load_scenario("quickstart")
    <Scenario quickstart: 3 points, 3 schemes>
    """

    name: str
    origin: str
    points: tuple[Point, ...]
    swept: tuple[dict[str, Any], ...]  # each point's values of the swept keys
    traced: int

    def __repr__(self) -> str:
        return (
            f"<Scenario {self.name}: {len(self.points)} points, {len(self.points[0].schemes)} "
            "schemes>"
        )


def blaming(origin: str, swept: Mapping[str, Any]) -> AbstractContextManager[None]:
    """Return a context that puts the scenario's file name and the sweep point's values in front of
    the message of any `InputError` raised in it."""
    return located(origin + f" (at {describe(swept)})" * bool(swept))


def checked_at_each_point(
    origin: str, swept: Sequence[Mapping[str, Any]], check: Callable[[int], _T]
) -> list[_T]:
    """Call `check` with the index of each sweep point, and return its results.

    An `InputError` gets the file's name in front, and also its point's values, unless it stays the
    same whichever swept key is changed: then the sweep is not at fault.
    """
    checked = []
    for index, values in enumerate(swept):
        try:
            checked.append(check(index))
        except InputError as error:
            general = not index and all(
                _fails_alike(check, other, error) for other in _neighbours(swept)
            )
            with blaming(origin, {} if general else values):
                raise
    return checked


def _neighbours(swept: Sequence[Mapping[str, Any]]) -> list[int]:
    """Return the indices of the sweep points that differ from the first in one key, and of the last
    point."""
    changes = [sum(values[key] != swept[0][key] for key in values) for values in swept]
    return [i for i, count in enumerate(changes) if i and (count == 1 or i == len(swept) - 1)]


def _fails_alike(check: Callable[[int], Any], index: int, error: InputError) -> bool:
    """Tell whether `check(index)` raises an `InputError` with the same message as `error`."""
    try:
        check(index)
    except InputError as other:
        return str(other) == str(error)
    return False


def describe(swept: Mapping[str, Any]) -> str:
    """Return keys and their values as one line of text, such as "link.snr_db = 10, sensors = 4"."""
    return ", ".join(f"{key} = {shown(value)}" for key, value in swept.items())


def load_scenario(
    path: str | os.PathLike[str] | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Read a scenario, apply overrides to it, and check its settings at every sweep point.

    Parameters
    ----------
    path : path, str or dict
        A TOML file, the name of a shipped example, or a dict with the same tables and keys as a
        file. docs/scenario.md lists them.
    overrides : dict, optional
        New values by dotted key, as `--set` gives them. Setting a swept key ends its sweep,
        "sweep.KEY" sets a sweep, and `{"sweep": {}}` removes them all.

    Returns
    -------
    Scenario

    Raises
    ------
    InputError
        If the scenario cannot be read, or a key or its value is wrong.

    Examples
    --------
    >>> import airpool
    >>> keys = {"source": {"kind": "gaussian"}, "schemes": {"air": {"kind": "analog"}}}
    >>> airpool.load_scenario(keys, {"sweep.link.snr_db": [0, 10, 20]})
    <Scenario scenario: 3 points, 1 schemes>
    """
    if isinstance(path, Mapping):
        name, origin, folder = "scenario", "scenario", Path()
        with located(origin):
            given = _builtin(path)
        document = {key: value for key, value in given.items() if "." not in key}
        changes = [(key, value) for key, value in given.items() if "." in key]
    else:
        file, folder = _find(path)
        name, origin, document, changes = file.stem, str(path), read_document(file), []
    with located(origin):
        sweep = _take_sweep(document)
        for key, value in [*changes, *_builtin(overrides or {}).items()]:
            _override(document, sweep, parse_key(key), value, folder)
        _check_sweep(sweep)
    load_installed_plugins()
    stated = [dict(zip(sweep, each, strict=True)) for each in itertools.product(*sweep.values())]

    def point(index: int) -> Point:
        own = copy.deepcopy(document)
        for key, value in stated[index].items():
            _assign(own, key, value)
        return validate_point(own, folder)

    dotted = [{".".join(key): value for key, value in each.items()} for each in stated]
    points = checked_at_each_point(origin, dotted, point)
    swept = [
        {".".join(key): _resolved(checked, key, value) for key, value in each.items()}
        for checked, each in zip(points, stated, strict=True)
    ]
    with located(origin):
        return Scenario(name, origin, tuple(points), tuple(swept), _traced(points[0], swept))


def _find(path: str | os.PathLike[str]) -> tuple[Path, Path]:
    """Return the scenario file that a path or an example's name means, and the folder that the
    paths in that file are relative to."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a scenario is a file, an example's name or a dict, not {path!r:.60}")
    file = Path(os.path.expanduser(path))
    if file.is_file():
        return file, file.parent
    if file.name != str(path):
        raise InputError(
            f"{path}: {'is a folder, not a scenario' if file.is_dir() else 'no such file'}"
        )
    return example_path(file.name), Path()


def _builtin(value: Any) -> Any:
    """Return a deep copy of a value in the types that TOML has: arrays, tuples and ranges become
    lists, numpy's numbers become Python's, and paths become text."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        if odd := [key for key in value if not isinstance(key, str)]:
            raise InputError(f"keys must be text, not {odd[0]!r}")
        return {key: _builtin(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_builtin(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _flattened(table: Mapping[str, Any], prefix: _Key = ()) -> Iterator[tuple[_Key, Any]]:
    """Yield each value in nested TOML tables with its full key, as a tuple of names. Dotted names
    are split."""
    for name, value in table.items():
        key = (*prefix, *parse_key(name))
        yield from _flattened(value, key) if isinstance(value, dict) else [(key, value)]


def _take_sweep(document: dict[str, Any]) -> dict[_Key, Any]:
    """Remove the [sweep] table from a parsed scenario, and return its values by key."""
    table = document.pop("sweep", {})
    if not isinstance(table, dict):
        raise InputError('sweep must be a table, with lines such as "link.snr_db" = [0, 10]')
    pairs = list(_flattened(table))
    if len(dict(pairs)) < len(pairs):
        raise InputError("sweep names one key twice; keep one")
    return dict(pairs)


def _check_sweep(sweep: dict[_Key, Any]) -> None:
    """Raise `InputError` unless each swept key may be swept and has a list of values, and the
    number of sweep points is within the limit."""
    for key, values in sweep.items():
        name = ".".join(key)
        if not isinstance(values, list) or not values:
            raise InputError(
                f'sweep."{name}" = {shown(values)}: must be a list of one or more values'
            )
        if key[:1] in ((), ("output",), ("sweep",)) or any(
            isinstance(value, dict) for value in values
        ):
            raise InputError(f'sweep."{name}" cannot be swept; sweep single keys outside [output]')
    if (count := math.prod(map(len, sweep.values()))) > MAX_POINTS:
        raise InputError(f"sweep has {count:,} points, over the limit of {MAX_POINTS:,}; split it")


def _override(
    document: dict[str, Any], sweep: dict[_Key, Any], key: _Key, value: Any, folder: Path
) -> None:
    """Apply one override to a parsed scenario and its sweep, in place.

    The key `sweep` replaces the whole sweep, and a key under it sets one key's values. Any other
    key is set in the document, and is then not swept.
    """
    if key == ("sweep",):
        sweep.clear()
        sweep.update(_take_sweep({"sweep": value}))
    elif key[:1] == ("sweep",):
        sweep[parse_key(".".join(key[1:]))] = value
    else:
        sweep.pop(key, None)
        is_path = key in _PATH_KEYS or key[::2] == ("interference", "path")
        _assign(document, key, _typed_path(value, folder) if is_path else value)


def _typed_path(value: Any, folder: Path) -> Any:
    """Resolve a path in an override, which may be relative to the working folder or to the
    scenario's `folder`.

    One that exists in the working folder is made absolute, and any other value is returned as it
    is. Raises `InputError` if it could be either of two files.
    """
    if not isinstance(value, str) or not os.path.exists(value):
        return value
    here, beside = Path(value).resolve(), (folder / value).resolve()
    if beside.exists() and beside != here:
        raise InputError(f"{value} could be {here} or {beside}; give the full path")
    return str(here)


def _assign(document: dict[str, Any], key: _Key, value: Any) -> None:
    """Set a key in a parsed scenario, creating the tables on its way. Raises `InputError` if it
    passes through a value, or through an unknown scheme other than to set its `kind`."""
    table = document
    for depth, part in enumerate(key[:-1]):
        if key[:depth] == ("schemes",) and part not in table and key[-1] != "kind":
            raise InputError(
                f"{'.'.join(key)}: there is no scheme {part}; the schemes are {', '.join(table)}"
            )
        if part == "transform" and isinstance(table.get(part), str):  # A word stands for its kind.
            table[part] = {"kind": table[part]}
        table = table.setdefault(part, {})
        if not isinstance(table, dict):
            raise InputError(
                f"{'.'.join(key)}: {'.'.join(key[: depth + 1])} is a value, not a table"
            )
    if not key:
        raise InputError("a key is empty; write it as in link.snr_db")
    table[key[-1]] = value


def _resolved(point: Point, key: _Key, given: Any) -> Any:
    """Return a key's value in a sweep point's checked settings, for labelling its rows.

    So "10" and 10.0 give the same label. A path stays as it was `given`, which is shorter.
    """
    value: Any = point
    for part in key:
        if isinstance(value, Scheme) and part == "transform" and value.source_coding:
            value = value.source_coding.kind if part == key[-1] else value.source_coding
            continue
        value = value[part] if isinstance(value, dict) else getattr(value, part)
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    return given if isinstance(value, Path) else list(value) if isinstance(value, tuple) else value


def _traced(first: Point, swept: list[dict[str, Any]]) -> int:
    """Return the index of the first sweep point that has the values in `output.trace`, whose
    waveforms are to be kept.

    Scenario keys in it that are not swept are ignored. Raises `InputError` if no point matches.
    """
    wanted = {".".join(key): value for key, value in _flattened(first.output.trace)}
    wanted = {
        key: value for key, value in wanted.items() if key in swept[0] or not _is_key(first, key)
    }
    for index, values in enumerate(swept):
        if all(key in values and _same(values[key], value) for key, value in wanted.items()):
            return index
    raise InputError(
        f"output.trace: no sweep point has {describe(wanted)}; choose values from [sweep]"
    )


def _is_key(point: Point, name: str) -> bool:
    """Tell whether a dotted name is a key of this sweep point's settings."""
    try:
        _resolved(point, parse_key(name), None)
    except (AttributeError, KeyError):
        return False
    return True


def _same(value: Any, wanted: Any) -> bool:
    """Tell whether two values are equal, or have the same text but for its case."""
    return bool(value == wanted or str(value).lower() == str(wanted).lower())
