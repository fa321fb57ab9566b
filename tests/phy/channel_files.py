"""Known channels, and the error of what is read back from their files."""

import numpy as np

from airpool.phy.channel.files import read_channel_file
from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from tests.support import decibels

OFDM = Ofdm(OfdmSettings())
RATE_HZ = OFDM.sample_rate_hz
SUBCARRIERS_HZ = OFDM.bins * OFDM.spacing_hz


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def phases(rng, *shape):
    return np.exp(2j * np.pi * rng.random(shape))


def read(folder, sensors=4, **arrays):
    np.savez(folder / "h.npz", **arrays)
    return read_channel_file(folder / "h.npz", OFDM, sensors)


def response(gains, delays_s, frequencies_hz=SUBCARRIERS_HZ):
    """[..., frequencies] of paths [..., paths]."""
    turns = np.multiply.outer(delays_s, frequencies_hz)
    return np.sum(gains[..., None] * np.exp(-2j * np.pi * turns), axis=-2)


def errors_db(file, true):
    """[links]: each response's error against `true`, once their delays are aligned."""
    true = true.reshape(-1, OFDM.subcarriers)
    found = response(file.gains, file.delays / RATE_HZ).reshape(true.shape)
    shifts = np.zeros((len(true), 1))
    for reach in (64, 0.5, 0.004):  # in samples, ever more finely
        tried = np.linspace(-reach, reach, 257)
        ramps = np.exp(2j * np.pi * np.outer(OFDM.bins, tried) / OFDM.fft_size)
        aligned = found * np.exp(2j * np.pi * shifts * OFDM.bins / OFDM.fft_size)
        shifts += tried[np.abs((aligned * true.conj()) @ ramps).argmax(axis=1), None]
    aligned = found * np.exp(2j * np.pi * shifts * OFDM.bins / OFDM.fft_size)
    return decibels(np.mean(abs(aligned - true) ** 2, 1) / np.mean(abs(true) ** 2, 1) + 1e-30)


def said(sentences, words):
    return any(words in sentence for sentence in sentences)
