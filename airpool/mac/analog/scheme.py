"""AirPooling: all sensors send at once, and the channel adds."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from airpool.kernels.elementary import error_and_energy, normal
from airpool.mac.analog.design import choose_codec
from airpool.mac.analog.layout import even_power_order
from airpool.mac.analog.planning import Planner, interval_symbols
from airpool.mac.analog.receiver import AnalogReceiver, Detector
from airpool.mac.analog.rehearsal import FEWEST_ROUNDS, Rehearsal
from airpool.mac.analog.settings import AnalogSettings
from airpool.mac.columns import decibels
from airpool.mac.context import Context
from airpool.mac.frame.batch import FrameBatch
from airpool.mac.frame.link import Link
from airpool.mac.scheme import baseline_batch_rounds, setup_bits
from airpool.pooling.codec import Disturbance
from airpool.pooling.task import is_all
from airpool.support.arraytypes import Features, Floats, Indices

_REHEARSAL_BYTES = 48  # for each rehearsed sum


class _AnalogBase(AnalogSettings):
    """The encoding and decoding that the simulated analog scheme and its baseline share."""

    centred = True

    def _dimensions(self, context: Context) -> Indices:
        """Return the indices of the feature dimensions to send, after checking that there are
        calibration examples if the settings need them."""
        if self.design == "tuned" or self.keep < 1:
            context.require_calibration('design = "tuned"' if self.design == "tuned" else "keep")
        return context.task.sent(self.keep)

    def _fit_codec(
        self, context: Context, sent: Indices, expected: Disturbance, snr: float
    ) -> None:
        """Fit and keep the codec for the dimensions `sent`, and report their number and any
        notes."""
        if context.task.is_stand_in and context.pooling == "max":
            context.note("α and β were fitted to Gaussian values; for others, pass calibration=.")
        self._task, self._sent = context.task, sent
        self._sends_all = is_all(sent, context.size)
        context.report(features_sent=len(sent))
        if len(sent):
            self._codec, notes = choose_codec(self, context.task, sent, snr, expected)
            for note in notes:
                context.note(note)

    def _terms(self, features: Features) -> Features:
        """Return the sensors' terms of the pooling [sensors, sent] for the dimensions that are
        sent."""
        return self._task.pooling.terms(
            features if self._sends_all else features.take(self._sent, axis=-1)
        )

    def _pooled(self, received: Features) -> Features:
        """Decode a received sum of symbols to the pooled vector [N], and fill in unsent
        dimensions."""
        values = self._codec.decode(received)
        return values if self._sends_all else self._task.complete(values, self._sent)

    def full_scale(self, vectors: Features) -> Floats:
        """Return the number by which each sensor's vector must be divided to meet the power budget.

        The paper's design meets it exactly, since with α > 1 the power lies in the tails, which the
        RMS hides. The tuned design uses the RMS.
        """
        if self.design == "paper":
            return self._codec.encoder.full_scale(self._terms(vectors))
        return super().full_scale(vectors)


class AnalogPaper(_AnalogBase):
    """The paper's analytical baseline for analog pooling: a sum in Gaussian noise, with no
    fading."""

    kind = "analog-paper"
    on_air = False

    def fit(self, context: Context) -> None:
        """Fit the codec to the paper's noise, and compute the latency from the bandwidth."""
        self._noise = context.noise / self.repeats / float(context.path_gains.min())
        loads = np.ones(context.sensors) if context.link.holds_each else None
        expected, snr = Disturbance(self._noise, 0, loads), context.link.snr * self.repeats
        self._fit_codec(context, self._dimensions(context), expected, snr)
        if len(self._sent):
            context.report(alpha=self._codec.encoder.alpha)
        self._latency_ms = 1e3 * len(self._sent) * self.repeats / context.bandwidth_hz

    @property
    def batch_rounds(self) -> int:
        return baseline_batch_rounds(self._task)

    def run_batch(
        self, features: Features, frames: FrameBatch, rngs: Sequence[np.random.Generator]
    ) -> list[Features]:
        """Return each round's pooled estimate under Gaussian noise, and set the assumed latency."""
        frames.assume_latency(self._latency_ms)
        return list(map(self._noisy, features, rngs))

    def _noisy(self, features: Features, rng: np.random.Generator) -> Features:
        """Encode and sum one round's features, add Gaussian noise, and decode the pooled vector."""
        if len(self._sent) == 0:
            return self._task.fill
        terms = self._terms(features)
        total = self._codec.encoder.write(terms, np.empty(terms.shape, np.float32))
        return self._pooled(total + normal(rng, total.shape, math.sqrt(self._noise)))


