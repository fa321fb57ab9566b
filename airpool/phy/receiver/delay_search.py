"""Finding when each sensor's pilots arrive."""

from typing import Any

import numpy as np

from airpool.kernels import kernel, simd
from airpool.kernels.elementary import energies
from airpool.kernels.simd import FLOAT_LANES as LANES
from airpool.phy.channel.fading import Profile
from airpool.phy.modem.ofdm import Ofdm
from airpool.phy.receiver.synchroniser import parabolic_peak
from airpool.support.arraytypes import Floats, Samples


class DelaySearch:
    """An estimator of each sensor's timing offset, from its pilots.

    It finds the shift at which the measured delay profile best overlaps the long-term one. Sensors
    arrive within `spread` samples (RMS), and each has pilots on at least `pilot_tones` subcarriers.
    """

    def __init__(self, ofdm: Ofdm, profile: Profile, spread: float, pilot_tones: int) -> None:
        self._steps = 2 if profile.rms_delay > 0.3 else 8  # a narrow prior needs a fine search
        self._to_delays = ofdm.delay_transform(self._steps)
        size, alias = self._to_delays.size, max(pilot_tones, 1) / ofdm.occupancy
        reach = int(min(4 * spread + profile.delays.max() + 1, alias / 2) * self._steps)
        self._shifts = np.arange(-reach - 1, reach + 2)  # with a neighbour at each end
        lags = np.rint(profile.delays * self._steps).astype(np.intp)
        template = np.bincount(lags - lags.min(), profile.powers) / size**2
        self._lags = np.flatnonzero(template)
        self._weights = template[self._lags].astype(np.float32)
        seen = np.arange(len(template) + len(self._shifts) + LANES)
        self._seen = (lags.min() + self._shifts[0] + seen) % size

    def __call__(self, matched: Samples) -> Floats:
        """Estimate each sensor's timing offset in samples [rounds, sensors], from its pilots.

        `matched` [rounds, antennas, sensors, subcarriers] is the received pilots times the
        conjugates of those sent.
        """
        power = energies(self._to_delays(matched[:, 0]).take(self._seen, axis=-1))
        for antenna in range(1, matched.shape[1]):
            power += energies(self._to_delays(matched[:, antenna]).take(self._seen, axis=-1))
        rows = power.reshape(-1, len(self._seen))
        best, around = np.empty(len(rows), np.intp), np.empty((len(rows), 3), np.float32)
        _best_overlaps(rows, self._lags, self._weights, len(self._shifts), best, around)
        peak = self._shifts[best] + parabolic_peak(np.sqrt(around))
        return np.asarray(peak / self._steps).reshape(power.shape[:2])


@kernel
def _best_overlaps(power: Any, lags: Any, weights: Any, count: int, best: Any, around: Any) -> None:
    """Find the shift at which each measured delay profile correlates best with a template.

    For each row of `power`, `best` gets the shift s with the largest Σ_i weights[i]·power[lags[i] +
    s], and `around` gets that sum at s − 1, s and s + 1. The first and last of the `count` shifts
    are never chosen.
    """
    overlap = np.empty(count + LANES, np.float32)
    for row in range(len(power)):
        for at in range(0, count, LANES):
            total = simd.splat(np.float32(0))
            for i in range(len(lags)):
                total += simd.load(power, row * power.shape[1] + lags[i] + at) * weights[i]
            simd.store(overlap, at, total)
        top = 1
        for shift in range(2, count - 1):
            top = shift if overlap[shift] > overlap[top] else top
        best[row] = top
        for side in range(3):
            around[row, side] = overlap[top + side - 1]
