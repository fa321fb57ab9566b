"""A finished run: its table, and what must be said about it."""

import html
import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from airpool.simulation.results.summary import summary_table
from airpool.simulation.scenario.loading import describe
from airpool.support.trace import Trace

MOST_LOST = 0.01
_NAMED_POINTS = 3


@dataclass(frozen=True, repr=False)
class Results:
    """`table` has a row for each sweep point and scheme, as results.csv does. `warnings` are
    reasons for care; `notes` say what was decided for you. `folder` is None if nothing was
    saved. A notebook shows the main columns.

    `record` (run.json) and `traces` are for airpool's own figures, and may change between releases.
    """

    table: pd.DataFrame
    warnings: list[str]
    notes: list[str]
    folder: Path | None
    record: dict[str, Any]
    traces: dict[str, Trace] = field(default_factory=dict)

    def __repr__(self) -> str:
        return (
            f"<Results {self.record['name']}: {len(self.table)} rows, {len(self.warnings)} "
            "warnings>"
        )

    def _repr_html_(self) -> str:
        headings, rows, _ = summary_table(self.table, swept_keys(self))
        table = pd.DataFrame(rows, columns=headings).to_html(index=False, max_rows=60)
        said = (f"<p><b>Warning.</b> {html.escape(text)}</p>" for text in self.warnings)
        return table + "".join(said)


def _label(value: Any) -> Any:
    return (
        json.dumps(value) if isinstance(value, list) else float(value) if value == "inf" else value
    )


def row_labels(record: dict[str, Any]) -> list[dict[str, Any]]:
    """A swept `rounds` is the `rounds` column itself."""
    return [
        {key: _label(value) for key, value in swept.items() if key != "rounds"} | {"scheme": name}
        for swept in record["points"]
        for name in record["scenario"]["schemes"]
    ]


def gathered(by_point: Iterable[Iterable[str]], swept: list[dict[str, Any]]) -> list[str]:
    """Each message once, with the points that it concerns unless it concerns all."""
    points: dict[str, list[int]] = defaultdict(list)
    for index, messages in enumerate(by_point):
        for message in dict.fromkeys(messages):
            points[message].append(index)
    told = []
    for message, indices in points.items():
        named = "; ".join(describe(swept[index]) for index in indices[:_NAMED_POINTS])
        more = f"; and {len(indices) - _NAMED_POINTS} more" * (len(indices) > _NAMED_POINTS)
        told.append(message if len(indices) == len(swept) else f"{message} (At {named}{more}.)")
    return told


def provenance_warnings(versions: list[str]) -> list[str]:
    """None, or one for all these other builds."""
    return [
        f"These results were simulated by another build of airpool (version "
        f"{' or '.join(versions)}). Pass --overwrite to simulate them again."
    ] * bool(versions)


def swept_keys(results: Results) -> list[str]:
    return list(results.record["points"][0])
