"""Taps from a file: a delay line that is used as written, or a record whose paths must be found.

A sounder's record has noise in every tap, and an inverse FFT has pulses whose tails fill it and
wrap around. As written, either would be a channel as long as the record.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from airpool.phy.channel import records, tone_faults
from airpool.phy.channel import tap_evidence as evidence
from airpool.phy.channel.noise_shape import find_paths_over_noise
from airpool.phy.channel.path_search import DEPTH, Found, Noise, find_paths, longest_gap, stacked
from airpool.phy.channel.records import Reading
from airpool.phy.channel.tap_evidence import FAINT, FEWEST_TAPS, PADDING_ZEROS
from airpool.phy.modem.ofdm import Ofdm
from airpool.support.arraytypes import Floats, Gains, Indices, Mask

_FEWEST_FOR_A_FLOOR = 32
_ROUNDING, _ABOVE_ROUNDING = 1e-12, 1e-10  # of the strongest tap's power
_WELL_FITTED = 1e-4
_EDGE_CELLS, _ECHO_CELLS, _PRECURSOR_CELLS = 3, 6, 8


@dataclass(frozen=True)
class _Group:
    """The impulse responses of the links `rows`, which have one length.

    `taps` is [links, taps], without padding.
    """

    rows: Indices
    taps: Gains

    @property
    def length(self) -> int:
        return int(self.taps.shape[1])


def paths_of_taps(
    taps: Gains, padding: Mask, rate_hz: float, ofdm: Ofdm, reading: Reading
) -> tuple[Gains, Floats]:
    """Convert a file's impulse responses [links, taps] to path gains and delays [links, paths].

    Delays are in the file's taps. A clean delay line is kept as written, or rotated if it wraps
    around. Records that hold noise or the tails of pulses are searched for their paths.
    """
    taps, padding = _without_rounding_error(taps, reading), _at_every_antenna(padding, reading)
    live = np.flatnonzero(taps.any(axis=1))
    sample = live[records.probed(len(live))]
    whole = _groups(taps[sample], padding[sample])
    wraps = reading.circular
    if wraps is None:
        wraps = evidence.has_precursors_at_end(_shares(whole)) or _has_guard_band(whole)
    if not wraps:
        padding = _at_every_antenna(padding | _zero_padding(taps), reading)
    probes = _groups(taps[sample], padding[sample])
    noisy = _needs_search(probes, wraps, rate_hz, ofdm, reading)
    if noisy is None and not wraps:
        evidence.report_as_written(_shares(whole), reading)
        return taps, np.broadcast_to(np.arange(float(taps.shape[1])), taps.shape)

    groups = _groups(taps, padding)
    if noisy is None:
        paths = [(group.taps, _rotated_delays(group)) for group in groups]
        (reading.notes if reading.circular else reading.warnings).append(
            "The last taps were read as coming before the first, as an inverse FFT leaves them. "
            "If they are late echoes, save circular = 0 in the file."
        )
    else:
        paths = _searched(groups, noisy, rate_hz, ofdm, reading)
    found_gains, found_delays = (stacked(list(part)) for part in zip(*paths, strict=True))
    gains = np.zeros((len(taps), found_gains.shape[1]), np.complex128)
    delays, rows = np.zeros(gains.shape), np.concatenate([group.rows for group in groups])
    gains[rows], delays[rows] = found_gains, found_delays
    if noisy is not None:
        lengths = (~padding).sum(axis=1)
        periods = np.where(lengths < FEWEST_TAPS, 2 * FEWEST_TAPS, lengths)  # short ones stay
        delays = records.in_same_period(delays, gains != 0, periods, reading.antennas)
    return gains, delays


def _at_every_antenna(padding: Mask, reading: Reading) -> Mask:
    """Return a mask of the taps that are padding at all of their sensor's antennas.

    A sensor's records must start together, or the delays between its antennas would be lost.
    """
    shared = padding.reshape(-1, reading.antennas, padding.shape[1]).all(axis=1)
    return np.repeat(shared, reading.antennas, axis=0)


def _without_rounding_error(taps: Gains, reading: Reading) -> Gains:
    """Return impulse responses with the taps that are mere rounding error set to zero.

    An FFT leaves such tiny values where there should be zeros.
    """
    power = np.abs(taps) ** 2
    peak = power.max(axis=1, keepdims=True)
    tiny = (power > 0) & (power < _ROUNDING * peak)
    mostly_tiny = (tiny.sum(axis=1) > (power > 0).sum(axis=1) / 2)[:, None]
    if reading.has_noise_floor is False or not mostly_tiny.any():
        return taps
    reading.notes.append("Taps over 100 dB under the strongest were cut as rounding error.")
    return np.where(mostly_tiny & (power < _ABOVE_ROUNDING * peak), 0, taps)


def _zero_padding(taps: Gains) -> Mask:
    """Return a mask of the runs of zeros that pad the ends of each impulse response.

    A short run may be quantised noise, and does not count.
    """
    before = np.cumsum(taps != 0, axis=1) == 0
    after = np.cumsum(taps[:, ::-1] != 0, axis=1)[:, ::-1] == 0
    first, last = (
        run & (run.sum(axis=1, keepdims=True) >= PADDING_ZEROS) for run in (before, after)
    )
    return np.asarray(first | last)


def _groups(taps: Gains, padding: Mask) -> list[_Group]:
    """Strip the padding from impulse responses, and group them by the length that is left.

    Links whose taps are all zero are in no group.
    """
    starts, lengths = padding.argmin(axis=1), (~padding).sum(axis=1) * taps.any(axis=1)
    groups = []
    for length in np.unique(lengths[lengths > 0]):
        rows = np.flatnonzero(lengths == length)
        groups.append(_Group(rows, taps[rows[:, None], starts[rows, None] + np.arange(length)]))
    return groups


def _shares(groups: list[_Group]) -> list[Floats]:
    """Return, for each link, the power of each tap relative to its strongest tap."""
    powers = [np.abs(taps) ** 2 for group in groups for taps in group.taps]
    return [power / power.max() for power in powers]


def _has_guard_band(groups: list[_Group]) -> bool:
    """Return whether impulse responses are the inverse FFT of tones with an empty guard band.

    The guard band is looked for at half the sample rate.
    """
    if len(groups) > 1 or (length := groups[0].length) < FEWEST_TAPS:
        return False
    power = np.abs(scipy.fft.fft(groups[0].taps)) ** 2
    guard = power[:, length // 2 - 1 : length // 2 + 2]
    empty = (guard < _ROUNDING * power.max(axis=1, keepdims=True)).all()
    return bool(empty) and all(evidence.is_dense(share) for share in _shares(groups))


def _search(group: _Group, noisy: bool, rate_hz: float, ofdm: Ofdm, reading: Reading) -> Found:
    """Find the paths in impulse responses of one length, by searching their frequency responses."""
    length = group.length
    reach = records.fitted_reach(rate_hz / length, length, ofdm)
    bins = np.arange(-min(reach, length // 2), min(reach, (length - 1) // 2) + 1)
    response = scipy.fft.fft(group.taps)[:, bins]
    power = np.abs(response) ** 2
    # An inverse FFT of subcarriers has nothing at DC or in the guard bands.
    measured = (power >= _ROUNDING * power.max(axis=1, keepdims=True)).any(axis=0)
    if measured.sum() < FEWEST_TAPS // 2:
        measured[:] = True
    response, bins = response[:, measured], bins[measured]
    offsets_hz = bins * (rate_hz / length)
    response, usable = tone_faults.without_faults(response, bins, offsets_hz, rate_hz, reading)
    if noisy:
        return find_paths_over_noise(response[:, usable], bins[usable])
    return find_paths(response[:, usable], bins[usable], Noise.NONE)


def _needs_search(
    probes: list[_Group], wraps: bool, rate_hz: float, ofdm: Ofdm, reading: Reading
) -> bool | None:
    """Decide from a sample of a file's impulse responses whether to search them for paths.

    It returns None if the taps are to be used as written, True for a search down to a noise floor,
    and False for a search without one. Doubtful cases add a warning to `reading`.
    """
    if reading.has_noise_floor:
        return True
    if reading.has_noise_floor is False and not wraps:
        return None
    fewest = FEWEST_TAPS if wraps else _FEWEST_FOR_A_FLOOR
    dense = [len(share) >= fewest and evidence.is_dense(share) for share in _shares(probes)]
    if 2 * sum(dense) <= len(dense):
        return None
    probes = [group for group in probes if group.length >= fewest]
    shares, unreported = _shares(probes), replace(reading, notes=[])
    finds = [_search(group, True, rate_hz, ofdm, unreported) for group in probes]
    links = [(found, link) for found in finds for link in range(len(found.gains))]
    pairs = list(zip(links, shares, strict=True))
    fitted = np.median([found.rest[link].sum() for found, link in links]) < _WELL_FITTED
    like_a_model = not wraps and evidence.start_at_once(shares)

    if reading.has_noise_floor is None:
        level = records.is_level([records.between_paths(*link, share) for link, share in pairs])
        floor = records.has_floor(finds) or (fitted and level)
        if floor and not like_a_model:
            return True
        if floor and evidence.surely_level_out(shares) and not evidence.may_be_rician(shares):
            return True
        if records.is_smoothed(finds):
            reading.warnings.append(
                "The responses end in taps that may be smoothed noise from before the first path, "
                "but were kept as late paths. If they are noise, save has_noise_floor = 1 in the "
                "file, and if not, has_noise_floor = 0."
            )
        elif level and (floor or len(shares[0]) > 2 * _FEWEST_FOR_A_FLOOR):
            reading.warnings.append(
                "The responses have an even tail, which was kept as scattered paths. If it is "
                "noise, save has_noise_floor = 1 in the file, and if not, has_noise_floor = 0."
            )
    if not fitted:
        return None
    # Taps that count as written but are far from every path: pulses' tails, or a faint lead-in.
    strays = [
        np.mean(
            ((share > 10 * DEPTH * share.sum()) | (np.maximum.accumulate(share) <= DEPTH))
            & ~records.beside_paths(*link, len(share))
        )
        for link, share in pairs
    ]
    return False if wraps or np.mean(strays) > 1 / 8 else None


def _searched(
    groups: list[_Group], noisy: bool, rate_hz: float, ofdm: Ofdm, reading: Reading
) -> list[tuple[Gains, Floats]]:
    """Search each group of impulse responses for paths, and return their gains and delays in taps.

    Paths that wrapped around a record's end are put first, and `reading` is told. Very short
    records stay as written.
    """
    paths, finds, moved, doubtful = [], [], 0, 0
    for group in groups:
        if group.length < FEWEST_TAPS:
            paths.append((group.taps, np.indices(group.taps.shape, float)[1]))
            continue
        found = _without_edge_echoes(_search(group, noisy, rate_hz, ofdm, reading), group)
        cell = 1 / found.rest.shape[1]
        first, gap = longest_gap(found.turns, found.gains != 0)
        if not reading.circular:
            unwrapped = reading.circular is False or gap < 0.5
            first = np.where(unwrapped, 1 - _EDGE_CELLS * cell, first)
        turns = first + (found.turns - first) % 1
        crosses = np.where(found.gains != 0, turns, 0).max(axis=1) >= 1
        moved += int(np.sum(crosses & (first[:, 0] < 1 - _EDGE_CELLS * cell)))
        doubtful += int(np.sum(crosses & (first[:, 0] < 1 - _PRECURSOR_CELLS * cell)))
        paths.append((found.gains, turns * group.length))
        finds.append(found)
    if finds:
        records.report_cut(finds, noisy, reading)
    if moved:
        (reading.warnings if doubtful and not reading.circular else reading.notes).append(
            f"In {moved:,} responses, paths near the record's end were read as coming before "
            "those at its start. If they are late echoes, save circular = 0 in the file."
        )
    return paths


def _without_edge_echoes(found: Found, group: _Group) -> Found:
    """Remove the false paths that a search finds at the two ends of a recorded impulse response.

    The ends cut off the tails of its pulses, which looks like a faint path there.
    """
    cells = np.minimum(found.turns, 1 - found.turns) * found.rest.shape[1]
    at_edge, power = cells < _ECHO_CELLS, np.abs(found.gains) ** 2
    alone = ~((power > FAINT * found.power[:, None]) & (cells < _PRECURSOR_CELLS)).any(axis=1)
    ends = np.abs(group.taps[:, [range(5), range(-5, 0)]]) ** 2
    tails = np.median(ends, axis=2).max(axis=1)
    false = alone & ((power * at_edge).max(axis=1) < 8 * tails)
    return replace(found, gains=np.where(at_edge & false[:, None], 0, found.gains))


def _rotated_delays(group: _Group) -> Floats:
    """Return tap delays for wrapped impulse responses, counted from their quietest part."""
    smooth = scipy.ndimage.uniform_filter1d(
        np.mean(_shares([group]), axis=0), max(1, group.length // 4), mode="wrap"
    )
    delays = (np.arange(group.length) - smooth.argmin()) % group.length
    return np.broadcast_to(delays.astype(float), group.taps.shape)
