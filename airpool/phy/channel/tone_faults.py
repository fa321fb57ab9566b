"""Removes from a measured frequency response what is not the channel: spurious values in tones that
carried no signal, and the phase steps of Wi-Fi's wide channels."""

import math

import numpy as np
import scipy.fft

from airpool.phy.channel import records
from airpool.phy.channel.path_search import Noise, find_paths
from airpool.phy.channel.records import Reading
from airpool.support.arraytypes import Floats, Gains, Indices, Mask

_PROBED_LINKS = 16
_OVER_NOISE = 30.0  # noise does not put one tone's misfit this far over the median
_LEAST_MISFIT, _GROSS_MISFIT = 0.01, 0.25  # as shares of a tone's usual power
_MOST_SPURIOUS = 0.25  # of the tones
_WIFI_CHANNEL_HZ = 20e6
_SIDE_TONES = 24
_MODEL_ERROR = 1e-3
_BY_CHANCE = 6.0  # what a false step may add to one link's log-likelihood
_REMEDY = "To keep the values as they are, save has_noise_floor = 0 in the file."


def without_faults(
    response: Gains, bins: Indices, offsets_hz: Floats, span_hz: float, reading: Reading
) -> tuple[Gains, Mask]:
    """Undo Wi-Fi's phase steps in measured frequency responses, and find their spurious tones.

    It returns the corrected `response` [links, tones], and a mask of the usable tones. The tones
    lie at `offsets_hz` from the carrier, in a capture that was `span_hz` wide.
    """
    if reading.has_noise_floor is False:
        return response, np.ones(len(bins), bool)
    live = np.flatnonzero(response.any(axis=1))
    sample = response[live[records.probed(len(live), _PROBED_LINKS)]]
    usable, rotation, notes = ~_spurious_tones(sample, bins), np.ones(len(bins), complex), []
    for edge_hz in _wifi_edges_hz(offsets_hz, span_hz):
        above = offsets_hz > edge_hz - 1
        # Tones beside a step may look spurious, but Wi-Fi has unused ones only at even edges.
        is_odd = round(edge_hz / _WIFI_CHANNEL_HZ) % 2 == 1
        tones = usable | (is_odd & (np.abs(offsets_hz - edge_hz) < _WIFI_CHANNEL_HZ / 10))
        if quarters := _quarter_turns((sample * rotation)[:, tones], bins[tones], above[tones]):
            rotation *= 1j ** (-quarters * (above - int(edge_hz < 0)))  # the carrier's side stays
            notes.append(
                f"Its phase steps by {90 * quarters}° at {edge_hz / 1e6:g} MHz from the carrier. "
                f"That was taken for Wi-Fi's tone rotation, and undone. {_REMEDY}"
            )
    if notes:
        response, usable = response * rotation, ~_spurious_tones(sample * rotation, bins)
    if len(spurious_hz := offsets_hz[~usable]):
        listed = ", ".join(f"{each / 1e6:.4g}" for each in spurious_hz[:8])
        listed += ", …" * (len(spurious_hz) > 8)
        notes.append(
            f"The values at {listed} MHz from the carrier do not fit their neighbours, and were "
            f"left out as tones that carried no signal. {_REMEDY}"
        )
    reading.notes.extend(note for note in notes if note not in reading.notes)
    return response, usable


def _spurious_tones(response: Gains, bins: Indices) -> Mask:
    """Return a mask of the tones that a multipath fit fails to explain in most links.

    `response` is [links, bins]. Receivers report a leftover or their own DC offset where nothing
    was sent. In delay, one such tone is a level floor, which would hide paths as noise does.
    """
    spurious = np.zeros(len(bins), bool)
    while spurious.mean() <= _MOST_SPURIOUS:
        kept, kept_bins = response[:, ~spurious], bins[~spurious]
        misfit = np.abs(kept - find_paths(kept, kept_bins, Noise.LEVEL).response_at(kept_bins)) ** 2
        power = np.median(np.abs(kept) ** 2, axis=1, keepdims=True)
        usual = np.median(misfit / np.where(power > 0, power, np.inf), axis=0)
        # Links may all be alike, so their number lowers the limit only for a misfit that is gross.
        typical = np.median(usual)
        gross = max((5 + _OVER_NOISE / len(response)) * typical, _GROSS_MISFIT)
        limit = min(max(_OVER_NOISE * typical, _LEAST_MISFIT), gross)
        # A large spur pulls the fit away from the other tones, so the worst are removed first.
        worst = usual > max(limit, usual.max() / 10)
        if not worst.any():
            return spurious
        spurious[np.flatnonzero(~spurious)[worst]] = True
    return np.zeros(len(bins), bool)


def _wifi_edges_hz(offsets_hz: Floats, span_hz: float) -> Floats:
    """Return the offsets from the carrier where a wide Wi-Fi channel's 20 MHz parts would meet.

    IEEE 802.11 rotates these parts against each other by multiples of 90°, to lower the peak power,
    and many chips report the rotations with the channel. No finite delay spread explains such a
    step.
    """
    if not 1.5 * _WIFI_CHANNEL_HZ < span_hz <= 16 * _WIFI_CHANNEL_HZ:
        return np.zeros(0)
    lowest, highest = offsets_hz[[0, -1]] / _WIFI_CHANNEL_HZ
    return _WIFI_CHANNEL_HZ * np.arange(math.ceil(lowest), math.floor(highest) + 1)


def _quarter_turns(response: Gains, bins: Indices, above: Mask) -> int:
    """Estimate the phase step at a band edge of a frequency response, in multiples of 90°.

    It is the rotation of the tones `above` the edge against those below, or 0 if that is uncertain.
    Each side's own autocorrelation is blind to a rotation. Together they give a Gaussian model of
    the link, and so the likelihood of each rotation.
    """
    first = int(np.sum(~above))
    if min(first, len(bins) - first) < _SIDE_TONES // 2:
        return 0
    near = slice(max(first - _SIDE_TONES, 0), first + _SIDE_TONES)
    response, bins, above = response[response[:, near].any(axis=1), near], bins[near], above[near]
    if not len(response):
        return 0
    response = response / np.sqrt(np.mean(np.abs(response) ** 2, axis=1, keepdims=True))
    size = 2 * int(bins[-1] - bins[0] + 1)
    sides = np.zeros((2, len(response), size), np.complex128)
    for tapered, side in zip(sides, (~above, above), strict=True):
        taper = np.hanning(side.sum() + 2)[1:-1]
        tapered[:, bins[side] - bins[0]] = response[:, side] * taper / np.linalg.norm(taper)
    by_lag = scipy.fft.ifft(np.mean(np.abs(scipy.fft.fft(sides)) ** 2, axis=0))
    covariance = by_lag[:, bins[:, None] - bins] + _MODEL_ERROR * np.eye(len(bins))
    whitened = np.linalg.solve(covariance, (response * above)[..., None])[..., 0]
    coupling = -np.sum((response * ~above).conj() * whitened, axis=1).mean()
    log_likelihoods = 2 * (coupling * 1j ** -np.arange(4)).real
    is_sure = log_likelihoods.max() - log_likelihoods[0] > 1 + _BY_CHANCE / math.sqrt(len(response))
    return int(log_likelihoods.argmax()) if is_sure else 0
