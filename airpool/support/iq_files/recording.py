"""A recording in memory, and the encodings of its samples."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.support.arraytypes import Samples
from airpool.support.errors import InputError

FORMAT_VERSION = 2  # the newest version of airpool's SigMF extension
MAX_SAMPLES = 2**27
_LARGEST_LEVEL = 1e15


@dataclass(frozen=True)
class Annotation:
    """A labelled range of `count` samples in a recording.

    `start` counts from the first sample that the recording holds, and may lie outside it.
    """

    label: str
    start: int
    count: int | None


@dataclass(frozen=True)
class Recording:
    """Complex baseband samples that were read from a file, with their metadata.

    `name` is for messages. `first_sample` is SigMF's index of `samples[0]`. `intact` says whether
    the samples have the hash that the metadata gives, and is None if it gives none. Where the
    channels are a server's antennas, `array` [antennas, time] has them all, and `samples` is its
    row `channel`.
    """

    name: str
    samples: Samples
    sample_rate_hz: float
    datatype: str
    about: dict[str, Any] = field(default_factory=dict)  # the airpool: keys of the global object
    annotations: tuple[Annotation, ...] = ()
    first_sample: int = 0
    intact: bool | None = None
    warnings: tuple[str, ...] = ()
    array: Samples | None = None
    channel: int = 0

    @property
    def antennas(self) -> Samples:
        """Return the samples of all of the recording's antennas, as [antennas, time]."""
        return self.samples[None] if self.array is None else self.array

    @property
    def has_receiver(self) -> bool:
        """Tell whether the metadata describes a receiver that can decode the recording's
        payload."""
        return "airpool:receiver" in self.about


def component_type(name: str, datatype: str) -> np.dtype[Any]:
    """Return the numpy type of I and of Q for a complex SigMF datatype, such as "ci16_le".

    With no byte order, it is little-endian. Other datatypes raise an `InputError` that starts with
    `name`.
    """
    spelt = re.fullmatch(r"([cr])(f32|f64|[iu](?:8|16|32))(_le|_be)?", datatype)
    if not spelt:
        raise InputError(f"{name}: core:datatype {datatype!r} is none of SigMF's, such as cf32_le")
    if spelt[1] == "r":
        raise InputError(f"{name}: holds real samples ({datatype}); airpool needs complex baseband")
    return np.dtype(f"{'>' if spelt[3] == '_be' else '<'}{spelt[2][0]}{int(spelt[2][1:]) // 8}")


def check_length(name: str, samples: int) -> None:
    """Raise `InputError` if the recording `name` has no samples, or more than the limit."""
    if samples == 0:
        raise InputError(f"{name}: holds no samples")
    if samples > MAX_SAMPLES:
        raise InputError(
            f"{name}: has {samples:,} samples, over the limit of {MAX_SAMPLES:,}; cut out a part"
        )


def decode(name: str, components: NDArray[Any]) -> Samples:
    """Convert stored I and Q [..., time, 2] to complex64 samples [..., time].

    Integers are centred, and scaled to a full scale of 1. Values that are not finite or are
    implausibly large raise an `InputError` that starts with `name`.
    """
    with np.errstate(all="ignore"):
        if components.dtype.kind == "f":
            values = components.astype(np.float32, order="C")
        else:
            half = 2 ** (8 * components.itemsize - 1)
            centred: NDArray[Any] = components.astype(np.result_type(components, np.float32))
            centred -= half * (components.dtype.kind == "u")
            centred /= half
            values = np.ascontiguousarray(centred, np.float32)
        plausible = np.abs(values) < _LARGEST_LEVEL
    if not plausible.all():
        sample = plausible.argmin() // 2 % plausible.shape[-2]
        raise InputError(
            f"{name}: sample {sample:,} is not a finite signal level; the file is "
            "damaged, or its format is not the one given by --format or core:datatype"
        )
    return values.view(np.complex64)[..., 0]
