"""Curves and heat maps of the results table."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, NullFormatter, NullLocator
from matplotlib.transforms import ScaledTranslation

from airpool.mac.columns import kind_of
from airpool.report.style import COLOURS, MARKERS, axes_or_new, axis_label, literal
from airpool.simulation.results.summary import label
from airpool.simulation.results.table import MOST_LOST, Results, swept_keys
from airpool.support.errors import InputError

_MOST_LINES, _MOST_TICKS = 12, 10
_RINGS = {
    "lost": (MOST_LOST, "o", f"over {100 * MOST_LOST:g} % of values lost"),
    "over_budget": (0, "s", "over the power budget"),
}
_COSTS = ("latency_ms", "payload_ms", "energy_ms")
_ZEROS = {"accuracy_loss": "error-free", "tx_power_max_db": "budget"}
_SIDE_BY_SIDE = ("accuracy", "agreement", *_ZEROS)  # shifted apart, or error bars would overlap
_LEGEND_CHARACTERS = 66  # that fit across a panel


def varying_keys(results: Results) -> list[str]:
    """Return the swept keys that take more than one value, with the best for an x axis first."""
    table = results.table
    keys = [key for key in swept_keys(results) if table[key].nunique() > 1]
    return sorted(
        keys,
        key=lambda key: (not _is_number(table[key]), key != "link.snr_db", -table[key].nunique()),
    )


def traced_rows(results: Results) -> pd.DataFrame:
    """Return the rows of the results table, one for each scheme, of the sweep point whose waveforms
    were traced."""
    schemes = len(results.record["scenario"]["schemes"])
    return results.table[results.record["traced_point"] * schemes :][:schemes]


def _is_number(column: Any) -> bool:
    """Tell whether a column of a table holds only finite numbers."""
    return pd.api.types.is_numeric_dtype(column) and bool(np.isfinite(column).all())


def setting_label(key: str, value: Any) -> str:
    """Return a short label for one value of a swept key, such as "10 dB" or "bits 4"."""
    return (
        f"{label(value)} dB" if key == "link.snr_db" else f"{key.rpartition('.')[2]} {label(value)}"
    )


def _held(results: Results, keys: Sequence[str]) -> tuple[pd.DataFrame, str]:
    """Return the rows of the results table in which `keys` have their values at the traced sweep
    point, and a title that states those values."""
    table, traced = results.table, traced_rows(results).iloc[0]
    for key in keys:
        table = table[table[key] == traced[key]]
    return table, literal(", ".join(setting_label(key, traced[key]) for key in keys))


def _scale(results: Results, column: str) -> tuple[float, str]:
    """Return the factor by which a column is multiplied for plotting, which is 100 for percentages
    and otherwise 1, and its axis label. Raises `InputError` unless it is a measured column."""
    measured = [name for name in results.table.columns if f"{name}_low" in results.table]
    if column not in measured:
        raise InputError(f"{column!r} is not a measured column; choose from {', '.join(measured)}")
    if kind_of(column) == "count":
        return 100, f"{axis_label(column)} (%)"
    return 100 if column == "accuracy_loss" else 1, axis_label(column)


def _series(
    results: Results, x: str | None, ax: Axes
) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """Yield the table rows and the matplotlib style of each line of a plot against the key `x`.

    There is a line for each scheme and each value of the other swept keys. If those lines would be
    too many, the other keys are held at the traced point's values, and the title of `ax` says so.
    Analytical baselines are dashed.
    """
    schemes = results.record["scenario"]["schemes"]
    others = [key for key in varying_keys(results) if key != x]
    table = results.table
    if others and len(table.groupby(["scheme", *others])) > _MOST_LINES:
        table, title = _held(results, others)
        ax.set_title(title)
        others = []
    for number, name in enumerate(schemes):
        own = table[table["scheme"] == name]
        mine = [
            key
            for key in others
            if not key.startswith("schemes.") or key.startswith(f"schemes.{name}.")
        ]
        groups = own.groupby(mine, sort=False) if mine else [((), own)]
        for variant, (values, rows) in enumerate(groups):
            dashed = own["guard_ms"].isna().all()
            yield (
                rows.drop_duplicates(x or "scheme"),
                {
                    "label": literal(", ".join([name, *map(setting_label, mine, values)])),
                    "color": COLOURS[number % len(COLOURS)],
                    "marker": MARKERS[(variant if others else number) % len(MARKERS)],
                    "markersize": max(6.5 - 1.5 * number, 3.5),  # so that equal points both show
                    "linestyle": "--" if dashed else "-",
                    "markerfacecolor": "white" if dashed else None,
                },
            )


def _senders(results: Results, rows: pd.DataFrame) -> Any:
    """Return how many sensors send in each of these rows of one scheme's results."""
    name, record = rows["scheme"].iloc[0], results.record
    traced = record["scenario"]["schemes"][name].get("senders")
    traced = len(traced) if isinstance(traced, list) else traced
    sensors, senders = (
        pd.to_numeric(rows[key], errors="coerce") if key in rows else unswept or np.nan
        for key, unswept in (("sensors", record["sensors"]), (f"schemes.{name}.senders", traced))
    )
    return np.fmin(sensors, senders)


