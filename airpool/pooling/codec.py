"""AirPooling's pre-processing at the sensors and post-processing at the server."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import fdtri

from airpool.kernels import kernel, simd
from airpool.kernels.elementary import normal, powers, raised, rectified_power
from airpool.kernels.simd import FLOAT_LANES as LANES
from airpool.pooling.functions import Pooling
from airpool.pooling.task import thinned
from airpool.pooling.theory import optimal_beta
from airpool.support.arraytypes import Features, Floats
from airpool.support.checks import read_only

_BLOCK = 512  # dimensions that stay in the nearest cache
UNCLIPPED = 1e30  # a ceiling that no feature reaches
_BETA_VALUES = 2**22
_ROUNDING = 1e-13  # a variance under this share of the mean square may be float32's rounding
_UNLIKE_BY_CHANCE = 1e-3  # significance level of the test that sensors differ in power
_FAR_FROM_ZERO = 1e3  # mean square over variance, beyond which float32 sums lose the variance


@dataclass(frozen=True)
class Disturbance:
    """The noise and truncation that the server expects of an analog link.

    `noise` is the variance of the real noise on a sum of unit-power symbols, and `withheld` is the
    share of symbols that sensors do not send because of fades. `loads` [sensors] is the share of
    its power budget that unit-power symbols cost each sensor. If it is unset, the budget limits
    only the sensors' mean power.
    """

    noise: float
    withheld: float = 0.0
    loads: Floats | None = None


@dataclass(frozen=True)
class Encoder:
    """A sensor's mapping from features f to analog symbols, s = (min(f/scale, ceiling)^α − η)/ν.

    `scale` and `nu` are [N], and `eta` is [sensors or 1, N].
    """

    alpha: float
    scale: Features
    ceiling: float
    eta: Features
    nu: Features

    def symbols(self, features: Features) -> Features:
        """Encode features [objects × sensors, N] as analog symbols of the same shape."""
        out = np.empty(features.shape, np.float32)
        self.write(features, out)
        return out

    def write(self, features: Features, out: Features) -> Features:
        """Encode features [rows, N] as analog symbols into the first N columns of `out`, and return
        the symbols' sum over the rows [N]."""
        total = np.zeros(features.shape[1], np.float32)
        ceiling, alpha = np.float32(self.ceiling), np.float32(self.alpha)
        features, eta = np.ascontiguousarray(features, np.float32), np.ascontiguousarray(self.eta)
        _encode(read_only(features), self.scale, ceiling, alpha, eta, self.nu, out, total)
        return total

    def full_scale(self, features: Features) -> Floats:
        """Return the number by which each sensor's features [sensors, N] must be divided for its
        symbols to have unit power.

        The encoder must not clip, and must treat all dimensions alike. With m₁ and m₂ the first two
        moments of f^α, a factor c on f^α gives unit power if c²m₂ − 2cηm₁ + η² = ν².
        """
        values, peak = features, np.ones(1, np.float32)
        if self.alpha > 1:
            peak = np.maximum(features.max(axis=1), 1e-30)
            values = powers(features / peak[:, None], self.alpha)
        first = values.mean(axis=1).astype(float)
        second = np.vecdot(values, values).astype(float) / features.shape[1]
        eta, nu = float(self.mean_eta[0]), float(self.nu[0])
        root = np.sqrt(np.maximum((eta * first) ** 2 + second * (nu**2 - eta**2), 0))
        inverse = second / np.maximum(eta * first + root, 1e-300)
        return np.asarray(peak * inverse ** (1 / self.alpha) / float(self.scale[0]))

    @property
    def mean_eta(self) -> Features:
        """Return the mean η [N] that is subtracted from symbols, averaged over the sensors."""
        return np.asarray(self.eta[0] if len(self.eta) == 1 else self.eta.mean(axis=0))

    def power_sum(self, received: Features, sensors: int) -> Features:
        """Undo the centring and scaling of a received sum of symbols, to get Σ_k (f_k/scale)^α."""
        return np.asarray(received * self.nu + self.mean_eta * np.float32(sensors))


