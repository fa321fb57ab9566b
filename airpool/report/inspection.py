"""The files that `airpool inspect` writes: the frames that it found, and figures of them."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from airpool.recordings.frames import Search
from airpool.recordings.levels import levelled
from airpool.report.saving import save_figure
from airpool.report.spectra import draw_spectrum
from airpool.report.style import COLOURS
from airpool.support.arraytypes import Features
from airpool.support.errors import InputError
from airpool.support.files import replacing, write_json
from airpool.support.iq_files.recording import Recording

FORMAT_VERSION = 1  # of frames.json
_METRIC_POINTS = 3000


def write_inspection(
    recording: Recording,
    search: Search,
    clipped: int,
    pooled: Features | None,
    warnings: list[str],
    folder: Path,
) -> None:
    """Write the results of inspecting a recording into `folder`.

    These are figures of its spectrum, timing metric and carrier offsets, frames.json, and
    pooled.npy if a pooled vector was recovered. `clipped` is the number of clipped samples. A
    pooled.npy that airpool did not write is never replaced.
    """
    if (folder / "pooled.npy").exists() and not (folder / "frames.json").exists():
        raise InputError(
            f"{folder}: holds a pooled.npy that is not airpool's; choose another --out"
        )
    (folder / "pooled.npy").unlink(missing_ok=True)  # It is from an earlier inspection.
    frames, antennas = search.frames, len(recording.antennas)
    which = f"antenna {recording.channel} of {antennas}" * (antennas > 1)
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
        ax.set_title(
            f"frames with the {frames.name} preamble: {len(times_ms)}{which and ', at '}{which}"
        )

    def offset(ax: Axes) -> None:
        ax.plot(times_ms, frames.offsets_hz / 1e3, "o", color=COLOURS[0], clip_on=False)
        ax.set(xlabel="time (ms)", ylabel="carrier offset (kHz)", xlim=span_ms, title=which)

    def spectrum(ax: Axes) -> None:
        draw_spectrum(ax, levelled(recording.samples), recording.sample_rate_hz, color=COLOURS[0])
        ax.set_title(which)

    save_figure(folder / "spectrum", spectrum)
    save_figure(folder / "timing", timing)
    save_figure(folder / "offset", offset)
    listed = [
        {"start_sample": float(start), "offset_hz": float(hz)}
        for start, hz in zip(frames.starts, frames.offsets_hz, strict=True)
    ]
    write_json(
        folder / "frames.json",
        {
            "format_version": FORMAT_VERSION,
            "preamble": frames.name,
            "first_sample": recording.first_sample,
            **({"antenna": recording.channel} if which else {}),
            "dc_offset_db": search.dc_offset_db,
            "clipped_samples": clipped,
            "tried": search.tried,
            "warnings": warnings,
            "frames": listed,
        },
    )
    if pooled is not None:
        with replacing(folder / "pooled.npy") as partial:
            np.save(partial, pooled)
