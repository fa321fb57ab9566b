"""Frames built from the standard's equations, with none of airpool's modem."""

import numpy as np

from tests.support import noise

# IEEE 802.11-2020, equations 17-6 and 17-8: the tones whose sign is negative.
SHORT_NEGATIVE = [-20, -12, -8, 4, 8]
LONG_NEGATIVE = [
    -24,
    -23,
    -20,
    -18,
    -11,
    -10,
    -7,
    -5,
    2,
    3,
    6,
    8,
    10,
    11,
    12,
    13,
    14,
    17,
    18,
    20,
    22,
]
TONES = np.array([k for k in range(-26, 27) if k])
SHORT = (
    np.where(np.isin(TONES, SHORT_NEGATIVE), -1, 1) * (TONES % 4 == 0) * (13 / 6) ** 0.5 * (1 + 1j)
)
LONG = np.where(np.isin(TONES, LONG_NEGATIVE), -1, 1)
STARTS = np.arange(500, 20_000, 2000)


def field(values, prefix, length, oversampling=1):
    """Unit-power samples of one field; `prefix` and `length` are at the frame's clock."""
    times = np.arange(round(length * oversampling)) / oversampling - prefix
    return (np.exp(2j * np.pi * np.outer(times, TONES) / 64) * values).sum(axis=1) / 52**0.5


def wifi_preamble(oversampling=1):
    return np.concatenate([field(SHORT, 0, 160, oversampling), field(LONG, 32, 160, oversampling)])


def data_symbols(rng, count, oversampling=1):
    points = np.exp(0.5j * np.pi * rng.integers(4, size=(count, 52)))
    return np.concatenate([field(each, 16, 80, oversampling) for each in points])


def wifi_frame(rng, oversampling=1):
    return np.concatenate([wifi_preamble(oversampling), data_symbols(rng, 8, oversampling)])


def on_air(rng, frames, starts, length, snr_db, frequency=0.0):
    """Frames at their starts, turned by `frequency` in cycles per sample, in noise."""
    samples = np.zeros(length, complex)
    for frame, start in zip(frames, starts, strict=True):
        samples[start : start + len(frame)] += frame
    samples *= np.exp(2j * np.pi * frequency * np.arange(length))
    return (samples + noise(rng, length, variance=10 ** (-snr_db / 10))).astype(np.complex64)


def ten_frames(snr_db, seed=1):
    """802.11a at `STARTS`, at 20 MS/s and 30 kHz above the carrier."""
    rng = np.random.default_rng(seed)
    return on_air(rng, [wifi_frame(rng) for _ in STARTS], STARTS, 20_500, snr_db, 30e3 / 20e6)


def offset_error_hz(snr_db):
    """The standard error of a frequency from two long symbols at 20 MS/s."""
    snr = 10 ** (snr_db / 10)
    return np.sqrt((1 + 0.5 / snr) / (64 * snr)) * 20e6 / (2 * np.pi * 64)
