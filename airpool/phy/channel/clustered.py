"""The `cdl-*` and `umi` models, whose rounds draw from a bank of channels that Sionna made.

A call of Sionna takes far longer than a round, and cannot be made in a forked worker. So the bank
is drawn once, from the scenario's seed, and a round needs only numpy.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from airpool.phy.channel import interpolation, sionna_draws
from airpool.phy.channel.array import SECTOR_DEG, ServerSettings
from airpool.phy.channel.fading import Fade, Profile, Sites, check_delay
from airpool.phy.channel.gain_distribution import (
    GainDistribution,
    RiceDistribution,
    SampledDistribution,
)
from airpool.phy.channel.settings import NEAREST_M, ChannelSettings
from airpool.phy.channel.sionna_draws import SENSOR_HEIGHT_M, SERVER_HEIGHT_M, Clusters, Drop
from airpool.phy.modem.ofdm import Ofdm
from airpool.support.arraytypes import Floats, Gains
from airpool.support.errors import InputError

MAX_BANK_RESPONSES = 2**21
_FEWEST_DRAWS = 32  # for each sensor that has draws of its own
_DISTRIBUTION_QUANTILES = 4096
_UNKNOWN_TAIL = 1e-4  # of the power: the latest paths, which the long-term profile leaves out


@dataclass(frozen=True)
class Bank:
    """A set of channels that Sionna drew in advance, and their directions from broadside.

    `directions_deg` is [locations, draws]. Each sensor has its own location, or all share one.
    """

    clusters: Clusters
    directions_deg: Floats


class BankFading:
    """A fading model that picks each round's channels from a bank drawn in advance.

    In each round a sensor takes one of its location's draws, and each cluster gets a new uniform
    phase. The model's clusters are independent and circularly symmetric, so that keeps their
    distribution, and no fade ever comes twice. Each location is scaled to unit mean power.
    """

    def __init__(self, bank: Bank, delay_unit_s: float, ofdm: Ofdm, sites: Sites | None) -> None:
        self._gains, self._directions_deg = bank.clusters.gains, bank.directions_deg
        self._delays = bank.clusters.delays * (delay_unit_s * ofdm.sample_rate_hz)
        check_delay(float(self._delays.max()))
        first = self._gains[:, :, 0].astype(complex)  # every antenna has these statistics
        self._scales = np.sum(np.abs(first) ** 2, axis=2).mean(axis=1) ** -0.5
        self._reach = interpolation.reach_for(ofdm.occupancy)
        self.first_tap, count = interpolation.tap_grid(self._delays, self._reach)
        self._grid = self.first_tap + np.arange(count)
        self._same_delays = bool((self._delays == self._delays[0, 0]).all())
        self.taps_of_paths = self._pulses(self._delays[0, 0])
        distribution = _distribution(bank.clusters.k_factors)
        scaled = first * self._scales[:, None, None]
        profile = Profile.of_paths(scaled, self._delays, distribution)
        known = np.cumsum(profile.powers[::-1])[::-1] > _UNKNOWN_TAIL
        powers = profile.powers[known] / profile.powers[known].sum()
        self.profile = replace(profile, delays=profile.delays[known], powers=powers, has_nulls=True)
        self.doppler_hz, self.sites = 0.0, sites
        locations, draws = self._directions_deg.shape
        self.notes = [
            f"Sionna drew {draws:,} channels {'for each sensor' if locations > 1 else 'in all'}. "
            "Each round picks among them, and gives every cluster a new phase."
        ]
        self.warnings: list[str] = []

    def draw(self, rngs: Sequence[np.random.Generator], sensors: int) -> Fade:
        """Pick a channel from the bank for each sensor and round, with new cluster phases."""
        locations, draws, _, paths = self._gains.shape
        uniform = np.concatenate([rng.random((sensors, 1 + paths)) for rng in rngs])
        location = np.tile(np.arange(sensors) % locations, len(rngs))
        chosen = location, (draws * uniform[:, 0]).astype(np.intp)
        turns = self._scales[location, None] * np.exp(2j * np.pi * uniform[:, 1:])
        return Fade(
            (self._gains[chosen] * turns[:, None])[..., None],
            pulses=None if self._same_delays else self._pulses(self._delays[chosen]),
            directions_deg=self._directions_deg[chosen],
        )

    def _pulses(self, delays: Floats) -> Floats:
        """Return the sinc taps [..., paths, taps] that put paths with these delays on the sample
        grid."""
        offsets = self._grid - delays[..., None]
        pulses, near = np.zeros(offsets.shape), np.abs(offsets) < self._reach
        pulses[near] = interpolation.windowed_sinc(offsets[near], self._reach)
        return pulses


def open_clustered(
    settings: ChannelSettings, ofdm: Ofdm, sensors: int, server: ServerSettings, seed: int
) -> BankFading:
    """Build the fading model for a 3GPP CDL or UMi channel, from a bank that Sionna draws."""
    is_umi = settings.model == "umi"
    locations = sensors if is_umi or isinstance(server.directions_deg, tuple) else 1
    draws = max(settings.bank_size // locations, _FEWEST_DRAWS)
    if locations * draws * server.antennas > MAX_BANK_RESPONSES:
        raise InputError(
            f"channel.bank_size: {locations * draws:,} channels at {server.antennas} antennas are "
            f"over the limit of {MAX_BANK_RESPONSES:,} responses; lower bank_size, sensors or "
            "server.antennas"
        )
    if not is_umi:
        bank = cdl_bank(settings.model[-1], locations, draws, server, seed)
        return BankFading(bank, 1e-9 * settings.delay_spread_ns, ofdm, None)
    ground_m, drop, bank = umi_bank(settings, sensors, draws, server, seed)
    distances_m = np.hypot(np.abs(ground_m), SERVER_HEIGHT_M - SENSOR_HEIGHT_M)
    losses_db = drop.path_loss_db + drop.shadowing_db
    fading = BankFading(bank, 1.0, ofdm, Sites.of_losses(distances_m, losses_db))
    fading.notes.insert(
        0,
        f"umi: {drop.line_of_sight.sum()} of {sensors} sensors are in line of sight. They are "
        f"{distances_m.min():.0f} to {distances_m.max():.0f} m away, with path losses of "
        f"{losses_db.min():.0f} to {losses_db.max():.0f} dB and delay spreads of "
        f"{1e9 * drop.delay_spread_s.min():.0f} to {1e9 * drop.delay_spread_s.max():.0f} ns. "
        "Results and intervals hold for this one drop; sweep seed for others.",
    )
    return fading


@functools.lru_cache(4)
def cdl_bank(letter: str, locations: int, draws: int, server: ServerSettings, seed: int) -> Bank:
    """Draw and cache a bank of 3GPP CDL channels, with `draws` of them for each location.

    Their directions are the scenario's, or else are spread evenly over the sector.
    """
    rng = np.random.default_rng([seed, *b"cdl"])
    if (stated := server.stated_directions_deg(locations)) is None:
        directions_deg = SECTOR_DEG * ((2 * np.arange(draws)[None] + 1) / draws - 1)
    else:
        directions_deg = np.repeat(stated[:, None], draws, axis=1)
    clusters = sionna_draws.cdl_clusters(
        letter, directions_deg, server.antennas, server.spacing_wavelengths, _seed_from(rng)
    )
    return Bank(clusters, directions_deg)


@functools.lru_cache(4)
def umi_bank(
    settings: ChannelSettings, sensors: int, draws: int, server: ServerSettings, seed: int
) -> tuple[Gains, Drop, Bank]:
    """Place the sensors in a 3GPP UMi cell, and draw and cache a bank of channels for each.

    It returns their positions, their large-scale parameters and the bank. Sensors stand uniformly
    over the sector's area, at x + jy metres from the foot of the mast.
    """
    rng = np.random.default_rng([seed, *b"umi"])
    own_seed = _seed_from(rng)
    area, side, chances = rng.random((sensors, 3)).T
    if (azimuths_deg := server.stated_directions_deg(sensors)) is None:
        azimuths_deg = SECTOR_DEG * (2 * side - 1)
    radii_m = np.sqrt(NEAREST_M**2 + area * (settings.cell_radius_m**2 - NEAREST_M**2))
    ground_m = radii_m * np.exp(1j * np.radians(azimuths_deg))
    if settings.line_of_sight is not None:
        chances = np.full(sensors, -math.inf if settings.line_of_sight else math.inf)
    drop, clusters = sionna_draws.umi_clusters(
        ground_m,
        chances,
        settings.carrier_hz,
        draws,
        server.antennas,
        server.spacing_wavelengths,
        own_seed,
    )
    if not np.isfinite(clusters.gains).all():
        raise InputError(
            "channel: sensors stand too close together for umi's correlated shadowing; use fewer, "
            "a larger cell_radius_m or another seed"
        )
    sines = ground_m.imag / np.hypot(radii_m, SERVER_HEIGHT_M - SENSOR_HEIGHT_M)
    directions_deg = np.repeat(np.degrees(np.arcsin(sines))[:, None], draws, axis=1)
    return ground_m, drop, Bank(clusters, directions_deg)


def _seed_from(rng: np.random.Generator) -> int:
    """Draw a 23-byte seed for Sionna's random generator.

    That generator takes a small seed as its counter, so the streams of neighbouring seeds would
    overlap. A seed this long fills both the counter and the key.
    """
    return int.from_bytes(rng.bytes(23))


def _distribution(k_factors: Floats) -> GainDistribution:
    """Return the distribution of the power gain for Rician channels with these K-factors.

    Hundreds of rays add up to Rice fading, so it needs none of the bank's draws.
    """
    if (k_factors == k_factors[0]).all():
        return RiceDistribution(float(k_factors[0]))
    shares = (np.arange(_DISTRIBUTION_QUANTILES) + 0.5) / _DISTRIBUTION_QUANTILES
    quantiles = {each: RiceDistribution(each).quantiles(shares) for each in set(k_factors.tolist())}
    return SampledDistribution(np.array([quantiles[each] for each in k_factors.tolist()]))
