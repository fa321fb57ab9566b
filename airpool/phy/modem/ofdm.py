"""OFDM with guard bands and a cyclic prefix, under a unitary FFT."""

import contextlib
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import SerializerFunctionWrapHandler, model_serializer, model_validator

from airpool.kernels.elementary import phasors
from airpool.kernels.symbol_fft import SymbolFft
from airpool.support.arraytypes import Samples
from airpool.support.settings import Settings, setting

NUMEROLOGY = ("bandwidth_hz", "fft_size", "subcarriers", "subchannels", "cyclic_prefix")
_OCCUPIED_SHARE = 0.9  # of a channel, unless its width is stated
_WIDEST_CHANNEL = 4  # bandwidths


class _Preset(NamedTuple):
    """A standard's numerology, in the units of the keys of `OfdmSettings`."""

    spacing_hz: float
    fft_size: int
    subcarriers: int
    cyclic_prefix: int
    channel_spacing_hz: float


# docs/transmitter.md says where each departs from its standard.
_PRESETS = {
    "nr-15khz": _Preset(15e3, 1024, 52 * 12, 72, 10e6),
    "nr-30khz": _Preset(30e3, 1024, 51 * 12, 72, 20e6),
    "nr-120khz": _Preset(120e3, 1024, 66 * 12, 72, 100e6),
    "lte": _Preset(15e3, 1024, 50 * 12, 72, 10e6),
    "802.11a": _Preset(312.5e3, 64, 52, 16, 20e6),
    "802.11ax": _Preset(78.125e3, 512, 242, 32, 20e6),
}


