"""The sum of K delayed, filtered and rotated waveforms."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from airpool.arraytypes import Floats, Samples
from airpool.kernels import kernel, simd
from airpool.phy.interpolation import PHASES, polyphase_table

_STEP = simd.FLOAT_LANES // 2  # complex samples in a vector
_MAX_BLOCK = 1024
_MAX_DRIFT = 0.002  # samples of delay within a block
_BLOCKS_PER_KNOT = 8


@dataclass(frozen=True)
class Paths:
    """What happens to each of several waveforms x on its way to output sample n:

    y[n] = exp(j(phase + frequency·n)) · Σ_l taps(n)[l] · x(n − l − delay − drift·n)

    `taps` is [waveforms, knots, taps]: one knot for a still channel, or else a knot every
    `knot_spacing` samples, joined by straight lines. The rest are [waveforms], in samples and
    radians. `reach` is that of the interpolator which reads x between its samples.
    """

    taps: Samples
    knot_spacing: float
    delay: Floats
    drift: Floats
    frequency: Floats
    phase: Floats
    reach: int


def superpose(waveforms: Samples, paths: Paths, out: Samples, first: int = 0) -> None:
    """Add `waveforms` [count, time], sent over paths `first` onward, to `out` [time]."""
    _propagate(waveforms, paths, first, len(waveforms), out[None])


def propagate_apart(waveform: Samples, paths: Paths, out: Samples) -> None:
    """Add one waveform [time], sent over every path, to that path's row of `out` [paths, time]."""
    _propagate(waveform[None], paths, 0, len(out), out)


def _propagate(waveforms: Samples, paths: Paths, first: int, count: int, out: Samples) -> None:
    if first + count > len(paths.delay):
        raise ValueError("there are more waveforms than paths")
    _filter_and_add(
        np.ascontiguousarray(waveforms, np.complex64).view(np.float32),
        paths.taps,
        float(paths.knot_spacing),
        paths.delay,
        paths.drift,
        paths.frequency,
        paths.phase,
        polyphase_table(paths.reach),
        first,
        count,
        out.view(np.float32),
    )


@kernel
def _filter_and_add(
    waveforms: Any,
    taps: Any,
    knot_spacing: float,
    delay: Any,
    drift: Any,
    frequency: Any,
    phase: Any,
    table: Any,
    first: int,
    count: int,
    out: Any,
) -> None:
    """Work in blocks short enough that the taps and the delay are constant within each."""
    knots, tap_count, sinc_count = taps.shape[1], taps.shape[2], table.shape[1]
    length = out.shape[1] // 2
    merged = np.empty(tap_count + sinc_count, np.complex64)
    window = np.empty(2 * (_MAX_BLOCK + tap_count + sinc_count), np.float32)
    cosines = np.empty(2 * _MAX_BLOCK, np.float32)
    sines = np.empty(2 * _MAX_BLOCK, np.float32)
    tail = np.empty(2 * _STEP, np.float32)
    for index in range(count):
        path = first + index
        x, y = waveforms[min(index, len(waveforms) - 1)], out[min(index, len(out) - 1)]
        longest = min(_MAX_BLOCK, length + _STEP - 1, _MAX_DRIFT / max(abs(drift[path]), 1e-12))
        if knots > 1:
            longest = min(longest, knot_spacing / _BLOCKS_PER_KNOT)
        block = max(int(longest) // _STEP, 1) * _STEP
        rotating = abs(frequency[path]) * length > 1e-7
        if rotating:
            turn, step = 1 + 0j, complex(math.cos(frequency[path]), math.sin(frequency[path]))
            for i in range(block):
                cosines[2 * i] = cosines[2 * i + 1] = turn.real
                sines[2 * i] = sines[2 * i + 1] = turn.imag
                turn *= step

        for start in range(0, length, block):
            size = min(block, length - start)
            centre = start + (size - 1) / 2
            now = delay[path] + drift[path] * centre
            whole = math.floor(now + 1e-6)
            fraction = max(now - whole, 0.0) * PHASES
            between = fraction > 1e-6 * PHASES
            row = int(fraction)
            used = tap_count + sinc_count - 1 if between else tap_count
            knot = min(int(centre / knot_spacing), max(knots - 2, 0))
            later, along = min(knot + 1, knots - 1), np.float32(centre / knot_spacing - knot)
            angle = phase[path] + frequency[path] * start
            carrier = np.complex64(complex(math.cos(angle), math.sin(angle)))
            for i in range(used):
                merged[i] = 0
            for i in range(tap_count):
                tap = taps[path, knot, i]
                tap = (tap + along * (taps[path, later, i] - tap)) * carrier
                if between:
                    blend = np.float32(fraction - row)
                    for j in range(sinc_count):
                        merged[i + j] += tap * (
                            table[row, j] + blend * (table[row + 1, j] - table[row, j])
                        )
                else:
                    merged[i] = tap
            if between:
                whole -= sinc_count // 2 - 1

            # `source[origin:]` holds the input from the oldest sample that this block reads.
            origin, span = 2 * (start - whole - used + 1), 2 * (block + used - 1)
            if origin >= len(x) or origin + span <= 0:
                continue
            source = x
            if origin < 0 or origin + span > len(x):
                for i in range(span):
                    window[i] = x[origin + i] if 0 <= origin + i < len(x) else 0
                source, origin = window, 0
            for lane in range(0, 2 * size, 2 * _STEP):
                by_real = by_imaginary = simd.splat(np.float32(0))
                newest = origin + lane + 2 * (used - 1)
                for i in range(used):
                    values = simd.load(source, newest - 2 * i)
                    by_real = simd.multiply_add(values, simd.splat(merged[i].real), by_real)
                    by_imaginary = simd.multiply_add(
                        values, simd.splat(merged[i].imag), by_imaginary
                    )
                total = simd.add_floats(by_real, simd.times_j(by_imaginary))
                if rotating:
                    turned = simd.multiply_floats(total, simd.load(cosines, lane))
                    total = simd.multiply_add(simd.times_j(total), simd.load(sines, lane), turned)
                target = 2 * start + lane
                if target + 2 * _STEP <= len(y):
                    simd.store(y, target, simd.add_floats(simd.load(y, target), total))
                else:
                    simd.store(tail, 0, total)
                    for i in range(len(y) - target):
                        y[target + i] += tail[i]
