"""Figures of the traced round's signals: resource grid, synchronisation and recovery."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from airpool.report.style import COLOURS, axes_or_new
from airpool.simulation.results.table import Results
from airpool.support.arraytypes import Floats, Samples
from airpool.support.errors import InputError
from airpool.support.trace import Trace

MOST_POINTS = 4000  # in a scatter plot
_UNDER_NOISE_DB, _WIDEST_DB = 6.0, 80.0
DOTS: dict[str, Any] = {"s": 3, "linewidths": 0, "alpha": 0.6, "rasterized": True}


def traced(results: Results, scheme: str, *needed: str) -> tuple[Trace, Ofdm]:
    """Return a scheme's traced round and the run's OFDM numerology.

    Raises `InputError` if the scheme has no trace, or if that lacks one of the `needed` arrays.
    """
    trace = results.traces.get(scheme)
    if trace is None:
        raise InputError(f"{scheme!r} has no traced round; choose from {list(results.traces)}")
    if lacking := [name for name in needed if name not in trace.arrays]:
        raise InputError(
            f"the traced round of {scheme!r} has no {lacking[0].replace('_', ' ')}; this scheme "
            "makes none with the run's csi.mode and sync.mode"
        )
    return trace, Ofdm(OfdmSettings(**results.record["scenario"]["ofdm"]))


def payload_starts(trace: Trace) -> set[int]:
    """Return the sample times at which the payload bursts of a traced round start."""
    return {start for part, start, _ in trace.parts if part == "payload"}


def decibels(power: Any, floor: float = 1e-12) -> Floats:
    """Convert power ratios to dB, raising those under `floor` to it."""
    return np.asarray(10 * np.log10(np.maximum(power, floor)))


def first_antenna(trace: Trace) -> str:
    """Return the label "antenna 0 of M" for a figure, or "" if the server has one antenna."""
    return f"antenna 0 of {trace.antennas}" * (trace.antennas > 1)


def at_once(sensors: int) -> str:
    """Return the words for a figure's title that say how many sensors send at the same time."""
    return f"{sensors} sensors at once" if sensors > 1 else "one sensor at a time"


def payload_grid(trace: Trace) -> tuple[Samples, str]:
    """Return the received resource grid [symbols, subcarriers] of a traced payload, and its label.

    With an array, the label says whether the grid is the combiner's output or the first antenna's.
    With one antenna it is empty.
    """
    if "combined_grid" in trace.arrays:
        return trace.arrays["combined_grid"], f"{trace.antennas} antennas combined"
    return trace.arrays["grid"], first_antenna(trace)


def plot_grid(results: Results, scheme: str, *, ax: Axes | None = None) -> Axes:
    """Plot the received power of each resource element of the traced round's payload, in dB, as a
    heat map over OFDM symbols and subcarriers.

    The first 128 symbols are shown. With an array, the grid is that after an analog scheme's
    combiner, or else the first antenna's. The colours reach from under the noise to the strongest
    signal.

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
    >>> ax = airpool.report.plot_grid(results, "air", ax=Figure().subplots())
    >>> ax.images[0].get_array().shape  # 64 features fit in one symbol of 192 subcarriers
    (192, 1)
    """
    (trace, ofdm), ax = traced(results, scheme), axes_or_new(ax)
    grid, which = payload_grid(trace)
    level = decibels(np.abs(grid[:128].T) ** 2)
    extent = (-0.5, level.shape[1] - 0.5, ofdm.bins[0] - 0.5, ofdm.bins[-1] + 0.5)
    top, noise = float(np.quantile(level, 0.999)), trace.arrays.get("noise")
    noise_db = float(np.quantile(level, 0.1) if noise is None else decibels(noise))
    bottom = max(min(noise_db - _UNDER_NOISE_DB, top - 15), top - _WIDEST_DB)
    image = ax.imshow(
        level,
        origin="lower",
        aspect="auto",
        cmap="cividis",
        extent=extent,
        vmin=bottom,
        vmax=top,
        interpolation="nearest",
    )
    ax.grid(False)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="OFDM symbol of the payload", ylabel="subcarrier", title=which)
    unit = "that of the stated SNR" if which else "one inverted sensor's"
    bar = ax.figure.colorbar(image, ax=ax, label=f"power over {unit} (dB)").ax
    if noise is not None and bottom < noise_db < top and "combined_grid" not in trace.arrays:
        bar.axhline(noise_db, color="white", linewidth=1)
        bar.text(0.5, noise_db + 0.5, "noise", color="white", size=6, rotation=90, ha="center")
    return ax


