"""Figures of a run's results, and recovery of the pooled vector from a recording.

Each `plot_*` function takes results and, optionally, matplotlib axes, and returns the axes. Those
that take a scheme's name mostly show its *traced round*: the one round whose waveforms a run keeps,
which is the first of the sweep point in `output.trace`. A plot that does not apply to a scheme
raises `InputError`.
"""

from airpool.recordings.recovery import recover_pooled
from airpool.report.array import plot_pattern, plot_streams
from airpool.report.bars import plot_air_time, plot_error_budget
from airpool.report.channels import plot_channel, plot_estimate
from airpool.report.constellations import plot_constellation, plot_evm
from airpool.report.energy import plot_energies, plot_energy_curve
from airpool.report.frontiers import plot_curves, plot_frontier
from airpool.report.papr import plot_papr
from airpool.report.signals import (
    plot_grid,
    plot_offsets,
    plot_recovery,
    plot_timing,
)
from airpool.report.spectra import plot_spectrogram, plot_spectrum
from airpool.report.sweeps import (
    plot_heatmap,
    plot_metric,
    plot_tradeoff,
)
from airpool.report.waveforms import plot_iq, plot_waveforms
from airpool.report.winners import plot_winners

__all__ = [
    "plot_air_time",
    "plot_channel",
    "plot_constellation",
    "plot_curves",
    "plot_energies",
    "plot_energy_curve",
    "plot_error_budget",
    "plot_estimate",
    "plot_evm",
    "plot_frontier",
    "plot_grid",
    "plot_heatmap",
    "plot_iq",
    "plot_metric",
    "plot_offsets",
    "plot_papr",
    "plot_pattern",
    "plot_recovery",
    "plot_spectrogram",
    "plot_spectrum",
    "plot_streams",
    "plot_timing",
    "plot_tradeoff",
    "plot_waveforms",
    "plot_winners",
    "recover_pooled",
]
