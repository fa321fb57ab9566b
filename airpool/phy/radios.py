"""What is known about the radios before any round, and what a sensor can set on its own."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from airpool.phy.modem.ofdm import Ofdm
from airpool.phy.rf import RfSettings
from airpool.support.arraytypes import Features, Floats, Gains, Indices, Mask, Samples
from airpool.support.settings import Settings, setting


class SyncSettings(Settings):
    """Oscillators and timing, and how sensors correct them."""

    mode: Literal["estimated", "perfect", "none"] = setting(
        "estimated",
        "`estimated` uses beacons and ranging. `perfect` corrects exactly, in no air time. "
        "`none` starts all sensors together and corrects nothing.",
    )
    oscillator_ppm: float = setting(
        20.0, "Each sensor's carrier and sample clock error is uniform in ± this.", ge=0, le=1000
    )
    lock: Literal["held", "cold"] = setting(
        "held", "`cold` counts acquisition in `latency_ms`; `held` has done it beforehand."
    )
    baseline_ms: float = setting(1.0, "From the first beacon to the last.", gt=0, le=1000)
    residual_cfo_hz: float = setting(
        0.0, "RMS frequency error added after correction, in every mode.", ge=0, le=1e7
    )
    jitter_ns: float = setting(0.0, "RMS error of transmit time, in every mode.", ge=0, le=1e6)
    jitter_per: Literal["round", "burst"] = setting(
        "round", "`round`: pilots and payload share one error. `burst`: each has its own."
    )
    turnaround_us: float = setting(10.0, "Gap between downlink and uplink.", ge=0, le=1e6)
    downlink_gain_db: float = setting(0.0, "Server's power over a sensor's budget.", ge=-60, le=60)


@dataclass(frozen=True)
class Radios:
    """Data-sheet facts and long-term averages, which sensors and server may know.

    Powers are per subcarrier, in units of the level to which the weakest sensor can invert its
    channel. `path_gains` [sensors] is 1 for that sensor. Propagation delays are in samples.

    `drive` is the share of the scenario's power budget at which the sensors send. The units follow
    it, so a lower drive leaves `budget` as it is and raises `noise`.
    """

    ofdm: Ofdm
    sync: SyncSettings
    rf: RfSettings
    carrier_hz: float
    doppler_hz: float
    noise: float
    budget: float
    path_gains: Floats
    longest_propagation_delay: float
    antennas: int = 1
    shortest_propagation_delay: float = 0.0
    drive: float = 1.0

    def driven(self, drive: float, clip_db: float | None, window_samples: int | None) -> "Radios":
        """Return these radios with the sensors at this share of their power budget, and with this
        window. They also take this clipping level if they have an amplifier."""
        keys = {"window_samples": window_samples} | (
            {} if self.rf.backoff_db is None else {"clip_db": clip_db}
        )
        noise = self.noise * self.drive / drive
        return replace(self, rf=self.rf.model_copy(update=keys), noise=noise, drive=drive)

    @property
    def sensors(self) -> int:
        return len(self.path_gains)

    @property
    def cycles_per_sample(self) -> float:
        """Return the carrier cycles in one sample, which turn a clock error into a CFO."""
        return self.carrier_hz / self.ofdm.sample_rate_hz

    @property
    def largest_offset_hz(self) -> float:
        return self.sync.oscillator_ppm * 1e-6 * self.carrier_hz + self.doppler_hz

    @property
    def jitter(self) -> float:
        """Return the RMS error of a sensor's transmit time, in samples."""
        return self.sync.jitter_ns * 1e-9 * self.ofdm.sample_rate_hz

    @property
    def clean_prefix(self) -> int:
        """Return the samples of the cyclic prefix that the transmit window leaves unchanged."""
        return self.ofdm.prefix - (self.rf.window_samples or 0)

    @property
    def downlink_power(self) -> float:
        return float(self.budget / self.drive * 10 ** (self.sync.downlink_gain_db / 10))

    @property
    def bytes_per_sample(self) -> int:
        """Estimate the memory that sending a sample, and receiving it at every antenna, takes."""
        return self.rf.bytes_per_sample + (self.antennas - 1) * (48 if self.rf.adc_bits else 24)

    @property
    def search_span(self) -> int:
        """Return the most samples for which a sensor listens before it hears the first beacon."""
        return self.ofdm.symbol_length


@dataclass(frozen=True)
class ClockCorrection:
    """Each sensor's own CFO correction and timing advance [rounds, sensors].

    With f = `frequency_correction`, a sensor slows its oscillator by the factor 1 + f, which moves
    carrier and sample clock together. It sends frame time n when its free-running counter reads
    `origin` + n·(1 + f).
    """

    origin: Floats
    frequency_correction: Floats


