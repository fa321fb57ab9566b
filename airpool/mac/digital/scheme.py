"""The digital air interface: quantise, code, send over OFDMA, and pool at the server."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from airpool.mac.context import Context
from airpool.mac.digital.adaptation import MIN_EFFICIENCY, rough_efficiency
from airpool.mac.digital.array_uplink import longest_burst
from airpool.mac.digital.grant_free.access import GrantFreeAccess
from airpool.mac.digital.grant_free.budget import BudgetPacker, packer_within_budget
from airpool.mac.digital.packets import EntropyPacker, FixedPacker, Packer
from airpool.mac.digital.quantiser import (
    Levels,
    component_quantiser,
    paper_quantiser,
    tuned_quantiser,
    unit_quantiser,
)
from airpool.mac.digital.scheduled import ScheduledAccess
from airpool.mac.digital.settings import DigitalSettings
from airpool.mac.frame.batch import FrameBatch
from airpool.mac.frame.link import Link
from airpool.mac.scheme import baseline_batch_rounds, setup_bits
from airpool.pooling.task import select, thinned
from airpool.pooling.theory import digital_latency_s
from airpool.pooling.tuned import TRIAL_VALUES
from airpool.support.arraytypes import Features, Floats, Mask


class _DigitalBase(DigitalSettings):
    """The quantising, packing and pooling that the digital scheme and its baseline share."""

    centred = True

    def _fit_quantiser(self, context: Context) -> None:
        """Choose the dimensions to send, and fit the quantiser and the packer of its levels."""
        if self.design == "tuned" or self.keep < 1:
            context.require_calibration('design = "tuned"' if self.design == "tuned" else "keep")
        task = self._task = context.task
        self._link, self._sent = context.link, task.sent(self.keep)
        self._own_ranges = context.normalised and self.design == "paper" and not task.components
        context.report(features_sent=len(self._sent))
        if len(self._sent) == 0:
            return
        if self._own_ranges:
            self._quantiser = unit_quantiser(self.bits, context.signed)
        elif task.components:
            self._quantiser = component_quantiser(task, self._sent, self.bits)
        elif self.design == "paper":
            self._quantiser = paper_quantiser(task, self._sent, self.bits)
        else:
            self._quantiser = task.kept.get(
                ("quantiser", self.bits, self.keep),
                lambda: tuned_quantiser(task, self._sent, self.bits),
            )
        self._packer = self._fitted_packer()

    def _fitted_packer(self) -> Packer:
        """Return the packer of the quantiser's levels. The tuned design entropy codes them, unless
        each dimension has a width of its own.

        A grant-free packet has a fixed length. Under `open_link` the values may be unlike their
        examples and would then not fit, so there they keep a fixed width.
        """
        bits, is_free = self._quantiser.bits, self.on_air and self.access == "grant-free"
        if self.design == "paper" or np.ndim(bits) or (is_free and self._task.normalised):
            return FixedPacker(len(self._sent), bits)
        sample = select(thinned(self._task.sample, TRIAL_VALUES), self._sent)
        if is_free:
            return packer_within_budget(self._quantiser.levels(sample), int(bits), self.target_bler)
        return EntropyPacker(self._quantiser.levels(sample), int(bits))

    def full_scale(self, vectors: Features) -> Floats:
        """Return the number by which each sensor's vector must be divided to fit the quantiser.

        For the paper's design that is its peak, or its mean magnitude where only signs are sent.
        The tuned design uses the RMS.
        """
        if not self._own_ranges:
            return super().full_scale(vectors)
        sizes = np.abs(vectors)
        signs_only = self.bits == 1 and self._task.pooling.is_signed
        return np.asarray(sizes.mean(axis=1) if signs_only else sizes.max(axis=1), float)

    def _quantise(self, features: Features) -> tuple[Levels, Features | None]:
        """Quantise features [..., sensors, N], and return the levels [..., sensors, sent] and each
        sensor's own range [..., sensors, 1], or None if they share one.

        A sensor's own range is its full scale, which it has reported to the server.
        """
        values = select(features, self._sent)
        if not self._own_ranges:
            return self._quantiser.levels(values), None
        scales = self.full_scale(features.reshape(-1, features.shape[-1]))
        ranges = np.maximum(scales, 1e-30).astype(np.float32).reshape(*features.shape[:-1], 1)
        return self._quantiser.levels(values / ranges), ranges

    def _values(self, levels: Levels, ranges: Features | None) -> Features:
        """Reconstruct features from quantiser levels, scaled by any `ranges` of the sensors'
        own."""
        values = self._quantiser.values(levels)
        return values if ranges is None else values * ranges

    def _quantised(self, features: Features) -> Features:
        """Return features [..., sensors, N] as the server has them if no packet is lost."""
        arrived = np.broadcast_to(self._task.usual, features.shape).copy()
        if len(self._sent):
            arrived[..., self._sent] = self._values(*self._quantise(features))
        return arrived

    def _pooled_without_loss(self, features: Features) -> Features:
        """Return the server's result [rounds, N] for features [rounds, sensors, N], if no packet
        is lost."""
        if len(self._sent) == 0:
            return np.tile(self._task.fill, (len(features), 1))
        pooled = self._task.pooling.exact(self._values(*self._quantise(features)))
        return self._task.complete(self._quantiser.corrected(pooled), self._sent)

    @abstractmethod
    def _delivered(self, features: Features, frames: FrameBatch) -> tuple[Features, Mask]:
        """Carry features [rounds, sensors, N] to the server, and return its values
        [rounds, sensors, sent] before any pooling, with a mask of those that it takes as known.

        The values outside the mask mean nothing. At least one dimension must be sent.
        """

    def run_batch(
        self, features: Features, frames: FrameBatch, rngs: Sequence[np.random.Generator]
    ) -> Sequence[Features]:
        """Quantise and carry each round's features, and return the pooling [N] of the values that
        arrived."""
        if len(self._sent) == 0:
            return [self._task.fill] * frames.rounds
        values, known = self._delivered(features, frames)
        return [self._pooled(*own) for own in zip(values, known, strict=True)]

    def _pooled(self, values: Features, known: Mask) -> Features:
        """Pool the `known` ones of a round's values [sensors, sent], and return a whole vector
        [N]."""
        task, pooling = self._task, self._task.pooling
        if known.all():
            return task.complete(self._quantiser.corrected(pooling.exact(values)), self._sent)
        counted = known
        if task.normalised:
            # For `open_link` an unheard sensor counts as zero. So does any lost value of a sum,
            # which then becomes its sensor's reported mean.
            values = values * known
            counted = known | ~known.any(axis=1, keepdims=True) | (pooling.kind == "average")
        stand_ins = select(task.usual, self._sent), select(task.fill, self._sent)
        pooled = pooling.of_those_known(values, counted, *stand_ins)
        pooled = np.where(known.any(axis=0), self._quantiser.corrected(pooled), pooled)
        return task.complete(pooled, self._sent)


class DigitalPaper(_DigitalBase):
    """The paper's analytical baseline for digital pooling: no bit errors, at Shannon's rate."""

    kind = "digital-paper"
    on_air = False

    def fit(self, context: Context) -> None:
        """Fit the quantiser, which is all that the error-free digital baseline needs."""
        self._fit_quantiser(context)

    @property
    def batch_rounds(self) -> int:
        return baseline_batch_rounds(self._task)

    def _delivered(self, features: Features, frames: FrameBatch) -> tuple[Features, Mask]:
        """Return every quantised value without error, and set the paper's digital latency."""
        levels, ranges = self._quantise(features)
        bits = [float(np.mean(self._quantiser.bits))] * frames.rounds
        if isinstance(self._packer, EntropyPacker):
            bits = [
                8 * sum(self._packer.pack(row).size for row in own) / own.size for own in levels
            ]
        size, hz = len(self._sent), self._link.radios.ofdm.settings.bandwidth_hz
        times_s = [digital_latency_s(levels.shape[1], size, b, hz, self._link.snr) for b in bits]
        frames.assume_latency(1e3 * np.array(times_s))
        frames.report(bits_per_feature=bits)
        return self._values(levels, ranges), np.ones(levels.shape, bool)


