"""Pooling by energy: a symbol s is sent as √|s| with a random phase, so mean energies add."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from airpool.kernels.elementary import normal
from airpool.pooling.codec import Encoder, relative_powers
from airpool.support.arraytypes import Features, Floats

_UNCLIPPED = 1e30
_BLOCK_VALUES = 2**18


@dataclass(frozen=True)
class EnergyLink:
    """The link as the server can expect it, in units of the energy at which a unit symbol arrives.

    `arrivals` [sensors] is each sensor's share of that energy, `noise` the complex variance on a
    tone, and `kurtosis` is E|h|⁴/(E|h|²)²: 1 without fading and 2 under Rayleigh's.
    """

    arrivals: Floats
    noise: float
    kurtosis: float
    repeats: int
    signed: bool

    def variance(self, total: Features, squares: Features) -> Features:
        """Of a tone's energy over independent repeats, for mean energies x_k with these Σx and Σx²:

        ((Σx + σ²)² + (kurtosis − 2)·Σx²)/repeats.
        """
        spread = np.square(total + self.noise) + (self.kurtosis - 2) * squares
        return np.asarray(np.maximum(spread, 0) / self.repeats)


def tone_energies(symbols: Features, signed: bool) -> list[Features]:
    """A signed symbol lights the first of two tones if it is positive, and else the second."""
    return [np.maximum(symbols, 0), np.maximum(-symbols, 0)] if signed else [symbols]


def energy_encoder(
    terms: Features, alpha: float, scale: Features, clipped: bool, loads: Floats | None
) -> Encoder:
    """s = (f/scale)^α/ν with a mean |s| of 1, from terms [objects, sensors, N]. Nothing is centred,
    so zeros cost no power.

    With `loads`, the share of its budget that such symbols cost each sensor, the sensor that needs
    the most has exactly its budget.
    """
    size = terms.shape[2]
    zeros, ones = np.zeros((1, size), np.float32), np.ones(size, np.float32)
    raw = Encoder(alpha, scale, 1.0 if clipped else _UNCLIPPED, zeros, ones)
    power = np.concatenate([np.abs(each).mean(axis=2) for each in _encoded(raw, terms)])
    nu = float(power.mean(dtype=float))
    if loads is not None:
        nu *= float(np.max(relative_powers(power.astype(float)) * loads))
    return replace(raw, nu=ones * np.float32(nu if nu > 1e-30 else 1))


def modelled_sums(encoder: Encoder, terms: Features, link: EnergyLink) -> Features:
    """What the server would measure [objects, N] for terms [objects, sensors, N], less the noise's
    mean.

    Each tone's energy is a gamma variable of the right mean and variance, by Wilson and Hilferty's
    cube. The draws are the same at every call, so that candidates are compared on equal luck.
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
    """The divisor at which each of `vectors` [sensors, N] has a mean |s| of 1, for an encoder that
    does not clip and treats all dimensions alike."""
    sizes = np.abs(vectors)
    peak = np.maximum(sizes.max(axis=1), 1e-30)
    moment = np.mean((sizes / peak[:, None]) ** encoder.alpha, axis=1, dtype=float)
    root = (moment / float(encoder.nu[0])) ** (1 / encoder.alpha)
    return np.asarray(peak * root / float(encoder.scale[0]))


def _encoded(encoder: Encoder, terms: Features) -> Iterator[Features]:
    """The symbols of terms [objects, sensors, N], a few objects at a time."""
    for batch in np.array_split(terms, min(math.ceil(terms.size / _BLOCK_VALUES), len(terms))):
        yield encoder.symbols(batch.reshape(-1, terms.shape[2])).reshape(batch.shape)
