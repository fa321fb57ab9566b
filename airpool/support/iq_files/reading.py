"""Opening a recording: SigMF, a SigMF archive, or raw IQ."""

import contextlib
import dataclasses
import re
from pathlib import Path

import numpy as np

from airpool.support.errors import InputError
from airpool.support.iq_files.archives import ARCHIVE_SUFFIXES, DATA, META, in_archive, in_folder
from airpool.support.iq_files.recording import Recording, check_length, component_type, decode
from airpool.support.iq_files.sigmf_reading import read_metadata, read_sigmf

# SigMF's datatype for each name of a raw format, as --format or as a suffix.
_RAW_FORMATS = {
    **dict.fromkeys(["cf32", "fc32", "cfile"], "cf32_le"),
    **dict.fromkeys(["ci16", "cs16", "sc16"], "ci16_le"),
    **dict.fromkeys(["cs8", "ci8", "sc8"], "ci8"),
    "cu8": "cu8",
}
_SIGNATURES = {
    rb"(RIFF|RF64)....WAVE": "WAV",
    rb"\x93NUMPY": "numpy",
    rb"MATLAB \d": "MATLAB",
    rb"\x89HDF\r\n": "HDF5",
    rb"BLUE(IEEE|EEEI)": "BLUE",
    rb"\x1f\x8b\x08[\x00\x08]|\xfd7zXZ|PK\x03\x04|BZh\d1AY": "compressed",
}


def read_recording(
    path: Path,
    iq_format: str | None = None,
    sample_rate_hz: float | None = None,
    member: str | None = None,
    channel: int | None = None,
) -> Recording:
    """Read IQ samples and their metadata from a SigMF recording, a SigMF archive or a raw file.

    Raw IQ needs `sample_rate_hz`, and `iq_format` unless its suffix gives that. For SigMF,
    `sample_rate_hz` overrides the metadata. `member` chooses among an archive's recordings, and
    `channel` among a recording's channels.
    """
    suffix = path.suffix.lower()
    try:
        if suffix in ARCHIVE_SUFFIXES and path.is_file():
            with in_archive(path, member) as files:
                recording = read_sigmf(files, sample_rate_hz, channel)
        elif (meta := _metadata_of(path)) is None and not path.is_file():
            raise InputError(f"{path}: no such file")
        elif member is not None:
            raise InputError(f"{path}: is not an archive, so --member does not apply")
        elif meta:
            recording = read_sigmf(in_folder(meta), sample_rate_hz, channel)
        elif suffix == ".sigmf-collection":
            raise InputError(f"{path}: is a collection; give one of the {META} files that it lists")
        elif channel:
            raise InputError(f"{path}: raw IQ has one channel, so --channel does not apply")
        else:
            return _read_raw(path, _RAW_FORMATS.get(iq_format or suffix[1:]), sample_rate_hz)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error})") from None
    if iq_format and _RAW_FORMATS[iq_format] != recording.datatype:
        ignored = f"--format is ignored: its core:datatype is {recording.datatype}."
        return dataclasses.replace(recording, warnings=(*recording.warnings, ignored))
    return recording


def samples_file(path: Path) -> Path:
    """Return the file that holds a recording's samples, where `path` may name its metadata."""
    meta = _metadata_of(path)
    return data if meta and (data := meta.with_suffix(DATA)).is_file() else meta or path


def _metadata_of(path: Path) -> Path | None:
    """Return the path of the SigMF metadata that belongs to a path, or None if there is none.

    That is the .sigmf-meta file of the same name, or the one of the same stem if its core:dataset
    names this file.
    """
    meta = Path(re.sub(r"\.sigmf(-meta|-data)?$", "", str(path)) + META)
    if meta.is_file():
        return meta
    if path.is_file() and (meta := path.with_suffix(META)).is_file():
        with contextlib.suppress(InputError):
            if read_metadata(in_folder(meta)).about.dataset == path.name:
                return meta
    return None


def _read_raw(path: Path, datatype: str | None, sample_rate_hz: float | None) -> Recording:
    """Read a headerless file of interleaved I and Q as a recording.

    `datatype` is spelt as in SigMF. Raises `InputError` if that or the sample rate is missing, or
    if the file is plainly of another kind, such as WAV.
    """
    name = str(path)
    with path.open("rb") as file:
        head = file.read(16)
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(
                f"{name}: is a {kind} file, not raw IQ; save the samples alone, or describe the "
                "file in SigMF with core:dataset and core:header_bytes"
            )
    if datatype is None or sample_rate_hz is None:
        cause = f"has no {META} beside it" if path.suffix == DATA else "is taken as raw IQ"
        needed = ["--format cf32, ci16, cs8 or cu8"] * (datatype is None)
        needed += ["--sample-rate in hertz"] * (sample_rate_hz is None)
        raise InputError(f"{name}: {cause}, so give {', and '.join(needed)}")
    component = component_type(name, datatype)
    count, rest = divmod(path.stat().st_size, 2 * component.itemsize)
    if rest:
        raise InputError(
            f"{name}: its size is not a whole number of {datatype} samples; it is cut short, or "
            "needs another --format"
        )
    check_length(name, count)
    samples = decode(name, np.fromfile(path, component, 2 * count).reshape(-1, 2))
    return Recording(name, samples, sample_rate_hz, datatype)
