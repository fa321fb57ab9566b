"""One burst of energies, in a scored round or a rehearsal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from airpool.mac.energy.layout import ToneLayout
from airpool.mac.energy.power import Levelling, mean_gains
from airpool.mac.energy.receiver import EnergyMeter
from airpool.mac.frame.batch import FrameBatch
from airpool.mac.frame.link import Link
from airpool.pooling.codec import Encoder
from airpool.pooling.functions import Pooling
from airpool.support.arraytypes import Features, Mask, Samples

_SAMPLES_AT_ONCE, _MOST_AT_ONCE = 2**21, 16
_ACQUISITION_SYMBOLS = 16  # about what a sensor records of the beacons


@dataclass(frozen=True)
class Uplink:
    """The settings for energy pooling that sensors and server have agreed for `link`.

    `usual` [sensors, M] is each sensor's mean symbol as it arrives, and is set only where sensors
    differ by construction.
    """

    link: Link
    pooling: Pooling
    encoder: Encoder
    layout: ToneLayout
    levelling: Levelling
    usual: Features | None
    ranging: bool

    @property
    def batch_rounds(self) -> int:
        """Return how many rounds can be simulated together while the samples of the payload or of
        acquisition stay small."""
        radios = self.link.radios
        samples = max(self.layout.symbols, _ACQUISITION_SYMBOLS) * radios.ofdm.symbol_length
        samples += 2 * int(radios.longest_propagation_delay)
        largest = radios.sensors * radios.antennas * samples
        return min(max(_SAMPLES_AT_ONCE // largest, 1), _MOST_AT_ONCE)

    def send(
        self, terms: Features, frames: FrameBatch, rngs: Sequence[np.random.Generator]
    ) -> Samples:
        """Send terms [rounds, sensors, M] as energies with random phases, and return the server's
        grids [rounds, antennas, symbols, subcarriers]."""
        frames.synchronise(ranging=self.ranging)
        levelling = self.levelling
        gains = levelling.gains if frames.link is self.link else mean_gains(frames.link)
        powers = (levelling.level * levelling.arrivals / gains).astype(np.float32)[:, None]
        grids = [
            self.layout.grids(self.encoder.symbols(own) * powers, rng)
            for own, rng in zip(terms, rngs, strict=True)
        ]
        return frames.send(np.array(grids))

    def meter(self, present: Mask, noise: float) -> EnergyMeter:
        """Return the server's energy detector for a round in which only these sensors are
        `present`.

        A maximum or a mean is taken over those sensors. Where sensors differ by construction, each
        absent one counts as its mean symbol instead.
        """
        share, absent = float(present.any()), np.zeros(len(self.encoder.nu), np.float32)
        if self.usual is not None:
            absent = self.usual[~present].sum(axis=0)
        elif self.pooling.kind != "max" and share:
            share = float(np.average(present, weights=self.levelling.arrivals))
        return EnergyMeter(self.layout, noise, self.levelling.level, share, absent)


def noise_floors(frames: FrameBatch) -> Sequence[Features | None]:
    """Return each round's measured noise [symbols, subcarriers] in the latest burst, or None for
    each if the server takes the noise as planned."""
    return [None] * frames.rounds if frames.measured_noise is None else list(frames.measured_noise)
