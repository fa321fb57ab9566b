"""Scheduling for an array: which sensors share subcarriers, and at what rates."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from airpool.mac.digital.adaptation import MIN_EFFICIENCY, Grants, McsRule
from airpool.phy.modem import mcs
from airpool.phy.receiver.separation import mimo_groups_in_turn
from airpool.support.arraytypes import Floats, Gains, Indices, Mask

LEAST_DISTORTION, _MOST_DISTORTION = 1e-6, 0.9
_REFINED, _ROUNDS_OF_SHARING = 2, 2
_UNSUPPORTED = 100.0  # factor on the air time of a fixed rate that the channel cannot carry
_MOST_STRETCH = 2.0


@dataclass(frozen=True)
class ArrayChannels:
    """A group's channels to an antenna array, as the server expects them.

    They are `estimated` [sensors, antennas, subcarriers], with the variance `error` [sensors]. Each
    sensor that is `usable` sends at flat power.

    Two shares of a sensor's received power are error. Its `distortion` arrives from its own
    direction, and so is nulled with it. Its `leakage`, as from a channel that has aged, is
    spatially white.
    """

    estimated: Gains
    error: Floats
    usable: Mask
    budget: float
    noise: float
    distortion: float
    leakage: float

    @cached_property
    def strengths(self) -> Floats:
        """Return each sensor's power gain |h|² [sensors], averaged over antennas and
        subcarriers."""
        return np.asarray(np.mean(np.abs(self.estimated) ** 2, axis=(1, 2), dtype=float))

    @cached_property
    def gram(self) -> Gains:
        """Return the Gram matrices HᴴH [subcarriers, sensors, sensors] of the estimated
        channels."""
        rows = self.estimated.transpose(2, 0, 1).astype(complex, "C")
        return np.asarray(rows.conj() @ rows.swapaxes(1, 2))

    @property
    def residue(self) -> float:
        """Return the share of a stream's power that remains after it has been cancelled."""
        return min(max(self.distortion, LEAST_DISTORTION), _MOST_DISTORTION)

    def power_over_noise(self, members: Indices, starts: Any, boosts: Any) -> Floats:
        """Return, for each MU-MIMO group, a member's transmit power over the spatially white noise
        at one antenna, which includes the members' estimation error and leakage.

        `members` lists the groups' sensors end to end, and `starts` is where each group begins.
        `boosts` are the factors on their power budget.
        """
        white = self.error + max(self.leakage, LEAST_DISTORTION) * self.strengths
        own = np.add.reduceat(white[members], starts)
        return np.asarray(1 / (self.noise / (boosts * self.budget) + own + 1e-30))


class _Schedule(NamedTuple):
    """A candidate division of sensors into MU-MIMO groups, with its rates and its cost in `time`.

    `elements` [groups] is how many resource elements each group's slowest member needs. `orders`
    and `efficiencies` are by sensor.
    """

    mimo_groups: list[Indices]
    elements: Floats
    orders: Indices
    efficiencies: Floats
    time: float


@dataclass(frozen=True)
class Multiplexing:
    """The settings for spatial multiplexing.

    A MU-MIMO group has up to `streams` sensors, or if that is unset as many as finishes soonest. If
    the receiver `cancels`, it subtracts each decoded sensor before it separates the next.
    """

    streams: int | None = None
    cancels: bool = True

    def grant(
        self,
        channels: ArrayChannels,
        rule: McsRule,
        bits: Floats,
        block_bits: Floats,
        duty_boost: float,
    ) -> Grants:
        """Divide the sensors into MU-MIMO groups, and grant shares of the band and rates so that
        all finish their `bits` together. Groups share the band as sensors do in `McsRule.grant`."""
        return _Scheduler(self, channels, rule, bits, block_bits, duty_boost).grants()


