"""The built-in channel models."""

import math
from collections.abc import Sequence

import numpy as np

from airpool.phy import sionna_tables
from airpool.phy.channel import interpolation
from airpool.phy.channel.array import ONE_ANTENNA, SECTOR_DEG, ServerSettings
from airpool.phy.channel.clustered import open_clustered
from airpool.phy.channel.fading import Fade, Fading, Profile, Sites, check_delay
from airpool.phy.channel.gain_distribution import (
    GainDistribution,
    RiceDistribution,
    SampledDistribution,
)
from airpool.phy.channel.idle_keys import idle_keys
from airpool.phy.channel.plugin import Channel, DrawnFading
from airpool.phy.channel.settings import SIONNA_MODELS, ChannelSettings
from airpool.phy.channel.stored import StoredFading
from airpool.phy.modem.ofdm import Ofdm
from airpool.support.arraytypes import Floats, Gains, Indices

_SINUSOIDS = 16
_TDL_DIRECT_SHIFT = 0.7  # TR 38.901 §7.7.2
_PROFILE_FLOOR = 1e-3


class RandomFading:
    """A Rayleigh or Rician multipath fading model with a given power delay profile.

    The scattered paths are Gaussian, with Clarke's Doppler spectrum. A direct path of uniform phase
    has the rest of the unit power, and lies on the first path (with `bands`, in each band). Its
    Doppler shift is `direct_shift` times the largest, or else that of a uniform angle of arrival.

    Along the array the direct path is a plane wave. Scattered paths follow a first-order
    autoregression whose phase advances with it, so that the first antennas of a larger array meet
    the same static channel as a smaller one.
    """

    def __init__(
        self,
        ofdm: Ofdm,
        server: ServerSettings,
        delays: Floats,
        scattered: Floats,
        doppler_hz: float,
        bands: Indices | None = None,
        direct_shift: float | None = None,
    ) -> None:
        self._server, self._direct_shift = server, direct_shift
        self.sites: Sites | None = None
        check_delay(float(delays.max()))
        direct = max(1 - float(scattered.sum()), 0.0)
        powers = scattered + direct * (np.arange(len(delays)) == 0)
        distribution: GainDistribution = (
            SampledDistribution(np.ones((1, 1)))
            if direct == 1
            else RiceDistribution(direct / (1 - direct))
        )
        self.profile = Profile(delays, powers, distribution, bands)
        self._scattered = scattered if bands is None else np.repeat(scattered, bands.max() + 1)
        self._direct = np.sqrt(
            direct * ((np.arange(len(self._scattered)) == 0) | (bands is not None))
        )
        self.doppler_hz = doppler_hz
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._doppler = 2 * np.pi * doppler_hz / ofdm.sample_rate_hz
        reach = interpolation.reach_for(ofdm.occupancy)
        self.first_tap, count = interpolation.tap_grid(delays, reach)
        offsets = self.first_tap + np.arange(count) - delays[:, None]
        self.taps_of_paths = interpolation.windowed_sinc(offsets, reach)

    def draw(self, rngs: Sequence[np.random.Generator], sensors: int) -> Fade:
        """Draw Rayleigh or Rician channels for each sensor, from one generator a round."""
        server, shape = self._server, (sensors, len(self._scattered))

        def gaussians(antennas: int, count: int) -> Gains:
            """Draw complex Gaussians [links, antennas, paths, count] of variance 2."""
            parts = [rng.standard_normal((antennas, *shape, 2 * count)) for rng in rngs]
            return np.concatenate(parts, axis=1).view(np.complex128).swapaxes(0, 1)

        draws, directions = gaussians(1, 2), None
        scattered = draws[..., :1]
        direct = self._direct[:, None] * draws[..., 1:] / np.abs(draws[..., 1:])
        if server.antennas > 1:
            directions = np.concatenate([rng.uniform(-1, 1, sensors) for rng in rngs]) * SECTOR_DEG
            if (stated := server.stated_directions_deg(sensors)) is not None:
                directions = np.tile(stated, len(rngs))
            scattered = np.concatenate([scattered, gaussians(server.antennas - 1, 1)], axis=1)
            direct = direct * server.steering(directions)[..., None, None]
        deviation = np.sqrt(self._scattered / 2)[:, None]
        scattered = deviation * self._along_array(scattered, directions)
        if self._doppler == 0:
            return Fade(scattered + direct, directions_deg=directions)
        # Independent Gaussian sinusoids, conditioned on summing to the static channel's draw at
        # time 0, so that a sweep over speed meets the same fades.
        free = self._along_array(gaussians(server.antennas, _SINUSOIDS), directions)
        free = deviation * (free - free.mean(axis=-1, keepdims=True)) / math.sqrt(_SINUSOIDS)
        angles = np.concatenate([rng.uniform(0, np.pi, (*shape, _SINUSOIDS + 1)) for rng in rngs])
        if self._direct_shift is not None:
            angles[..., -1] = math.acos(self._direct_shift)
        amplitudes = np.concatenate([free + scattered / _SINUSOIDS, direct], axis=-1)
        return Fade(amplitudes, self._doppler * np.cos(angles), directions_deg=directions)

    def _along_array(self, white: Gains, directions_deg: Floats | None) -> Gains:
        """Correlate independent draws [links, antennas, paths, sinusoids] between antennas, in
        place."""
        if directions_deg is not None and (kept := self._server.correlation):
            step = kept * self._server.steering(directions_deg)[:, 1, None, None]
            for antenna in range(1, white.shape[1]):
                fresh = math.sqrt(1 - kept**2) * white[:, antenna]
                white[:, antenna] = step * white[:, antenna - 1] + fresh
        return white


