"""Scheduled access: the server sounds, grants resources and rates, and asks for repeats."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from airpool.mac.backoff import inversion_excess
from airpool.mac.columns import decibels
from airpool.mac.context import Context
from airpool.mac.digital.adaptation import McsRule, Precoding
from airpool.mac.digital.array_uplink import uplink_for
from airpool.mac.digital.harq import Receiver
from airpool.mac.digital.mimo_groups import Multiplexing
from airpool.mac.digital.packets import Packer
from airpool.mac.digital.quantiser import Levels
from airpool.mac.digital.rehearsal import Load, best_pilots, rehearse
from airpool.mac.digital.service import GroupService
from airpool.mac.digital.settings import DigitalSettings
from airpool.mac.digital.uplink import GroupUplink, UplinkPlan
from airpool.mac.frame.batch import FrameBatch
from airpool.mac.frame.single import Frame
from airpool.mac.frame.sounding import Group
from airpool.mac.frame.stream.refresh import sounding_share
from airpool.support.arraytypes import Features, Floats, Mask, Samples

_REHEARSED_VALUES = 2**21
_USUAL_BLER = 0.05
_RAISED_DB, _LOWERED_DB, _MOST_DB = 0.5, 0.05, 3.0  # steps of a stream's margin, and its limit


class ScheduledAccess:
    """The digital uplink with link adaptation and HARQ, planned by rehearsal.

    `quantise` takes features [sensors, N] to the levels [sensors, sent] that the `packer` packs.
    Rounds differ in their steps, so they run one at a time.
    """

    batch_rounds = 1
    settings_count = 0

    def __init__(
        self,
        keys: DigitalSettings,
        context: Context,
        packer: Packer,
        quantise: Callable[[Features], Levels],
    ) -> None:
        self._keys, self._link, self._packer = keys, context.link, packer
        typical = quantise(context.task.sample[:16, 0])
        blocks = [self._packer.pack(row) for row in typical]
        load = Load(
            8 * float(np.mean([each.size for each in blocks])),
            8 * float(np.mean([each.shape[1] for each in blocks])),
        )
        options = self._options(context, load)
        with_margin = self._keys.design == "tuned" and self._keys.code_rate is None
        self.plans = context.plan_by_rehearsal(
            lambda rehearsal: rehearse(self._link, rehearsal, options, load, with_margin)
        )
        chosen = set()
        for plan in self.plans:
            words = []
            if len(options) > 1:
                words.append("an equaliser" if plan.precoding.equalise else "inversion")
            if plan.pilot_symbols:
                words.append(f"csi.pilot_symbols = {plan.pilot_symbols}")
            chosen.add(" with ".join(words))
        if any(chosen):
            context.note(f"Rehearsals chose {' or '.join(sorted(chosen))}.")
        self._duty_boosts = self._rehearse_duty_boosts(context, quantise)

    def _options(self, context: Context, load: Load) -> list[UplinkPlan]:
        """Return the uplink plans to rehearse: one for each power control that the settings allow,
        with its best number of pilot symbols if the design is tuned."""
        link, modes = context.link, [self._keys.power_control == "equalised"]
        if context.antennas > 1:
            modes = [True]
            if self._keys.power_control == "truncated":
                context.note("With several antennas the server equalises, and no sensor inverts.")
            most = min(context.antennas, context.sensors, self._keys.streams or context.sensors)
            if most > (held := link.radios.ofdm.settings.subchannels):
                context.warn(
                    f"only {held} sensors send at once, though the array could separate {most}; "
                    "raise ofdm.subchannels."
                )
        elif self._keys.power_control is None and self._keys.design == "tuned":
            modes = [False, True]
        rule = McsRule(self._keys.qam and self._keys.qam.bit_length() - 1, self._keys.code_rate)
        multiplexing = Multiplexing(self._keys.streams, self._keys.cancellation)
        options = [UplinkPlan(_precoding(context, each), rule, multiplexing) for each in modes]
        if self._keys.design == "tuned" and len(link.sounder.pilot_choices()) > 1:
            counts = [best_pilots(link, context.rehearse, each, load) for each in options]
            options = [
                UplinkPlan(_precoding(context, each, count), rule, multiplexing, count)
                for each, count in zip(modes, counts, strict=True)
            ]
        return options

    def _rehearse_duty_boosts(
        self, context: Context, quantise: Callable[[Features], Levels]
    ) -> Floats:
        """Return the inverse of each group's duty cycle, which is its share of the payload's time.

        Where sensors differ in their channels or their bits, the duty cycle is not the group's
        share of the sensors, and is measured in rehearsals.
        """
        link, groups = context.link, context.link.sounder.groups
        boosts = context.sensors / np.array([len(group.sensors) for group in groups])
        mean_gains = context.path_gains * link.profile.distribution.expect(np.positive, 0, np.inf)
        # With an array, a smaller group may take as long as a larger one.
        by_size = context.antennas == 1 or np.ptp(boosts) == 0
        if len(groups) == 1 or (
            np.ptp(mean_gains) == 0 and self._keys.design == "paper" and by_size
        ):
            return np.asarray(boosts)
        rounds = int(np.clip(_REHEARSED_VALUES // (context.sensors * context.size), 4, 32))
        for count in (rounds // 4, rounds):
            symbols = np.zeros((count, len(groups)))
            for number in range(count):
                frame, sample = context.rehearse(number), context.calibration
                levels = quantise(sample[number % len(sample)])
                for index, group in enumerate(groups):
                    uplink = uplink_for(link)(link, self.plans[0], frame, group, boosts[index])
                    blocks = [self._packer.pack(levels[sensor]) for sensor in group.sensors]
                    self._serve(frame, uplink, group, blocks, Counter())
                    symbols[number, index] = uplink.symbols_sent
            if symbols.any():
                shares = symbols.sum(axis=0) / symbols.sum()
                boosts = 1 / np.maximum(shares, 1 / (8 * context.sensors))
        return np.asarray(boosts)

    def prefer_pilots(self, frames: FrameBatch) -> None:
        """Ask for this round's pilots, so that one sounding can serve both a selection of the
        senders and the payload."""
        frames.prefer_csi(pilot_symbols=Frame(frames).choose(self.plans).pilot_symbols)

    def carry(self, levels: Levels, frames: FrameBatch) -> tuple[Levels, Mask]:
        """Send one round's levels [1, sensors, sent] group by group, and return those that arrived
        with a mask of the known ones. Report truncation, block errors and the EVM."""
        frame, sensors = Frame(frames), levels.shape[1]
        arrived, known = np.empty_like(levels), np.empty(levels.shape, bool)
        tally: Counter[str] = Counter()
        plan, margin_db = frame.choose(self.plans), frames.memory.get(ScheduledAccess, 0.0)
        if margin_db:
            plan = replace(plan, rule=replace(plan.rule, margin_db=plan.rule.margin_db + margin_db))
        for group, duty_boost in zip(self._link.sounder.groups, self._duty_boosts, strict=True):
            uplink = uplink_for(self._link)(self._link, plan, frame, group, duty_boost)
            blocks = [self._packer.pack(levels[0, sensor]) for sensor in group.sensors]
            for sensor, end in zip(
                group.sensors, self._serve(frame, uplink, group, blocks, tally), strict=True
            ):
                arrived[0, sensor], known[0, sensor] = self._packer.unpack(end.blocks, end.intact)
        if uplink.kept and sounding_share(frames.link) < 1 and self._keys.code_rate is None:
            # Kept estimates keep their errors, so a round's failures foretell the next one's.
            step = _RAISED_DB if tally["failed"] > _USUAL_BLER * tally["blocks"] else -_LOWERED_DB
            frames.memory[ScheduledAccess] = min(max(margin_db + step, 0), _MOST_DB)
        frame.report(
            truncated=min(tally["truncated"] / sensors, 1),
            bits_per_feature=tally["bits"] / levels.size,
        )
        if tally["blocks"]:
            frame.report(bler=tally["failed"] / tally["blocks"])
        if tally["multiplexed"]:
            frame.report(streams=tally["streams"] / tally["multiplexed"])
        if tally["weight"]:
            frame.report(evm_db=decibels(tally["error"] / tally["weight"]))
        return arrived, known

    def _serve(
        self, frame: Frame, uplink: GroupUplink, group: Group, blocks: list[Any], tally: Any
    ) -> list[Receiver]:
        """Send one group's blocks with HARQ, and return each sensor's receiver. Counts for the
        result columns are added to `tally`."""
        service = GroupService(self._link, frame, uplink, group, blocks, tally)
        service.run(self._packer.announce_bits, self._keys.retransmissions)
        tally["bits"] += 8 * sum(own.size for own in blocks)
        tally["truncated"] += float(np.mean(uplink.truncated)) * len(blocks)
        return service.receivers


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
