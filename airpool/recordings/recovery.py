"""Recovering the pooled vector from the server's recording of an analog or energy scheme."""

import hashlib
import json
import math
import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from airpool.mac.analog.receiver import AnalogReceiver
from airpool.phy.modem.ofdm import Ofdm
from airpool.recordings.stored_receiver import Receiver, checked_receiver
from airpool.support.arraytypes import Features, Samples
from airpool.support.errors import InputError
from airpool.support.iq_files.reading import read_recording
from airpool.support.iq_files.recording import Recording

_RATE_TOLERANCE = 1e-4  # enough for a rate that is written to five figures
_MISFIT = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)


@dataclass(frozen=True)
class Recovery:
    """The vector `pooled` [N] that was decoded from a recording.

    `doubt` says why it may not be the vector of the run that wrote the recording, and is None if a
    checksum shows that it is.
    """

    pooled: Features
    doubt: str | None


def payload_digest(receiver: Any, bursts: Iterable[Samples]) -> str:
    """Return the SHA-256 hash of a stored receiver and of the payload's samples, which together
    decide the pooled vector.

    It does not depend on how they were stored. `bursts` are each [antennas, time].
    """
    plain = json.loads(json.dumps(receiver), parse_int=float)
    digest = hashlib.sha256(json.dumps(plain, sort_keys=True, separators=(",", ":")).encode())
    for burst in bursts:
        digest.update(burst.T.astype("<c8").tobytes())
    return digest.hexdigest()


def pooled_from(recording: Recording) -> Recovery:
    """Decode the pooled vector from a recording's payload, with the receiver that its metadata
    describes.

    Raises `InputError` if that receiver is missing or damaged, or does not fit the samples.
    """
    if not recording.has_receiver:
        raise InputError(
            f"{recording.name}: has no airpool:receiver; give the server recording of an analog "
            "or energy scheme"
        )
    if "airpool:round_samples" in recording.about:
        raise InputError(
            f"{recording.name}: is cut short, since its round was too long to keep; for a whole "
            "payload, trace a point with fewer antennas, features or repeats"
        )
    stored = recording.about["airpool:receiver"]
    try:
        with np.errstate(all="ignore"):
            receiver, completion = checked_receiver(stored)
            _check_antennas(recording, receiver)
            bursts = _bursts(recording, receiver)
            pooled = receiver.pooled(np.concatenate(bursts, axis=1))
            if completion:
                pooled = completion(pooled)
        if not np.isfinite(pooled).all():
            raise ValueError("the vector is not finite")
        return Recovery(pooled, _doubt(recording, payload_digest(stored, bursts)))
    except InputError:
        raise
    except _MISFIT as error:
        raise InputError(
            f"{recording.name}: its airpool:receiver is damaged, or does not fit the payload "
            f"({type(error).__name__}: {error})"
        ) from None


def _check_antennas(recording: Recording, receiver: Receiver) -> None:
    """Raise `InputError` unless a recording has as many channels as its metadata and its receiver
    have antennas."""
    held, stated = len(recording.antennas), recording.about.get("airpool:antennas", 1)
    if stated != held:
        raise InputError(
            f"{recording.name}: core:num_channels = {held}, but airpool:antennas = {stated!r}; "
            "the receiver needs a channel for each antenna"
        )
    if isinstance(receiver, AnalogReceiver) and receiver.antennas != held:
        raise InputError(
            f"{recording.name}: gives {held} antennas, by core:num_channels and airpool:antennas, "
            f"but the combiners of its airpool:receiver are for {receiver.antennas}"
        )


