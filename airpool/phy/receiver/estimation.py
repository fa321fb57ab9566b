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

# When the early paths fade, the delay search locks onto a late one. So these offsets from its
# result are tried, in units of the RMS delay spread.
_DELAY_OFFSETS = np.array([0, -0.75, -1.5, -2.5, -4])
_MOST_TIMING_ERROR = 1.2  # samples; a wider prior needs more pilots and feedback
_MOST_OFFSETS = 48
_KEPT_OVER_ERROR = 0.2  # a basis vector is kept while its power exceeds this share of its noise
_DELAY_STEP = 1 / 1024  # samples; delays are rounded to this, so that feedback carries them exactly
_FALSE_ALARM = 0.01  # the chance that noise alone passes for a channel
_NOISE_FLOOR = 1e-7  # of the float32 sample path


def pilot_grid(ofdm: Ofdm, sensors: int, symbols: int) -> Samples:
    """Return orthogonal uplink pilots [sensors, symbols, subcarriers] of unit mean power.

    Each sensor has its own comb of subcarriers, which shifts from symbol to symbol.
    """
    offsets = np.arange(symbols) * sensors // symbols
    tones = ofdm.bins if ofdm.subcarriers >= 4 * sensors else np.arange(ofdm.subcarriers)
    owner = (tones - offsets[:, None]) % sensors
    grid = np.zeros((sensors, symbols, ofdm.subcarriers), np.complex64)
    for sensor in range(sensors):
        for symbol in range(symbols):
            own = np.flatnonzero(owner[symbol] == sensor)
            grid[sensor, symbol, own] = chirp(len(own)) * math.sqrt(ofdm.subcarriers / len(own))
    return grid


@dataclass(frozen=True)
class Estimate:
    """Channel estimates in compact form: coefficients in the estimator's basis, and a delay.

    For each sensor and antenna, the response is (coefficients @ basis)·exp(−j2πk·delay/F).
    """

    coefficients: Gains | Samples  # [..., rounds, antennas, sensors, rank]
    delay: Floats  # [rounds, sensors], samples


