"""Uplink pilots, the server's estimates, and the feedback that returns them to the sensors."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from airpool.mac.frame.feedback import SCALE_BITS, band_edges, quantised
from airpool.phy.channel.fading import Profile
from airpool.phy.radios import Pilots, Radios
from airpool.phy.receiver.estimation import ChannelEstimator, Estimate, pilot_grid
from airpool.support.arraytypes import Floats, Gains, Indices, Mask, Samples
from airpool.support.errors import InputError
from airpool.support.settings import Settings, setting

_DELAY_BITS, _FREQUENCY_BITS = 20, 10
_FREQUENCY_RANGE = 4.0  # deviations
_MOST_BITS = 24
_ROUNDING_SHARE = 0.25
PREFERABLE = ("pilot_symbols", "feedback_bits", "feedback_frequency")


class CsiSettings(Settings):
    """How channels are estimated from uplink pilots, and fed back to the sensors."""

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
        "OFDM symbols of pilots for each group of sensors. Unset: a third of the group's size, "
        "and at least 4; tuned designs choose.",
        ge=1,
        le=1024,
    )
    feedback_bits: int | None = setting(
        None,
        "Bits for each real number fed back. Unset: the fewest whose rounding adds at most a "
        "quarter to the estimate's error; tuned analog chooses.",
        ge=2,
        le=_MOST_BITS,
    )
    feedback_frequency: bool | None = setting(
        None,
        "Also feed back each sensor's frequency offset, for it to correct. Unset: no; tuned "
        "analog chooses.",
    )
    noise: Literal["planned", "measured"] | None = setting(
        None,
        "Whether receivers take the noise as planned, or measure it and reject interference "
        "(interference.md). Unset: `measured` if the scenario has interference.",
    )
    signalling: Literal["ideal", "waveform"] = setting(
        "ideal",
        "`ideal` control messages take air time and never fail. `waveform` ones are coded, sent "
        "and decoded, and can be lost (control.md).",
    )
    feedback_mbps: float | None = setting(
        None,
        "Rate of signalling, which fixes its MCS. Unset: what the code reaches on each sensor's "
        "channel.",
        ge=1e-3,
        le=1e6,
    )
    feedback_delay_us: float = setting(
        20.0, "The server's processing time before each feedback.", ge=0, le=1e6
    )
    interval_ms: float | None = setting(
        None,
        "Payload time between soundings; `inf` sounds once. Unset: each scheme chooses (frame.md).",
        gt=0,
    )


@dataclass(frozen=True)
class Csi:
    """Channel state information from one sounding.

    It has the channels [..., sensors, antennas, subcarriers] as the server `estimated` them and as
    they were `fed_back` to the sensors, and the expected variance of the `error` [sensors].

    After feedback, `informed` [..., sensors] says who received it. The others have a `fed_back` of
    0. The server does not know who they are, and knows only what it `offered` to all.
    """

    estimated: Gains
    fed_back: Gains
    error: Floats
    informed: Mask | None = None
    offered: Gains | None = None


@dataclass(frozen=True)
class Group:
    """Sensors that share OFDM symbols. With perfect CSI, `pilots` and `estimator` are None."""

    sensors: Indices
    pilots: Pilots | None = None
    estimator: ChannelEstimator | None = None


class Sounding(NamedTuple):
    """What the server keeps of pilots, each [rounds, sensors]: their `delay` in samples, their
    `frequency_hz` as it would feed that back, and the frame `time` of their middle."""

    delay: Floats
    frequency_hz: Floats
    time: Floats


class Sounder:
    """The plan for channel sounding: the sensors' groups, their pilots, and the size of feedback.

    `drift_hz` is the RMS frequency offset that is expected of a locked sensor's uplink.
    """

    def __init__(
        self, settings: CsiSettings, radios: Radios, profile: Profile, drift_hz: float
    ) -> None:
        self.settings, self._radios, self._profile = settings, radios, profile
        self.drift_hz, self.stated = drift_hz, self
        self.refresher: Any = None  # the plan for refreshing its soundings, once one is made
        self._variants: dict[CsiSettings, Sounder] = {settings: self}
        self._bases: dict[tuple[ChannelEstimator, int], Samples] = {}
        count = math.ceil(radios.sensors / radios.ofdm.settings.subchannels)
        # Each group mixes strong and weak sensors, so all groups need about the same air time.
        # Their sensors can then raise their power while they send, and keep to the mean budget.
        by_strength = np.argsort(radios.path_gains, kind="stable")
        members = [np.sort(by_strength[first::count]) for first in range(count)]
        self.symbols = settings.pilot_symbols or max(4, math.ceil(len(members[0]) / 3))
        spread = {"perfect": 0.0, "none": radios.longest_propagation_delay / 2}.get(
            radios.sync.mode, 0.25 + profile.rms_delay
        )
        self._timing_spread = math.hypot(spread, radios.jitter)
        # With fewer pilot symbols, a sensor's comb would be so sparse that likely delays alias.
        delays = 8 * self._timing_spread + profile.delays.max() + 1
        self.fewest_symbols = math.ceil(len(members[0]) * min(delays / radios.ofdm.fft_size, 1))
        self.measures_frequency = settings.estimator == "lmmse" and self.symbols > 1
        if settings.feedback_frequency and not self.measures_frequency:
            raise InputError(
                'csi.feedback_frequency needs estimator = "lmmse" and two or more pilot symbols'
            )
        self._alike: dict[bytes, tuple[Pilots, ChannelEstimator]] = {}
        self.groups = [self._group(sensors) for sensors in members]
        self.group_of = np.argsort(by_strength) % count
        # The expected variances of estimation and quantisation error, on a channel of unit gain.
        self.mean_error = self.rounding_error = 0.0
        self.feedback_bits = 0
        self.feedback_sizes, self.noise_only_gains = np.zeros((2, radios.sensors))
        if estimators := [group.estimator for group in self.groups if group.estimator]:
            self._plan_feedback(estimators)

    def preferring(self, keys: Mapping[str, Any]) -> "Sounder":
        """Return the sounding plan with a scheme's preferred pilot and feedback settings (any of
        `PREFERABLE`), which apply where the scenario leaves them unset."""
        stated = self.stated
        if unknown := keys.keys() - PREFERABLE:
            raise ValueError(f"a scheme may prefer {', '.join(PREFERABLE)}, not {min(unknown)}")
        unset = {
            key: own
            for key, own in keys.items()
            if own is not None and getattr(stated.settings, key) is None
        }
        if not unset:
            return stated
        settings = CsiSettings(**stated.settings.model_dump() | unset)
        if settings not in stated._variants:
            variant = Sounder(settings, self._radios, self._profile, self.drift_hz)
            variant.stated, stated._variants[settings] = stated, variant
        return stated._variants[settings]

    def pilot_choices(self) -> list[int]:
        """Return the numbers of pilot symbols that a scheme may try, in ascending order.

        They are the default number times powers of two, but no fewer than avoid aliasing of delays.
        There is only one choice if the scenario states it, or if CSI is perfect.
        """
        if self.stated.settings.pilot_symbols or self.settings.mode == "perfect":
            return [self.symbols]
        usual = self.stated.symbols
        least = max(
            min(self.fewest_symbols, usual), 1 + bool(self.stated.settings.feedback_frequency)
        )
        return sorted({max(math.ceil(usual * 2.0**step), least) for step in range(-6, 4)})

    def _plan_feedback(self, estimators: list[ChannelEstimator]) -> None:
        """Set the feedback's bits for each number and for each sensor, and the errors that are
        expected from estimation and from quantisation."""
        self.mean_error = float(np.concatenate([each.error for each in estimators]).mean())
        # The step is 1/top of the largest part, and adds step²/12 to each real and imaginary part.
        coarsest = max(each.largest_part_power for each in estimators) / 6
        top = math.sqrt(coarsest / (_ROUNDING_SHARE * self.mean_error))
        enough = min(max(math.ceil(math.log2(top + 1)) + 1, 4), _MOST_BITS)
        self.feedback_bits = self.settings.feedback_bits or enough
        self.rounding_error = min(coarsest / (2 ** (self.feedback_bits - 1) - 1) ** 2, 1.0)
        for group, estimator in zip(self.groups, estimators, strict=True):
            self.feedback_sizes[group.sensors] = self.feedback_size(group, self._radios.antennas)
            self.noise_only_gains[group.sensors] = estimator.noise_only_gain

    def _group(self, sensors: Indices) -> Group:
        """Build the pilots and the channel estimator for sensors that sound together. Groups with
        the same path gains share them."""
        if self.settings.mode == "perfect":
            return Group(sensors)
        radios, gains = self._radios, self._radios.path_gains[sensors]
        if gains.tobytes() not in self._alike:
            pilots = pilot_grid(radios.ofdm, len(sensors), self.symbols) * np.float32(
                radios.budget**0.5
            )
            self._alike[gains.tobytes()] = (
                Pilots(pilots),
                ChannelEstimator(
                    radios.ofdm,
                    pilots,
                    self._profile,
                    gains,
                    radios.noise,
                    timing_spread=self._timing_spread,
                    least_squares=self.settings.estimator == "ls",
                    antennas=radios.antennas,
                ),
            )
        return Group(sensors, *self._alike[gains.tobytes()])

    def feedback_size(self, group: Group, antennas: int = 1, bands: int | None = None) -> int:
        """Return the number of bits of channel feedback for one sensor of this group.

        That is for its estimates at this many `antennas`, or with `bands` for one channel that is
        compressed in that many bands.
        """
        if group.estimator is None:
            return 0
        rank = len(self._basis(group.estimator, bands)) if bands else group.estimator.rank
        shared = _DELAY_BITS * group.estimator.searches
        shared += _FREQUENCY_BITS * bool(self.settings.feedback_frequency)
        return antennas * (2 * rank * self.feedback_bits + SCALE_BITS) + shared

    def learn(
        self, estimator: ChannelEstimator, received: Samples, start: Indices, feed_back: bool
    ) -> tuple[Csi, Sounding]:
        """Estimate a group's channels from its received pilots, and return them with the delays and
        frequency offsets that were measured.

        `received` is the server's grids [rounds, antennas, symbols, subcarriers] of pilots that
        began at the frame time `start` [rounds]. With `feed_back`, the fed-back copy is quantised.
        """
        estimate, ofdm = estimator.estimate(received), self._radios.ofdm
        coefficients: list[Any] = [estimate.coefficients]
        if feed_back:
            coefficients.append(quantised(estimate.coefficients, self.feedback_bits))
        responses = estimator.response(Estimate(np.array(coefficients), estimate.delay))
        estimated, fed_back = responses[0], responses[1] if feed_back else responses[0].copy()
        frequency_hz = np.zeros(estimate.delay.shape)
        if self.settings.feedback_frequency and self.drift_hz:
            deviation = 2 * math.pi * self.drift_hz * ofdm.symbol_s
            turn = estimator.turn_per_symbol(received, estimated, deviation)
            top = 2 ** (_FREQUENCY_BITS - 1) - 1
            levels = np.clip(np.rint(turn / deviation * (top / _FREQUENCY_RANGE)), -top, top)
            frequency_hz = levels * (_FREQUENCY_RANGE * self.drift_hz / top)
        middle = start[:, None] + (self.symbols * ofdm.symbol_length + ofdm.prefix) / 2
        sounding = Sounding(estimate.delay, frequency_hz, middle + np.zeros(frequency_hz.shape))
        return Csi(estimated, fed_back, estimator.error.copy()), sounding

    def compressed(self, group: Group, channels: Gains, delay: Floats, bands: int) -> Samples:
        """Return `channels` [rounds, sensors, subcarriers] as the sensors recover them from
        compressed and quantised feedback.

        Once its `delay` is taken out, each should be as smooth as one antenna's channel within each
        of `bands` equal bands.
        """
        assert group.estimator is not None
        basis, ramp = self._basis(group.estimator, bands), self._radios.ofdm.delay_response(delay)
        coefficients = np.vecdot(basis, (channels * ramp.conj())[:, :, None])
        rounded = quantised(coefficients, self.feedback_bits).astype(np.complex64)
        return np.asarray((rounded[:, :, None] @ basis)[:, :, 0] * ramp)

    def _basis(self, estimator: ChannelEstimator, bands: int) -> Samples:
        """Return the orthonormal basis [rank, subcarriers] in which a channel is compressed for
        feedback. Each row is zero outside one of the `bands`."""
        if (estimator, bands) not in self._bases:
            size, rows = self._radios.ofdm.subcarriers, []
            for low, high in itertools.pairwise(band_edges(size, bands)):
                vectors = estimator.basis_within(slice(low, high))
                rows.append(np.pad(vectors.T, ((0, 0), (low, size - high))))
            self._bases[estimator, bands] = np.vstack(rows, dtype=np.complex64)
        return self._bases[estimator, bands]