@kernel
def _encode(
    features: Any, scale: Any, ceiling: Any, alpha: Any, eta: Any, nu: Any, out: Any, total: Any
) -> None:
    """Write the symbols (min(f/scale, ceiling)^α − η)/ν of features [rows, N] to `out`, and add
    their sum over the rows to `total` [N]."""
    rows, size = features.shape
    factors, gains = np.empty(_BLOCK, np.float32), np.empty(_BLOCK, np.float32)
    for first in range(0, size, _BLOCK):
        count = min(_BLOCK, size - first)
        for at in range(0, count, LANES):
            simd.store(factors, at, 1 / simd.load_first(scale, first + at, count - at))
            simd.store(gains, at, 1 / simd.load_first(nu, first + at, count - at))
        for row in range(rows):
            source, target = row * size + first, row * out.shape[1] + first
            ahead = size if row < rows - 1 else _BLOCK - row * size
            means = row % len(eta) * size + first
            for at in range(0, count, LANES):
                left = count - at
                for line in (at, at + LANES // 2):  # The next row is too far for auto-prefetch.
                    simd.prefetch(features, source + ahead + line)
                x = simd.load_first(features, source + at, left) * simd.load(factors, at)
                x = simd.minimum(x, ceiling)
                # Values are negative only where alpha is 1.
                x = simd.maximum(x, -ceiling) if alpha == 1 else raised(x, alpha)
                x = (x - simd.load_first(eta, means + at, left)) * simd.load(gains, at)
                simd.store_first(out, target + at, left, x)
                x += simd.load_first(total, first + at, left)
                simd.store_first(total, first + at, left, x)


@dataclass(frozen=True)
class Codec:
    """The sensors' encoder and the server's matching decoder for analog pooling.

    `decode` takes the received sum of symbols [..., N] to the pooled estimate. `settings_count` is
    how many numbers the server must tell the sensors beforehand.
    """

    encoder: Encoder
    decode: Callable[[Features], Features]
    settings_count: int


@dataclass(frozen=True)
class PowerRoot:
    """The paper's decoder, which estimates a pooled value as [(v̂/β)⁺]^(1/α) from the received sum
    v̂ of the features' α-th powers.

    If the values are `signed`, the estimate is v̂/β, with no clipping at zero.
    """

    encoder: Encoder
    sensors: int
    beta: float
    signed: bool

    def __call__(self, received: Features) -> Features:
        """Estimate the pooled values [..., N] from received sums of symbols [..., N]."""
        encoder, sums = self.encoder, np.ascontiguousarray(received, np.float32)
        if sums.shape[-1] != len(encoder.nu):
            raise ValueError(f"there are {sums.shape[-1]} sums for {len(encoder.nu)} dimensions")
        out = np.empty(sums.size, np.float32)
        means, root = encoder.mean_eta, 0.0 if self.signed else 1 / encoder.alpha
        _decode(sums.ravel(), encoder.nu, means, self.sensors, self.beta, root, encoder.scale, out)
        return out.reshape(sums.shape)


@kernel
def _decode(
    sums: Any, nu: Any, eta: Any, sensors: int, beta: float, root: float, scale: Any, out: Any
) -> None:
    """Write the pooled estimates scale·[((sum·ν + K·η)/β)⁺]^root of received sums to `out`.

    If `root` is 0, the estimates are neither clipped at zero nor raised to a power.
    """
    for first in range(0, len(sums), len(nu)):
        for at in range(0, len(nu), LANES):
            left = len(nu) - at
            x = simd.load_first(sums, first + at, left) * simd.load_first(nu, at, left)
            x = (x + simd.load_first(eta, at, left) * sensors) / beta
            if root:
                x = rectified_power(x, np.float32(root))
            simd.store_first(out, first + at, left, x * simd.load_first(scale, at, left))


def fit_encoder(
    terms: Features,
    pooling: Pooling,
    alpha: float,
    scale: Features,
    groups: Any,
    loads: Floats | None,
    ceiling: float = UNCLIPPED,
    centred: bool = True,
    cautious: bool = False,
) -> Encoder:
    """Fit an encoder whose symbols have zero mean and unit power to terms [objects, sensors, N].

    Dimensions with the same number in `groups` [N] share their mean η and scale ν. A group's share
    of the power is proportional to its RMS, which minimises a linear receiver's MSE. Where sensors
    differ by construction, each has its own η. Unless `centred`, η = 0. With `loads`, as in
    `Disturbance`, the power is set so that the sensor that needs the most exactly meets its budget,
    by an estimate that is `cautious` or not as in `relative_powers`.
    """
    size = terms.shape[2]
    raw = Encoder(alpha, scale, ceiling, np.zeros((1, size), np.float32), np.ones(size, np.float32))
    eta, mean_square = _moments(raw, terms, groups, pooling.sensors_differ)
    if not centred:
        eta = np.zeros((1, size))
    variance, floor = mean_square - eta**2, 1e-6 * mean_square.mean()
    if mean_square.mean() > _FAR_FROM_ZERO * variance.mean():
        about_means = replace(raw, eta=eta.astype(np.float32, "C"))
        rest, squares = _moments(about_means, terms, groups, pooling.sensors_differ)
        eta, variance = about_means.eta + rest, squares - rest**2
        if variance.mean() > _ROUNDING * mean_square.mean():  # or else the terms are constant
            floor = 1e-6 * _FAR_FROM_ZERO * variance.mean()
    variance = np.maximum(variance, floor + 1e-60)
    nu = np.sqrt(np.sqrt(variance.mean(axis=0)) / scale)
    nu *= np.sqrt(np.mean(variance / nu**2, axis=1).mean())
    encoder = Encoder(alpha, scale, ceiling, eta.astype(np.float32, "C"), nu.astype(np.float32))
    if loads is None:
        return encoder
    power = np.concatenate([np.vecdot(each, each) for each in _encoded(encoder, terms)])
    most = float(np.max(relative_powers(power.astype(float), cautious) * loads))
    return replace(encoder, nu=encoder.nu * np.float32(math.sqrt(most or 1)))


def _moments(
    encoder: Encoder, terms: Features, groups: Any, by_sensor: bool
) -> tuple[Floats, Floats]:
    """Return the mean and the mean square [sensors or 1, N] of the symbols in each dimension's
    group."""
    first, second = np.zeros((2, *terms.shape[1:]))
    for values in _encoded(encoder, terms):
        first += values.sum(axis=0)
        second += np.einsum("okn,okn->kn", values, values)
    if not by_sensor:
        first, second = first.mean(axis=0, keepdims=True), second.mean(axis=0, keepdims=True)
    counts = np.maximum(np.bincount(groups), 1) * len(terms)
    mean, mean_square = (
        np.array([np.bincount(groups, row) / counts for row in sums])[:, groups]
        for sums in (first, second)
    )
    return mean, mean_square


def _encoded(encoder: Encoder, terms: Features) -> Iterator[Features]:
    """Encode terms [objects, sensors, N], and yield their symbols a few objects at a time."""
    step = max(1, 2**18 // terms[0].size)
    for start in range(0, len(terms), step):
        batch = terms[start : start + step]
        yield encoder.symbols(batch.reshape(-1, terms.shape[2])).reshape(batch.shape)


def relative_powers(power: Floats, cautious: bool = False) -> Floats:
    """Return each sensor's mean power relative to the mean of all, from powers [objects, sensors].

    The largest of K measured means lies above the truth by chance alone. So the result is all ones
    unless Fisher's F-test shows that the sensors' shares of an object's power differ.

    The power of a few codes varies too much for that test to find real differences. A `cautious`
    result is therefore each sensor's own mean, plus its standard error.
    """
    objects, sensors = power.shape
    means = power.mean(axis=0) / max(float(power.mean()), 1e-300)
    if objects < 2 or sensors < 2:
        return means if power.any() else np.ones(sensors)
    if cautious and power.any():
        return np.asarray(means + power.std(axis=0, ddof=1) / power.mean() / math.sqrt(objects))
    shares = power / np.maximum(power.sum(axis=1, keepdims=True), 1e-300)
    between = objects * float(np.var(shares.mean(axis=0), ddof=1))
    rest = shares - shares.mean(axis=0) - shares.mean(axis=1, keepdims=True) + shares.mean()
    freedom = (objects - 1) * (sensors - 1)
    limit = fdtri(sensors - 1, freedom, 1 - _UNLIKE_BY_CHANCE) * np.sum(rest**2) / freedom
    return means if between > limit else np.ones(sensors)


def paper_codec(
    features: Features,
    pooling: Pooling,
    alpha: float,
    loads: Floats | None = None,
    components: bool = False,
    cautious: bool = False,
) -> Codec:
    """Fit the paper's analog encoder and decoder to features [objects, sensors, N].

    The estimate is ĝ = [(Σ f^α + ξ)⁺/β]^(1/α), with one η and ν for all dimensions. Features are
    first divided by their largest value, which only keeps their powers within the range of a float.
    If they are `components`, each has its own η, and a share of the power that follows its RMS.
    """
    terms = pooling.terms(features)
    _, sensors, size = terms.shape
    peak = max(float(terms.max()), -float(terms.min())) or 1.0
    scale, groups = np.full(size, peak, np.float32), np.arange(size) * components
    encoder = fit_encoder(terms, pooling, alpha, scale, groups, loads, cautious=cautious)
    beta = optimal_beta(thinned(terms, _BETA_VALUES), alpha) if pooling.kind == "max" else sensors
    decode = PowerRoot(encoder, sensors, float(beta), pooling.is_signed)
    return Codec(encoder, decode, 1 + (1 + len(encoder.eta)) * (size if components else 1))


def simulate_sum(encoder: Encoder, terms: Features, withheld: float) -> tuple[Features, Features]:
    """Return the sensors' summed symbols for terms [objects, sensors, N], and unit-variance
    Gaussian noise for the caller to scale and add. Both are [objects, N].

    A random share `withheld` of the symbols is left out of the sum, as by truncation. The random
    draws are the same at every call, so that candidate designs are compared fairly.
    """
    rng = np.random.Generator(np.random.SFC64(0))
    parts = []
    for symbols in _encoded(encoder, terms):
        symbols.reshape(-1)[rng.integers(symbols.size, size=_hits(symbols.size, withheld))] = 0
        parts.append(symbols.sum(axis=1))
    sums = np.concatenate(parts)
    return sums, normal(rng, sums.shape)


def _hits(size: int, share: float) -> int:
    """Return how many draws with replacement are expected to hit this `share` of `size` items."""
    return round(-size * math.log1p(-min(share, 0.99)))
