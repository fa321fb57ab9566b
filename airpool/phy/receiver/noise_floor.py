"""Measuring noise and interference from samples, and the remedies that all receivers share.

Before a round the server listens to the idle band. That shows the noise floor on each subcarrier,
and at an array the directions that interference comes from. During a burst, the empty subcarriers
beside the band show whether a wide interferer has come or gone since.
"""

import math

import numpy as np
import scipy.fft
import scipy.ndimage

from airpool.kernels.elementary import energies
from airpool.phy.modem.ofdm import Ofdm
from airpool.support.arraytypes import Features, Floats, Mask, Samples

QUIET_SYMBOLS = 16
_SURE = 4.5  # standard errors by which a change must stand out
_BLOCK, _SMOOTHED, _PEAK = 8, 7, 2.2  # subcarriers, subcarriers, and times the floor nearby
_EDGE_BINS, _FEWEST_GUARD_BINS, _GUARD_PARTS = 4, 16, 4
_CHANCE_SPREAD, _WIDE_SPREAD = 2.5, 8.0  # of the guard's parts: by chance, and with fading too
_NOTCH = 12.0  # times the upper quartile of a capture's spectrum
_SMALLEST = 1e-30


class NoiseFloor:
    """What the server has learnt from its recording [rounds, antennas, time] of the idle band.

    `by_subcarrier` [rounds, subcarriers] is the variance of noise and interference once they are
    `whitened`, and `level` [rounds] is its geometric mean.
    """

    def __init__(self, ofdm: Ofdm, quiet: Samples) -> None:
        self._ofdm, every = ofdm, scipy.fft.fftfreq(ofdm.fft_size, 1 / ofdm.fft_size)
        self._guard = np.flatnonzero(np.abs(every) > np.abs(ofdm.bins).max() + _EDGE_BINS)
        grids = ofdm.demodulate(quiet)
        self._whitener = _whitener(grids) if quiet.shape[1] > 1 else None
        power = energies(self.whitened(grids)).mean(axis=(1, 2), dtype=float)
        self.by_subcarrier = np.maximum(_smoothed(power, math.prod(grids.shape[1:3])), _SMALLEST)
        self.level: Floats = np.exp(np.log(self.by_subcarrier).mean(axis=1))
        self._quiet_guard = self._guard_powers(quiet).mean(axis=1, keepdims=True)

    def whitened(self, values: Samples, axis: int = 1) -> Samples:
        """Weight the antennas on this `axis` of values [rounds, ...], so that the interference that
        was heard is no stronger than the noise in any direction.

        Maximum-ratio or MMSE combining after this is interference rejection combining. A signal
        from a random direction keeps its mean power.
        """
        if self._whitener is None:
            return values
        by_antenna = np.moveaxis(values, axis, 1)
        mixed = self._whitener @ by_antenna.reshape(*by_antenna.shape[:2], -1)
        return np.ascontiguousarray(np.moveaxis(mixed.reshape(by_antenna.shape), 1, axis))

    def during(self, burst: Samples) -> Features:
        """Return the variance [rounds, symbols, subcarriers] of noise and interference in a burst,
        from its samples [rounds, antennas, time].

        Only what fills the whole guard band is taken to fill our band too. A neighbour on one side
        of it, which comes or goes, changes nothing.
        """
        (now, is_wide), (before, was_wide) = map(
            _common_level, (self._guard_powers(burst), self._quiet_guard)
        )
        error = np.maximum(now, before) / math.sqrt(max(len(self._guard), 1) * burst.shape[1])
        counts = (np.abs(now - before) > _SURE * error) & np.where(now > before, is_wide, was_wide)
        change = np.where(counts, now - before, 0)[..., None]
        floor = self.by_subcarrier[:, None]
        least = np.where(change < 0, np.minimum(floor, now[..., None]), _SMALLEST)
        return np.asarray(np.maximum(floor + change, np.maximum(least, _SMALLEST)), np.float32)

    def _guard_powers(self, samples: Samples) -> Floats:
        """Return each symbol's mean power [rounds, symbols, parts] on some equal parts of the empty
        subcarriers beside the band, or 0 if those are too few to tell."""
        bodies = self._ofdm.bodies(samples)
        if len(self._guard) < _FEWEST_GUARD_BINS:
            return np.zeros((len(samples), bodies.shape[2], 1))
        guard = scipy.fft.fft(bodies, norm="ortho")[..., self._guard]
        parts = np.array_split(energies(self.whitened(guard)), _GUARD_PARTS, axis=3)
        return np.stack([each.mean(axis=(1, 3), dtype=float) for each in parts], axis=-1)


