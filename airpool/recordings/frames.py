"""Finding frames in a recording with the sensors' own synchroniser."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from airpool.phy.modem import preamble
from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from airpool.phy.receiver import short_beacons, synchroniser
from airpool.recordings.levels import levelled, without_dc
from airpool.support.arraytypes import Floats, Samples
from airpool.support.errors import InputError
from airpool.support.iq_files.recording import Recording

_DEFAULT_OFFSET_HZ = 70e3
_LEAST_RATIO, _MOST_RATIO = 1 / 100, 4  # of a preamble's rate to the recording's


@dataclass(frozen=True)
class Frames:
    """The frames that a search for the preamble `name` found in a recording.

    `starts` are in the recording's samples, and `offsets_hz` are the frames' carrier frequency
    offsets. `metric` is the timing metric over the whole recording, sampled at `metric_rate_hz`.
    """

    name: str
    starts: Floats
    offsets_hz: Floats
    metric: Floats
    metric_rate_hz: float


@dataclass(frozen=True)
class Search:
    """The outcome of searching a recording for several kinds of preamble.

    `frames` are those of the preamble that was found most often, and `others` counts the frames of
    the rest. `tried` has a line of text on each preamble. `dc_offset_db` is the power of the DC
    offset that was removed, over that of the remaining signal, or None if there was none.
    """

    frames: Frames
    others: dict[str, int]
    tried: tuple[str, ...]
    dc_offset_db: float | None


def _beacon(recording: Recording) -> preamble.Preamble:
    """Return airpool's beacon preamble for the OFDM settings in a recording's metadata, or for the
    default ones if it gives none."""
    try:
        ofdm = Ofdm(OfdmSettings(**recording.about.get("airpool:ofdm", {})))
        return preamble.beacon(
            ofdm, float(recording.about.get("airpool:largest_offset_hz", _DEFAULT_OFFSET_HZ))
        )
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"{recording.name}: its airpool:ofdm describes no beacon ({error})"
        ) from None


def _candidates(recording: Recording, wanted: str) -> dict[str, preamble.Preamble]:
    """Return the preambles to search a recording for, by name.

    `wanted` is one name, or "auto". That means airpool's own if the metadata gives its OFDM
    settings, and otherwise every known preamble.
    """
    known: dict[str, Callable[[], preamble.Preamble]] = {
        "airpool": lambda: _beacon(recording),
        "802.11a": preamble.wifi,
        "802.11p": lambda: preamble.wifi(10e6),
    }
    if wanted == "auto" and "airpool:ofdm" in recording.about:
        wanted = "airpool"
    return {name: make() for name, make in known.items() if wanted in ("auto", name)}


def _scan(name: str, known: preamble.Preamble, samples: Samples, rate_hz: float) -> Frames:
    """Resample a recording to a preamble's sample rate, and return every frame found with it.

    Frames of airpool may also open with the lean frame's short beacon.
    """
    # The nearest ratio of small numbers, which over the preamble's length is within half a sample.
    ratio = Fraction(known.ofdm.sample_rate_hz / rate_hz).limit_denominator(
        max(500, len(known.samples))
    )
    if ratio != 1:
        from scipy.signal import resample_poly

        samples = resample_poly(samples, ratio.numerator, ratio.denominator).astype(np.complex64)
    found, rate_hz = synchroniser.scan(samples, known), rate_hz * ratio
    metric = np.abs(synchroniser.timing_metric(samples[None], known)[0])
    start, frequency = found.start, found.frequency
    if name == "airpool" and (short := preamble.short_beacon(known.ofdm, known.range_hz)):
        lean = short_beacons.scan(samples, short)
        if len(lean.start):
            order = np.argsort(start := np.append(start, lean.start))
            start, frequency = start[order], np.append(frequency, lean.frequency)[order]
            own = np.abs(synchroniser.timing_metric(samples[None], short)[0])
            metric = np.maximum(metric, own)
    return Frames(name, start / float(ratio), frequency * rate_hz, metric, rate_hz)


def _outcome(frames: Frames, known: preamble.Preamble, rate_hz: float) -> str:
    """Return a phrase that tells the user how the search for one preamble went: how many frames it
    found, and what may have kept it from finding any."""
    if len(frames.metric) + known.short_length <= len(known.samples):
        return "longer than the recording"
    outcome = (
        f"{len(frames.starts)} found within ±{known.range_hz / 1e3:.0f} kHz of the centre; the "
        f"timing metric peaks at {frames.metric.max():.2f} and must pass "
        f"{synchroniser.CANDIDATE_METRIC}"
    )
    if (bandwidth_hz := known.ofdm.settings.bandwidth_hz) > rate_hz:
        outcome += f"; its {bandwidth_hz / 1e6:.4g} MHz are wider than the recording"
    return outcome


def find_frames(recording: Recording, wanted: str = "auto") -> Search:
    """Search a recording for preambles, and return each frame's start and carrier offset.

    A DC offset is removed first. `wanted` names the preamble. With "auto", a recording whose
    metadata gives airpool's OFDM settings is searched for airpool's beacon, and any other for every
    known preamble that its sample rate can hold.
    """
    samples, dc_offset_db = without_dc(levelled(recording.samples))
    rate_hz, results, tried = recording.sample_rate_hz, [], []
    candidates = _candidates(recording, wanted)
    for name, known in candidates.items():
        ofdm, outcome = known.ofdm, "not tried, being too far from the recording's rate"
        ratio = ofdm.sample_rate_hz / rate_hz
        if _LEAST_RATIO <= ratio <= _MOST_RATIO:
            results.append(_scan(name, known, samples, rate_hz))
            outcome = _outcome(results[-1], known, rate_hz)
        tried.append(
            f"{name} ({ofdm.sample_rate_hz / 1e6:.4g} MS/s, FFT {ofdm.fft_size}): {outcome}"
        )
    if not results:
        listed = ", ".join(
            f"{name} at {known.ofdm.sample_rate_hz / 1e6:.4g} MS/s"
            for name, known in candidates.items()
        )
        raise InputError(
            f"{recording.name}: at {rate_hz:g} samples a second it cannot hold a preamble "
            f"({listed}); the rate is in hertz, as in --sample-rate 20e6"
        )
    best = max(results, key=lambda frames: len(frames.starts))
    others = {each.name: len(each.starts) for each in results if each is not best}
    return Search(best, {name: n for name, n in others.items() if n}, tuple(tried), dc_offset_db)
