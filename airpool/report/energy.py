"""Figures of an energy scheme's traced round."""

import numpy as np
from matplotlib.axes import Axes
from scipy.special import gammaincc

from airpool.mac.energy.receiver import PART, EnergyReceiver
from airpool.report.signals import traced
from airpool.report.style import COLOURS, axes_or_new
from airpool.simulation.results.table import Results
from airpool.support.arraytypes import Floats, Samples
from airpool.support.errors import InputError
from airpool.support.trace import Trace

_MOST_POINTS = 4000
_FLOOR_DB = -60.0


def has_energies(trace: Trace) -> bool:
    """Whether it is an energy scheme's, and holds the whole payload."""
    return not trace.is_cut and (trace.receiver or {}).get("part") == PART


def _heard(results: Results, scheme: str) -> tuple[Trace, EnergyReceiver, Samples]:
    """With the server's grids [antennas, symbols, subcarriers]."""
    trace, ofdm = traced(results, scheme)
    if trace.receiver is None or not has_energies(trace):
        raise InputError(f'{scheme!r} is not of kind "energy", or its round was too long to keep')
    receiver = EnergyReceiver.from_json(
        {key: part for key, part in trace.receiver.items() if key != "completion"}
    )
    ((start, length),) = (each[1:] for each in trace.parts if each[0] == "payload")
    grid = ofdm.demodulate(trace.server_waveform()[:, start : start + length], receiver.window_lead)
    return trace, receiver, grid


def plot_energies(results: Results, scheme: str, *, ax: Axes | None = None) -> Axes:
    """The energy of each used tone at the server, as its mean over M antennas, beside the law of
    noise alone: σ²·Gamma(M)/M, which is exponential at one antenna."""
    (_, receiver, grid), ax = _heard(results, scheme), axes_or_new(ax)
    meter, antennas = receiver.meter, len(grid)
    tones = grid.reshape(antennas, -1)[:, meter.layout.elements.ravel()]
    energies = np.mean(np.abs(tones) ** 2, axis=0) / meter.level
    levels_db = 10 * np.log10(np.maximum(energies, 10 ** (_FLOOR_DB / 10)))
    step_db = 1 if antennas < 4 else 0.5 if antennas < 16 else 0.25  # the law narrows
    edges_db = np.arange(np.floor(levels_db.min()), levels_db.max() + 2, step_db)
    ax.stairs(*np.histogram(levels_db, edges_db), fill=True, color=COLOURS[0], label="heard")
    if meter.noise:
        above: Floats = gammaincc(
            antennas, antennas * 10 ** (edges_db / 10) * meter.level / meter.noise
        )
        ax.stairs(
            -np.diff(above) * len(energies), edges_db, color=COLOURS[1], label="if all were noise"
        )
    ax.set(xlabel="energy over a unit symbol's (dB)", ylabel=f"tones in each {step_db:g} dB")
    ax.set_title(f"mean over {antennas} antennas" * (antennas > 1))
    ax.legend(loc="upper left" if antennas == 1 else "upper right")
    return ax


def plot_energy_curve(results: Results, scheme: str, *, ax: Axes | None = None) -> Axes:
    """Error-free pooled features, and the server's reading of them, against the energy sum that it
    measured. Both are over their clip level."""
    (trace, receiver, grid), ax = _heard(results, scheme), axes_or_new(ax)
    sums, meter = receiver.meter.symbol_sum(grid), receiver.meter
    shown = slice(None, None, 1 + len(sums) // _MOST_POINTS)
    for name, label, colour in (("exact", "error-free", 0), ("pooled", "recovered", 1)):
        values = trace.arrays[name][receiver.sent] / receiver.decode.encoder.scale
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
