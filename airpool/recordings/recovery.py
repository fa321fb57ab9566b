"""The pooled vector of an analog server's recording."""

import os
from pathlib import Path

import numpy as np

from airpool.mac.analog.receiver import AnalogReceiver
from airpool.recordings.reading import Recording, read_recording
from airpool.support.arraytypes import Features
from airpool.support.errors import InputError


def pooled_from(recording: Recording) -> Features:
    if not recording.has_receiver:
        raise InputError(
            f"{recording.path}: has no airpool:receiver; give an analog scheme's server recording"
        )
    try:
        receiver = AnalogReceiver.from_json(recording.about["airpool:receiver"])
        bursts = [each for each in recording.annotations if each.get("core:label") == "payload"]
        payload = [
            recording.samples[each["core:sample_start"] :][: each["core:sample_count"]]
            for each in bursts
        ]
        return receiver.pooled(np.concatenate(payload))
    except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise InputError(
            f"{recording.path}: its payload does not fit its airpool:receiver ({error})"
        ) from None


def recover_pooled(recording: str | os.PathLike[str]) -> Features:
    """Run the analog receiver on a server recording, from its samples and metadata alone. Returns
    [N]."""
    return pooled_from(read_recording(Path(recording).expanduser()))