class _Scheduler:
    """The search for the MU-MIMO groups and rates that deliver the sensors' bits soonest."""

    def __init__(
        self,
        multiplexing: Multiplexing,
        channels: ArrayChannels,
        rule: McsRule,
        bits: Floats,
        block_bits: Floats,
        duty_boost: float,
    ) -> None:
        self._most, self._channels, self._rule = multiplexing.streams, channels, rule
        self._bits, self._block_bits, self._duty_boost = bits, block_bits, duty_boost
        self._gram = channels.gram[:: max(1, len(channels.gram) // mcs.JUDGED_SUBCARRIERS)]
        self._residue = channels.residue if multiplexing.cancels else 1.0

    def grants(self) -> Grants:
        """Try several divisions of the sensors into MU-MIMO groups, and return the grants of the
        fastest. A sensor that is too weak even on its own is not served."""
        count, wanting = len(self._bits), np.flatnonzero((self._bits > 0) & self._channels.usable)
        shares, lone = np.zeros(count), [wanting[i, None] for i in range(len(wanting))]
        if len(wanting):
            (alone,) = self._judged([(lone, np.full(len(lone), 1 / count))])
            wanting = wanting[alone.efficiencies[wanting] >= MIN_EFFICIENCY]
        if len(wanting) == 0:
            return Grants(shares, *self._unserved())
        partitions = self._partitions(wanting, self._bits / alone.efficiencies)
        tried = self._judged([(each, np.full(len(each), 1 / len(each))) for each in partitions])
        # The smallest groups remain candidates, as they gain most from unequal shares.
        tried = sorted(tried, key=lambda each: each.time)[:_REFINED] + tried[:1]
        for _ in range(_ROUNDS_OF_SHARING):
            tried = self._judged(
                [(each.mimo_groups, each.elements / each.elements.sum()) for each in tried]
            )
        best = min(tried, key=lambda each: each.time)
        efficiencies = best.efficiencies
        for mimo_group, elements in zip(best.mimo_groups, best.elements, strict=True):
            shares[mimo_group] = elements / best.elements.sum()
            if not self._rule.code_rate:  # A member that would finish early lowers its rate.
                lowest = efficiencies[mimo_group] / _MOST_STRETCH
                efficiencies[mimo_group] = np.maximum(self._bits[mimo_group] / elements, lowest)
        return Grants(shares, best.orders, efficiencies, best.mimo_groups)

    def _partitions(self, sensors: Indices, needs: Floats) -> list[list[Indices]]:
        """Return candidate divisions of `sensors` into MU-MIMO groups, with the most groups first.

        Each number of groups has up to two: one whose members have similar `needs` of resource
        elements, and one whose members' channels are most nearly orthogonal.
        """
        antennas = self._channels.estimated.shape[1]
        sizes = [self._most] if self._most else range(1, 2 * antennas + 1)
        powers = np.maximum(np.diagonal(self._gram, axis1=1, axis2=2).real, 1e-30)
        overlap = np.mean(np.abs(self._gram) ** 2 / (powers[:, None] * powers[..., None]), axis=0)
        np.fill_diagonal(overlap, 0)
        by_need, partitions = sensors[np.argsort(needs[sensors], kind="stable")], []
        for count in sorted({math.ceil(len(sensors) / size) for size in sizes}, reverse=True):
            partitions.append(np.array_split(by_need, count))
            if 1 < count < len(sensors):
                partitions.append(_orthogonal_groups(sensors, overlap, count))
        return partitions

    def _judged(self, candidates: list[tuple[list[Indices], Floats]]) -> list[_Schedule]:
        """Predict the decoding order, rates and air time of each candidate schedule.

        A candidate is its MU-MIMO groups and their shares of the band. The groups of all candidates
        are computed in one list.
        """
        channels = self._channels
        mimo_groups = [mimo_group for own, _ in candidates for mimo_group in own]
        members = np.concatenate(mimo_groups)
        edges = np.array([0, *accumulate(map(len, mimo_groups))])
        boosts = self._duty_boost / np.concatenate([shares for _, shares in candidates])
        scales = channels.power_over_noise(members, edges[:-1], boosts)
        members, sinrs = mimo_groups_in_turn(
            self._gram, members, edges, scales, self._bits, self._residue
        )
        sinrs /= 1 + channels.distortion * sinrs
        orders, rates, holds = self._rule.choose(sinrs, None, self._block_bits[members])
        efficiencies, bits = np.maximum(rates, MIN_EFFICIENCY / 2), self._bits[members]
        counted = bits / np.maximum(rates, 1e-9) * np.where(holds, 1, _UNSUPPORTED)
        elements, times = np.maximum.reduceat([bits / efficiencies, counted], edges[:-1], axis=1)
        schedules, bounds = [], edges.tolist()
        for low, high in pairwise([0, *accumulate(len(own) for own, _ in candidates)]):
            rows, by_sensor = slice(bounds[low], bounds[high]), self._unserved()
            for own, values in zip(by_sensor, (orders, efficiencies), strict=True):
                own[members[rows]] = values[rows]
            ordered = [members[start:stop] for start, stop in pairwise(bounds[low : high + 1])]
            time = sum(times[low:high].tolist())
            schedules.append(_Schedule(ordered, elements[low:high], *by_sensor, time))
        return schedules

    def _unserved(self) -> tuple[Indices, Floats]:
        """Return placeholder QAM orders and efficiencies [sensors], for sensors that send
        nothing."""
        return np.full(len(self._bits), 2), np.ones(len(self._bits))


def _orthogonal_groups(sensors: Indices, overlap: Floats, count: int) -> list[Indices]:
    """Divide `sensors` greedily into `count` MU-MIMO groups of nearly orthogonal channels.

    `overlap` [sensors, sensors] is the channels' squared correlation. The sensor that overlaps most
    with another picks first. It joins the group that it overlaps least, or in a tie the one with
    the most room.
    """
    groups: list[list[int]] = [[] for _ in range(count)]
    room = [len(range(index, len(sensors), count)) for index in range(count)]
    likeness = overlap.T.tolist()
    order = np.argsort(-overlap[sensors][:, sensors].max(axis=1), kind="stable")
    for sensor in sensors[order].tolist():
        _, best = min(
            (sum(likeness[sensor][other] for other in members) - 1e-9 * room[index], index)
            for index, members in enumerate(groups)
            if room[index]
        )
        groups[best].append(sensor)
        room[best] -= 1
    return [np.array(members) for members in groups]
