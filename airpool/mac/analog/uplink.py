"""An analog payload on the air: soundings, inversion and bursts."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airpool.mac.analog.alignment import Alignment, combined
from airpool.mac.analog.layout import Layout
from airpool.mac.frame.batch import FrameBatch
from airpool.mac.frame.link import Link
from airpool.mac.frame.power import Inversion
from airpool.phy.receiver.noise_floor import excised
from airpool.pooling.codec import Encoder
from airpool.support.arraytypes import Features, Floats, Samples

_MOST_AT_ONCE = 64  # rounds
_VALUES_AT_ONCE, _PAYLOAD_AT_ONCE, _OVERHEAD_AT_ONCE = 2**24, 2**21, 2**22
_ACQUISITION_SYMBOLS = 16  # about what a sensor records of the beacons


class Payload(NamedTuple):
    """The outcome of sending an analog payload in a batch of rounds.

    `received` is the server's combined grids [rounds, symbols, subcarriers]. With several antennas,
    `combiners` has each burst's [rounds, bands, antennas]. The rest is for measurement alone: each
    round's `wanted` sum of signed symbols, and its share of `truncated` subcarriers.
    """

    received: Samples
    combiners: list[Samples]
    wanted: list[Features]
    truncated: Floats


@dataclass(frozen=True)
class Uplink:
    """An analog uplink on which sensors sound before every `interval` OFDM symbols of payload."""

    layout: Layout
    inversion: Inversion
    interval: int
    alignment: Alignment

    @property
    def _amplitude(self) -> np.float32:
        return np.float32(self.layout.per_subcarrier**-0.5)

    @property
    def arriving_amplitude(self) -> float:
        """Return the amplitude at which a unit symbol reaches the server after channel
        inversion."""
        return float(self._amplitude) * math.sqrt(self.inversion.level)

    def send(self, signed: Encoder, terms: Iterable[Features], frames: FrameBatch) -> Payload:
        """Encode and send each round's `terms` [sensors, count] with channel inversion, sounding
        before each burst, and return what the server received.

        The encoder `signed` must have the layout's random signs in its ν.
        """
        layout, everyone = self.layout, np.arange(frames.link.radios.sensors)
        wanted = []

        def encoded(own: Features) -> NDArray[Any]:
            """Encode one round's terms as OFDM grids, and keep their error-free sum in `wanted`."""
            slots = layout.blank(len(own))
            wanted.append(signed.write(own, slots))
            return layout.grid(slots)

        # The air takes one round at a time, so a lone burst is sent while it is still in cache.
        grids: Iterable[NDArray[Any]] = map(encoded, terms)
        if layout.symbols > self.interval:
            grids = list(grids)
        bursts, used, truncated = [], [], []
        for first in range(0, layout.symbols, self.interval):
            last = min(first + self.interval, layout.symbols)
            known, combiners = self.alignment.learn(frames)
            precoder, short = self.inversion.precoder(known)
            burst = (grid[:, first:last] for grid in grids)
            heard = frames.send_checked(everyone, burst, last - first, precoder * self._amplitude)
            if frames.measured_noise is not None:  # A symbol that is erased counts as its mean.
                heard = excised(heard, frames.measured_noise)
            bursts.append(heard[:, 0] if combiners is None else combined(heard, combiners))
            if combiners is not None:
                used.append(combiners)
            truncated.append(short.mean(axis=(1, 2)))
            frames.show(truncated=short[0, frames.link.sounder.groups[0].sensors])
        received = np.concatenate(bursts, axis=1) if len(bursts) > 1 else bursts[0]
        if used:
            frames.show(combined=received[0])
        if frames.is_traced:
            slots = layout.blank(1)
            slots[0, : layout.count] = wanted[0] * np.float32(self.arriving_amplitude)
            frames.show(sums=layout.grid(slots))
        return Payload(received, used, wanted, np.asarray(sum(truncated) / len(truncated)))

    def round_samples(self, link: Link) -> int:
        """Estimate how many samples one round simulates, over all sensors and antennas."""
        soundings = math.ceil(self.layout.symbols / self.interval)
        symbols = self.layout.symbols + soundings * link.sounder.symbols + _ACQUISITION_SYMBOLS
        return _samples(link, symbols)

    def batch_rounds(self, link: Link, size: int) -> int:
        """Return how many rounds can be simulated together while the largest arrays stay small.

        Those are the sensors' values, the server's samples of the payload, and all samples of
        pilots and acquisition.
        """
        sensors, layout = link.radios.sensors, self.layout
        most = min(
            _VALUES_AT_ONCE // (sensors * max(size, layout.count * layout.repeats, 1)),
            _PAYLOAD_AT_ONCE * sensors // max(_samples(link, layout.symbols), 1),
            _OVERHEAD_AT_ONCE // _samples(link, link.sounder.symbols + _ACQUISITION_SYMBOLS),
        )
        return min(max(most, 1), _MOST_AT_ONCE)


def _samples(link: Link, symbols: int) -> int:
    """Return the number of samples in a burst of this many OFDM `symbols` and its round-trip delay,
    summed over all pairs of sensor and antenna."""
    radios = link.radios
    length = symbols * radios.ofdm.symbol_length + 2 * int(radios.longest_propagation_delay)
    return radios.sensors * radios.antennas * length
