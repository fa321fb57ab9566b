"""Reading SigMF or raw samples."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from airpool.support.arraytypes import Samples
from airpool.support.errors import InputError
from airpool.support.files import check_format

FORMAT_VERSION = 1
MAX_SAMPLES = 2**27
_RAW_SUFFIXES = {
    ".cf32": "cf32",
    ".fc32": "cf32",
    ".cfile": "cf32",
    ".ci16": "ci16",
    ".cs16": "ci16",
    ".sc16": "ci16",
}


@dataclass(frozen=True)
class Recording:
    path: Path
    samples: Samples
    sample_rate_hz: float
    about: dict[str, Any]  # SigMF's global object
    annotations: list[dict[str, Any]]

    @property
    def has_receiver(self) -> bool:
        return "airpool:receiver" in self.about


def read_recording(
    path: Path, iq_format: str | None = None, sample_rate_hz: float | None = None
) -> Recording:
    stem = re.sub(r"\.sigmf(-meta|-data)?$", "", str(path))
    if Path(f"{stem}.sigmf-meta").is_file() or (path.suffix == ".sigmf" and path.is_file()):
        recording = _read_sigmf(
            path if path.suffix == ".sigmf" and path.is_file() else Path(f"{stem}.sigmf-meta"),
            sample_rate_hz,
        )
    elif not path.is_file():
        raise InputError(f"{path}: no such file")
    else:
        recording = _read_raw(
            path, iq_format or _RAW_SUFFIXES.get(path.suffix.lower()), sample_rate_hz
        )
    sizes = np.abs(recording.samples.view(np.float32))
    if len(sizes) == 0 or not (sizes < 1e15).all():
        raise InputError(
            f"{path}: holds no samples, or values that are not finite signal levels; check --format"
        )
    return recording


def _check_length(path: Path, samples: int) -> None:
    if samples > MAX_SAMPLES:
        raise InputError(
            f"{path}: has {samples:,} samples, over the limit of {MAX_SAMPLES:,}; cut out a part"
        )


def _read_raw(path: Path, iq_format: str | None, sample_rate_hz: float | None) -> Recording:
    if iq_format is None or sample_rate_hz is None:
        raise InputError(
            f"{path}: raw IQ does not describe itself; give --format cf32 or ci16, and "
            "--sample-rate in hertz"
        )
    part = np.dtype("<f4" if iq_format == "cf32" else "<i2")
    count, rest = divmod(path.stat().st_size, 2 * part.itemsize)
    if rest:
        raise InputError(
            f"{path}: its size is not a whole number of {iq_format} samples; check --format"
        )
    _check_length(path, count)
    values = np.fromfile(path, part).astype(np.float32) * np.float32(
        1 if iq_format == "cf32" else 2**-15
    )
    return Recording(path, values.view(np.complex64), sample_rate_hz, {}, [])


def _read_sigmf(path: Path, sample_rate_hz: float | None) -> Recording:
    import sigmf

    library: Any = sigmf
    try:
        file = library.sigmffile.fromfile(str(path), skip_checksum=True)
        about, annotations = dict(file.get_global_info()), list(file.get_annotations())
        _check_length(path, int(file.sample_count))
        if not about["core:datatype"].startswith("c") or about.get("core:num_channels", 1) != 1:
            raise InputError(f"{path}: must hold one channel of complex samples")
        samples = np.ascontiguousarray(file.read_samples(), np.complex64)
        rate = float(sample_rate_hz or about.get("core:sample_rate", 0))
        check_format(path, about.get("airpool:format_version", 1), FORMAT_VERSION)
    except InputError:
        raise
    except (
        library.error.SigMFError,
        OSError,
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
    ) as error:
        raise InputError(f"{path}: is not a readable SigMF recording ({error})") from None
    if not 0 < rate < np.inf:
        raise InputError(f"{path}: gives no sample rate; pass --sample-rate")
    return Recording(path, samples, rate, about, annotations)