class ChannelEstimator:
    """An LMMSE or least-squares estimator of a group of sensors' channels, from their pilots.

    `pilots` is [sensors, symbols, subcarriers]. The server knows the noise power, the mean path
    gains and the long-term `profile`. `timing_spread` is how far (samples, RMS) a sensor may arrive
    from its due time. If that is not zero, each sensor's delay is searched first, on all `antennas`
    together, and the prior allows for the search's own error. Each antenna's channel is then
    estimated on its own.

    With the prior covariance U·Λ·Uᴴ, pilot energy W on each subcarrier and matched output z, the
    LMMSE coefficients are (UᴴWU + σ²Λ⁻¹)⁻¹·Uᴴz. Least squares is z/W on the pilots, with linear
    interpolation between them.

    `error` [sensors] is the expected variance of an estimate's error, and `noise_only_gain`
    [sensors] is the mean |ĥ|² up to which an estimate may be nothing but noise.
    `largest_part_power` scales the error of quantised feedback: it is the mean square of a unit
    channel's largest real or imaginary coefficient, times what a unit error in every coefficient
    adds to a subcarrier.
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
        timing_error = timing_spread
        if self.searches:
            self._offsets, timing_error = _delay_offsets(profile)
            timing_error = min(timing_error, math.hypot(timing_spread, profile.rms_delay))
            fewest = int(np.count_nonzero(energy, axis=1).min())
            self._search = DelaySearch(ofdm, profile, timing_spread, fewest)
        # Each sensor's subcarriers with pilots. Shorter lists are padded with empty subcarriers.
        most = int(np.count_nonzero(energy, axis=1).max(initial=1))
        self._combs = np.argsort(energy == 0, axis=1, kind="stable")[:, :most]
        self._pilot_bins: Indices | None = None
        self._likelihood: Samples | None = None
        self._prior, self._noise = _prior_factor(ofdm, profile, timing_error), noise
        self._least_power = _KEPT_OVER_ERROR * noise / (path_gains.max() * energy.mean())
        if least_squares:
            self._prepare_least_squares(energy, noise)
            return
        vectors, powers = self._principal_vectors(slice(None))
        rank = vectors.shape[1]
        gram = (vectors.conj().T * energy[:, None, :]) @ vectors
        inverse = np.linalg.inv(
            gram + np.eye(rank) * noise / (path_gains[:, None, None] * powers[:rank])
        )
        self._weights = self._at_pilots(inverse @ vectors.conj().T)
        if self.searches and profile.rms_delay > 0:
            # The likelihood of a delay is ‖Lᴴ·Uᴴ·z‖² with that delay removed from z, where L·Lᴴ
            # is `inverse`.
            whitened = (vectors @ np.linalg.cholesky(inverse)).conj().swapaxes(1, 2)
            back = ofdm.delay_response(-self._offsets)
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
        """Keep only each sensor's pilot subcarriers of `values` [sensors, rows, subcarriers]."""
        return np.take_along_axis(values, self._combs[:, None], 2).astype(np.complex64)

    def basis_within(self, band: slice) -> Gains:
        """Return an orthonormal basis [subcarriers, rank] for channels on a band of subcarriers.

        It describes a channel as finely as an estimate does. Least squares has no prior, so its
        basis spans piecewise linear responses.
        """
        if self._pilot_bins is None:
            return self._principal_vectors(band)[0]
        bins = self._ofdm.bins[band]
        count = math.ceil(self.rank * len(bins) / self._ofdm.subcarriers)
        knots = bins[np.linspace(0, len(bins) - 1, count).round().astype(np.intp)]
        lines = np.array([np.interp(bins, knots, unit) for unit in np.eye(count)])
        return np.asarray(np.linalg.qr(lines.T)[0], np.complex128)

    def _principal_vectors(self, band: slice) -> tuple[Gains, Floats]:
        """Return the eigenvectors of the channel's prior covariance that stand out from the noise.

        They are [subcarriers, rank] on this band, and are followed by the eigenvalues of all
        vectors, kept or not.
        """
        factor = self._prior[band]
        vectors, sizes = _singular_vectors(factor.tobytes(), len(factor))
        worth = sizes**2 > max(self._least_power, _NOISE_FLOOR * sizes[0] ** 2)
        return vectors[:, : max(1, int(np.count_nonzero(worth)))], sizes**2

    def _prepare_least_squares(self, energy: Floats, noise: float) -> None:
        """Set up least-squares channel estimation: its interpolation basis and expected errors."""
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
        """Estimate each sensor's channel coefficients and delay from the received pilot symbols.

        `received` is the server's grids [rounds, antennas, symbols, subcarriers].
        """
        matched = self._matched[:, 0] * received[:, :, None, 0]
        for symbol in range(1, received.shape[2]):
            matched += self._matched[:, symbol] * received[:, :, None, symbol]
        delay = np.zeros((len(matched), matched.shape[2]))
        if self.searches:
            delay = _on_grid(self._search(matched))
        tones = self._combs if self._pilot_bins is None else self._pilot_bins
        sensors = np.arange(len(tones))
        columns = tones + matched.shape[3] * sensors[:, None]
        pilots = matched.reshape(*matched.shape[:2], -1).take(columns, axis=2)
        if self.searches:
            rates = self._ofdm.bins[tones] * (2 * np.pi / self._ofdm.fft_size)
            pilots *= phasors(delay[..., None] * rates)[:, None]
        if self._pilot_bins is not None:
            return Estimate(pilots * self._scale[sensors[:, None], tones], delay)
        if self._likelihood is not None:
            parts = self._likelihood @ (pilots[..., None] * self._turns)
            best = energies(parts).sum(axis=3).sum(axis=1).argmax(axis=-1)
            delay += self._offsets[best]
            pilots *= self._turns[sensors, :, best][:, None]
        return Estimate((self._weights @ np.ascontiguousarray(pilots)[..., None])[..., 0], delay)

    def response(self, estimate: Estimate) -> Gains:
        """Expand a channel estimate's coefficients and delay into its frequency response.

        The result is [..., rounds, sensors, antennas, subcarriers]. Sensors hold the basis too, so
        they can do this from feedback.
        """
        coefficients = estimate.coefficients.astype(np.complex64)
        if len(self._basis) == 1:
            response = coefficients @ self._basis[0]
        else:
            response = (coefficients[..., None, :] @ self._basis)[..., 0, :]
        if self.searches:
            response *= self._ofdm.delay_response(estimate.delay)[:, None]
        return np.asarray(response.swapaxes(-3, -2))

    def turn_per_symbol(self, received: Samples, response: Gains, deviation: float) -> Floats:
        """Estimate each sensor's residual frequency offset from its pilots, in radians per symbol.

        The result [rounds, sensors] is the slope of the pilots' phase against the sensor's
        `response`, shrunk toward zero by a prior with the standard `deviation`.
        """
        seen = np.einsum("rkaf,rasf->rksf", response.conj(), received)
        sums = np.sum(seen * self._matched, axis=-1, dtype=complex)
        total, offsets = sums.sum(axis=-1), np.arange(sums.shape[2]) - (sums.shape[2] - 1) / 2
        spread = float(offsets @ offsets)
        slope = np.angle(sums * total.conj()[..., None]) @ offsets / spread
        variance = self._noise * len(offsets) / (2 * spread * np.maximum(np.abs(total), 1e-30))
        return np.asarray(slope * deviation**2 / (deviation**2 + variance))


