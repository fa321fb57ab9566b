"""Constellations of the traced round: QAM symbols, and analog sums."""

import math

import numpy as np
from matplotlib.axes import Axes

from airpool.report.signals import DOTS, MOST_POINTS, at_once, payload_grid, traced
from airpool.report.style import COLOURS, axes_or_new
from airpool.simulation.results.table import Results
from airpool.support.arraytypes import Features, Samples

_THIN = 4.0  # If I spans this many times as much as Q, each axis gets its own scale.
_SPARSE = 20.0  # If the largest sum is this many times the median, the I axis is logarithmic.


def plot_constellation(
    results: Results, scheme: str, *, equalised: bool = True, ax: Axes | None = None
) -> Axes:
    """Plot the symbols that the server received in a scheme's traced round, in the IQ plane.

    A digital scheme shows one sensor's QAM symbols. An analog scheme shows the received sums, with
    the band of the noise, and the phase error that would explain the rest of their quadrature
    component. With an array, the sums are those after the combiner, and symbols before the
    equaliser are those of the whole MU-MIMO group at the first antenna.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    scheme : str
        The scheme's name in the scenario.
    equalised : bool
        Whether to show the symbols after the equaliser, or before it.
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
    ax.scatter(points.real, points.imag, color=COLOURS[0], **DOTS)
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
    ax.scatter(heard.real, heard.imag, color=COLOURS[0], zorder=2, **DOTS)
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
    ax.set(xlim=x[[0, -1]], ylim=(-up, up), ylabel="quadrature (on a scale of its own)")
    ax.legend(loc="upper center", ncols=2, columnspacing=1, handlelength=1.2)
