"""The long-term statistics of a link, which the server gathers before any scored round."""

import math
import weakref
from typing import Any

import numpy as np

from airpool.mac.context import Context
from airpool.mac.energy.power import mean_gains
from airpool.mac.frame.batch import FrameBatch
from airpool.support.arraytypes import Floats, Gains, Indices, Samples
from airpool.support.recent import Recent

_DRAWS, _ARRAY_DRAWS, _ROUNDS = 4096, 2048, (16, 2048)  # a draw is one sensor in one round
_FIRST_REHEARSAL = 10**6
_SAMPLES_AT_ONCE, _MOST_AT_ONCE = 2**21, 64
_KEPT_TONES = 16
_CLEAR_SNR = 1e4  # at which a linear transmitter is surveyed, in place of a long average
_LAG_STEPS = 4  # in each subcarrier spacing
_MOST_PHASE_VARIANCE = 0.05  # of a draw whose frequency and timing are believed

_SURVEYS: weakref.WeakKeyDictionary[Any, Recent] = weakref.WeakKeyDictionary()


def survey_of(context: Context, ranging: bool, seed: int) -> "Survey":
    """Return the survey of this context's link, which fits on the same link share. `seed` tells
    apart the contexts whose rehearsals differ."""
    kept = _SURVEYS.setdefault(context.link.acquisition, Recent(4))
    return kept.get((ranging, seed), lambda: Survey(context, ranging))


