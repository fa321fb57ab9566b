"""OFDM with guard bands and a cyclic prefix, under a unitary FFT."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from pydantic import model_validator

from airpool.kernels import fft, inlined, kernel_for, simd
from airpool.kernels.elementary import phasors
from airpool.support.arraytypes import Features, Samples
from airpool.support.settings import Settings, setting


class OfdmSettings(Settings):
    """The waveform that every scheme uses."""

    bandwidth_hz: float = setting(10e6, "Occupied: subcarriers × spacing.", ge=1e3, le=1e11)
    fft_size: int = setting(256, "Samples in a symbol, without its prefix.", ge=8, le=16384)
    subcarriers: int = setting(
        192, "Used subcarriers, centred. DC stays empty unless all are used.", ge=1
    )
    subchannels: int = setting(
        12,
        "Most sensors that share one symbol with pilots or digital data; more take turns. "
        'Also the number of bands in `channel.selectivity = "subchannel"`.',
        ge=1,
    )
    cyclic_prefix: int = setting(32, "Samples.", ge=0)

    @model_validator(mode="after")
    def _fits(self) -> Self:
        for inner, outer in (
            ("subcarriers", "fft_size"),
            ("subchannels", "subcarriers"),
            ("cyclic_prefix", "fft_size"),
        ):
            if getattr(self, inner) > getattr(self, outer):
                raise ValueError(
                    f"{inner} = {getattr(self, inner)} exceeds {outer} = {getattr(self, outer)}; "
                    f"lower {inner} or raise {outer}"
                )
        return self


class Burst(NamedTuple):
    """What some sensors give their modulators: the arguments of `Ofdm.modulate`."""

    grid: NDArray[Any]
    precoder: NDArray[Any] | None


class Ofdm:
    """x[n] = Σ_k X[k]·exp(j2πkn/F)/√F over the signed bins k in `bins`, lowest first."""

    def __init__(self, settings: OfdmSettings) -> None:
        self.settings = settings
        self.fft_size, self.prefix = settings.fft_size, settings.cyclic_prefix
        self.subcarriers = settings.subcarriers
        self.symbol_length = self.fft_size + self.prefix
        self.spacing_hz = settings.bandwidth_hz / self.subcarriers
        self.sample_rate_hz = self.spacing_hz * self.fft_size
        self.symbol_s = self.symbol_length / self.sample_rate_hz
        self.occupancy = self.subcarriers / self.fft_size
        self._below = self.subcarriers // 2
        self.bins = np.arange(self.subcarriers) - self._below
        if self.subcarriers < self.fft_size:
            self.bins[self._below :] += 1
        self._tap_responses = np.zeros((0, self.subcarriers), np.complex64)

    def delay_response(self, delay: Any) -> Samples:
        """exp(−j2πk·delay/F) [..., subcarriers], for delays [...] in samples."""
        return phasors(np.multiply.outer(delay, self.bins * (-2 * np.pi / self.fft_size)))

    def tap_responses(self, count: int) -> Samples:
        """`delay_response` of the delays 0 … count − 1, kept for the next call."""
        if len(self._tap_responses) < count:
            self._tap_responses = self.delay_response(np.arange(count))
        return self._tap_responses[:count]

    def modulate(self, grid: NDArray[Any], precoder: NDArray[Any] | None = None) -> Samples:
        """Real or complex [sensors, symbols, subcarriers] to samples [sensors, time].

        `precoder` [sensors, subcarriers] multiplies every symbol.
        """
        floats, precoder = self.kernel_inputs(Burst(grid, precoder))
        weights = precoder * np.float32(self.fft_size**-0.5)
        sensors, symbols, _ = floats.shape
        if not fft.supports(self.fft_size):
            spectra = np.zeros((sensors, symbols, self.fft_size), np.complex64)
            spectra[..., self.bins] = grid * weights[:, None]
            return self.with_prefix(scipy.fft.ifft(spectra, norm="forward", overwrite_x=True))
        samples = np.empty((sensors, symbols * self.symbol_length), np.complex64)
        table, above = fft.twiddles(self.fft_size), int(self.bins[self._below])
        _modulator(self.fft_size)(
            floats, weights.view(np.float32), above, table, samples.view(np.float32)
        )
        return samples

    def kernel_inputs(self, burst: Burst) -> tuple[Features, Samples]:
        """The grid as floats, and a precoder that is never unset."""
        grid, precoder = burst
        if grid.shape[2] != self.subcarriers:
            raise ValueError(f"the grid has {grid.shape[2]} subcarriers, not {self.subcarriers}")
        if precoder is None:
            precoder = np.ones((len(grid), self.subcarriers), np.complex64)
        elif precoder.shape != (len(grid), self.subcarriers):
            raise ValueError(f"a precoder of {precoder.shape} does not fit a grid of {grid.shape}")
        kind = np.complex64 if grid.dtype.kind == "c" else np.float32
        floats = np.ascontiguousarray(grid, kind).view(np.float32)
        return floats, np.ascontiguousarray(precoder, np.complex64)

    def with_prefix(self, bodies: Samples) -> Samples:
        """[sensors, symbols, F] to samples [sensors, time]."""
        joined = np.concatenate([bodies[..., self.fft_size - self.prefix :], bodies], axis=-1)
        return joined.reshape(len(bodies), bodies.shape[1] * self.symbol_length)

    def bodies(self, samples: Samples) -> Samples:
        """Samples [..., time] to [..., symbols, F], without the prefixes."""
        symbols = samples.shape[-1] // self.symbol_length
        return samples.reshape(*samples.shape[:-1], symbols, self.symbol_length)[..., self.prefix :]

    def demodulate(self, samples: Samples, early: int = 0) -> Samples:
        """Samples [..., time] to [..., symbols, subcarriers].

        The samples begin `early` samples before the first prefix, which moves each FFT window
        that far into its prefix; the phase ramp that this causes is removed.
        """
        ramp = self.tap_responses(early + 1)[early].conj() * np.float32(self.fft_size**-0.5)
        if not fft.supports(self.fft_size):
            return np.asarray(scipy.fft.fft(self.bodies(samples)).take(self.bins, axis=-1) * ramp)
        symbols = np.ascontiguousarray(samples, np.complex64).reshape(-1, self.symbol_length)
        grid = np.empty((len(symbols), self.subcarriers), np.complex64)
        # The forward transform's bin k is the inverse one's bin −k.
        mirrored = (-self.bins % self.fft_size).astype(np.uintp)
        table = fft.twiddles(self.fft_size)
        _demodulator(self.fft_size)(symbols.view(np.float32), table, mirrored, ramp, grid)
        return grid.reshape(*samples.shape[:-1], -1, self.subcarriers)


@inlined
def _precode(
    values: Any, is_real: bool, weights: Any, first: int, count: int, out: Any, at: int
) -> None:
    """Subcarriers `first` … `first + count` times their weights, to the bins from `at`."""
    whole = count - count % 4
    for i in range(first, first + whole, 4):
        weight = simd.load_narrow(weights, 2 * i)
        if is_real:
            product = simd.load_doubled(values, i) * weight
        else:
            value = simd.load_narrow(values, 2 * i)
            crossed = simd.times_j(weight) * simd.imaginary_parts(value)
            product = weight * simd.real_parts(value) + crossed
        simd.store(out, 2 * (at + i - first), product)
    for i in range(first + whole, first + count):
        real = values[i if is_real else 2 * i]
        imaginary = np.float32(0) if is_real else values[2 * i + 1]
        out[2 * (at + i - first)] = real * weights[2 * i] - imaginary * weights[2 * i + 1]
        out[2 * (at + i - first) + 1] = real * weights[2 * i + 1] + imaginary * weights[2 * i]


@functools.cache
def _modulator(size: int) -> Callable[..., None]:
    @kernel_for(size)
    def modulate(grid: Any, weights: Any, above: int, table: Any, out: Any) -> None:
        """Precode, transform and prefix one symbol at a time. Complex arrays come as their floats,
        and `above` is the first bin of the upper half."""
        subcarriers, symbols = weights.shape[1] // 2, grid.shape[1]
        below, length = subcarriers // 2, out.shape[1] // max(symbols, 1)
        is_real, prefix = grid.shape[2] == subcarriers, length - 2 * size
        spectrum, work = np.zeros(2 * size, np.float32), np.empty(4 * size, np.float32)
        halves: Any = (below, subcarriers - below, above), (np.intp(0), below, size - below)
        for sensor in range(len(grid)):
            row, own = out[sensor], weights[sensor]
            for symbol in range(symbols):
                values, start = grid[sensor, symbol], symbol * length
                for first, count, at in halves:
                    _precode(values, is_real, own, first, count, spectrum, at)
                fft.inverse(size, spectrum, table, work, row, start + prefix)
                for i in range(start, start + prefix - prefix % 8, 8):
                    simd.store(row, i, simd.load_narrow(row, i + 2 * size))
                for i in range(start + prefix - prefix % 8, start + prefix):
                    row[i] = row[i + 2 * size]

    return modulate


@functools.cache
def _demodulator(size: int) -> Callable[..., None]:
    @kernel_for(size)
    def demodulate(symbols: Any, table: Any, bins: Any, ramp: Any, grid: Any) -> None:
        spectrum, work = np.empty(size, np.complex64), np.empty(4 * size, np.float32)
        floats, prefix = spectrum.view(np.float32), symbols.shape[1] - 2 * size
        for symbol in range(len(symbols)):
            fft.inverse(size, symbols[symbol, prefix:], table, work, floats, 0)
            for k in range(len(bins)):
                grid[symbol, k] = spectrum[bins[k]]
            for k in range(len(bins)):
                grid[symbol, k] *= ramp[k]

    return demodulate
