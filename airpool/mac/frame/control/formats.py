"""The lengths that a control message may have, and the SINR that each of them needs."""

import functools
import math
from typing import NamedTuple

import numpy as np

from airpool.phy.channel.fading import Profile
from airpool.phy.modem import mcs
from airpool.phy.modem.messages import MessageCode, coded_bits, message_code
from airpool.phy.radios import Radios
from airpool.support.arraytypes import Floats, Indices
from airpool.support.errors import InputError

# These bits lengthen the polar code's CRC-11: to 16 bits, or to 24 if a receiver must search for
# the message's length. A wrong message then passes so seldom that it is counted as a lost one.
CHECK_BITS, SEARCHED_CHECK_BITS = 5, 13
LENGTH_BITS = 6
LEAST_EFFICIENCY, _MOST_EFFICIENCY = 0.02, 4.5  # bits per resource element
FASTEST_FIXED, SLOWEST_FIXED = 9.2, 0.01
MOST_ELEMENTS = 2**19
_LENGTHS = np.unique(np.rint(6 * 2 ** (np.arange(2**LENGTH_BITS - 1) / 4))).astype(np.intp)
_LOSS = 0.003  # of a message, on the channel that the server expects
_ORDERS = (2, 4, 6)
_GRID_DB = np.arange(-28, 40, 0.1, dtype=np.float32)
_GAP_DB = 1.5  # with that of `mcs.supported`, about what these codes need over capacity
_LONGEST_RUN, _USUAL_SYMBOLS = 16, 6  # data symbols between two of pilots, and in a burst


def capacities(sinr: Floats) -> Floats:
    """Return what each modulation carries [orders, ...] over these SINRs [..., subcarriers]."""
    return mcs.supported(sinr, None, np.full(sinr.shape[:-1], 1e9), _GAP_DB, _ORDERS).carried


class Ladder:
    """The codes that a message of so many `bits` may have, from the shortest to the longest."""

    def __init__(self, bits: int, fixed_efficiency: float | None) -> None:
        checked = coded_bits(bits)
        if fixed_efficiency:
            lengths = np.array([math.ceil(checked / fixed_efficiency)])
        else:
            rates = checked / _LENGTHS
            lengths = _LENGTHS[(rates <= _MOST_EFFICIENCY) & (rates >= 0.8 * LEAST_EFFICIENCY)]
        if len(lengths) == 0 or lengths[0] > MOST_ELEMENTS:
            raise InputError(
                f'a control message of {bits:,} bits is too long for csi.signalling = "waveform"; '
                "split it, or raise csi.feedback_mbps"
            )
        self.codes: list[MessageCode] = [message_code(bits, int(each)) for each in lengths]
        self.elements: Indices = np.array([code.elements for code in self.codes])
        if len(self.codes) > 1:
            needed_db = _GRID_DB[[_first_below(code, _LOSS) for code in self.codes]]
            self._orders = np.array([_ORDERS.index(code.order) for code in self.codes])
            carried = capacities(10 ** (needed_db[:, None].astype(float) / 10))
            self._needs = carried[self._orders, np.arange(len(lengths))]

    def shortest(self, carried: Floats) -> Indices:
        """Return the number [messages] of the shortest code that each channel supports, given its
        `capacities` [orders, messages], or of the longest if it supports none."""
        if len(self.codes) == 1:
            return np.zeros(carried.shape[1], np.intp)
        enough = carried[self._orders] >= self._needs[:, None]
        enough[-1] = True
        return np.asarray(enough.argmax(axis=0))


ladder = functools.lru_cache(256)(Ladder)


def _first_below(code: MessageCode, loss: float) -> int:
    """Return the index of the lowest SINR of the grid at which a code loses under this share."""
    return min(int(np.count_nonzero(code.loss(_GRID_DB[:, None]) > loss)), len(_GRID_DB) - 1)


class PilotSpacing(NamedTuple):
    """How a burst follows the channel: pilots recur after a `run` of data symbols.

    If pilots also `close` the burst, the receiver interpolates between them, and otherwise it holds
    the latest. `distortion` is the most error that is left, as a share of the signal's power.
    """

    run: int
    close: bool
    distortion: float


def pilot_spacing(
    radios: Radios, profile: Profile, drift_hz: float, snr: float, may_close: bool = False
) -> PilotSpacing:
    """Return the spacing of pilots that gives the highest rate at this mean `snr`, for a channel
    that turns by about `drift_hz`."""
    rf, runs = radios.rf, np.arange(1, _LONGEST_RUN + 1)
    floor = 1e-3 + profile.power_beyond(radios.ofdm.prefix) + math.radians(rf.phase_noise_deg) ** 2
    floor += 4.0 ** (1 - (rf.adc_bits or 24)) + (drift_hz / radios.ofdm.spacing_hz) ** 2 * 3.3
    found = []
    for close in (False, True)[: 1 + may_close]:
        lag = 2 * np.pi * (runs + close) * radios.ofdm.symbol_s
        turned, wandered = (drift_hz * lag) ** 2, rf.linewidth_hz * lag
        # Midway, a chord lies θ²/8 inside its arc, and a random walk has a quarter of its variance.
        ageing = 3 * (turned / 8) ** 2 + wandered / 4 if close else turned + wandered
        # A phase error is the same for many resource elements, so its tail counts and not its mean.
        distortion = floor + 3 * ageing
        rates = np.log1p(1 / (1 / snr + distortion))
        best = int(np.argmax(rates * runs / (runs + 1)))
        symbols = _USUAL_SYMBOLS + math.ceil(_USUAL_SYMBOLS / runs[best]) + close
        spacing = PilotSpacing(int(runs[best]), close, float(distortion[best]))
        found.append((float(rates[best]) / symbols, spacing))
    return max(found)[1]


def pilot_repeats(snr: float) -> int:
    """Return how many pilot symbols in a row a burst needs, at the weakest sensor's mean `snr`."""
    return min(max(math.ceil(0.7 / snr), 1), 8)
