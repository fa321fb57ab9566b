"""The digital air interface: quantise, code, send over OFDMA, and pool at the server."""

import functools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from airpool.mac.backoff import inversion_excess
from airpool.mac.columns import decibels
from airpool.mac.context import Context
from airpool.mac.digital.adaptation import MIN_EFFICIENCY, McsRule, Precoding, rough_efficiency
from airpool.mac.digital.array_uplink import longest_burst, uplink_for
from airpool.mac.digital.harq import Receiver, Sender, attempt_share
from airpool.mac.digital.mimo_groups import Multiplexing
from airpool.mac.digital.packets import EntropyPacker, FixedPacker, Packer
from airpool.mac.digital.quantiser import Levels, paper_quantiser, tuned_quantiser, unit_quantiser
from airpool.mac.digital.rehearsal import Load, best_pilots, rehearse
from airpool.mac.digital.settings import DigitalSettings
from airpool.mac.digital.uplink import GroupUplink, UplinkPlan
from airpool.mac.frame.batch import FrameBatch
from airpool.mac.frame.link import Link
from airpool.mac.frame.single import Frame
from airpool.mac.frame.sounding import Group
from airpool.mac.scheme import baseline_batch_rounds, setup_bits
from airpool.pooling.task import select, thinned
from airpool.pooling.theory import digital_latency_s
from airpool.pooling.tuned import TRIAL_VALUES
from airpool.support.arraytypes import Features, Floats, Indices, Samples

_REHEARSED_VALUES = 2**21
_GRANT_BITS = 24  # share, modulation and rate


class _DigitalBase(DigitalSettings):
    """The quantising and packing that the simulated digital scheme and its baseline share."""

    centred = True

    def _fit_quantiser(self, context: Context) -> None:
        """Choose the dimensions to send, and fit the quantiser and the packer of its levels."""
        if self.design == "tuned" or self.keep < 1:
            context.require_calibration('design = "tuned"' if self.design == "tuned" else "keep")
        task = self._task = context.task
        self._link, self._sent = context.link, task.sent(self.keep)
        self._own_ranges = context.normalised and self.design == "paper"
        context.report(features_sent=len(self._sent))
        if len(self._sent) == 0:
            return
        self._packer: Packer = FixedPacker(len(self._sent), self.bits)
        if self._own_ranges:
            self._quantiser = unit_quantiser(self.bits, context.signed)
        elif self.design == "paper":
            self._quantiser = paper_quantiser(task, self._sent, self.bits)
        else:
            self._quantiser = task.kept.get(
                ("quantiser", self.bits, self.keep),
                lambda: tuned_quantiser(task, self._sent, self.bits),
            )
            sample = select(thinned(task.sample, TRIAL_VALUES), self._sent)
            self._packer = EntropyPacker(self._quantiser.levels(sample), self.bits)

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
        """Quantise the sensors' features, and return the levels [sensors, sent] and each sensor's
        own range [sensors, 1], or None if they share one.

        A sensor's own range is its full scale, which it has reported to the server.
        """
        values = select(features, self._sent)
        if not self._own_ranges:
            return self._quantiser.levels(values), None
        ranges = np.maximum(self.full_scale(features), 1e-30).astype(np.float32)[:, None]
        return self._quantiser.levels(values / ranges), ranges

    def _values(self, levels: Levels, ranges: Features | None) -> Features:
        """Reconstruct features from quantiser levels, scaled by any `ranges` of the sensors'
        own."""
        values = self._quantiser.values(levels)
        return values if ranges is None else values * ranges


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

    def run_batch(
        self, features: Features, frames: FrameBatch, rngs: Sequence[np.random.Generator]
    ) -> Sequence[Features]:
        """Return each round's pooling of quantised features, and set the paper's digital
        latency."""
        if len(self._sent) == 0:
            return [self._task.fill] * frames.rounds
        pooled, bits = zip(*map(self._quantised, features), strict=True)
        size, hz = len(self._sent), self._link.radios.ofdm.settings.bandwidth_hz
        times_s = [digital_latency_s(len(features[0]), size, b, hz, self._link.snr) for b in bits]
        frames.assume_latency(1e3 * np.array(times_s))
        frames.report(bits_per_feature=bits)
        return pooled

    def _quantised(self, features: Features) -> tuple[Features, float]:
        """Quantise and pool one round's features with no transmission errors, and return the pooled
        vector and the mean bits per feature."""
        (levels, ranges), bits = self._quantise(features), float(self.bits)
        if self.design == "tuned":
            bits = 8 * sum(self._packer.pack(row).size for row in levels) / levels.size
        pooled = self._quantiser.corrected(self._task.pooling.exact(self._values(levels, ranges)))
        return self._task.complete(pooled, self._sent), bits


