"""The sum of K delayed, filtered and rotated waveforms."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from airpool.kernels import inlined, kernel, simd
from airpool.kernels.elementary import phasor
from airpool.kernels.simd import FLOAT_LANES as LANES
from airpool.phy.channel.interpolation import PHASES, polyphase_table
from airpool.support.arraytypes import Floats, Samples

_STEP = LANES // 2  # complex samples in a vector
_MAX_BLOCK = 1024
_MAX_DRIFT = 0.002  # samples by which the delay may change within a block
_UNSEEN_DRIFT = 2e-5  # the same, over a stretch of blocks that share their delayed input
_BLOCKS_PER_KNOT = 8


@dataclass(frozen=True)
class Paths:
    """The channel, delay and carrier offset between each of several waveforms and a receiver.

    A waveform x adds this to output sample n:

    y[n] = exp(j(phase + frequency·n)) · Σ_l taps(n)[l] · x(n − l − delay − drift·n)

    `taps` is [waveforms, antennas, knots, taps]: one knot for a static channel, or else a knot
    every `knot_spacing` samples, joined by straight lines. The rest are [waveforms], in samples and
    radians. `reach` is the half-length of the interpolator which reads x between its samples.
    """

    taps: Samples
    knot_spacing: float
    delay: Floats
    drift: Floats
    frequency: Floats
    phase: Floats
    reach: int

    def at(self, antenna: int) -> "Paths":
        """Return a copy of these propagation paths that keeps only one of the server's antennas."""
        return replace(self, taps=np.ascontiguousarray(self.taps[:, antenna : antenna + 1]))


def superpose(waveforms: Samples, paths: Paths, out: Samples, first: int = 0) -> None:
    """Send each waveform through its own channel, and add their sum to `out` [antennas, time].

    `waveforms` [count, time] use the entries of `paths` from `first` onward.
    """
    _propagate(waveforms, paths, first, len(waveforms), out[None])


def propagate_apart(waveform: Samples, paths: Paths, out: Samples, first: int = 0) -> None:
    """Send one waveform through each channel in `paths`, and add the results to separate outputs.

    `waveform` is [time], and `out` is [paths, antennas, time]. The paths are taken from `first` on.
    """
    _propagate(waveform[None], paths, first, len(out), out)


def propagate_each(waveforms: Samples, paths: Paths, out: Samples) -> None:
    """Send each of the `waveforms` [paths, time] through its own channel, and add it to its own
    output in `out` [paths, antennas, time]."""
    _propagate(waveforms, paths, 0, len(out), out)


