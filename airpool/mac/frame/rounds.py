"""The state of a batch of rounds: its clock, its lock, and the uplink that all bursts share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from airpool.mac.frame.acquisition import Lock
from airpool.mac.frame.clock import Clock
from airpool.mac.frame.contacts import Contacts
from airpool.mac.frame.control.exchange import Exchange
from airpool.mac.frame.link import Link
from airpool.mac.frame.notching import Notching
from airpool.mac.frame.selection import ChannelChoice
from airpool.mac.frame.sounding import Sounding
from airpool.mac.frame.stream.episode import Episode
from airpool.phy.radios import Allocation, Medium, Oracle, Pilots, Transmission
from airpool.phy.receiver.noise_floor import QUIET_SYMBOLS, NoiseFloor, excised
from airpool.support.arraytypes import Features, Floats, Indices, Mask, Samples
from airpool.support.trace import Trace


class Rounds(ABC):
    """The part of `FrameBatch` that locks the sensors and puts their bursts on the air."""

    def __init__(
        self,
        link: Link,
        medium: Medium,
        oracle: Oracle | None,
        rounds: int = 1,
        trace: Trace | None = None,
        first_round: int = 0,
        acquired: Callable[[bool], Lock] | None = None,
        episode: Episode | None = None,
    ) -> None:
        self._acquired, self._episode = acquired, episode
        self.memory: dict[Any, Any] = episode.memory if episode else {}
        self.link, self.rounds, self.first_round = link, rounds, first_round
        self._medium, self._oracle, self._trace = medium, oracle, trace
        self._ofdm = link.radios.ofdm
        self.clock, self._contacts = Clock(link, rounds, trace), Contacts(link, rounds)
        self.exchange = Exchange(medium, self.clock, trace) if link.control else None
        self.lock: Lock | None = None
        self._floor: NoiseFloor | None = None
        self.measured_noise: Features | None = None  # [rounds, symbols, subcarriers], latest burst
        self.columns: dict[str, Floats] = {}
        self.assumed_ms: Floats | None = None
        self._queued: tuple[float, float] | None = None
        self._preferred: dict[str, Any] = {}
        self._choosing_among: Link | None = None
        self._choice: ChannelChoice | None = None
        self._latest = Sounding(*np.full((3, rounds, self._sensors), np.nan))
        self._number(np.tile(np.arange(self._sensors), (rounds, 1)))

    @property
    def _sensors(self) -> int:
        return self.link.radios.sensors

    def _number(self, senders: Indices) -> None:
        """Record which sensors [rounds, n] are the senders, and reset their flags of having
        transmitted and been delivered.

        A sensor is `uninformed` once it has lost a message that the server takes as received, and
        muted if it then may not send for the rest of the round. One that is `hushed` is silent
        until a built-in scheme says otherwise.
        """
        self.senders = senders
        self.delivered: Mask = np.ones(senders.shape, bool)
        self.transmitted: Mask = np.zeros(senders.shape, bool)
        self.uninformed: Mask = np.zeros(senders.shape, bool)
        self._muted: Mask = np.zeros(senders.shape, bool)
        self.hushed: Mask = np.zeros(senders.shape, bool)

    @abstractmethod
    def choose_senders(self, will_sound: bool = False) -> None:
        """Choose the senders by their channels, if that choice is still open."""

    def synchronise(self, *, ranging: bool = True) -> Lock:
        """Lock the sensors to the server's timing and frequency, unless that is already done.

        Parameters
        ----------
        ranging : bool, optional
            If False, sensors hear only the round's own beacon, as in `Frame.synchronise`.

        Returns
        -------
        Lock
            Its `locked` [rounds, sensors] says which sensors succeeded.
        """
        self.choose_senders()
        if self.lock is None:
            mode, acquisition = self.link.radios.sync.mode, self.link.acquisition
            if mode == "estimated":
                self.lock = self._lock_by_beacons(ranging)
                beacon = acquisition.round_beacon(ranging)
                if self._trace:
                    self._trace.keep_server(0, beacon)
                self.clock.spend("beacon", beacon.shape[1])
                self.clock.uplink = False
            else:
                assert self._oracle is not None
                exact = mode == "perfect"
                clocks = self._oracle.exact_correction() if exact else self._oracle.common_trigger()
                self.lock = Lock(clocks, np.ones(clocks.frequency_correction.shape, bool))
            if self.link.measures_noise and self.link.radios.noise:
                self._contacts.take_noise(self.noise_level / self.link.radios.noise)
            if self.lock.ranges:
                age = self._episode.lock_age if self._episode else 0
                self._contacts.take_ranges(self.lock.ranges)
                self._contacts.measured_at[...] = acquisition.times[0] - age
                if self.exchange:  # The lock needs the timing advance, which is a message.
                    self.exchange.count(self.lock.ranges.present & (age == 0), self.lock.locked)
                    self.uninformed = self.lock.ranges.present & ~self.lock.locked
        return self.lock

    def _lock_by_beacons(self, ranging: bool) -> Lock:
        """Acquire the sensors, or in a stream keep them locked, and charge that time."""
        acquisition = self.link.acquisition
        if self._episode and ranging:
            return self._episode.lock(self.link, self._sensors_medium(), self.clock, self._trace)
        self.clock.acquisition = -int(acquisition.times[0]) * ranging
        self._medium.wake(-self.clock.acquisition)
        acquire = acquisition.acquire if ranging else acquisition.by_one_beacon
        shared = self._acquired(ranging) if self._acquired else None
        return shared or acquire(self._sensors_medium(), self.rounds, self._trace)

    def _sensors_medium(self) -> Medium:
        """Return the medium as synchronisation meets it: behind notch filters, if there are any."""
        return cast(Medium, Notching(self._medium)) if self.link.measures_noise else self._medium

    def _noise_floor(self) -> NoiseFloor | None:
        """Return what the server heard of the idle band before the round, if it listens."""
        if self._floor is None and self.link.measures_noise:
            length = QUIET_SYMBOLS * self._ofdm.symbol_length
            self._floor = NoiseFloor(self._ofdm, self._medium.listen(-length, length))
        return self._floor

    @property
    def noise_level(self) -> Floats:
        """Return the variance [rounds] of noise and interference that the server expects on a
        typical subcarrier. It is measured before the round, or else it is `context.noise`."""
        floor = self._noise_floor()
        return floor.level if floor else np.full(self.rounds, self.link.radios.noise)

    @property
    def noise(self) -> Features:
        """Return the variance of noise and interference in the latest burst, as the server knows
        it. It broadcasts to [rounds, symbols, subcarriers]."""
        if self.measured_noise is None:
            return self.noise_level.astype(np.float32)[:, None, None]
        return self.measured_noise

    @property
    def present(self) -> Mask:
        """Return a mask [rounds, sensors] of the sensors that the server knows it can reach."""
        self.synchronise()
        return self._contacts.present.copy()

    @property
    def counted(self) -> Mask:
        """Return a mask [rounds, sensors] of the sensors that the server takes to have sent a
        payload. It cannot tell which of them have lost a message and stayed silent."""
        return np.asarray(self.transmitted | (self.uninformed & self._contacts.present))

    @property
    def misses_sensors(self) -> bool:
        """Say whether the server has looked for a sensor, by ranging or pilots, in vain."""
        return bool((~self._contacts.present & ~self._muted).any())

    @property
    def episode_time(self) -> int:
        """Return the frame time in samples from the start of the episode, or else of the round."""
        return int(self.clock.now[0]) + (self._episode.time if self._episode else 0)

    @property
    def plan_number(self) -> int:
        """Return the number that picks a rehearsed plan: the episode's, or else the round's."""
        return self._episode.number if self._episode else self.first_round

    @property
    def _able(self) -> Mask:
        """Return a mask [rounds, sensors] of the sensors that are locked and know to send."""
        locked = self.synchronise().locked
        return locked & ~(self._muted | self.hushed) if self.exchange else locked

    def _transmit(
        self,
        sensors: Indices,
        grids: Iterable[NDArray[Any] | Allocation | Pilots],
        symbols: int,
        precoder: Samples | None,
        part: str,
        asked: Mask | bool = True,
    ) -> Samples:
        """Send an uplink burst, charge its time to this `part` of the frame, and return the grids
        that the server demodulates. A sensor that is not able to, or not `asked`, is silent."""
        lock, lead = self.synchronise(), self.link.window_lead
        self.clock.turn(uplink=True)
        active = self._able[:, sensors] & asked
        sent = Transmission(sensors, grids, symbols, precoder, active, self.clock.now, part)
        heard = self._medium.uplink(sent, lock.correction, lead)
        if self._trace:
            self._trace.keep_server(int(self.clock.now[0]), heard[0])
            self._trace.keep_first(window_lead=lead, noise=self.link.radios.noise)
        self.clock.spend(part, symbols * self._ofdm.symbol_length)
        received = self._ofdm.demodulate(heard, lead)
        if floor := self._noise_floor():
            received, self.measured_noise = floor.whitened(received), floor.during(heard)
            if part != "payload":  # A scheme applies its own remedy to its payload.
                received = excised(received, self.measured_noise)
        return received
