"""Running a scheme's rounds in episodes, through which the air and both ends' state continue."""

import math
from collections.abc import Hashable

import numpy as np

from airpool.mac.frame.batch import FrameBatch
from airpool.mac.frame.stream.episode import Episode
from airpool.mac.frame.stream.settings import StreamSettings
from airpool.phy.air.medium import Air, SimulatedMedium
from airpool.simulation.running.readings import Readings
from airpool.support.streams import Streams
from airpool.support.trace import Trace


class Episodes:
    """The episode that one scheme is in. Round n is number n mod `rounds` of episode n // `rounds`.

    Rounds must come in rising order. If the first is not its episode's first, it meets the air as
    it is by then, and starts cold. `streams` is the parent of the rounds' random streams.
    """

    def __init__(self, settings: StreamSettings, streams: Streams) -> None:
        self._settings, self._streams = settings, streams
        self._key: Hashable = None
        self._number = -1

    def open(
        self, medium: SimulatedMedium, number: int, trace: Trace | None
    ) -> tuple[Air, Episode]:
        """Move on to the round with this `number`, and return its air and both ends' state."""
        radios, (episode, place) = medium.radios, divmod(number, self._settings.rounds)
        # A round that has failed may be run again, and then starts cold too.
        key = episode, radios.sensors, radios.drive, radios.rf
        if self._key != key or number <= self._number:
            self._air = medium.open([self._streams.child("episode", episode)], trace)
            self._episode, self._key = Episode(episode), key
        due = round(place * self._settings.period_ms * 1e-3 * radios.ofdm.sample_rate_hz)
        gap, self._number = self._episode.begin(due), number
        if place:
            self._air.advance(gap, [self._streams.child(number)], self._settings.drift_ppb)
        return self._air, self._episode

    def close(self, frames: FrameBatch, readings: Readings) -> None:
        """End the round, and add the stream's columns to its `readings`.

        A round that had to wait for the one before it counts that time in its latency.
        """
        clock, columns = frames.clock, readings.columns
        per_sample = 1e3 / frames.link.radios.ofdm.sample_rate_hz
        samples = int(clock.now[0])
        air_ms = np.full(1, (samples + clock.acquisition + clock.tracking) * per_sample)
        if frames.lock is None:  # An analytical baseline queues too.
            air_ms = columns["latency_ms"]
            samples = math.floor(air_ms[0] / per_sample)
        self._episode.end(samples, frames.misses_sensors)
        waiting_ms = np.full(1, self._episode.waited * per_sample)
        columns["latency_ms"] = columns["latency_ms"] + waiting_ms
        columns["tracking_ms"] = np.full(1, clock.tracking * per_sample)
        columns["waiting_ms"], columns["air_ms"] = waiting_ms, air_ms
