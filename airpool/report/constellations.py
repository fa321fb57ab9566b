"""Constellations of the traced round: QAM symbols, and analog sums."""

import math

import numpy as np
from matplotlib.axes import Axes

from airpool.report.signals import DOTS, at_once, payload_grid, traced
from airpool.report.style import COLOURS, axes_or_new
from airpool.simulation.results.table import Results
from airpool.support.arraytypes import Features, Samples

_MOST_POINTS = 4000
_THIN = 4.0  # in-phase over quadrature, from which the two get scales of their own
_SPARSE = 20.0  # the largest sum over the usual one, from which their axis is logarithmic


def plot_constellation(
    results: Results, scheme: str, *, equalised: bool = True, ax: Axes | None = None
) -> Axes:
    """Digital: one sensor's QAM symbols before or after the equaliser. Analog: the received sums,
    with the noise and the phase error that their quadrature shows. At an array, sums are those
    after the combiner, and symbols before the equaliser are the whole team's at the first
    antenna."""
    (trace, _), ax = traced(results, scheme), axes_or_new(ax)
    name = "equalised_points" if equalised else "raw_points"
    grid, which = payload_grid(trace)
    points = trace.arrays.get(name, grid).ravel()[:_MOST_POINTS]
    ax.set(xlabel="in-phase", ylabel="quadrature")
    if equalised and "sums" in trace.arrays:
        _draw_sums(ax, points, trace.arrays["sums"][: len(points)], float(trace.arrays["noise"]))
        ax.set_title(which)
        return ax
    if "team" in trace.arrays:
        mimo_group = trace.numbers(trace.arrays["team"])
        which = (
            f"sensor {mimo_group[0]}: " if equalised else f"{at_once(len(mimo_group))}, at {which}"
        )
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
    return (1.15 * float(np.quantile(abs(parts), 0.995)) if len(parts) else 0) or 1


def _draw_sums(ax: Axes, heard: Samples, sent: Samples, noise: float) -> None:
    """A sum s that arrives θ off gains the quadrature s·sin θ, and noise adds σ²/2 to its power. So
    the RMS of sin θ is √((E Q² − σ²/2)/E|s|²). Complex sums are first turned onto the real axis."""
    heard, sent = heard[sent != 0], sent[sent != 0]
    if np.iscomplexobj(sent):
        heard, sent = heard * (sent.conj() / abs(sent)), abs(sent)
        ax.set_xlabel("in phase with the sent sum")
    ax.scatter(heard.real, heard.imag, color=COLOURS[0], zorder=2, **DOTS)
    if len(heard) == 0:
        return
    deviation, quadrature = math.sqrt(noise / 2), heard.imag.astype(float)
    beyond = float(np.mean(quadrature**2)) - deviation**2
    clear = beyond > 2 * deviation**2 * math.sqrt(2 / len(heard))  # of the noise's own luck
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
