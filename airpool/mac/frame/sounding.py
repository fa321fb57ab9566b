"""Uplink pilots, the server's estimates, and the feedback that returns them to the sensors."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from airpool.phy.channel.fading import Profile
from airpool.phy.radios import Radios
from airpool.phy.receiver.estimation import ChannelEstimator, Estimate, pilot_grid
from airpool.support.arraytypes import Floats, Gains, Indices, Samples
from airpool.support.settings import Settings, setting

_SCALE_BITS = 8
_SCALE_STEP_DB = 0.75
_DELAY_BITS = 16
_DELAY_STEP = 1 / 64  # samples


class CsiSettings(Settings):
    """How the channel becomes known."""

    mode: Literal["estimated", "perfect"] = setting(
        "estimated",
        "`perfect` gives the exact channel at each sounding; it and all signalling take no "
        "air time.",
    )
    estimator: Literal["lmmse", "ls"] = setting(
        "lmmse", "Delay-domain LMMSE, or least squares with linear interpolation."
    )
    pilot_symbols: int | None = setting(
        None,
        "For each group of sensors. Unset: a third of the group, and at least 4.",
        ge=1,
        le=1024,
    )
    feedback_bits: int = setting(8, "For each real number fed back.", ge=2, le=24)
    feedback_mbps: float | None = setting(
        None,
        "Rate of error-free signalling. Unset: half the downlink's Shannon capacity, and at most "
        "8 bit/s/Hz.",
        ge=1e-3,
        le=1e6,
    )
    feedback_delay_us: float = setting(20.0, "Processing before each feedback.", ge=0, le=1e6)
    interval_ms: float | None = setting(
        None,
        "Payload time between soundings; `inf` sounds once. Unset: each scheme chooses (frame.md).",
        gt=0,
    )


@dataclass(frozen=True)
class Csi:
    """Channels [..., sensors, antennas, subcarriers] as the server `estimated` them and as they
    were `fed_back` to the sensors, and the variance [sensors] that it expects of its `error`."""

    estimated: Gains
    fed_back: Gains
    error: Floats


@dataclass(frozen=True)
class Group:
    """Sensors that share symbols. `pilots` and `estimator` are unset with perfect knowledge."""

    sensors: Indices
    pilots: Samples | None = None
    estimator: ChannelEstimator | None = None


class Sounder:
    def __init__(self, settings: CsiSettings, radios: Radios, profile: Profile) -> None:
        self.settings, self._radios, self._profile = settings, radios, profile
        count = math.ceil(radios.sensors / radios.ofdm.settings.subchannels)
        # Dealt out by strength, so that groups hold the air about equally long. A group's sensors
        # can then save up power for their turn without passing their budget.
        by_strength = np.argsort(radios.path_gains, kind="stable")
        members = [np.sort(by_strength[first::count]) for first in range(count)]
        self.symbols = settings.pilot_symbols or max(4, math.ceil(len(members[0]) / 3))
        self._alike: dict[bytes, tuple[Samples, ChannelEstimator]] = {}
        self.groups = [self._group(sensors) for sensors in members]
        self.group_of = np.argsort(by_strength) % count

    def _group(self, sensors: Indices) -> Group:
        if self.settings.mode == "perfect":
            return Group(sensors)
        radios, gains = self._radios, self._radios.path_gains[sensors]
        if gains.tobytes() not in self._alike:
            pilots = pilot_grid(radios.ofdm, len(sensors), self.symbols) * np.float32(
                radios.budget**0.5
            )
            spread = {"perfect": 0.0, "none": radios.longest_flight / 2}.get(
                radios.sync.mode, 0.25 + self._profile.rms_delay
            )
            self._alike[gains.tobytes()] = (
                pilots,
                ChannelEstimator(
                    radios.ofdm,
                    pilots,
                    self._profile,
                    gains,
                    radios.noise,
                    timing_spread=math.hypot(spread, radios.jitter),
                    least_squares=self.settings.estimator == "ls",
                ),
            )
        return Group(sensors, *self._alike[gains.tobytes()])

    @property
    def mean_error(self) -> float:
        """The expected variance of an estimate's error."""
        errors = [group.estimator.error for group in self.groups if group.estimator]
        return float(np.concatenate(errors).mean()) if errors else 0.0

    def feedback_size(self, group: Group) -> int:
        """Bits for one sensor of this group."""
        if group.estimator is None:
            return 0
        coefficients = 2 * group.estimator.rank * self.settings.feedback_bits
        return coefficients + _SCALE_BITS + _DELAY_BITS * group.estimator.searches

    def learn(self, estimator: ChannelEstimator, received: Samples) -> Csi:
        """From the server's grids [rounds, antennas, symbols, subcarriers]."""
        estimate = estimator.estimate(received[:, 0])
        fed_back = estimator.response(quantised(estimate, self.settings.feedback_bits))
        return Csi(estimator.response(estimate)[:, :, None], fed_back[:, :, None], estimator.error)


def quantised(estimate: Estimate, bits: int) -> Estimate:
    """Uniform levels up to each sensor's largest part, which is itself rounded up in decibels."""
    parts = np.ascontiguousarray(estimate.coefficients, np.complex128).view(np.float64)
    largest_db = 20 * np.log10(np.maximum(np.abs(parts).max(axis=-1, keepdims=True), 1e-30))
    code = np.clip(
        np.ceil(largest_db / _SCALE_STEP_DB), -(2 ** (_SCALE_BITS - 1)), 2 ** (_SCALE_BITS - 1) - 1
    )
    top = 2 ** (bits - 1) - 1
    step = 10 ** (code * _SCALE_STEP_DB / 20) / top
    levels = np.clip(np.rint(parts / step), -top, top)
    return Estimate(
        (levels * step).view(np.complex128), np.rint(estimate.delay / _DELAY_STEP) * _DELAY_STEP
    )
