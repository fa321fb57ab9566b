"""FFTs of many short symbols, eight at a time, with what OFDM does before and after them."""

from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from airpool.kernels import helper, kernel, lane_fft, simd
from airpool.kernels.lane_fft import LANES, ROW, get, put, times
from airpool.support.arraytypes import Features, Indices, Samples

_FEWEST = 4  # values that are moved between lanes and memory at a time


class SymbolFft:
    """An unscaled inverse FFT of many symbols, from chosen input bins to chosen output samples.

    It gives y[n] = Σ_i x[i]·exp(j2π·bins[i]·n/size) at each n of `outputs`. No bin may be listed
    twice.
    """

    def __init__(self, size: int, bins: Indices, outputs: Indices) -> None:
        self.size, self._bins, self._outputs = size, bins % size, outputs % size
        self.has_kernel = size & (size - 1) == 0 and min(len(bins), len(outputs)) >= _FEWEST
        self._ones = np.ones((1, len(bins)), np.complex64)
        self._no_factors = np.zeros(0, np.complex64)
        if self.has_kernel:
            rows, twiddles = lane_fft.plan(size)
            self.plan = ROW * rows[self._bins], twiddles
            self._output_rows = ROW * self._outputs

    def __call__(
        self,
        values: NDArray[Any],
        weights: Samples | None = None,
        factors: Samples | None = None,
        skipped: int = 0,
    ) -> Samples:
        """Return the inverse FFT [..., symbols, outputs] of each symbol in `values`.

        `values` [..., symbols, skipped + bins] is real or complex, and each symbol's first
        `skipped` entries are ignored. `weights` [..., bins] multiply the inputs, and `factors`
        [outputs] multiply the outputs.
        """
        if values.shape[-1] != skipped + len(self._bins):
            raise ValueError(f"a symbol has {values.shape[-1]} values for {len(self._bins)} bins")
        if not self.has_kernel:
            return self._by_scipy(values[..., skipped:], weights, factors)
        out = np.empty((*values.shape[:-1], len(self._outputs)), np.complex64)
        if out.size:
            weights = self._ones if weights is None else weights.reshape(-1, len(self._bins))
            floats = as_floats(values)
            _transform(
                floats.reshape(len(weights), -1, floats.shape[-1]),
                skipped,
                np.ascontiguousarray(weights, np.complex64),
                *self.plan,
                self._output_rows,
                self._no_factors if factors is None else factors,
                out.reshape(-1).view(np.float32),
            )
        return out

    def _by_scipy(self, values: NDArray[Any], weights: Any, factors: Any) -> Samples:
        """Compute the symbols' weighted inverse FFTs with scipy, for sizes without a kernel."""
        spectra = np.zeros((*values.shape[:-1], self.size), np.complex64)
        spectra[..., self._bins] = values if weights is None else values * weights[..., None, :]
        out = scipy.fft.ifft(spectra, norm="forward", overwrite_x=True).take(self._outputs, axis=-1)
        return np.asarray(out if factors is None else out * factors, np.complex64)


def as_floats(values: NDArray[Any]) -> Features:
    """Return an array as contiguous, read-only float32, the one type that the FFT kernels take.

    Complex values become interleaved real and imaginary parts.
    """
    kind = np.complex64 if values.dtype.kind == "c" else np.float32
    floats = np.ascontiguousarray(values, kind).view(np.float32)
    floats.flags.writeable = False
    return floats


@kernel
def _transform(
    floats: Any,
    skipped: int,
    weights: Any,
    rows: Any,
    twiddles: Any,
    output_rows: Any,
    factors: Any,
    out: Any,
) -> None:
    """Write the weighted inverse FFT of each symbol to `out`, working on eight symbols at a time.

    `floats` is [groups, symbols, floats], and `weights` has a row for each group. `rows` and
    `output_rows` locate the inputs and the wanted outputs in the transform. `factors`, unless
    empty, multiply the outputs.
    """
    groups, symbols, pitch = floats.shape
    parts, count = pitch // (skipped + len(rows)), len(output_rows)
    chosen, zero = len(twiddles) * ROW, int(np.intp(0))
    x, spectrum = lane_fft.empty_rows(len(twiddles) + count), lane_fft.empty_rows(len(twiddles))
    for i in range(len(spectrum)):
        spectrum[i] = 0
    unturned = simd.zeros_narrow() + 1, simd.zeros_narrow()
    for group in range(groups):
        for first in range(0, symbols, LANES):
            lanes, symbol = min(LANES, symbols - first), group * symbols + first
            source = symbol * pitch + parts * skipped
            into_lanes(floats, source, parts, lanes, weights[group], unturned, rows, spectrum, zero)
            lane_fft.even_stages(spectrum, zero, x, zero, LANES, twiddles)
            for i in range(count):
                y = get(x, output_rows[i], LANES)
                if len(factors):
                    y = times(y, factors[i].real, factors[i].imag)
                put(x, chosen + i * ROW, y[0], y[1], LANES)
            out_of_lanes(x, chosen, count, lanes, out, 2 * symbol * count)


@helper
def into_lanes(
    floats: Any,
    source: int,
    parts: int,
    lanes: int,
    weights: Any,
    turns: Any,
    rows: Any,
    x: Any,
    first: int,
) -> None:
    """Load up to eight symbols into the FFT buffer `x`, one in each SIMD lane, and weight them.

    The symbols start at float `source` of `floats` [..., pitch], and a value has 1 (real) or 2
    (complex) `parts`. Each value is multiplied by its entry of `weights` and by its lane's entry of
    `turns`, and is put at its entry of `rows`, counted from float `first` of `x`. Spare lanes
    repeat the last symbol.
    """
    pitch, count, step = floats.shape[2], len(rows), _FEWEST // parts
    for start in range(0, count, step):
        at = min(start, count - step)
        values = simd.load_columns(floats, source + parts * at, pitch, lanes)
        simd.prefetch(floats, source + LANES * (pitch + parts * at))
        simd.prefetch(floats, source + LANES * (pitch + parts * at) + 16)
        if parts == 1:
            for i in range(4):
                weight = weights[np.uintp(at + i)]
                real, imaginary = times(turns, weight.real, weight.imag)
                home = first + rows[np.uintp(at + i)]
                put(x, home, values[i] * real, values[i] * imaginary, LANES)
        else:
            for i in range(2):
                weight = weights[np.uintp(at + i)]
                factor = times(turns, weight.real, weight.imag)
                real, imaginary = times(factor, values[2 * i], values[2 * i + 1])
                put(x, first + rows[np.uintp(at + i)], real, imaginary, LANES)


@helper
def out_of_lanes(x: Any, first: int, count: int, lanes: int, out: Any, target: int) -> None:
    """Copy the symbols in the SIMD lanes of the FFT buffer `x` to `out`, one after another.

    It reads `count` rows from float `first`, and writes each lane's complex samples end to end from
    float `target`. Spare lanes must repeat the last one in use.
    """
    for low in range(0, lanes, 4):
        for start in range(0, count, _FEWEST):
            at = min(start, count - _FEWEST)
            columns = simd.load_columns(x, first + at * ROW + low, LANES, LANES)
            for i in range(4):
                simd.store(out, target + 2 * (min(low + i, lanes - 1) * count + at), columns[i])
