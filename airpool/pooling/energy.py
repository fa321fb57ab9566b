"""Pooling by energy: a symbol s is sent as √|s| with a random phase, so mean energies add."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from airpool.kernels.elementary import normal
from airpool.pooling.codec import UNCLIPPED, Encoder, relative_powers
from airpool.support.arraytypes import Features, Floats

_BLOCK_VALUES = 2**18


@dataclass(frozen=True)
class EnergyLink:
    """The fading and noise that the server expects of an energy-pooling link.

    Energies are in units of the mean energy at which a unit symbol arrives. `arrivals` [sensors] is
    the share of that energy which each sensor reaches, and `noise` is the complex noise variance on
    a tone. `kurtosis` is E|h|⁴/(E|h|²)²: 1 without fading and 2 under Rayleigh fading.
    """

    arrivals: Floats
    noise: float
    kurtosis: float
    repeats: int
    signed: bool

    def variance(self, total: Features, squares: Features) -> Features:
        """Return the variance of a tone's received energy, averaged over independent repeats.

        If the sensors arrive with mean energies x_k, `total` is Σx and `squares` is Σx². The
        variance is ((Σx + σ²)² + (kurtosis − 2)·Σx²)/repeats.
        """
        spread = np.square(total + self.noise) + (self.kurtosis - 2) * squares
        return np.asarray(np.maximum(spread, 0) / self.repeats)


def tone_energies(symbols: Features, signed: bool) -> list[Features]:
    """Return the energies that carry these symbols, as one array for each tone of a symbol.

    An unsigned symbol has one tone. A signed one has two, and puts its magnitude on the first if it
    is positive, or else on the second.
    """
    return [np.maximum(symbols, 0), np.maximum(-symbols, 0)] if signed else [symbols]


def energy_encoder(
    terms: Features,
    alpha: float,
    scale: Features,
    clipped: bool,
    loads: Floats | None,
    cautious: bool = False,
) -> Encoder:
    """Fit an encoder for energy pooling, s = (f/scale)^α/ν with a mean |s| of 1, to terms
    [objects, sensors, N].

    Nothing is centred, so zeros cost no power. If `clipped`, f/scale is limited to ±1. `loads` is
    the share of its budget that such symbols cost each sensor. If it is given, ν is set so that the
    sensor that needs the most exactly meets its budget, by an estimate that is `cautious` or not as
    in `relative_powers`.
    """
    size = terms.shape[2]
    zeros, ones = np.zeros((1, size), np.float32), np.ones(size, np.float32)
    raw = Encoder(alpha, scale, 1.0 if clipped else UNCLIPPED, zeros, ones)
    power = np.concatenate([np.abs(each).mean(axis=2) for each in _encoded(raw, terms)])
    nu = float(power.mean(dtype=float))
    if loads is not None:
        nu *= float(np.max(relative_powers(power.astype(float), cautious) * loads))
    return replace(raw, nu=ones * np.float32(nu if nu > 1e-30 else 1))


def modelled_sums(encoder: Encoder, terms: Features, link: EnergyLink) -> Features:
    """Draw the summed energies [objects, N] that the server would measure for terms
    [objects, sensors, N], from a statistical model of the link. The noise's mean is subtracted.

    Each tone's energy is a gamma variable of the right mean and variance, by the Wilson–Hilferty
    approximation. The draws are the same at every call, so that candidates are compared fairly.
    """
    rng, parts = np.random.Generator(np.random.SFC64(0)), []
    arrivals = link.arrivals.astype(np.float32)
    for symbols in _encoded(encoder, terms):
        tones = []
        for energies in tone_energies(symbols, link.signed):
            total, squares = arrivals @ energies, arrivals**2 @ np.square(energies)
            mean = total + link.noise
            ninth = link.variance(total, squares) / np.maximum(9 * np.square(mean), 1e-30)
            root = np.maximum(1 - ninth + normal(rng, mean.shape) * np.sqrt(ninth), 0)
            tones.append(mean * root * root * root - link.noise)
        parts.append(tones[0] - tones[1] if link.signed else tones[0])
    return np.concatenate(parts, dtype=np.float32)


def energy_full_scale(encoder: Encoder, vectors: Features) -> Floats:
    """Return the number by which each of `vectors` [sensors, N] must be divided for its symbols to
    have a mean energy |s| of 1.

    The encoder must not clip, and must treat all dimensions alike.
    """
    sizes = np.abs(vectors)
    peak = np.maximum(sizes.max(axis=1), 1e-30)
    moment = np.mean((sizes / peak[:, None]) ** encoder.alpha, axis=1, dtype=float)
    root = (moment / float(encoder.nu[0])) ** (1 / encoder.alpha)
    return np.asarray(peak * root / float(encoder.scale[0]))


def _encoded(encoder: Encoder, terms: Features) -> Iterator[Features]:
    """Encode terms [objects, sensors, N], and yield their symbols a few objects at a time."""
    for batch in np.array_split(terms, min(math.ceil(terms.size / _BLOCK_VALUES), len(terms))):
        yield encoder.symbols(batch.reshape(-1, terms.shape[2])).reshape(batch.shape)
