"""Tests of whether a file's taps are a model's delay line, a noisy measurement or an inverse FFT.

`shares` are, for some of the file's links, each tap's power over that of the strongest tap.
"""

import math
from typing import NamedTuple

import numpy as np

from airpool.phy.channel.records import Reading
from airpool.support.arraytypes import Floats

FEWEST_TAPS = 16
PADDING_ZEROS = 4
FAINT = 10**-2.5
_STRONG = 0.02
_MOST_SCATTERED = 64
_MOST_DECAY_DB = 4.0
_LEAD_IN_TAPS = 8


class _Ends(NamedTuple):
    """The mean relative power of records' first two taps, middle and last eight taps."""

    first: float
    second: float
    middle: float
    last: Floats


def _ends(shares: list[Floats]) -> _Ends | None:
    """Return the mean relative power at the start, middle and end of impulse responses.

    It is None unless most of them are long enough to tell.
    """
    ends = [
        [*share[:2], np.median(share[len(share) // 4 : -len(share) // 4]), *share[-8:]]
        for share in shares
        if len(share) >= FEWEST_TAPS
    ]
    if 2 * len(ends) <= len(shares):
        return None
    means = np.mean(ends, axis=0)
    return _Ends(means[0], means[1], means[2], means[3:])


def has_precursors_at_end(shares: list[Floats]) -> bool:
    """Return whether impulse responses seem to wrap around, as those from an inverse FFT do.

    They do if, after a quiet middle, the last taps rise toward a pulse at the start.
    """
    if (ends := _ends(shares)) is None:
        return False
    last = ends.last
    rising = 0 < last[-3] < last[-2] < last[-1] and last[-2:].mean() > 2 * last[:4].mean()
    joined = ends.second > 0 and ends.first > last[-1] / 10
    return bool(rising and joined and ends.middle < min(_STRONG, last[-1] / 5))


def is_dense(share: Floats) -> bool:
    """Return whether most taps of an impulse response are non-zero, with no long run of zeros.

    Noise and the tails of pulses make it so.
    """
    longest_run = np.diff(np.flatnonzero(np.r_[1, share, 1])).max() - 1
    return bool(np.mean(share > 0) > 0.5 and longest_run < max(PADDING_ZEROS, len(share) / 8))


def start_at_once(shares: list[Floats]) -> bool:
    """Return whether impulse responses typically have a strong tap among their first two.

    A model's delay line does, whereas a sounder records some noise before the first path.
    """
    return bool(np.median([share[:2].max() for share in shares]) > _STRONG)


def surely_level_out(shares: list[Floats]) -> bool:
    """Return whether impulse responses clearly end in a flat floor rather than go on decaying.

    The decay must have ended by the last quarter, beyond what chance could fake. The quieter half
    of the record must also be level, which the gaps between clusters of paths are not.
    """
    eighths = np.array([[part.mean() for part in np.array_split(share, 8)] for share in shares])
    eighths = np.maximum(eighths, 1e-300)
    quieter_db = np.sort(10 * np.log10(eighths).mean(axis=0))[:4]
    third_db, last_db = 10 * np.log10(eighths[:, 4::2] + eighths[:, 5::2]).mean(axis=0)
    error_db = 10 / math.log(10) * math.sqrt(sum(8 / len(each) for each in shares)) / len(shares)
    return bool(
        third_db - last_db + 2 * error_db < _MOST_DECAY_DB
        and np.ptp(quieter_db) < _MOST_DECAY_DB + 2 * error_db
    )


def may_be_rician(shares: list[Floats]) -> bool:
    """Return whether impulse responses could be Rician: a direct path and a short, strong tail."""
    direct = all(share[0] == 1 and len(share) <= _MOST_SCATTERED for share in shares)
    return direct and bool(np.median([len(share) * np.median(share) for share in shares]) > 0.05)


def report_as_written(shares: list[Floats], reading: Reading) -> None:
    """Note that a file's taps were kept as written, and warn if they look wrapped or noisy."""
    if (ends := _ends(shares)) is None:
        return
    reading.notes.append("Every tap was kept as a path.")
    if reading.circular is None and min(ends.first, ends.last[-1]) > max(100 * ends.middle, FAINT):
        (reading.warnings if ends.middle else reading.notes).append(
            "The last taps were read as late echoes. If they wrap around to before the first, "
            "save circular = 1 in the file."
        )
    lead_ins = [np.count_nonzero(share[: (share > _STRONG).argmax()]) for share in shares]
    if reading.has_noise_floor is None and np.median(lead_ins) > _LEAD_IN_TAPS:
        reading.warnings.append(
            "The responses start with faint taps, which were kept as paths since no noise floor "
            "could be seen. If they are noise, save has_noise_floor = 1 in the file."
        )
