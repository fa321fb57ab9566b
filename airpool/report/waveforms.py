"""The traced round against time: its envelopes, and I and Q sample by sample."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from airpool.phy.modem.ofdm import Ofdm
from airpool.report.signals import first_antenna, traced
from airpool.report.style import ABOVE_AXES, COLOURS, PART_COLOURS, axes_or_new
from airpool.report.timeline import Timeline
from airpool.simulation.results.table import Results
from airpool.support.arraytypes import Features, Samples
from airpool.support.errors import InputError
from airpool.support.trace import MAX_SENSOR_SAMPLES, Trace

_ENVELOPE_POINTS = 700
_SENSORS_SHOWN = 3


def plot_waveforms(results: Results, scheme: str, *, ax: Axes | None = None) -> Axes:
    """Plot the envelope of each sensor's waveform, and of their sum at the server's first antenna,
    over the whole traced round.

    Time is in ms, and the parts of the frame are shaded. Up to 16 sensors and the first 65,536
    samples are shown. The sensors share the amplitude scale beside the first, and the server has
    its own.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    scheme : str
        The scheme's name in the scenario.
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
    >>> ax = airpool.report.plot_waveforms(results, "air", ax=Figure().subplots())
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['sensor 0', 'sensor 1', 'sensor 2', 'server']
    """
    (trace, ofdm), ax = traced(results, scheme), axes_or_new(ax)
    server = trace.server_waveform(slice(1))[0, :MAX_SENSOR_SAMPLES]
    lanes = {f"sensor {k}": samples for k, samples in trace.sensor_waveforms().items()}
    sensor_peak = max((_top(np.abs(samples)) for samples in lanes.values()), default=1)
    server_peak = _top(np.abs(server))
    step, per_sample_ms = 1 + len(server) // _ENVELOPE_POINTS, 1e3 / ofdm.sample_rate_hz
    centres = [*range(len(lanes)), len(lanes) + 1]
    for centre, (name, samples) in zip(centres, (lanes | {"server": server}).items(), strict=True):
        size = np.pad(np.abs(samples), (0, -len(samples) % step)).reshape(-1, step).max(axis=1)
        size *= 1.4 / server_peak if name == "server" else 0.6 / sensor_peak
        time_ms = (np.arange(len(size)) + 0.5) * step * per_sample_ms
        ax.fill_between(
            time_ms, centre - size, centre + size, color="#222222", linewidth=0, zorder=2
        )
    for part in dict.fromkeys(part for part, _, _ in trace.parts):
        spans = [
            (start * per_sample_ms, n * per_sample_ms)
            for name, start, n in trace.parts
            if name == part
        ]
        ax.broken_barh(
            spans,
            (-1, len(lanes) + 3.6),
            color=PART_COLOURS[part],
            alpha=0.3,
            linewidth=0,
            label=part,
        )
    ax.set_yticks(centres, [*lanes, f"server\n{first_antenna(trace)}".strip()], fontsize=7)
    ax.set(xlabel="time (ms)", xlim=(0, len(server) * per_sample_ms), ylim=(len(lanes) + 2.6, -1))
    ax.grid(False)
    ax.legend(**ABOVE_AXES)
    _amplitude_axis(ax, trace, ofdm, [(centres[-1], -1.4, server_peak), (0, -0.6, sensor_peak)])
    return ax


def plot_iq(
    results: Results,
    scheme: str,
    *,
    sensors: Sequence[int] | None = None,
    antenna: int = 0,
    symbol: int = 0,
    symbols: int = 1,
    ax: Axes | None = None,
) -> Axes:
    """Plot the I and Q samples of a few sensors, and of the sum of all that the server receives,
    over some OFDM symbols of the traced round's payload.

    Time is in µs, and cyclic prefixes are shaded. The sensors share an amplitude scale, and the
    server has its own.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    scheme : str
        The scheme's name in the scenario.
    sensors : sequence of int, optional
        The numbers of the sensors to show, from 0. The default is the first three that transmit in
        these symbols.
    antenna : int
        The server's antenna to show, from 0.
    symbol : int
        The first OFDM symbol to show, counted from 0 at the start of the payload.
    symbols : int
        How many OFDM symbols to show.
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
    >>> ax = airpool.report.plot_iq(results, "air", sensors=[0, 2], ax=Figure().subplots())
    >>> len(ax.lines)  # I and Q of two sensors and of the server
    6
    """
    line = Timeline.of(results, scheme)
    starts = [start for part, start in line.symbols if part == "payload"]
    if not (0 <= symbol < len(starts) and symbols >= 1 and 0 <= antenna < line.trace.antennas):
        raise InputError(
            f"cannot draw symbols={symbols} from symbol={symbol} at antenna={antenna}: the round "
            f"of {scheme!r} has symbols 0 to {len(starts) - 1} and antennas 0 to "
            f"{line.trace.antennas - 1}"
        )
    ax, prefix, length = axes_or_new(ax), line.ofdm.prefix, line.ofdm.symbol_length
    first, last = starts[symbol], starts[min(symbol + symbols, len(starts)) - 1] + length + prefix
    lanes = {k: own[first:last] for k, own in line.trace.sensor_waveforms().items()}
    if sensors is None:
        sensors = [k for k, own in lanes.items() if own.any()][:_SENSORS_SHOWN]
    elif unknown := [k for k in sensors if k not in lanes]:
        raise InputError(f"sensor {unknown[0]} was not traced; choose from {list(lanes)}")
    own_peak = max((_peak(lanes[k]) for k in sensors), default=1)
    server = line.server(antenna)[first + line.lead : last + line.lead]
    shown = [*(lanes[k] / own_peak for k in sensors), server / _peak(server)]
    per_sample_us = 1e6 / line.ofdm.sample_rate_hz
    time_us = np.arange(first, last) * per_sample_us
    for row, samples in enumerate(shown):
        for part, name, colour in ((samples.real, "I", 0), (samples.imag, "Q", 1)):
            style: Any = {"color": COLOURS[colour], "label": None if row else name}
            ax.plot(time_us[: len(part)], 0.4 * part - row, linewidth=0.6, **style)
    prefixes = [(at * per_sample_us, prefix * per_sample_us) for _, at in line.symbols]
    prefixes = [each for each in prefixes if time_us[0] <= each[0] < time_us[-1]]
    ax.broken_barh(prefixes, (0.5 - len(shown), len(shown)), color="#D9D9D9", label="cyclic prefix")
    where = f"antenna {antenna}" if line.trace.antennas > 1 else "server"
    ax.set_yticks(-np.arange(len(shown)), [*(f"sensor {k}" for k in sensors), f"sum at\n{where}"])
    ax.set(xlabel="time (µs)", xlim=time_us[[0, -1]], ylim=(0.5 - len(shown), 0.5))
    ax.grid(False)
    ax.legend(**ABOVE_AXES)
    peaks = [*[own_peak] * len(sensors), _peak(server)]
    _amplitude_axis(ax, line.trace, line.ofdm, [(-row, 0.4, top) for row, top in enumerate(peaks)])
    return ax


def _amplitude_axis(
    ax: Axes, trace: Trace, ofdm: Ofdm, lanes: list[tuple[float, float, float]]
) -> None:
    """Put an amplitude scale to the right of some lanes, in the units of the recordings.

    Each lane is given by its centre, its half height, and the amplitude which that stands for.
    """
    ticks = {
        centre + sign * height: f"{sign * top:.3g}".replace("-", "−")
        for centre, height, top in lanes
        for sign in (-1, 0, 1)
    }
    axis, budget = ax.secondary_yaxis("right"), trace.arrays.get("budget")
    axis.set_ticks(list(ticks), list(ticks.values()), fontsize=6.5)
    rms = "" if budget is None else f" (the budget's RMS is {(budget * ofdm.occupancy) ** 0.5:.3g})"
    axis.set_ylabel(f"amplitude{rms}", fontsize=8)


def _top(sizes: Features) -> float:
    """Return the largest of these sizes, rounded up to two digits, and never quite zero."""
    largest = float(sizes.max(initial=1e-30))
    step = 10.0 ** (math.floor(math.log10(largest)) - 1)
    return math.ceil(largest / step) * step


def _peak(samples: Samples) -> float:
    """Return a round number that no I or Q of these samples exceeds in size."""
    return _top(np.abs(samples.view(np.float32)))
