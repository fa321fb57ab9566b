"""Sending a grant-free burst, and decoding it from its own pilots."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from airpool.mac.digital.grant_free.planning import Demand, Plan
from airpool.mac.digital.grant_free.survey import Survey, known_symbols
from airpool.mac.digital.grant_free.tiles import Places, ageing_errors, laid_out, lmmse_filter
from airpool.mac.frame.batch import FrameBatch
from airpool.mac.frame.link import Link
from airpool.phy.modem.qam import modulate
from airpool.phy.receiver.noise_floor import excised
from airpool.phy.receiver.separation import separated
from airpool.support.arraytypes import Bytes, Features, Floats, Indices, Mask, Samples
from airpool.support.trace import Attempt, QamBurst, Stream

_SAMPLES_AT_ONCE, _MOST_AT_ONCE = 2**21, 32
_ACQUISITION_SYMBOLS, _RANGING_SYMBOLS = 16, 3  # about what is recorded for each sensor
_SHOWN_FILTERS = 32
_ROUND_STEP, _SENSOR_STEP, _BLOCK_STEP = 25033, 4099, 1061  # of the scrambler's seed


def has_exact_csi(link: Link) -> bool:
    """Say whether the server is given channels that hold for a burst, so that it needs no pilots.

    Perfect CSI does not show a burst's own timing error or gain error, or an amplifier's gain.
    """
    rf = link.radios.rf
    hidden = link.timing_jumps or rf.gain_error_db or rf.backoff_db is not None
    return link.sounder.settings.mode == "perfect" and not hidden


class Outcome(NamedTuple):
    """The decoded `blocks` [rounds, sensors, blocks, bytes], a mask of those that `passed` their
    CRC, and the symbols' mean squared `error` [rounds], weighted by their precision."""

    blocks: Bytes
    passed: Mask
    error: Floats


@dataclass(frozen=True)
class _Part:
    """One group's part of one segment.

    It carries the `span` of each member's symbols on the elements `places.data`, and the values
    `pilots` [members, P]. `weights` [members, P, n] take the received pilots to the channels at the
    data, times the data's amplitudes. `scales` [n] whiten noise and estimation error. `floors`
    [members, n] are the errors, over a member's own signal, that are alike at all antennas.
    """

    group: int
    span: slice
    places: Places
    pilots: Samples
    weights: Samples
    scales: Features
    floors: Features


