"""Finding preambles in samples."""

from typing import Any

import numpy as np

from airpool.phy.blocks.modem import Ofdm, modem_of
from airpool.phy.modem import preamble
from airpool.phy.receiver import synchroniser
from airpool.support.arraytypes import Floats, Samples
from airpool.support.checks import finite_array
from airpool.support.errors import InputError


class Synchroniser:
    """The sensors' beacon detector, which estimates timing and carrier frequency offset (CFO).

    Parameters
    ----------
    ofdm : Ofdm
        The format of the beacon's symbols.
    largest_cfo_hz : float, optional
        The largest offset, of either sign, that the beacon must resolve.

    Attributes
    ----------
    beacon : complex array, [time]
        The waveform to send: three OFDM symbols of unit mean power per subcarrier.

    Examples
    --------
    >>> from airpool import phy
    >>> ofdm = phy.Ofdm()
    >>> sync = phy.Synchroniser(ofdm)
    >>> samples = np.concatenate([np.zeros(500), sync.beacon, np.zeros(500)])
    >>> turn = np.exp(2j * np.pi * 12e3 * np.arange(len(samples)) / ofdm.sample_rate_hz)
    >>> starts, cfo_hz = sync.find(samples * turn)
    >>> starts.round().tolist(), cfo_hz.round(-1).tolist()
    ([500.0], [12000.0])
    """

    def __init__(self, ofdm: Ofdm, largest_cfo_hz: float = 70e3) -> None:
        modem = modem_of(ofdm)
        try:
            self._preamble = preamble.beacon(modem, largest_cfo_hz)
        except ValueError as error:
            raise InputError(f"{error}; use an even fft_size and more subcarriers") from None
        if not 0 <= largest_cfo_hz <= self._preamble.range_hz:
            raise InputError(
                f"largest_cfo_hz must be from 0 to {self._preamble.range_hz:.0f}, which is what a "
                f"beacon of this format resolves, not {largest_cfo_hz!r}"
            )
        self.beacon: Samples = self._preamble.samples.copy()

    def find(self, samples: Any) -> tuple[Floats, Floats]:
        """Find every beacon in a recording, and estimate its start and its frequency offset.

        Parameters
        ----------
        samples : array, [time]
            Complex baseband, at the OFDM format's sample rate.

        Returns
        -------
        starts : array, [beacons]
            The fractional sample at which each beacon's strongest path starts, in rising order.
        cfo_hz : array, [beacons]
            Each beacon's carrier frequency offset.
        """
        samples = finite_array("samples", samples, {"time": None})
        found = synchroniser.scan(np.array(samples, np.complex64), self._preamble)
        return found.start, found.frequency * self._preamble.ofdm.sample_rate_hz