class Analog(_AnalogBase):
    """Coherent analog pooling over the simulated link, with sounding and channel inversion.

    Its keys are in docs/scenario.md. Subclass it, or any other built-in scheme, to change a part of
    what it does.

    Examples
    --------
    This server never returns more than the calibration's largest value:

    >>> import airpool, numpy as np
    >>> class Limited(airpool.Analog):
    ...     kind = "limited"
    ...
    ...     def fit(self, context):
    ...         super().fit(context)
    ...         self._most = context.calibration.max()
    ...
    ...     def run_batch(self, features, frames, rngs):
    ...         return np.minimum(super().run_batch(features, frames, rngs), self._most)
    >>> schemes = {"plain": {"kind": "analog"}, "mine": {"kind": "limited"}}
    >>> keys = {"source": {"kind": "uniform", "size": 192}, "schemes": schemes, "rounds": 2}
    >>> plain, mine = airpool.run(airpool.load_scenario(keys)).table.mse
    >>> mine < plain
    True
    """

    kind = "analog"

    def fit(self, context: Context) -> None:
        """Plan the analog uplink, fit its codec (by rehearsal if tuned), and build the receiver."""
        link, task = context.link, context.task
        sent = even_power_order(
            self._dimensions(context),
            task.usual.mean(axis=0),
            context.subcarriers,
            link.measures_noise,
        )
        self._uplink, expected, snr = Planner(self, context, sent).plan()
        self._fit_codec(context, sent, expected, snr)
        layout = self._uplink.layout
        self._batch_rounds = self._uplink.batch_rounds(link, context.size)
        if len(sent) == 0:
            return
        detector: Detector = "real"
        if self.design == "tuned" and not task.components:
            uncentred, _ = choose_codec(self, task, sent, snr, expected, centred=False)
            rehearsal = Rehearsal(context, self._uplink, sent, expected.noise)
            self._codec, detector = rehearsal.choose(self._codec, uncentred)
        encoder = self._codec.encoder
        self._signed = replace(encoder, nu=encoder.nu * layout.signs)
        context.report(alpha=encoder.alpha)
        context.announce(setup_bits(task, len(sent), self._codec.settings_count + 2))
        self._receiver = AnalogReceiver(
            link.radios.ofdm.settings,
            link.window_lead,
            layout,
            self._uplink.arriving_amplitude,
            self._codec.decode,
            sent,
            task.fill,
            detector,
        )

    def round_bytes(self, link: Link, size: int) -> float:
        """Estimate the bytes of memory that one analog round of `size` features needs."""
        values, ofdm = size * self.keep * self.repeats, link.radios.ofdm
        symbols = values / ofdm.subcarriers / (2 if self.packing == "iq" else 1)
        burst = min(symbols, interval_symbols(link, self.packing)) * ofdm.symbol_length
        rehearsed = FEWEST_ROUNDS * _REHEARSAL_BYTES * size if self.design == "tuned" else 0
        slots = (4 * link.radios.sensors + 8) * values
        return slots + burst * link.radios.bytes_per_sample + rehearsed

    @property
    def batch_rounds(self) -> int:
        return self._batch_rounds

    def _choose_senders(self, frames: FrameBatch) -> None:
        """Select the sending sensors with this scheme's own pilots, so one sounding serves both the
        selection and the payload."""
        frames.prefer_csi(**self._uplink.alignment.csi)
        frames.choose_senders(will_sound=True)

    def run_batch(
        self, features: Features, frames: FrameBatch, rngs: Sequence[np.random.Generator]
    ) -> Features:
        """Send each round's features as analog symbols, and return the pooled vectors [rounds, N]
        that the server decodes. Report the truncated share and the EVM."""
        if len(self._sent) == 0:
            return np.tile(self._task.fill, (frames.rounds, 1))
        payload = self._uplink.send(self._signed, map(self._terms, features), frames)
        if frames.is_traced:
            receiver = self._receiver.combining(payload.combiners, self._uplink.interval)
            frames.keep_receiver(receiver.as_json())
        pooled, evm = np.empty((frames.rounds, self._task.size), np.float32), []
        for number, grid in enumerate(payload.received):
            total = self._receiver.symbol_sum(grid)
            error, energy = error_and_energy(
                total * self._uplink.layout.signs, payload.wanted[number]
            )
            evm.append(decibels(error / max(energy, 1e-30)))
            if self._task.normalised and (silent := np.sum(~frames.counted[number])):
                # Silence would count as the usual value, and `open_link` needs it to count as zero.
                encoder = self._codec.encoder
                total = total - np.float32(silent) * encoder.mean_eta / encoder.nu
            pooled[number] = self._pooled(total)
        frames.report(truncated=payload.truncated, evm_db=evm)
        return pooled
