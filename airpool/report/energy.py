"""Figures of an energy scheme's traced round."""

import numpy as np
from matplotlib.axes import Axes
from scipy.special import gammaincc

from airpool.mac.analog.receiver import restored
from airpool.mac.energy.receiver import PART, EnergyReceiver
from airpool.report.signals import MOST_POINTS, traced
from airpool.report.style import COLOURS, axes_or_new
from airpool.simulation.results.table import Results
from airpool.support.arraytypes import Floats, Samples
from airpool.support.errors import InputError
from airpool.support.trace import Trace

_FLOOR_DB = -60.0


_ADDED_KEYS = ("completion", "of_codes", "measures_noise")  # to a traced receiver's own


def has_energies(trace: Trace) -> bool:
    """Tell whether a traced round is an energy scheme's, and holds its whole payload."""
    return not trace.is_cut and (trace.receiver or {}).get("part") == PART


def has_curve(trace: Trace) -> bool:
    """Say whether a traced round's energies are the features' own, over the planned noise."""
    return has_energies(trace) and not (trace.receiver or {}).keys() & _ADDED_KEYS[1:]


def _heard(results: Results, scheme: str) -> tuple[Trace, EnergyReceiver, Samples]:
    """Demodulate the payload of an energy scheme's traced round.

    Returns the trace, the scheme's receiver, and the server's resource grids
    [antennas, symbols, subcarriers].
    """
    trace, ofdm = traced(results, scheme)
    if trace.receiver is None or not has_energies(trace):
        raise InputError(f'{scheme!r} is not of kind "energy", or its round was too long to keep')
    receiver = EnergyReceiver.from_json(
        {key: part for key, part in trace.receiver.items() if key not in _ADDED_KEYS}
    )
    ((start, length),) = (each[1:] for each in trace.parts if each[0] == "payload")
    grid = ofdm.demodulate(trace.server_waveform()[:, start : start + length], receiver.window_lead)
    return trace, receiver, grid


def plot_energies(results: Results, scheme: str, *, ax: Axes | None = None) -> Axes:
    """Plot a histogram of the received energy of each used tone in an energy scheme's traced round,
    beside the distribution that noise alone would have.

    A tone's energy is its mean over the M antennas, in dB over that of a unit symbol. Noise alone
    has the distribution σ²·Gamma(M)/M, which is exponential at one antenna.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    scheme : str
        The name of a scheme of the kind "energy".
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
    >>> keys = {"schemes.tones.kind": "energy"}
    >>> results = airpool.run(airpool.load_scenario(tiny, keys), workers=1)
    >>> ax = airpool.report.plot_energies(results, "tones", ax=Figure().subplots())
    >>> ax.get_legend_handles_labels()[1]
    ['received', 'noise alone']
    """
    (_, receiver, grid), ax = _heard(results, scheme), axes_or_new(ax)
    meter, antennas = receiver.meter, len(grid)
    tones = grid.reshape(antennas, -1)[:, meter.layout.elements.ravel()]
    energies = np.mean(np.abs(tones) ** 2, axis=0) / meter.level
    levels_db = 10 * np.log10(np.maximum(energies, 10 ** (_FLOOR_DB / 10)))
    # The distribution narrows as more antennas are averaged.
    step_db = 1 if antennas < 4 else 0.5 if antennas < 16 else 0.25
    edges_db = np.arange(np.floor(levels_db.min()), levels_db.max() + 2, step_db)
    ax.stairs(*np.histogram(levels_db, edges_db), fill=True, color=COLOURS[0], label="received")
    if meter.noise:
        above: Floats = gammaincc(
            antennas, antennas * 10 ** (edges_db / 10) * meter.level / meter.noise
        )
        ax.stairs(-np.diff(above) * len(energies), edges_db, color=COLOURS[1], label="noise alone")
    ax.set(xlabel="energy over a unit symbol's (dB)", ylabel=f"tones in each {step_db:g} dB")
    ax.set_title(f"mean over {antennas} antennas" * (antennas > 1))
    ax.legend(loc="upper left" if antennas == 1 else "upper right")
    return ax


def plot_energy_curve(results: Results, scheme: str, *, ax: Axes | None = None) -> Axes:
    """Plot the error-free and the recovered pooled features against the energy sum that the server
    measured for each, in an energy scheme's traced round.

    The recovered features trace the server's estimator. Features are divided by their clip level,
    and energy is in units of a unit symbol's.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    scheme : str
        The name of a scheme of the kind "energy".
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
    >>> keys = {"schemes.tones.kind": "energy"}
    >>> results = airpool.run(airpool.load_scenario(tiny, keys), workers=1)
    >>> ax = airpool.report.plot_energy_curve(results, "tones", ax=Figure().subplots())
    >>> ax.get_legend_handles_labels()[1]
    ['error-free', 'recovered']
    """
    (trace, receiver, grid), ax = _heard(results, scheme), axes_or_new(ax)
    if not has_curve(trace):
        raise InputError(f"{scheme!r} sends codes or measures its noise, so it has no one curve")
    last = restored((trace.receiver or {}).get("completion"))
    sums, meter = receiver.meter.symbol_sum(grid), receiver.meter
    shown = slice(None, None, 1 + len(sums) // MOST_POINTS)
    for name, label, colour in (("exact", "error-free", 0), ("pooled", "recovered", 1)):
        values = (trace.arrays[name] - last.offset) / last.gain if last else trace.arrays[name]
        values = values[receiver.sent] / receiver.decode.encoder.scale
        ax.scatter(
            sums[shown],
            values[shown],
            s=3,
            linewidths=0,
            color=COLOURS[colour],
            label=label,
            rasterized=True,
        )
    ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(max(meter.noise / meter.level, 1e-3))))
    ax.set(xlabel="measured energy sum (unit symbols)", ylabel="pooled feature over clip level")
    ax.legend(loc="upper left", markerscale=3)
    return ax
