"""One receive combiner for many sensors, each of which then inverts its combined channel."""

import math
from typing import Any

import numpy as np

from airpool.kernels import inlined, kernel
from airpool.support.arraytypes import Floats, Gains, Samples

_SOFT_STARTS, _MOST_STARTS = 4, 24
_SOFTENINGS = (0.5, 0.1)  # of the mean gain; a soft start passes through these floors
_SOFT_STEPS, _FINAL_STEPS, _POLISHING_STEPS = 5, 12, 60
_SETTLED = 1e-4  # the descent stops when a step lowers the cost by less than this share
_PHASES = np.exp(2j * np.pi * np.random.default_rng(11).random((_MOST_STARTS, 509)))


def least_power_combiner(channels: Gains, weights: Floats, floor: float) -> Samples:
    """Return the receive combiner that minimises the sensors' total power for channel inversion.

    It is the unit vector m [..., antennas] of least Σ_k w_k/(|mᴴh_k|² + floor), for `channels`
    [..., antennas, k] and `weights` [k].

    The problem has many local minima, so conjugate gradients on the sphere run from several starts.
    Some pass through higher floors first, which smooth the minima away. With few antennas the
    minima differ most and cost least, so more starts are tried.
    """
    flat = channels.reshape(-1, *channels.shape[-2:])
    planes = np.ascontiguousarray(np.stack([flat.real, flat.imag], axis=1), np.float32)
    combiners = np.empty(flat.shape[:2], np.complex128)
    starts = _SOFT_STARTS + max(2, 2 * (_MOST_STARTS - _SOFT_STARTS) // max(flat.shape[1], 2))
    _solve(planes, np.asarray(weights, np.float32), float(floor), _PHASES[:starts], combiners)
    return combiners.astype(np.complex64).reshape(channels.shape[:-1])


@kernel
def _solve(planes: Any, given: Any, floor: float, phases: Any, combiners: Any) -> None:
    """Fill `combiners` with the receive combiner of least inversion power for each set of channels.

    It descends from one start for each row of `phases`, and refines the best. `planes`
    [problems, 2, antennas, k] holds the channels' real and imaginary parts, and `given` the
    sensors' weights.
    """
    antennas, count = planes.shape[2:]
    weights, norms = np.empty(count, np.float32), np.empty(count, np.float32)
    work, m = np.empty((3, 2, count), np.float32), np.empty(antennas, np.complex128)
    for problem in range(len(planes)):
        h, best, gain = planes[problem], combiners[problem], 0.0
        for k in range(count):
            norm = 0.0
            for a in range(antennas):
                norm += h[0, a, k] ** 2 + h[1, a, k] ** 2
            norms[k], weights[k] = max(norm, 1e-20), given[k] * (norm > 1e-20)
            gain += weights[k] * norm / (antennas * count)
        for a in range(antennas):
            best[a] = a == 0
        if gain == 0:
            continue
        least = 1e300
        for start in range(len(phases)):
            for k in range(count):
                share = phases[start, k % phases.shape[1]] * (weights[k] > 0) / math.sqrt(norms[k])
                work[0, 0, k], work[0, 1, k] = share.real, share.imag
            _weighted_sum(h, work[0], m)
            m[0] += 1e-9
            cost = 0.0
            for stage in range(len(_SOFTENINGS) * (start >= _SOFT_STARTS), len(_SOFTENINGS) + 1):
                soft = stage < len(_SOFTENINGS)
                raised = floor + (gain * _SOFTENINGS[stage] if soft else 0.0)
                cost = _descend(h, weights, raised, _SOFT_STEPS if soft else _FINAL_STEPS, m, work)
            if cost < least:
                least = cost
                for a in range(antennas):
                    best[a] = m[a]
        _descend(h, weights, floor, _POLISHING_STEPS, best, work)


@kernel
def _descend(h: Any, weights: Any, floor: float, steps: int, m: Any, work: Any) -> float:
    """Improve the receive combiner `m` in place by conjugate gradients, and return its cost.

    The cost is the weighted power that inverting the channels takes. The method is Polak and
    Ribière's.
    """
    z, moved, pull = work[0], work[1], work[2]
    downhill, before = np.empty(len(m), np.complex128), np.zeros(len(m), np.complex128)
    direction, step, low = np.zeros(len(m), np.complex128), 0.2, np.float32(floor)
    _normalise(m)
    _combine(h, m, z)
    cost = _cost(z, z, 0.0, weights, low)
    for _ in range(steps):
        for k in range(len(weights)):
            factor = weights[k] / (z[0, k] ** 2 + z[1, k] ** 2 + low) ** 2
            pull[0, k], pull[1, k] = factor * z[0, k], -factor * z[1, k]
        _weighted_sum(h, pull, downhill)
        _make_tangent(downhill, m)
        size, last = _dot(downhill, downhill).real, _dot(before, before).real
        kept = max(size - _dot(before, downhill).real, 0.0) / last if last > 0 else 0.0
        _make_tangent(direction, m)
        if size + kept * _dot(direction, downhill).real <= 0:
            kept = 0.0
        for a in range(len(m)):
            direction[a], before[a] = downhill[a] + kept * direction[a], downhill[a]
        length = math.sqrt(_dot(direction, direction).real)
        if length < 1e-9 * cost:
            break
        _combine(h, direction, moved)
        for k in range(len(weights)):
            moved[0, k], moved[1, k] = moved[0, k] / length, moved[1, k] / length
        # Step to the minimum of the parabola through the cost, its slope and one trial step.
        # Shorten the step until the cost falls.
        slope = 2 * _dot(direction, downhill).real / length
        bend = _cost(z, moved, step, weights, low) - cost + slope * step
        step = min(max(slope * step**2 / max(2 * bend, 1e-30), step / 8), 3 * step, 1.0)
        tried = _cost(z, moved, step, weights, low)
        while tried >= cost and step > 1e-5:
            step /= 3
            tried = _cost(z, moved, step, weights, low)
        if tried >= cost:
            break
        shrink = 1 / math.sqrt(1 + step**2)
        for a in range(len(m)):
            m[a] = (m[a] + step / length * direction[a]) * shrink
        for k in range(len(weights)):
            z[0, k] = (z[0, k] + np.float32(step) * moved[0, k]) * np.float32(shrink)
            z[1, k] = (z[1, k] + np.float32(step) * moved[1, k]) * np.float32(shrink)
        cost, gained = tried, cost - tried
        if gained < _SETTLED * cost:
            break
    return float(cost)


@inlined
def _cost(z: Any, moved: Any, step: float, weights: Any, floor: Any) -> Any:
    """Return the weighted channel inversion power of a combiner after a trial step.

    The combiner's outputs are then z + step·moved, and are rescaled for a combiner of unit length.
    """
    along, shrink, total = np.float32(step), np.float32(1 / (1 + step**2)), np.float32(0)
    for k in range(len(weights)):
        real, imaginary = z[0, k] + along * moved[0, k], z[1, k] + along * moved[1, k]
        total += weights[k] / ((real * real + imaginary * imaginary) * shrink + floor)
    return np.float64(total)


@inlined
def _combine(h: Any, m: Any, z: Any) -> None:
    """Write each sensor's combined channel z = mᴴh, for the receive combiner `m`, to `z`."""
    for k in range(z.shape[1]):
        z[0, k] = z[1, k] = 0
    for a in range(len(m)):
        real, imaginary = np.float32(m[a].real), np.float32(m[a].imag)
        for k in range(z.shape[1]):
            z[0, k] += real * h[0, a, k] + imaginary * h[1, a, k]
            z[1, k] += real * h[1, a, k] - imaginary * h[0, a, k]


@inlined
def _weighted_sum(h: Any, shares: Any, out: Any) -> None:
    """Write the weighted sum Σ_k shares_k·h_k of the sensors' channel vectors to `out`."""
    for a in range(len(out)):
        real = imaginary = np.float32(0)
        for k in range(shares.shape[1]):
            real += shares[0, k] * h[0, a, k] - shares[1, k] * h[1, a, k]
            imaginary += shares[0, k] * h[1, a, k] + shares[1, k] * h[0, a, k]
        out[a] = complex(real, imaginary)


@inlined
def _dot(a: Any, b: Any) -> complex:
    """Return the complex inner product aᴴb."""
    total = 0j
    for i in range(len(a)):
        total += a[i].conjugate() * b[i]
    return total


@inlined
def _make_tangent(vector: Any, m: Any) -> None:
    """Remove from `vector`, in place, its component along the unit vector `m`."""
    along = _dot(m, vector)
    for a in range(len(m)):
        vector[a] -= along * m[a]


@inlined
def _normalise(m: Any) -> None:
    """Scale a complex vector to unit length, in place."""
    factor = 1 / math.sqrt(_dot(m, m).real)
    for a in range(len(m)):
        m[a] *= factor
