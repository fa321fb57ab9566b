"""Finding frames in a recording with the sensors' own synchroniser."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from airpool.phy.modem import preamble
from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from airpool.phy.receiver import synchroniser
from airpool.recordings.reading import Recording
from airpool.support.arraytypes import Floats, Samples
from airpool.support.errors import InputError

_DEFAULT_OFFSET_HZ = 70e3


@dataclass(frozen=True)
class Frames:
    """`starts` are in the recording's samples; `metric` is at `metric_rate_hz`."""

    name: str
    starts: Floats
    offsets_hz: Floats
    metric: Floats
    metric_rate_hz: float


def _candidates(recording: Recording, wanted: str) -> dict[str, preamble.Preamble]:
    try:
        ofdm = Ofdm(OfdmSettings(**recording.about.get("airpool:ofdm", {})))
        ours = preamble.beacon(
            ofdm, float(recording.about.get("airpool:largest_offset_hz", _DEFAULT_OFFSET_HZ))
        )
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{recording.path}: its airpool:ofdm describes no beacon ({error})"
        ) from None
    known = {"airpool": ours, "802.11a": preamble.wifi()}
    if wanted == "auto" and "airpool:ofdm" in recording.about:
        wanted = "airpool"
    return known if wanted == "auto" else {wanted: known[wanted]}


def _at_rate(recording: Recording, rate_hz: float) -> tuple[Samples, float]:
    """The samples at (nearly) this rate, and the factor by which their rate changed."""
    ratio = Fraction(rate_hz / recording.sample_rate_hz).limit_denominator(500)
    if not 1 / 100 <= ratio <= 4:
        raise InputError(
            f"{recording.path}: at {recording.sample_rate_hz:g} samples a second it cannot hold a "
            f"{rate_hz / 1e6:.4g} MS/s preamble; the rate is in hertz, as in --sample-rate 20e6"
        )
    if ratio == 1:
        return recording.samples, 1.0
    from scipy.signal import resample_poly

    return resample_poly(recording.samples, ratio.numerator, ratio.denominator).astype(
        np.complex64
    ), float(ratio)


def find_frames(recording: Recording, wanted: str = "auto") -> Frames:
    """With "auto", the preamble that finds most frames."""
    results = []
    for name, known in _candidates(recording, wanted).items():
        samples, ratio = _at_rate(recording, known.ofdm.sample_rate_hz)
        found, rate_hz = synchroniser.scan(samples, known), recording.sample_rate_hz * ratio
        metric = np.abs(synchroniser.timing_metric(samples[None], known)[0])
        results.append(
            Frames(name, found.start / ratio, found.frequency * rate_hz, metric, rate_hz)
        )
    return max(results, key=lambda frames: len(frames.starts))