class Digital(_DigitalBase):
    """Coded QAM over OFDMA on the simulated link: scheduled with link adaptation and HARQ, or
    grant-free."""

    kind = "digital"

    def fit(self, context: Context) -> None:
        """Fit the quantiser, and plan the uplink that carries its levels."""
        self._fit_quantiser(context)
        if len(self._sent) == 0:
            return
        self._access: ScheduledAccess | GrantFreeAccess
        if self.access == "grant-free":
            assert isinstance(self._packer, FixedPacker | BudgetPacker)
            self._access = GrantFreeAccess(self, context, self._packer)
        else:
            self._access = ScheduledAccess(
                self, context, self._packer, lambda features: self._quantise(features)[0]
            )
            if self._is_changed("target_bler"):
                context.note("Scheduled access repeats failed blocks, so it ignores target_bler.")
        numbers = 2 + len(np.unique(self._quantiser.step)) + self._packer.settings_count
        numbers += self._access.settings_count
        context.announce(setup_bits(self._task, len(self._sent), numbers))

    @property
    def batch_rounds(self) -> int:
        return self._access.batch_rounds if len(self._sent) else 1

    def _choose_senders(self, frames: FrameBatch) -> None:
        """Select the sending sensors with this scheme's own pilots, so one sounding serves both the
        selection and the payload."""
        if len(self._sent):
            self._access.prefer_pilots(frames)
        frames.choose_senders(will_sound=True)

    def _delivered(self, features: Features, frames: FrameBatch) -> tuple[Features, Mask]:
        """Quantise the features and send them over the air. Return the values that arrived and
        their mask, and report what was lost."""
        levels, ranges = self._quantise(features)
        arrived, known = self._access.carry(levels, frames)
        frames.acknowledge(known.any(axis=2))
        frames.report(lost=1 - known.mean(axis=(1, 2)))
        return self._values(arrived, ranges), known

    def round_bytes(self, link: Link, size: int) -> float:
        """Estimate the bytes of memory that one digital round of `size` features needs.

        That covers a group's bits, symbols and equalised symbols, one sensor's LLRs, and a burst.
        """
        group, bits = len(link.sounder.groups[0].sensors), size * self.keep * self.bits
        symbols = bits / max(rough_efficiency(link), MIN_EFFICIENCY)
        burst = min(group * symbols / link.radios.ofdm.subcarriers, longest_burst(link))
        samples = burst * link.radios.ofdm.symbol_length
        separating = 40 * group * bits / 4 * (link.radios.antennas > 1)
        return (
            group * (bits + 20 * symbols)
            + 12 * bits
            + samples * link.radios.bytes_per_sample
            + separating
        )
