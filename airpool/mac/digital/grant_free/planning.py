"""Choosing a grant-free burst's length, pilots, groups and rates from a link's statistics."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from airpool.mac.digital.adaptation import MIN_EFFICIENCY
from airpool.mac.digital.grant_free.survey import Survey
from airpool.mac.digital.grant_free.tiles import ErrorModel, Tiling
from airpool.mac.frame.link import Link
from airpool.phy.modem import qam
from airpool.phy.modem.block_codes import BlockCode, checked_bits, highest_rate
from airpool.phy.receiver.separation import sinrs_in_turn
from airpool.support.arraytypes import Features, Floats, Indices, Samples

_BANDS, _PILOTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48), (1, 2, 4, 8)
_SEGMENT_SYMBOLS, _MOST_PILOTS = (1, 2, 4, 8, 16, 32, 64), 64
_BOOSTS, _MOST_BOOST = np.array([1, 1.4, 2, 2.8, 4, 5.6, 8]), 4  # the latter for each stream
_STREAMS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_LOWEST_WORTH_TRYING = 0.3  # as the code rate of any but the lowest order that fits
_SPARE = 1.4  # times the fewest elements that hold a packet
_FEWEST_JUDGED = 8  # subcarriers on which a block is judged
_DIVERSE_BANDS = 16  # More bands than the survey has tones would show no gain.
# Tilings are ranked at this share of the SINR, and this multiple of the usual squared offsets.
_FADE, _BAD_OFFSET = 0.3, 2.0
_MOST_LEVELS_APART, _LEAKED_SHARE = 1e3, 0.25
_NOISE_FLOOR = 1e-7  # of the float32 sample path
_NEAR_THE_FLOOR = 1.25
# Bursts need this much more SINR than is predicted: the codes lose more in deep fades than on AWGN,
# and real tiles are less regular than the modelled ones.
_EXACT_CSI_MARGIN_DB, _MARGIN_DB = 0.2, 0.4
_EFFICIENCIES = np.geomspace(1e-3, 40, 200)


class Demand(NamedTuple):
    """What each sensor must deliver: `blocks` of `bits` each, of which the share `target` may fail.

    `order`, `rate` and `streams` are None unless the user has stated them. `exact_csi` says that
    the server needs no pilots.
    """

    blocks: int
    bits: int
    target: float
    order: int | None
    rate: float | None
    streams: int | None
    cancels: bool
    exact_csi: bool


class Share(NamedTuple):
    """The part of a burst that one MU-MIMO group has.

    Its `sensors` send in this `turn`, with one `code`, on the same `elements` for data, of which
    the code may leave some empty. `powers` [sensors] are those of their data symbols, and `noise`
    is the variance of noise and distortion that they meet.
    """

    turn: int
    sensors: Indices
    elements: int
    code: BlockCode
    powers: Floats
    noise: float


@dataclass(frozen=True)
class Plan:
    """A grant-free burst, and the share `bler` of its blocks that are expected to fail."""

    tiling: Tiling
    shares: list[Share]
    bler: float


class Planner:
    """The search for the shortest grant-free burst that meets a `Demand`.

    Block errors are predicted on the survey's channels, at `margin_db` under their SINRs. Sensors
    take the survey's turns, which all have the same length.
    """

    def __init__(self, link: Link, survey: Survey, demand: Demand, margin_db: float = 0) -> None:
        self._survey, self._demand = survey, demand
        self._margin_db = margin_db + (_EXACT_CSI_MARGIN_DB if demand.exact_csi else _MARGIN_DB)
        radios, self._size = link.radios, link.radios.ofdm.subcarriers
        self._errors = survey.kept.get("errors", lambda: ErrorModel(survey, self._size))
        self._checked, self._fullest = checked_bits(demand.bits), max(map(len, survey.turns))
        self._orders = qam.ORDERS if demand.order is None else (demand.order,)
        self._top_rate = demand.rate or highest_rate(demand.bits)
        self._fewest = demand.blocks * self._symbols_at(self._orders[-1], self._top_rate)
        self._antennas, self._noise = radios.antennas, radios.noise
        # Each sensor's mean power over the band, while it has its turn.
        self._powers = len(survey.turns) * radios.budget * _backoffs(link, survey)
        arrivals = self._powers * survey.gains
        self._received = [float(arrivals[sensors].sum()) for sensors in survey.turns]
        most = min(radios.antennas, self._fullest)
        offered = (demand.streams,) if demand.streams else _STREAMS
        counts = sorted({math.ceil(self._fullest / min(each, most)) for each in offered})
        self._streams = [math.ceil(self._fullest / count) for count in reversed(counts)]
        self._bands: tuple[int, ...] = _BANDS
        if (bands := link.profile.bands) is not None:  # No tile may lie across a step.
            self._bands = tuple((int(bands.max()) + 1) * each for each in (1, 2, 4))
        self._plans: dict[tuple[int, int], Plan | None] = {}

    def shortest(self) -> Plan:
        """Return the best plan of the fewest symbols that meet the target.

        If no length does, it is the shortest that comes near the fewest errors of any. A stated
        modulation and code rate fix the length, whatever the errors.
        """
        demand, streams = self._demand, self._streams[-1]
        goal = math.inf if demand.order and demand.rate else demand.target
        low = (math.ceil(self._fullest / streams) * self._fewest - 1) // self._size
        longest = self._fullest * demand.blocks * self._checked / MIN_EFFICIENCY / self._size
        high, before = low + 1, math.inf
        while (best := self.best(high, goal)) is None or best.bler > goal:
            if best and (high >= longest or 0.8 * before < best.bler < 0.5):
                goal, low = _NEAR_THE_FLOOR * min(best.bler, before), 0
            else:
                low, high, before = high, 2 * high, best.bler if best else math.inf
                continue
            if best.bler > goal:
                high //= 2
        while high - low > 1:
            middle = (low + high) // 2
            plan = self.best(middle, goal)
            low, high = (low, middle) if plan and plan.bler <= goal else (middle, high)
        plan = self.best(high, min(goal, demand.target) / 10)
        assert plan is not None
        return plan

    def best(self, symbols: int, enough: float) -> Plan | None:
        """Return the plan of this length with the fewest errors, or None if the packets do not fit.

        More streams are not tried once the errors are few `enough`.
        """
        best = None
        for streams in self._streams:
            if (symbols, streams) not in self._plans:
                self._plans[symbols, streams] = self._best_tiled(symbols, streams)
            if (plan := self._plans[symbols, streams]) and (not best or plan.bler < best.bler):
                best = plan
            if best and best.bler <= enough:
                break
        return best

    def _best_tiled(self, symbols: int, streams: int) -> Plan | None:
        """Return the best plan of this length and this many `streams`, if the packets fit.

        It starts from the number of bands whose pilots cost least, and adds bands for as long as
        their diversity pays.
        """
        groups = self._groups(streams)
        if len(groups[0]) * self._fewest > symbols * self._size:
            return None
        widest = self._split(groups[0], symbols * self._size)[0] / (symbols * self._size)
        ranked = [
            max(rated)
            for bands in self._bands
            if bands * len(groups[0]) <= self._size or bands == self._bands[0]
            if (rated := self._rated_tilings(symbols, bands, groups[0], widest))
        ]
        if not ranked:
            return None
        tilings = [tiling for _, tiling in ranked[ranked.index(max(ranked)) :]]
        if self._demand.exact_csi:
            tilings = [
                min((each for _, each in ranked), key=lambda t: abs(t.bands - _DIVERSE_BANDS))
            ]
        best, worse = self._predicted(tilings[0], groups, streams), 0
        for tiling in tilings[1:]:
            if tiling.bands > _DIVERSE_BANDS or worse == 2 or not 1e-6 < best.bler < 0.9:
                break
            plan = self._predicted(tiling, groups, streams)
            best, worse = (plan, 0) if plan.bler < best.bler else (best, worse + 1)
        return best

    def _groups(self, streams: int) -> list[list[Indices]]:
        """Return each turn's MU-MIMO groups of at most `streams` sensors of like strength, the
        weakest first."""
        gains = self._survey.gains
        return [
            np.array_split(
                own[np.argsort(gains[own], kind="stable")], math.ceil(len(own) / streams)
            )
            for own in self._survey.turns
        ]

    def _rated_tilings(
        self, symbols: int, bands: int, groups: list[Indices], share: float
    ) -> list[tuple[float, Tiling]]:
        """List the tilings with these `bands` in which the packets fit. Each comes after a rough
        count of the bits that the weakest of these `groups` could send in its `share` of it."""
        rated, weakest, members = [], groups[0][0], len(groups[0])
        energy = self._powers[weakest] * self._survey.gains[weakest] * symbols * self._size
        noise, boosts = self._noise_at(0, 0), _BOOSTS[_MOST_BOOST * members >= _BOOSTS]
        counts = {math.ceil(symbols / length) for length in _SEGMENT_SYMBOLS}
        for segments, pilots in itertools.product(
            counts, (0,) if self._demand.exact_csi else _PILOTS
        ):
            tiling, shortest = Tiling(symbols, segments, bands, pilots, 1.0), symbols // segments
            room = symbols * self._size - self._fullest * tiling.pilots_each
            if (
                room < len(groups) * self._fewest
                or pilots * self._fullest > self._size // bands * shortest
                or (pilots > 1 and bands * pilots > _MOST_PILOTS)
            ):
                continue
            snr = energy / (share * room + boosts * tiling.pilots_each) / noise
            error, timing, drift = self._errors(tiling, share, members, boosts * snr)
            apart = (1 + snr * (members * error - timing - drift)) / (self._antennas - members + 1)
            sinr = snr * (1 - error) / (apart + _BAD_OFFSET * snr * (timing + drift))
            bits = room * math.log2(1 + _FADE * sinr.max()) * (1 - 1e-3 * segments / symbols)
            rated.append((bits, tiling._replace(boost=float(boosts[sinr.argmax()]))))
        return rated

    def _noise_at(self, turn: int, own: float) -> float:
        """Return the variance of noise and distortion on a group's elements in this `turn`, where
        the group itself arrives with the power `own`."""
        received = max(self._received[turn], own)
        return self._noise + (self._survey.leakage + _NOISE_FLOOR) * received

    def _symbols_at(self, order: int, rate: float) -> int:
        """Return the QAM symbols that one block takes at this `order` and code `rate`."""
        return math.ceil(self._checked / (order * rate) - 1e-9)

    def _split(self, groups: list[Indices], room: int) -> Indices:
        """Share `room` data elements among a turn's groups, so that by Shannon's formula the
        weakest sensor of each can lose as much to a fade as any other."""
        weakest = [own[0] for own in groups]
        energies = (self._powers * self._survey.gains)[weakest]
        wanted = np.ones(len(groups))
        if np.ptp(energies) > 1e-6 * energies[0]:
            costs = (2**_EFFICIENCIES - 1) / _EFFICIENCIES  # the energy for each bit
            bits = self._demand.blocks * self._checked
            allowed = np.outer(costs, energies / energies.min())
            # Near its highest rate a code survives no fade, however strong the sensor is.
            least = min(self._fewest * (1 if self._demand.rate else _SPARE), room / len(groups))
            needs = np.maximum(bits / np.interp(allowed, costs, _EFFICIENCIES), least)
            fitting = min(int(np.sum(needs.sum(axis=1) > room)), len(needs) - 1)
            wanted = needs[fitting] - self._fewest + 1e-9
        spare = room - len(groups) * self._fewest
        ends = np.rint(spare * wanted.cumsum() / wanted.sum()).astype(np.intp)
        return np.asarray(self._fewest + np.diff(ends, prepend=0))

    def _codes(self, elements: int) -> list[BlockCode]:
        """List the codes that are worth trying on this many data `elements`, by rising order."""
        demand, room = self._demand, elements // self._demand.blocks
        codes = [
            BlockCode(demand.bits, order, needed if demand.rate else room)
            for order in self._orders
            if (needed := self._symbols_at(order, self._top_rate)) <= room
        ]
        if demand.rate:
            return codes[:1]
        return codes[:1] + [code for code in codes[1:] if code.rate >= _LOWEST_WORTH_TRYING]

    def _predicted(self, tiling: Tiling, groups: list[list[Indices]], streams: int) -> Plan:
        """Share out a burst with this tiling among the groups, and predict its block errors."""
        survey, shares, failed = self._survey, [], 0.0
        grams = iter(survey.kept.get(("grams", streams), functools.partial(_grams, survey, groups)))
        for turn, own in enumerate(groups):
            room = tiling.symbols * self._size - len(survey.turns[turn]) * tiling.pilots_each
            counts = self._split(own, room)
            for sensors, count, end in zip(own, counts.tolist(), counts.cumsum(), strict=True):
                gram = _at_tiles(next(grams), tiling.bands, (end - count) / room, end / room)
                share, bler = self._share(tiling, turn, sensors, count, count / room, gram)
                shares.append(share)
                failed += bler * len(sensors)
        return Plan(tiling, shares, failed / len(survey.gains))

    def _share(
        self, tiling: Tiling, turn: int, sensors: Indices, count: int, width: float, gram: Samples
    ) -> tuple[Share, float]:
        """Give a group its powers and its best code, and predict its block errors.

        It has `count` elements for data, on the share `width` of the band. `gram` holds the Gram
        matrices of its surveyed channels there.
        """
        survey, codes = self._survey, self._codes(count)
        sent = self._demand.blocks * codes[0].symbols + tiling.boost * tiling.pilots_each
        powers = self._powers[sensors] * tiling.symbols * self._size / sent
        arrivals = powers * survey.gains[sensors]
        noise = self._noise_at(turn, float(arrivals.sum()))
        error, *common = self._errors(tiling, width, len(sensors), tiling.boost * arrivals / noise)
        # A sensor's offsets turn its own symbols, and leak into its partners' as noise.
        leaked = arrivals @ (error - sum(common) / len(sensors))
        floors = np.sum(survey.offsets[:, :, sensors] * np.array(common)[:, None], axis=0)
        floors += survey.leakage * (1 - 1 / self._antennas)
        sinr_db = self._sinrs_db(gram, powers * (1 - error) / (noise + leaked), floors)
        if tiling.pilots:  # The errors of a few pilots do not average out as noise does.
            luck = _mean_exponentials(tiling.bands * tiling.pilots * self._antennas, len(sinr_db))
            worse = (noise + leaked * luck) / (noise + leaked)
            sinr_db -= 10 * np.log10(worse, dtype=np.float32)[:, None, None]
        # A stream that waits for a failed one to be cancelled fails with it.
        rates = [np.maximum.accumulate(own.error_rates(sinr_db), axis=1).mean() for own in codes]
        best = int(np.argmin(rates))
        return Share(turn, sensors, count, codes[best], powers, noise), float(rates[best])

    def _sinrs_db(self, gram: Samples, scales: Floats, floors: Floats) -> Features:
        """Return a group's SINRs [draws, members, tones] in decoding order, less the margin.

        `gram` is [draws, tones, members, members], and `scales` are the members' powers over the
        noise. `floors` [draws, members] are errors that grow with a member's own signal.
        """
        if len(scales) == 1:
            sinr = gram[:, None, :, 0, 0].real * np.float32(scales[0])
        else:
            scaled = gram * np.sqrt(np.outer(scales, scales))
            order, sinr = sinrs_in_turn(scaled, self._demand.cancels)
            floors = np.take_along_axis(floors, order, axis=1)
        errors = 1 / np.maximum(sinr, 1e-10, dtype=np.float32) + floors[..., None].astype(
            np.float32
        )
        return np.asarray(-10 * np.log10(errors) - np.float32(self._margin_db))


def _grams(survey: Survey, groups: list[list[Indices]]) -> list[Samples]:
    """Return each group's Gram matrices [draws, tones, members, members] of the survey's
    channels."""
    channels = [survey.channels[:, own].swapaxes(1, 2) for own in itertools.chain(*groups)]
    return [np.vecdot(own[:, :, :, None], own[:, :, None]) for own in channels]


def _at_tiles(gram: Samples, bands: int, low: float, high: float) -> Samples:
    """Keep the surveyed tones of `gram` [draws, tones, ...] that are nearest to evenly spaced ones
    of a group, whose tiles lie from the share `low` to the share `high` of each band."""
    spots = min(bands * math.ceil(_FEWEST_JUDGED / bands), gram.shape[1])
    band, within = np.divmod((np.arange(spots) + 0.5) * bands / spots, 1)
    places = (band + low + (high - low) * within) / bands
    return gram[:, (places * gram.shape[1]).astype(np.intp)]


@functools.lru_cache(64)
def _mean_exponentials(terms: int, count: int) -> Floats:
    """Return `count` evenly spaced quantiles of the mean of this many unit exponential `terms`."""
    return np.asarray(gammaincinv(terms, (np.arange(count) + 0.5) / count) / terms)


def _backoffs(link: Link, survey: Survey) -> Floats:
    """Return the share of its budget [sensors] that each sensor uses.

    Near sensors back off until what they leak onto the others' elements is small beside the noise,
    but never to under the weakest sensor's level.
    """
    gains, radios = survey.gains / survey.gains.min(), link.radios
    leaked = (survey.leakage + _NOISE_FLOOR) * radios.budget * survey.gains.min()
    allowed = leaked * len(gains) + _LEAKED_SHARE * radios.noise
    levels = np.geomspace(1, _MOST_LEVELS_APART, 31)
    fitting = leaked * np.minimum(gains, levels[:, None]).sum(axis=1) <= allowed
    return np.asarray(np.minimum(levels[max(int(fitting.sum()) - 1, 0)] / gains, 1))
