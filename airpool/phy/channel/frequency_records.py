"""Frequency responses from a file, resolved into paths."""

import numpy as np

from airpool.phy.channel import records, tone_faults
from airpool.phy.channel.noise_shape import find_paths_over_noise
from airpool.phy.channel.path_search import Found, Noise, find_paths, longest_gap
from airpool.phy.channel.records import Reading
from airpool.phy.modem.ofdm import Ofdm
from airpool.support.arraytypes import Floats, Gains, Indices
from airpool.support.errors import InputError

_FEWEST_FREQUENCIES = 8
_OFF_GRID = 0.02  # of the spacing; radio frequencies are often stored in single precision
_SPARSEST = 8


def paths_of_response(
    response: Gains, frequencies_hz: Floats, ofdm: Ofdm, reading: Reading
) -> tuple[Gains, Floats]:
    """Resolve frequency responses [links, frequencies] into path gains and delays in seconds.

    Both results are [links, paths]. A frequency at which every link is zero counts as not measured.
    """
    order = np.argsort(frequencies_hz)
    bins, spacing_hz, offset_hz = _grid(frequencies_hz[order], reading)
    response, bins = _usable_tones(response[:, order], bins, spacing_hz, offset_hz, ofdm, reading)
    live = response.any(axis=1)
    found = _search(response[live], bins, reading)
    first, gap = longest_gap(found.turns, found.gains != 0)
    if np.median(gap) < 0.25:
        reading.warnings.append(
            f"The paths fill the {1e6 / spacing_hz:.3g} µs that this spacing of frequencies can "
            "tell apart, so their order is uncertain. Give closer frequencies, check the order "
            "of the axes, or, if the response is noisy, save has_noise_floor = 1 in the file."
        )
    first -= first > 0.5
    gains = np.zeros((len(response), found.gains.shape[1]), np.complex128)
    delays_s = np.zeros(gains.shape)
    turns = first + (found.turns - first % 1 + 1e-9) % 1 - 1e-9
    delays_s[live] = turns / spacing_hz
    gains[live] = found.gains
    delays_s = records.in_same_period(delays_s, gains != 0, 1 / spacing_hz, reading.antennas)
    gains[live] = found.gains * np.exp(2j * np.pi * offset_hz * delays_s[live])
    return gains, delays_s


def _usable_tones(
    response: Gains,
    bins: Indices,
    spacing_hz: float,
    offset_hz: float,
    ofdm: Ofdm,
    reading: Reading,
) -> tuple[Gains, Indices]:
    """Return a frequency response and its bins, cut down to the tones that paths must reproduce.

    Unmeasured and spurious tones are left out, as are those far outside the scenario's band, and
    Wi-Fi's phase steps are undone.
    """
    offsets_hz, measured = bins * spacing_hz + offset_hz, response.any(axis=0)
    span_hz = float(np.ptp(offsets_hz))
    _check_coverage(offsets_hz[measured], spacing_hz, ofdm)
    reach = records.fitted_reach(spacing_hz, int(bins[-1] - bins[0] + 1), ofdm)
    fitted = measured & (np.abs(offsets_hz / spacing_hz) < reach + 1 - _OFF_GRID)
    if fitted.sum() < _FEWEST_FREQUENCIES:
        raise InputError(f"'response' needs values at {_FEWEST_FREQUENCIES} or more frequencies")
    response, bins, offsets_hz = response[:, fitted], bins[fitted], offsets_hz[fitted]
    response, usable = tone_faults.without_faults(response, bins, offsets_hz, span_hz, reading)
    if not usable[[0, -1]].all():
        _check_coverage(offsets_hz[usable], spacing_hz, ofdm)
    return response[:, usable], bins[usable]


def _check_coverage(offsets_hz: Floats, spacing_hz: float, ofdm: Ofdm) -> None:
    """Raise an InputError unless the measured frequencies span the scenario's subcarriers."""
    (low_hz, high_hz), slack_hz = offsets_hz[[0, -1]], 1.01 * spacing_hz
    needed_low_hz, needed_high_hz = ofdm.bins[[0, -1]] * ofdm.spacing_hz
    if low_hz > needed_low_hz + slack_hz or high_hz < needed_high_hz - slack_hz:
        raise InputError(
            f"'response' covers {low_hz / 1e6:.4g} to {high_hz / 1e6:.4g} MHz around the carrier, "
            f"but the subcarriers reach ±{records.band_edge_hz(ofdm) / 1e6:.4g} MHz; lower "
            "ofdm.bandwidth_hz, or check that 'frequencies_hz' is in hertz"
        )


def _search(response: Gains, bins: Indices, reading: Reading) -> Found:
    """Find the paths in frequency responses, above any noise floor, and note what was left out."""
    noisy = reading.has_noise_floor
    if noisy is None:
        sample = response[records.probed(len(response))]
        noisy = records.has_floor([find_paths_over_noise(sample, bins)])
    if noisy:
        found = find_paths_over_noise(response, bins)
    else:
        found = find_paths(response, bins, Noise.NONE)
    records.report_cut([found], noisy, reading)
    return found


def _grid(frequencies_hz: Floats, reading: Reading) -> tuple[Indices, float, float]:
    """Fit ascending frequencies to an even grid, and return its bins, spacing and offset.

    Each frequency is bin × spacing + offset from the carrier, in hertz. Uneven frequencies are
    refused.
    """
    steps_hz = np.diff(frequencies_hz)
    if len(frequencies_hz) < _FEWEST_FREQUENCIES or not steps_hz.all():
        raise InputError(f"'frequencies_hz' must be {_FEWEST_FREQUENCIES} or more distinct values")
    span_hz = frequencies_hz[-1] - frequencies_hz[0]
    uneven = InputError(
        "'frequencies_hz' must be evenly spaced, apart from gaps; interpolate the response first"
    )
    if span_hz > _SPARSEST * len(frequencies_hz) * steps_hz.min():
        raise uneven
    bins = np.r_[0, np.cumsum(np.rint(steps_hz / steps_hz.min()))].astype(np.intp)
    spacing_hz = float(span_hz / bins[-1])
    if np.abs((frequencies_hz - frequencies_hz[0]) / spacing_hz - bins).max() > _OFF_GRID:
        raise uneven
    carrier_hz = 0.0
    if not frequencies_hz[0] < 0 < frequencies_hz[-1]:
        carrier_hz = frequencies_hz[0] + (bins[-1] + 1) // 2 * spacing_hz
        reading.notes.append(
            f"The middle of 'frequencies_hz', {carrier_hz / 1e6:.7g} MHz, was taken as the carrier."
        )
    centre = round((carrier_hz - frequencies_hz[0]) / spacing_hz)
    return bins - centre, spacing_hz, float(frequencies_hz[0] + centre * spacing_hz - carrier_hz)
