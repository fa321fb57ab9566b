"""A sweep point's link: the power budget, the noise, and the plans that every round shares."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from airpool.mac.frame.acquisition import Acquisition, RoundBeacon
from airpool.mac.frame.control.plan import ControlPlan
from airpool.mac.frame.power import PowerControl, inversion_cost
from airpool.mac.frame.signalling import Signalling
from airpool.mac.frame.sounding import CsiSettings, Sounder
from airpool.mac.frame.stream.settings import StreamSettings
from airpool.phy.channel import interpolation
from airpool.phy.channel.fading import MAX_DELAY_SAMPLES, Profile, Sites
from airpool.phy.channel.gain_distribution import GainDistribution, RiceDistribution, share_below
from airpool.phy.channel.settings import LIGHT_SPEED_MPS
from airpool.phy.modem.ofdm import Ofdm
from airpool.phy.radios import Radios, SyncSettings
from airpool.phy.rf import RfSettings
from airpool.support.arraytypes import Floats
from airpool.support.errors import InputError
from airpool.support.settings import Settings, setting

THERMAL_NOISE_DBM_PER_HZ = -174.0

_Distance = Annotated[float, Field(gt=0, le=1e7)]


class LinkSettings(Settings):
    """Power and noise: give `snr_db`, or `power_dbm` and the rest of a link budget."""

    snr_db: float = setting(
        10.0,
        "P_rx/σ² of one sensor on one subcarrier after inversion. `inf` is no noise.",
        ge=-100,
    )
    truncation: float = setting(
        0.05,
        "Threshold on \\|h\\|² for truncated inversion. With the SNR it fixes every scheme's power "
        "budget.",
        ge=0,
        le=1e12,
    )
    budget: Literal["each", "shared"] = setting(
        "each", "Whether every sensor keeps to the budget on average, or only their mean does."
    )
    power_dbm: float | None = setting(None, "A sensor's average transmit power.", ge=-200, le=200)
    distance_m: _Distance | tuple[_Distance, ...] = setting(
        300.0, "One for all, or a list by sensor. The farthest sensor sets the common SNR."
    )
    path_loss_exponent: float = setting(3.4, "Loss grows as distance to this power.", ge=0, le=10)
    reference_loss_db: float = setting(0.0, "Path loss at 1 m.", ge=-100, le=300)
    noise_figure_db: float = setting(
        4.0, "Receiver noise above the thermal −174 dBm/Hz.", ge=0, le=100
    )

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        """Refuse settings that mix a stated SNR with the keys of a link budget."""
        if self.power_dbm is not None and "snr_db" in self.model_fields_set:
            raise ValueError("snr_db and power_dbm each fix the other; remove one")
        unused = self.model_fields_set & {"reference_loss_db", "noise_figure_db"}
        if self.power_dbm is None and unused:
            raise ValueError(
                f"{min(unused)} only acts in a link budget; give power_dbm, or remove it"
            )
        return self

    def sites(self, sensors: int, placed: Sites | None = None) -> Sites:
        """Return the sensors' distances and path losses, from these settings or from the channel.

        `placed` is where the channel model has put the sensors, if it does so.
        """
        if placed is not None:
            own = {"distance_m", "path_loss_exponent", "reference_loss_db"}
            if unused := self.model_fields_set & own:
                raise InputError(
                    f"link.{min(unused)} has no effect, since the channel places the sensors and "
                    "gives their path loss; remove it"
                )
            return placed
        if not isinstance(self.distance_m, tuple):
            distances = np.full(sensors, self.distance_m)
        elif len(distances := np.array(self.distance_m[:sensors])) < sensors:
            raise InputError(
                f"link.distance_m lists {len(distances)} distances for {sensors} sensors; give one "
                "for each, or a single number"
            )
        exponent, farthest = self.path_loss_exponent, distances.max()
        loss_db = self.reference_loss_db + 10 * exponent * math.log10(farthest)
        return Sites(distances, (farthest / distances) ** exponent, loss_db)


@dataclass(frozen=True)
class Link:
    """All that sensors and server know before a round."""

    radios: Radios
    profile: Profile
    snr_db: float
    truncation: float
    power: PowerControl
    acquisition: Acquisition
    sounder: Sounder
    signalling: Signalling
    power_dbm: float | None
    holds_each: bool  # whether the budget limits every sensor, and not only their mean
    window_lead: int  # samples by which the server's FFT window starts inside the prefix
    stream: StreamSettings | None = None
    senders_vary: bool = False
    measures_noise: bool = False  # whether receivers measure noise and interference

    @property
    def control(self) -> ControlPlan | None:
        """Return the formats of control bursts, or None if signalling is ideal."""
        return self.acquisition.control

    def with_beacon(self, kind: RoundBeacon) -> "Link":
        """Return this link replanned for rounds that open with this kind of beacon."""
        return replace(self, **_plans(self.radios, self.profile, self.sounder.settings, kind))

    def preferring_csi(self, keys: Mapping[str, Any]) -> "Link":
        """Return this link with a scheme's preferred pilot and feedback settings, which apply where
        the scenario leaves them unset."""
        sounder = self.sounder.preferring(keys)
        return self if sounder is self.sounder else replace(self, sounder=sounder)

    def of_senders(
        self, path_gains: Floats, distribution: GainDistribution, vary: bool = False
    ) -> "Link":
        """Return the link replanned for a subset of sensors with these path gains and this fading
        distribution. The power budget and the noise stay the same.

        Senders that `vary` from round to round keep no channels in a stream.
        """
        radios = replace(self.radios, path_gains=path_gains)
        profile = replace(self.profile, distribution=distribution)
        kind = self.acquisition.kind
        return replace(
            self, senders_vary=vary, **_plans(radios, profile, self.sounder.settings, kind)
        )

    def with_radios(self, radios: Radios) -> "Link":
        """Return the link replanned for the same sensors with other hardware, or at another
        drive."""
        snr_db = self.snr_db + 10 * math.log10(radios.drive / self.radios.drive)
        plans = _plans(radios, self.profile, self.sounder.settings, self.acquisition.kind)
        return replace(self, snr_db=snr_db, **plans)

    @property
    def snr(self) -> float:
        """Return the linear SNR of the farthest sensor that sends, or infinity without noise."""
        noise = self.radios.noise
        return math.inf if noise == 0 else float(self.radios.path_gains.min()) / noise

    @property
    def one_beacon_cfo_hz(self) -> float:
        """Return the RMS frequency offset to expect of the farthest sensor's uplink after
        `synchronise(ranging=False)`. After a ranged lock it is `sounder.drift_hz`."""
        return self.acquisition.drift_hz(ranged=False)

    @property
    def lean_frame(self) -> bool:
        """Say whether the frame is lean, with no idle time and a short beacon where it serves."""
        return self.acquisition.kind != "whole"

    @property
    def reply_guard_us(self) -> float:
        """Return the time from the end of an uplink burst to the server's reply. In a lean frame
        the server processes the burst while its radio turns round."""
        waits = self.sounder.settings.feedback_delay_us, self.radios.sync.turnaround_us
        return max(waits) if self.lean_frame else sum(waits)

    @property
    def is_still(self) -> bool:
        """Say whether each sensor's effective channel stays constant through a round, with no
        motion, frequency offset, phase noise, burst jitter or gain error."""
        radios, sync = self.radios, self.radios.sync
        exact = sync.mode == "perfect" or (sync.mode == "none" and sync.oscillator_ppm == 0)
        moving = radios.doppler_hz or sync.residual_cfo_hz or radios.rf.has_phase_noise
        return exact and not (moving or self.timing_jumps or radios.rf.gain_error_db)

    @property
    def timing_jumps(self) -> bool:
        """Say whether every burst has a timing error of its own (burst jitter)."""
        return self.radios.jitter > 0 and self.radios.sync.jitter_per == "burst"


def plan_link(
    settings: LinkSettings,
    csi: CsiSettings,
    sync: SyncSettings,
    rf: RfSettings,
    ofdm: Ofdm,
    profile: Profile,
    carrier_hz: float,
    doppler_hz: float,
    sites: Sites,
    antennas: int,
    noise_factor: float = 1.0,
) -> Link:
    """Build a sweep point's `Link` from its settings: the power budget and the noise, and the plans
    for synchronisation, sounding, signalling and power control.

    The plans allow for `noise_factor` times the thermal noise, on account of known interference.
    """
    if settings.truncation == 0 and (
        profile.has_nulls or isinstance(profile.distribution, RiceDistribution)
    ):
        raise InputError(
            "link.truncation = 0 needs infinite power under fading, since E|h|⁻² diverges; "
            "use a small threshold such as 0.001"
        )
    if (rf.window_samples or 0) > ofdm.prefix:
        raise InputError(
            f"rf.window_samples = {rf.window_samples} exceeds ofdm.cyclic_prefix = {ofdm.prefix}, "
            "of which the window takes its samples; lower the one or raise the other"
        )
    for key, mode in (("csi.mode", csi.mode), ("sync.mode", sync.mode)):
        if csi.signalling == "waveform" and mode != "estimated":
            raise InputError(
                f'csi.signalling = "waveform" needs {key} = "estimated", since "{mode}" stands in '
                "for the receivers that it would use"
            )
    distances, path_gains = sites.distances_m, sites.path_gains
    if path_gains.max() > 1e10:
        raise InputError(
            "link.distance_m: sensors differ by over 100 dB of path loss; check the list"
        )
    longest_propagation_delay = propagation_delay_samples(float(distances.max()), ofdm) + 1
    if longest_propagation_delay > 16 * MAX_DELAY_SAMPLES:
        raise InputError(
            f"link.distance_m: the propagation delay is over {16 * MAX_DELAY_SAMPLES} samples; "
            "use a shorter distance"
        )
    budget = inversion_cost(
        profile.first_distribution or profile.distribution, path_gains, settings.truncation
    )
    snr_db = settings.snr_db
    if settings.power_dbm is not None:
        noise_dbm = THERMAL_NOISE_DBM_PER_HZ + settings.noise_figure_db
        noise_dbm += 10 * math.log10(ofdm.settings.bandwidth_hz)
        snr_db = settings.power_dbm - sites.loss_db - noise_dbm - 10 * math.log10(budget)
        if snr_db < -100:
            raise InputError(f"link: this budget gives an SNR of {snr_db:.0f} dB; check its units")
    noise = 10 ** (-snr_db / 10) if snr_db < 200 else 0.0
    radios = Radios(
        ofdm,
        sync,
        rf,
        carrier_hz,
        doppler_hz,
        noise * noise_factor,
        budget,
        path_gains,
        longest_propagation_delay,
        antennas,
        propagation_delay_samples(float(distances.min()), ofdm),
    )
    return Link(
        snr_db=snr_db,
        truncation=settings.truncation,
        power_dbm=settings.power_dbm,
        holds_each=settings.budget == "each",
        **_plans(radios, profile, csi, "whole"),
    )


def _plans(radios: Radios, profile: Profile, csi: CsiSettings, kind: RoundBeacon) -> dict[str, Any]:
    """Return, by name, the fields of a `Link` that depend on which sensors take part, and on
    the `kind` of the round's beacon."""
    signalling = Signalling(
        radios, profile.distribution, csi.feedback_mbps and 1e6 * csi.feedback_mbps
    )
    lead = int(max(radios.clean_prefix - profile.delays.max(), 0) // 2)
    acquisition = Acquisition(radios, profile, lead, signalling, kind, csi.signalling == "waveform")
    return {
        "radios": radios,
        "profile": profile,
        "power": PowerControl(profile.distribution, radios.path_gains, radios.budget),
        "acquisition": acquisition,
        "sounder": Sounder(csi, radios, profile, acquisition.drift_hz(ranged=True)),
        "signalling": signalling,
        "window_lead": lead,
    }


def propagation_delay_samples(distance_m: Any, ofdm: Ofdm) -> Any:
    """Convert a distance in metres to a one-way propagation delay in samples."""
    return distance_m * (ofdm.sample_rate_hz / LIGHT_SPEED_MPS)


def downlink_capacity(radios: Radios) -> float:
    """Return the downlink's Shannon capacity in bit/s/Hz, at the farthest sensor's mean SNR."""
    return math.log2(1 + radios.downlink_power / max(radios.noise, 1e-30))


def link_warnings(link: Link) -> list[str]:
    """Return warnings about settings that will degrade this link, such as a cyclic prefix that is
    shorter than the channel."""
    radios, ofdm = link.radios, link.radios.ofdm
    found = []
    if (late := link.profile.power_beyond(radios.clean_prefix)) > 0:
        found.append(
            f"The channel is longer than the cyclic prefix: {100 * late:.2g} % of its power comes "
            f"after {radios.clean_prefix} samples, so symbols interfere."
            + " rf.window_samples takes the rest of the prefix."
            * bool(radios.rf.window_samples)
        )
    if radios.rf.am_pm_deg and radios.rf.backoff_db is None:
        found.append(
            "rf.am_pm_deg has no effect, since the amplifier is linear; set rf.backoff_db."
        )
    on_grid = np.allclose(link.profile.delays, np.round(link.profile.delays))
    if not (on_grid and radios.sync.mode == "perfect" and radios.jitter == 0):
        if not interpolation.is_accurate(ofdm.occupancy):
            found.append(
                "With so little guard band, fractional delays distort the outer subcarriers; "
                "use at most 15/16 of the FFT."
            )
        if radios.clean_prefix < 4:
            found.append("With so short a prefix, timing between samples makes symbols interfere.")
    if (truncated := share_below(link.profile.distribution, link.truncation)) > 0.5:
        found.append(f"link.truncation silences {100 * truncated:.0f} % of all subcarriers.")
    if (
        radios.sync.mode == "estimated"
        and radios.largest_offset_hz > link.acquisition.beacon.range_hz
    ):
        found.append(
            f"Oscillators are off by up to {radios.largest_offset_hz / 1e3:.0f} kHz but the "
            f"beacon resolves {link.acquisition.beacon.range_hz / 1e3:.0f} kHz, so some sensors "
            "cannot lock."
        )
    if radios.sync.mode == "none" and radios.largest_offset_hz > ofdm.spacing_hz / 10:
        found.append(
            f'Subcarriers interfere because of sync.mode = "none", which leaves offsets of up to '
            f"{radios.largest_offset_hz / ofdm.spacing_hz:.2g} times their spacing."
        )
    capacity_bps = downlink_capacity(radios) * ofdm.settings.bandwidth_hz
    if (link.signalling.fixed_bps or 0) > capacity_bps:
        found.append(
            f"csi.feedback_mbps exceeds the downlink's capacity of {capacity_bps / 1e6:.3g} Mbit/s."
        )
    return found
