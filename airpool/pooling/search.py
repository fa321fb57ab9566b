"""Choosing α for the paper's estimator by measuring its error."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from airpool.pooling.codec import Codec, Disturbance, paper_codec, simulate_sum
from airpool.pooling.functions import Pooling
from airpool.pooling.precision import SMALLEST_RANGE, mean_square_error
from airpool.pooling.theory import check_snr, closed_form_alpha
from airpool.support.arraytypes import Features, Floats
from airpool.support.errors import InputError
from airpool.support.recent import Recent

ALPHAS = 2 ** (np.arange(41) / 8)
CALIBRATION_SNRS = (1.0, 10**0.5, 10.0, 10**1.5, 100.0)
_MAX = Pooling("max")


class Decomposition(NamedTuple):
    """The mean square errors of the paper's Lemma 3: the `total` D, the `channel` noise's D_chan,
    and the function `approximation`'s D_appr."""

    total: float
    channel: float
    approximation: float


def _checked(features: Any) -> Features:
    """Return features as a float32 array [objects, sensors, N]. Raise `InputError` if they have
    another shape, or are negative, not finite or too small for 32-bit floats."""
    array = np.asarray(features, np.float32)
    if array.ndim != 3 or array.size == 0 or not (np.isfinite(array) & (array >= 0)).all():
        raise InputError("features must be finite, not negative, and shaped [objects, sensors, N]")
    if array.max() < SMALLEST_RANGE and np.any(features):
        raise InputError(
            f"the features are all below {SMALLEST_RANGE:g}, which is too small for 32-bit floats; "
            "multiply them by one factor, to bring them near 1"
        )
    return array


def decompose_error(features: Any, alpha: float, snr: float, pooling: str = "max") -> Decomposition:
    """Measure the MSE of the paper's analog pooling, and its parts from noise and approximation.

    The link is the paper's: real Gaussian noise on the sum, with no fading. The noise is the same
    at every call.

    Parameters
    ----------
    features : array, [objects, sensors, N]
        Non-negative features.
    alpha : float
        The exponent α to which sensors raise their features.
    snr : float
        The linear ratio P_rx/σ².
    pooling : {"max", "average"}
        The function that is to be estimated.

    Returns
    -------
    Decomposition
        A named tuple of Lemma 3's three MSEs. `total` (D) is between the noisy estimate and exact
        pooling, `channel` (D_chan) between the noisy and the noiseless estimate, and
        `approximation` (D_appr) between the noiseless estimate and exact pooling.

    Examples
    --------
    A larger α approximates the maximum better, but suffers more from noise:

    >>> features = np.random.default_rng(0).normal(size=(20, 12, 100)).clip(0)
    >>> low, high = (decompose_error(features, alpha, snr=10) for alpha in (2, 8))
    >>> high.approximation < low.approximation, high.channel > low.channel
    (True, True)
    """
    if pooling not in ("max", "average"):
        raise InputError(f'pooling must be "max" or "average", not {pooling!r}')
    check_snr(snr)
    features = _checked(features)
    codec, exact = paper_codec(features, Pooling(pooling), alpha), Pooling(pooling).exact(features)
    sums, noise = simulate_sum(codec.encoder, features, 0)
    clean, noisy = codec.decode(sums), codec.decode(sums + noise * np.float32(snr**-0.5))
    pairs = ((noisy, exact), (noisy, clean), (clean, exact))
    return Decomposition(*(mean_square_error(a, b) for a, b in pairs))


def error_curves(
    features: Features,
    noises: Sequence[float],
    withheld: float = 0.0,
    loads: Floats | None = None,
    kept: Recent | None = None,
) -> Floats:
    """Measure the MSE [alphas, noises] of the paper's max pooling for each exponent in `ALPHAS` and
    each noise variance.

    It stops early, once every curve has risen 30 % above its minimum. `withheld` and `loads` are as
    in `Disturbance`. `kept` caches what does not depend on the noise, for other searches on the
    same features.
    """
    exact, rows, kept = _MAX.exact(features), [], kept or Recent(0)

    def without_noise(alpha: float) -> tuple[Codec, Features, Features]:
        codec = paper_codec(features, _MAX, alpha, loads)
        return codec, *simulate_sum(codec.encoder, features, withheld)

    for alpha in ALPHAS:
        key = alpha, withheld, None if loads is None else loads.tobytes()
        codec, sums, noise = kept.get(key, functools.partial(without_noise, alpha))
        estimates = (codec.decode(sums + noise * np.float32(math.sqrt(n))) for n in noises)
        rows.append([mean_square_error(each, exact) for each in estimates])
        if (rows[-1] >= 1.3 * np.min(rows, axis=0)).all():
            break
    return np.array(rows)


def least_error_alpha(features: Features, link: Disturbance, kept: Recent | None = None) -> float:
    """Return the exponent in `ALPHAS` that gives the paper's max pooling the least MSE under this
    link's noise and truncation."""
    curve = error_curves(features, [link.noise], link.withheld, link.loads, kept)
    return float(ALPHAS[curve.argmin()])


def search_alpha(features: Any, snr: float) -> float:
    """Find by brute force the exponent α that gives the paper's max pooling the least MSE.

    The link is the paper's: real Gaussian noise on the sum, with no fading.

    Parameters
    ----------
    features : array, [objects, sensors, N]
        Non-negative features.
    snr : float
        The linear ratio P_rx/σ².

    Returns
    -------
    float
        The best of the values 2^(i/8) from 1 to 32.

    Examples
    --------
    A higher SNR allows a larger α:

    >>> features = np.random.default_rng(0).normal(size=(20, 12, 100)).clip(0)
    >>> search_alpha(features, snr=10) < search_alpha(features, snr=1000)
    True
    """
    check_snr(snr)
    return least_error_alpha(_checked(features), Disturbance(1 / snr))


def calibrate_alpha(features: Any, snrs: Sequence[float] = CALIBRATION_SNRS) -> tuple[float, float]:
    """Fit the paper's linear correction of the closed-form exponent α* to these features.

    Parameters
    ----------
    features : array, [objects, sensors, N]
        Non-negative features.
    snrs : sequence of float, optional
        The linear ratios P_rx/σ² to fit for. By default they are 0, 5, 10, 15 and 20 dB.

    Returns
    -------
    c1, c2 : float
        The slope, from 0 to 4, and the offset, from −4 to 4, for which α = max(1, c₁·α* + c₂)
        gives max pooling the least mean MSE over `snrs`. α* is from `closed_form_alpha`.

    Examples
    --------
    >>> features = np.random.default_rng(0).normal(size=(20, 12, 100)).clip(0)
    >>> c1, c2 = calibrate_alpha(features)
    >>> alpha = closed_form_alpha(12, snr=100).alpha
    >>> plain, fitted = (decompose_error(features, a, snr=100) for a in (alpha, c1 * alpha + c2))
    >>> fitted.total < plain.total
    True
    """
    for snr in snrs:
        check_snr(snr)
    features = _checked(features)
    curves = error_curves(features, [1 / snr for snr in snrs])
    slopes, offsets = np.meshgrid(np.linspace(0, 4, 161), np.linspace(-4, 4, 321))
    error = np.zeros(slopes.shape)
    for snr, curve in zip(snrs, curves.T, strict=True):
        alphas = slopes * closed_form_alpha(features.shape[1], snr).alpha + offsets
        error += np.interp(alphas, ALPHAS[: len(curve)], curve)
    best = np.argmin(error)
    return float(slopes.flat[best]), float(offsets.flat[best])
