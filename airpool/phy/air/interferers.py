"""The true interferers: their waveforms, bursts, carriers and fading in each round."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from airpool.phy.air.draws import RoundDraws
from airpool.phy.air.oscillators import Offsets
from airpool.phy.air.propagation import Propagation
from airpool.phy.air.superposition import propagate_each
from airpool.phy.channel.array import ONE_ANTENNA, ServerSettings
from airpool.phy.channel.fading import Fading
from airpool.phy.channel.models import open_fading
from airpool.phy.channel.settings import ChannelSettings
from airpool.phy.interference.settings import InterferenceSettings
from airpool.phy.interference.waveforms import waveform_of
from airpool.phy.modem.ofdm import Ofdm
from airpool.phy.radios import Radios
from airpool.support.arraytypes import Floats, Indices, Mask, Samples
from airpool.support.errors import located
from airpool.support.settings import leaves
from airpool.support.streams import Streams

_MODELS = leaves(InterferenceSettings.model_fields["channel"].annotation)
_JUDGED_SYMBOLS = 2048
_SHAPING_KEYS = (
    "kind",
    "offset_hz",
    "bandwidth_hz",
    "subcarrier_spacing_hz",
    "path",
    "format",
    "sample_rate_hz",
    "oscillator_ppm",
)


@dataclass(frozen=True)
class Interferer:
    """What is true of one interferer in every round: one period of its `waveform`, and the models
    of its fading towards the server and towards the sensors."""

    name: str
    settings: InterferenceSettings
    waveform: Samples
    to_server: Fading
    to_sensors: Fading

    @property
    def carrier_offset_hz(self) -> float:
        """Return the part of its frequency offset that the waveform does not already have."""
        return self.settings.offset_hz * (self.settings.kind == "tone")

    def mean_powers(self, ofdm: Ofdm) -> Floats:
        """Return its power on each subcarrier over the noise, averaged over time and fading."""
        count = min(math.ceil(len(self.waveform) / ofdm.symbol_length), _JUDGED_SYMBOLS)
        starts = np.arange(count) * len(self.waveform) // count  # all through a recording
        time = np.add.outer(starts, np.arange(ofdm.symbol_length)).ravel()
        samples = self.waveform[time % len(self.waveform)]
        turns = np.exp(2j * np.pi * self.carrier_offset_hz / ofdm.sample_rate_hz * time)
        grid = ofdm.demodulate((samples * turns).astype(np.complex64))
        return np.asarray(
            np.mean(np.abs(grid) ** 2, axis=0) * self.settings.inr * self.settings.duty
        )


def open_interferers(
    tables: Mapping[str, InterferenceSettings],
    ofdm: Ofdm,
    channel: ChannelSettings,
    server: ServerSettings,
    waveforms: dict[Hashable, Samples] | None = None,
) -> tuple[Interferer, ...]:
    """Build a scenario's interferers. Their fading has the delay spread and speed of `channel`.

    Their `waveforms` are taken from that store, or added to it.
    """
    waveforms = {} if waveforms is None else waveforms
    shared = {"k_factor_db", "delay_spread_ns", "speed_mps", "carrier_hz"}
    found = []
    for number, (name, own) in enumerate(tables.items()):
        model = own.channel or (channel.model if channel.model in _MODELS else "rayleigh")
        fading = ChannelSettings(model=model, **channel.model_dump(include=shared))
        array = server.model_copy(update={"directions_deg": own.direction_deg})
        with located(f"interference.{name}"):
            models = (open_fading(fading, ofdm, 1, each) for each in (array, ONE_ANTENNA))
            shape = (getattr(own, each) for each in _SHAPING_KEYS)
            key = number, ofdm.settings, channel.carrier_hz, *shape
            if key not in waveforms:
                waveforms[key] = waveform_of(own, ofdm, channel.carrier_hz, number)
            found.append(Interferer(name, own, waveforms[key], *models))
    return tuple(found)


def planned_noise_factor(interferers: Sequence[Interferer], ofdm: Ofdm) -> float:
    """Return the factor by which the known interferers raise the noise that designs allow for.

    It is the geometric mean over the subcarriers, which keeps the capacity at a high SNR. So a tone
    counts for little, since a receiver can do without its subcarriers.
    """
    known = [each.mean_powers(ofdm) for each in interferers if each.settings.known]
    return float(np.exp(np.mean(np.log1p(sum(known)))))


class DrawnInterferer:
    """One interferer during the rounds of these random `streams`, readable at any frame time.

    Each round enters its waveform at a random place, and has its own carrier error and fading.
    """

    keeps_symbols_cyclic = True  # It is added to the samples of the sum, however that was formed.

    def __init__(self, interferer: Interferer, radios: Radios, streams: Sequence[Streams]) -> None:
        self._interferer, self._radios, settings = interferer, radios, interferer.settings
        self._streams = [each.child("interferer", interferer.name) for each in streams]
        rngs = [each.generator() for each in self._streams]
        place, slot, error, phase = np.array([rng.random(4) for rng in rngs]).T
        self._seeds = np.array([rng.integers(2**63) for rng in rngs], np.uint64)
        self._slot_samples = settings.burst_ms * 1e-3 * radios.ofdm.sample_rate_hz
        self._first_sample, self._first_slot = (place * len(interferer.waveform)).astype(int), slot
        offset_hz = (2 * error - 1) * settings.oscillator_ppm * 1e-6 * radios.carrier_hz
        self._frequency = (offset_hz + interferer.carrier_offset_hz) / radios.ofdm.sample_rate_hz
        self._phase, self._propagations = phase, dict[str, Propagation]()

    def add_at_server(self, heard: Samples, rounds: Indices, begins: Floats) -> None:
        """Add it to the server's recordings [n, antennas, time], which are of these `rounds` [n]
        and begin at these frame times."""
        self._add("server", heard, rounds, rounds, begins, np.zeros((2, len(rounds))))

    def add_at_sensors(self, heard: Samples, links: Indices, begins: Floats, own: Offsets) -> None:
        """Add it to the recordings [links, time] of sensors whose oscillators cause the offsets
        `own`. Links are numbered as in `RoundDraws`."""
        rounds, turning = links // self._radios.sensors, np.array([own.frequency, own.phase])
        self._add("sensors", heard[:, None], links, rounds, begins, turning)

    def _propagation(self, end: str) -> Propagation:
        """Return the channels to the "server" or to the "sensors", which are drawn when needed."""
        if end not in self._propagations:
            interferer, settings = self._interferer, self._interferer.settings
            gains = np.full(1, self._radios.noise * settings.inr)
            if end == "sensors":
                gains = gains.repeat(self._radios.sensors) * 10 ** (settings.sensor_gain_db / 10)
            fading = interferer.to_server if end == "server" else interferer.to_sensors
            radios = replace(self._radios, path_gains=gains, doppler_hz=fading.doppler_hz)
            draws = RoundDraws([each.child(end) for each in self._streams], len(gains))
            self._propagations[end] = Propagation(radios, fading, draws)
        return self._propagations[end]

    def _add(
        self,
        end: str,
        heard: Samples,
        links: Indices,
        rounds: Indices,
        begins: Floats,
        turning: Floats,
    ) -> None:
        """Send it through these links' channels into recordings [links, antennas, time].

        `turning` [2, links] is the receivers' own frequency and phase, in radians.
        """
        fading, length = self._interferer.to_server, heard.shape[2]
        margin = fading.taps_of_paths.shape[1] + abs(fading.first_tap)
        first = np.floor(begins).astype(np.int64) - margin
        on = self._is_on(rounds, first, length + 2 * margin)
        if on is not None and not on.any():
            return
        sent = self._samples(self._first_sample[rounds] + first, length + 2 * margin)
        cycles = (self._phase[rounds] + self._frequency[rounds] * begins) % 1
        frequency, phase = 2 * np.pi * np.array([self._frequency[rounds], cycles]) + turning
        delay = np.full(len(links), -float(margin))
        paths = self._propagation(end).paths(
            links,
            begins,
            length,
            Offsets(delay, 0 * delay, frequency, phase),
            uplink=True,
            ofdm_symbols=False,
        )
        propagate_each(sent if on is None else sent * on, paths, heard)

    def _samples(self, firsts: Indices, count: int) -> Samples:
        """Return `count` samples of the repeating waveform from each of these places on."""
        waveform, samples = self._interferer.waveform, np.empty((len(firsts), count), np.complex64)
        firsts = firsts % len(waveform)
        wraps = firsts + count > len(waveform)
        if not wraps.all():
            windows = np.lib.stride_tricks.sliding_window_view(waveform, count)
            samples = windows[np.where(wraps, 0, firsts)]
        for row in np.flatnonzero(wraps).tolist():
            samples[row] = waveform.take(np.arange(firsts[row], firsts[row] + count), mode="wrap")
        return samples

    def _is_on(self, rounds: Indices, firsts: Indices, count: int) -> Mask | None:
        """Return a mask [n, count] of the samples at which it is on, or None if it always is.

        Each slot's state is a hash of its number, so that any time can be read in any order.
        """
        if (duty := self._interferer.settings.duty) == 1:
            return None
        places = self._first_slot[rounds] + firsts / self._slot_samples
        slots = np.floor(places)[:, None] + np.arange(math.ceil(count / self._slot_samples) + 1)
        states = _uniform(self._seeds[rounds, None], slots.astype(np.int64)) < duty
        ends = np.ceil((slots + 1 - places[:, None]) * self._slot_samples).clip(0, count)
        lengths = np.diff(ends, prepend=0).astype(np.intp)
        return np.repeat(states.ravel(), lengths.ravel()).reshape(len(rounds), count)


def _uniform(seeds: NDArray[np.uint64], counters: NDArray[np.int64]) -> Floats:
    """Return the uniform numbers in [0, 1) that SplitMix64 has at these places of its streams."""
    x = seeds + counters.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray((x >> np.uint64(11)) * 2.0**-53)
