"""The downlink to sensors that are locked, and so listen on their corrected clocks."""

from collections.abc import Sequence

import numpy as np

from airpool.kernels.elementary import fill_normal_rows
from airpool.phy.air.medium import Air, SimulatedMedium
from airpool.phy.air.oscillators import Offsets
from airpool.phy.air.superposition import _propagate
from airpool.phy.radios import ClockCorrection
from airpool.support.arraytypes import Indices, Samples
from airpool.support.streams import Streams
from airpool.support.trace import Trace


class ListeningAir(Air):
    """The medium with a downlink on which each round has a burst of its own."""

    def __init__(
        self, medium: SimulatedMedium, streams: Sequence[Streams], trace: Trace | None
    ) -> None:
        super().__init__(medium, streams, trace)
        self._streams, self._bursts = streams, np.zeros(len(streams), np.intp)

    def downlink_to_locked(
        self,
        samples: Samples,
        sent: Indices,
        rounds: Indices,
        sensors: Indices,
        clocks: ClockCorrection,
        early: int,
    ) -> Samples:
        links, length = self._links[rounds[:, None], sensors].ravel(), samples.shape[2]
        own, start = self._oscillators, sent.repeat(len(sensors))
        index, error = own._index_in_correction[links], own._error[links]
        origin, slowed = clocks.origin.take(index), clocks.frequency_correction.take(index)
        begins = (origin - own._counter[links] + (start - early) * (1 + slowed)) / (1 + error)
        rate, turns = (error - slowed) / (1 + slowed), -2 * np.pi * self._radios.cycles_per_sample
        drift, phase = rate / (1 + rate), turns * rate * begins - own._phase[links]
        offsets = Offsets(start + own._delay[links] - begins, drift, turns * drift, phase)
        paths = self._propagation.paths(
            links, begins, length, offsets, uplink=False, ofdm_symbols=False
        )
        self._bursts[rounds] += 1
        seeds = [Streams.seeds([self._streams[r]], "control", self._bursts[r]) for r in rounds]
        heard = np.empty((len(rounds), len(sensors), length), np.complex64)
        rows = heard.view(np.float32).reshape(len(rounds), -1)
        fill_normal_rows(np.concatenate(seeds), rows, (self._radios.noise / 2) ** 0.5)
        for antenna in np.flatnonzero(samples[0].any(axis=1)).tolist():
            at = paths.at(antenna)
            for row, out in enumerate(heard):
                _propagate(samples[row, antenna, None], at, row * len(out), len(out), out[:, None])
        for each in self._interferers:
            each.add_at_sensors(heard.reshape(len(links), length), links, begins, offsets)
        if own.has_phase_noise:
            heard *= own.phase_noise(links, begins, length).conj().reshape(heard.shape)
        return self._front_end.digitise(heard)
