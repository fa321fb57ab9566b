"""OFDM with guard bands and a cyclic prefix, under a unitary FFT."""

from typing import Any, Self

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from pydantic import model_validator

from airpool.arraytypes import Samples
from airpool.kernels import kernel
from airpool.kernels.elementary import phasors
from airpool.settings import Settings, setting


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
        sensors, symbols, subcarriers = grid.shape
        if subcarriers != self.subcarriers:
            raise ValueError(f"the grid has {subcarriers} subcarriers, not {self.subcarriers}")
        weights = np.full((sensors, subcarriers), self.fft_size**-0.5, np.complex64)
        if precoder is not None:
            weights *= precoder
        grid = np.ascontiguousarray(grid, np.complex64 if np.iscomplexobj(grid) else np.float32)
        spectra = np.empty((sensors, symbols, self.fft_size), np.complex64)
        _place(grid, weights, self._below, int(self.bins[self._below]), spectra)
        bodies = scipy.fft.ifft(spectra, norm="forward", overwrite_x=True)
        return self.with_prefix(bodies)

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
        grid = scipy.fft.fft(self.bodies(samples), norm="ortho").take(self.bins, axis=-1)
        if early:
            grid *= self.delay_response(-early)
        return np.asarray(grid)


@kernel
def _place(grid: Any, weights: Any, below: int, first_bin: int, spectra: Any) -> None:
    above, size = grid.shape[2] - below, spectra.shape[2]
    for sensor in range(grid.shape[0]):
        low_weights, high_weights = weights[sensor, :below], weights[sensor, below:]
        for symbol in range(grid.shape[1]):
            row = spectra[sensor, symbol]
            row[0] = 0
            values, out = grid[sensor, symbol, below:], row[first_bin:]
            for i in range(above):
                out[i] = values[i] * high_weights[i]
            out = row[first_bin + above : size - below]
            for i in range(len(out)):
                out[i] = 0
            values, out = grid[sensor, symbol], row[size - below :]
            for i in range(below):
                out[i] = values[i] * low_weights[i]
