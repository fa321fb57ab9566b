"""Figures of the channels in the traced round."""

import numpy as np
from matplotlib.axes import Axes

from airpool.mac.analog.alignment import combined
from airpool.phy.modem.ofdm import Ofdm
from airpool.report.array import first_combiners
from airpool.report.signals import decibels, first_antenna, traced
from airpool.report.style import COLOURS, axes_or_new
from airpool.simulation.results.table import Results
from airpool.support.arraytypes import Floats
from airpool.support.trace import TRACED_SENSORS

_FREQUENCY = "frequency from the carrier (MHz)"


def _band_mhz(ofdm: Ofdm) -> Floats:
    """Return each subcarrier's frequency from the carrier, in MHz."""
    return ofdm.bins * ofdm.spacing_hz / 1e6


def plot_channel(results: Results, scheme: str, *, ax: Axes | None = None) -> Axes:
    """Plot each sensor's channel gain against frequency in the traced round, as the server knows
    it.

    Gains are in dB, for up to 16 sensors, and truncated subcarriers are marked. With an array, the
    gain is that of the combined channel if that is fed back to the sensors, and otherwise the sum
    over the antennas.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    scheme : str
        The name of a scheme that sounds its channels.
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
    >>> ax = airpool.report.plot_channel(results, "air", ax=Figure().subplots())
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('frequency from the carrier (MHz)', 'channel gain |h|² (dB)')
    """
    (trace, ofdm), ax = traced(results, scheme, "known_channel"), axes_or_new(ax)
    arrays, band = trace.arrays, _band_mhz(ofdm)
    if trace.antennas == 1:
        gains, name = np.abs(arrays["known_channel"]) ** 2, "channel gain |h|²"
    elif "fed_back_channel" in arrays:
        gains, name = np.abs(arrays["fed_back_channel"]) ** 2, r"combined gain $|m^H h|^2$"
    else:
        gains, name = arrays["known_gain"], f"gain summed over {trace.antennas} antennas"
    gain_db = decibels(gains[:TRACED_SENSORS], 1e-5)
    ax.plot(band, gain_db.T, color=COLOURS[0], linewidth=0.7, alpha=0.6)
    ax.set(xlabel=_FREQUENCY, ylabel=f"{name} (dB)")
    if "truncated" in arrays:
        cut = arrays["truncated"][: len(gain_db)]
        ax.plot(
            np.broadcast_to(band, cut.shape)[cut],
            gain_db[: len(cut)][cut],
            "x",
            color=COLOURS[1],
            markersize=3,
            label=f"under the threshold ({cut.sum()} of {cut.size})",
        )
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def plot_estimate(results: Results, scheme: str, *, ax: Axes | None = None) -> Axes:
    """Plot one sensor's estimated channel, its true channel and the estimation error against
    frequency, in the traced round.

    All three are power gains in dB. The estimate is the one that was fed back, and the true channel
    is that during the sensor's pilots. With an array, this is the combined channel for an analog
    scheme, and otherwise the first antenna's.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    scheme : str
        The name of a scheme that estimates its channels from pilots.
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
    >>> ax = airpool.report.plot_estimate(results, "air", ax=Figure().subplots())
    >>> ax.get_legend_handles_labels()[1]
    ['true, sensor 0', 'estimated', 'error']
    """
    (trace, ofdm), ax = traced(results, scheme, "true_channel"), axes_or_new(ax)
    arrays, band = trace.arrays, _band_mhz(ofdm)
    locked = np.flatnonzero(arrays["locked"][arrays["sounded"]])
    if len(locked):
        if (combiners := first_combiners(trace)) is None:
            true, known = arrays["true_channel"][0], arrays["known_channel"][locked[0]]
            ax.set_title(first_antenna(trace))
        else:
            true = combined(arrays["true_channels"][0][:, None], combiners)[0]
            known = arrays["fed_back_channel"][locked[0]]
            ax.set_title(f"{trace.antennas} antennas combined: what the sensor inverts")
        name = f"true, sensor {trace.numbers(arrays['sounded'][locked[0]])}"
        ax.plot(band, decibels(np.abs(true) ** 2), color=COLOURS[0], linewidth=2.5, label=name)
        ax.plot(band, decibels(np.abs(known) ** 2), "--", color=COLOURS[4], label="estimated")
        error_db = decibels(np.abs(known - true) ** 2)
        ax.plot(band, error_db, color=COLOURS[1], linewidth=0.9, label="error")
        ax.legend()
    ax.set(xlabel=_FREQUENCY, ylabel="power gain (dB)")
    return ax
