"""AirPooling: all sensors send at once, and the channel adds."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.kernels.elementary import error_and_energy, normal
from airpool.mac.analog.design import choose_codec, choose_inversion, interval_symbols
from airpool.mac.analog.layout import Layout, evenly_loud
from airpool.mac.analog.receiver import AnalogReceiver
from airpool.mac.analog.settings import AnalogSettings
from airpool.mac.columns import decibels
from airpool.mac.context import Context
from airpool.mac.frame.batch import FrameBatch
from airpool.mac.frame.link import Link
from airpool.mac.frame.single import Frame
from airpool.mac.scheme import setup_bits
from airpool.pooling.codec import Disturbance
from airpool.pooling.task import is_all
from airpool.support.arraytypes import Features, Floats, Indices

_SAMPLES_AT_ONCE, _MOST_AT_ONCE = 2**22, 16
_ACQUISITION_SYMBOLS = 16  # about what a sensor records of the beacons


class _AnalogBase(AnalogSettings):
    centred = True

    def _fit_codec(self, context: Context, sent: Indices, expected: Disturbance) -> None:
        if self.design == "tuned" or self.keep < 1:
            context.require_calibration('design = "tuned", like keep,')
        if context.task.is_stand_in and context.pooling == "max":
            context.note("α and β suit Gaussian values; for others, pass calibration=.")
        self._task, self._sent = context.task, sent
        self._sends_all = is_all(sent, context.size)
        context.report(features_sent=len(sent))
        if len(sent):
            snr = context.link.snr * self.repeats
            self._codec, notes = choose_codec(self, context.task, sent, snr, expected)
            context.report(alpha=self._codec.encoder.alpha)
            for note in notes:
                context.note(note)

    def _terms(self, features: Features) -> Features:
        return self._task.pooling.terms(
            features if self._sends_all else features.take(self._sent, axis=-1)
        )

    def _pooled(self, received: Features) -> Features:
        values = self._codec.decode(received)
        return values if self._sends_all else self._task.complete(values, self._sent)

    def full_scale(self, vectors: Features) -> Floats:
        """Exactly the budget. With α > 1 the power lies in the tails, which the RMS hides."""
        if self.design == "paper":
            return self._codec.encoder.full_scale(self._terms(vectors))
        return super().full_scale(vectors)


class AnalogPaper(_AnalogBase):
    kind = "analog-paper"
    on_air = False

    def fit(self, context: Context) -> None:
        self._noise = context.noise / self.repeats
        loads = np.ones(context.sensors) if context.link.holds_each else None
        self._fit_codec(context, context.task.sent(self.keep), Disturbance(self._noise, 0, loads))
        self._latency_ms = 1e3 * len(self._sent) * self.repeats / context.bandwidth_hz

    def run(self, features: Features, frame: Frame, rng: np.random.Generator) -> Features:
        frame.assume_latency(self._latency_ms)
        if len(self._sent) == 0:
            return self._task.fill
        terms = self._terms(features)
        total = self._codec.encoder.write(terms, np.empty(terms.shape, np.float32))
        return self._pooled(total + normal(rng, total.shape, math.sqrt(self._noise)))


class Analog(_AnalogBase):
    kind = "analog"

    def fit(self, context: Context) -> None:
        link, task = context.link, context.task
        share = 1.0 if self.packing == "iq" else 0.5  # of complex noise that meets one feature
        noise = share * context.noise
        error = share * (link.sounder.mean_error + link.sounder.rounding_error)
        self._inversion = choose_inversion(
            self, context, noise / self.repeats, error / self.repeats
        )
        noise += context.sensors * error * context.budget
        expected = Disturbance(
            noise / self._inversion.level / self.repeats,
            link.power.withheld(self._inversion),
            link.power.loads(self._inversion) if link.holds_each else None,
        )
        sent = evenly_loud(task.sent(self.keep), task.usual.mean(axis=0), context.subcarriers)
        self._fit_codec(context, sent, expected)
        self._layout = Layout.plan(len(sent), context.subcarriers, self.packing, self.repeats)
        symbols = self._layout.symbols
        self._interval = int(min(interval_symbols(link, self.packing), max(symbols, 1)))
        self._amplitude = np.float32(self._layout.per_subcarrier**-0.5)
        self._batch_rounds = _batch_rounds(link, context.size, symbols)
        if len(sent):
            encoder = self._codec.encoder
            self._signed = replace(encoder, nu=encoder.nu * self._layout.signs)
            context.announce(setup_bits(task, len(sent), self._codec.settings_count + 2))
            self._receiver = AnalogReceiver(
                link.radios.ofdm.settings,
                link.window_lead,
                self._layout,
                float(self._amplitude) * math.sqrt(self._inversion.level),
                self._codec.decode,
                sent,
                task.fill,
            )

    def round_bytes(self, link: Link, size: int) -> float:
        values, ofdm = size * self.keep * self.repeats, link.radios.ofdm
        symbols = values / ofdm.subcarriers / (2 if self.packing == "iq" else 1)
        burst = min(symbols, interval_symbols(link, self.packing)) * ofdm.symbol_length
        return (4 * link.radios.sensors + 8) * values + burst * link.radios.rf.bytes_per_sample

    @property
    def batch_rounds(self) -> int:
        return self._batch_rounds

    def run_batch(
        self, features: Features, frames: FrameBatch, rngs: Sequence[np.random.Generator]
    ) -> Features:
        if len(self._sent) == 0:
            return np.tile(self._task.fill, (frames.rounds, 1))
        layout, everyone = self._layout, np.arange(self._task.sensors)
        wanted = []  # each round's sum of signed symbols, for the EVM alone

        def encoded(own: Features) -> NDArray[Any]:
            slots = layout.blank(len(own))
            wanted.append(self._signed.write(self._terms(own), slots))
            return layout.grid(slots)

        # The air takes one round at a time, so a lone burst is sent while it is still in cache.
        grids: Iterable[NDArray[Any]] = map(encoded, features)
        if layout.symbols > self._interval:
            grids = list(grids)
        bursts, truncated = [], []
        for first in range(0, layout.symbols, self._interval):
            last = min(first + self._interval, layout.symbols)
            precoder, short = self._inversion.precoder(frames.sound()[:, :, 0])
            burst = (grid[:, first:last] for grid in grids)
            heard = frames.send_checked(everyone, burst, last - first, precoder * self._amplitude)
            bursts.append(heard[:, 0])
            truncated.append(short.mean(axis=(1, 2)))
            frames.show(truncated=short[0, frames.link.sounder.groups[0].sensors])
        received = np.concatenate(bursts, axis=1) if len(bursts) > 1 else bursts[0]
        if frames.is_traced:
            frames.keep_receiver(self._receiver.as_json())
        pooled, evm = np.empty((frames.rounds, self._task.size), np.float32), []
        for number, grid in enumerate(received):
            total = self._receiver.symbol_sum(grid)
            error, energy = error_and_energy(total * layout.signs, wanted[number])
            evm.append(decibels(error / max(energy, 1e-30)))
            pooled[number] = self._pooled(total)
        frames.report(truncated=sum(truncated) / len(truncated), evm_db=evm)
        return pooled


def _batch_rounds(link: Link, size: int, symbols: int) -> int:
    """As many as keep the largest arrays small: features, payload, or pilots and acquisition."""
    radios = link.radios
    symbols = max(symbols, link.sounder.symbols + _ACQUISITION_SYMBOLS)
    largest = max(size, symbols * radios.ofdm.symbol_length + 2 * int(radios.longest_flight))
    return min(max(_SAMPLES_AT_ONCE // (radios.sensors * largest), 1), _MOST_AT_ONCE)
