"""Finding frames in a recording with the sensors' own synchroniser, and drawing what it saw."""

from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from airpool.arraytypes import Floats, Samples
from airpool.errors import InputError
from airpool.files import replacing, write_json
from airpool.phy import preamble, synchroniser
from airpool.phy.ofdm import Ofdm, OfdmSettings
from airpool.report.recordings import FORMAT_VERSION, Recording, pooled_from
from airpool.report.signals import draw_spectrum
from airpool.report.style import COLOURS, save_figure

_DEFAULT_OFFSET_HZ = 70e3
_METRIC_POINTS = 3000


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


def write_inspection(recording: Recording, frames: Frames, folder: Path) -> None:
    times_ms = 1e3 * frames.starts / recording.sample_rate_hz
    span_ms = (0, 1e3 * len(recording.samples) / recording.sample_rate_hz)

    def timing(ax: Axes) -> None:
        step = 1 + len(frames.metric) // _METRIC_POINTS
        peaks = np.pad(frames.metric, (0, -len(frames.metric) % step)).reshape(-1, step).max(axis=1)
        ax.plot(
            np.arange(len(peaks)) * step * 1e3 / frames.metric_rate_hz,
            peaks,
            color=COLOURS[0],
            linewidth=0.6,
        )
        ax.plot(times_ms, np.full(len(times_ms), 1.06), "v", color=COLOURS[1], clip_on=False)
        ax.set(xlabel="time (ms)", ylabel="timing metric", xlim=span_ms, ylim=(0, 1.1))
        ax.set_title(f"frames with the {frames.name} preamble: {len(times_ms)}")

    def offset(ax: Axes) -> None:
        ax.plot(times_ms, frames.offsets_hz / 1e3, "o", color=COLOURS[0], clip_on=False)
        ax.set(xlabel="time (ms)", ylabel="carrier offset (kHz)", xlim=span_ms)

    save_figure(
        folder / "spectrum",
        lambda ax: draw_spectrum(ax, recording.samples, recording.sample_rate_hz, color=COLOURS[0]),
    )
    save_figure(folder / "timing", timing)
    save_figure(folder / "offset", offset)
    listed = [
        {"start_sample": float(start), "offset_hz": float(hz)}
        for start, hz in zip(frames.starts, frames.offsets_hz, strict=True)
    ]
    write_json(
        folder / "frames.json",
        {"format_version": FORMAT_VERSION, "preamble": frames.name, "frames": listed},
    )
    if recording.has_receiver:
        with replacing(folder / "pooled.npy") as partial:
            np.save(partial, pooled_from(recording))