class Survey:
    """What rehearsals show of the channels that bursts meet, with or without `ranging`.

    Attributes
    ----------
    channels : ndarray, [rounds, sensors, tones, antennas]
        Draws of each sensor's channel on evenly spaced subcarriers. They are zero where a sensor
        did not lock, which is the share `missed` of them.
    gains, delays : ndarray, [sensors]
        Each sensor's mean power gain, and the mean delay in samples at which its power arrives.
    drift_hz : float
        The RMS frequency offset of a sensor's signal, with its Doppler shift.
    timing_share : float
        The share of the channel's change across subcarriers that is due to timing errors.
    offsets : ndarray, [2, rounds, sensors]
        Each draw's squared timing error and squared frequency offset, over their usual values.
    leakage : float
        The power of distortion and of interference between subcarriers, over the received power.
    kept : Recent
        A cache for what is worked out from these statistics.
    """

    def __init__(self, context: Context, ranging: bool) -> None:
        link, radios = context.link, context.link.radios
        self.ranging, self.gains, self.kept = ranging, mean_gains(link), Recent(256)
        self._ofdm, self._bands = radios.ofdm, link.profile.bands
        self._linewidth_hz = radios.rf.linewidth_hz
        self.turns: list[Indices] = [group.sensors for group in link.sounder.groups]
        # All sensors arrive alike, the weakest at its budget unless more power distorts nothing.
        level = radios.budget * self.gains.min()
        if radios.rf.backoff_db is None:
            level = max(level, _CLEAR_SNR * radios.noise)
        draws = _DRAWS if radios.antennas == 1 else _ARRAY_DRAWS
        rounds = int(np.clip(draws // radios.sensors, *_ROUNDS))
        each = 4 * radios.sensors * radios.antennas * radios.ofdm.symbol_length
        step = int(np.clip(_SAMPLES_AT_ONCE // each, 1, _MOST_AT_ONCE))
        numbers = range(_FIRST_REHEARSAL, _FIRST_REHEARSAL + rounds)
        batches = [
            self._rehearse(context.rehearse_batch(numbers[first : first + step]), level)
            for first in range(0, rounds, step)
        ]
        seen = {name: np.concatenate([own[name] for own in batches]) for name in batches[0]}
        locked, noise = seen["locked"], seen["noise"] * self.gains  # as in a channel's sample
        self.missed = 1 - float(locked.mean())
        power = np.maximum(seen["power"], 1e-30)
        clean = np.sqrt(np.maximum(1 - noise / (3 * power), 0)) * locked
        self.channels: Samples = seen["channels"] * clean[..., None, None].astype(np.float32)
        excess = np.mean(seen["error"] / self.gains - seen["noise"])
        self.leakage = max(float(excess / np.mean(power / self.gains)), 0.0)
        variance = np.maximum(seen["error"], noise) / (power * seen["samples"])
        trusted = locked & (variance < _MOST_PHASE_VARIANCE)
        turn = _spread(seen["turn"][trusted], variance[trusted] / 4)
        self.drift_hz = max(turn / (2 * math.pi * radios.ofdm.symbol_s), link.sounder.drift_hz)
        if link.is_still:
            self.drift_hz = 0.0
        profile, per_radian = link.profile, radios.ofdm.fft_size / (2 * math.pi)
        centre, timing_spread = float(profile.powers @ profile.delays), 0.0
        self.delays: Floats = np.full(radios.sensors, centre)
        self.offsets: Floats = np.ones((2, *locked.shape))
        self.offsets[1, trusted] = _relative_squares(seen["turn"][trusted])
        if radios.sync.mode != "perfect" or radios.jitter:
            slopes = np.sum(seen["slope"] * trusted, axis=0) / np.maximum(trusted.sum(axis=0), 1)
            scatter = _spread((seen["slope"] - slopes)[trusted], 1.25 * variance[trusted])
            self.delays, timing_spread = -slopes * per_radian, scatter * per_radian
            self.offsets[0, trusted] = _relative_squares((seen["slope"] - slopes)[trusted])
        self.timing_share = timing_spread**2 / max(timing_spread**2 + profile.rms_delay**2, 1e-30)
        lags = np.arange(_LAG_STEPS * (radios.ofdm.subcarriers + 1)) / _LAG_STEPS / per_radian
        paths = np.exp(-1j * np.outer(lags, profile.delays - centre)) @ profile.powers
        self._by_lag = paths * np.exp(-0.5 * (lags * timing_spread) ** 2)

    def _rehearse(self, frames: FrameBatch, level: float) -> dict[str, Any]:
        """Let each turn's sensors send known symbols that arrive at the mean power `level`, and
        return what the server measures of them, in arrays [rounds, sensors, ...]."""
        locked = frames.synchronise(ranging=self.ranging).locked
        parts = [self._measure(frames, sensors, level) for sensors in self.turns]
        order = np.argsort(np.concatenate(self.turns))
        joined = {name: np.concatenate([own[name] for own in parts], axis=1) for name in parts[0]}
        return {name: values[:, order] for name, values in joined.items()} | {"locked": locked}

    def _measure(self, frames: FrameBatch, sensors: Indices, level: float) -> dict[str, Any]:
        """Measure the channels of sensors that send together, each on its own comb.

        Three symbols on the comb give the channel, its `turn` in radians from symbol to symbol, and
        the `error` that no steady change explains. A fourth, one subcarrier higher, gives the
        `slope` of the phase. `noise` is the thermal part of the error, for a gain of 1.
        """
        count, size = len(sensors), self._ofdm.subcarriers
        combs = np.arange(size // count * count).reshape(-1, count).T
        tones = np.stack([combs, combs, combs, (combs + 1) % combs.size], axis=1)
        amplitudes = np.sqrt(level / self.gains[sensors] * size / combs.shape[1])
        sent = (known_symbols(tones.shape, 0) * amplitudes[:, None, None]).astype(np.complex64)
        grids = np.zeros((count, 4, size), np.complex64)
        np.put_along_axis(grids, tones, sent, axis=2)
        heard = frames.send(np.broadcast_to(grids, (frames.rounds, *grids.shape)), sensors)
        seen = heard[:, :, np.arange(4)[:, None], tones] / sent
        first, middle, last, beside = seen.transpose(3, 0, 2, 4, 1)  # [rounds, sensors, tones, A]

        def phase(later: Samples, earlier: Samples) -> Any:
            return np.angle(np.sum(later * earlier.conj(), axis=(2, 3)))

        turn = phase(last, first) / 2
        adjacent = (np.diff(self._ofdm.bins[tones[:, 2:]], axis=1)[:, 0] == 1)[..., None]
        slope = (phase(beside * adjacent, last) - turn) * adjacent.any(axis=(1, 2))
        outer = sum(own * np.exp(1j * phase(middle, own))[..., None, None] for own in (first, last))
        channels, samples = (outer + middle) / 3, combs.shape[1] * seen.shape[1]
        error = np.mean(np.abs(outer - 2 * middle) ** 2, axis=(2, 3)) / (6 - 3 / samples)
        noise = frames.link.radios.noise * combs.shape[1] / (level * size)
        kept = (2 * np.arange(_KEPT_TONES) + 1) * combs.shape[1] // (2 * _KEPT_TONES)
        return {
            "channels": channels[:, :, kept].astype(np.complex64),
            "power": np.mean(np.abs(channels) ** 2, axis=(2, 3)),
            "turn": turn,
            "slope": slope,
            "error": error,
            "noise": np.full(turn.shape, noise),
            "samples": np.full(turn.shape, samples),
        }

    def in_frequency(self, tones: Any, others: Any) -> Gains:
        """Return the correlation [tones, others] of a channel between subcarriers, whose numbers
        may be fractions. The sensor's mean delay has been taken out."""
        numbers = np.arange(self._ofdm.subcarriers)
        own, other = (
            np.rint(_LAG_STEPS * np.interp(each, numbers, self._ofdm.bins)).astype(np.intp)
            for each in (tones, others)
        )
        lags = own[:, None] - other
        values = self._by_lag[np.abs(lags)]
        values = np.where(lags < 0, values.conj(), values)
        if self._bands is None:
            return np.asarray(values)
        own, other = (self._bands[np.rint(each).astype(np.intp)] for each in (tones, others))
        return np.asarray(values * (own[:, None] == other))

    def in_time(self, symbols: Any, others: Any) -> Floats:
        """Return the correlation [symbols, others] of a channel between OFDM symbols."""
        apart_s = np.abs(np.subtract.outer(symbols, others)) * self._ofdm.symbol_s
        drift = 2 * math.pi * self.drift_hz * apart_s
        return np.asarray(np.exp(-0.5 * drift**2 - math.pi * self._linewidth_hz * apart_s))


def known_symbols(shape: tuple[int, ...], seed: int) -> Samples:
    """Return pseudo-random QPSK symbols of unit power, which both ends can work out."""
    quarters = np.asarray(np.random.PCG64(seed).random_raw(shape)) >> np.uint64(62)
    return np.exp(0.5j * np.pi * (quarters + 0.5)).astype(np.complex64)


def _spread(values: Floats, variances: Floats) -> float:
    """Return the RMS of noisy `values`, without their noise of these `variances`.

    The largest 0.2 % are left out, since a false lock says nothing of the others.
    """
    if len(values) == 0:
        return 0.0
    usual = np.abs(values) <= np.quantile(np.abs(values), 0.998)
    return math.sqrt(max(float(np.mean(values[usual] ** 2 - variances[usual])), 0.0))


def _relative_squares(values: Floats) -> Floats:
    """Return the squares of `values` over their usual square."""
    return values**2 / max(_spread(values, np.zeros(len(values))) ** 2, 1e-30)