def _bursts(recording: Recording, receiver: Receiver) -> list[Samples]:
    """Return the samples [antennas, time] of each burst that a recording annotates as payload.

    Raises `InputError` unless they are at the receiver's sample rate, lie within the recording, and
    are whole OFDM symbols, at least as many as the receiver needs.
    """
    name, ofdm = recording.name, Ofdm(receiver.ofdm)
    if not math.isclose(recording.sample_rate_hz, ofdm.sample_rate_hz, rel_tol=_RATE_TOLERANCE):
        raise InputError(
            f"{name}: is at {recording.sample_rate_hz:.9g} samples a second, but its "
            f"airpool:receiver needs {ofdm.sample_rate_hz:.9g}; resample it to that rate, and mark "
            "the payload there"
        )
    bursts = []
    for each in recording.annotations:
        if each.label != "payload":
            continue
        place = f"{name}: the payload at sample {each.start + recording.first_sample:,}"
        if each.count is None or each.count <= 0 or each.count % ofdm.symbol_length:
            raise InputError(
                f"{place} needs a core:sample_count of whole symbols, {ofdm.symbol_length} "
                "samples each; a recording that is cut short lacks them"
            )
        if each.start < 0:
            raise InputError(f"{place} lies before core:offset, {recording.first_sample:,}")
        if each.start + each.count > len(recording.samples):
            raise InputError(f"{place} runs past the last sample; the dataset is cut short")
        bursts.append(recording.antennas[:, each.start : each.start + each.count])
    symbols = sum(burst.shape[1] for burst in bursts) // ofdm.symbol_length
    if symbols < receiver.layout.symbols:
        raise InputError(
            f"{name}: its payload annotations cover {symbols} symbols, but its airpool:receiver "
            f"needs {receiver.layout.symbols}"
        )
    return bursts


def _doubt(recording: Recording, digest: str) -> str | None:
    """Return why a vector decoded from this recording may differ from that of the run that wrote
    it, or None if a checksum shows that it does not.

    `digest` is the hash of the payload and receiver as they were read. Raises `InputError` if it is
    not the recorded one and the annotations leave the payload's position unclear.
    """
    written = recording.about.get("airpool:payload_sha256")
    if written == digest:
        return None
    if any(each.start < 0 for each in recording.annotations):
        raise InputError(
            f"{recording.name}: has annotations before its core:offset, so the payload's place is "
            "unclear; SigMF's indices include the offset"
        )
    if written is not None:
        return "the payload or the receiver is not what airpool wrote (airpool:payload_sha256)"
    if recording.intact is None:
        return "the recording has no checksum with which to verify the payload"
    return None if recording.intact else "the samples do not match core:sha512"


def recover_pooled(
    recording: str | os.PathLike[str], *, member: str | None = None, channel: int | None = None
) -> Features:
    """Decode the pooled vector from the server's SigMF recording of an analog or energy scheme.

    The receiver runs on the recording's samples and metadata alone. It warns unless a checksum
    shows that the result is the vector of the run that wrote the recording.

    Parameters
    ----------
    recording : path
        The recording's .sigmf-meta or .sigmf-data file, or an archive that holds it.
    member : str, optional
        Which recording of an archive that has several.
    channel : int, optional
        Which channel of a recording that has several, from 0. The recording of an array needs none,
        since all of its antennas are used.

    Returns
    -------
    ndarray of float32, [N]
        The server's estimate of the pooled features.

    Raises
    ------
    InputError
        If the recording cannot be read, describes no receiver, or lacks part of the payload.

    Examples
    --------
    >>> import airpool, tempfile
    >>> tiny = {"source": {"kind": "gaussian", "size": 64}, "sensors": 3, "rounds": 2}
    >>> keys = {"schemes.air.kind": "analog", "output.figures": False}
    >>> with tempfile.TemporaryDirectory() as out:
    ...     results = airpool.run(airpool.load_scenario(tiny, keys), out, workers=1)
    ...     (recording,) = results.folder.glob("iq/*-server.sigmf-meta")
    ...     airpool.report.recover_pooled(recording).shape
    (64,)
    """
    opened = read_recording(Path(recording).expanduser(), member=member, channel=channel)
    recovery = pooled_from(opened)
    if recovery.doubt:
        warnings.warn(f"{opened.name}: the vector is unverified: {recovery.doubt}", stacklevel=2)
    return recovery.pooled
