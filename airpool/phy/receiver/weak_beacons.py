"""Estimating the frequency offset from beacons that are under the noise on each subcarrier.

Correlating one noisy symbol with another then errs by whole cycles between beacons. But the channel
fills few delays, and there the signal stands well above the noise.
"""

import numpy as np
import scipy.fft

from airpool.kernels.elementary import phasors
from airpool.phy.modem.preamble import Preamble
from airpool.phy.receiver.synchroniser import frequency_from_phases, parabolic_peak
from airpool.support.arraytypes import Floats, Indices, Mask, Samples

_SAFE_CORRELATION = 110.0  # SNR of the product of two symbols
_OVER_NOISE = 2.2  # a delay counts if its power is this many times the median
_TRIED = 128  # candidate frequencies


def is_weak(energies: Floats, noise: float, preamble: Preamble) -> Mask:
    """Return which sensors hear the beacons too weakly to correlate one symbol with another.

    `energies` [beacons, sensors] are those of the long symbols from `beacon_tones`.
    """
    tones = preamble.ofdm.subcarriers
    per_tone = sum(energies) / (len(energies) * tones)
    snr = np.maximum(per_tone / (preamble.ofdm.fft_size * max(noise, 1e-30)) - 1, 0) / 2
    return np.asarray(tones * snr**2 < _SAFE_CORRELATION * (1 + 2 * snr))


def weak_frequency(
    captures: Samples,
    at: Floats,
    taken_from: Indices,
    coarse: Floats,
    elapsed: Floats,
    preamble: Preamble,
    short: tuple[Samples, Floats] | None = None,
) -> Floats:
    """Estimate the residual frequency offset from weak beacons, using only the channel's delays.

    The result is what must be added to `coarse` [sensors], in cycles per sample. `captures`
    [beacons, sensors, time] begin at `taken_from`, and hold a beacon that starts at `at`
    [beacons, sensors], both on the sensor's sample counter. `elapsed` [beacons] are the beacons'
    times. If a `short` beacon follows the whole ones, it is given as its channel estimate
    [sensors, subcarriers] and its start [sensors], and its time is the last of `elapsed`.
    """
    taps = _impulse_responses(captures, at, taken_from, coarse, preamble)
    # Python's sums add in one order, however many sensors there are.
    power = np.sum(sum(np.abs(taps[:, :, 1:]) ** 2), axis=1)
    floor = _OVER_NOISE * np.median(power, axis=1, keepdims=True)
    floor = np.minimum(floor, power.max(axis=1, keepdims=True) / 2)
    weights = np.sqrt(np.maximum(1 - floor / np.maximum(power, 1e-30), 0))
    taps *= weights[:, None]

    # First the phase step from symbol to symbol, which has no ambiguity; then that between beacons.
    near = np.sum(sum(np.vecdot(taps[:, :, :-1], taps[:, :, 1:])), axis=1)
    far = np.asarray(sum(np.vecdot(taps[:, :, 0], taps[:, :, 2])))
    back = np.exp(-2j * np.pi * np.arange(_TRIED) / _TRIED)
    fit = (near[:, None] * back + far[:, None] * back**2).real
    best = fit.argmax(axis=1)
    around = np.take_along_axis(fit, (best[:, None] + [-1, 0, 1]) % _TRIED, 1)
    cycles = ((best + parabolic_peak(around)) / _TRIED + 0.5) % 1 - 0.5
    rough = cycles / (preamble.bodies[2] - preamble.bodies[1])
    times = np.rint(at)[..., None] + preamble.bodies
    whole = np.sum(taps * phasors(-2 * np.pi * rough[:, None] * times)[..., None], axis=2)
    phases = np.angle(np.vecdot(whole[0], whole)).astype(float)
    if short:
        last = preamble.ofdm.delay_transform(1)(short[0]) * weights
        last *= phasors(-2 * np.pi * rough * (np.rint(short[1]) + preamble.bodies[0]))[:, None]
        phases = np.vstack([phases, np.angle(np.vecdot(whole[0], last))])
        # A whole beacon's phase is that of its middle symbol.
        elapsed = np.append(elapsed[:-1], elapsed[-1] - preamble.ofdm.symbol_length)
    return np.asarray(rough + frequency_from_phases(phases.T, elapsed))


def _impulse_responses(
    captures: Samples, at: Floats, taken_from: Indices, frequency: Floats, preamble: Preamble
) -> Samples:
    """Estimate the channel's impulse response from each of the three symbols of each beacon.

    The result is [beacons, sensors, symbols, delays], with the offset `frequency` removed.
    """
    ofdm, whole = preamble.ofdm, np.rint(at).astype(np.intp)
    early = ofdm.prefix // 2
    offsets = np.add.outer(preamble.bodies, np.arange(ofdm.fft_size) - early).ravel()
    counter = whole[..., None] + offsets
    indices = np.clip(counter - taken_from[..., None], 0, captures.shape[2] - 1)
    windows = np.take_along_axis(captures, indices, 2)
    windows *= phasors(-2 * np.pi * frequency[:, None] * counter)
    tones = scipy.fft.fft(windows.reshape(*at.shape, 3, -1))
    known = np.zeros(tones.shape, np.complex64)
    sent = np.array([preamble.short_tones, preamble.long_tones, preamble.long_tones])
    known[..., ofdm.bins] = sent.conj() * ofdm.delay_response(whole - at - early)[:, :, None]
    return np.asarray(scipy.fft.ifft(tones * known, overwrite_x=True))
