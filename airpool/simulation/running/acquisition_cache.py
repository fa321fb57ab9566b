"""Sharing the simulated beacons and ranging of a round between the schemes that meet it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from airpool.mac.frame.acquisition import Lock
from airpool.phy.radios import Radios
from airpool.support.streams import Streams

_SAMPLES_AT_ONCE, _MOST_AT_ONCE = 2**20, 64
_RECORDED_SYMBOLS = 4  # in a sensor's longest capture
_LINKS_KEPT, _FEWEST_KEPT = 2**16, 128

Kept = dict[tuple[Streams, bool], Lock]  # by round, and whether it was ranged


def can_share(radios: Radios) -> bool:
    """Say whether a round's initial synchronisation can be simulated once and then reused.

    It cannot if it changes the medium's state, as it does with phase noise or when its energy
    counts.
    """
    held = radios.sync.mode == "estimated" and radios.sync.lock == "held"
    return held and not radios.rf.has_phase_noise


@dataclass
class AcquisitionCache:
    """The results of the initial synchronisation of one cell's rounds.

    A round's acquisition does not depend on the scheme. `acquire` simulates it, together with those
    of the rounds that are `coming`. Several caches, also in other threads, may share what they have
    `kept`.
    """

    radios: Radios
    acquire: Callable[[Sequence[Streams], bool], Lock]
    coming: Sequence[Streams]
    kept: Kept

    def of(self, streams: Sequence[Streams], ranging: bool) -> Lock:
        """Return the sensors' locks in these rounds, and simulate those that are not cached."""
        if len(self.kept) > max(_LINKS_KEPT // self.radios.sensors, _FEWEST_KEPT):
            self.kept.clear()
        found = {each: lock for each in streams if (lock := self.kept.get((each, ranging)))}
        if missing := [each for each in streams if each not in found]:
            ahead = (each for each in self.coming if (each, ranging) not in self.kept)
            wanted = list(dict.fromkeys([*missing, *ahead]))[: max(len(missing), self.at_once)]
            lock = self.acquire(wanted, ranging)
            found |= {each: lock[row, None] for row, each in enumerate(wanted)}
            self.kept |= {(each, ranging): found[each] for each in wanted}
        return Lock.joined([found[each] for each in streams])

    @property
    def at_once(self) -> int:
        """Count the rounds whose acquisitions can be simulated together in little memory."""
        radios = self.radios
        slot = radios.ofdm.symbol_length + 2 * int(radios.longest_propagation_delay)
        samples = max(_RECORDED_SYMBOLS * radios.ofdm.symbol_length, radios.antennas * slot)
        return min(max(_SAMPLES_AT_ONCE // (radios.sensors * samples), 1), _MOST_AT_ONCE)
