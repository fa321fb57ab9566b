"""A record of one round's signals, for figures and recordings. The round does not depend on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airpool.support.arraytypes import Features, Gains, Indices, Samples
from airpool.support.checks import shaped_array

TRACED_SENSORS = 16
MAX_SENSOR_SAMPLES = 2**16
MAX_SERVER_SAMPLES = 2**24  # over all antennas
_GRID_SYMBOLS, _POINTS, _STREAM_POINTS = 256, 4096, 2048
_QAM_POINTS = 2**17
_SHOWN = ("raw_points", "equalised_points", "ideal_points", "truncated")
HEARD_PARTS = ("beacon", "pilots", "payload")


class Stream(NamedTuple):
    """One sensor's data stream in a digital MU-MIMO group.

    `sent` holds its QAM symbols, of `bits` bits each. `points` are the server's estimates of them,
    with their `precision`. `filters` [resource elements, antennas] are its receive filters.
    """

    sensor: int
    bits: int
    sent: Samples
    points: Samples
    precision: Features
    filters: Gains


class QamBurst(NamedTuple):
    """One sensor's data symbols in a digital payload burst: the latest, or `bursts_ago` before it.

    They lie on its resource `elements`, which are numbered symbol·subcarriers + subcarrier.
    `points` are the server's equalised estimates of those that were `sent`.
    """

    sensor: int
    elements: Indices
    sent: Samples
    points: Samples
    bursts_ago: int = 0


class Attempt(NamedTuple):
    """One transmission of a sensor's code blocks, which is all its `QamBurst`s since the last.

    Its symbols have `bits` bits each. `rate` is the information over all coded bits so far. Of the
    `blocks` that it held, so many `failed`.
    """

    sensor: int
    bits: int
    rate: float
    blocks: int
    failed: int


@dataclass
class Trace:
    """The waveforms, channels and constellations of one round, kept for figures and recordings.

    Times are in samples from the start of the round. Where only some sensors send, `arrays` index
    them by their position in `arrays["senders"]`, and `sensors` by their number among all sensors.
    """

    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    parts: list[tuple[str, int, int]] = field(default_factory=list)  # name, start, length
    server: list[tuple[int, Samples]] = field(default_factory=list)  # start, [antennas, time]
    sensors: list[tuple[int, int, Samples]] = field(default_factory=list)  # sensor, start, samples
    amplifier_inputs: list[tuple[int, int, Samples]] = field(default_factory=list)  # the same
    receiver: dict[str, Any] | None = None  # the settings needed to demodulate `server`
    followed: Sequence[int] = range(TRACED_SENSORS)  # the sensors whose waveforms are kept
    at_pilots: dict[int, Gains] | None = None  # true channels by sensor, until an estimate is kept
    _burst_ends: list[int] = field(default_factory=lambda: [0])  # in symbols of the payload

    def keep_first(self, **arrays: Any) -> None:
        """Store a copy of each named array in the trace, unless it already has one of that name."""
        for name, array in arrays.items():
            if name not in self.arrays:
                self.arrays[name] = np.array(array)

    def start_anew(self, senders: Indices) -> None:
        """Restart the trace's arrays once the round's sending sensors have been chosen.

        The arrays so far describe other sensors than the rest of the round does, so all but the
        timing metric are dropped. Senders come first among the sensors whose waveforms are kept.
        """
        metric, self.arrays = self.arrays.get("timing_metric"), {"senders": np.array(senders)}
        if metric is not None:
            self.keep_first(timing_metric=metric, timed=np.arange(len(metric)))
        ranked = dict.fromkeys([*sorted(senders.tolist()), *range(TRACED_SENSORS)])
        self.followed = list(ranked)[:TRACED_SENSORS]
        self.sensors = [each for each in self.sensors if each[0] in self.followed]
        self.amplifier_inputs = [each for each in self.amplifier_inputs if each[0] in self.followed]

    def keep_shown(self, arrays: Mapping[str, Any], subcarriers: int) -> None:
        """Check the arrays that a scheme offers for its figures, and store them in the trace.

        The names `qam`, `team` (an MU-MIMO group), `combined` and `sums` are for the built-in
        schemes.
        """
        for name, array in arrays.items():
            if name == "team" and isinstance(array, list) and set(map(type, array)) <= {Stream}:
                self._keep_mimo_group(array)
            elif name == "qam" and isinstance(array, QamBurst):
                self._keep_qam(array, subcarriers)
            elif name == "qam" and isinstance(array, Attempt):
                self._append(qam_attempts=np.array([array], float))
            elif name == "combined":
                grid = shaped_array(name, array, {"symbols": None, "subcarriers": subcarriers})
                self.keep_first(combined_grid=grid[:_GRID_SYMBOLS])
            elif name == "sums":
                self.keep_first(sums=shaped_array(name, array, {"...": None}).ravel()[:_POINTS])
            elif name not in _SHOWN:
                raise ValueError(f"the figures show {', '.join(_SHOWN)}, and not {name!r}")
            elif name == "truncated":
                axes = {"sensors": None, "subcarriers": subcarriers}
                self.keep_first(truncated=shaped_array(name, array, axes).astype(bool))
            else:
                self.keep_first(
                    **{name: shaped_array(name, array, {"...": None}).ravel()[:_POINTS]}
                )

    def _append(self, **arrays: NDArray[Any]) -> None:
        """Add rows to the ends of the named arrays."""
        for name, rows in arrays.items():
            self.arrays[name] = np.concatenate([self.arrays.get(name, rows[:0]), rows])

    def _keep_qam(self, burst: QamBurst, subcarriers: int) -> None:
        """Store a traced sensor's equalised symbols, up to the trace's size limit.

        `qam_places` has each one's sensor, attempt, OFDM symbol of the payload and subcarrier.
        """
        room = slice(_QAM_POINTS - len(self.arrays.get("qam_points", ())))
        if int(self.numbers(burst.sensor)) not in self.followed:
            return
        attempts = self.arrays.get("qam_attempts", np.zeros((0, 1)))
        symbols, tones = np.divmod(burst.elements[room], subcarriers)
        attempt = np.count_nonzero(attempts[:, 0] == burst.sensor)
        first = self._burst_ends[-2 - burst.bursts_ago]
        places = np.broadcast_arrays(burst.sensor, attempt, first + symbols, tones)
        self._append(
            qam_places=np.stack(places, axis=1).astype(np.int32),
            qam_sent=burst.sent[room],
            qam_points=burst.points[room],
        )

    def _keep_mimo_group(self, streams: Sequence[Stream]) -> None:
        """Store the streams of the round's first MU-MIMO group in the trace, in decoding order.

        Each stream's EVM is weighted as in the column `evm_db`.
        """
        if "team" in self.arrays or not streams:
            return
        self.keep_first(
            team=[each.sensor for each in streams],
            team_bits=[each.bits for each in streams],
            team_filters=[each.filters for each in streams],
            team_evm=[
                np.average(np.abs(each.points - each.sent) ** 2, weights=each.precision + 1e-30)
                for each in streams
            ],
        )
        for turn, each in enumerate(streams[:TRACED_SENSORS]):
            shown = slice(None, None, -(-len(each.points) // _STREAM_POINTS))
            self.arrays[f"team_points_{turn}"] = each.points[shown].copy()
            self.arrays[f"team_sent_{turn}"] = each.sent[shown].copy()

    def keep_estimate(self, sensors: Indices, channels: Gains) -> None:
        """Store the round's first channel estimates [sensors, antennas, subcarriers] in the trace.

        The true channels are stored beside them, for those of the sensors whose pilots were sent.
        """
        self.keep_first(sounded=sensors, known_channel=channels[:, 0])
        if channels.shape[1] > 1:
            self.keep_first(known_gain=np.sum(np.abs(channels) ** 2, axis=1))
        if self.at_pilots is not None and "true_channel" not in self.arrays:
            rows = [
                self.at_pilots[k] for k in self.numbers(sensors).tolist() if k in self.at_pilots
            ]
            truth = np.array(rows, np.complex64).reshape(-1, *channels.shape[1:])
            self.keep_first(true_channel=truth[:, 0])
            if truth.shape[1] > 1:
                self.keep_first(true_channels=truth[:TRACED_SENSORS])

    def keep_truth(self, sensors: Indices, channels: Gains) -> None:
        """Record the true channels [sensors, antennas, subcarriers] during these sensors' pilots,
        for comparison with their estimates."""
        if "true_channel" not in self.arrays:
            latest = dict(zip(sensors.tolist(), channels, strict=True))
            self.at_pilots = (self.at_pilots or {}) | latest

    def keep_fed_back(self, sensors: Indices, channels: Gains) -> None:
        """Store the channels [sensors, subcarriers] that the server feeds back to the sensors.

        They are stored only if `sensors` includes all those of the round's first estimate.
        """
        row_of, sounded = {k: row for row, k in enumerate(sensors)}, self.arrays.get("sounded")
        if sounded is not None and all(k in row_of for k in sounded):
            self.keep_first(fed_back_channel=channels[[row_of[k] for k in sounded]])

    def keep_grid(self, grid: Samples) -> None:
        """Append received OFDM symbols [symbols, subcarriers] to the trace's resource grid.

        The grid is the first antenna's, and holds only the first 256 symbols of the payload.
        """
        first = self._burst_ends[-1]
        self._burst_ends.append(first + len(grid))
        self._append(grid=grid[: max(_GRID_SYMBOLS - first, 0)])

    def keep_server(self, start: int, samples: Samples) -> None:
        """Store a burst [antennas, time] that the server received, up to the trace's size limit."""
        if (room := MAX_SERVER_SAMPLES // len(samples) - start) > 0:
            self.server.append((start, samples[:, :room].copy()))

    def keep_sensor(
        self, sensor: int, start: int, samples: Samples, amplifier_input: Samples | None = None
    ) -> None:
        """Store a burst that a sensor sent, if that sensor is traced, up to the trace's size limit.

        The burst at its amplifier's input gives the emissions beyond the sampled band.
        """
        if sensor in self.followed and (room := MAX_SENSOR_SAMPLES - start) > 0:
            self.sensors.append((sensor, start, samples[:room].copy()))
            if amplifier_input is not None:
                self.amplifier_inputs.append((sensor, start, amplifier_input[:room].copy()))

    @property
    def antennas(self) -> int:
        return len(self.server[0][1]) if self.server else 1

    @property
    def kept_samples(self) -> int:
        """Return the length, in samples, of the server's waveform that the trace holds."""
        return max((start + burst.shape[1] for start, burst in self.server), default=0)

    @property
    def round_samples(self) -> int:
        """Return the length, in samples, that the server's waveform would have with no size
        limit."""
        return max((at + n for _, at, n in self.parts_on_air), default=0)

    @property
    def parts_on_air(self) -> list[tuple[str, int, int]]:
        """Return the parts of the frame that have a waveform. Feedback has one if its control
        messages are simulated."""
        starts = {start for start, _ in self.server}
        return [
            (part, at, n)
            for part, at, n in self.parts
            if part in HEARD_PARTS or (part == "feedback" and at in starts)
        ]

    @property
    def is_cut(self) -> bool:
        """Return whether the trace holds only the start of the server's waveform."""
        return self.kept_samples < self.round_samples

    def numbers(self, positions: Any) -> Indices:
        """Convert sensors' positions in the trace's arrays to their numbers among all sensors."""
        return np.asarray(
            self.arrays["senders"][positions] if "senders" in self.arrays else positions
        )

    def server_waveform(self, antennas: slice = slice(None)) -> Samples:
        """Return the server's received waveform [antennas, time], with silence between bursts."""
        bursts = [(start, burst[antennas]) for start, burst in self.server]
        return _timeline(bursts or [(0, np.zeros((1, 0), np.complex64))])

    def sensor_waveforms(self) -> dict[int, Samples]:
        """Return each traced sensor's transmitted waveform, by the sensor's number."""
        sensors = sorted({sensor for sensor, _, _ in self.sensors})
        return {k: _timeline([each[1:] for each in self.sensors if each[0] == k]) for k in sensors}


def _timeline(bursts: list[tuple[int, Samples]]) -> Samples:
    """Join bursts [..., time] into one waveform, each at its start time, with silence between.

    Windowed bursts overlap a little, and add up there.
    """
    length = max(start + burst.shape[-1] for start, burst in bursts)
    samples = np.zeros((*bursts[0][1].shape[:-1], length), np.complex64)
    for start, burst in bursts:
        samples[..., start : start + burst.shape[-1]] += burst
    return samples
