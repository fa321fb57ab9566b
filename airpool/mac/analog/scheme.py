"""AirPooling: all sensors send at once, and the channel adds."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from airpool.kernels.elementary import error_and_energy, normal
from airpool.mac.analog.layout import Layout, evenly_loud
from airpool.mac.analog.receiver import AnalogReceiver
from airpool.mac.frame.clock import Frame, sounding_symbols, stated_interval
from airpool.mac.frame.link import Link
from airpool.mac.frame.power import Inversion
from airpool.mac.scheme import Context, Outcome, Scheme, SchemeSettings, setup_bits
from airpool.pooling import search, theory
from airpool.pooling.codec import Codec, Disturbance, paper_codec
from airpool.pooling.task import Task, is_all, select, thinned
from airpool.pooling.tuned import tuned_codec
from airpool.support.arraytypes import Features, Indices
from airpool.support.settings import setting

_SEARCH_VALUES = 2**21
_SAMPLES_AT_ONCE, _MOST_AT_ONCE = 2**22, 16
_ACQUISITION_SYMBOLS = 16  # about what a sensor records of the beacons
_PHASE_TOLERANCE = {"real": 0.25, "iq": 0.1}  # radians of drift between soundings

_Alpha = Annotated[float, Field(ge=1, le=theory.MAX_ALPHA)]
_Threshold = Annotated[float, Field(gt=0, le=1e12)]


class AnalogSettings(SchemeSettings):
    """AirPooling. `analog-paper` is the paper's equation: noise of variance σ², no fading and a
    latency of N/B. It ignores `packing`, `power_control` and `threshold`."""

    kind: Literal["analog", "analog-paper"] = setting(..., "")
    design: Literal["paper", "tuned"] = setting(
        "paper", "`tuned` clips, and fits the server's estimator to the noise (schemes.md)."
    )
    alpha: _Alpha | Literal["search", "closed-form", "calibrated"] = setting(
        "search",
        "For max pooling: 1 to 100; the best on calibration objects; Theorem 2; or the paper's "
        "c₁α + c₂. Other pooling functions fix their own.",
    )
    packing: Literal["real", "iq"] = setting("real", "One feature a subcarrier, or two.")
    power_control: Literal["truncated", "capped"] | None = setting(
        None,
        "Under the threshold a sensor is silent, or sends at the threshold's power. "
        "Unset: `truncated`, or `capped` if tuned.",
    )
    threshold: _Threshold | Literal["least-error"] | None = setting(
        None,
        "This scheme's own threshold, within the same budget. "
        "Unset: `link.truncation`, or `least-error` if tuned.",
    )
    repeats: int = setting(1, "Times that each feature is sent.", ge=1, le=64)
    keep: float = setting(1.0, "Share of dimensions sent, the most variable first.", gt=0, le=1)

    def build(self, context: Context) -> Scheme:
        return (AnalogPaper if self.kind == "analog-paper" else Analog)(self, context)


def _choose_codec(
    settings: AnalogSettings, task: Task, sent: Indices, snr: float, link: Disturbance
) -> tuple[Codec, list[str]]:
    alpha: float | None = None
    notes = []
    sample = select(task.sample, sent)
    if task.pooling.kind != "max":
        alpha = task.pooling.alpha
        if isinstance(settings.alpha, float) and settings.alpha != alpha:
            notes.append(f"{task.pooling.kind} pooling fixes alpha at {alpha:g}.")
    elif isinstance(settings.alpha, float):
        alpha = settings.alpha
    elif settings.alpha != "search":
        alpha, method = theory.closed_form_alpha(task.sensors, snr)
        if method == "numerical":
            notes.append("Theorem 2 needs K ≥ 4 and SNR > K, so (P3) was minimised numerically.")
        if settings.alpha == "calibrated":
            slope, offset = search.calibrate_alpha(thinned(sample, _SEARCH_VALUES))
            alpha = min(max(slope * alpha + offset, 1.0), theory.MAX_ALPHA)
            notes.append(f"alpha is calibrated as {slope:.3g}·α* {offset:+.3g}.")
    if settings.design == "tuned":
        return tuned_codec(task, sent, link, alpha), notes
    if alpha is None:
        alpha = search.least_error_alpha(thinned(sample, _SEARCH_VALUES), link)
    if alpha > 8 and link.noise < 1e-10:
        notes.append("At this alpha, rounding in 32-bit samples (near 130 dB) limits the error.")
    return paper_codec(sample, task.pooling, alpha), notes


class _AnalogBase:
    def __init__(self, settings: AnalogSettings, context: Context, link: Disturbance) -> None:
        self._task, self._link = context.task, context.link
        self._sent = context.task.sent(settings.keep)
        if settings.kind == "analog":
            width = self._link.radios.ofdm.subcarriers
            self._sent = evenly_loud(self._sent, self._task.usual.mean(axis=0), width)
        self._sends_all = is_all(self._sent, self._task.size)
        self.facts = {"features_sent": float(len(self._sent))}
        self.notes: list[str] = []
        if len(self._sent):
            self._codec, self.notes = _choose_codec(
                settings, self._task, self._sent, self._link.snr * settings.repeats, link
            )
            self.facts["alpha"] = self._codec.encoder.alpha

    def _terms(self, features: Features) -> Features:
        return self._task.pooling.terms(
            features if self._sends_all else features.take(self._sent, axis=-1)
        )

    def _pooled(self, received: Features) -> Features:
        values = self._codec.decode(received)
        return values if self._sends_all else self._task.complete(values, self._sent)


class AnalogPaper(_AnalogBase):
    def __init__(self, settings: AnalogSettings, context: Context) -> None:
        self._noise = context.link.radios.noise / settings.repeats
        super().__init__(settings, context, Disturbance(self._noise))
        latency_ms = (
            1e3 * len(self._sent) * settings.repeats / self._link.radios.ofdm.settings.bandwidth_hz
        )
        self._counters = {"payload_ms": latency_ms, "latency_ms": latency_ms}

    def run(self, features: Features, frame: Frame, rng: np.random.Generator) -> Outcome:
        if len(self._sent) == 0:
            return Outcome(self._task.fill, self._counters)
        terms = self._terms(features)
        total = self._codec.encoder.write(terms, np.empty(terms.shape, np.float32))
        return Outcome(
            self._pooled(total + normal(rng, total.shape, math.sqrt(self._noise))), self._counters
        )


class Analog(_AnalogBase):
    def __init__(self, settings: AnalogSettings, context: Context) -> None:
        link = context.link
        share = 1.0 if settings.packing == "iq" else 0.5  # of complex noise that meets one feature
        noise, error = share * link.radios.noise, share * link.sounder.mean_error
        self.inversion = _choose_inversion(
            settings, link, noise / settings.repeats, error / settings.repeats
        )
        noise += link.radios.sensors * error * link.radios.budget
        expected = Disturbance(
            noise / self.inversion.level / settings.repeats, link.power.withheld(self.inversion)
        )
        super().__init__(settings, context, expected)
        self.layout = Layout.plan(
            len(self._sent), link.radios.ofdm.subcarriers, settings.packing, settings.repeats
        )
        self._interval = int(
            min(_interval_symbols(link, settings.packing), max(self.layout.symbols, 1))
        )
        self._amplitude = np.float32(self.layout.per_subcarrier**-0.5)
        self.rounds_at_once = _rounds_at_once(link, context.task.size, self.layout.symbols)
        if len(self._sent):
            encoder = self._codec.encoder
            self._signed = replace(encoder, nu=encoder.nu * self.layout.signs)
            bits = setup_bits(self._task, len(self._sent), self._codec.settings_count + 2)
            self.facts["setup_ms"] = link.setup_ms(bits)
            self.receiver = AnalogReceiver(
                link.radios.ofdm.settings,
                link.window_lead,
                self.layout,
                float(self._amplitude) * math.sqrt(self.inversion.level),
                self._codec.decode,
                self._sent,
                self._task.fill,
            )

    def run(self, features: Features, frame: Frame, rng: np.random.Generator) -> Outcome:
        return self.run_together([features], frame)[0]

    def run_together(self, features: Sequence[Features], frame: Frame) -> list[Outcome]:
        if len(self._sent) == 0:
            return [Outcome(self._task.fill) for _ in features]
        layout, sensors, groups = self.layout, self._task.sensors, frame.link.sounder.groups
        everyone = np.arange(frame.rounds * sensors)
        wanted: dict[int, Features] = {}  # each round's sum of signed symbols, for the EVM alone

        # Encoded when first sent, and dropped if there is no later burst: that stays in cache.
        @functools.lru_cache(1 if layout.symbols <= self._interval else None)
        def grids(number: int) -> NDArray[Any]:
            slots = layout.blank(sensors)
            wanted[number] = self._signed.write(self._terms(features[number]), slots)
            return layout.grid(slots)

        def grid_of(span: slice, rows: Indices) -> NDArray[Any]:
            number, first = divmod(int(rows[0]), sensors)
            unbroken = rows[-1] - rows[0] == len(rows) - 1
            return grids(number)[
                slice(first, first + len(rows)) if unbroken else rows % sensors, span
            ]

        bursts, truncated = [], []
        for first in range(0, layout.symbols, self._interval):
            last = min(first + self._interval, layout.symbols)
            precoder, short = self.inversion.precoder(frame.sound(groups).fed_back)
            burst = functools.partial(grid_of, slice(first, last))
            bursts.append(frame.send(everyone, burst, last - first, precoder * self._amplitude))
            truncated.append(short.reshape(frame.rounds, -1).mean(axis=1))
            if frame.trace:
                frame.trace.keep_first(truncated=short[groups[0].sensors])
        received = np.concatenate(bursts, axis=1) if len(bursts) > 1 else bursts[0]
        if frame.trace:
            frame.trace.receiver = self.receiver.as_json()
            frame.trace.keep_first(grid=received[0])
        outcomes = []
        for number, share in enumerate(sum(truncated, np.zeros(1)) / len(truncated)):
            if number not in wanted:  # no sensor locked
                grids(number)
            total = self.receiver.symbol_sum(received[number])
            error, energy = error_and_energy(total * layout.signs, wanted[number])
            evm = error / max(energy, 1e-30)
            outcomes.append(Outcome(self._pooled(total), {"truncated": share, "evm_db": evm}))
        return outcomes


def _rounds_at_once(link: Link, size: int, symbols: int) -> int:
    """As many as keep the largest arrays small: features, payload, or pilots and acquisition."""
    radios = link.radios
    symbols = max(symbols, link.sounder.symbols + _ACQUISITION_SYMBOLS)
    largest = max(size, symbols * radios.ofdm.symbol_length + 2 * int(radios.longest_flight))
    return min(max(_SAMPLES_AT_ONCE // (radios.sensors * largest), 1), _MOST_AT_ONCE)


def _choose_inversion(
    settings: AnalogSettings, link: Link, noise: float, error: float
) -> Inversion:
    tuned = settings.design == "tuned"
    capped = settings.power_control == "capped" or (tuned and settings.power_control is None)
    threshold = settings.threshold or ("least-error" if tuned else link.truncation)
    if isinstance(threshold, str):
        return link.power.least_error(noise, error, capped)
    return link.power.inversion(threshold, capped)


def _interval_symbols(link: Link, packing: str) -> float:
    """The time in which the expected drift reaches the packing's tolerance, but no less than a
    sounding takes, since its own delay then ages the channel as much."""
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