@dataclass(frozen=True)
class Allocation:
    """One round's grids [sensors, symbols, subcarriers], stored as the resource elements in use.

    A resource element's number is symbol·subcarriers + subcarrier. `spans` [sensors, 2] bound each
    sensor's part of `values` and `elements`.
    """

    values: Samples
    elements: Indices
    spans: Indices
    symbols: int
    subcarriers: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.spans), self.symbols, self.subcarriers

    def __getitem__(self, rows: slice | Indices) -> "Allocation":
        return replace(self, spans=self.spans[rows])

    def filled(self) -> Samples:
        """Return the whole grids, with zeros where a sensor has no resource element."""
        grids = np.zeros(self.shape, np.complex64)
        for grid, (start, stop) in zip(grids, self.spans.tolist(), strict=True):
            grid.reshape(-1)[self.elements[start:stop]] = self.values[start:stop]
        return grids


@dataclass(frozen=True, eq=False)
class Pilots:
    """Pilot grids [sensors, symbols, subcarriers], which are sent unchanged in every round.

    Each kind of transmitter keeps the waveforms that it makes of them in `radiated`.
    """

    grids: Samples
    radiated: dict[Hashable, tuple[Any, Features]] = field(default_factory=dict)


@dataclass(frozen=True)
class Transmission:
    """What `sensors` send together from the frame time `start` [rounds].

    `grids` is [rounds, sensors, symbols, subcarriers], read once and a round at a time. `precoder`
    [rounds, sensors, subcarriers] multiplies every symbol. Only the `active` [rounds, sensors]
    radiate. `part` names the burst for the instruments.
    """

    sensors: Indices
    grids: Iterable[NDArray[Any] | Allocation | Pilots]
    symbols: int
    precoder: Samples | None
    active: Mask
    start: Indices
    part: str


class Oracle(Protocol):
    """The true clocks and channels, which only the `perfect` and `none` modes may read."""

    def exact_correction(self) -> ClockCorrection:
        """Return the correction that removes every sensor's timing and frequency error."""
        ...

    def common_trigger(self) -> ClockCorrection:
        """Return the correction that starts all sensors together, and corrects nothing."""
        ...

    def response(self, sensors: Indices, correction: ClockCorrection, time: Indices) -> Gains:
        """Return the true gain [rounds, sensors, antennas, subcarriers] from each sensor's grid to
        the server's, at the frame time `time` [rounds]."""
        ...


class Medium(Protocol):
    """All that sensors and server can do with the air: send a signal, and record samples."""

    def wake(self, first_beacon: int) -> None:
        """Start the sensors' sample counters, at most `search_span` before the first beacon."""
        ...

    def narrow(self, chosen: Indices) -> None:
        """Let only these sensors [rounds, n] take part from now on, numbered in this order."""
        ...

    def downlink(self, samples: Samples, sent: int, listen_from: Indices, length: int) -> Samples:
        """Send the server's samples [antennas, time], and return what the sensors record.

        The server begins at the frame time `sent`. Each sensor records from its counter's reading
        `listen_from` [rounds, sensors]. The result is [rounds, sensors, length].
        """
        ...

    def downlink_to_locked(
        self,
        samples: Samples,
        sent: Indices,
        rounds: Indices,
        sensors: Indices,
        clocks: ClockCorrection,
        early: int,
    ) -> Samples:
        """Send a burst [antennas, time] of its own in each of some `rounds`, and return what these
        `sensors` record of it [rounds, sensors, time].

        The server begins at the frame times `sent`. The sensors run on their corrected `clocks`,
        and record from `early` samples before those say that the burst is due.
        """
        ...

    def ranging(
        self,
        samples: Samples,
        correction: ClockCorrection,
        active: Mask,
        slots: Indices,
        early: int,
        length: int,
    ) -> Samples:
        """Let each sensor send a ranging signal alone, and return what the server records.

        Each `active` [rounds, sensors] sensor sends at its frame time in `slots` [sensors], and the
        server records from `early` samples before. The result is [rounds, sensors, antennas, time].
        """
        ...

    def uplink(self, sent: Transmission, correction: ClockCorrection, early: int) -> Samples:
        """Send the sensors' OFDM burst, and return the server's recording [rounds, antennas, time].

        The recording is as long as the burst, and begins `early` samples before it.
        """
        ...

    def listen(self, start: int, length: int) -> Samples:
        """Return the server's recording [rounds, antennas, time] from the frame time `start`, while
        no sensor sends."""
        ...