def exponential_profile(rms_delay: float) -> Floats:
    """Return the tap powers of an exponential power delay profile with this RMS delay spread.

    The spread is in samples. The taps are one sample apart, sum to 1, and decay to about −30 dB.
    """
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


def _rice(settings: ChannelSettings, ofdm: Ofdm, server: ServerSettings) -> Fading:
    """Build a Rayleigh or Rician model, with an exponential delay profile or flat sub-channels."""
    share = 1.0 if settings.model == "rayleigh" else 1 / (1 + 10 ** (settings.k_factor_db / 10))
    if settings.selectivity == "subchannel":
        bands = np.arange(ofdm.subcarriers) * ofdm.settings.subchannels // ofdm.subcarriers
        return RandomFading(
            ofdm, server, np.zeros(1), np.array([share]), settings.doppler_hz, bands
        )
    powers = exponential_profile(settings.delay_spread_ns * 1e-9 * ofdm.sample_rate_hz)
    return RandomFading(
        ofdm, server, np.arange(float(len(powers))), share * powers, settings.doppler_hz
    )


def _tdl(settings: ChannelSettings, ofdm: Ofdm, server: ServerSettings) -> Fading:
    """Build a 3GPP tapped delay line model, TDL-A to TDL-E, at the scenario's delay spread."""
    table = sionna_tables.tdl_profile(settings.model[-1])
    delays = table.delays * settings.delay_spread_ns * 1e-9 * ofdm.sample_rate_hz
    return RandomFading(
        ofdm, server, delays, table.powers, settings.doppler_hz, None, _TDL_DIRECT_SHIFT
    )


def open_fading(
    settings: ChannelSettings,
    ofdm: Ofdm,
    sensors: int,
    server: ServerSettings = ONE_ANTENNA,
    seed: int = 0,
) -> Fading:
    """Build the fading model that the channel settings name, whether built in or a plug-in.

    `seed` determines what a model draws once for all rounds.
    """
    server.stated_directions_deg(sensors)  # refuses a list that is too short
    if isinstance(settings, Channel):
        return DrawnFading(settings, ofdm, sensors, server)
    fading: Fading
    if settings.model in SIONNA_MODELS:
        fading = open_clustered(settings, ofdm, sensors, server, seed)
    elif settings.model == "file":
        assert settings.path is not None
        fading = StoredFading(settings.path, ofdm, sensors, server.antennas, settings.file_geometry)
    elif settings.model == "awgn":
        fading = RandomFading(ofdm, server, np.zeros(1), np.zeros(1), 0.0)
    elif settings.model.startswith("tdl-"):
        fading = _tdl(settings, ofdm, server)
    else:
        fading = _rice(settings, ofdm, server)
    fading.warnings += idle_keys(settings, server)
    return fading
