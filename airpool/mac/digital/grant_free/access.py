"""Grant-free access: planning its burst, checking that in rehearsals, and carrying packets."""

import functools
import math
from typing import NamedTuple

import numpy as np

from airpool.mac.columns import decibels
from airpool.mac.context import Context
from airpool.mac.digital.grant_free.budget import BudgetPacker
from airpool.mac.digital.grant_free.burst import Burst, has_exact_csi
from airpool.mac.digital.grant_free.planning import Demand, Plan, Planner
from airpool.mac.digital.grant_free.survey import Survey, survey_of
from airpool.mac.digital.packets import FixedPacker
from airpool.mac.digital.quantiser import Levels
from airpool.mac.digital.settings import DigitalSettings
from airpool.mac.energy.design import needs_ranging
from airpool.mac.frame.batch import FrameBatch
from airpool.support.arraytypes import Mask

_LONG_BURST_SYMBOLS, _WORTH_RANGING = 16, 0.95
_EXPECTED_ERRORS, _CHECKED_PACKETS, _CHECKED_ELEMENTS = 6, (256, 1024), 2**17
_MARGINS_DB = (1.5, 3.0, 6.0)
_CHECK_SIGMAS, _CLEARLY_FEWER = 3, 0.7


class _Checked(NamedTuple):
    """A plan, and the block error rate of its rehearsals if that was clearly above its own."""

    plan: Plan
    excessive: float | None

    @property
    def bler(self) -> float:
        return self.plan.bler if self.excessive is None else self.excessive