def plot_timing(results: Results, scheme: str, *, ax: Axes | None = None) -> Axes:
    """Plot the timing metric of up to four sensors against time, as they search for the first
    beacon of the traced round.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    scheme : str
        The name of a scheme whose sensors synchronised from the waveform.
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
    >>> ax = airpool.report.plot_timing(results, "air", ax=Figure().subplots())
    >>> [bool(line.get_ydata().max() > 0.5) for line in ax.lines]  # each one sees the beacon
    [True, True, True]
    """
    (trace, ofdm), ax = traced(results, scheme, "timing_metric"), axes_or_new(ax)
    metrics = trace.arrays["timing_metric"][:4]
    sensors = trace.arrays.get("timed")  # if they listened before the senders were chosen
    if sensors is None:
        sensors = trace.numbers(np.arange(len(metrics)))
    for row, metric in enumerate(metrics):
        metric = metric[: 2 * ofdm.symbol_length]
        time_us = np.arange(len(metric)) * 1e6 / ofdm.sample_rate_hz
        ax.plot(
            time_us,
            metric,
            color=COLOURS[row],
            linestyle=("-", "--", "-.", ":")[row],
            label=f"sensor {sensors[row]}",
        )
    ax.set(
        xlabel="time since the sensor began to listen (µs)", ylabel="timing metric", ylim=(0, 1.05)
    )
    ax.legend(loc="upper right")
    return ax


def plot_offsets(results: Results, scheme: str, *, ax: Axes | None = None) -> Axes:
    """Plot each locked sensor's residual timing error, in ns, against its residual carrier
    frequency offset, in Hz, after synchronisation in the traced round.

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
    >>> airpool.report.plot_offsets(results, "air", ax=Figure().subplots()).get_title()
    '3 of 3 sensors locked'
    """
    (trace, _), ax = traced(results, scheme), axes_or_new(ax)
    locked = trace.arrays["locked"]
    ax.scatter(
        trace.arrays["residual_hz"][locked],
        1e9 * trace.arrays["lateness_s"][locked],
        s=18,
        color=COLOURS[0],
    )
    ax.axhline(0, color="black", linewidth=0.6)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set(xlabel="residual frequency offset (Hz)", ylabel="timing error of the first path (ns)")
    who = "senders" if "senders" in trace.arrays else "sensors"
    ax.set_title(f"{locked.sum()} of {len(locked)} {who} locked")
    return ax


def plot_recovery(results: Results, scheme: str, *, ax: Axes | None = None) -> Axes:
    """Plot the pooled features that the server recovered in the traced round against those of
    error-free pooling, as a scatter plot.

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
    >>> ax = airpool.report.plot_recovery(results, "air", ax=Figure().subplots())
    >>> len(ax.collections[0].get_offsets())  # a dot for each feature
    64
    """
    (trace, _), ax = traced(results, scheme), axes_or_new(ax)
    if "exact" not in trace.arrays:
        raise InputError(f"{scheme!r} returns class scores, so it recovers no features")
    step = 1 + len(trace.arrays["exact"]) // MOST_POINTS
    ax.scatter(
        trace.arrays["exact"][::step], trace.arrays["pooled"][::step], color=COLOURS[0], **DOTS
    )
    ax.axline((0, 0), slope=1, color="black", linewidth=0.7)
    ax.set(xlabel="error-free pooled feature", ylabel="recovered feature")
    return ax
