"""Rehearsing with known symbols, to find how the digital uplink does best."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from airpool.mac.digital import ofdma
from airpool.mac.digital.adaptation import McsRule, Precoding, boost_for, rough_efficiency
from airpool.mac.digital.uplink import MAX_BURST_SYMBOLS, GroupUplink, UplinkPlan
from airpool.mac.frame.clock import sounding_symbols, stated_interval
from airpool.mac.frame.link import Link
from airpool.mac.frame.single import Frame
from airpool.mac.frame.sounding import Csi, Group

_FEWEST_REHEARSED, _USUAL_REHEARSED = 64, 384  # symbols
_TRACKINGS = ((61, 64), (61, 24), (31, 32), (31, 12), (13, 16), (7, 12), (3, 6))
_DISTORTION_QUANTILE = 0.75
_HOPELESS = 10.0


def rehearse(
    link: Link,
    rehearsal: Callable[[int], Frame],
    precodings: Sequence[Precoding],
    bits: float,
    block_bits: float,
) -> UplinkPlan:
    """The plan that would carry `bits` from each sensor of a group soonest.

    This stands for the outer loop of a real link. Known symbols are sent in rounds that are never
    scored, and the server measures the error that each way of tracking them leaves.
    """
    group = link.sounder.groups[0]
    expected = bits * len(group.sensors) / (link.radios.ofdm.subcarriers * rough_efficiency(link))
    if (stated := stated_interval(link)) is not None:
        intervals = [stated]
    elif link.radios.doppler_hz > 0:
        radian = 1 / (2 * math.pi * link.radios.doppler_hz * link.radios.ofdm.symbol_s)
        intervals = sorted({max(2, round(angle * radian)) for angle in (0.04, 0.1, 0.25, 0.6)})
    else:
        intervals = [math.inf]
    trackings = (
        [ofdma.Tracking()]
        if link.is_still
        else [ofdma.Tracking(*pair, link.timing_jumps) for pair in _TRACKINGS]
    )
    # Ageing grows all through a burst, so a moving channel is rehearsed for the whole of one.
    longest = _FEWEST_REHEARSED if link.is_still else _USUAL_REHEARSED
    if link.radios.doppler_hz > 0:
        longest = MAX_BURST_SYMBOLS
    candidates = []
    for precoding, interval in itertools.product(precodings, intervals):
        plan = UplinkPlan(precoding, interval, trackings[0])
        symbols = int(min(np.clip(expected, _FEWEST_REHEARSED, longest), interval))
        rounds = int(np.clip(48 // len(group.sensors), 4, 16))
        heard = [
            _Rehearsed(link, plan, rehearsal(index), group, symbols) for index in range(rounds)
        ]
        for tracking in trackings:
            errors = [error for each in heard for error in each.distortions(tracking)]
            # No rate helps a sensor that is lost outright, so it must not slow the others.
            errors = [error for error in errors if error < _HOPELESS] or errors
            distortion = max(float(np.quantile(errors or [0], _DISTORTION_QUANTILE)), 0.0)
            payload = np.mean([each.symbols_needed(distortion, bits, block_bits) for each in heard])
            if spacing := tracking.spacing_for(
                symbols * link.radios.ofdm.subcarriers / len(group.sensors)
            ):
                payload *= spacing / (spacing - 1)
            pauses = max(payload / interval, 1) * sounding_symbols(
                link, [group], not precoding.equalise
            )
            candidates.append(
                (payload + pauses, replace(plan, tracking=tracking, distortion=distortion))
            )
    return min(candidates, key=lambda candidate: candidate[0])[1]


class _Rehearsed:
    """One burst of known symbols from every sensor of a group, on equal shares."""

    def __init__(
        self, link: Link, plan: UplinkPlan, frame: Frame, group: Group, symbols: int
    ) -> None:
        uplink, count = GroupUplink(link, plan, frame, group), len(group.sensors)
        self._plan, self._sensors, self._ofdm = plan, group.sensors, link.radios.ofdm
        self._channels = uplink.channels()
        self._csi: Csi = uplink.csi
        frame.signal(1)
        shares = np.full(count, 1 / count)
        self._boost = boost_for(shares, uplink.turns)
        needs = np.full(count, symbols * self._ofdm.subcarriers)
        self._grid, self._places = uplink.burst(
            shares, needs, symbols, lambda sensor, n: np.resize(ofdma.pilot_sequence(sensor), n)
        )

    def distortions(self, tracking: ofdma.Tracking) -> list[float]:
        found = []
        gains, noise = self._channels.gain_at(self._boost), self._channels.noise_at(self._boost)
        for sensor, places in enumerate(self._places):
            if len(places) < 4:
                continue
            gain = gains[sensor]
            own = replace(tracking, spacing=tracking.spacing_for(len(places)))
            known = ofdma.pilot_sequence(sensor)
            points, _ = ofdma.receive(
                self._grid, places, known, gain, noise[sensor], own, self._ofdm
            )
            pilots = slice(own.spacing // 2, None, own.spacing) if own.spacing else slice(0)
            sent, at = (
                np.delete(np.resize(known, len(places)), pilots),
                np.delete(places, pilots) % len(gain),
            )
            power = np.abs(gain[at]) ** 2
            # A tracker that has lost the signal leaves points of modest size that say nothing.
            points /= max(np.vdot(sent * power, points).real / max(power.sum(), 1e-30), 1e-3)
            excess = np.sum(np.abs(points - sent) ** 2 * power - noise[sensor, at], dtype=float)
            found.append(min(excess / max(float(power.sum()), 1e-30), 100.0))
        return found

    def symbols_needed(self, distortion: float, bits: float, block_bits: float) -> float:
        channels = self._plan.precoding.channels(self._csi, self._sensors, distortion)
        _, efficiencies = McsRule().efficiencies(
            channels, self._boost, np.full(len(self._boost), block_bits)
        )
        rates = (np.maximum(efficiencies, 1e-3) * channels.usable.sum(axis=1))[
            channels.usable.any(axis=1)
        ]
        return float(np.mean(bits / rates)) * len(self._boost) if len(rates) else 0.0
