"""Planning an analog uplink: its frame, combiner, power control and sounding interval."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from airpool.kernels.elementary import normal
from airpool.mac.analog.alignment import Alignment, judged_points
from airpool.mac.analog.design import choose_codec, codec_error
from airpool.mac.analog.layout import Layout
from airpool.mac.analog.receiver import detect
from airpool.mac.analog.settings import AnalogSettings
from airpool.mac.analog.uplink import Uplink
from airpool.mac.backoff import inversion_excess
from airpool.mac.context import Context
from airpool.mac.frame.clock import sounding_symbols, stated_interval
from airpool.mac.frame.link import Link
from airpool.mac.frame.power import Inversion, PowerControl
from airpool.mac.frame.stream.refresh import sounding_share
from airpool.phy.channel.gain_distribution import sampled_distribution
from airpool.pooling.codec import UNCLIPPED, Disturbance, Encoder
from airpool.support.arraytypes import Indices
from airpool.support.errors import InputError

_PHASE_TOLERANCE = {"real": 0.25, "iq": 0.1}  # radians of drift between soundings
_BANDS = (1, 2, 4, 8, 16)
_FEWEST_BITS = 4
_TRIAL_LINKS, _TRIAL_ROUNDS, _TRIAL_SAMPLES = 576, (4, 48), 2**24
_TRIAL_SYMBOLS = (12, 96)
_DISTRIBUTION_LINKS, _DISTRIBUTION_ROUNDS, _DISTRIBUTION_SUBCARRIERS = 6144, (32, 512), 24
_CLEARLY_LESS = 0.99


class Plan(NamedTuple):
    """A planned analog `uplink`, and the noise and truncation that are `expected` of it.

    `snr` is the linear SNR for the paper's choices of α, with the gain of repeats and any combiner.
    """

    uplink: Uplink
    expected: Disturbance
    snr: float


class Planner:
    """The search for an analog uplink's sounding and power control, for the dimensions `sent`.

    Candidates are compared by error times latency: a tenth more air time must buy a tenth less
    error. The error is that of a rehearsed sum, plus what the codec leaves on any link.
    """

    def __init__(self, settings: AnalogSettings, context: Context, sent: Indices) -> None:
        self._settings, self._context, self._tuned = settings, context, settings.design == "tuned"
        self._sent, self._codec_error = sent, 0.0
        self._layout = Layout.plan(
            len(sent), context.subcarriers, settings.packing, settings.repeats
        )
        self._costs: dict[Alignment, float] = {}
        self._powers: dict[Hashable, PowerControl] = {}
        if (settings.bands or 1) > context.subcarriers:
            raise InputError(
                f"bands = {settings.bands} exceeds the {context.subcarriers} subcarriers"
            )

    def plan(self) -> Plan:
        """Choose the analog uplink's sounding settings by rehearsal, and return its final plan."""
        context = self._context
        alignment = self._search() if self._layout.count else Alignment()
        rounds = np.clip(
            _DISTRIBUTION_LINKS / context.sensors / math.sqrt(context.antennas),
            *_DISTRIBUTION_ROUNDS,
        )
        return self._plan(alignment, int(rounds), True)

    def _axes(self) -> dict[str, Sequence[Any]]:
        """Return the values to try for each sounding setting that the scenario leaves open: the
        combiner's bands, the pilots and the feedback."""
        link, axes = self._context.link, dict[str, Sequence[Any]]()
        sounder, points = link.sounder, judged_points(link)
        if link.radios.antennas > 1 and not self._settings.bands and points > 1:
            bands = {*_BANDS, *[points] * (link.profile.bands is not None)}
            axes["bands"] = sorted(
                b for b in bands if b <= min(2 * points, link.radios.ofdm.subcarriers)
            )
        if self._tuned and sounder.settings.mode == "estimated":
            drifts = sounder.drift_hz > 2 * link.acquisition.frequency_bound_hz
            if (
                sounder.settings.feedback_frequency is None
                and sounder.measures_frequency
                and drifts
            ):
                axes["feedback_frequency"] = [False, True]
            if sounder.settings.feedback_bits is None:
                axes["feedback_bits"] = range(_FEWEST_BITS, sounder.feedback_bits + 1)
            if len(choices := sounder.pilot_choices()) > 1:
                axes["pilot_symbols"] = choices
        return axes

    def _search(self) -> Alignment:
        """Find the sounding settings of least error times latency, by changing one setting at a
        time until none improves."""
        axes, sounder = self._axes(), self._context.link.sounder
        usual = {"feedback_bits": sounder.feedback_bits, "pilot_symbols": sounder.symbols}
        stated = {key: value for key, value in usual.items() if key in axes}
        best, before = Alignment(self._settings.bands or 1, **stated), None  # type: ignore[arg-type]
        if not axes:
            return best
        task = self._context.task
        _, expected, snr = self._plan(best, _DISTRIBUTION_ROUNDS[0], False)
        codec, _ = choose_codec(self._settings, task, self._sent, snr, expected)
        self._codec_error = codec_error(codec, task, self._sent, expected)
        while best != before:
            before = best
            for key, values in axes.items():
                for tried in self._neighbours(best, key, values):
                    if self._cost(tried) < _CLEARLY_LESS * self._cost(best):
                        best = tried
        self._report_choice(best, axes)
        return best

    def _neighbours(self, of: Alignment, key: str, values: Sequence[Any]) -> Iterator[Alignment]:
        """Yield variants of the sounding settings `of` that differ in one `key`, stepping outwards
        through `values` in each direction until the cost clearly rises.

        Every number of bands is tried, since many may pay where two do not.
        """
        at = values.index(getattr(of, key) or values[0])
        for side in (values[:at][::-1], values[at + 1 :]):
            last = of
            for value in side:
                tried = replace(of, **{key: value})
                if tried.feedback_frequency and tried.pilot_symbols == 1:
                    break
                yield tried
                if key != "bands" and _CLEARLY_LESS * self._cost(tried) > self._cost(last):
                    break
                last = tried

    def _report_choice(self, chosen: Alignment, axes: dict[str, Sequence[Any]]) -> None:
        """Add a note that tells the user which sounding settings the rehearsals chose."""
        values = vars(chosen) | {"feedback_frequency": str(bool(chosen.feedback_frequency)).lower()}
        keys = (f"{'csi.' * (key != 'bands')}{key} = {values[key]}" for key in axes)
        self._context.note(f"Rehearsals chose {', '.join(keys)}.")

    def _cost(self, alignment: Alignment) -> float:
        """Return the error times latency of these sounding settings, rehearsing them only once."""
        if alignment not in self._costs:
            self._costs[alignment] = self._rehearse(alignment)
        return self._costs[alignment]

    def _rehearse(self, alignment: Alignment) -> float:
        """Measure the relative error of an over-the-air sum with these sounding settings, and
        return it times a round's latency in samples.

        It sends Gaussian symbols in a shortened payload, on the same fades for every candidate. A
        gain that all sums share is no error, as the server can undo it.
        """
        context, whole, link = self._context, self._layout, self._context.link
        interval = interval_symbols(link, self._settings.packing)
        symbols = np.clip(2 * interval, *_TRIAL_SYMBOLS) if interval < 4 * whole.symbols else 0
        count = math.ceil(whole.count * min(max(symbols, _TRIAL_SYMBOLS[0]) / whole.symbols, 1))
        layout = Layout.plan(count, whole.subcarriers, self._settings.packing, whole.repeats)
        samples = context.sensors * layout.symbols * link.radios.ofdm.symbol_length
        most = min(_TRIAL_LINKS / context.sensors, _TRIAL_SAMPLES / samples)
        rounds = int(np.clip(most / math.sqrt(context.antennas), *_TRIAL_ROUNDS))
        planned = self._plan(alignment, rounds, False).uplink
        uplink, rng = replace(planned, layout=layout), np.random.default_rng(0)
        ones = np.ones(count, np.float32)
        plain = Encoder(1.0, ones, UNCLIPPED, 0 * ones[None], layout.signs)
        moments, overhead = np.zeros((2, 2)), 0.0
        for numbers in _batches(rounds, uplink.batch_rounds(link, count)):
            frames = context.rehearse_batch(numbers)
            terms = (normal(rng, (context.sensors, count)) for _ in numbers)
            payload = uplink.send(plain, terms, frames)
            for grid, wanted in zip(payload.received, payload.wanted, strict=True):
                heard = detect(grid, layout, uplink.arriving_amplitude, "real") * layout.signs
                pair = np.array([heard, wanted], float)
                moments += pair @ pair.T
            spent = frames.clock.spent
            sounding = spent["pilots"] + spent["feedback"]
            # In a stream most rounds only refresh, with a symbol each way for each group.
            refresh = np.minimum(
                2 * len(link.sounder.groups) * link.radios.ofdm.symbol_length, sounding
            )
            share = sounding_share(frames.link)
            overhead += float(np.sum(share * sounding + (1 - share) * refresh + spent["guard"]))
        error = moments[0, 0] * moments[1, 1] / max(moments[0, 1] ** 2, 1e-30) - 1
        error += self._codec_error
        soundings = [math.ceil(each.symbols / uplink.interval) for each in (whole, layout)]
        latency = overhead / rounds * soundings[0] / soundings[1] + float(spent["beacon"][0])
        latency += frames.clock.acquisition * (link.radios.sync.lock == "cold")
        return float(max(error, 1e-12) * (latency + whole.symbols * link.radios.ofdm.symbol_length))

    def _plan(self, alignment: Alignment, distribution_rounds: int, final: bool) -> Plan:
        """Plan the analog uplink's power control and sounding interval for these sounding settings,
        and predict its noise and truncation.

        With an array, the combined gain's distribution comes from `distribution_rounds` rehearsals.
        Only the `final` plan may warn the user.
        """
        context, settings = self._context, self._settings
        link = context.link.preferring_csi(alignment.csi)
        power = self._power(alignment, distribution_rounds, final)
        share = 1.0 if settings.packing == "iq" else 0.5  # of complex noise that meets one feature
        noise = share * context.noise
        error = share * (link.sounder.mean_error + link.sounder.rounding_error)
        inversion = self._inversion(link, power, noise, error, final)
        if context.antennas == 1:  # An array's power is already planned on fed-back channels.
            planned = inversion
            excess = inversion_excess(
                context, lambda frames: planned.precoder(alignment.learn(frames)[0])[0]
            )
            inversion = replace(planned, level=planned.level / excess)
        noise += context.sensors * error * context.budget
        expected = Disturbance(
            noise / inversion.level / settings.repeats,
            power.withheld(inversion),
            power.loads(inversion) if link.holds_each else None,
        )
        interval = int(min(interval_symbols(link, settings.packing), max(self._layout.symbols, 1)))
        snr = link.snr * settings.repeats
        if context.antennas > 1:
            snr *= inversion.level / float(context.path_gains.min())
        return Plan(Uplink(self._layout, inversion, interval, alignment), expected, snr)

    def _inversion(
        self, link: Link, power: PowerControl, noise: float, error: float, warns: bool
    ) -> Inversion:
        """Return the channel inversion that the settings ask for, or the one of least error.

        `noise` and `error` are the real variances of noise and channel estimation error on one
        repeat. If it `warns`, the user is told when poor estimates raise the threshold greatly.
        """
        settings = self._settings
        noise, error = noise / settings.repeats, error / settings.repeats
        rule = settings.power_control or ("capped" if self._tuned else "truncated")
        threshold = settings.threshold or ("least-error" if self._tuned else link.truncation)
        if not isinstance(threshold, str):
            return power.inversion(threshold, rule)
        inversion, exact = (power.least_error(noise, each, rule) for each in (error, 0))
        if warns and power.sum_error(inversion, noise) > 2 * power.sum_error(exact, noise):
            coarse = link.sounder.rounding_error > link.sounder.mean_error
            cause = "csi.feedback_bits" if coarse else "channel estimation (see csi.pilot_symbols)"
            self._context.warn(
                "its inversion threshold is far above the best one for an exactly known channel, "
                f"because of {cause}."
            )
        return inversion

    def _power(self, alignment: Alignment, rounds: int, final: bool) -> PowerControl:
        """Return the power control for the channel gains that sensors see after receive combining.

        An array's combined gains have no closed form, so their distribution is sampled from
        `rounds` rehearsed soundings. Candidates with the same bands share it, unless the plan is
        `final`.
        """
        context, link = self._context, self._context.link
        key = alignment if final else (alignment.bands, rounds)
        if context.antennas == 1:
            return link.power
        if key not in self._powers:
            step = Uplink(self._layout, Inversion(0, 1), 1, alignment).batch_rounds(link, 1)
            spacing = max(context.subcarriers // _DISTRIBUTION_SUBCARRIERS, 1) | 1
            known = [
                alignment.learn(context.rehearse_batch(numbers))[0][..., ::spacing]
                for numbers in _batches(rounds, step)
            ]
            gains = np.abs(np.concatenate(known)).astype(float) ** 2 / context.path_gains[:, None]
            distribution = sampled_distribution(gains, context.path_gains)
            self._powers[key] = PowerControl(distribution, context.path_gains, context.budget)
        return self._powers[key]


def _batches(rounds: int, step: int) -> Iterator[range]:
    """Yield the rehearsal numbers from −`rounds` to −1, in ranges of at most `step`.

    They are negative so as to differ from the rehearsals on which the estimator is fitted.
    """
    return (range(first, min(first + step, 0)) for first in range(-rounds, 0, step))


def interval_symbols(link: Link, packing: str) -> float:
    """Return the number of OFDM symbols of analog payload between soundings, which may be infinite.

    Unless the scenario states it, that is the time in which the expected phase drift reaches the
    packing's tolerance. It is no less than a sounding takes, since the sounding's own delay then
    ages the channel as much.
    """
    if (stated := stated_interval(link)) is not None:
        return stated
    radios, tolerance = link.radios, _PHASE_TOLERANCE[packing]
    drift_hz = math.hypot(
        radios.doppler_hz, radios.sync.residual_cfo_hz, link.acquisition.frequency_bound_hz
    )
    rate = 2 * math.pi * max(drift_hz / tolerance, radios.rf.linewidth_hz / tolerance**2)
    if rate == 0:
        return math.inf
    return max(1 / (rate * radios.ofdm.symbol_s), sounding_symbols(link, link.sounder.groups), 1)
