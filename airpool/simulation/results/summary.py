"""The results in a few columns of text, for the terminal and the report."""

import math
from typing import Any

import pandas as pd

_COLUMNS = {
    "accuracy": "accuracy %",
    "ideal_accuracy": "ideal %",
    "agreement": "agree %",
    "mse": "MSE",
    "payload_ms": "payload ms",
    "latency_ms": "latency ms",
    "latency_p99_ms": "99 % ms",
    "air_ms": "air ms",
}


def formatted(row: Any, column: str) -> str:
    """Return one cell of a results row as text for a summary table.

    Accuracy and agreement are in %, accuracy has its interval, and a missing value is a dash.
    """
    if math.isnan(row[column]):
        return "–"
    if column == "over_budget":
        return f"{row['tx_power_max_db']:+.1f} dB, over budget" * bool(row[column])
    if column == "accuracy":
        return (
            f"{100 * row[column]:.1f} "
            f"({100 * row['accuracy_low']:.1f}–{100 * row['accuracy_high']:.1f})"
        )
    if column in ("ideal_accuracy", "agreement"):
        return f"{100 * row[column]:.1f}"
    return f"{row[column]:#.3g}".rstrip(".")


def label(value: Any) -> str:
    """Return a swept value or a name as text, with floats in a short form."""
    return f"{value:g}" if isinstance(value, float) else str(value)


def summary_table(table: pd.DataFrame, swept: list[str]) -> tuple[list[str], list[list[str]], int]:
    """Return the main columns of a results table as text: the headings, the rows, and how many of
    the first columns are labels (swept keys and the scheme)."""
    names = [*swept, "scheme"]
    columns = [column for column in _COLUMNS if column in table and table[column].notna().any()]
    columns += ["over_budget"] * bool("over_budget" in table and table["over_budget"].any())
    rows = [
        [*(label(row[name]) for name in names), *(formatted(row, column) for column in columns)]
        for row in table.to_dict("records")
    ]
    return [*names, *(_COLUMNS.get(column, "power") for column in columns)], rows, len(names)
