"""Multipath fading: unit power over the ensemble, independent between sensors and rounds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, Self

import numpy as np
from pydantic import model_validator

from airpool.arraytypes import Floats, Gains, Indices
from airpool.errors import InputError
from airpool.kernels.elementary import phasors
from airpool.phy import interpolation, sionna_tables
from airpool.phy.gain_law import GainLaw, RiceLaw, SampledLaw
from airpool.phy.ofdm import Ofdm
from airpool.settings import InputPath, Settings, setting

LIGHT_SPEED_MPS = 299_792_458.0
MAX_DELAY_SAMPLES = 4096
_SINUSOIDS = 16
_SINUSOIDS_AT_ONCE = 2**17
_PROFILE_FLOOR = 1e-3


class ChannelSettings(Settings):
    """Fading between each sensor and the server."""

    model: Literal[
        "rician", "awgn", "rayleigh", "tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e", "file"
    ] = setting("rician", "`tdl-*` are the profiles of 3GPP TR 38.901; `file` reads `path`.")
    k_factor_db: float = setting(4.0, "`rician`: direct over scattered power.", ge=-60, le=60)
    delay_spread_ns: float = setting(
        100.0,
        "RMS spread of the scattered paths (`tdl-*`: of the whole profile). 0 is flat.",
        ge=0,
        le=1e9,
    )
    selectivity: Literal["multipath", "subchannel"] = setting(
        "multipath",
        "`subchannel` is the paper's model: `rician` or `rayleigh` fading that is flat within "
        "each of `ofdm.subchannels` bands and independent between them.",
    )
    speed_mps: float = setting(0.0, "Sets the Doppler spread.", ge=0, le=1e4)
    carrier_hz: float = setting(3.5e9, "Scales Doppler and oscillator error.", ge=1e5, le=1e12)
    path: InputPath | None = setting(None, "`file`: impulse responses (see signal-model.md).")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.model == "file" and self.path is None:
            raise ValueError('model = "file" needs a path')
        if self.model != "file" and self.path is not None and "model" not in self.model_fields_set:
            raise ValueError('path is only read with model = "file"; add that')
        if self.model == "file" and self.speed_mps > 0:
            raise ValueError("impulse responses from a file do not move; set speed_mps = 0")
        if self.selectivity == "subchannel" and self.model not in ("rician", "rayleigh", "awgn"):
            raise ValueError('selectivity = "subchannel" needs model = "rician" or "rayleigh"')
        return self

    @property
    def doppler_hz(self) -> float:
        return 0.0 if self.model == "awgn" else self.speed_mps * self.carrier_hz / LIGHT_SPEED_MPS


@dataclass(frozen=True)
class Profile:
    """A channel's long-term statistics, which sensors and server may know.

    `delays` (samples) and `powers` are its mean paths. With `bands`, the band of each subcarrier,
    fading is flat within a band and independent between bands.
    """

    delays: Floats
    powers: Floats
    law: GainLaw
    bands: Indices | None = None

    @property
    def rms_delay(self) -> float:
        mean = self.powers @ self.delays
        return math.sqrt(self.powers @ (self.delays - mean) ** 2)

    def power_beyond(self, delay: float) -> float:
        return float(self.powers[self.delays > delay + 1e-6].sum())


@dataclass(frozen=True)
class Fade:
    """Channels: path p of sensor k is Σ_m amplitudes[k,p,m]·exp(j·rates[k,p,m]·n)."""

    amplitudes: Gains
    rates: Floats | None = None  # radians per sample; None for a still channel

    def gains(self, sensors: Indices, times: Floats) -> Gains:
        """[sensors, times, paths] at `times` [sensors or 1, times] in samples."""
        if self.rates is None:
            return np.repeat(self.amplitudes[sensors, None, :, 0], times.shape[1], axis=1)
        gains = np.empty((len(sensors), times.shape[1], self.rates.shape[1]), np.complex128)
        times = np.broadcast_to(times, gains.shape[:2])
        step = max(1, _SINUSOIDS_AT_ONCE // (self.rates[0].size * times.shape[1]))
        for first in range(0, len(sensors), step):
            rows = slice(first, first + step)
            turns = phasors(self.rates[sensors[rows], :, None] * times[rows, None, :, None])
            amplitudes = self.amplitudes[sensors[rows], :, :, None].astype(np.complex64)
            gains[rows] = (turns @ amplitudes)[..., 0].swapaxes(1, 2)
        return gains


class Fading(Protocol):
    """A channel model. `taps_of_paths` [paths, taps] puts paths on the sample grid, where the
    first tap has the delay `first_tap`."""

    profile: Profile
    taps_of_paths: Floats
    first_tap: int

    def draw(self, rngs: Sequence[np.random.Generator], sensors: int) -> Fade:
        """The channels of `sensors` sensors from each generator in turn."""
        ...


class RandomFading:
    """Gaussian scattered paths with Clarke's Doppler spectrum, and a direct path on the first
    (with `bands`, on each) of uniform phase and angle of arrival."""

    def __init__(
        self,
        ofdm: Ofdm,
        delays: Floats,
        scattered: Floats,
        doppler_hz: float,
        bands: Indices | None = None,
    ) -> None:
        check_delay(float(delays.max()))
        direct = max(1 - float(scattered.sum()), 0.0)
        powers = scattered + direct * (np.arange(len(delays)) == 0)
        law: GainLaw = (
            SampledLaw(np.ones((1, 1))) if direct == 1 else RiceLaw(direct / (1 - direct))
        )
        self.profile = Profile(delays, powers, law, bands)
        self._scattered = scattered if bands is None else np.repeat(scattered, bands.max() + 1)
        self._direct = np.sqrt(
            direct * ((np.arange(len(self._scattered)) == 0) | (bands is not None))
        )
        self._doppler = 2 * np.pi * doppler_hz / ofdm.sample_rate_hz
        reach = interpolation.reach_for(ofdm.occupancy)
        self.first_tap, count = interpolation.tap_grid(delays, reach)
        offsets = self.first_tap + np.arange(count) - delays[:, None]
        self.taps_of_paths = interpolation.windowed_sinc(offsets, reach)

    def draw(self, rngs: Sequence[np.random.Generator], sensors: int) -> Fade:
        shape = (sensors, len(self._scattered))

        def gaussians(count: int) -> Gains:
            parts = [rng.standard_normal((*shape, 2 * count)) for rng in rngs]
            return np.concatenate(parts).view(np.complex128)

        draws = gaussians(2)
        deviation = np.sqrt(self._scattered / 2)[:, None]
        scattered = deviation * draws[..., :1]
        direct = self._direct[:, None] * draws[..., 1:] / np.abs(draws[..., 1:])
        if self._doppler == 0:
            return Fade(scattered + direct)
        # Independent Gaussian sinusoids, conditioned on summing to the still channel's draw at
        # time 0, so that a sweep over speed meets the same fades.
        free = gaussians(_SINUSOIDS)
        free = deviation * (free - free.mean(axis=-1, keepdims=True)) / math.sqrt(_SINUSOIDS)
        angles = np.concatenate([rng.uniform(0, np.pi, (*shape, _SINUSOIDS + 1)) for rng in rngs])
        amplitudes = np.concatenate([free + scattered / _SINUSOIDS, direct], axis=-1)
        return Fade(amplitudes, self._doppler * np.cos(angles))


def check_delay(samples: float) -> None:
    if samples > MAX_DELAY_SAMPLES:
        raise InputError(
            f"channel: its paths spread over {samples:.0f} samples, and the limit is "
            f"{MAX_DELAY_SAMPLES}; check the unit of the delays"
        )


def exponential_profile(rms_delay: float) -> Floats:
    """Powers of sample-spaced taps that decay to −30 dB and have exactly this RMS delay."""
    if rms_delay == 0:
        return np.ones(1)
    check_delay(-math.log(_PROFILE_FLOOR) * rms_delay)
    endless_ratio = (2 * rms_delay / (1 + math.sqrt(1 + 4 * rms_delay**2))) ** 2
    delays = np.arange(
        max(2, math.ceil(math.log(_PROFILE_FLOOR) / math.log(max(endless_ratio, 1e-30))))
    )
    low, high = 0.0, 1.0
    for _ in range(60):
        ratio = (low + high) / 2
        powers = ratio**delays / np.sum(ratio**delays)
        too_wide = powers @ delays**2 - (powers @ delays) ** 2 > rms_delay**2
        low, high = (low, ratio) if too_wide else (ratio, high)
    return np.asarray(powers)


def _awgn(settings: ChannelSettings, ofdm: Ofdm, sensors: int) -> Fading:
    return RandomFading(ofdm, np.zeros(1), np.zeros(1), 0.0)


def _rice(settings: ChannelSettings, ofdm: Ofdm, sensors: int) -> Fading:
    share = 1.0 if settings.model == "rayleigh" else 1 / (1 + 10 ** (settings.k_factor_db / 10))
    if settings.selectivity == "subchannel":
        bands = np.arange(ofdm.subcarriers) * ofdm.settings.subchannels // ofdm.subcarriers
        return RandomFading(ofdm, np.zeros(1), np.array([share]), settings.doppler_hz, bands)
    powers = exponential_profile(settings.delay_spread_ns * 1e-9 * ofdm.sample_rate_hz)
    return RandomFading(ofdm, np.arange(float(len(powers))), share * powers, settings.doppler_hz)


def _tdl(settings: ChannelSettings, ofdm: Ofdm, sensors: int) -> Fading:
    table = sionna_tables.tdl_profile(settings.model[-1])
    delays = table.delays * settings.delay_spread_ns * 1e-9 * ofdm.sample_rate_hz
    return RandomFading(ofdm, delays, table.powers, settings.doppler_hz)


def _file(settings: ChannelSettings, ofdm: Ofdm, sensors: int) -> Fading:
    from airpool.phy.stored_fading import StoredFading

    assert settings.path is not None
    return StoredFading(settings.path, ofdm, sensors)


MODELS: dict[str, Callable[[ChannelSettings, Ofdm, int], Fading]] = {
    "awgn": _awgn,
    "rayleigh": _rice,
    "rician": _rice,
    **{f"tdl-{letter}": _tdl for letter in "abcde"},
    "file": _file,
}
