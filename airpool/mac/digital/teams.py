"""Scheduling for an array: which sensors share subcarriers, and at what rates."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from airpool.mac.digital.adaptation import MIN_EFFICIENCY, Grants, McsRule
from airpool.phy.modem import mcs
from airpool.phy.receiver.separation import successive_sinrs
from airpool.support.arraytypes import Floats, Gains, Indices, Mask

LEAST_DISTORTION, _MOST_DISTORTION = 1e-6, 0.9
_REFINED, _ROUNDS_OF_SHARING = 2, 2
_UNSUPPORTED = 100.0  # how many times as long a fixed rate counts where it would fail
_MOST_STRETCH = 2.0


@dataclass(frozen=True)
class ArrayChannels:
    """A group's links as the server expects them: `estimated` [sensors, antennas, subcarriers],
    with the variance `error` [sensors]. Each sensor that is `usable` sends at even power.

    Two shares of a sensor's received power are error. Its `distortion` arrives from its own
    direction, and so is nulled with it. Its `leakage`, as from a channel that has aged, is white.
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
        """Mean |h|² [sensors] at an antenna."""
        return np.asarray(np.mean(np.abs(self.estimated) ** 2, axis=(1, 2), dtype=float))

    @cached_property
    def gram(self) -> Gains:
        """HᴴH [subcarriers, sensors, sensors]."""
        rows = self.estimated.transpose(2, 0, 1).astype(complex, "C")
        return np.asarray(rows.conj() @ rows.swapaxes(1, 2))

    @property
    def residue(self) -> float:
        """The share of a stream that cancelling it leaves."""
        return min(max(self.distortion, LEAST_DISTORTION), _MOST_DISTORTION)

    def power_over_noise(self, team: Indices, boost: float) -> float:
        """Each member's power, over all that is white at an antenna."""
        white = self.error[team] + max(self.leakage, LEAST_DISTORTION) * self.strengths[team]
        return float(1 / (self.noise / (boost * self.budget) + white.sum() + 1e-30))


class _Schedule(NamedTuple):
    """`places` [teams] is what each team's slowest member needs. The rest are by sensor."""

    teams: list[Indices]
    places: Floats
    orders: Indices
    efficiencies: Floats
    time: float


@dataclass(frozen=True)
class Multiplexing:
    """Teams have up to `streams` sensors, or if that is unset as many as finishes soonest."""

    streams: int | None = None
    cancels: bool = True

    def grant(
        self, channels: ArrayChannels, rule: McsRule, bits: Floats, block_bits: Floats, turns: float
    ) -> Grants:
        """Teams share the band as lone sensors do in `McsRule.grant`."""
        return _Scheduler(self, channels, rule, bits, block_bits, turns).grants()


