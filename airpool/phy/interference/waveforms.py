"""An interferer's waveform at our sample rate, as one long period that repeats."""

import math

import numpy as np
import scipy.fft
import scipy.ndimage

from airpool.phy.interference.settings import InterferenceSettings
from airpool.phy.modem.ofdm import Ofdm
from airpool.support.arraytypes import Floats, Samples
from airpool.support.errors import InputError
from airpool.support.iq_files.reading import read_recording

PERIOD = 2**18  # samples of a generated waveform; about 20 ms at the default rate
_WIFI_HZ = 16.25e6
_LEAST_IN_BAND = 1e-3  # of the power; under this, the INR would be set by leakage alone
_MOST_SAMPLES = 2**24
_ENVELOPE_SAMPLES, _LOUD_QUANTILE, _SILENT_SHARE = 64, 0.99, 0.03


def waveform_of(
    settings: InterferenceSettings, ofdm: Ofdm, carrier_hz: float, seed: int
) -> Samples:
    """Return one period of an interferer's samples, as an ideal receive filter passes them.

    While it is on, its power in the occupied band is that of white noise of unit variance there,
    on average over its carrier's error. The gap at DC counts as a part of that band.
    A tone is returned at 0 Hz, since its offset need not fit the period.
    """
    if settings.kind == "tone":
        if abs(settings.offset_hz) >= ofdm.sample_rate_hz / 2:
            raise InputError(
                f"offset_hz = {settings.offset_hz:g} lies outside the sampled band of "
                f"±{ofdm.sample_rate_hz / 2:g} Hz"
            )
        return np.full(ofdm.fft_size, math.sqrt(ofdm.occupancy), np.complex64)
    rng, active = np.random.default_rng(seed), 1.0
    if settings.kind == "noise":
        spectrum, step_hz = _noise_spectrum(settings, ofdm, rng)
    else:
        samples, rate_hz = (
            _other_ofdm(settings, ofdm, rng) if settings.kind == "ofdm" else _recorded(settings)
        )
        active = _active_share(samples) if settings.kind == "file" else 1.0
        spectrum, step_hz = scipy.fft.fft(samples), rate_hz / len(samples)
    passed = _filtered(spectrum, step_hz, settings.offset_hz, ofdm.sample_rate_hz)
    chances = _chances_in_band(len(passed), ofdm, 1e-6 * settings.oscillator_ppm * carrier_hz)
    in_band = float(np.abs(passed) ** 2 @ chances)
    if not in_band > _LEAST_IN_BAND * float(np.sum(np.abs(spectrum) ** 2, dtype=float)):
        raise InputError(
            "next to none of its power lies in the occupied band, by which inr_db is defined; "
            "bring offset_hz nearer to 0"
        )
    scale = len(passed) * math.sqrt(chances.mean() * active / in_band)
    return np.asarray(scipy.fft.ifft(passed) * scale, np.complex64)


def _chances_in_band(count: int, ofdm: Ofdm, error_hz: float) -> Floats:
    """Return the chance that each of `count` bins of a spectrum lies in the occupied band, when the
    carrier's error is uniform in ±`error_hz`."""
    places = scipy.fft.fftfreq(count, 1 / ofdm.fft_size)  # in subcarriers
    error = max(error_hz / ofdm.sample_rate_hz * ofdm.fft_size, 1e-9)
    lowest = np.maximum(places - error, ofdm.bins.min() - 0.5)
    highest = np.minimum(places + error, ofdm.bins.max() + 0.5)
    return np.asarray(np.maximum(highest - lowest, 0) / (2 * error))


def _noise_spectrum(
    settings: InterferenceSettings, ofdm: Ofdm, rng: np.random.Generator
) -> tuple[Samples, float]:
    """Return the spectrum of Gaussian noise in a band around 0 Hz, and the step of its bins."""
    step_hz = ofdm.sample_rate_hz / PERIOD
    # Beyond this width, all that the receiver samples is filled at any offset.
    widest_hz = ofdm.sample_rate_hz + 2 * abs(settings.offset_hz) + 4 * step_hz
    count = max(round(min(settings.bandwidth_hz or math.inf, widest_hz) / step_hz), 1)
    _check_length(count, "lower offset_hz")
    return rng.standard_normal((count, 2), np.float32).view(np.complex64)[:, 0], step_hz


def _other_ofdm(
    settings: InterferenceSettings, ofdm: Ofdm, rng: np.random.Generator
) -> tuple[Samples, float]:
    """Return the samples of another OFDM system that sends QPSK, and their rate."""
    spacing_hz = settings.subcarrier_spacing_hz
    half = max(round((settings.bandwidth_hz or _WIFI_HZ) / spacing_hz / 2), 1)
    size = 4 * math.ceil(half * 32 / 26 / 2)  # It has guard bands as wide as Wi-Fi's.
    symbols = max(round(PERIOD / ofdm.sample_rate_hz * spacing_hz / 1.25), 1)
    _check_length(symbols * size, "lower bandwidth_hz")
    grid = np.zeros((symbols, size), np.complex64)
    grid[:, np.r_[1 : half + 1, -half:0]] = 1j ** (rng.integers(4, size=(symbols, 2 * half)) + 0.5)
    bodies = scipy.fft.ifft(grid)
    return np.hstack([bodies[:, -size // 4 :], bodies]).ravel(), size * spacing_hz


def _recorded(settings: InterferenceSettings) -> tuple[Samples, float]:
    """Read an interferer's recording, and return its samples at a peak of 1, and their rate."""
    assert settings.path is not None
    try:
        recording = read_recording(settings.path, settings.format, settings.sample_rate_hz)
    except InputError as error:  # The reader's advice names the options of `inspect`.
        advice = str(error).replace("--sample-rate", "sample_rate_hz").replace("--format", "format")
        raise InputError(advice) from None
    if not (peak := np.abs(recording.samples).max()):
        raise InputError(f"{settings.path}: holds nothing but zeros")
    return recording.samples / peak, recording.sample_rate_hz


def _active_share(samples: Samples) -> float:
    """Return the share of a recording's time in which it is on, which is within 15 dB of its
    loud stretches."""
    power: Floats = np.abs(samples).astype(float) ** 2
    envelope = scipy.ndimage.uniform_filter1d(power, _ENVELOPE_SAMPLES, mode="wrap")
    is_on = envelope > _SILENT_SHARE * np.quantile(envelope, _LOUD_QUANTILE)
    return float(power.mean() / power[is_on].mean())


def _filtered(spectrum: Samples, step_hz: float, offset_hz: float, rate_hz: float) -> Samples:
    """Move a periodic signal's spectrum to its offset, and keep the bins that the rate can hold."""
    count = max(round(rate_hz / step_hz), 1)
    _check_length(count, "cut out a part of the recording")
    moved = np.rint(
        scipy.fft.fftfreq(len(spectrum), 1 / len(spectrum)) + round(offset_hz / step_hz)
    )
    inside = (moved >= -(count // 2)) & (moved < count - count // 2)
    passed = np.zeros(count, np.complex64)
    passed[moved[inside].astype(np.intp)] = spectrum[inside]
    return passed


def _check_length(samples: int, remedy: str) -> None:
    """Refuse a waveform that would take too much memory."""
    if samples > _MOST_SAMPLES:
        raise InputError(f"its waveform would have over {_MOST_SAMPLES:,} samples; {remedy}")
