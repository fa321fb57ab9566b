"""The map of which scheme wins where, over a comparison's sweep."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch, Rectangle

from airpool.report.frontiers import scheme_styles
from airpool.report.style import axes_or_new, axis_label, literal
from airpool.report.sweeps import varying_keys
from airpool.simulation.comparison.outcome import Comparison
from airpool.support.errors import InputError

_MOST_LABELLED, _MOST_TICKS = 10, 12  # cells along an axis
_DARKEST_RATIO = 3.0
_TIE: dict[str, Any] = {"hatch": "////", "edgecolor": "#777777", "linewidth": 0}


def plot_winners(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Draw a map of the winning scheme over the sweep, with one region for each sweep point.

    A region has its winner's colour, and is darker for a larger ratio to the runner-up. It is
    hatched if the two cannot be told apart, and white if no scheme reaches the target. Numbers are
    placed to scale. The second swept key, or all further ones together, make the vertical axis.

    Parameters
    ----------
    comparison : Comparison
        What `compare` or `load_comparison` returned, for a scenario with a sweep.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Unset: a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import airpool
    >>> from matplotlib.figure import Figure
    >>> qam = {"kind": "digital-paper", "design": "paper", "keep": 1, "senders": 12, "bits": 6}
    >>> keys = {"source": {"kind": "uniform", "size": 500}, "schemes": {"qam": qam}, "rounds": 4}
    >>> scenario = airpool.load_scenario(keys, {"sweep.link.snr_db": [0, 10]})
    >>> found = airpool.compare(scenario, mse=0.001, workers=1)
    >>> plot_winners(found, Figure().subplots()).get_xlabel()
    'SNR (dB)'
    """
    verdicts, styles = comparison.verdicts, scheme_styles(comparison)
    if not (keys := varying_keys(comparison.results)):
        raise InputError("who wins where needs a sweep")
    ax, points = axes_or_new(ax), comparison.results.table[:: len(styles)]
    across, down = points[keys[0]], points["scheme"].str[:0]
    if len(keys) > 1:
        down = (
            points[keys[1]]
            if len(keys) == 2
            else points[keys[1:]].astype(str).apply(", ".join, axis=1)
        )
    columns, lines = _lay_out(ax, "x", across), _lay_out(ax, "y", down)
    labelled = max(len(columns), len(lines)) <= _MOST_LABELLED
    for x, y, row in zip(across, down, verdicts.to_dict("records"), strict=True):
        (left, right), (bottom, top) = columns[str(x)], lines[str(y)]
        region = (left, bottom), right - left, top - bottom
        if row["winner"]:
            lead = math.log(row["ratio"]) / math.log(_DARKEST_RATIO) if row["runner_up"] else 1
            shade = 0.2 + 0.55 * min(lead, 1) * row["told_apart"]
            ax.add_patch(Rectangle(*region, facecolor=styles[row["winner"]]["color"], alpha=shade))
            if not row["told_apart"]:
                ax.add_patch(Rectangle(*region, fill=False, **_TIE))
        if labelled:
            size = min(9, 50 / len(columns))
            ax.text(
                (left + right) / 2,
                (bottom + top) / 2,
                literal(_label(row)),
                ha="center",
                va="center",
                fontsize=size,
            )
    legend = [
        Patch(facecolor=style["color"], alpha=0.6, label=literal(name))
        for name, style in styles.items()
        if (verdicts["winner"] == name).any()
    ]
    if (verdicts["winner"].astype(bool) & ~verdicts["told_apart"]).any():
        legend.append(Patch(fill=False, label="not told apart", **_TIE))
    if legend:
        ax.legend(
            handles=legend, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False
        )
    ax.set(xlabel=axis_label(keys[0]), ylabel=", ".join(map(axis_label, keys[1:])))
    ax.grid(False)
    return ax


def _label(row: dict[Any, Any]) -> str:
    """Return the text in one region of the map: the winner and its ratio, or the tied schemes."""
    if not row["winner"]:
        return "none"
    if not row["told_apart"]:
        return f"{row['winner']} ≈\n{row['runner_up']}" if row["runner_up"] else f"{row['winner']}?"
    ratio = f"{row['ratio']:.2f}×" if row["runner_up"] else "alone"
    return f"{row['winner']}\n{ratio}"


def _lay_out(ax: Axes, which: str, values: pd.Series) -> dict[str, tuple[float, float]]:
    """Set up one axis of the map, and return the two edges of each swept value's regions.

    Numbers lie on a linear or a logarithmic scale, whichever spaces them more evenly. Words, and
    numbers that neither scale would leave room for, are spaced equally.
    """
    distinct = list(dict.fromkeys(values))
    scales = [np.arange(len(distinct), dtype=float)]
    if values.dtype.kind in "iuf" and np.isfinite(values).all() and len(distinct) > 1:
        distinct.sort()
        numbers = np.array(distinct, float)
        options = [numbers, np.log(numbers)] if numbers[0] > 0 else [numbers]
        unevenness = [np.diff(each).max() / np.diff(each).min() for each in options]
        scales += [options[int(np.argmin(unevenness))]] * bool(min(unevenness) <= 4)
    centres = scales[-1]
    steps = np.diff(centres) if len(centres) > 1 else np.ones(1)
    edges = [
        centres[0] - steps[0] / 2,
        *(centres[1:] + centres[:-1]) / 2,
        centres[-1] + steps[-1] / 2,
    ]
    shown = slice(None, None, -(-len(distinct) // _MOST_TICKS))
    names = [f"{each:g}" if isinstance(each, float) else literal(each) for each in distinct]
    getattr(ax, f"set_{which}ticks")(centres[shown], names[shown])
    ax.set(**{f"{which}lim": (edges[0], edges[-1])})
    ax.tick_params(length=0)
    return {str(value): (edges[i], edges[i + 1]) for i, value in enumerate(distinct)}
