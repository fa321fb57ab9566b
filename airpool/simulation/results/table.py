"""The results of a finished run: its table, warnings and notes."""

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
    """The results of a finished run, from `airpool.run` or `airpool.load_results`.

    A notebook shows the table's main columns. The attributes `record` (run.json) and `traces` are
    for airpool's own figures, and may change between releases.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each sweep point and scheme, with the columns of results.csv. A column's name ends
        in its unit, and `NAME_low` and `NAME_high` are the 95 % interval of `NAME`.
    warnings : list of str
        Reasons to treat the results with care.
    notes : list of str
        What airpool decided for you.
    folder : Path or None
        Where the results are saved, or None if they are not.

    Examples
    --------
    >>> import airpool
    >>> scenario = airpool.load_scenario("paper-synthetic", {"rounds": 4, "link.snr_db": 10})
    >>> results = airpool.run(scenario, workers=1)
    >>> results.table[["scheme", "rounds"]].values.tolist(), results.folder
    ([['closed-form', 4], ['searched', 4]], None)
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
        """Return the main columns and the warnings as HTML, for a notebook to show."""
        headings, rows, _ = summary_table(self.table, swept_keys(self))
        table = pd.DataFrame(rows, columns=headings).to_html(index=False, max_rows=60)
        said = (f"<p><b>Warning.</b> {html.escape(text)}</p>" for text in self.warnings)
        return table + "".join(said)


def _label(value: Any) -> Any:
    """Convert a swept value from run.json to its cell in the results table. A list becomes JSON
    text, and "inf" becomes infinity."""
    return (
        json.dumps(value) if isinstance(value, list) else float(value) if value == "inf" else value
    )


def row_labels(record: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the cells that identify each row of a run's results table: the swept values and the
    scheme's name. A swept `rounds` is left out, since the table has that column anyway."""
    return [
        {key: _label(value) for key, value in swept.items() if key != "rounds"} | {"scheme": name}
        for swept in record["points"]
        for name in record["scenario"]["schemes"]
    ]


def gathered(by_point: Iterable[Iterable[str]], swept: list[dict[str, Any]]) -> list[str]:
    """Merge the sweep points' messages into one list that has each message once.

    A message that does not concern all points ends with the swept values of those that it does.
    """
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
    """Return a list with one warning that results were simulated by these other versions of
    airpool, or an empty list if there are none."""
    return [
        f"These results were simulated by another build of airpool (version "
        f"{' or '.join(versions)}). Pass --overwrite to simulate them again."
    ] * bool(versions)


def swept_keys(results: Results) -> list[str]:
    """Return the dotted names of the scenario keys that a run swept."""
    return list(results.record["points"][0])
