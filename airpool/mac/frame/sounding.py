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
_DELAY_BITS = 20
_MOST_BITS = 24
_ROUNDING_SHARE = 0.25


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
    feedback_bits: int | None = setting(
        None,
        "For each real number fed back. Unset: the fewest whose rounding adds at most a quarter to "
        "the estimate's error.",
        ge=2,
        le=_MOST_BITS,
    )
    feedback_mbps: float | None = setting(
        None,
        "Rate of error-free signalling. Unset: what the code reaches on each sensor's channel.",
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
        # What an estimate's error is expected to be on a channel of unit gain, and its rounding.
        self.mean_error = self.rounding_error = 0.0
        self.feedback_bits = 0
        self.feedback_sizes, self.noise_only_gains = np.zeros((2, radios.sensors))
        if estimators := [group.estimator for group in self.groups if group.estimator]:
            self._plan_feedback(estimators)

    def _plan_feedback(self, estimators: list[ChannelEstimator]) -> None:
        self.mean_error = float(np.concatenate([each.error for each in estimators]).mean())
        # A step of 1/top of the largest part leaves a twelfth of its square on each part.
        coarsest = max(each.largest_part_power for each in estimators) / 6
        top = math.sqrt(coarsest / (_ROUNDING_SHARE * self.mean_error))
        enough = min(max(math.ceil(math.log2(top + 1)) + 1, 4), _MOST_BITS)
        self.feedback_bits = self.settings.feedback_bits or enough
        self.rounding_error = min(coarsest / (2 ** (self.feedback_bits - 1) - 1) ** 2, 1.0)
        for group, estimator in zip(self.groups, estimators, strict=True):
            self.feedback_sizes[group.sensors] = self.feedback_size(group)
            self.noise_only_gains[group.sensors] = estimator.noise_only_gain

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

    def feedback_size(self, group: Group) -> int:
        """Bits for one sensor of this group."""
        if group.estimator is None:
            return 0
        coefficients = 2 * group.estimator.rank * self.feedback_bits
        return coefficients + _SCALE_BITS + _DELAY_BITS * group.estimator.searches

    def learn(self, estimator: ChannelEstimator, received: Samples) -> Csi:
        """From the server's grids [rounds, antennas, symbols, subcarriers]."""
        estimate = estimator.estimate(received[:, 0])
        fed_back = estimator.response(quantised(estimate, self.feedback_bits))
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
    return Estimate((levels * step).view(np.complex128), estimate.delay)