def _propagate(waveforms: Samples, paths: Paths, first: int, count: int, out: Samples) -> None:
    """Send waveforms through `count` of the channels in `paths`, and add what arrives to `out`.

    The channels start at `first`. A single waveform, or a single output, is shared by all of them.
    """
    if first + count > len(paths.delay) or out.shape[1] != paths.taps.shape[1]:
        raise ValueError("there are more waveforms than paths, or the antennas differ")
    _filter_and_add(
        np.ascontiguousarray(waveforms, np.complex64).view(np.float32),
        np.ascontiguousarray(paths.taps).view(np.float32),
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
    """Delay, filter and frequency-shift each waveform as its channel does, and add it to `out`.

    It works in blocks short enough that the taps and the delay are constant within each. The
    antennas, and a stretch of blocks, share their delayed samples. Complex arrays are passed as
    interleaved floats.
    """
    knots, tap_count, sinc_count = taps.shape[2], taps.shape[3] // 2, table.shape[1]
    length, room = out.shape[2] // 2, 2 * (_MAX_BLOCK + _STEP + tap_count + sinc_count)
    current, sinc = np.empty(2 * tap_count + LANES, np.float32), np.empty(sinc_count, np.float32)
    window, delayed = np.empty(room, np.float32), np.empty(room, np.float32)
    cosines, sines = np.empty(room, np.float32), np.empty(room, np.float32)
    for index in range(count):
        path = first + index
        x, heard = waveforms[min(index, len(waveforms) - 1)], out[min(index, len(out) - 1)]
        longest = min(_MAX_BLOCK, length + _STEP - 1, _MAX_DRIFT / max(abs(drift[path]), 1e-12))
        if knots > 1:
            longest = min(longest, knot_spacing / _BLOCKS_PER_KNOT)
        block = max(int(longest) // _STEP, 1) * _STEP
        unseen = min(_MAX_BLOCK, _UNSEEN_DRIFT / max(abs(drift[path]), 1e-12))
        stretch = max(int(unseen) // block, 1) * block
        rotating = abs(frequency[path]) * length > 1e-7
        if rotating:
            _tabulate_turns(frequency[path], block, cosines, sines)

        turn, stride = phasor(phase[path]), phasor(frequency[path] * block)
        for start in range(0, length, stretch):
            size = min(stretch, length - start)
            now = delay[path] + drift[path] * (start + (size - 1) / 2)
            whole = math.floor(now + 1e-6)
            fraction = max(now - whole, 0.0) * PHASES
            between = fraction > 1e-6 * PHASES

            # `source[origin:]` holds the input from the oldest sample that this stretch reads.
            needed = _whole_vectors(2 * size) + 2 * (tap_count - 1)
            origin, span = 2 * (start - whole - tap_count + 1), needed
            if between:
                origin, span = origin - sinc_count, _whole_vectors(needed) + 2 * (sinc_count - 1)
            if origin >= len(x) or origin + span <= 0:
                turn = phasor(phase[path] + frequency[path] * (start + stretch))
                continue
            source = x
            if origin < 0 or origin + span > len(x):
                _copy_padded(x, origin, window[:span])
                source, origin = window, 0
            if between:
                row = int(fraction)
                blend = np.float32(fraction - row)
                for i in range(sinc_count):
                    sinc[i] = table[row, i] + blend * (table[row + 1, i] - table[row, i])
                _interpolate(source, origin, sinc, needed, delayed)
                source, origin = delayed, 0

            for offset in range(0, size, block):
                floats = 2 * min(block, size - offset)
                position = (start + offset + (floats / 2 - 1) / 2) / knot_spacing
                knot = min(int(position), max(knots - 2, 0))
                along, step = np.float32(position - knot), 2 * tap_count * (knots > 1)
                for antenna in range(heard.shape[0]):
                    own = ((path * heard.shape[0] + antenna) * knots + knot) * 2 * tap_count
                    for at in range(0, 2 * tap_count, LANES):
                        early = simd.load_first(taps, own + at, taps.size - own - at)
                        late = simd.load_first(taps, own + step + at, taps.size - own - step - at)
                        tap = early + (late - early) * along
                        simd.store(current, at, simd.plus_j(tap * turn.real, tap * turn.imag))
                    target = 2 * (antenna * length + start + offset)
                    for lane in range(0, floats, LANES):
                        total = _filtered(source, origin + 2 * offset + lane, current, tap_count)
                        if rotating:
                            cosine, sine = simd.load(cosines, lane), simd.load(sines, lane)
                            total = simd.plus_j(total * cosine, total * sine)
                        total += simd.load_first(heard, target + lane, floats - lane)
                        simd.store_first(heard, target + lane, floats - lane, total)
                turn *= stride


@inlined
def _whole_vectors(floats: int) -> int:
    """Round a number of floats up to a multiple of the SIMD vector's length."""
    return (floats + LANES - 1) // LANES * LANES


@inlined
def _tabulate_turns(frequency: float, count: int, cosines: Any, sines: Any) -> None:
    """Fill `cosines` and `sines` with cos and sin of frequency·n, for n < count.

    Each value is written twice in a row, to line up with interleaved I and Q.
    """
    turn, step = 1 + 0j, phasor(frequency)
    for i in range(_STEP):
        cosines[2 * i] = cosines[2 * i + 1] = turn.real
        sines[2 * i] = sines[2 * i + 1] = turn.imag
        turn *= step
    cosine, sine, step = simd.load(cosines, 0), simd.load(sines, 0), turn
    for lane in range(LANES, 2 * count, LANES):
        simd.store(cosines, lane, cosine * turn.real - sine * turn.imag)
        simd.store(sines, lane, sine * turn.real + cosine * turn.imag)
        turn *= step


@inlined
def _copy_padded(x: Any, origin: int, window: Any) -> None:
    """Fill `window` from `x`, starting at index `origin`, with zeros beyond the ends of `x`."""
    for i in range(len(window)):
        window[i] = 0
    inside, target = x[max(origin, 0) : origin + len(window)], window[max(-origin, 0) :]
    for i in range(len(inside)):
        target[i] = inside[i]


@inlined
def _interpolate(source: Any, origin: int, sinc: Any, floats: int, out: Any) -> None:
    """Delay complex samples by a fraction of a sample, by filtering them with the real taps `sinc`.

    The number of taps must be even. Two running sums keep more multipliers busy than one.
    """
    for lane in range(0, floats, LANES):
        even = odd = simd.splat(np.float32(0))
        newest = origin + lane + 2 * (len(sinc) - 1)
        for i in range(len(sinc) // 2):
            even += simd.load(source, newest - 4 * i) * sinc[2 * i]
            odd += simd.load(source, newest - 4 * i - 2) * sinc[2 * i + 1]
        simd.store(out, lane, even + odd)


@inlined
def _filtered(source: Any, origin: int, taps: Any, count: int) -> Any:
    """Return one SIMD vector of the output of an FIR filter with `count` complex taps."""
    by_real = by_imaginary = simd.splat(np.float32(0))
    for i in range(count):
        values = simd.load(source, origin + 2 * (count - 1 - i))
        by_real += values * taps[2 * i]
        by_imaginary += values * taps[2 * i + 1]
    return simd.plus_j(by_real, by_imaginary)
