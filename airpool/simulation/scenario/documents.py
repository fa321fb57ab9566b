"""Turning checked settings back into the tables of a scenario file."""

from collections.abc import Mapping
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np

from airpool.simulation.scenario.schema import Point, transform_table


def document_of(point: Point) -> dict[str, Any]:
    """Return the tables of a scenario file for one sweep point, with the keys that were stated."""
    document: dict[str, Any] = plain(point.model_dump(exclude_unset=True, exclude={"schemes"}))
    document["schemes"] = {
        name: {"kind": scheme.kind}
        | plain(scheme.model_dump(exclude_unset=True) | transform_table(scheme, exclude_unset=True))
        for name, scheme in point.schemes.items()
    }
    return document


def plain(value: Any) -> Any:
    """Return a value in the types that a scenario file has, without keys whose value is None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Enum):
        return value.value
    return str(value.resolve()) if isinstance(value, Path) else value
