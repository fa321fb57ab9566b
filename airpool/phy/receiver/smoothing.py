"""Estimating a channel, and the noise and interference on it, from one burst's own pilots."""

import math

import numpy as np

from airpool.kernels.elementary import energies
from airpool.phy.channel.fading import Profile
from airpool.phy.modem.ofdm import Ofdm
from airpool.support.arraytypes import Features, Floats, Indices, Samples

_BAND = 12  # subcarriers over which interference is averaged
_CLEARLY_ABOVE = 2.0  # times the median band's noise
_LEAST_POWER, _KEPT_OVER_NOISE = 1e-6, 0.1


class Smoother:
    """An LMMSE channel estimator for pilots on some `tones`, which measures its own noise.

    The receiver has timed itself by the strongest path, and any path of the `profile` may be that
    one. So the prior is the profile's autocorrelation, around each of the delays in `centres` and
    with a Gaussian timing error of `spread` samples. `snr` is the highest mean SNR to plan for.
    """

    def __init__(
        self,
        ofdm: Ofdm,
        tones: Indices,
        profile: Profile,
        centres: Floats,
        spread: float,
        snr: float,
        by_band: bool = False,
    ) -> None:
        offsets = np.add.outer(np.subtract.outer(profile.delays, profile.delays), centres)
        weights = np.outer(profile.powers, profile.powers)[..., None] * np.ones(len(centres))
        steps = np.rint(2 * offsets).astype(np.intp).ravel()  # half samples
        reach = math.ceil(8 * spread)
        powers = np.bincount(steps - steps.min(), weights.ravel())
        powers = np.convolve(powers, np.exp(-0.125 * (np.arange(-reach, reach + 1) / spread) ** 2))
        likely = np.flatnonzero(powers > 1e-9 * powers.max())
        factor = ofdm.delay_response((likely + steps.min() - reach) / 2)[:, tones].T.astype(complex)
        factor *= np.sqrt(powers[likely] / powers.sum())
        if by_band and profile.bands is not None:
            bands = profile.bands[tones]
            factor = np.hstack([factor * (bands == each)[:, None] for each in np.unique(bands)])
        vectors, sizes, _ = np.linalg.svd(factor, full_matrices=False)
        least = max(_KEPT_OVER_NOISE / snr, _LEAST_POWER * sizes[0] ** 2)
        rank = max(int(np.count_nonzero(sizes**2 > least)), 1)
        self._powers, self._count = (sizes[:rank] ** 2).astype(np.float32), len(tones)
        self._analysis = np.ascontiguousarray(vectors[:, :rank].conj(), np.complex64)
        self._synthesis = np.ascontiguousarray(vectors[:, :rank].T, np.complex64)
        # The noise is read from what the strongest vectors leave, in a quarter or more of the rest.
        self._fitted, self._snr = min(rank, 3 * len(tones) // 4), np.float32(snr)
        bands = np.arange(len(tones)) * max(len(tones) // _BAND, 1) // len(tones)
        self._edges = np.flatnonzero(np.diff(bands, prepend=-1))
        self._widths = np.bincount(bands)

    def error_share(self, snr: Floats) -> Floats:
        """Return the variance of the estimate's error over that of the pilots' noise, for pilots
        with these mean SNRs [...]."""
        strengths = snr[..., None] * self._powers
        return np.asarray(np.sum(strengths / (strengths + 1), axis=-1) / self._count)

    def __call__(self, heard: Samples) -> tuple[Samples, Features]:
        """Return the channels and the noise variances [..., rows, tones] of received pilots of that
        shape, from which the pilots' own values have been divided out.

        The noise is the same on all tones, except in bands where it is clearly above the rest.
        """
        coefficients, fitted = heard @ self._analysis, self._fitted
        left = energies(heard - coefficients[..., :fitted] @ self._synthesis[:fitted])
        scale = (self._count / (self._count - fitted) / self._widths).astype(np.float32)
        bands = np.add.reduceat(left, self._edges, axis=-1) * scale
        total = np.vecdot(heard, heard).real[..., None] / np.float32(self._count)
        bands = np.maximum(bands, 1e-7 * total + np.float32(1e-30))
        median = np.sort(bands, axis=-1)[..., (bands.shape[-1] - 1) // 2, None]
        noise = bands.mean(axis=-1, keepdims=True)
        strengths = np.maximum(total - noise, 0.05 * noise) * self._powers
        if fitted < len(self._powers):  # What is left holds some of the channel too.
            strengths = np.maximum(strengths, self._snr * noise * self._powers)
        channels = (coefficients * (strengths / (strengths + noise))) @ self._synthesis
        bands = np.where(bands > _CLEARLY_ABOVE * median, bands, median)
        return channels, bands.repeat(self._widths, axis=-1)