class GrantFreeAccess:
    """The digital uplink with no sounding, grant or HARQ. All of it is fixed beforehand.

    `settings_count` is how many numbers the server must tell the sensors for that.
    """

    def __init__(
        self, keys: DigitalSettings, context: Context, packer: FixedPacker | BudgetPacker
    ) -> None:
        link, self._packer = context.link, packer
        self._demand = demand = Demand(
            packer.blocks,
            packer.block_bits,
            keys.target_bler,
            keys.qam and keys.qam.bit_length() - 1,
            keys.code_rate,
            keys.streams,
            keys.cancellation,
            has_exact_csi(link),
        )
        self._is_stated = bool(keys.qam and keys.code_rate)
        survey, checked = self._synchronised(context)
        self._burst = Burst(link, survey, demand, checked.plan)
        self.batch_rounds = self._burst.batch_rounds
        # The tiling's five numbers, and each sensor's group, elements, modulation and power.
        self.settings_count = 5 + 4 * context.sensors
        self._tell(keys, context, survey, checked)

    def _synchronised(self, context: Context) -> tuple[Survey, _Checked]:
        """Decide whether the sensors are ranged, and return the link's survey and the plan for it.

        One beacon is used where it keeps the sensors locked and within the prefix, unless ranging's
        finer frequency lock shortens a long burst or is needed to meet the target. Under
        `open_link` they are always ranged, since the server must know whose scales to await.
        """
        link, seed = context.link, int(context.rng.integers(2**63))

        def planned(ranging: bool) -> tuple[Survey, _Checked]:
            survey = survey_of(context, ranging, seed)
            build = functools.partial(self._checked, context, survey)
            return survey, survey.kept.get(self._demand, build)

        if link.radios.sync.mode != "estimated" or context.normalised:
            return planned(True)
        if reason := needs_ranging(context):
            context.note(f"The sensors are ranged, because {reason}.")
            return planned(True)
        survey, loose = planned(False)
        turns, target = len(survey.turns), self._demand.target
        if loose.plan.tiling.symbols <= _LONG_BURST_SYMBOLS and (
            self._is_stated or loose.bler <= target
        ):
            return survey, loose
        ranged, tight = planned(True)
        waited = -link.acquisition.times[0] * (link.radios.sync.lock == "cold")
        symbols = tight.plan.tiling.symbols + waited / link.radios.ofdm.symbol_length / turns
        if loose.bler > target and tight.bler < max(target, _CLEARLY_FEWER * loose.bler):
            context.note("The sensors are ranged, because more blocks would fail on one beacon.")
        elif symbols <= _WORTH_RANGING * loose.plan.tiling.symbols and tight.bler <= target:
            context.note("The sensors are ranged, because their burst then needs fewer pilots.")
        else:
            return survey, loose
        return ranged, tight

    def _checked(self, context: Context, survey: Survey) -> _Checked:
        """Plan the burst and rehearse it. If clearly more blocks fail than were predicted, plan it
        again with a margin, for as long as that helps."""
        link, demand = context.link, self._demand
        best = self._rehearsed(context, survey, Planner(link, survey, demand).shortest())
        for margin_db in () if self._is_stated else _MARGINS_DB:
            if best.excessive is None:
                break
            plan = Planner(link, survey, demand, margin_db).shortest()
            safer = self._rehearsed(context, survey, plan)
            if safer.excessive is None or safer.bler < _CLEARLY_FEWER * best.bler:
                best = safer
        return best

    def _rehearsed(self, context: Context, survey: Survey, plan: Plan) -> _Checked:
        """Send packets by this plan in rehearsals, and compare their errors with the prediction.

        So few rounds show only a rate that is some times too high.
        """
        demand, sensors = self._demand, context.sensors
        burst, allowed = Burst(context.link, survey, demand, plan), max(plan.bler, demand.target)
        rounds = math.ceil(np.clip(_EXPECTED_ERRORS / allowed, *_CHECKED_PACKETS) / sensors)
        rounds = min(rounds, max(_CHECKED_ELEMENTS // (burst.symbols * context.subcarriers), 2))
        failed = 0.0  # packets; the blocks of one fade together
        for first in range(0, rounds, burst.batch_rounds):
            numbers = range(first, min(first + burst.batch_rounds, rounds))
            shape = len(numbers), sensors, demand.blocks, math.ceil(demand.bits / 8)
            frames = context.rehearse_batch(numbers)
            frames.first_round = first  # which varies the scrambling
            failed += float((~burst.carry(np.zeros(shape, np.uint8), frames).passed).mean(2).sum())
        expected = allowed * rounds * sensors
        is_excessive = failed > expected + _CHECK_SIGMAS * math.sqrt(expected) + 1
        return _Checked(plan, failed / (rounds * sensors) if is_excessive else None)

    def _tell(
        self, keys: DigitalSettings, context: Context, survey: Survey, checked: _Checked
    ) -> None:
        """Report the plan, say which stated keys do not apply, and warn of a missed target."""
        tiling, shares, demand = checked.plan.tiling, checked.plan.shares, self._demand
        elements = self._burst.symbols * context.subcarriers
        context.report(pilot_share=context.sensors * tiling.pilots_each / elements)
        orders, rates = zip(*((own.code.order, own.code.rate) for own in shares), strict=True)
        names = ["QPSK" if each == 2 else f"{2**each}-QAM" for each in (min(orders), max(orders))]
        context.note(
            f"The burst has {self._burst.symbols} OFDM symbol{'s' * (self._burst.symbols > 1)} of "
            f"{_range(*names)}, with the {'polar' if shares[0].code.is_polar else 'LDPC'} code at "
            f"rate {_range(f'{min(rates):.2f}', f'{max(rates):.2f}')}."
        )
        csi = context.link.sounder.settings
        idle = [f"csi.{key}" for key in csi.model_dump(exclude_defaults=True) if key != "mode"]
        if context.normalised:  # The scales are signalled.
            idle = [
                key for key in idle if key not in ("csi.feedback_mbps", "csi.feedback_delay_us")
            ]
        idle += ["retransmissions"] * bool(
            keys._is_changed("retransmissions") and keys.retransmissions
        )
        idle += ["power_control"] * (keys.power_control == "truncated")
        if idle:
            context.note(
                "Grant-free access has no sounding, feedback or HARQ, so it ignores "
                f"{', '.join(idle)}."
            )
        if csi.mode == "perfect" and not demand.exact_csi:
            context.note("The burst has pilots, since perfect CSI does not show its own errors.")
        if self._is_stated:
            if keys._is_changed("target_bler"):
                context.note("qam and code_rate fix the burst's length, so target_bler does not.")
        elif checked.bler > demand.target:
            cause = "no length down to the lowest code rate does much better"
            if survey.missed > checked.bler / 2:
                cause = f"{100 * survey.missed:.3g} % of the sensors fail to synchronise"
            context.warn(
                f"about {100 * checked.bler:.3g} % of its blocks fail, which is above "
                f"target_bler = {demand.target:g}; {cause}."
            )

    def prefer_pilots(self, frames: FrameBatch) -> None:
        """Do nothing, since there is no sounding."""

    def carry(self, levels: Levels, frames: FrameBatch) -> tuple[Levels, Mask]:
        """Send levels [rounds, sensors, sent] in one burst, and return those that the server
        decoded with a mask of those that passed their CRC, rightly or not.

        The sent blocks are compared with the decoded ones only for the columns `bler` and
        `undetected`.
        """
        sent, packer = self._packer.pack(levels), self._packer
        blocks, passed, error = self._burst.carry(sent, frames)
        undetected = passed & (blocks != sent).any(axis=3)
        frames.report(
            bler=(undetected | ~passed).mean(axis=(1, 2)),
            undetected=undetected.mean(axis=(1, 2)),
            evm_db=[decibels(each) for each in error],
            bits_per_feature=[packer.blocks * packer.block_bits / levels.shape[2]] * frames.rounds,
        )
        if frames.link.radios.antennas > 1:
            sizes = np.array([len(share.sensors) for share in self._burst.plan.shares])
            frames.report(streams=[sizes @ sizes / sizes.sum()] * frames.rounds)
        return packer.unpack(blocks, passed)


def _range(least: str, most: str) -> str:
    """Describe a range of values, or the one value if its ends are the same."""
    return least if least == most else f"{least} to {most}"
