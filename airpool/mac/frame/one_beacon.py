"""The frequency error to expect of a sensor that locks by the round's beacon alone."""

import math

import numpy as np
from scipy.special import gammaincinv

from airpool.phy.channel.fading import Profile
from airpool.phy.modem.preamble import ShortBeacon
from airpool.phy.radios import Radios
from airpool.support.arraytypes import Floats

_LEAST_ENERGY = 30.0  # of one symbol over the noise, about where a sensor finds a beacon
_LEVELS = (np.arange(2048) + 0.5) / 2048


def estimation_error_hz(
    radios: Radios, profile: Profile, short: ShortBeacon | None, antennas: int
) -> float:
    """Return the RMS error in hertz of the farthest sensor's frequency estimate from one beacon,
    over the fades in which it finds that beacon.

    The beacon is the `short` one, or else a whole one, and this many `antennas` send it. Either way
    the estimate is the phase change between two windows, which noise and phase noise disturb.
    """
    ofdm = radios.ofdm
    window, lag = ofdm.fft_size, ofdm.symbol_length
    if short:
        window, lag = short.periods // 2 * short.short_period, short.ends[1] - short.ends[0]
    power = radios.downlink_power * ofdm.occupancy * float(radios.path_gains.min())
    snr = _band_gains(profile, ofdm.occupancy, antennas) * power / max(radios.noise, 1e-30)
    snr = snr[snr >= min(_LEAST_ENERGY / ofdm.fft_size, snr[-1])]
    noise_by_noise = 0 if short else 1 / (2 * snr)
    variance = float(np.mean((1 + noise_by_noise) / (window * snr)))
    variance += _phase_noise_variance(radios, window, lag)
    return math.sqrt(min(variance, math.pi**2 / 3)) / (2 * math.pi * lag) * ofdm.sample_rate_hz


def _phase_noise_variance(radios: Radios, window: int, lag: int) -> float:
    """Return the variance of the change in an oscillator's mean phase, between two windows of
    `window` samples that start `lag` samples apart and do not overlap."""
    rf, per_hz = radios.rf, 2 * math.pi / radios.ofdm.sample_rate_hz
    decay = max(rf.pll_bandwidth_hz * per_hz * window, 1e-4)  # of a locked one, over a window
    within = 2 * (decay + math.expm1(-decay)) / decay**2
    between = math.exp(-decay * (lag / window - 1)) * (math.expm1(-decay) / decay) ** 2
    locked = 2 * math.radians(rf.phase_noise_deg) ** 2 * (within - between)
    return locked + rf.linewidth_hz * per_hz * (lag - window / 3)


def _band_gains(profile: Profile, occupancy: float, antennas: int) -> Floats:
    """Return evenly spaced quantiles of the power gain averaged over the band and the `antennas`.

    They are those of a gamma distribution with the variance that the delay profile implies.
    """
    gains = profile.distribution.quantiles(_LEVELS)
    if profile.bands is None:
        apart = np.subtract.outer(profile.delays, profile.delays) * occupancy
        alike = float(profile.powers @ np.sinc(apart) ** 2 @ profile.powers)
    else:
        alike = float(np.sum((np.bincount(profile.bands) / len(profile.bands)) ** 2))
    shape = antennas / max(alike * float(gains.var() / gains.mean() ** 2), 1e-6)
    return np.asarray(gammaincinv(shape, _LEVELS) / shape * gains.mean())
