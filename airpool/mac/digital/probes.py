"""Test bursts of known symbols, from which rehearsals measure the digital link's distortion."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from airpool.kernels import kernel
from airpool.kernels.elementary import energies
from airpool.mac.digital import ofdma
from airpool.mac.digital.adaptation import MIN_EFFICIENCY, McsRule, boost_for
from airpool.mac.digital.array_uplink import ArrayUplink
from airpool.mac.digital.streams import MimoGroupBurst
from airpool.mac.digital.uplink import OfdmaUplink, UplinkPlan
from airpool.mac.frame.link import Link
from airpool.mac.frame.single import Frame
from airpool.mac.frame.sounding import Group
from airpool.support.arraytypes import Samples


class Probe(Protocol):
    """One burst of known symbols from a group's sensors, each on an equal share of the band.

    Making a probe sounds the channels and sends the burst.
    """

    def __init__(
        self, link: Link, plan: UplinkPlan, frame: Frame, group: Group, symbols: int
    ) -> None: ...

    def errors(self, tracking: ofdma.Tracking) -> list[tuple[float, float]]:
        """Return the distortion and the leakage that each sensor's test burst shows with this pilot
        `tracking`, as shares of its received power."""
        ...

    def symbols_needed(self, plan: UplinkPlan, bits: float, block_bits: float) -> float:
        """Predict how many OFDM symbols it takes to carry `bits` from each sensor with this `plan`,
        on the channels of the test burst."""
        ...


def probe_for(link: Link) -> type[Probe]:
    """Return the class of test burst for this link: for one antenna, or for an array."""
    return _OfdmaProbe if link.radios.antennas == 1 else _ArrayProbe


class _OfdmaProbe:
    """A test burst to a single-antenna server, where all error counts as distortion."""

    def __init__(
        self, link: Link, plan: UplinkPlan, frame: Frame, group: Group, symbols: int
    ) -> None:
        uplink, count = OfdmaUplink(link, plan, frame, group), len(group.sensors)
        self._ofdm = link.radios.ofdm
        uplink.refresh()
        self._channels, self._elements = uplink.channels, uplink.channels.usable.sum(axis=1)
        frame.signal(1)
        shares = np.full(count, 1 / count)
        self._boost = boost_for(shares, uplink.duty_boost)
        needs = np.full(count, symbols * self._ofdm.subcarriers)
        grid, elements = uplink.burst(shares, needs, symbols, _known)
        gains, noise = self._channels.gain_at(self._boost), self._channels.noise_at(self._boost)
        power = energies(gains)
        self._heard = [
            (
                (heard, tones, ofdma.pilot_sequence(k), gains[k], noise[k]),
                (power[k].take(tones), noise[k].take(tones)),
            )
            for k, (heard, tones) in enumerate(ofdma.at_elements(grid, elements))
            if len(heard) >= 4
        ]

    def errors(self, tracking: ofdma.Tracking) -> list[tuple[float, float]]:
        """Return the distortion that each sensor's test burst shows with this pilot `tracking`, as
        a share of its received power, paired with a leakage of 0."""
        found = []
        for (heard, tones, known, gain, noise), expected in self._heard:
            own = tracking.spaced(tracking.spacing_for(len(heard)))
            points = ofdma.equalise(heard, tones, known, gain, noise, own, self._ofdm)[0]
            found.append((_excess_error(points, known, *expected, own.spacing), 0.0))
        return found

    def symbols_needed(self, plan: UplinkPlan, bits: float, block_bits: float) -> float:
        """Predict how many OFDM symbols it takes to carry `bits` from each sensor by OFDMA, on the
        channels of the test burst."""
        count, rule = len(self._boost), McsRule(margin_db=plan.rule.margin_db)
        sinr, usable = self._channels.judged_sinr(self._boost, plan.distortion)
        efficiencies = rule.choose(sinr, usable, np.full(count, block_bits))[1]
        rates = (np.maximum(efficiencies, 1e-3) * self._elements)[self._elements > 0]
        return float((bits / rates).sum()) / len(rates) * count if len(rates) else 0.0


class _ArrayProbe:
    """A test burst to an antenna array, with one sensor on each resource element.

    A sensor's leakage is the power, beyond the noise, that arrives outside its sounded direction.
    """

    def __init__(
        self, link: Link, plan: UplinkPlan, frame: Frame, group: Group, symbols: int
    ) -> None:
        uplink, self._size = ArrayUplink(link, plan, frame, group), link.radios.ofdm.subcarriers
        uplink.refresh()
        channels = self._channels = uplink.channels
        self._duty_boost = uplink.duty_boost
        self._bursts: list[MimoGroupBurst] = []
        self._leakages: list[float] = []
        frame.signal(1)
        if not (count := int(channels.usable.sum())):
            return
        mimo_groups = list(np.argwhere(channels.usable))
        needs = channels.usable * symbols * self._size
        bursts = uplink.burst(
            mimo_groups,
            np.full(count, 1 / count),
            needs,
            [0] * count,
            symbols,
            lambda k, n, _: _known(k, n),
        )
        self._bursts = [burst for burst in bursts if burst.counts[0] >= 4]
        for burst in self._bursts:
            power, (sensor,) = self._duty_boost * count * channels.budget, burst.mimo_group
            sounded = channels.estimated[sensor][:, burst.tones].astype(complex)
            along = np.vecdot(sounded.T, burst.heard.T) / np.vecdot(sounded.T, sounded.T)
            beside = np.sum(np.abs(burst.heard - along * sounded) ** 2, axis=0).mean()
            white = beside / (len(sounded) - 1) - channels.noise - power * channels.error[sensor]
            self._leakages.append(float(white / (power * channels.strengths[sensor])))
            burst.heard = burst.heard[:0].copy()

    def errors(self, tracking: ofdma.Tracking) -> list[tuple[float, float]]:
        """Return the distortion and the leakage that each sensor's test burst shows with this pilot
        `tracking`, as shares of its received power."""
        found, antennas = [], self._channels.estimated.shape[1]
        for burst, leakage in zip(self._bursts, self._leakages, strict=True):
            burst.tracking = tracking.spaced(tracking.spacing_for(len(burst.tones)))
            points, _, sinr = burst.equalised(0)
            known = ofdma.pilot_sequence(int(burst.mimo_group[0]))
            total = _excess_error(points, known, sinr, np.ones_like(sinr), burst.tracking.spacing)
            found.append((total - max(leakage, 0) / antennas, leakage))
        return found

    def symbols_needed(self, plan: UplinkPlan, bits: float, block_bits: float) -> float:
        """Predict how many OFDM symbols it takes to carry `bits` from each sensor by MU-MIMO, on
        the channels of the test burst."""
        channels = replace(self._channels, distortion=plan.distortion, leakage=plan.leakage)
        each, blocks = (np.full(len(channels.usable), size) for size in (bits, block_bits))
        grants = plan.multiplexing.grant(channels, plan.rule, each, blocks, self._duty_boost)
        elements = sum(bits / grants.efficiencies[members].min() for members in grants.mimo_groups)
        # Unserved sensors are charged at the least rate, so that dropping them does not look fast.
        unserved = np.count_nonzero(channels.usable & (grants.shares == 0))
        return float(elements + unserved * bits / MIN_EFFICIENCY) / self._size


def _known(sensor: int, count: int) -> Samples:
    """Return `count` known test symbols for a sensor: its pilot sequence, repeated as needed."""
    return np.resize(ofdma.pilot_sequence(sensor), count)


@kernel
def _excess_error(points: Any, known: Any, power: Any, noise: Any, spacing: int) -> float:
    """Return the error power of a sensor's equalised test `points` beyond the expected noise, as a
    share of its signal power.

    `power` and `noise` are as expected on each of its resource elements, the pilots' too. The
    sequence `known` that was sent repeats over those elements.
    """
    whole = sent = shared = arrived = expected = 0.0
    pilot, read, turn = spacing // 2 if spacing else -1, 0, 0
    for element in range(len(power)):
        if element == pilot:
            pilot += spacing
        else:
            x, y, weight = known[turn], points[read], np.float64(power[element])
            a, b = np.float64(x.real), np.float64(x.imag)
            c, d = np.float64(y.real), np.float64(y.imag)
            sent, arrived = sent + weight * (a * a + b * b), arrived + weight * (c * c + d * d)
            shared, whole = shared + weight * (a * c + b * d), whole + weight
            expected, read = expected + noise[element], read + 1
        turn = turn + 1 if turn + 1 < len(known) else 0
    whole = max(whole, 1e-30)
    # A tracker that has lost the signal leaves small points that are unrelated to what was sent.
    # Dividing by their measured gain shows that as a large error.
    gain = max(shared / whole, 1e-3) if spacing else 1.0
    return min((arrived / gain**2 - 2 * shared / gain + sent - expected) / whole, 100.0)