class OfdmSettings(Settings):
    """The waveform that every scheme uses."""

    preset: Literal["nr-15khz", "nr-30khz", "nr-120khz", "lte", "802.11a", "802.11ax"] | None = (
        setting(None, "A standard's numerology, for the keys that are not stated (transmitter.md).")
    )
    bandwidth_hz: float = setting(
        10e6, "Occupied bandwidth: subcarriers × spacing.", ge=1e3, le=1e11
    )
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
    cyclic_prefix: int = setting(32, "Length of the cyclic prefix, in samples.", ge=0)
    channel_spacing_hz: float | None = setting(
        None,
        "From the carrier to that of a neighbouring channel, for `aclr_db`. Unset: the bandwidth "
        "divided by 0.9.",
        gt=0,
    )

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, keys: Any) -> Any:
        """Fill in a preset's keys. Its subcarrier spacing holds unless the bandwidth is stated."""
        name = keys.get("preset") if isinstance(keys, dict) else None
        if (preset := _PRESETS.get(str(name).strip().lower())) is None:
            return keys
        filled = preset._asdict() | keys
        if "spacing_hz" not in keys:
            del filled["spacing_hz"]
        with contextlib.suppress(TypeError, ValueError):  # The key's own check names the fault.
            filled.setdefault("bandwidth_hz", preset.spacing_hz * float(filled["subcarriers"]))
        return filled

    @model_serializer(mode="wrap")
    def _whole(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Write every key beside a preset, since even a default value then overrides it."""
        return dict(vars(self) if self.preset else dump(self))

    @model_validator(mode="after")
    def _fits(self) -> Self:
        """Refuse more subcarriers or prefix than the FFT size, or more subchannels than
        subcarriers."""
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
        spacing = self.channel_spacing_hz
        if spacing and not self.bandwidth_hz <= spacing <= _WIDEST_CHANNEL * self.bandwidth_hz:
            raise ValueError(
                f"channel_spacing_hz = {spacing:g} must be from 1 to {_WIDEST_CHANNEL} times "
                f"bandwidth_hz = {self.bandwidth_hz:g}"
            )
        return self


class Ofdm:
    """The OFDM modulator and demodulator, with the sizes and rates of its waveform.

    A symbol is x[n] = Σ_k X[k]·exp(j2πkn/F)/√F, over the signed bins k in `bins`, lowest first,
    where F is the FFT size.
    """

    def __init__(self, settings: OfdmSettings) -> None:
        self.settings = settings
        self.fft_size, self.prefix = settings.fft_size, settings.cyclic_prefix
        self.subcarriers = settings.subcarriers
        self.symbol_length = self.fft_size + self.prefix
        self.spacing_hz = settings.bandwidth_hz / self.subcarriers
        self.sample_rate_hz = self.spacing_hz * self.fft_size
        self.channel_spacing_hz = (
            settings.channel_spacing_hz or settings.bandwidth_hz / _OCCUPIED_SHARE
        )
        self.symbol_s = self.symbol_length / self.sample_rate_hz
        self.occupancy = self.subcarriers / self.fft_size
        self._below = self.subcarriers // 2
        self.bins = np.arange(self.subcarriers) - self._below
        if self.subcarriers < self.fft_size:
            self.bins[self._below :] += 1
        self._tap_responses = np.zeros((0, self.subcarriers), np.complex64)
        # Neither transform is scaled. The forward transform's bin k is the inverse one's bin −k.
        size = self.fft_size
        self.synthesis = SymbolFft(size, self.bins, np.arange(-self.prefix, size))
        self.analysis = SymbolFft(size, np.arange(size), -self.bins)
        self._delay_transforms: dict[int, SymbolFft] = {}

    def delay_response(self, delay: Any) -> Samples:
        """Return the frequency response [..., subcarriers] of pure delays [...], given in samples.

        It is exp(−j2πk·delay/F) at bin k.
        """
        return phasors(np.multiply.outer(delay, self.bins * (-2 * np.pi / self.fft_size)))

    def tap_responses(self, count: int) -> Samples:
        """Return the frequency responses [count, subcarriers] of delays of 0 … count − 1 samples.

        They are cached for the next call.
        """
        if len(self._tap_responses) < count:
            self._tap_responses = self.delay_response(np.arange(count))
        return self._tap_responses[:count]

    def modulate(self, grid: NDArray[Any], precoder: NDArray[Any] | None = None) -> Samples:
        """Modulate OFDM grids into samples [sensors, time], with a cyclic prefix on each symbol.

        `grid` [sensors, symbols, subcarriers] is real or complex. `precoder` [sensors, subcarriers]
        multiplies every symbol.
        """
        samples = self.synthesis(grid, self.weights(grid.shape, precoder))
        return samples.reshape(len(grid), grid.shape[1] * self.symbol_length)

    def weights(self, shape: tuple[int, ...], precoder: NDArray[Any] | None) -> Samples:
        """Return the factors [sensors, subcarriers] that multiply a grid before its inverse FFT.

        They are the precoder, or 1 without one, over √F. The grid's `shape` is checked against
        both.
        """
        if shape[2] != self.subcarriers:
            raise ValueError(f"the grid has {shape[2]} subcarriers, not {self.subcarriers}")
        if precoder is None:
            return np.full((shape[0], self.subcarriers), self.fft_size**-0.5, np.complex64)
        if precoder.shape != (shape[0], self.subcarriers):
            raise ValueError(f"a precoder of {precoder.shape} does not fit a grid of {shape}")
        return np.ascontiguousarray(precoder, np.complex64) * np.float32(self.fft_size**-0.5)

    def with_prefix(self, bodies: Samples) -> Samples:
        """Add a cyclic prefix to each OFDM symbol [sensors, symbols, F], and join them into samples
        [sensors, time]."""
        joined = np.concatenate([bodies[..., self.fft_size - self.prefix :], bodies], axis=-1)
        return joined.reshape(len(bodies), bodies.shape[1] * self.symbol_length)

    def bodies(self, samples: Samples) -> Samples:
        """Split samples [..., time] into OFDM symbols [..., symbols, F] without cyclic prefixes."""
        symbols = samples.shape[-1] // self.symbol_length
        return samples.reshape(*samples.shape[:-1], symbols, self.symbol_length)[..., self.prefix :]

    def demodulate(self, samples: Samples, early: int = 0) -> Samples:
        """Demodulate OFDM samples [..., time] into a grid [..., symbols, subcarriers].

        The samples begin `early` samples before the first prefix, which moves each FFT window that
        far into its prefix. The phase ramp that this causes is removed.
        """
        ramp = self.tap_responses(early + 1)[early].conj() * np.float32(self.fft_size**-0.5)
        symbols = samples.reshape(*samples.shape[:-1], -1, self.symbol_length)
        return self.analysis(symbols, None, ramp, self.prefix)

    def delay_transform(self, oversampling: int) -> SymbolFft:
        """Return the transform that turns frequency responses into oversampled impulse responses.

        It gives Σ_k H[k]·exp(j2πkτ/F) at delays τ that are 1/`oversampling` of a sample apart.
        """
        if oversampling not in self._delay_transforms:
            size = self.fft_size * oversampling
            self._delay_transforms[oversampling] = SymbolFft(size, self.bins, np.arange(size))
        return self._delay_transforms[oversampling]