@functools.lru_cache(32)
def _singular_vectors(factor: bytes, rows: int) -> tuple[Gains, Floats]:
    """Return the left singular vectors and singular values of a complex matrix given as bytes.

    They are cached, since links that differ only in noise or pilots share their prior.
    """
    matrix = np.frombuffer(factor, np.complex128).reshape(rows, -1)
    vectors, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors, sizes


def _delay_offsets(profile: Profile) -> tuple[Floats, float]:
    """Return the offsets to try around a coarse delay estimate, and the RMS timing error left.

    Both are in samples. A long profile gets more offsets, of both signs, as any of its clusters may
    be the strongest in one draw.
    """
    rms, span = profile.rms_delay, float(profile.delays.max())
    if 0.5 * rms <= _MOST_TIMING_ERROR:
        return _on_grid(rms * _DELAY_OFFSETS), 0.002 + 0.5 * rms
    early, late = min(4 * rms, span), min(2 * rms, span)
    step = max(2 * _MOST_TIMING_ERROR, (early + late) / _MOST_OFFSETS)
    return _on_grid(step * np.arange(-round(early / step), round(late / step) + 1)), step / 2


def _on_grid(delays: NDArray[Any]) -> Floats:
    """Round delays, in samples, to the resolution at which they are fed back (1/1024)."""
    return np.asarray(np.rint(delays / _DELAY_STEP) * _DELAY_STEP)


def _largest_part_power(powers: Floats) -> float:
    """Return the expected square of the largest real or imaginary part among some coefficients.

    They are independent complex Gaussians with these mean `powers`.
    """
    levels = np.linspace(0, 16 * powers.max(), 1025)
    above = 1 - np.prod(erf(np.sqrt(levels[:, None] / powers)) ** 2, axis=1)
    return float(np.trapezoid(above, levels))


def _noise_only_gain(mean: Floats, square: Floats) -> Floats:
    """Return the mean power gain [sensors] that an estimate of noise alone exceeds 1 % of the time.

    That gain is a sum of exponential terms, whose means add up to `mean` and their squares to
    `square`. It is taken as a gamma variable.
    """
    mean, square = np.maximum(mean, 1e-100), np.maximum(square, 1e-200)
    return np.asarray(gammainccinv(mean**2 / square, _FALSE_ALARM) * square / mean)


def _prior_factor(ofdm: Ofdm, profile: Profile, timing_error: float) -> Gains:
    """Return a factor A [subcarriers, columns] of the channel's covariance A·Aᴴ in frequency.

    It allows for a Gaussian timing error of `timing_error` samples (RMS).
    """
    delays, powers = profile.delays, profile.powers
    if timing_error > 0:
        step = min(timing_error / 2, 0.75)
        delays = np.arange(
            delays.min() - 5 * timing_error, delays.max() + 5 * timing_error + step, step
        )
        powers = np.exp(-0.5 * ((delays[:, None] - profile.delays) / timing_error) ** 2) @ powers
        powers /= powers.sum()
    factor = ofdm.delay_response(delays).T * np.sqrt(powers)
    if profile.bands is not None:
        factor = np.hstack(
            [factor * (profile.bands == band)[:, None] for band in np.unique(profile.bands)]
        )
    return np.asarray(factor, np.complex128)
