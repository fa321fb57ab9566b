"""What an error-free message costs: the time that a real code takes on that sensor's channel."""

import math

import numpy as np

from airpool.phy.channel.gain_distribution import GainDistribution
from airpool.phy.modem import mcs
from airpool.phy.radios import Radios
from airpool.support.arraytypes import Floats, Mask

_LEAST_EFFICIENCY = 0.02  # bits per symbol
_USUAL_BITS = 128.0
_LONGEST_BLOCK = 8448.0


class Signalling:
    """The air time of error-free control messages, at the rate that each sensor's channel allows.

    Messages take turns on the whole band, at the server's power or a sensor's budget. Uplink and
    downlink share their paths, so the server judges both by the gains that it has measured.

    Gains are one antenna's. The server combines all antennas for a message that it receives. It
    beamforms one that it sends only if that is for a single sensor whose pilots it has, and its
    total power stays the same.

    `fixed_bps`, if it is set, is one rate that replaces all of that.
    """

    def __init__(
        self, radios: Radios, distribution: GainDistribution, fixed_bps: float | None
    ) -> None:
        self._radios, self.fixed_bps = radios, fixed_bps
        ofdm = radios.ofdm
        self.judged = slice(None, None, max(1, ofdm.subcarriers // mcs.JUDGED_SUBCARRIERS))
        # Before any measurement, the server allows for the usual fade of the worst of K sensors.
        self.unmeasured_gains = (
            radios.path_gains * distribution.quantiles([1 / (radios.sensors + 1)])[0]
        )
        self._usual_gains = distribution.quantiles((np.arange(16) + 0.5) / 16)
        self._least_gain = 0.0
        if not fixed_bps:
            gains = np.geomspace(1e-3, 1, 61) * (radios.noise / radios.downlink_power)
            rates = self._efficiencies(gains[:, None], np.full(len(gains), _USUAL_BITS), False)
            self._least_gain = float(gains[np.argmax(rates >= _LEAST_EFFICIENCY)])

    def _efficiencies(self, gains: Floats, bits: Floats, uplink: bool) -> Floats:
        """Return the spectral efficiency [...], in bits per QAM symbol, of control messages of
        `bits` [...] over channels with these power `gains` [..., subcarriers]."""
        power = self._radios.budget if uplink else self._radios.downlink_power
        snr = gains * (power / max(self._radios.noise, 1e-30))
        blocks = np.minimum(np.maximum(bits, 16), _LONGEST_BLOCK)
        return mcs.supported(snr, None, blocks).efficiencies

    def reaches(self, gains: Floats) -> Mask:
        """Say for each sounded sensor whether the most robust code can reach it, given its power
        `gains` [..., some subcarriers]. At so low a rate only their mean matters."""
        return np.asarray(self._radios.antennas * gains.mean(axis=-1) >= self._least_gain)

    def filled(
        self, gains: Floats, sounded: Mask, own: Floats, common: Floats, uplink: bool
    ) -> Floats:
        """Return the OFDM symbols [rounds] that a set of control messages fills, not rounded up.

        Each sensor has a message of its `own` bits, and one broadcast of `common` bits must reach
        every sensor for which that is not 0. Both are [rounds, sensors]; `sounded` is [sensors].
        """
        ofdm = self._radios.ofdm
        if self.fixed_bps:
            exact = (own.sum(axis=1) + common.max(axis=1)) / self.fixed_bps / ofdm.symbol_s
        else:
            exact = np.zeros(len(own))
            steered = np.where(sounded | uplink, self._radios.antennas, 1)[:, None]
            for bits, factor, together in ((own, steered, np.sum), (common, 1, np.max)):
                if bits.any():
                    rates = self._efficiencies(gains * factor, bits, uplink)
                    rates = np.maximum(rates, _LEAST_EFFICIENCY)
                    exact += together(bits / rates, axis=1) / ofdm.subcarriers
        return np.asarray(exact)

    def usual_bps(self, message_bits: float = _USUAL_BITS, steered: bool = False) -> float:
        """Return the farthest sensor's typical downlink signalling rate in bit/s, averaged over its
        fading, for use in planning. If `steered`, it includes the array's beamforming gain."""
        return self._bps(
            self._usual_gains * (self._radios.antennas if steered else 1), message_bits
        )

    def broadcast_ms(self, bits: float) -> float:
        """Return the air time in milliseconds of broadcasting `bits` to all sensors outside any
        round, rounded up to whole OFDM symbols."""
        symbol_s = self._radios.ofdm.symbol_s
        bps = self._bps(self.unmeasured_gains.min(keepdims=True), bits)
        return 1e3 * math.ceil(bits / bps / symbol_s) * symbol_s

    def _bps(self, gains: Floats, bits: float) -> float:
        """Return the downlink rate in bit/s of a message of `bits` over these power `gains`, or the
        fixed signalling rate if there is one."""
        ofdm = self._radios.ofdm
        efficiency = max(float(self._efficiencies(gains, np.array(bits), False)), _LEAST_EFFICIENCY)
        return self.fixed_bps or efficiency * ofdm.subcarriers / ofdm.symbol_s
