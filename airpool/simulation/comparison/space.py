"""The settings of one scheme that a comparison may try at one sweep point."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np

from airpool.simulation.scenario.schema import Point
from airpool.simulation.scenario.validation import shown, validate_scheme
from airpool.support.errors import InputError
from airpool.support.plugins import calling

MOST_SETTINGS = 100_000

Place = tuple[int, ...]  # a rung of each ladder
Keys = dict[str, Any]  # dotted, under [schemes.NAME]


@dataclass(frozen=True)
class Space:
    """`ladders` holds each open key's values, the cheapest first; None leaves a key unset. `start`
    is nearest to the scheme as it was written, and `stated` are the keys that are not searched."""

    ladders: dict[str, tuple[Any, ...]]
    start: Place
    stated: tuple[str, ...]

    @classmethod
    def of(cls, point: Point, name: str, sensors: int) -> "Space":
        scheme, own = point.schemes[name], document_of(point)["schemes"][name]
        with calling(scheme, "search_space"):
            space = scheme.search_space(sensors)
            offered = {key: tuple(map(_plain, values)) for key, values in space.items()}
        taken = {
            *own,
            *(f"csi.{key}" for key in (*own.get("csi", ()), *point.csi.model_fields_set)),
        }
        sounds = scheme.on_air and point.for_scheme(name).csi.mode == "estimated"
        offered = {key: v for key, v in offered.items() if sounds or not key.startswith("csi.")}
        ladders = {key: values for key, values in offered.items() if key not in taken}
        if empty := [key for key, values in ladders.items() if not values]:
            raise InputError(f"search_space gives no value for {empty[0]}")
        if math.prod(map(len, ladders.values())) > MOST_SETTINGS:
            raise InputError(f"search_space has over {MOST_SETTINGS:,} settings; offer fewer")
        for key in ladders:
            if key.partition(".")[0] not in type(scheme).model_fields:
                raise InputError(f"search_space names {key}, which is none of the scheme's keys")
        written = {key: _plain(getattr(scheme, key, None)) for key in ladders}
        start = tuple(
            values.index(written[key]) if written[key] in values else len(values) // 2
            for key, values in ladders.items()
        )
        return cls(ladders, start, tuple(key for key in offered if key in taken))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.ladders.values()))

    def keys_at(self, place: Place) -> Keys:
        """As a file would hold them, so that any worker can be sent them."""
        pairs = zip(self.ladders.items(), place, strict=True)
        return dict(_plain({key: values[rung] for (key, values), rung in pairs}))


def described(keys: Keys) -> str:
    return ", ".join(f"{key} = {shown(value)}" for key, value in keys.items()) or "as stated"


def document_of(point: Point) -> dict[str, Any]:
    """The tables of a scenario file for this one point, with the keys that were stated."""
    document: dict[str, Any] = _plain(point.model_dump(exclude_unset=True, exclude={"schemes"}))
    document["schemes"] = {
        name: {"kind": scheme.kind} | _plain(scheme.model_dump(exclude_unset=True))
        for name, scheme in point.schemes.items()
    }
    return document


def _plain(value: Any) -> Any:
    """Return a value in the types that a scenario file has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Enum):
        return value.value
    return str(value.resolve()) if isinstance(value, Path) else value


def with_keys(point: Point, chosen: Mapping[str, Keys]) -> Point:
    """The point with the `chosen` schemes alone, each with its further keys."""
    tables, schemes = document_of(point)["schemes"], {}
    for name, keys in chosen.items():
        for dotted, value in keys.items():
            *above, key = dotted.split(".")
            table = tables[name]
            for part in above:
                table = table.setdefault(part, {})
            table[key] = value
        schemes[name] = validate_scheme(type(point.schemes[name]), name, tables[name], Path())
    return point.model_copy(update={"schemes": schemes})
