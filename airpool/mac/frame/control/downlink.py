"""The server's control burst: pilots, a common message for all, and each sensor's own message."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from airpool.kernels import kernel
from airpool.mac.frame.control import formats
from airpool.phy.channel.fading import Profile
from airpool.phy.modem.messages import CONTENTS, MessageCode
from airpool.phy.modem.preamble import chirp
from airpool.phy.radios import ClockCorrection, Medium, Radios
from airpool.phy.receiver.smoothing import Smoother
from airpool.support.arraytypes import Floats, Indices, Mask, Samples
from airpool.support.trace import Trace

_TIMING_ERROR = 0.6  # samples, RMS, of a sensor's lock on its strongest path
_SAMPLES_AT_ONCE = 2**18
_LOUDER = 1.5  # A symbol with this much more energy than the pilots has met an interferer.


class Messages(NamedTuple):
    """The contents of one burst in each round.

    `own` [rounds, sensors] are the bits of each sensor's message. The `common` message has so many
    bits, and must reach the sensors that are `addressed` [rounds, sensors]. The server chooses the
    codes from the power `gains` [rounds, sensors, some subcarriers] that it expects.
    """

    own: Indices
    common: Indices
    addressed: Mask
    gains: Floats


class _Layout(NamedTuple):
    """Where each round's messages lie. Column 0 of `code` and `first` [rounds, 1 + sensors] is the
    common message. `code` indexes `codes`, or is −1, and `first` counts data elements."""

    codes: list[MessageCode]
    code: Indices
    first: Indices
    elements: Indices  # of each of `codes`
    symbols: Indices  # [rounds]


class Downlink:
    """The format of the server's control bursts, for sensors with this RMS frequency error.

    Messages follow one another on the data elements, each spread over the whole band. The common
    message comes first, and tells the lengths of the others. A sensor finds its length by trying
    those that it may have. Only the right one can pass the CRC, so only that one is simulated.

    `weights` [antennas, subcarriers] are the cyclic delays with which the server's antennas send,
    as they do the beacon.
    """

    def __init__(
        self,
        radios: Radios,
        profile: Profile,
        weights: Samples,
        span: int,
        drift_hz: float,
        fixed_efficiency: float | None,
    ) -> None:
        self._radios, self._ofdm, self._fixed = radios, radios.ofdm, fixed_efficiency
        ofdm, self._snr = radios.ofdm, radios.downlink_power / max(radios.noise, 1e-30)
        weakest = min(self._snr * float(radios.path_gains.min()), 1e6)
        spacing = formats.pilot_spacing(radios, profile, drift_hz, weakest, may_close=True)
        self._run, self._close, self._distortion = spacing
        self._repeats = formats.pilot_repeats(weakest)
        self._smoother = Smoother(
            ofdm,
            np.arange(ofdm.subcarriers),
            profile,
            np.arange(-span, span + 1.0),
            _TIMING_ERROR,
            min(self._snr * float(radios.path_gains.max()), 1e3) * self._repeats,
        )
        lead = max(ofdm.prefix - profile.delays.max(), 0) // 2
        usual = profile.delays[profile.powers.argmax()]
        self._early = int(min(max(lead + usual, ofdm.prefix // 4), ofdm.prefix))
        self._precoder = weights * np.float32(math.sqrt(radios.downlink_power))
        self._pilots = chirp(ofdm.subcarriers)
        stride = round(0.382 * ofdm.subcarriers)
        while math.gcd(stride, ofdm.subcarriers) != 1:
            stride += 1
        self._tones = np.arange(ofdm.subcarriers) * stride % ofdm.subcarriers

    def symbols_for(self, elements: Any) -> Indices:
        """Return the OFDM symbols of bursts with so many data elements, with their pilots."""
        data = -(-np.asarray(elements) // self._ofdm.subcarriers)
        return np.asarray(data + (-(-data // self._run) + (data > 0) * self._close) * self._repeats)

    def capacities(self, gains: Floats) -> Floats:
        """Return what each modulation carries [orders, ...] to sensors with these power `gains`
        [..., subcarriers], whose own estimates of them are noisy and age."""
        snr = np.clip(gains * self._snr, 1e-9, 1e9)
        mean = snr.mean(axis=-1, keepdims=True)
        error = self._smoother.error_share(mean * self._repeats) / self._repeats
        # The estimate lacks what its error holds, and that error adds to the noise.
        known = snr * np.maximum(1 - error / mean, 0.05)
        return formats.capacities(known / (1 + error + self._distortion * mean))

    def usual_elements(self, bits: int, gains: Floats) -> float:
        """Return the data elements of a message of so many bits, with its check, over these power
        `gains` [subcarriers]."""
        ladder = formats.ladder(bits, self._fixed)
        return float(ladder.elements[ladder.shortest(self.capacities(gains[None]))[0]])

    def _lay_out(self, messages: Messages, most_symbols: float) -> _Layout:
        """Choose each message's code, and place the messages one after another. A common message
        that would make the burst longer than `most_symbols` gets the longest code that fits."""
        own, common, addressed, gains = messages
        carried = np.zeros((3, *own.shape))
        if not self._fixed:
            carried[:, addressed] = self.capacities(gains[addressed])
        codes: dict[MessageCode, int] = {}
        code = np.full((len(own), 1 + own.shape[1]), -1)

        def numbered(ladder: formats.Ladder, rungs: Indices) -> list[int]:
            return [codes.setdefault(ladder.codes[each], len(codes)) for each in rungs.tolist()]

        sent = addressed.any(axis=1)
        for bits in set(common[sent].tolist()):
            rows = np.flatnonzero(sent & (common == bits))
            ladder = formats.ladder(bits + formats.SEARCHED_CHECK_BITS, self._fixed)
            rungs = ladder.shortest(carried[:, rows].reshape(3, -1)).reshape(len(rows), -1)
            fitting = int(np.count_nonzero(self.symbols_for(ladder.elements) <= most_symbols))
            slowest = np.minimum((rungs * addressed[rows]).max(axis=1), max(fitting - 1, 0))
            code[rows, 0] = numbered(ladder, slowest)
        for bits in set(own[addressed].tolist()) - {0}:
            alike = addressed & (own == bits)
            ladder = formats.ladder(bits + formats.CHECK_BITS, self._fixed)
            code[:, 1:][alike] = numbered(ladder, ladder.shortest(carried[:, alike]))
        elements = np.array([*(each.elements for each in codes), 0])
        ends = elements[code].cumsum(axis=1)
        symbols = self.symbols_for(ends[:, -1])
        return _Layout(list(codes), code, ends - elements[code], elements, symbols)

    def send(
        self,
        messages: Messages,
        medium: Medium,
        clocks: ClockCorrection,
        listening: Mask,
        sensors: Indices,
        start: Indices,
        trace: Trace | None,
        most_symbols: float = math.inf,
    ) -> tuple[Mask, Mask, Indices]:
        """Send a burst in each round from the frame time `start` [rounds]. Return who decoded its
        common message, who decoded their own too [rounds, sensors], and its OFDM symbols [rounds].

        Of the `sensors` that may be addressed, those that are `listening` [rounds, sensors] record
        it on their `clocks`.
        """
        layout = self._lay_out(messages, most_symbols)
        hearing = messages.addressed & listening
        # A reception is one sensor's attempt at one message. They are sorted by their codes.
        wanted = np.stack([hearing, hearing & (layout.code[:, 1:] >= 0)])
        is_own, rounds, sensor = np.nonzero(wanted)
        column = is_own * (sensor + 1)
        order = np.argsort(layout.code[rounds, column], kind="stable")
        rounds, sensor, column = rounds[order], sensor[order], column[order]
        code, first = layout.code[rounds, column], layout.first[rounds, column]
        ends = np.append(0, layout.elements[code].cumsum())
        points, precision = np.empty(ends[-1], np.complex64), np.empty(ends[-1], np.float32)
        row_of, place_of = np.empty(len(start), np.intp), np.zeros(hearing.shape[1], np.intp)
        place_of[sensors] = np.arange(len(sensors))
        for batch in self._batches(layout.symbols, len(sensors)):
            samples = self._modulate(layout, batch)
            if trace:
                trace.keep_server(int(start[0]), samples[0])
            heard = medium.downlink_to_locked(
                samples, start[batch], batch, sensors, clocks, self._early
            )
            row_of[:], row_of[batch] = -1, np.arange(len(batch))
            spans = np.stack([row_of[rounds], place_of[sensor], first, ends[:-1], ends[1:]], 1)
            self._equalise(heard, spans, points, precision)
        edges = code.searchsorted(np.arange(len(layout.codes) + 1)).tolist()
        arrived = np.empty(len(code), bool)
        for each, low, high in zip(layout.codes, edges, edges[1:], strict=False):
            if high > low:
                part = slice(ends[low], ends[high])
                contents = column[low:high] % CONTENTS
                arrived[low:high] = each.arrives(points[part], precision[part], contents)
        decoded = np.stack([hearing, hearing])
        decoded[np.sign(column), rounds, sensor] = arrived
        return decoded[0], decoded[0] & decoded[1], layout.symbols

    def _batches(self, symbols: Indices, sensors: int) -> list[Indices]:
        """Group the rounds whose bursts are equally long, in batches that stay in cache."""
        batches = []
        for count in sorted(set(symbols.tolist()) - {0}):
            alike = np.flatnonzero(symbols == count)
            step = max(_SAMPLES_AT_ONCE // (count * self._ofdm.symbol_length * sensors), 1)
            batches += [alike[first : first + step] for first in range(0, len(alike), step)]
        return batches

    def _modulate(self, layout: _Layout, rounds: Indices) -> Samples:
        """Return the server's samples [rounds, antennas, time] of some equally long bursts."""
        size, symbols = self._ofdm.subcarriers, int(layout.symbols[rounds[0]])
        is_data = _symbols(symbols, self._run, self._repeats, self._close)[1]
        data = np.empty((len(rounds), len(is_data), size), np.complex64)
        data[:, -1] = self._pilots  # as padding, so that every symbol has the same power
        codes, firsts = layout.code[rounds].tolist(), layout.first[rounds].tolist()
        for flat, own, places in zip(data.reshape(len(rounds), -1), codes, firsts, strict=True):
            for column, (number, first) in enumerate(zip(own, places, strict=True)):
                if number >= 0:
                    points = layout.codes[number].points[column % CONTENTS]
                    flat[first : first + len(points)] = points
        grids = np.empty((len(rounds), symbols, size), np.complex64)
        grids[...] = self._pilots
        grids[:, is_data[:, None], self._tones] = data
        samples = np.zeros(
            (len(rounds), len(self._precoder), symbols * self._ofdm.symbol_length), np.complex64
        )
        for antenna in np.flatnonzero(self._precoder[:, 0]).tolist():
            precoder = np.broadcast_to(self._precoder[antenna], (len(rounds), size))
            samples[:, antenna] = self._ofdm.modulate(grids, precoder)
        return samples

    def _equalise(self, heard: Samples, spans: Indices, points: Samples, precision: Any) -> None:
        """Estimate each sensor's channel and noise from its samples [rounds, sensors, time], and
        write the equalised `points` of its messages with their `precision`."""
        grids, period = self._ofdm.demodulate(heard, self._early), self._run + self._repeats
        starts = _symbols(grids.shape[2], self._run, self._repeats, self._close)[0]
        pilots = grids.take(starts, axis=2)
        for repeat in range(1, self._repeats):
            pilots = pilots + grids.take(starts + repeat, axis=2)
        pilots = pilots * (self._pilots.conj() / np.float32(self._repeats))
        channels, noise = self._smoother(pilots.reshape(len(grids), -1, grids.shape[3]))
        energy = np.vecdot(grids, grids).real / np.float32(grids.shape[3])
        before = energy[..., np.arange(grids.shape[2]) // period * period]
        excess = np.where(energy > _LOUDER * before, energy - before, np.float32(0))
        _equalise(
            grids,
            channels.reshape(pilots.shape),
            noise.reshape(pilots.shape) * np.float32(self._repeats),
            excess,
            self._tones,
            starts + (self._repeats - 1) / 2,
            self._run,
            self._repeats,
            spans,
            points,
            precision,
        )


@functools.lru_cache(256)
def _symbols(symbols: int, run: int, repeats: int, close: bool) -> tuple[Indices, Indices]:
    """Return the numbers of the OFDM symbols at which a burst's pilots begin, and of its data."""
    end = symbols - repeats * close
    starts = np.array([*range(0, end, run + repeats), *[end] * close])
    return starts, np.flatnonzero(np.arange(end) % (run + repeats) >= repeats)


@kernel
def _equalise(
    grids: Any,
    channels: Any,
    noise: Any,
    excess: Any,
    tones: Any,
    times: Any,
    run: int,
    repeats: int,
    spans: Any,
    points: Any,
    precision: Any,
) -> None:
    """Gather and equalise the data elements of each reception.

    A row of `spans` has its round (or −1), its sensor, its first data element, and the ends of its
    part of `points`. `excess` [rounds, sensors, symbols] is added to the `noise` of the pilots.
    The `channels` at the pilots' `times` are joined by straight lines, and the last is held.
    """
    for reception in range(len(spans)):
        row, sensor, at = spans[reception, 0], spans[reception, 1], spans[reception, 3]
        if row < 0:
            continue
        data, place = divmod(spans[reception, 2], len(tones))
        while at < spans[reception, 4]:
            count, part = min(len(tones) - place, spans[reception, 4] - at), data // run
            symbol = data + (part + 1) * repeats
            heard, gains = grids[row, sensor, symbol], channels[row, sensor, part]
            variances, more = noise[row, sensor, part], excess[row, sensor, symbol]
            following = min(part + 1, len(times) - 1)
            later, span = channels[row, sensor, following], times[following] - times[part]
            along = np.float32((symbol - times[part]) / span if span else 0.0)
            own, out, trust = tones[place:], points[at:], precision[at:]
            for i in range(count):
                tone = np.uintp(own[i])
                step = later[tone] - gains[tone]
                gain = gains[tone] + complex(step.real * along, step.imag * along)
                power = gain.real * gain.real + gain.imag * gain.imag + np.float32(1e-30)
                matched, inverse = heard[tone] * gain.conjugate(), np.float32(1) / power
                out[i] = complex(matched.real * inverse, matched.imag * inverse)
                trust[i] = power / (variances[tone] + more)
            at, data, place = at + count, data + 1, 0
