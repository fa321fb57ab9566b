"""Rapp's model of a power amplifier, with AM/PM conversion, run oversampled.

A burst of N samples is interpolated ideally, amplified, and cut back to its band. At U times the
rate that is the mean, over the time advances p/U, of advancing the burst, amplifying it and
delaying it again. So no FFT is longer than N, and the advance of 0 needs none.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from airpool.kernels import inlined, kernel, simd
from airpool.kernels.elementary import cosine_sine, exp2, log2
from airpool.kernels.lane_fft import LANES, ROW, get, put, times
from airpool.kernels.long_fft import LongFft, as_pairs, multiply, out_of_strips
from airpool.support.arraytypes import Features, Floats, Indices, Samples


class Curve(NamedTuple):
    """A memoryless amplifier's response to the input power u, over its `saturation` power.

    The amplitude gain is (1 + u^p)^(−1/2p), where p is the `smoothness`. The phase shift is
    `am_pm`·2u/(1 + u) radians.
    """

    saturation: float
    smoothness: float
    am_pm: float = 0.0

    def gain(self, power: NDArray[Any]) -> NDArray[Any]:
        """Return the complex gain at each of these input powers."""
        drive = np.maximum(np.asarray(power, float) / self.saturation, 1e-300)
        loss = np.logaddexp(0, self.smoothness * np.log(drive)) / (2 * self.smoothness)
        return np.asarray(np.exp(2j * self.am_pm * drive / (1 + drive) - loss))

    def apply(self, table: Features, drives: Floats, rows: Indices, out: Features) -> None:
        """Amplify the bursts of an FFT table, as if each had `drives` [bursts] times its power.

        The output is not scaled by the drive. Its rows are put in the order `rows`.
        """
        _saturate(table, drives / self.saturation, float(self.smoothness), self.am_pm, rows, out)


def amplify(
    samples: Samples, saturation: float, smoothness: float, oversampling: int, am_pm: float = 0.0
) -> Samples:
    """Pass bursts [bursts, time] through the amplifier's `Curve`, at an oversampled rate.

    The output is cut back to the input's band. Bursts are padded with zeros to a fast FFT length
    and taken as periodic.
    """
    fft = LongFft.of(scipy.fft.next_fast_len(samples.shape[1]), oversampling)
    curve, pairs = Curve(saturation, smoothness, am_pm), as_pairs(samples)
    out, most = np.empty_like(pairs), next(fft.groups(max(len(pairs), 1))).stop
    in_time, in_frequency = fft.time.tables(3, most), fft.frequency.tables(3, most)
    for own in fft.groups(len(pairs)):
        drives = np.ones(own.stop - own.start)
        burst, shifted, ready = (table[: len(drives)] for table in in_time)
        spectrum, work, total = (table[: len(drives)] for table in in_frequency)
        fft.load(pairs[own], burst, ready)
        if oversampling > 1:
            fft.forward(ready, spectrum)
            for phase in range(1, oversampling):
                fft.advance(spectrum, phase, work, shifted)
                curve.apply(shifted, drives, fft.time.rows, ready)
                fft.forward(ready, work)
                multiply(work, fft.ramps[phase], -1.0, fft.frequency.rows, phase > 1, total)
            fft.inverse(total, shifted)
        curve.apply(burst, drives, np.arange(len(fft.time.rows)), burst)
        out_of_strips(burst, shifted, 1 / oversampling, fft.columns, out[own])
    return out.view(np.complex64)


@kernel
def _saturate(
    table: Any, inverses: Any, smoothness: float, am_pm: float, rows: Any, out: Any
) -> None:
    """Apply the amplifier's curve to every sample of `table`, and write the result to `out`.

    `inverses` [bursts] are 1 over the saturation power, and `rows` is the order of the output's.
    """
    bursts, strips, down = table.shape[:3]
    for strip in range(bursts * strips):
        first, inverse = strip * down * ROW, np.float32(inverses[strip // strips])
        for row in range(down):
            a, b = get(table, first + row * ROW, LANES)
            drive = (a * a + b * b) * inverse
            gain = _rapp_gain(drive, smoothness)
            if am_pm:
                cosine, sine = cosine_sine((2 - 2 / (1 + drive)) * am_pm)
                a, b = times((a, b), cosine, sine)
            put(out, first + rows[row] * ROW, a * gain, b * gain, LANES)


@inlined
def _rapp_gain(drive: Any, smoothness: float) -> Any:
    """Return the amplitude gain (1 + drive^p)^(−1/2p) of Rapp's amplifier, with p the smoothness.

    `drive` is the input power over the saturation power. The general case works in logarithms, so
    that a hard limiter does not overflow.
    """
    if smoothness == 2:
        drive = simd.minimum(simd.maximum(drive, 1e-15), 1e19)
        return 1 / simd.square_root(simd.square_root(1 + drive * drive))
    exponent = smoothness * log2(simd.maximum(drive, 1e-30))
    tail = exp2(simd.maximum(simd.minimum(exponent, 0 - exponent), -44))
    return exp2((simd.maximum(exponent, 0) + log2(1 + tail)) * (-0.5 / smoothness))
