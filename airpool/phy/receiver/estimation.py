"""Orthogonal uplink pilots, and channel estimates from them."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import erf, gammainccinv

from airpool.kernels.elementary import energies, phasors
from airpool.phy.channel.fading import Profile
from airpool.phy.modem.ofdm import Ofdm
from airpool.phy.modem.preamble import chirp
from airpool.phy.receiver.delay_search import DelaySearch
from airpool.support.arraytypes import Floats, Gains, Indices, Samples

# When the early paths fade the search locks onto a late one. These shifts, in RMS delays, are
# tried.
_NUDGES = np.array([0, -0.75, -1.5, -2.5, -4])
_WIDEST_BLUR, _MOST_NUDGES = 1.2, 48  # samples; a wider prior needs more pilots and feedback
_KEPT_OVER_ERROR = 0.2  # a basis vector is kept while its power exceeds this share of its noise
_DELAY_STEP = 1 / 1024  # samples; a delay is fed back exactly
_SILENCE_TAKEN = 0.01  # the chance that noise alone passes for a channel
_NOISE_FLOOR = 1e-7  # of the float32 sample path


def pilot_grid(ofdm: Ofdm, sensors: int, symbols: int) -> Samples:
    """[sensors, symbols, subcarriers] of unit mean power: one comb each, moved every symbol."""
    offsets = np.arange(symbols) * sensors // symbols
    teeth = ofdm.bins if ofdm.subcarriers >= 4 * sensors else np.arange(ofdm.subcarriers)
    owner = (teeth - offsets[:, None]) % sensors
    grid = np.zeros((sensors, symbols, ofdm.subcarriers), np.complex64)
    for sensor in range(sensors):
        for symbol in range(symbols):
            own = np.flatnonzero(owner[symbol] == sensor)
            grid[sensor, symbol, own] = chirp(len(own)) * math.sqrt(ofdm.subcarriers / len(own))
    return grid


@dataclass(frozen=True)
class Estimate:
    """response = (coefficients @ basis)·exp(−j2πk·delay/F), for each sensor and antenna."""

    coefficients: Gains | Samples  # [..., rounds, antennas, sensors, rank]
    delay: Floats  # [rounds, sensors], samples


class ChannelEstimator:
    """Estimates a group of sensors' channels from `pilots` [sensors, symbols, subcarriers].

    The server knows the noise power, the mean path gains and the long-term `profile`.
    `timing_spread` is how far (samples, RMS) a sensor may arrive from its due time; if that is not
    zero each sensor's delay is searched first, on all `antennas` together, and the prior allows
    for the search's own error. Each antenna's channel is then estimated on its own.

    With the prior covariance U·Λ·Uᴴ, pilot energy W on each subcarrier and matched output z, the
    LMMSE coefficients are (UᴴWU + σ²Λ⁻¹)⁻¹·Uᴴz. Least squares is z/W on the pilots, and straight
    lines between them.

    By sensor, `error` is the expected variance of an estimate's error, and `noise_only_gain` the
    mean |ĥ|² up to which it may be nothing but noise. `largest_part_power` is the mean square of a
    unit channel's largest real coefficient, times what an error in each adds to a subcarrier.
    """

    def __init__(
        self,
        ofdm: Ofdm,
        pilots: Samples,
        profile: Profile,
        path_gains: Floats,
        noise: float,
        timing_spread: float,
        least_squares: bool = False,
        antennas: int = 1,
    ) -> None:
        self._ofdm, self._matched, self._antennas = ofdm, pilots.conj(), antennas
        energy = np.sum(np.abs(pilots) ** 2, axis=1, dtype=float)
        self._scale = np.where(energy > 0, 1 / np.maximum(energy, 1e-300), 0)
        noise = max(noise, _NOISE_FLOOR * float(energy.mean()) / pilots.shape[1], 1e-30)
        self.searches = timing_spread > 0 and profile.bands is None
        blur = timing_spread
        if self.searches:
            self._nudges, blur = _nudges(profile)
            blur = min(blur, math.hypot(timing_spread, profile.rms_delay))
            fewest = int(np.count_nonzero(energy, axis=1).min())
            self._search = DelaySearch(ofdm, profile, timing_spread, fewest)
        # Each sensor's subcarriers with pilots, filled up to one length with some without.
        most = int(np.count_nonzero(energy, axis=1).max(initial=1))
        self._teeth = np.argsort(energy == 0, axis=1, kind="stable")[:, :most]
        self._pilot_bins: Indices | None = None
        self._likelihood: Samples | None = None
        self._prior, self._noise = _prior_factor(ofdm, profile, blur), noise
        self._least_power = _KEPT_OVER_ERROR * noise / (path_gains.max() * energy.mean())
        if least_squares:
            self._prepare_least_squares(energy, noise, profile)
            return
        vectors, powers = self._principal_vectors(slice(None))
        rank = vectors.shape[1]
        gram = (vectors.conj().T * energy[:, None, :]) @ vectors
        inverse = np.linalg.inv(
            gram + np.eye(rank) * noise / (path_gains[:, None, None] * powers[:rank])
        )
        self._weights = self._at_pilots(inverse @ vectors.conj().T)
        if self.searches and profile.rms_delay > 0:
            # The likelihood of a delay is ‖Lᴴ·Uᴴ·z‖² with z turned back by it, and L·Lᴴ the
            # inverse.
            whitened = (vectors @ np.linalg.cholesky(inverse)).conj().swapaxes(1, 2)
            back = ofdm.delay_response(-self._nudges)
            self._likelihood = self._at_pilots(whitened)
            turns = np.broadcast_to(back, (len(energy), *back.shape))
            self._turns = np.ascontiguousarray(self._at_pilots(turns).swapaxes(1, 2))
        self._basis = vectors.T.astype(np.complex64)[None]
        left_out = path_gains * powers[rank:].sum()
        self.error = (
            noise * np.trace(inverse, axis1=1, axis2=2).real + left_out
        ) / ofdm.subcarriers
        self.rank = rank
        self.largest_part_power = _largest_part_power(powers[:rank]) * rank / ofdm.subcarriers
        passed = noise / ofdm.subcarriers * inverse @ gram @ inverse.conj().swapaxes(1, 2)
        self.noise_only_gain = _noise_only_gain(
            np.trace(passed, axis1=1, axis2=2).real,
            np.sum(np.abs(passed) ** 2, axis=(1, 2)) / antennas,
        )

    def _at_pilots(self, values: NDArray[Any]) -> Samples:
        """[sensors, rows, subcarriers] to the columns of each sensor's `_teeth`."""
        return np.take_along_axis(values, self._teeth[:, None], 2).astype(np.complex64)

    def basis_within(self, band: slice) -> Gains:
        """Orthonormal vectors [subcarriers, rank] that describe a channel on these subcarriers as
        finely as an estimate does. Least squares has no prior, only straight lines."""
        if self._pilot_bins is None:
            return self._principal_vectors(band)[0]
        bins = self._ofdm.bins[band]
        count = math.ceil(self.rank * len(bins) / self._ofdm.subcarriers)
        knots = bins[np.linspace(0, len(bins) - 1, count).round().astype(np.intp)]
        lines = np.array([np.interp(bins, knots, unit) for unit in np.eye(count)])
        return np.asarray(np.linalg.qr(lines.T)[0], np.complex128)

    def _principal_vectors(self, band: slice) -> tuple[Gains, Floats]:
        """The prior's orthonormal vectors on these subcarriers [subcarriers, rank] that stand out
        from the noise, and the powers of all of them."""
        factor = self._prior[band]
        vectors, sizes = _singular_vectors(factor.tobytes(), len(factor))
        worth = sizes**2 > max(self._least_power, _NOISE_FLOOR * sizes[0] ** 2)
        return vectors[:, : max(1, int(np.count_nonzero(worth)))], sizes**2

    def _prepare_least_squares(self, energy: Floats, noise: float, profile: Profile) -> None:
        self.rank = int(np.count_nonzero(energy, axis=1).max(initial=1))
        self._pilot_bins = np.zeros((len(energy), self.rank), np.intp)
        self._basis = np.zeros((len(energy), self.rank, self._ofdm.subcarriers), np.complex64)
        for sensor, row in enumerate(energy):
            own = np.flatnonzero(row)
            self._pilot_bins[sensor, : len(own)] = own
            for column, unit in enumerate(np.eye(len(own))):
                self._basis[sensor, column] = np.interp(self._ofdm.bins, self._ofdm.bins[own], unit)
        variances = noise * np.take_along_axis(self._scale, self._pilot_bins, 1)
        reach = np.mean(np.abs(self._basis) ** 2, axis=2)
        self.error = np.sum(variances * reach, axis=1)
        self.largest_part_power = _largest_part_power(np.ones(4)) * float(reach.sum(axis=1).max())
        self.noise_only_gain = _noise_only_gain(
            self.error, self.error**2 * 1.2 / (self.rank * self._antennas)
        )

    def estimate(self, received: Samples) -> Estimate:
        """From the server's grids of the pilot symbols [rounds, antennas, symbols, subcarriers]."""
        matched = self._matched[:, 0] * received[:, :, None, 0]
        for symbol in range(1, received.shape[2]):
            matched += self._matched[:, symbol] * received[:, :, None, symbol]
        delay = np.zeros((len(matched), matched.shape[2]))
        if self.searches:
            delay = _on_grid(self._search(matched))
        teeth = self._teeth if self._pilot_bins is None else self._pilot_bins
        sensors = np.arange(len(teeth))
        places = teeth + matched.shape[3] * sensors[:, None]
        pilots = matched.reshape(*matched.shape[:2], -1).take(places, axis=2)
        if self.searches:
            rates = self._ofdm.bins[teeth] * (2 * np.pi / self._ofdm.fft_size)
            pilots *= phasors(delay[..., None] * rates)[:, None]
        if self._pilot_bins is not None:
            return Estimate(pilots * self._scale[sensors[:, None], teeth], delay)
        if self._likelihood is not None:
            parts = self._likelihood @ (pilots[..., None] * self._turns)
            best = energies(parts).sum(axis=3).sum(axis=1).argmax(axis=-1)
            delay += self._nudges[best]
            pilots *= self._turns[sensors, :, best][:, None]
        return Estimate((self._weights @ np.ascontiguousarray(pilots)[..., None])[..., 0], delay)

    def response(self, estimate: Estimate) -> Gains:
        """[..., rounds, sensors, antennas, subcarriers]. Sensors hold the basis too, so they can do
        this from feedback."""
        coefficients = estimate.coefficients.astype(np.complex64)
        if len(self._basis) == 1:
            response = coefficients @ self._basis[0]
        else:
            response = (coefficients[..., None, :] @ self._basis)[..., 0, :]
        if self.searches:
            response *= self._ofdm.delay_response(estimate.delay)[:, None]
        return np.asarray(response.swapaxes(-3, -2))

    def turn_per_symbol(self, received: Samples, response: Gains, deviation: float) -> Floats:
        """The radians [rounds, sensors] by which each sensor's pilots turn from symbol to symbol:
        the slope of their phase against its `response`, shrunk by a prior of this `deviation`."""
        seen = np.einsum("rkaf,rasf->rksf", response.conj(), received)
        sums = np.sum(seen * self._matched, axis=-1, dtype=complex)
        total, offsets = sums.sum(axis=-1), np.arange(sums.shape[2]) - (sums.shape[2] - 1) / 2
        spread = float(offsets @ offsets)
        slope = np.angle(sums * total.conj()[..., None]) @ offsets / spread
        variance = self._noise * len(offsets) / (2 * spread * np.maximum(np.abs(total), 1e-30))
        return np.asarray(slope * deviation**2 / (deviation**2 + variance))


