"""The `inspect` command, once its recording is open."""

from pathlib import Path

import numpy as np

from airpool.cli import terminal
from airpool.recordings.frames import Search, find_frames
from airpool.recordings.levels import clipped_samples
from airpool.recordings.recovery import pooled_from
from airpool.report.inspection import write_inspection
from airpool.support.errors import InputError
from airpool.support.iq_files.recording import Recording

_BEACON_NOTE = (
    "In a run's recording only some antennas send the beacon, each a few samples later than the "
    "last; antenna 0 marks the frame's start."
)


def inspect_recording(recording: Recording, preamble: str, out: Path) -> None:
    """Find the frames in a recording, decode its pooled vector if it describes a receiver, save the
    results in `out`, and print them.

    A payload that cannot be decoded raises `InputError`, but only after the frames are reported.
    """
    search, clipped = find_frames(recording, preamble), clipped_samples(recording)
    warnings, recovery, refusal = list(recording.warnings), None, None
    if clipped:
        warnings.append(
            f"{clipped:,} samples ({100 * clipped / recording.antennas.size:.3g} %) clip; lower "
            "the receiver's gain."
        )
    if recording.has_receiver:
        try:
            recovery = pooled_from(recording)
        except InputError as error:
            refusal = error
    if recovery and recovery.doubt:
        warnings.append(
            f"pooled.npy is unverified: {recovery.doubt}. It is right only if the samples are "
            "sound, and aligned and scaled as airpool:receiver expects."
        )
    write_inspection(
        recording, search, clipped, recovery.pooled if recovery else None, warnings, out
    )

    each = f", from each of {len(recording.antennas)} antennas" * (recording.array is not None)
    terminal.say(
        f"{len(recording.samples):,} samples of {recording.datatype} at "
        f"{recording.sample_rate_hz / 1e6:.4g} MS/s{each}."
    )
    _show_frames(recording, search)
    terminal.remarks(_notes(recording, search), warnings)
    if recovery and not recovery.doubt:
        terminal.say(f"Recovered the pooled vector: {out / 'pooled.npy'}")
    terminal.say(f"Saved in {out}")
    if refusal:
        raise refusal


def _is_later_antenna(recording: Recording) -> bool:
    """Tell whether the chosen channel of a recording is an array's antenna other than the first."""
    return recording.array is not None and recording.channel > 0


def _show_frames(recording: Recording, search: Search) -> None:
    """Print the start and carrier offset of each frame found in a recording. If there is none,
    print what was tried and what to check."""
    found = search.frames
    if len(found.starts) == 0:
        terminal.say("Frames found: 0. Tried:")
        for line in search.tried:
            terminal.say(f"  {line}")
        advice = "the format, the sample rate, the tuning, and that I and Q are not swapped."
        if _is_later_antenna(recording):
            terminal.say(f"{_BEACON_NOTE} Try --channel 0. If that finds none, check {advice}")
        else:
            terminal.say(f"Check {advice}")
        return
    terminal.say(f"Frames found: {len(found.starts)} ({found.name} preamble).")
    rows = [
        [f"{start:z.1f}", f"{offset:z.0f}"]
        for start, offset in zip(found.starts, found.offsets_hz, strict=True)
    ]
    terminal.table(["start sample", "offset Hz"], rows, 0)
    terminal.say(f"Mean carrier offset: {np.mean(found.offsets_hz) / 1e3:z.2f} kHz.")


def _notes(recording: Recording, search: Search) -> list[str]:
    """Return notes that help the user read the frames found in a recording: on other preambles, the
    antenna that was searched, a removed DC offset, and where sample indices start."""
    notes = [
        f"It also holds {count} frames of {name}; --preamble {name} lists them."
        for name, count in search.others.items()
    ]
    if recording.array is not None:
        notes.append(
            f"Frames and figures are antenna {recording.channel}'s; --channel chooses another."
            + " The pooled vector is from all antennas." * recording.has_receiver
        )
    if _is_later_antenna(recording) and len(search.frames.starts):
        notes.append(_BEACON_NOTE)
    if search.dc_offset_db is not None:
        notes.append(
            f"A DC offset of {search.dc_offset_db:+z.1f} dB, relative to the rest, was removed "
            "before the search."
        )
    if recording.first_sample:
        notes.append(
            f"Starts count from the file's first sample; add its core:offset, "
            f"{recording.first_sample:,}, for SigMF's indices."
        )
    return notes