def _errors(results: Results, rows: pd.DataFrame, column: str, factor: float) -> Any:
    """Return the lengths [2, rows] of the error bars below and above a column's values, from its
    95 % intervals, multiplied by `factor`."""
    low, high = rows[f"{column}_low"], rows[f"{column}_high"]
    if column == "streams":
        # Streams cannot outnumber senders. But `senders` may be the traced point's, and a
        # comparison may have chosen more at other points.
        senders = _senders(results, rows)
        high = high.mask(rows[column] <= senders, np.fmin(high, senders))
    spans = [rows[column] - low, high - rows[column]]
    return factor * np.nan_to_num(np.array(spans, float)).clip(0)


def _spans_decades(values: Any) -> bool:
    """Tell whether values suit a logarithmic axis: the finite ones are positive, and the largest is
    over eight times the smallest."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    return bool(len(values) and values.min() > 0 and values.max() > 8 * values.min())


def _logarithmic(ax: Axes, which: str, values: Any) -> None:
    """Make the "x" or "y" axis logarithmic. If `values` span only a few decades, label the ticks at
    1, 2 and 5 in plain numbers."""
    ax.set(**{f"{which}scale": "log"})
    if values.max() < 500 * values.min():
        axis = ax.xaxis if which == "x" else ax.yaxis
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def _antenna_axis(ax: Axes, counts: Any) -> None:
    """Make the x axis a base-2 logarithmic one for numbers of antennas, with plain labels."""
    ticks = np.unique(counts)
    if len(ticks) > _MOST_TICKS:
        ticks = 2 ** np.arange(np.ceil(np.log2(ticks[0])), np.log2(ticks[-1]) + 1e-9)
    ax.set_xscale("log", base=2)
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.xaxis.set_minor_locator(NullLocator())


def _legend(ax: Axes) -> None:
    """Add a legend if anything is labelled, below the axes if it has many entries."""
    labels = ax.get_legend_handles_labels()[1]
    if len(labels) > 5:
        columns = int(np.clip(_LEGEND_CHARACTERS // (max(map(len, labels)) + 7), 1, 3))
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=columns, frameon=False)
    elif labels:
        ax.legend()


def _mark_ideal(results: Results, ax: Axes) -> None:
    """Draw a horizontal line at the accuracy of error-free pooling, if all rows have the same."""
    if len(ideal := results.table["ideal_accuracy"].dropna().unique()) == 1:
        ax.axhline(100 * ideal[0], color="black", linestyle=":", linewidth=1, label="error-free")


def _ring(
    ax: Axes, rows: pd.DataFrame, x: Any, y: Any, reasons: Iterable[str]
) -> list[PathCollection]:
    """Circle the plotted points whose rows lost feature values or exceeded the power budget, and
    return the marks.

    `reasons` says which of those two to mark. Dropping sensors or spending more power must not pass
    for a better scheme.
    """
    rings = []
    for reason in reasons:
        most, marker, text = _RINGS[reason]
        if reason in rows and (ringed := rows[reason] > most).any():
            named = text in ax.get_legend_handles_labels()[1]
            style: Any = {"facecolors": "none", "edgecolors": "black", "linewidths": 0.8}
            style |= {"marker": marker, "label": None if named else text}
            rings.append(ax.scatter(x[ringed], y[ringed], 130, **style))
    return rings


def plot_metric(
    results: Results, column: str = "accuracy", *, x: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a column of the results against a swept key, with a line for each scheme and error bars
    for the 95 % intervals.

    Accuracy and agreement are in %. Analytical baselines are dashed. Points over the power budget
    are ringed, and so are latencies and energies at which over 1 % of the values were lost.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    column : str
        A column of `results.table` that has an interval, such as "accuracy" or "mse".
    x : str, optional
        The swept key for the x axis. The default prefers numbers to words, and `link.snr_db` to
        other numbers. If nothing was swept, the x axis lists the schemes.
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
    >>> keys = {"schemes.air.kind": "analog-paper", "sweep.link.snr_db": [0, 10]}
    >>> results = airpool.run(airpool.load_scenario(tiny, keys), workers=1)
    >>> ax = airpool.report.plot_metric(results, "mse", ax=Figure().subplots())
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('SNR (dB)', 'MSE')
    """
    factor, name = _scale(results, column)
    if x is not None and x not in swept_keys(results):
        raise InputError(f"{x!r} was not swept; the swept keys are {swept_keys(results)}")
    ax, x = axes_or_new(ax), x or next(iter(varying_keys(results)), None)
    along = results.table[x or "scheme"]
    positions = None if _is_number(along) else {value: i for i, value in enumerate(along.unique())}
    series = [each for each in _series(results, x, ax) if each[0][column].notna().any()]
    for number, (rows, style) in enumerate(series):
        rows, shifted = rows[rows[column].notna()], ax.transData
        if column in _SIDE_BY_SIDE and x:
            inches = (number - (len(series) - 1) / 2) * min(0.05, 0.25 / len(series))
            shifted = shifted + ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans)
        if positions is None:
            rows = rows.sort_values(str(along.name))
        at = rows[along.name] if positions is None else rows[along.name].map(positions)
        errors = _errors(results, rows, column, factor)
        bars = ax.errorbar(at, factor * rows[column], errors, capsize=2, elinewidth=0.7, **style)
        reasons = ["over_budget"] + ["lost"] * (column in _COSTS)
        rings = _ring(ax, rows, at, factor * rows[column], reasons)
        for artist in bars.get_children():
            artist.set_transform(shifted)
        for ring in rings:
            ring.set_offset_transform(shifted)
    if positions is not None:
        ax.set_xticks(
            range(len(positions)),
            [literal(label(value)) for value in positions],
            rotation=20 * (len(positions) > 4),
        )
        ax.set_xlim(-0.5, len(positions) - 0.5)
    elif x == "server.antennas":
        _antenna_axis(ax, along)
    elif not str(x).endswith(("_db", "_dbm")) and _spans_decades(along[along != 0]):
        if (along == 0).any():
            ax.set_xscale("symlog", linthresh=along[along > 0].min())
        else:
            _logarithmic(ax, "x", along)
    if column == "accuracy":
        _mark_ideal(results, ax)
    if column in _ZEROS:
        ax.axhline(0, color="black", linestyle=":", linewidth=1, label=_ZEROS[column])
    elif factor == 1 and _spans_decades(results.table[column]):
        _logarithmic(ax, "y", results.table[column])
    ax.set(xlabel=axis_label(x or "scheme"), ylabel=name)
    _legend(ax)
    return ax


