"""Stacked bar charts of air time by part of the frame, and of the MSE by cause."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from airpool.mac.columns import CAUSES
from airpool.report.style import COLOURS, PART_COLOURS, axes_or_new, literal
from airpool.report.sweeps import setting_label, traced_rows, varying_keys
from airpool.simulation.results.table import Results
from airpool.support.errors import InputError

_MOST_BARS = 24
_CAUSE_NAMES = ("approximation", "noise", "truncation", "estimation, sync, RF")


def bar_rows(results: Results, column: str) -> tuple[pd.DataFrame, list[str]]:
    """Return the rows of the results table that a bar chart of `column` shows, and their labels.

    These are all rows that have a value in that column or, if those are too many, the traced sweep
    point's. They are sorted by scheme.
    """
    table = results.table[results.table[column].notna()]
    if len(table) > _MOST_BARS:
        table = traced_rows(results).dropna(subset=column)
    order = list(results.record["scenario"]["schemes"])
    table = table.sort_values("scheme", key=lambda names: names.map(order.index), kind="stable")
    keys = varying_keys(results)
    return table, [
        literal(", ".join([row["scheme"], *(setting_label(key, row[key]) for key in keys)]))
        for row in table.to_dict("records")
    ]


def _stack(ax: Axes, labels: list[str], parts: Sequence[tuple[str, Any, str]], name: str) -> None:
    """Draw a horizontal stacked bar for each label.

    Each of `parts` is a legend entry, its values [labels] and its colour. Negative values stack to
    the left of zero. `name` labels the x axis.
    """
    right, left = np.zeros((2, len(labels)))
    for part, column, colour in parts:
        values = np.nan_to_num(np.asarray(column, float))
        if values.any():
            ax.barh(
                range(len(labels)),
                values,
                left=np.where(values > 0, right, left),
                color=colour,
                label=part,
            )
            right, left = right + values.clip(min=0), left + values.clip(max=0)
    ax.set_yticks(range(len(labels)), labels)
    ax.invert_yaxis()
    ax.grid(False, axis="y")
    ax.set_xlabel(name)
    if right.any():
        ax.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=3,
            frameon=False,
            columnspacing=1,
            handlelength=1,
        )


def plot_air_time(results: Results, *, ax: Axes | None = None) -> Axes:
    """Plot each scheme's latency in ms as a stacked bar of the parts of the frame.

    The parts are the beacon, pilots, feedback, guard times and payload, and acquisition where it
    counts towards latency. A long sweep is shown at its traced point only. Analytical baselines
    have no frame, and get no bar.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import airpool
    >>> from matplotlib.figure import Figure
    >>> tiny = {"source": {"kind": "gaussian", "size": 64}, "sensors": 3, "rounds": 2}
    >>> keys = {"schemes.air.kind": "analog"}
    >>> results = airpool.run(airpool.load_scenario(tiny, keys), workers=1)
    >>> ax = airpool.report.plot_air_time(results, ax=Figure().subplots())
    >>> ax.get_legend_handles_labels()[1]
    ['beacon', 'pilots', 'feedback', 'guard', 'payload']
    """
    ax, (table, labels) = axes_or_new(ax), bar_rows(results, "guard_ms")
    held = sum(table[f"{part}_ms"] for part in PART_COLOURS if part != "acquisition")
    if "latency_p99_ms" in table:  # A stream's queue is no air time.
        held = held + table["waiting_ms"]
    counted = table.assign(acquisition_ms=(table["latency_ms"] - held).round(9))
    _stack(
        ax,
        labels,
        [(part, counted[f"{part}_ms"], colour) for part, colour in PART_COLOURS.items()],
        "air time (ms)",
    )
    return ax


def plot_error_budget(results: Results, *, ax: Axes | None = None) -> Axes:
    """Plot each scheme's MSE as a stacked bar of its causes.

    The causes are the approximation of the pooling function, noise, truncation, and the errors of
    estimation, synchronisation and RF hardware. A long sweep is shown at its traced point only.

    Parameters
    ----------
    results : Results
        A finished run that had `output.error_budget = true`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import airpool
    >>> from matplotlib.figure import Figure
    >>> tiny = {"source": {"kind": "gaussian", "size": 64}, "sensors": 3, "rounds": 2}
    >>> keys = {"schemes.air.kind": "analog", "output.error_budget": True}
    >>> results = airpool.run(airpool.load_scenario(tiny, keys), workers=1)
    >>> ax = airpool.report.plot_error_budget(results, ax=Figure().subplots())
    >>> ax.get_legend_handles_labels()[1][:2]
    ['approximation', 'noise']
    """
    table, labels = bar_rows(results, CAUSES[0])
    if table.empty:
        raise InputError("this run has no error budget; run it with output.error_budget = true")
    ax = axes_or_new(ax)
    _stack(
        ax,
        labels,
        list(zip(_CAUSE_NAMES, (table[cause] for cause in CAUSES), COLOURS, strict=False)),
        "MSE",
    )
    return ax