@functools.lru_cache(32)
def _singular_vectors(factor: bytes, rows: int) -> tuple[Gains, Floats]:
    """The left ones, and their values. Links that differ in noise or pilots share their prior."""
    matrix = np.frombuffer(factor, np.complex128).reshape(rows, -1)
    vectors, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors, sizes


def _nudges(profile: Profile) -> tuple[Floats, float]:
    """The shifts to try from the searched delay, and the RMS timing error that they leave. A long
    profile gets more of them, both ways, as any of its clusters may be this draw's strongest."""
    rms, span = profile.rms_delay, float(profile.delays.max())
    if 0.5 * rms <= _WIDEST_BLUR:
        return _on_grid(rms * _NUDGES), 0.002 + 0.5 * rms
    early, late = min(4 * rms, span), min(2 * rms, span)
    step = max(2 * _WIDEST_BLUR, (early + late) / _MOST_NUDGES)
    return _on_grid(step * np.arange(-round(early / step), round(late / step) + 1)), step / 2


def _on_grid(delays: NDArray[Any]) -> Floats:
    return np.asarray(np.rint(delays / _DELAY_STEP) * _DELAY_STEP)


def _largest_part_power(powers: Floats) -> float:
    """E max(Re², Im²) over complex Gaussian coefficients of these powers."""
    levels = np.linspace(0, 16 * powers.max(), 1025)
    above = 1 - np.prod(erf(np.sqrt(levels[:, None] / powers)) ** 2, axis=1)
    return float(np.trapezoid(above, levels))


