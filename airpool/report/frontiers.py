"""A comparison's figures at one sweep point: the schemes' scored curves, and their candidates."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from airpool.report.style import COLOURS, MARKERS, axes_or_new, literal
from airpool.simulation.comparison.outcome import Comparison
from airpool.simulation.scenario.loading import describe
from airpool.support.errors import InputError

_COSTS = {"latency": "latency (ms)", "energy": "energy (ms at the budget)"}
_LOSSES = {
    "agreement": "changed classes (%)",
    "accuracy_loss": "accuracy lost (points)",
    "mse": "MSE",
}
_RING: dict[str, Any] = {
    "marker": "o",
    "linestyle": "",
    "markersize": 11,
    "markerfacecolor": "none",
}
_LEAST_DRAWN = 0.03  # of the allowed loss, since a logarithmic axis has no zero


def scheme_styles(comparison: Comparison) -> dict[str, dict[str, Any]]:
    """Return each scheme's colour and marker, which all of a comparison's figures share."""
    return {
        name: {"color": COLOURS[i % len(COLOURS)], "marker": MARKERS[i % len(MARKERS)]}
        for i, name in enumerate(comparison.results.record["scenario"]["schemes"])
    }


def plot_curves(comparison: Comparison, point: int = 0, ax: Axes | None = None) -> Axes:
    """Plot each scheme's loss against its cost on the scored objects, from which the verdict comes.

    Markers are the scored settings, and a ring marks the recommended one. The line is the cost that
    is read off at each loss, and the band is that cost's 95 % interval, where that is bounded.

    Parameters
    ----------
    comparison : Comparison
        What `compare` or `load_comparison` returned.
    point : int, optional
        The number of the sweep point, from 0.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Unset: a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import airpool
    >>> from matplotlib.figure import Figure
    >>> qam = {"kind": "digital-paper", "design": "paper", "keep": 1, "senders": 12}
    >>> keys = {"source": {"kind": "uniform", "size": 500}, "schemes": {"qam": qam}, "rounds": 4}
    >>> found = airpool.compare(airpool.load_scenario(keys), mse=0.001, workers=1)
    >>> plot_curves(found, ax=Figure().subplots()).get_xlabel()
    'latency (ms)'
    """
    if comparison.curves.empty:
        raise InputError("a comparison of 0.3.0 has no scored curves; use plot_frontier")
    target, allowed = comparison.target, _allowed(comparison, point)
    ax, column = axes_or_new(ax), target.column
    scored = comparison.curves.query("point == @point and flaw == ''")
    for name, style in scheme_styles(comparison).items():
        own = scored[scored["scheme"] == name]
        losses = _drawn(comparison, own[target.measure], allowed)
        ax.plot(own[column], losses, linestyle="", label=literal(name), **style)
        ax.plot(own[column][own["chosen"]], losses[own["chosen"]], color=style["color"], **_RING)
        if len(own) and len(comparison.readings):
            read = comparison.readings.query("point == @point and scheme == @name")
            read = read[~read["upper_bound"]]
            levels = _drawn(comparison, read["target"], allowed)
            ends = read[f"{column}_low"], read[f"{column}_high"].replace(np.inf, np.nan)
            ax.plot(read[column], levels, color=style["color"])
            ax.fill_betweenx(levels, *ends, color=style["color"], alpha=0.18, linewidth=0)
    return _finish(ax, comparison, point, _LOSSES[target.measure])


def plot_frontier(comparison: Comparison, point: int = 0, ax: Axes | None = None) -> Axes:
    """Plot the loss against the cost of every setting that was tried on the calibration objects.

    A line joins each scheme's frontier, and a ring marks its recommended setting.

    Parameters
    ----------
    comparison : Comparison
        What `compare` or `load_comparison` returned.
    point : int, optional
        The number of the sweep point, from 0.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Unset: a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import airpool
    >>> from matplotlib.figure import Figure
    >>> qam = {"kind": "digital-paper", "design": "paper", "keep": 1, "senders": 12}
    >>> keys = {"source": {"kind": "uniform", "size": 500}, "schemes": {"qam": qam}, "rounds": 4}
    >>> found = airpool.compare(airpool.load_scenario(keys), mse=0.001, workers=1)
    >>> plot_frontier(found, ax=Figure().subplots()).get_ylabel()
    'MSE'
    """
    target, allowed = comparison.target, _allowed(comparison, point)
    ax = axes_or_new(ax)
    rows = comparison.frontier.query("point == @point and flaw == ''").sort_values(target.column)
    for name, style in scheme_styles(comparison).items():
        own = rows[rows["scheme"] == name]
        costs, best, chosen = own[target.column], own["on_frontier"], own["chosen"]
        losses = _drawn(comparison, own[target.measure], allowed)
        ax.plot(costs[~best], losses[~best], linestyle="", alpha=0.35, markersize=3, **style)
        ax.plot(costs[best], losses[best], drawstyle="steps-post", label=literal(name), **style)
        ax.plot(costs[chosen], losses[chosen], color=style["color"], **_RING)
    return _finish(
        ax, comparison, point, _LOSSES["mse" if target.measure == "mse" else "agreement"]
    )


def _allowed(comparison: Comparison, point: int) -> float:
    """Return the loss that the target allows at a sweep point, or refuse an unknown point."""
    count = len(comparison.results.record["points"])
    if point not in range(count):
        raise InputError(f"point must be a number from 0 to {count - 1}, not {point!r}")
    aim = comparison.chosen[comparison.chosen["point"] == point]["target"].iloc[0]
    return float(comparison.target.as_loss(aim))


def _drawn(comparison: Comparison, values: Any, allowed: float) -> Any:
    """Turn values of the target's measure into positive losses, in per cent if they are shares."""
    target = comparison.target
    scale = 1 if target.measure == "mse" else 100
    return scale * np.maximum(target.as_loss(values), _LEAST_DRAWN * allowed)


def _finish(ax: Axes, comparison: Comparison, point: int, loss_label: str) -> Axes:
    """Give a figure of loss against cost its target line, logarithmic axes, title and legend."""
    target, allowed = comparison.target, _allowed(comparison, point)
    level = _drawn(comparison, target.as_loss(allowed), allowed)
    ax.axhline(level, color="black", linewidth=0.8, linestyle=":", label="target")
    ax.set(xscale="log", yscale="log", xlabel=_COSTS[target.cost], ylabel=loss_label)
    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        steps = (1, 1.5, 2, 3, 5, 7) if high < 12 * low else (1, 2, 5) if high < 300 * low else (1,)
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter(FormatStrFormatter("%g"))
        axis.set_minor_formatter(NullFormatter())
    ax.set_title(literal(describe(comparison.results.record["points"][point])))
    ax.legend()
    return ax
