"""Rounds on the air, side by side: who sends when, and what the server hears."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.mac.columns import BY_ROUND, checked_column
from airpool.mac.frame.acquisition import Lock
from airpool.mac.frame.checks import checked_grids, chosen_sensors
from airpool.mac.frame.clock import Clock
from airpool.mac.frame.link import Link
from airpool.mac.frame.sounding import Csi, Group
from airpool.phy.radios import Allocation, Medium, Oracle, Transmission
from airpool.support.arraytypes import Floats, Gains, Indices, Mask, Samples
from airpool.support.checks import finite_array, shaped_array
from airpool.support.trace import Trace


class FrameBatch:
    """A `Frame` for each of several `rounds`, which all take the same steps. Every array has a
    leading axis of rounds.

    `oracle` is given only to a link that has a `perfect` or `none` mode.
    """

    def __init__(
        self,
        link: Link,
        medium: Medium,
        oracle: Oracle | None,
        rounds: int = 1,
        trace: Trace | None = None,
        first_round: int = 0,
    ) -> None:
        self.link, self.rounds, self.first_round = link, rounds, first_round
        self._medium, self._oracle, self._trace = medium, oracle, trace
        self._ofdm, self._sensors = link.radios.ofdm, link.radios.sensors
        self.clock = Clock(link, rounds, trace)
        self.lock: Lock | None = None
        self.columns: dict[str, Floats] = {}
        self.assumed_ms: float | None = None
        self.delivered: Mask = np.ones((rounds, self._sensors), bool)
        self.transmitted: Mask = np.zeros((rounds, self._sensors), bool)
        self._queued: tuple[float, float] | None = None
        # The server's view: whom it can talk to, and their gains on some subcarriers.
        self._present = self._ranged = np.ones((rounds, self._sensors), bool)
        judged = len(self._ofdm.bins[link.signalling.judged])
        self._gains = np.tile(link.signalling.unmeasured_gains[:, None], (rounds, 1, judged))

    def synchronise(self, acquired: Lock | None = None) -> Lock:
        """Lock the sensors, unless these rounds already have. `acquired` is that same acquisition,
        if it has been simulated beforehand."""
        if self.lock is None:
            mode, acquisition = self.link.radios.sync.mode, self.link.acquisition
            if mode == "estimated":
                self.lock = acquired or acquisition.acquire(self._medium, self.rounds, self._trace)
                if self._trace:
                    self._trace.keep_server(0, acquisition.sent)
                self.clock.spend("beacon", len(acquisition.sent))
                self.clock.uplink = False
            else:
                assert self._oracle is not None
                exact = mode == "perfect"
                clocks = self._oracle.exact_correction() if exact else self._oracle.common_trigger()
                self.lock = Lock(clocks, np.ones(clocks.trim.shape, bool))
            if ranges := self.lock.ranges:
                self._gains[...] = ranges.gain[..., None]
                self._present = self._ranged = ranges.present
        return self.lock

    @property
    def present(self) -> Mask:
        self.synchronise()
        return self._present.copy()

    def sound(self, sensors: Any = None) -> Gains:
        return self.estimate(sensors).fed_back

    def estimate(self, sensors: Any = None, *, feed_back: bool = True) -> Csi:
        sensors, sounder = chosen_sensors(sensors, self._sensors), self.link.sounder
        if len(sensors) == 0:
            raise ValueError("a sounding needs at least one sensor")
        correction = self.synchronise().correction
        if sounder.settings.mode == "perfect":
            assert self._oracle is not None
            self.clock.turn(uplink=True)
            middle = self.clock.now + self._ofdm.symbol_length // 2
            channel = self._oracle.response(sensors, correction, middle)
            csi = Csi(channel, channel.copy(), np.zeros(len(sensors)))
        else:
            csi = self._send_pilots(sensors)
            self._take_in(sensors, csi)
            if feed_back:
                self.signal(sounder.feedback_sizes[sensors], sensors)
        if not (there := self._present[:, sensors]).all():
            csi.estimated[~there] = csi.fed_back[~there] = 0
        if self._trace:
            first = np.isin(sensors, sounder.groups[sounder.group_of[sensors].min()].sensors)
            shown = np.flatnonzero(first)[np.argsort(sensors[first])]
            self._trace.keep_first(sounded=sensors[shown], known_channel=csi.fed_back[0, shown, 0])
        return csi

    def _send_pilots(self, sensors: Indices) -> Csi:
        """Group by group."""
        sounder, wanted = self.link.sounder, np.zeros(self._sensors, bool)
        wanted[sensors] = True
        groups: list[Group] = [group for group in sounder.groups if wanted[group.sensors].any()]
        parts = []
        for group in groups:
            assert group.pilots is not None
            assert group.estimator is not None
            pilots = np.broadcast_to(group.pilots, (self.rounds, *group.pilots.shape))
            heard = self._transmit(
                group.sensors, pilots, sounder.symbols, None, "pilots", wanted[group.sensors]
            )
            parts.append(sounder.learn(group.estimator, heard))
        row_of = np.zeros(self._sensors, np.intp)
        sounded = np.concatenate([group.sensors for group in groups])
        row_of[sounded] = np.arange(len(sounded))
        rows = row_of[sensors]
        return Csi(
            np.concatenate([part.estimated for part in parts], axis=1)[:, rows],
            np.concatenate([part.fed_back for part in parts], axis=1)[:, rows],
            np.concatenate([part.error for part in parts])[rows],
        )

    def _take_in(self, sensors: Indices, csi: Csi) -> None:
        """An estimate that noise alone could have given is no channel."""
        signalling, sounder = self.link.signalling, self.link.sounder
        gains = np.abs(csi.estimated[:, :, 0, signalling.judged]).astype(float) ** 2
        audible = gains.mean(axis=2) > sounder.noise_only_gains[sensors]
        if sounder.settings.estimator == "ls":  # which keeps all of the noise
            gains = np.maximum(gains - csi.error[:, None], 0)
        self._gains[:, sensors] = gains
        self._present = self._present.copy()
        self._present[:, sensors] = self._ranged[:, sensors] & audible & signalling.reaches(gains)

    def signal(self, bits: Any, sensors: Any = None, *, uplink: bool = False) -> None:
        sensors = chosen_sensors(sensors, self._sensors)
        sizes = shaped_array("bits", bits, {"...": None}).astype(float)
        if sizes.shape not in ((), (len(sensors),), (self.rounds, len(sensors))):
            raise ValueError(f"bits must be one number, or one for each of {len(sensors)} sensors")
        if not ((sizes >= 0) & (sizes < 2**40)).all():
            raise ValueError(f"a message must have 0 or more bits, not {sizes.min()}")
        own, common = np.zeros((2, self.rounds, self._sensors))
        (own if sizes.ndim or uplink else common)[:, sensors] = sizes
        self.synchronise()
        if self.link.sounder.settings.mode == "perfect":
            return
        if self._queued and not uplink:
            (reports, answer), self._queued = self._queued, None
            self.signal(reports, uplink=True)
            common += answer
        there = self._present
        symbols = self.link.signalling.symbols(self._gains, own * there, common * there, uplink)
        self.clock.signal(symbols * self._ofdm.symbol_length, uplink)

    def queue_exchange(self, report_bits: float, answer_bits: float) -> None:
        """A report from each sensor and the server's answer, which must come before any payload.
        They ride with the next message from the server, or else go alone."""
        self._queued = report_bits, answer_bits

    def send(self, grids: Any, sensors: Any = None, *, precoder: Any = None) -> Samples:
        sensors = chosen_sensors(sensors, self._sensors)
        leading = {"rounds": self.rounds, "sensors": len(sensors)}
        grids = checked_grids(grids, leading, self._ofdm.subcarriers)
        if precoder is not None:
            axes = leading | {"subcarriers": self._ofdm.subcarriers}
            precoder = finite_array("precoder", precoder, axes)
        return self.send_checked(sensors, grids, grids.shape[2], precoder)

    def send_checked(
        self,
        sensors: Indices,
        grids: Iterable[NDArray[Any] | Allocation],
        symbols: int,
        precoder: Samples | None,
    ) -> Samples:
        """`send` without its pass over the arrays, for shapes and values that are known to fit."""
        if self._queued:
            self.signal(0)
        heard = self._transmit(sensors, grids, symbols, precoder, "payload")
        asked = True if precoder is None else precoder.any(axis=2)
        self.transmitted[:, sensors] |= self.synchronise().locked[:, sensors] & asked
        if self._trace:
            self._trace.keep_grid(heard[0, 0])
        return heard

    def _transmit(
        self,
        sensors: Indices,
        grids: Iterable[NDArray[Any] | Allocation],
        symbols: int,
        precoder: Samples | None,
        part: str,
        asked: Mask | bool = True,
    ) -> Samples:
        """A sensor that is not locked stays silent."""
        lock, lead = self.synchronise(), self.link.window_lead
        self.clock.turn(uplink=True)
        active = lock.locked[:, sensors] & asked
        sent = Transmission(sensors, grids, symbols, precoder, active, self.clock.now, part)
        heard = self._medium.uplink(sent, lock.correction, lead)
        if self._trace:
            self._trace.keep_server(int(self.clock.now[0]), heard[0, 0])
        self.clock.spend(part, symbols * self._ofdm.symbol_length)
        return self._ofdm.demodulate(heard, lead)

    def report(self, **columns: Any) -> None:
        for name, values in columns.items():
            by_round = shaped_array(name, values, {"rounds": self.rounds})
            self.columns[name] = np.array([checked_column(name, v, BY_ROUND) for v in by_round])

    def acknowledge(self, delivered: Any) -> None:
        axes = {"rounds": self.rounds, "sensors": self._sensors}
        self.delivered = shaped_array("delivered", delivered, axes).astype(bool)

    def assume_latency(self, latency_ms: float) -> None:
        if not 0 <= latency_ms < math.inf:
            raise ValueError(f"a latency must be finite and not negative, not {latency_ms!r}")
        self.assumed_ms = float(latency_ms)

    @property
    def is_traced(self) -> bool:
        return self._trace is not None

    def show(self, **arrays: Any) -> None:
        """Arrays of the traced round, which runs alone, so they have no axis of rounds."""
        if self._trace:
            self._trace.keep_shown(arrays, self._ofdm.subcarriers)

    def keep_receiver(self, settings: dict[str, Any]) -> None:
        """What the server's recording needs so that it can be read with nothing else."""
        if self._trace:
            self._trace.receiver = settings
