"""Loading a scenario: overrides, the sweep, and a checked set of settings for every point."""

import copy
import itertools
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from airpool.simulation.scenario.examples import example_path
from airpool.simulation.scenario.schema import Point
from airpool.simulation.scenario.text import parse_key, read_document
from airpool.simulation.scenario.validation import shown, validate_point
from airpool.support.errors import InputError

MAX_POINTS = 10_000
_PATH_KEYS = (("source", "path"), ("source", "labels"), ("source", "server"), ("channel", "path"))

_Key = tuple[str, ...]


@dataclass(frozen=True, repr=False)
class Scenario:
    """A checked scenario, from `load_scenario`. Its attributes are not public."""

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


@contextmanager
def blaming(origin: str, swept: Mapping[str, Any]) -> Iterator[None]:
    """Put the file and sweep point in front of an input error."""
    try:
        yield
    except InputError as error:
        at = f" (at {describe(swept)})" if swept else ""
        raise InputError(f"{origin}{at}: {error}") from None


def describe(swept: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {shown(value)}" for key, value in swept.items())


def load_scenario(
    path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Read and check a scenario file, or the shipped example of that name.

    `overrides` maps dotted keys to values, as `--set` does. Setting a swept key ends its sweep.
    Raises `InputError`.
    """
    file = Path(os.path.expanduser(path))
    folder = file.parent
    if not file.is_file():
        if file.name != str(path):
            raise InputError(
                f"{path}: {'is a folder, not a scenario' if file.is_dir() else 'no such file'}"
            )
        file, folder = example_path(file.name), Path()
    document = read_document(file)
    with blaming(str(path), {}):
        sweep = _take_sweep(document)
        for name, value in (overrides or {}).items():
            _override(document, sweep, parse_key(name), _plain(value), folder)
        _check_sweep(sweep)
    points, swept = [], []
    for values in itertools.product(*sweep.values()):
        own = copy.deepcopy(document)
        with blaming(str(path), dict(zip(map(".".join, sweep), values, strict=True))):
            for key, value in zip(sweep, values, strict=True):
                _assign(own, key, value)
            points.append(validate_point(own, folder))
        swept.append(
            {
                ".".join(key): _resolved(points[-1], key, v)
                for key, v in zip(sweep, values, strict=True)
            }
        )
    with blaming(str(path), {}):
        return Scenario(
            file.stem, str(path), tuple(points), tuple(swept), _traced(points[0], swept)
        )


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _flattened(table: Mapping[str, Any], prefix: _Key = ()) -> Iterator[tuple[_Key, Any]]:
    for name, value in table.items():
        key = (*prefix, *parse_key(name))
        yield from _flattened(value, key) if isinstance(value, dict) else [(key, value)]


def _take_sweep(document: dict[str, Any]) -> dict[_Key, Any]:
    table = document.pop("sweep", {})
    if not isinstance(table, dict):
        raise InputError('sweep must be a table, with lines such as "link.snr_db" = [0, 10]')
    pairs = list(_flattened(table))
    if len(dict(pairs)) < len(pairs):
        raise InputError("sweep names one key twice; keep one")
    return dict(pairs)


def _check_sweep(sweep: dict[_Key, Any]) -> None:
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
    if key == ("sweep",):
        sweep.clear()
        sweep.update(_take_sweep({"sweep": value}))
    elif key[:1] == ("sweep",):
        sweep[parse_key(".".join(key[1:]))] = value
    else:
        sweep.pop(key, None)
        _assign(document, key, _typed_path(value, folder) if key in _PATH_KEYS else value)


def _typed_path(value: Any, folder: Path) -> Any:
    """A path given outside the file may be relative to the working folder or to the scenario."""
    if not isinstance(value, str) or not os.path.exists(value):
        return value
    here, beside = Path(value).resolve(), (folder / value).resolve()
    if beside.exists() and beside != here:
        raise InputError(f"{value} could be {here} or {beside}; give the full path")
    return str(here)


def _assign(document: dict[str, Any], key: _Key, value: Any) -> None:
    table = document
    for depth, part in enumerate(key[:-1]):
        if key[:depth] == ("schemes",) and part not in table and key[-1] != "kind":
            raise InputError(
                f"{'.'.join(key)}: there is no scheme {part}; the schemes are {', '.join(table)}"
            )
        table = table.setdefault(part, {})
        if not isinstance(table, dict):
            raise InputError(
                f"{'.'.join(key)}: {'.'.join(key[: depth + 1])} is a value, not a table"
            )
    if not key:
        raise InputError("a key is empty; write it as in link.snr_db")
    table[key[-1]] = value


def _resolved(point: Point, key: _Key, given: Any) -> Any:
    """The value as it was understood, so that "10" and 10.0 label the same row. Paths stay
    short."""
    value: Any = point
    for part in key:
        value = value[part] if isinstance(value, dict) else getattr(value, part)
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    return given if isinstance(value, Path) else list(value) if isinstance(value, tuple) else value


def _traced(first: Point, swept: list[dict[str, Any]]) -> int:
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
    try:
        _resolved(point, parse_key(name), None)
    except (AttributeError, KeyError):
        return False
    return True


def _same(value: Any, wanted: Any) -> bool:
    return bool(value == wanted or str(value).lower() == str(wanted).lower())
