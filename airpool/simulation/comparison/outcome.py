"""A finished comparison, as users get it."""

import html
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from airpool.simulation.comparison.target import Target
from airpool.simulation.results.table import Results

TABLES = ("verdicts", "chosen", "frontier", "curves", "readings")


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`: who wins at each sweep point, and the curves that say so.

    Printing it gives the verdicts' sentences. docs/compare.md describes the tables' columns.

    Attributes
    ----------
    verdicts : pandas.DataFrame
        For each sweep point, the winner and its ratio to the runner-up, with a 95 % interval.
    chosen : pandas.DataFrame
        For each point and scheme, its cost at the target in ms, and its recommended setting with
        what that scored.
    frontier : pandas.DataFrame
        Every setting that was tried on the calibration objects.
    curves : pandas.DataFrame
        Every setting that was run on the scored objects. It is empty in a comparison of 0.3.0.
    readings : pandas.DataFrame
        Each scheme's cost at a range of other targets. It is empty in a comparison of 0.3.0.
    results : Results
        The run of the recommended settings on the scored objects.
    warnings, notes : list of str
        What must be said about the comparison, beside the run's own.
    folder : pathlib.Path or None
        Where it is saved.
    target
        This is for airpool's own figures, and may change between releases.

    Examples
    --------
    >>> import airpool
    >>> qam = {"kind": "digital-paper", "design": "paper", "keep": 1, "senders": 12}
    >>> keys = {"source": {"kind": "uniform", "size": 500}, "schemes": {"qam": qam}, "rounds": 4}
    >>> found = airpool.compare(airpool.load_scenario(keys), mse=0.001, workers=1)
    >>> found.verdicts.winner.tolist(), found.chosen.setting.tolist()
    (['qam'], ['bits = 4'])
    """

    verdicts: pd.DataFrame
    chosen: pd.DataFrame
    frontier: pd.DataFrame
    results: Results
    warnings: list[str]
    notes: list[str]
    folder: Path | None
    target: Target
    curves: pd.DataFrame = field(default_factory=pd.DataFrame)
    readings: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        return "\n".join(self.verdicts["sentence"])

    def _repr_html_(self) -> str:
        said = [*self.verdicts["sentence"], *(f"Warning. {text}" for text in self.warnings)]
        headings, rows, _ = chosen_table(self)
        table = pd.DataFrame(rows, columns=headings).to_html(index=False, max_rows=60)
        return "".join(f"<p>{html.escape(text)}</p>" for text in said) + table


def with_earlier_columns(
    tables: dict[str, pd.DataFrame], target: Target
) -> dict[str, pd.DataFrame]:
    """Add the columns of 0.3.0 that the files no longer have, for programs that read them."""
    chosen, frontier = tables["chosen"].copy(), tables["frontier"].copy()
    names = target.column, target.measure, f"{target.measure}_error"
    for name in names:
        chosen[f"held_out_{name}"] = chosen[f"calibration_{name}"]
        if f"confirmed_{name}" not in frontier:
            frontier[f"confirmed_{name}"] = frontier[name].where(frontier["chosen"])
    chosen[f"unproven_{target.column}"] = chosen.get(f"unproven_{target.column}", math.nan)
    return tables | {"chosen": chosen, "frontier": frontier}


def chosen_table(comparison: Comparison) -> tuple[list[str], list[list[str]], int]:
    """Return the headings and text rows of the table of schemes, and its count of label columns."""
    target, chosen = comparison.target, comparison.chosen
    swept = [key for key in comparison.results.record["points"][0] if key in chosen]
    is_share, name = target.measure != "mse", target.measure.replace("_", " ").replace("mse", "MSE")

    def shown(value: float, share: bool = False) -> str:
        return (
            "–" if not math.isfinite(value) else f"{100 * value:.1f}" if share else f"{value:.3g}"
        )

    def with_interval(row: dict[Any, Any], column: str, share: bool = False) -> str:
        value, low, high = (
            shown(row.get(column + end, math.nan), share) for end in ("", "_low", "_high")
        )
        return (
            value
            if value == "–"
            else f"{value} ({low} {'or more' if high == '–' else f'to {high}'})"
        )

    labels = [*swept, "scheme", "recommended setting"]
    headings = [f"its {name}{' %' * is_share}", f"its {target.cost} ms", "ms at the target"]
    rows = [
        [
            *(str(row[key]) for key in swept),
            row["scheme"] + " (misses)" * (not row["reached"]),
            row["setting"],
            with_interval(row, target.measure, is_share),
            shown(row[target.column]),
            with_interval(row, f"{target.column}_at_target"),
        ]
        for row in chosen.to_dict("records")
    ]
    return labels + headings, rows, len(labels)
