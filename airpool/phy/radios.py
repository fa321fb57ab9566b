"""What is known about the radios before any round, and what a sensor can set on its own."""

from dataclasses import dataclass
from typing import Literal, Protocol

from airpool.phy.modem.ofdm import Burst, Ofdm
from airpool.phy.rf import RfSettings
from airpool.support.arraytypes import Floats, Gains, Indices, Samples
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
    channel. `path_gains` [sensors] is 1 for that sensor; `longest_flight` is in samples.
    """

    ofdm: Ofdm
    sync: SyncSettings
    rf: RfSettings
    carrier_hz: float
    doppler_hz: float
    noise: float
    budget: float
    path_gains: Floats
    longest_flight: float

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
    def search_span(self) -> int:
        """A sensor that starts to listen hears the first beacon within this many samples."""
        return self.ofdm.symbol_length


@dataclass(frozen=True)
class ClockCorrection:
    """Each sensor's own corrections [sensors].

    It slows its oscillator by the factor 1 + `trim`, which moves carrier and sample clock
    together, and sends frame time n when its free-running counter reads origin + n·(1 + trim).
    """

    origin: Floats
    trim: Floats


class Oracle(Protocol):
    """The truth, for the stand-ins of the `perfect` and `none` modes alone."""

    def exact_correction(self) -> ClockCorrection: ...

    def common_trigger(self) -> ClockCorrection: ...

    def response(self, sensors: Indices, correction: ClockCorrection, time: int) -> Gains: ...


class Bursts(Protocol):
    def __call__(self, chosen: slice, /) -> Burst:
        """What some of the sending sensors modulate. They are all of one round."""
        ...


class Medium(Protocol):
    """All that sensors and server can do with the air: send a signal, and record samples.

    It may hold several rounds that keep the same clock. Sensor k of round r then has the number
    r·K + k, and lists of sensors go round by round.
    """

    def downlink(self, samples: Samples, sent: int, listen_from: Indices, length: int) -> Samples:
        """The server sends at frame time `sent`. Each sensor records `length` samples from its
        counter's reading `listen_from` [sensors]. Returns [sensors, length]."""
        ...

    def ranging(
        self, samples: Samples, correction: ClockCorrection, slots: Indices, early: int, length: int
    ) -> Samples:
        """Each sensor sends alone, at its frame time in `slots` [sensors]. The server records
        from `early` samples before that. Returns [sensors, length]."""
        ...

    def uplink(
        self,
        sensors: Indices,
        bursts: Bursts,
        correction: ClockCorrection,
        start: int,
        length: int,
        early: int,
        part: str,
    ) -> Samples:
        """`sensors` send together at frame time `start`. The server records `length` samples
        from `early` samples before that. `part` names the burst for the instruments.
        Returns [rounds, length]."""
        ...