class Burst:
    """The transmitters and the receiver of a planned grant-free burst."""

    def __init__(self, link: Link, survey: Survey, demand: Demand, plan: Plan) -> None:
        self.plan, self.ranging, self._demand = plan, survey.ranging, demand
        self._ofdm, self._turns, radios = link.radios.ofdm, survey.turns, link.radios
        self._segments: list[tuple[int, int, list[_Part]]] = []  # turn, symbols, parts
        for turn in range(len(survey.turns)):
            groups = [number for number, share in enumerate(plan.shares) if share.turn == turn]
            members = np.array([len(plan.shares[number].sensors) for number in groups])
            counts = np.array([plan.shares[number].elements for number in groups])
            passed = np.zeros(len(groups), np.intp)
            for symbols, places in laid_out(plan.tiling, self._ofdm.subcarriers, members, counts):
                parts = [
                    self._part(survey, *own)
                    for own in zip(groups, places, passed.tolist(), strict=True)
                ]
                self._segments.append((turn, symbols, parts))
                passed += [len(own.data) for own in places]
        self._floors = [
            np.hstack([part.floors for part in self._parts_of(group)])
            for group in range(len(plan.shares))
        ]
        self.symbols = len(survey.turns) * plan.tiling.symbols
        symbols = max(plan.tiling.symbols * radios.antennas, _ACQUISITION_SYMBOLS)
        samples = symbols * self._ofdm.symbol_length + 2 * int(radios.longest_propagation_delay)
        if self.ranging:  # Each sensor's probe is recorded at every antenna.
            samples += radios.antennas * _RANGING_SYMBOLS * self._ofdm.symbol_length
        largest = radios.sensors * samples
        self.batch_rounds = min(max(_SAMPLES_AT_ONCE // largest, 1), _MOST_AT_ONCE)

    def _part(self, survey: Survey, group: int, places: Places, passed: int) -> _Part:
        """Prepare a group's pilots and channel estimator for a segment, which follows `passed` of
        its data elements. Those that its code does not need are left out evenly."""
        share, size, boost = self.plan.shares[group], self._ofdm.subcarriers, self.plan.tiling.boost
        used = self._demand.blocks * share.code.symbols
        before = (passed + np.arange(len(places.data) + 1)) * used // share.elements
        data, arrivals = (
            places.data[np.diff(before) > 0],
            share.powers * survey.gains[share.sensors],
        )
        unit = known_symbols(places.pilots.shape, 1 + group) * np.float32(np.sqrt(boost))
        weights = np.zeros((*unit.shape, len(data)), np.complex64)
        noise = np.full(len(data), share.noise)
        floors = np.empty((len(unit), len(data)), np.float32)
        for member, pilots in enumerate(places.pilots):
            if len(pilots):
                snr = boost * arrivals[member] / share.noise
                centred, error = lmmse_filter(survey, size, pilots, data, snr)
                ramp = self._ofdm.delay_response(survey.delays[share.sensors[member]])
                weights[member] = centred * ramp[data % size]
                weights[member] /= (ramp[pilots % size] * unit[member])[:, None]
            else:
                error = ageing_errors(survey, data // size)
            noise += arrivals[member] * error
            common = (error - error.min(initial=1)) * survey.timing_share + survey.leakage
            floors[member] = common * (1 - 1 / survey.channels.shape[3])
        sent = (unit * np.sqrt(share.powers)[:, None]).astype(np.complex64)
        span, scales = slice(before[0], before[-1]), (noise**-0.5).astype(np.float32)
        return _Part(group, span, Places(data, places.pilots), sent, weights, scales, floors)

    def _parts_of(self, group: int) -> list[_Part]:
        """List one group's parts of all segments."""
        return [part for _, _, parts in self._segments for part in parts if part.group == group]

    def carry(self, blocks: Bytes, frames: FrameBatch) -> Outcome:
        """Send the sensors' `blocks` [rounds, sensors, blocks, bytes], and decode them."""
        frames.synchronise(ranging=self.ranging)
        rounds, sensors, numbers = np.ix_(*map(np.arange, blocks.shape[:3]))
        seeds: Indices = _ROUND_STEP * (frames.first_round + rounds) + _SENSOR_STEP * sensors
        seeds = seeds + _BLOCK_STEP * numbers
        sent = [
            share.code.modulate(
                blocks[:, share.sensors].reshape(-1, blocks.shape[3]),
                seeds[:, share.sensors].ravel(),
            ).reshape(frames.rounds, len(share.sensors), -1)
            for share in self.plan.shares
        ]
        decoded, passed = np.empty_like(blocks), np.empty(blocks.shape[:3], bool)
        error, weight = np.zeros((2, frames.rounds))
        received = self._send(sent, frames)
        for group, (share, symbols) in enumerate(zip(self.plan.shares, sent, strict=True)):
            heard, channels = received[group]
            own = self._decode(group, heard, channels, seeds[:, share.sensors])
            decoded[:, share.sensors], passed[:, share.sensors], points, precision, passes = own
            error += (
                (precision * np.abs(points - symbols) ** 2).sum(axis=2).sum(axis=1, dtype=float)
            )
            weight += precision.sum(axis=2).sum(axis=1, dtype=float)
            if frames.is_traced:
                self._show_qam(frames, group, symbols[0], points[0], passed[0])
            if frames.is_traced and group == 0:
                streams = symbols[0], points[0], precision[0], channels[0], passes[0]
                self._show(frames, heard[0], *streams)
        return Outcome(decoded, passed, np.where(weight > 0, error / np.maximum(weight, 1e-300), 1))

    def _send(self, sent: list[Samples], frames: FrameBatch) -> list[tuple[Samples, Samples]]:
        """Send each group's symbols [rounds, members, n] with its pilots, segment by segment.

        For each group it returns what the server heard [rounds, n, antennas] and its estimates of
        the channels [rounds, n, members, antennas], both scaled to errors of unit variance.
        """
        link, rounds, size = frames.link, frames.rounds, self._ofdm.subcarriers
        antennas = link.radios.antennas
        # A burst that has pilots meets exact CSI only while the causes of its errors are sought.
        exact = self._demand.exact_csi or (has_exact_csi(link) and link.is_still)
        heard = [np.empty((rounds, own.shape[2], antennas), np.complex64) for own in sent]
        channels = [np.empty((rounds, *own.shape[:0:-1], antennas), np.complex64) for own in sent]
        amplitudes = [np.sqrt(own.powers, dtype=np.float32)[:, None] for own in self.plan.shares]
        for turn, symbols, parts in self._segments:
            sensors = self._turns[turn]
            grids = np.zeros((rounds, len(sensors), symbols * size), np.complex64)
            rows = [sensors.searchsorted(self.plan.shares[own.group].sensors) for own in parts]
            for part, own in zip(parts, rows, strict=True):
                data = sent[part.group][:, :, part.span] * amplitudes[part.group]
                grids[:, own[:, None], part.places.data] = data
                grids[:, own[:, None], part.places.pilots] = part.pilots
            given = frames.estimate(sensors, feed_back=False).estimated if exact else None
            grid = frames.send(grids.reshape(rounds, len(sensors), symbols, size), sensors)
            clarity = None  # the planned noise's deviation over the measured one
            if (noise := frames.measured_noise) is not None and link.radios.noise:
                grid, clarity = excised(grid, noise), np.sqrt(link.radios.noise / noise)
            grid = grid.reshape(rounds, antennas, -1)
            for part, own in zip(parts, rows, strict=True):
                if given is None:
                    pilots = np.ascontiguousarray(grid[:, :, part.places.pilots].swapaxes(1, 2))
                    estimates = pilots @ part.weights
                else:
                    estimates = given[:, own][..., part.places.data % size]
                    estimates = estimates * amplitudes[part.group][:, None]
                scales = part.scales[None, None]
                if clarity is not None:
                    scales = scales * clarity.reshape(rounds, 1, -1)[..., part.places.data]
                channels[part.group][:, part.span] = np.moveaxis(estimates * scales[:, None], 3, 1)
                values = grid[:, :, part.places.data] * scales
                heard[part.group][:, part.span] = values.swapaxes(1, 2)
        return list(zip(heard, channels, strict=True))

    def _decode(
        self, group: int, heard: Samples, channels: Samples, seeds: Indices
    ) -> tuple[Bytes, Mask, Samples, Features, Indices]:
        """Separate and decode one group's blocks, whose scramblers have these `seeds`
        [rounds, members, blocks].

        With cancellation, the blocks that passed are subtracted and the others tried again, for as
        long as more pass. It returns the blocks, a mask of those that passed, the symbols
        [rounds, members, n] and their precisions as last equalised, and each block's number of
        tries.
        """
        code = self.plan.shares[group].code
        shape = *seeds.shape, code.symbols
        floors = np.broadcast_to(self._floors[group].reshape(shape[1:]), shape)
        blocks = np.zeros((*seeds.shape, -(-code.bits // 8)), np.uint8)
        passed, tries = np.zeros(seeds.shape, bool), np.zeros(seeds.shape, np.intp)
        points, precision = np.zeros(shape, np.complex64), np.zeros(shape, np.float32)
        cancelled, due = np.zeros(shape, np.complex64), ~passed
        # Each path of a list is a chance of an undetected error, so where cancellation may yet help
        # a block, the list is tried only once plain decoding has stalled.
        cancels = self._demand.cancels and seeds.shape[1] > 1
        is_staged = cancels and code.is_polar
        thorough: Mask = np.full((len(seeds), 1, seeds.shape[2]), not is_staged)
        while due.any():
            separated(heard, channels, cancelled, passed, due, points, precision)
            if heard.shape[2] > 1:
                precision[due] /= 1 + precision[due] * floors[due]
            for effort, own in ((False, due & ~thorough), (True, due & thorough)):
                if own.any():
                    blocks[own], passed[own] = code.decode(
                        points[own], precision[own], seeds[own], effort
                    )
            tries += due
            fresh = due & passed
            helped = fresh.any(axis=1, keepdims=True) & cancels
            due = due & ~passed & (helped | ~thorough)
            thorough = np.logical_or(~helped, not is_staged)
            if (fresh := fresh & due.any(axis=1, keepdims=True)).any():
                cancelled[fresh] = code.modulate(blocks[fresh], seeds[fresh])
        flat = *seeds.shape[:2], -1
        return blocks, passed, points.reshape(flat), precision.reshape(flat), tries

    def _show_qam(
        self, frames: FrameBatch, group: int, sent: Samples, points: Samples, passed: Mask
    ) -> None:
        """Keep the traced round's equalised symbols [members, n] of one group, and its outcome."""
        share = self.plan.shares[group]
        for member, sensor in enumerate(share.sensors.tolist()):
            for number, (_, _, parts) in enumerate(self._segments, 1):
                for part in (own for own in parts if own.group == group):
                    shown = part.places.data, sent[member, part.span], points[member, part.span]
                    frames.show(qam=QamBurst(sensor, *shown, len(self._segments) - number))
            blocks = passed.shape[1], int(np.sum(~passed[sensor]))
            frames.show(qam=Attempt(sensor, share.code.order, share.code.rate, *blocks))

    def _show(
        self,
        frames: FrameBatch,
        heard: Samples,
        sent: Samples,
        points: Samples,
        precision: Features,
        channels: Samples,
        tries: Indices,
    ) -> None:
        """Keep the traced round's constellation of the first group's first sensor, and with an
        array that group's streams in decoding order."""
        share = self.plan.shares[0]
        scales = [part.scales for part in self._parts_of(0)]
        labels = np.arange(2**share.code.order) >> np.arange(share.code.order)[:, None] & 1
        frames.show(
            raw_points=heard[:, 0] / np.concatenate(scales),
            equalised_points=points[0],
            ideal_points=modulate(labels[None].astype(np.uint8))[0],
        )
        if heard.shape[1] == 1:
            return
        shown = channels[np.linspace(0, len(channels) - 1, _SHOWN_FILTERS).astype(np.intp)]
        team = []
        for member in np.argsort(tries[:, 0], kind="stable").tolist():
            others = shown[:, tries[:, 0] >= tries[member, 0]].astype(complex)
            covariance = others.swapaxes(1, 2) @ others.conj() + np.eye(heard.shape[1])
            filters = np.asarray(np.linalg.solve(covariance, shown[:, member, :, None])[..., 0])
            own = sent[member], points[member], precision[member]
            team.append(Stream(share.sensors[member], share.code.order, *own, filters))
        frames.show(team=team)
