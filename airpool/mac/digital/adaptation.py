"""Link adaptation: each sensor's share of the band, modulation and code rate, from its SINR."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from airpool.kernels.elementary import energies
from airpool.mac.frame.link import Link
from airpool.mac.frame.power import Inversion
from airpool.mac.frame.sounding import Csi
from airpool.phy.modem import mcs, qam
from airpool.support.arraytypes import Features, Floats, Gains, Indices, Mask, Samples

MIN_EFFICIENCY = 0.05  # bits per symbol; 5G's most robust setting is 0.06
_ROUNDS_OF_SHARING = 4


@dataclass(frozen=True)
class Channels:
    """A group's precoded channels to one antenna, as the server expects them at a power boost of 1.

    `precoder`, `gain`, `error` and `usable` are [sensors, subcarriers]. Two kinds of noise grow
    with a sensor's power: the estimate's `error`, and the share `distortion` of its mean `arriving`
    power [sensors, 1].
    """

    precoder: Samples
    gain: Samples
    error: Floats
    arriving: Features
    distortion: float
    noise: float
    usable: Mask

    def gain_at(self, boost: Floats) -> Samples:
        """Return the expected complex gains [sensors, subcarriers] when each sensor's power is
        multiplied by `boost` [sensors]."""
        return np.asarray(self.gain * np.sqrt(boost).astype(np.float32)[:, None])

    def noise_at(self, boost: Floats) -> Features:
        """Return the expected variance [sensors, subcarriers] of noise, estimation error and
        distortion when each sensor's power is multiplied by `boost` [sensors]."""
        return np.asarray(self._noise(self.error, boost, self.distortion), np.float32)

    def judged_sinr(self, boost: Floats, distortion: float) -> tuple[Floats, Mask]:
        """Return the expected SINR at this power `boost` and `distortion` on the sample of
        subcarriers from which rates are chosen, and a mask of those that are usable."""
        signal, error, usable = self._judged
        return boost[:, None] * signal / self._noise(error, boost, distortion), usable

    def _noise(self, error: Floats, boost: Floats, distortion: float) -> Floats:
        """Return the variance of the noise plus the estimation `error` and `distortion`, which both
        grow with a sensor's power `boost`."""
        own = (error + max(distortion, 1e-6) * self.arriving).astype(np.float32)
        return np.asarray(self.noise + boost[:, None] * own)

    @functools.cached_property
    def _judged(self) -> tuple[Features, Floats, Mask]:
        """Return the signal power, estimation error and usable mask on an even sample of the
        subcarriers, or on all of them if the sample would miss every usable one of some sensor."""
        some = slice(None, None, max(1, self.gain.shape[1] // mcs.JUDGED_SUBCARRIERS))
        if (self.usable[:, some].any(axis=1) != self.usable.any(axis=1)).any():
            some = slice(None)
        return np.abs(self.gain[:, some]) ** 2, self.error[:, some].copy(), self.usable[:, some]


class Precoding:
    """The digital link's power control: truncated channel inversion, or with `equalise` flat power
    that the receiver equalises.

    Each sensor inverts to the level that its own budget reaches, lowered by the factor `excess`.
    Either way a sensor is left out where its fading gain (with `equalise`, over the whole band) is
    under the link's threshold.
    """

    def __init__(self, link: Link, equalise: bool, excess: float = 1.0) -> None:
        self._link, self.equalise = link, equalise
        self._inversion = Inversion(link.truncation, 1.0)
        costs = link.profile.distribution.expect(np.reciprocal, link.truncation, math.inf)
        levels = link.radios.budget / excess / np.where(costs > 0, costs, math.inf)
        self._amplitudes = np.sqrt(np.broadcast_to(levels, link.radios.sensors), dtype=np.float32)

    def inverting(self, fed_back: Gains, sensors: Indices | slice) -> tuple[Samples, Mask]:
        """Return the truncated-inversion precoder for fed-back channels
        [..., sensors, subcarriers], and a mask of the subcarriers that are not truncated."""
        amplitude = np.sqrt(self._link.radios.path_gains[sensors])[:, None]
        precoder, short = self._inversion.precoder(fed_back / amplitude)
        return precoder * self._amplitudes[sensors, None], ~short

    def channels(
        self, csi: Csi, sensors: Indices, distortion: float, noise_ratio: float = 1.0
    ) -> Channels:
        """Return these sensors' precoders, with the gains and errors that the server expects from
        its channel estimates, if the noise is `noise_ratio` times the planned."""
        radios = self._link.radios
        estimated, fed_back = csi.estimated[:, 0], csi.fed_back[:, 0]
        amplitude = np.sqrt(radios.path_gains[sensors])[:, None]
        if self.equalise:
            strength = energies(estimated).mean(axis=1, keepdims=True) / amplitude**2
            usable = (strength > self._link.truncation).repeat(estimated.shape[1], axis=1)
            precoder = usable * np.complex64(math.sqrt(radios.budget))
        else:
            precoder, usable = self.inverting(fed_back, sensors)
        gain = (estimated * precoder).astype(np.complex64)
        arriving = energies(gain).mean(axis=1, keepdims=True)
        error = noise_ratio * csi.error[:, None] * energies(precoder)
        noise = max(noise_ratio * radios.noise, 1e-20)
        return Channels(precoder, gain, error, arriving, distortion, noise, usable)


@dataclass(frozen=True)
class Grants:
    """The uplink grants of a group's sensors.

    Each has its share of the band (0: not served), its QAM order in bits, and the information bits
    that one symbol carries. The sensors of each of `mimo_groups` send on the same subcarriers, and
    are decoded in that order.
    """

    shares: Floats
    orders: Indices
    efficiencies: Floats
    mimo_groups: Sequence[Indices] = ()


@dataclass(frozen=True)
class McsRule:
    """The rule that chooses a modulation and coding scheme (MCS) from the SINR.

    The rate is the modulation's capacity a little below the SINR, and `margin_db` lower still,
    averaged over the band. `order` and `code_rate` may be fixed instead.
    """

    order: int | None = None
    code_rate: float | None = None
    margin_db: float = 0.0

    def efficiencies(
        self, channels: Channels, boost: Floats, block_bits: Floats
    ) -> tuple[Indices, Floats]:
        """Return each sensor's QAM order and information bits per symbol, for these channels at
        this power `boost`."""
        return self.choose(*channels.judged_sinr(boost, channels.distortion), block_bits)[:2]

    def choose(
        self, sinr: Floats, usable: Mask | None, block_bits: Floats
    ) -> tuple[Indices, Floats, Mask]:
        """Choose each sensor's modulation and code rate from its SINRs [sensors, subcarriers].

        Returns the QAM orders in bits, the information bits per symbol, and whether the channel
        carries that many, as it may not at a fixed code rate.
        """
        orders = (self.order,) if self.order else qam.ORDERS
        best, efficiencies, carried = mcs.supported(
            sinr, usable, block_bits, self.margin_db, orders
        )
        if not self.code_rate:
            return best, efficiencies, np.ones(len(sinr), bool)
        fixed = np.multiply(orders, self.code_rate)
        enough = carried >= fixed[:, None]
        best = (enough * np.arange(len(orders))[:, None]).max(axis=0)
        return np.take(orders, best), fixed[best], np.asarray(enough.any(axis=0))

    def grant(
        self, channels: Channels, bits: Floats, block_bits: Floats, duty_boost: float
    ) -> Grants:
        """Grant each sensor a share of the band and a rate, so that all finish their `bits`
        together.

        A sensor that is on for 1/`duty_boost` of the time and on a share of the band sends at
        duty_boost/share times its budget. One that could not reach the least efficiency is not
        served.
        """
        open_share = channels.usable.mean(axis=1)
        served = (bits > 0) & (open_share > 0)
        boost = np.full(len(bits), duty_boost * len(bits))
        orders, efficiencies = self.efficiencies(channels, boost, block_bits)
        served &= efficiencies >= MIN_EFFICIENCY
        shares = np.zeros(len(bits))
        for _ in range(_ROUNDS_OF_SHARING if served.any() else 0):
            elements = np.where(served, bits / np.maximum(efficiencies * open_share, 1e-9), 0)
            shares = elements / elements.sum()
            previous, boost = boost, boost_for(shares, duty_boost)
            if (np.abs(previous - boost) <= 2e-3 * boost + 1e-8)[served].all():
                break
            orders, efficiencies = self.efficiencies(channels, boost, block_bits)
        return Grants(shares, orders, np.maximum(efficiencies, MIN_EFFICIENCY / 2))


def rough_efficiency(link: Link, most_streams: int | None = None) -> float:
    """Estimate the digital link's spectral efficiency, in bits per resource element over all
    spatial streams, before any channel is measured."""
    streams = max(min(link.radios.antennas, len(link.sounder.groups[0].sensors)) / 2, 1)
    streams = min(streams, most_streams or streams)
    return 0.75 * streams * math.log2(1 + link.radios.sensors * min(link.snr, 100))


def boost_for(shares: Floats, duty_boost: float) -> Floats:
    """Return the factor by which each sensor may raise its power, because it uses only its share of
    the band and 1/`duty_boost` of the time."""
    return duty_boost / np.where(shares > 0, shares, 1)