def plot_tradeoff(results: Results, column: str = "accuracy", *, ax: Axes | None = None) -> Axes:
    """Plot a column of the results against latency in ms, with a line for each scheme and error
    bars for the 95 % intervals.

    A line follows a swept setting of the schemes if there is one, and otherwise another swept key.
    Points that are over the power budget, or lost over 1 % of the values, are ringed.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    column : str
        A column of `results.table` that has an interval, such as "accuracy" or "mse".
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
    >>> keys = {"schemes.qam.kind": "digital-paper", "sweep.schemes.qam.bits": [2, 4]}
    >>> results = airpool.run(airpool.load_scenario(tiny, keys), workers=1)
    >>> ax = airpool.report.plot_tradeoff(results, "mse", ax=Figure().subplots())
    >>> ax.get_xlabel(), [text.get_text() for text in ax.texts]
    ('latency (ms)', ['bits 2', 'bits 4'])
    """
    factor, name = _scale(results, column)
    ax, keys = axes_or_new(ax), varying_keys(results)
    along = next((key for key in keys if key.startswith("schemes.")), keys[0] if keys else None)
    for rows, style in _series(results, along, ax):
        rows = rows.drop_duplicates([column, "latency_ms"])
        ax.errorbar(
            rows["latency_ms"],
            factor * rows[column],
            _errors(results, rows, column, factor),
            elinewidth=0.5,
            **style,
        )
        _ring(ax, rows, rows["latency_ms"], factor * rows[column], _RINGS)
        if along and len(results.table) <= _MOST_LINES and rows["latency_ms"].nunique() > 1:
            for end in (rows.iloc[0], rows.iloc[-1]):
                at, below = (end["latency_ms"], factor * end[column]), end.name == rows.index[0]
                text, offset = literal(setting_label(along, end[along])), (3, -10 if below else 5)
                ax.annotate(
                    text, at, offset, textcoords="offset points", fontsize=7, color=style["color"]
                )
            ax.margins(x=0.12)
    if column == "accuracy":
        _mark_ideal(results, ax)
    if _spans_decades(results.table["latency_ms"]):
        _logarithmic(ax, "x", results.table["latency_ms"])
    if factor == 1 and _spans_decades(results.table[column]):
        _logarithmic(ax, "y", results.table[column])
    ax.set(xlabel="latency (ms)", ylabel=name)
    _legend(ax)
    return ax


