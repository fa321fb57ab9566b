"""What tap records and frequency responses share: the test for a noise floor, delays that repeat,
and the account of what was cut."""

import math
from dataclasses import dataclass, field

import numpy as np

from airpool.phy.channel.path_search import Found, Noise
from airpool.phy.modem.ofdm import Ofdm
from airpool.support.arraytypes import Floats, Indices, Mask

PROBED_LINKS = 128  # enough to tell what kind of file it is
_FITTED_BINS = 160  # on each side, where the file has them and the scenario's band has fewer
_BESIDE_CELLS = 2
_FEWEST_FREE_CELLS = 12
_LEVEL_DB, _TAIL_DB = 1.0, 5.0
_HIGH_FLOOR, _MUCH_CUT = 1e-2, 1e-3


@dataclass(frozen=True)
class Reading:
    """The options that a channel file states, and the notes and warnings gathered in reading it.

    An option is None if the file does not state it. Each run of `antennas` consecutive records
    belongs to one sensor, and shares one time base.
    """

    circular: bool | None
    has_noise_floor: bool | None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    antennas: int = 1


def probed(links: int, most: int = PROBED_LINKS) -> Indices:
    """Return the indices of at most `most` links, evenly spread, as a sample of a channel file."""
    return np.unique(np.linspace(0, links - 1, most).astype(np.intp))


def band_edge_hz(ofdm: Ofdm) -> float:
    """Return how far the outermost used subcarrier lies from the carrier, in hertz."""
    return float(np.abs(ofdm.bins).max() * ofdm.spacing_hz)


def fitted_reach(spacing_hz: float, span_bins: int, ofdm: Ofdm) -> int:
    """Return how many of a file's frequency bins on each side of the carrier paths are fitted to.

    The outermost fifth of a file's span is where filters roll off, so it counts only if the
    scenario uses it.
    """
    needed = math.ceil(min(band_edge_hz(ofdm) / spacing_hz - 1e-6, span_bins))
    return max(needed, min(_FITTED_BINS, int(0.4 * span_bins)))


def beside_paths(found: Found, link: int, count: int) -> Mask:
    """Return a mask of the delays that are close to any of the paths found for one link.

    It covers `count` delays, evenly spread over the period.
    """
    turns = found.turns[link, found.gains[link] != 0]
    apart = np.abs((np.arange(count)[:, None] / count - turns + 0.5) % 1 - 0.5).min(axis=1)
    return np.asarray(apart * found.rest.shape[1] <= _BESIDE_CELLS)


def between_paths(found: Found, link: int, power: Floats) -> Floats:
    """Return the entries of a link's power delay profile that lie away from its paths.

    `power` is at evenly spread delays. The result starts from the first path that was found, and
    wraps around.
    """
    start = -int(found.turns[link, 0] * len(power))
    return np.roll(power, start)[~np.roll(beside_paths(found, link, len(power)), start)]


def is_level(stretches: list[Floats]) -> bool:
    """Return whether the power between paths is a flat noise floor, not a decaying tail."""
    long = [each for each in stretches if len(each) >= _FEWEST_FREE_CELLS]
    if 2 * len(long) <= len(stretches):
        return False
    quarters = [[part.mean() for part in np.array_split(each, 4)] for each in long]
    levels_db = 10 * np.log10(np.maximum(quarters, 1e-300)).mean(axis=0)
    error_db = 10 / math.log(10) * math.sqrt(sum(8 / len(each) for each in long)) / len(long)
    slack_db = min(3 * error_db, 6.0)
    return bool(
        abs(levels_db[2] - levels_db[3]) < _LEVEL_DB + slack_db
        and levels_db[1] - levels_db[2:].mean() < 2 * _LEVEL_DB + slack_db
        and levels_db[0] - levels_db[2:].mean() < _TAIL_DB + slack_db
    )


def stands_out(found: Found) -> Mask:
    """Return, for each link, whether its paths are stronger than noise could give by chance."""
    return found.faintest < 1


def is_smoothed(finds: list[Found]) -> bool:
    """Return whether most links' noise was found to be smoothed across tones, rather than white."""
    smoothed = sum(len(found.gains) for found in finds if found.noise is Noise.SMOOTHED)
    return 2 * smoothed > sum(len(found.gains) for found in finds)


def has_floor(finds: list[Found]) -> bool:
    """Return whether path searches show that the measured responses have a noise floor.

    Most links' paths must stand out, and what is left must be level or smoothed noise.
    """
    if np.concatenate([stands_out(found) for found in finds]).mean() < 0.5:
        return False
    return is_smoothed(finds) or is_level(
        [between_paths(found, *each) for found in finds for each in enumerate(found.rest)]
    )


def in_same_period(delays: Floats, used: Mask, periods: Floats | float, antennas: int) -> Floats:
    """Shift ambiguous path delays by whole periods, so that each sensor's antennas line up.

    `delays` [links, paths] are known only up to whole `periods` [links]. Those of each sensor's
    antennas are moved to where their first paths lie together.
    """
    first = np.where(used, delays, np.inf).min(axis=1).reshape(-1, antennas)
    live = np.isfinite(first)
    first = np.where(live, first, 0)
    apart = first - np.take_along_axis(first, live.argmax(axis=1, keepdims=True), axis=1)
    return np.asarray(delays - (np.round(apart.ravel() / periods) * periods)[:, None])


def report_cut(finds: list[Found], noisy: bool, reading: Reading) -> None:
    """Add notes and warnings to `reading` on the noise floor and the power that paths leave out."""
    floor, faintest = (
        np.concatenate([getattr(found, name) for found in finds]) for name in ("floor", "faintest")
    )
    rest = np.concatenate([found.rest.sum(axis=1) for found in finds])
    cut = float(np.mean(rest / (1 + rest)))
    left_out = f"{100 * cut:.2g} % of the power in the band"
    if not noisy:
        (reading.warnings if cut > _MUCH_CUT else reading.notes).append(
            f"No noise floor was cut. Each response was resolved into paths, which leave out "
            f"{left_out}."
        )
        return
    if is_smoothed(finds):
        reading.notes.append(
            "Its noise is strongest near the paths, as when a receiver smooths across tones, so "
            "the floor was measured just before the first path. If that is part of the channel, "
            "save has_noise_floor = 0 in the file."
        )
    low, usual, high = 10 * np.log10(np.maximum(np.percentile(floor, [5, 50, 95]), 1e-30))
    reading.notes.append(
        f"Each response was cut to the paths above its own noise floor, which lies at {usual:.0f} "
        f"dB of their power ({low:.0f} to {high:.0f} dB in 90 % of responses). That leaves out "
        f"{left_out}."
    )
    if np.median(faintest) > _HIGH_FLOOR:
        reading.warnings.append(
            f"The noise floor is high: paths under about {10 * np.log10(np.median(faintest)):.0f} "
            "dB of a response's power may have been cut with it. If the floor is part of the "
            "channel, save has_noise_floor = 0 in the file."
        )
    if lost := sum(int(np.sum(~stands_out(found))) for found in finds):
        reading.warnings.append(
            f"In {lost:,} of {len(floor):,} responses no path stands clear of the noise. Each "
            "keeps its strongest peaks, which may be noise."
        )
