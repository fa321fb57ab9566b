"""Choosing α for the paper's estimator by measuring its error."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from airpool.pooling.codec import Codec, Disturbance, paper_codec, simulate_sum
from airpool.pooling.functions import Pooling
from airpool.pooling.precision import SMALLEST_RANGE, mean_square_error
from airpool.pooling.theory import closed_form_alpha
from airpool.support.arraytypes import Features, Floats
from airpool.support.errors import InputError
from airpool.support.recent import Recent

ALPHAS = 2 ** (np.arange(41) / 8)
CALIBRATION_SNRS = (1.0, 10**0.5, 10.0, 10**1.5, 100.0)
_MAX = Pooling("max")


class Decomposition(NamedTuple):
    """D, D_chan and D_appr of Lemma 3."""

    total: float
    channel: float
    approximation: float


def _checked(features: Any) -> Features:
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
    """Measure the paper's estimator under the paper's noise; `pooling` is "max" or "average"."""
    if pooling not in ("max", "average"):
        raise InputError(f'pooling must be "max" or "average", not {pooling!r}')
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
    """Max-pooling MSE [alphas, noises] along `ALPHAS`, up to where every curve has turned up.
    `kept` holds what does not depend on the noise, for other searches on the same features."""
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
    curve = error_curves(features, [link.noise], link.withheld, link.loads, kept)
    return float(ALPHAS[curve.argmin()])


def search_alpha(features: Any, snr: float) -> float:
    """The α of least max-pooling MSE under the paper's noise, among 2^(i/8) from 1 to 32."""
    return least_error_alpha(_checked(features), Disturbance(1 / snr))


def calibrate_alpha(features: Any, snrs: Sequence[float] = CALIBRATION_SNRS) -> tuple[float, float]:
    """The c₁ and c₂ for which max(1, c₁·α* + c₂) has the least mean MSE over `snrs`."""
    features = _checked(features)
    curves = error_curves(features, [1 / snr for snr in snrs])
    slopes, offsets = np.meshgrid(np.linspace(0, 4, 161), np.linspace(-4, 4, 321))
    error = np.zeros(slopes.shape)
    for snr, curve in zip(snrs, curves.T, strict=True):
        alphas = slopes * closed_form_alpha(features.shape[1], snr).alpha + offsets
        error += np.interp(alphas, ALPHAS[: len(curve)], curve)
    best = np.argmin(error)
    return float(slopes.flat[best]), float(offsets.flat[best])