def _common_level(parts: Floats) -> tuple[Floats, Mask]:
    """Return the power that all `parts` [..., parts] of the guard band share, and whether they are
    alike enough to be those of one wide signal."""
    least = parts.min(axis=-1)
    level = np.minimum(parts.mean(axis=-1), _CHANCE_SPREAD * least)
    return level, parts.max(axis=-1) <= _WIDE_SPREAD * least


def _whitener(grids: Samples) -> Samples:
    """Return the matrices [rounds, antennas, antennas] that whiten noise like that in these grids.

    Eigenvalues that white noise could have by chance (Marchenko and Pastur) are left alone.
    """
    cells = grids.reshape(*grids.shape[:2], -1).astype(complex)
    powers, axes = np.linalg.eigh(cells @ cells.conj().swapaxes(1, 2))
    chance = min(math.sqrt(cells.shape[1] / cells.shape[2]), 0.5)
    floor = np.maximum(powers[:, :1], 1e-12 * powers[:, -1:] + _SMALLEST) / (1 - chance) ** 2
    gains = np.where(powers > floor * (1 + 2 * chance) ** 2, floor / np.maximum(powers, floor), 1)
    gains /= gains.mean(axis=1, keepdims=True)
    return np.asarray((axes * np.sqrt(gains)[:, None]) @ axes.conj().swapaxes(1, 2), np.complex64)


def _smoothed(power: Floats, looks: int) -> Floats:
    """Estimate the floor [rounds, subcarriers] from each subcarrier's mean power over some `looks`.

    A floor that may be flat is one number. Otherwise it is smoothed, except at its peaks.
    """
    mean = power.mean(axis=1, keepdims=True)
    blocks = scipy.ndimage.uniform_filter1d(power, _BLOCK, axis=1, mode="wrap")
    is_flat = np.all(np.abs(blocks - mean) <= _SURE * mean / math.sqrt(_BLOCK * looks), axis=1)
    most = _PEAK * scipy.ndimage.median_filter(power, (1, _SMOOTHED), mode="mirror")
    smooth = scipy.ndimage.uniform_filter1d(np.minimum(power, most), _SMOOTHED, 1, mode="mirror")
    return np.where(is_flat[:, None], mean, np.where(power > most, power, smooth))


def excised(grids: Samples, noise: Features) -> Samples:
    """Shrink the resource elements of grids [..., antennas, symbols, subcarriers] on which the
    `noise` [..., symbols, subcarriers] stands out from the rest of their symbol.

    The factor is Wiener's for that excess, with the symbol's usual power as the signal's. A strong
    tone is thus erased, and noise that is level changes nothing.
    """
    if np.all(noise.max(axis=-1) <= _PEAK * noise.min(axis=-1)):
        return np.asarray(grids, np.complex64)
    usual = np.median(energies(grids).mean(axis=-3), axis=-1, keepdims=True) / math.log(2)
    excess = np.maximum(noise - _PEAK * np.median(noise, axis=-1, keepdims=True), 0)
    kept = np.where(excess > 0, usual / np.maximum(usual + excess, _SMALLEST), 1)
    return np.asarray(grids * kept[..., None, :, :], np.complex64)


def notched(captures: Samples) -> Samples:
    """Remove tones and narrow interferers from captures [..., time] of a wide signal.

    A tone repeats as a preamble does, and would pass for one. So frequencies whose power is far
    above the capture's usual power are lowered to it.
    """
    length = captures.shape[-1]
    spectrum = scipy.fft.fft(captures, scipy.fft.next_fast_len(length))
    power = energies(spectrum)
    some = np.sort(power[..., ::5], axis=-1)
    usual = some[..., 3 * (some.shape[-1] - 1) // 4, None]
    has_peak = power.max(axis=-1) > _NOTCH * usual[..., 0]
    power, usual, clean = power[has_peak], usual[has_peak], captures.copy()
    gains = np.where(power > _NOTCH * usual, np.sqrt(usual / np.maximum(power, _SMALLEST)), 1)
    clean[has_peak] = scipy.fft.ifft(spectrum[has_peak] * gains)[..., :length]
    return clean
