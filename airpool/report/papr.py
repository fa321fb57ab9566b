"""The distribution of the sensors' peak-to-average power ratio, beside that of Gaussian OFDM."""

import numpy as np
from matplotlib.axes import Axes

from airpool.report.signals import decibels, payload_starts, traced
from airpool.report.style import COLOURS, axes_or_new, literal
from airpool.simulation.results.table import Results
from airpool.simulation.running.analysis import symbol_paprs
from airpool.support.arraytypes import Features, Floats
from airpool.support.trace import Trace

_RAREST = 1e-3


def gaussian_ccdf(ratio: Floats, subcarriers: int) -> Floats:
    """Return the probability that a Gaussian OFDM symbol's envelope exceeds these power ratios.

    By Rice's formula, it crosses the ratio γ upwards n·√(πγ/3)·exp(−γ) times in a symbol of n
    subcarriers. The crossings are taken as independent.
    """
    ratio = np.maximum(ratio, 0.5)
    return np.asarray(-np.expm1(-subcarriers * np.sqrt(np.pi * ratio / 3) * np.exp(-ratio)))


def _ratios(trace: Trace, symbol_length: int) -> Features:
    """Return the PAPR of each symbol that was gathered for the curve, or else of those traced."""
    if "papr" in trace.arrays:
        return trace.arrays["papr"]
    starts = payload_starts(trace)
    bursts = (samples[None] for _, start, samples in trace.sensors if start in starts)
    return np.concatenate(
        [np.zeros(0, np.float32), *(symbol_paprs(b, symbol_length) for b in bursts)]
    )


def plot_papr(results: Results, scheme: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the complementary distribution (CCDF) of the peak-to-average power ratio of the sensors'
    payload symbols, beside that of Gaussian OFDM.

    Each OFDM symbol's peak is taken at four times the sample rate, and is in dB over its sensor's
    mean power in that burst. The symbols are those of the traced point's first rounds, of which a
    run takes enough for 10,000 symbols if it can.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    scheme : str, optional
        The scheme's name in the scenario. The default is a curve for each traced scheme.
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
    >>> ax = airpool.report.plot_papr(results, ax=Figure().subplots())
    >>> ax.get_legend_handles_labels()[1]
    ['air, 6 symbols', 'Gaussian OFDM', 'the same, not oversampled']
    """
    ax, highest_db = axes_or_new(ax), 13.0
    for name in [scheme] if scheme else results.traces:
        trace, ofdm = traced(results, name)
        level = np.sort(decibels(_ratios(trace, ofdm.symbol_length)))
        number = list(results.record["scenario"]["schemes"]).index(name)
        share = 1 - np.arange(len(level)) / max(len(level), 1)
        label = f"{literal(name)}, {len(level):,} symbols"
        ax.step(level, share, color=COLOURS[number % len(COLOURS)], label=label)
        highest_db = level[share >= _RAREST].max(initial=highest_db)
    level_db, count = np.linspace(0, 16, 161), results.record["scenario"]["ofdm"]["subcarriers"]
    ratio = 10 ** (level_db / 10)
    for share, dashes, label in (
        (gaussian_ccdf(ratio, count), "-.", "Gaussian OFDM"),
        (1 - (1 - np.exp(-ratio)) ** count, ":", "the same, not oversampled"),
    ):
        ax.plot(level_db, share, color="black", linestyle=dashes, linewidth=0.9, label=label)
    ax.set(
        xlabel="symbol peak over mean power (dB)",
        ylabel="share of symbols above",
        xlim=(0, highest_db + 1),
        ylim=(_RAREST, 1.2),
        yscale="log",
    )
    ax.legend(loc="lower left")
    return ax