class Digital(_DigitalBase):
    """Coded QAM over OFDMA on the simulated link, with link adaptation and HARQ."""

    kind = "digital"

    def fit(self, context: Context) -> None:
        """Fit the quantiser, and plan the digital uplink and its groups' duty cycles by
        rehearsal."""
        self._fit_quantiser(context)
        if len(self._sent) == 0:
            return
        self._stand_ins = select(self._task.usual, self._sent), select(self._task.fill, self._sent)
        typical, _ = self._quantise(self._task.sample[:16, 0])
        blocks = [self._packer.pack(row) for row in typical]
        load = Load(
            8 * float(np.mean([each.size for each in blocks])),
            8 * float(np.mean([each.shape[1] for each in blocks])),
        )
        options = self._options(context, load)
        with_margin = self.design == "tuned" and self.code_rate is None
        self._plans = context.plan_by_rehearsal(
            lambda rehearsal: rehearse(self._link, rehearsal, options, load, with_margin)
        )
        chosen = set()
        for plan in self._plans:
            words = []
            if len(options) > 1:
                words.append("an equaliser" if plan.precoding.equalise else "inversion")
            if plan.pilot_symbols:
                words.append(f"csi.pilot_symbols = {plan.pilot_symbols}")
            chosen.add(" with ".join(words))
        if any(chosen):
            context.note(f"Rehearsals chose {' or '.join(sorted(chosen))}.")
        self._duty_boosts = self._rehearse_duty_boosts(context)
        numbers = 2 + len(np.unique(self._quantiser.step)) + self._packer.settings_count
        context.announce(setup_bits(self._task, len(self._sent), numbers))

    def _options(self, context: Context, load: Load) -> list[UplinkPlan]:
        """Return the uplink plans to rehearse: one for each power control that the settings allow,
        with its best number of pilot symbols if the design is tuned."""
        link, modes = context.link, [self.power_control == "equalised"]
        if context.antennas > 1:
            modes = [True]
            if self.power_control == "truncated":
                context.note("With several antennas the server equalises, and no sensor inverts.")
            most = min(context.antennas, context.sensors, self.streams or context.sensors)
            if most > (held := link.radios.ofdm.settings.subchannels):
                context.warn(
                    f"only {held} sensors send at once, though the array could separate {most}; "
                    "raise ofdm.subchannels."
                )
        elif self.power_control is None and self.design == "tuned":
            modes = [False, True]
        rule = McsRule(self.qam and self.qam.bit_length() - 1, self.code_rate)
        multiplexing = Multiplexing(self.streams, self.cancellation)
        options = [UplinkPlan(_precoding(context, each), rule, multiplexing) for each in modes]
        if self.design == "tuned" and len(link.sounder.pilot_choices()) > 1:
            counts = [best_pilots(link, context.rehearse, each, load) for each in options]
            options = [
                UplinkPlan(_precoding(context, each, count), rule, multiplexing, count)
                for each, count in zip(modes, counts, strict=True)
            ]
        return options

    def _rehearse_duty_boosts(self, context: Context) -> Floats:
        """Return the inverse of each group's duty cycle, which is its share of the payload's time.

        Where sensors differ in their channels or their bits, the duty cycle is not the group's
        share of the sensors, and is measured in rehearsals.
        """
        link, groups = context.link, context.link.sounder.groups
        boosts = context.sensors / np.array([len(group.sensors) for group in groups])
        mean_gains = context.path_gains * link.profile.distribution.expect(np.positive, 0, np.inf)
        # With an array, a smaller group may take as long as a larger one.
        by_size = context.antennas == 1 or np.ptp(boosts) == 0
        if len(groups) == 1 or (np.ptp(mean_gains) == 0 and self.design == "paper" and by_size):
            return np.asarray(boosts)
        rounds = int(np.clip(_REHEARSED_VALUES // (context.sensors * context.size), 4, 32))
        for count in (rounds // 4, rounds):
            symbols = np.zeros((count, len(groups)))
            for number in range(count):
                frame, sample = context.rehearse(number), context.calibration
                levels, _ = self._quantise(sample[number % len(sample)])
                for index, group in enumerate(groups):
                    uplink = uplink_for(link)(link, self._plans[0], frame, group, boosts[index])
                    blocks = [self._packer.pack(levels[sensor]) for sensor in group.sensors]
                    self._serve(frame, uplink, group, blocks, Counter())
                    symbols[number, index] = uplink.symbols_sent
            if symbols.any():
                shares = symbols.sum(axis=0) / symbols.sum()
                boosts = 1 / np.maximum(shares, 1 / (8 * context.sensors))
        return np.asarray(boosts)

    def _choose_senders(self, frames: FrameBatch) -> None:
        """Select the sending sensors with this scheme's own pilots, so one sounding serves both the
        selection and the payload."""
        if len(self._sent):
            frames.prefer_csi(pilot_symbols=Frame(frames).choose(self._plans).pilot_symbols)
        frames.choose_senders(will_sound=True)

    def run(self, features: Features, frame: Frame, rng: np.random.Generator) -> Features:
        """Quantise and send one round's features digitally, group by group, and return the pooling
        [N] of the values that arrived. Report losses, block errors and the EVM."""
        if len(self._sent) == 0:
            return self._task.fill
        levels, ranges = self._quantise(features)
        arrived, known = np.empty_like(levels), np.empty(levels.shape, bool)
        tally: Counter[str] = Counter()
        for group, duty_boost in zip(self._link.sounder.groups, self._duty_boosts, strict=True):
            uplink = uplink_for(self._link)(
                self._link, frame.choose(self._plans), frame, group, duty_boost
            )
            blocks = [self._packer.pack(levels[sensor]) for sensor in group.sensors]
            for sensor, end in zip(
                group.sensors, self._serve(frame, uplink, group, blocks, tally), strict=True
            ):
                arrived[sensor], known[sensor] = self._packer.unpack(end.blocks, end.intact)
        values, pooling = self._values(arrived, ranges), self._task.pooling
        counted = known
        if self._task.normalised:
            # For `open_link` an unheard sensor counts as zero. So does any lost value of a sum,
            # which then becomes its sensor's reported mean.
            values = values * known
            counted = known | ~known.any(axis=1, keepdims=True) | (pooling.kind == "average")
        pooled = pooling.of_those_known(values, counted, *self._stand_ins)
        pooled = np.where(known.any(axis=0), self._quantiser.corrected(pooled), pooled)
        frame.acknowledge(known.any(axis=1))
        frame.report(
            lost=1 - float(known.mean()),
            truncated=min(tally["truncated"] / len(levels), 1),
            bits_per_feature=tally["bits"] / levels.size,
        )
        if tally["blocks"]:
            frame.report(bler=tally["failed"] / tally["blocks"])
        if tally["multiplexed"]:
            frame.report(streams=tally["streams"] / tally["multiplexed"])
        if tally["weight"]:
            frame.report(evm_db=decibels(tally["error"] / tally["weight"]))
        return self._task.complete(pooled, self._sent)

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

    def _serve(
        self, frame: Frame, uplink: GroupUplink, group: Group, blocks: list[Any], tally: Any
    ) -> list[Receiver]:
        """Send one group's blocks with HARQ until all are decoded or the attempts run out, and
        return each sensor's receiver. Counts for the result columns are added to `tally`."""
        senders = [Sender(*pair) for pair in zip(group.sensors, blocks, strict=True)]
        receivers = [
            Receiver(sensor, *own.shape) for sensor, own in zip(group.sensors, blocks, strict=True)
        ]
        block_bits = np.array([end.block_bits for end in receivers], float)
        if self._packer.announce_bits:
            uplink.announce(self._packer.announce_bits)
        attempts = np.zeros(len(blocks), int)  # by sensor, since one in a fade skips an attempt
        streams: list[Samples] = []

        def decode(orders: Indices, i: int, points: Samples, precision: Features) -> Receiver:
            """Decode sensor i's equalised symbols, acknowledge its intact blocks, and count the
            errors of a first attempt."""
            receivers[i].receive(points, precision, orders[i])
            senders[i].waiting = receivers[i].waiting  # the acknowledgement
            if attempts[i] == 0:
                tally["blocks"] += len(blocks[i])
                tally["failed"] += len(receivers[i].waiting)
                _count_error(streams[i], points, precision, tally)
            return receivers[i]

        for turn in range(1 + self.retransmissions):
            waiting = np.array([len(end.waiting) for end in receivers])
            bits = waiting * block_bits * [attempt_share(attempt) for attempt in attempts]
            grants = uplink.grant(bits, block_bits)
            served = np.flatnonzero(grants.shares)
            if len(served):
                acknowledgements = np.array([len(blocks[i]) for i in served]) * bool(turn)
                frame.signal(_GRANT_BITS + acknowledgements, group.sensors[served])
                streams[:] = [np.zeros(0, np.complex64)] * len(blocks)
                for i in served:
                    symbols = senders[i].symbols_per_block(grants.efficiencies[i], attempts[i])
                    streams[i] = senders[i].transmit(grants.orders[i], symbols)
                uplink.carry(streams, grants, functools.partial(decode, grants.orders))
                if grants.mimo_groups and turn == 0:
                    tally["streams"] += sum(len(members) ** 2 for members in grants.mimo_groups)
                    tally["multiplexed"] += len(served)
                attempts[served] += 1
            if len(served) == 0 or all(end.intact.all() for end in receivers):
                break
        tally["bits"] += 8 * sum(own.size for own in blocks)
        tally["truncated"] += float(np.mean(uplink.truncated)) * len(blocks)
        return receivers


def _precoding(context: Context, equalise: bool, pilot_symbols: int | None = None) -> Precoding:
    """Return the digital link's power control: flat power if `equalise`, or else channel inversion
    that is backed off by as much as rehearsals show it to overspend the budget."""
    planned = Precoding(context.link, equalise)
    if equalise:
        return planned

    def precoder_of(frames: FrameBatch) -> Samples:
        frames.prefer_csi(pilot_symbols=pilot_symbols)
        return planned.inverting(frames.sound()[:, :, 0], slice(None))[0]

    return Precoding(context.link, equalise, inversion_excess(context, precoder_of))


def _count_error(sent: Any, points: Any, precision: Any, tally: Any) -> None:
    """Add the error power of equalised `points` against the `sent` symbols to `tally`, for the EVM.

    Symbols are weighted by their `precision`, as they are in the decoder.
    """
    error = points - sent
    tally["error"] += float(np.vdot(error * precision, error).real)
    tally["weight"] += float(precision.sum())