def _noise_only_gain(mean: Floats, square: Floats) -> Floats:
    """The mean gain [sensors] that noise alone seldom gives an estimate. It is a sum of exponential
    terms, whose means add up to `mean` and their squares to `square`: nearly a gamma variable."""
    mean, square = np.maximum(mean, 1e-100), np.maximum(square, 1e-200)
    return np.asarray(gammainccinv(mean**2 / square, _SILENCE_TAKEN) * square / mean)


def _prior_factor(ofdm: Ofdm, profile: Profile, blur: float) -> Gains:
    """A [subcarriers, columns] with A·Aᴴ the covariance of a channel whose timing is off by a
    Gaussian of `blur` samples."""
    delays, powers = profile.delays, profile.powers
    if blur > 0:
        step = min(blur / 2, 0.75)
        delays = np.arange(delays.min() - 5 * blur, delays.max() + 5 * blur + step, step)
        powers = np.exp(-0.5 * ((delays[:, None] - profile.delays) / blur) ** 2) @ powers
        powers /= powers.sum()
    factor = ofdm.delay_response(delays).T * np.sqrt(powers)
    if profile.bands is not None:
        factor = np.hstack(
            [factor * (profile.bands == band)[:, None] for band in np.unique(profile.bands)]
        )
    return np.asarray(factor, np.complex128)
