"""Choosing the digital uplink's pilots, tracking and margins by rehearsing with known symbols."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from airpool.mac.digital import ofdma
from airpool.mac.digital.adaptation import rough_efficiency
from airpool.mac.digital.array_uplink import longest_burst
from airpool.mac.digital.harq import attempt_share
from airpool.mac.digital.probes import Probe, probe_for
from airpool.mac.digital.uplink import UplinkPlan
from airpool.mac.frame.clock import sounding_symbols, stated_interval
from airpool.mac.frame.link import Link
from airpool.mac.frame.single import Frame
from airpool.mac.frame.stream.refresh import sounding_share
from airpool.phy.modem import mcs

_FEWEST_REHEARSED, _USUAL_REHEARSED = 64, 384  # symbols
_TRACKINGS = ((61, 64), (61, 24), (31, 32), (31, 12), (13, 16), (7, 12), (3, 6))
_DISTORTION_QUANTILE = 0.75
_UNTRACKED_QUANTILE = 0.9  # Without pilots, the worst sensors' errors lie further out.
# A few rehearsals seldom show the sensor that drifts enough to need pilots, and its retransmissions
# make a round much longer. So a closed loop omits the pilots only for a saving above this factor.
_UNTRACKED_RISK = 1.05
_HOPELESS = 10.0
_MOST_SHORTENED = 4  # An array's payloads are shorter, and so are its probes, by up to this factor.
_MARGINS_DB = np.linspace(0, 2, 41)
_USUAL_DEVIATIONS = 2.0  # standard deviations by which a rate with no margin clears the threshold


class Load(NamedTuple):
    """The `bits` that a sensor typically sends in a round, and the bits in each of its blocks."""

    bits: float
    block_bits: float


class _Rehearsed(NamedTuple):
    """A rehearsed `plan`, its test bursts, and the air time in OFDM `symbols` that one group is
    expected to take with it."""

    symbols: float
    plan: UplinkPlan
    probes: list[Probe]


def rehearse(
    link: Link,
    rehearsal: Callable[[int], Frame],
    options: Sequence[UplinkPlan],
    load: Load,
    with_margin: bool,
) -> UplinkPlan:
    """Rehearse the digital uplink's `options`, and return the plan that carries a group's load
    soonest, with its tracking, sounding interval and measured distortion filled in.

    This stands for the outer-loop link adaptation of a real link. Known symbols are sent in rounds
    that are never scored, and the server measures the error that each way of tracking them leaves.
    `with_margin` also chooses an SINR margin against retransmissions.
    """
    best = _best(link, rehearsal, options, load)
    return _with_margin(link, best, load) if with_margin else best.plan


def best_pilots(link: Link, rehearsal: Callable[[int], Frame], plan: UplinkPlan, load: Load) -> int:
    """Return the number of pilot symbols that gives a group the shortest air time in rehearsals.

    The default number is halved or doubled for as long as that shortens it.
    """
    choices = link.sounder.pilot_choices()

    @functools.cache
    def length(count: int) -> float:
        return _best(link, rehearsal, [replace(plan, pilot_symbols=count)], load).symbols

    at = choices.index(link.sounder.symbols)
    for step in (-1, 1):
        while 0 <= at + step < len(choices) and length(choices[at + step]) < length(choices[at]):
            at += step
    return choices[at]


def _best(
    link: Link, rehearsal: Callable[[int], Frame], options: Sequence[UplinkPlan], load: Load
) -> _Rehearsed:
    """Rehearse each of the uplink `options` with each sounding interval and way of tracking, and
    return the combination that gives a group the shortest air time."""
    radios, group = link.radios, link.sounder.groups[0]
    each = radios.ofdm.subcarriers / len(group.sensors)  # a sensor's elements in an OFDM symbol
    expected = load.bits / (each * rough_efficiency(link, options[0].multiplexing.streams))
    # Ageing grows all through a burst, so a moving channel is rehearsed for the whole of one.
    longest = _FEWEST_REHEARSED if link.is_still else _USUAL_REHEARSED
    if radios.doppler_hz > 0:
        longest = longest_burst(link)
    shortest = _FEWEST_REHEARSED // min(radios.antennas, _MOST_SHORTENED)
    rounds, candidates = int(np.clip(48 // len(group.sensors), 4, 16)), []
    for option, interval in itertools.product(options, _intervals(link)):
        plan = replace(option, interval=interval)
        symbols = int(min(np.clip(expected, shortest, longest), interval))
        probes = [probe_for(link)(link, plan, rehearsal(n), group, symbols) for n in range(rounds)]
        sounding = link.preferring_csi({"pilot_symbols": plan.pilot_symbols})
        pause = sounding_symbols(sounding, sounding.sounder.groups[:1], not plan.precoding.equalise)
        pause += (1 - sounding_share(sounding)) * (min(pause, 1) - pause)  # A refresh is a symbol.
        is_whole = min(expected, interval) < symbols + 1
        for tracking, (distortion, leakage) in _errors(link, probes, is_whole).items():
            plan = replace(plan, tracking=tracking, distortion=distortion, leakage=leakage)
            payload = _payload(plan, probes, load)
            if spacing := tracking.spacing_for(min(payload, interval) * each):
                payload *= spacing / (spacing - 1)
            elif not link.is_still:
                payload *= _UNTRACKED_RISK
            turn = payload + max(payload / interval, 1) * pause
            candidates.append(_Rehearsed(turn, plan, probes))
    return min(candidates, key=lambda candidate: candidate.symbols)


def _errors(link: Link, probes: list[Probe], is_whole: bool) -> dict[ofdma.Tracking, list[float]]:
    """Return the distortion and the leakage to plan for, with each way of tracking the channel.

    A drift that is not tracked keeps growing. So sending no pilots is a choice only if the channel
    cannot change, or if the probes were as long as a whole burst. It is never one if each burst
    has a timing error of its own, since too few rehearsals would show the large errors.
    """
    trackings = [] if link.is_still else [ofdma.Tracking(*t, link.timing_jumps) for t in _TRACKINGS]
    trackings += [ofdma.UNTRACKED] * (link.is_still or (is_whole and not link.timing_jumps))
    found, helped = {}, None
    for tracking in trackings:
        errors = np.array([own for probe in probes for own in probe.errors(tracking)] or [(0, 0)])
        # No rate helps a sensor that is lost outright, so it must not slow the others. One that is
        # lost only for lack of pilots does count.
        audible = errors[:, 0] < _HOPELESS
        helped = audible if helped is None else helped | audible
        counted = audible if tracking.spacing else helped
        quantile = (
            _DISTORTION_QUANTILE if tracking.spacing or link.is_still else _UNTRACKED_QUANTILE
        )
        planned = np.quantile(errors[counted] if counted.any() else errors, quantile, axis=0)
        found[tracking] = np.maximum(planned, 0).tolist()
    return found


def _intervals(link: Link) -> list[float]:
    """Return the sounding intervals to try, in OFDM symbols: the stated one, or infinity without
    Doppler, or else up to four that scale with the coherence time."""
    if (stated := stated_interval(link)) is not None:
        return [stated]
    if link.radios.doppler_hz == 0:
        return [math.inf]
    radian = 1 / (2 * math.pi * link.radios.doppler_hz * link.radios.ofdm.symbol_s)
    return sorted({max(2, round(angle * radian)) for angle in (0.04, 0.1, 0.25, 0.6)})


def _payload(plan: UplinkPlan, probes: list[Probe], load: Load) -> float:
    """Return the OFDM symbols that a group's `load` needs with this plan, averaged over the
    channels of the test bursts."""
    return float(np.mean([probe.symbols_needed(plan, *load) for probe in probes]))


def _with_margin(link: Link, rehearsed: _Rehearsed, load: Load) -> UplinkPlan:
    """Return the rehearsed plan with the SINR margin, from 0 to 2 dB, of least expected air time.

    Where payloads are short, a lower rate costs less than a retransmission. A block is taken to
    fail if a Gaussian threshold, whose deviation is the decoder's, lies above its SINR. Any failure
    in a group costs one more HARQ round trip.
    """
    plan, radios = rehearsed.plan, link.radios
    payload, lowered = (
        _payload(replace(plan, rule=replace(plan.rule, margin_db=db)), rehearsed.probes, load)
        for db in (0.0, 1.0)
    )
    blocks = len(link.sounder.groups[0].sensors) * load.bits / load.block_bits
    turn = 1.0
    if link.sounder.settings.mode != "perfect":
        waits_us = radios.sync.turnaround_us + link.reply_guard_us
        turn += 1 + 1e-6 * waits_us / radios.ofdm.symbol_s
    failing = ndtr(-_USUAL_DEVIATIONS - _MARGINS_DB / mcs.threshold_deviation_db(load.block_bits))
    costs = (lowered - payload) * _MARGINS_DB + payload * failing * attempt_share(1)
    costs += turn * (1 - (1 - failing) ** blocks)
    return replace(plan, rule=replace(plan.rule, margin_db=float(_MARGINS_DB[np.argmin(costs)])))