class _Scheduler:
    def __init__(
        self,
        multiplexing: Multiplexing,
        channels: ArrayChannels,
        rule: McsRule,
        bits: Floats,
        block_bits: Floats,
        turns: float,
    ) -> None:
        self._most, self._channels, self._rule = multiplexing.streams, channels, rule
        self._bits, self._block_bits, self._turns = bits, block_bits, turns
        self._gram = channels.gram[:: max(1, len(channels.gram) // mcs.JUDGED_SUBCARRIERS)]
        self._residue = channels.residue if multiplexing.cancels else 1.0

    def grants(self) -> Grants:
        count, wanting = len(self._bits), np.flatnonzero((self._bits > 0) & self._channels.usable)
        shares, lone = np.zeros(count), [wanting[i, None] for i in range(len(wanting))]
        if len(wanting):
            (alone,) = self._judged([(lone, np.full(len(lone), 1 / count))])
            wanting = wanting[alone.efficiencies[wanting] >= MIN_EFFICIENCY]
        if len(wanting) == 0:
            return Grants(shares, np.full(count, 2), np.ones(count))
        partitions = self._partitions(wanting, self._bits / alone.efficiencies)
        tried = self._judged([(teams, np.full(len(teams), 1 / len(teams))) for teams in partitions])
        # The smallest teams stay in the running, as they gain most from unequal shares.
        tried = sorted(tried, key=lambda each: each.time)[:_REFINED] + tried[:1]
        for _ in range(_ROUNDS_OF_SHARING):
            tried = self._judged([(each.teams, each.places / each.places.sum()) for each in tried])
        best = min(tried, key=lambda each: each.time)
        efficiencies = best.efficiencies
        for team, places in zip(best.teams, best.places, strict=True):
            shares[team] = places / best.places.sum()
            if not self._rule.code_rate:  # who would finish early spends the time on a lower rate
                lowest = efficiencies[team] / _MOST_STRETCH
                efficiencies[team] = np.maximum(self._bits[team] / places, lowest)
        return Grants(shares, best.orders, efficiencies, best.teams)

    def _partitions(self, sensors: Indices, needs: Floats) -> list[list[Indices]]:
        """For each number of teams, the most first: one whose members are most nearly orthogonal,
        and one whose members `need` alike."""
        antennas = self._channels.estimated.shape[1]
        sizes = [self._most] if self._most else range(1, 2 * antennas + 1)
        powers = np.maximum(np.diagonal(self._gram, axis1=1, axis2=2).real, 1e-30)
        overlap = np.mean(np.abs(self._gram) ** 2 / (powers[:, None] * powers[..., None]), axis=0)
        np.fill_diagonal(overlap, 0)
        by_need, partitions = sensors[np.argsort(needs[sensors], kind="stable")], []
        for count in sorted({math.ceil(len(sensors) / size) for size in sizes}, reverse=True):
            partitions.append(np.array_split(by_need, count))
            if 1 < count < len(sensors):
                partitions.append(_apart(sensors, overlap, count))
        return partitions

    def _judged(self, candidates: list[tuple[list[Indices], Floats]]) -> list[_Schedule]:
        """Each is its teams, and their shares of the band."""
        channels, ordered = self._channels, list[list[Indices]]()
        sinrs = np.ones((len(candidates), len(self._bits), len(self._gram)))
        for own, (teams, shares) in zip(sinrs, candidates, strict=True):
            ordered.append([])
            for team, share in zip(teams, shares.tolist(), strict=True):
                scale = channels.power_over_noise(team, self._turns / share)
                gram = self._gram[:, team[:, None], team] * scale
                order, own[team] = successive_sinrs(gram, self._bits[team], self._residue)
                ordered[-1].append(team[order])
        sinrs /= 1 + channels.distortion * sinrs
        chosen = self._rule.choose(
            sinrs.reshape(-1, len(self._gram)), None, np.tile(self._block_bits, len(sinrs))
        )
        schedules = []
        for teams, orders, rates, holds in zip(
            ordered, *(each.reshape(len(sinrs), -1) for each in chosen), strict=True
        ):
            efficiencies = np.maximum(rates, MIN_EFFICIENCY / 2)
            needed = self._bits / efficiencies
            counted = self._bits / np.maximum(rates, 1e-9) * np.where(holds, 1, _UNSUPPORTED)
            places = np.array([needed[team].max() for team in teams])
            time = sum(float(counted[team].max()) for team in teams)
            schedules.append(_Schedule(teams, places, orders, efficiencies, time))
        return schedules


def _apart(sensors: Indices, overlap: Floats, count: int) -> list[Indices]:
    """`count` teams. The sensor that is most like another picks first, and joins those that it is
    least like, or of teams with nobody like it the smallest."""
    teams: list[list[int]] = [[] for _ in range(count)]
    room = np.array([len(each) for each in np.array_split(sensors, count)])
    crowding = np.zeros((count, len(overlap)))
    for sensor in sensors[np.argsort(-overlap[sensors][:, sensors].max(axis=1), kind="stable")]:
        team = int(np.argmin(np.where(room > 0, crowding[:, sensor] - 1e-9 * room, np.inf)))
        teams[team].append(sensor)
        room[team] -= 1
        crowding[team] += overlap[sensor]
    return [np.array(team) for team in teams]