def plot_heatmap(
    results: Results, scheme: str, column: str = "accuracy", *, ax: Axes | None = None
) -> Axes:
    """Plot one scheme's values of a column of the results as a heat map over two swept keys.

    Further swept keys are held at the traced point's values.

    Parameters
    ----------
    results : Results
        A finished run that swept two or more keys.
    scheme : str
        The scheme's name in the scenario.
    column : str
        A column of `results.table` that has an interval, such as "accuracy" or "mse".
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
    >>> keys = {"schemes.qam.kind": "digital-paper", "sweep.link.snr_db": [0, 10]}
    >>> keys["sweep.schemes.qam.bits"] = [2, 4]
    >>> results = airpool.run(airpool.load_scenario(tiny, keys), workers=1)
    >>> ax = airpool.report.plot_heatmap(results, "qam", "latency_ms", ax=Figure().subplots())
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('SNR (dB)', 'schemes.qam.bits')
    """
    factor, name = _scale(results, column)
    keys = varying_keys(results)
    if len(keys) < 2 or scheme not in results.record["scenario"]["schemes"]:
        raise InputError(
            f"a heat map needs two swept keys and a scheme of this run, not {scheme!r}"
        )
    ax, (table, title) = axes_or_new(ax), _held(results, keys[2:])
    rows = table[table["scheme"] == scheme].drop_duplicates(keys[:2])
    grid = rows.pivot(index=keys[1], columns=keys[0], values=column)
    grid = factor * grid.reindex(index=rows[keys[1]].unique(), columns=rows[keys[0]].unique())
    norm = LogNorm() if factor == 1 and _spans_decades(grid) else None
    image = ax.imshow(
        grid.to_numpy(float), origin="lower", aspect="auto", cmap="cividis", norm=norm
    )
    for axis, values in ((ax.xaxis, grid.columns), (ax.yaxis, grid.index)):
        ticks = range(0, len(values), 1 + len(values) // 12)
        axis.set_ticks(ticks, [literal(label(values[tick])) for tick in ticks])
    if grid.size <= 64:
        shades = np.asarray(image.norm(grid.to_numpy(float)))
        for (row, cell), value in np.ndenumerate(grid.to_numpy(float)):
            ink = "white" if shades[row, cell] < 0.55 else "black"
            ax.text(cell, row, f"{value:.3g}", ha="center", va="center", color=ink, fontsize=7)
    ax.grid(False)
    ax.set(
        xlabel=axis_label(keys[0]), ylabel=axis_label(keys[1]), title=f"{literal(scheme)}  {title}"
    )
    ax.figure.colorbar(image, ax=ax, label=name)
    return ax
