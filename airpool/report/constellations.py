"""Constellations of the traced round: QAM symbols, analog sums, and their EVM."""

import math
from typing import Any

import numpy as np
import scipy.ndimage
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm

from airpool.report.modulation import Reception, evm_by_subcarrier_db, has_evm, receptions
from airpool.report.signals import DOTS, MOST_POINTS, at_once, payload_grid, traced
from airpool.report.style import ABOVE_AXES, COLOURS, axes_or_new
from airpool.simulation.results.table import Results
from airpool.support.arraytypes import Features, Samples
from airpool.support.errors import InputError
from airpool.support.trace import Trace

_DENSITY_COLOURS = LinearSegmentedColormap.from_list(
    "", ["#A6D4F2", COLOURS[5], COLOURS[0], "black"]
)
_CELLS = 96  # across the plot, in which dots are counted
_SPARSEST = 0.01
_THIN = 4.0  # If I spans this many times as much as Q, each axis gets its own scale.
_SPARSE = 20.0  # If the largest sum is this many times the median, the I axis is logarithmic.


def plot_constellation(
    results: Results,
    scheme: str,
    *,
    equalised: bool = True,
    sensor: int | None = None,
    symbol: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the symbols that the server received in a scheme's traced round, in the IQ plane.

    A digital scheme shows one sensor's QAM symbols over the ideal points, with their order, code
    rate, EVM and block errors. An analog scheme shows the received sums, with the band of the
    noise, and the phase error that would explain the rest of their quadrature component. Dots are
    coloured by their density. With an array, the sums are those after the combiner, and symbols
    before the equaliser are those of the whole MU-MIMO group at the first antenna.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    scheme : str
        The scheme's name in the scenario.
    equalised : bool
        Whether to show the symbols after the equaliser, or before it.
    sensor : int, optional
        The number of the sensor whose equalised QAM symbols to show. The default is the first that
        was decoded.
    symbol : int, optional
        One OFDM symbol to show them of, counted from 0 at the start of the payload. The default is
        all symbols of the sensor's first transmission.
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
    >>> ax = airpool.report.plot_constellation(results, "air", ax=Figure().subplots())
    >>> ax.get_legend_handles_labels()[1][0]
    'noise, ±2σ'
    """
    (trace, _), ax = traced(results, scheme), axes_or_new(ax)
    name = "equalised_points" if equalised else "raw_points"
    grid, which = payload_grid(trace)
    points = trace.arrays.get(name, grid).ravel()[:MOST_POINTS]
    ax.set(xlabel="in-phase", ylabel="quadrature")
    if (equalised and receptions(trace)) or sensor is not None or symbol is not None:
        _draw_qam(ax, _chosen(trace, equalised, sensor, symbol), symbol)
        return ax
    if equalised and "sums" in trace.arrays:
        _draw_sums(ax, points, trace.arrays["sums"][: len(points)], float(trace.arrays["noise"]))
        ax.set_title(which)
        return ax
    if "team" in trace.arrays:
        group = trace.numbers(trace.arrays["team"])
        which = f"sensor {group[0]}: " if equalised else f"{at_once(len(group))}, at {which}"
    elif name in trace.arrays:
        which = ""
    ax.set_title(which)
    _scatter(ax, points)
    if equalised and "ideal_points" in trace.arrays:
        ideal = trace.arrays["ideal_points"]
        ax.plot(ideal.real, ideal.imag, "+", color=COLOURS[1], markersize=3, markeredgewidth=0.6)
        ax.set_title(f"{which}received (dots) and sent (crosses)")
    across, up = _reach(points.real), _reach(points.imag)
    if across > _THIN * up:
        ax.set(xlim=(-across, across), ylim=(-up, up), ylabel="quadrature (stretched)")
    else:
        reach = max(across, up)
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    return ax


def _chosen(trace: Trace, equalised: bool, sensor: int | None, symbol: int | None) -> Reception:
    """Return the first of a trace's attempts that is this sensor's and holds this OFDM symbol."""
    if not (equalised and (found := receptions(trace))):
        raise InputError("a sensor or a symbol can be chosen only of equalised QAM symbols")
    for each in found:
        if sensor in (None, each.sensor) and (symbol is None or symbol in each.symbols):
            return each if symbol is None else each.in_symbol(symbol)
    raise InputError(
        f"no QAM symbols were kept of sensor={sensor} in symbol={symbol}; the trace has sensors "
        f"{sorted({each.sensor for each in found})} and symbols up to "
        f"{max(each.symbols.max() for each in found)}"
    )


def _draw_qam(ax: Axes, shown: Reception, symbol: int | None) -> None:
    """Draw equalised QAM symbols over their ideal points, under a title that gives the readings."""
    points, ideal = shown.points[:MOST_POINTS], shown.ideal
    _scatter(ax, points)
    size = 5 if shown.bits < 8 else 3.5
    ax.plot(
        ideal.real, ideal.imag, "+", color=COLOURS[1], markersize=size, markeredgewidth=size / 5
    )
    reach = max(1.35, float(np.quantile(np.maximum(abs(points.real), abs(points.imag)), 0.98)))
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.grid(False)
    where = "" if symbol is None else f", symbol {symbol}"
    ax.set_title(f"sensor {shown.sensor}{where}: {shown.coding}\n{shown.quality}")


def _scatter(ax: Axes, points: Samples) -> None:
    """Draw points in the IQ plane. If they are many, each is coloured by how many lie near it."""
    x, y = points.real, points.imag
    if len(points) < 200:
        ax.scatter(x, y, color=COLOURS[0], zorder=2, s=14, linewidths=0)
        return
    cells = tuple(
        np.clip((own / _reach(own) + 1) * _CELLS / 2, -1, _CELLS).astype(int) + 1
        for own in (ax.xaxis.get_transform().transform(x), y)
    )
    counts = np.zeros((_CELLS + 2, _CELLS + 2))
    np.add.at(counts, cells, 1)
    density = scipy.ndimage.gaussian_filter(counts, 1.0)[cells]
    style: Any = DOTS | {
        "alpha": 1,
        "cmap": _DENSITY_COLOURS,
        "norm": LogNorm(_SPARSEST, 1, True),
        "zorder": 2,
    }
    dots = ax.scatter(x, y, c=density / density.max(), **style)
    label = "density of points, over the highest"
    ax.figure.colorbar(dots, ax=ax, label=label, aspect=30, format="{x:g}")


def plot_evm(
    results: Results, scheme: str, *, sensor: int | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the RMS error vector magnitude (EVM) on each subcarrier of the traced round, in dB.

    A digital scheme shows that of its equalised QAM symbols, for all traced sensors together and
    for one of them. An analog scheme shows that of the received sums.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    scheme : str
        The scheme's name in the scenario.
    sensor : int, optional
        The number of the digital link's one sensor. The default is the first that was decoded.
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
    >>> keys = {"schemes.qam.kind": "digital"}
    >>> results = airpool.run(airpool.load_scenario(tiny, keys), workers=1)
    >>> ax = airpool.report.plot_evm(results, "qam", sensor=1, ax=Figure().subplots())
    >>> ax.get_legend_handles_labels()[1]
    ['sensor 1', 'all traced sensors']
    """
    (trace, ofdm), ax = traced(results, scheme), axes_or_new(ax)
    if not has_evm(trace):
        raise InputError(f"the traced round of {scheme!r} has no QAM symbols and no analog sums")
    is_digital = "sums" not in trace.arrays
    if is_digital or sensor is not None:
        sensor = _chosen(trace, True, sensor, None).sensor
        own = evm_by_subcarrier_db(trace, ofdm.subcarriers, sensor)
        ax.plot(
            ofdm.bins, own, ".", color=COLOURS[1], markersize=3, zorder=3, label=f"sensor {sensor}"
        )
    whole = evm_by_subcarrier_db(trace, ofdm.subcarriers)
    label = "all traced sensors" if is_digital else "the sum of all sensors"
    ax.plot(ofdm.bins, whole, ".-", color=COLOURS[0], markersize=2, linewidth=0.9, label=label)
    ax.set(xlabel="subcarrier", ylabel="EVM (dB)")
    ax.legend(**ABOVE_AXES)
    return ax


def _reach(parts: Features) -> float:
    """Return an axis limit that holds all but the largest 0.5 % of these values, with a margin."""
    return (1.15 * float(np.quantile(abs(parts), 0.995)) if len(parts) else 0) or 1


def _draw_sums(ax: Axes, heard: Samples, sent: Samples, noise: float) -> None:
    """Draw an analog scheme's received sums in the IQ plane, with the noise band and the RMS phase
    error that their quadrature implies.

    `heard` are the received sums, `sent` the true ones, and `noise` is σ². A sum s that arrives
    with the phase error θ gains the quadrature s·sin θ, and noise adds σ²/2 to the quadrature's
    power. So the RMS of sin θ is √((E Q² − σ²/2)/E|s|²). Complex sums are first rotated onto the
    real axis.
    """
    heard, sent = heard[sent != 0], sent[sent != 0]
    if np.iscomplexobj(sent):
        heard, sent = heard * (sent.conj() / abs(sent)), abs(sent)
        ax.set_xlabel("in phase with the sent sum")
    if len(heard) == 0:
        return
    deviation, quadrature = math.sqrt(noise / 2), heard.imag.astype(float)
    beyond = float(np.mean(quadrature**2)) - deviation**2
    clear = beyond > 2 * deviation**2 * math.sqrt(2 / len(heard))  # by two standard errors
    sine = min(math.sqrt(max(beyond, 0) / float(np.mean(sent.astype(float) ** 2))), 1)
    up, usual = max(1.6 * _reach(heard.imag), 3 * deviation), float(np.median(abs(heard.real)))
    ends = 1.2 * np.array([min(heard.real.min(), 0), max(heard.real.max(), usual, 1e-20)])
    x = np.linspace(ends[0], ends[1], 401)
    if 0 < _SPARSE * usual < abs(ends).max():
        linear = 10 ** math.ceil(math.log10(usual))
        ax.set_xscale("symlog", linthresh=linear, linscale=0.7)
        ax.set_xlabel(f"{ax.get_xlabel()} (logarithmic beyond {linear:g})")
        ax.xaxis.set_major_formatter("{x:g}")
    ax.axhspan(
        -2 * deviation, 2 * deviation, color="#CCCCCC", alpha=0.6, linewidth=0, label="noise, ±2σ"
    )
    if clear:
        edge = 2 * np.hypot(deviation, sine * x)
        label = f"with a phase error of {math.degrees(math.asin(sine)):.2g}° RMS"
        ax.plot(x, edge, x, -edge, color=COLOURS[1], linewidth=1)[0].set_label(label)
    _scatter(ax, heard)
    ax.set(xlim=x[[0, -1]], ylim=(-up, up), ylabel="quadrature (on a scale of its own)")
    ax.legend(loc="upper center", ncols=2, columnspacing=1, handlelength=1.2)
