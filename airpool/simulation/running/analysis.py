"""Choosing the rounds whose emissions are measured, and gathering symbols for the PAPR curve."""

import math

import numpy as np

from airpool.phy.air.medium import Air
from airpool.phy.emissions import oversampled_peaks
from airpool.phy.transmitter import Burst
from airpool.simulation.scenario.schema import Point
from airpool.support.arraytypes import Features, Samples

_FEWEST, _MOST, _ONE_IN = 10, 4096, 25  # rounds whose peaks are measured
_FEWEST_LINEAR, _FEWEST_AMPLIFIED, _CHANNELS_ONE_IN = 3, 8, 64  # and their channel powers
_GOLDEN = (math.sqrt(5) - 1) / 2
_PAPR_SYMBOLS = 10_000  # of which ten exceed the level at 10⁻³


def analyse(point: Point, rounds: int, air: Air, numbers: range) -> None:
    """Attach the analyser to a sample of a sweep point's `rounds`, always including round 0.

    They are chosen by their `numbers` alone, so the workers do not matter. Steps of the golden
    ratio spread them evenly, and never fall in with a cycle of objects or plans. Under an ACLR
    limit an amplifier's bursts are measured anyway, so the sample is then far larger. Otherwise
    channel powers take much longer than peaks, and are measured in a part of the sample.
    """
    is_linear = point.rf.backoff_db is None
    if point.output.emission_rounds is not None:
        wanted = in_full = point.output.emission_rounds
    elif point.rf.aclr_limit_db is not None and not is_linear:
        wanted = in_full = _MOST
    else:
        wanted = min(max(rounds // _ONE_IN, _FEWEST), _MOST)
        fewest = _FEWEST_LINEAR if is_linear else _FEWEST_AMPLIFIED
        in_full = max(rounds // _CHANNELS_ONE_IN, fewest)
    for row, number in enumerate(numbers):
        place = number * _GOLDEN % 1 * rounds
        if point.stop.half_width and number < _FEWEST:  # The point may end early.
            place = number
        if place < wanted:
            air.analyse(row, channels=place < in_full)


def symbol_paprs(bursts: Samples, symbol_length: int) -> Features:
    """Return each OFDM symbol's oversampled peak power over the mean power of its burst.

    `bursts` is [sensors, time]. Silent symbols are left out.
    """
    means = np.vecdot(bursts, bursts).real / max(bursts.shape[1], 1)
    peaks = oversampled_peaks(bursts, symbol_length)
    symbols = bursts[:, : peaks.shape[1] * symbol_length].reshape(*peaks.shape, symbol_length)
    ratios = peaks / np.maximum(means, 1e-30)[:, None]
    return np.asarray(ratios[symbols.any(axis=2)], np.float32)


class PaprSample:
    """The peak-to-average power ratios of payload symbols, gathered over several rounds."""

    def __init__(self) -> None:
        self._parts = [np.zeros(0, np.float32)]

    @property
    def ratios(self) -> Features:
        return np.concatenate(self._parts)

    def rounds_missing(self, done: int) -> int:
        """Estimate how many more rounds the curve needs to reach 10⁻³, after `done` rounds."""
        count = sum(map(len, self._parts))
        return max(math.ceil((_PAPR_SYMBOLS - count) * done / max(count, 1)), 0)

    def attach(self, air: Air, numbers: range) -> None:
        """Gather the symbols of these rounds as their sensors radiate them."""
        length = air.meters[0].symbol_length

        def probe(part: str, burst: Burst) -> None:
            if part == "payload":
                self._parts.append(symbol_paprs(burst.radiated, length))

        for meter in air.meters:
            meter.probe = probe
