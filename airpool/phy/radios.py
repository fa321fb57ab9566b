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
    channel. `path_gains` [sensors] is 1 for that sensor; flights are in samples.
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

    @property
    def sensors(self) -> int:
        return len(self.path_gains)

    @property
    def cycles_per_sample(self) -> float:
        """Carrier cycles in one sample: the factor from clock error to frequency offset."""
        return self.carrier_hz / self.ofdm.sample_rate_hz

    @property
    def largest_offset_hz(self) -> float:
        return self.sync.oscillator_ppm * 1e-6 * self.carrier_hz + self.doppler_hz

    @property
    def jitter(self) -> float:
        """In samples."""
        return self.sync.jitter_ns * 1e-9 * self.ofdm.sample_rate_hz

    @property
    def downlink_power(self) -> float:
        return float(self.budget * 10 ** (self.sync.downlink_gain_db / 10))

    @property
    def bytes_per_sample(self) -> int:
        """About the memory that sending a burst takes, and hearing it at every antenna."""
        return self.rf.bytes_per_sample + (self.antennas - 1) * (48 if self.rf.adc_bits else 24)

    @property
    def search_span(self) -> int:
        """A sensor that starts to listen hears the first beacon within this many samples."""
        return self.ofdm.symbol_length


@dataclass(frozen=True)
class ClockCorrection:
    """Each sensor's own CFO correction and timing advance [rounds, sensors].

    It slows its oscillator by the factor 1 + `frequency_correction`, which moves carrier and sample clock
    together, and sends frame time n when its free-running counter reads origin + n·(1 + trim).
    """

    origin: Floats
    frequency_correction: Floats


@dataclass(frozen=True)
class Allocation:
    """One round's grids [sensors, symbols, subcarriers], given by the few places that each sensor
    fills. A place is symbol·subcarriers + subcarrier, and `spans` [sensors, 2] bound each one's."""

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
        grids = np.zeros(self.shape, np.complex64)
        for grid, (start, stop) in zip(grids, self.spans.tolist(), strict=True):
            grid.reshape(-1)[self.elements[start:stop]] = self.values[start:stop]
        return grids


@dataclass(frozen=True, eq=False)
class Pilots:
    """`grids` [sensors, symbols, subcarriers] that are sent again and again, with no precoder. The
    air keeps in `radiated` what each transmitter makes of them."""

    grids: Samples
    radiated: dict[Hashable, tuple[Samples, Features]] = field(default_factory=dict)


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
    """The truth, for the stand-ins of the `perfect` and `none` modes alone."""

    def exact_correction(self) -> ClockCorrection: ...

    def common_trigger(self) -> ClockCorrection: ...

    def response(self, sensors: Indices, correction: ClockCorrection, time: Indices) -> Gains:
        """The gain [rounds, sensors, antennas, subcarriers] from each sensor's grid to the
        server's, at the frame time `time` [rounds]."""
        ...


class Medium(Protocol):
    """All that sensors and server can do with the air: send a signal, and record samples."""

    def wake(self, first_beacon: int) -> None:
        """Sensors' counters start from 0 within `search_span` before they hear this frame time."""
        ...

    def narrow(self, chosen: Indices) -> None:
        """From now on only these sensors [rounds, n] take part, and are numbered in this order."""
        ...

    def downlink(self, samples: Samples, sent: int, listen_from: Indices, length: int) -> Samples:
        """The server sends [antennas, time] at frame time `sent`. Each sensor records from its
        counter's reading `listen_from` [rounds, sensors]. Returns [rounds, sensors, length]."""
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
        """Each `active` [rounds, sensors] sensor sends alone, at its frame time in `slots`
        [sensors]. The server records from `early` samples before that. Returns [rounds, sensors,
        antennas, length]."""
        ...

    def uplink(self, sent: Transmission, correction: ClockCorrection, early: int) -> Samples:
        """The server records for as long as the burst lasts, from `early` samples before it.
        Returns [rounds, antennas, time]."""
        ...
