"""Reading a SigMF recording.

The `sigmf` package is not used: it reads the headers of later captures as samples, and pairs the
last metadata file of an archive with the first dataset.
"""

import hashlib
import math
from pathlib import PureWindowsPath

import numpy as np

from airpool.support.errors import InputError
from airpool.support.files import check_format
from airpool.support.iq_files.archives import DATA, META, RecordingFiles, Stored
from airpool.support.iq_files.metadata import Global, Metadata, parse_metadata
from airpool.support.iq_files.recording import (
    FORMAT_VERSION,
    Annotation,
    Recording,
    check_length,
    component_type,
    decode,
)

_MOST_METADATA_BYTES = 2**30
_LONGEST_FILE_NAME = 255


def read_sigmf(
    files: RecordingFiles, sample_rate_hz: float | None, channel: int | None
) -> Recording:
    """Read and check the metadata and samples of a SigMF recording.

    `sample_rate_hz` overrides the metadata's. `channel` chooses among several channels. Of an array
    that airpool recorded, all are read, and `channel` defaults to 0.
    """
    name, metadata = files.name, read_metadata(files)
    about, warnings = metadata.about, list[str]()
    check_format(name, about.format_version, FORMAT_VERSION)
    component, dataset = component_type(name, about.datatype), _dataset(files, about)
    is_array = about.num_channels > 1 and "airpool:antennas" in about.airpool_keys
    channel = _channel(name, about.num_channels, (channel or 0) if is_array else channel)
    rate_hz = _sample_rate(name, about.sample_rate, sample_rate_hz, warnings)
    width = 2 * component.itemsize * about.num_channels
    spans = _sample_spans(name, metadata, dataset.size, width, warnings)
    check_length(name, sum(stop - start for start, stop in spans) // (2 * component.itemsize))

    content = memoryview(dataset.read())
    if len(content) != dataset.size:
        raise InputError(f"{name}: its dataset is cut short, or is still being written")
    intact = hashlib.sha512(content).hexdigest() == about.sha512.lower() if about.sha512 else None
    if intact is False:
        if files.archived:
            raise InputError(f"{name}: is damaged: its samples do not match its core:sha512")
        warnings.append("The samples do not match core:sha512: they are damaged or were replaced.")
    chunks = [content[start:stop] for start, stop in spans]
    components = np.frombuffer(chunks[0] if len(chunks) == 1 else b"".join(chunks), component)
    by_channel = components.reshape(-1, about.num_channels, 2).swapaxes(0, 1)
    array = decode(name, by_channel) if is_array else None
    samples = decode(name, by_channel[channel]) if array is None else array[channel]

    annotations = tuple(
        Annotation(str(each.label), each.sample_start - about.offset, each.sample_count)
        for each in sorted(metadata.annotations, key=lambda each: each.sample_start)
    )
    if any(each.start + (each.count or 0) > len(samples) for each in annotations):
        warnings.append("Annotations run past the last sample, so the dataset may be cut short.")
    if "airpool:round_samples" in about.airpool_keys:
        warnings.append("It holds only the start of its round, which was too long to keep.")
    if needed := about.needed_extensions:
        warnings.append(f"It requires extensions that airpool ignores: {', '.join(needed)}.")
    return Recording(
        name,
        samples,
        rate_hz,
        about.datatype,
        about.airpool_keys,
        annotations,
        about.offset,
        intact,
        tuple(warnings),
        array,
        channel,
    )


def read_metadata(files: RecordingFiles) -> Metadata:
    """Read and parse the .sigmf-meta file of a recording."""
    stored = files.beside(files.stem + META)
    if stored is None or stored.size > _MOST_METADATA_BYTES:
        raise InputError(f"{files.name}: its metadata is missing, or larger than 1 GiB")
    return parse_metadata(files.name, stored.read())


def _dataset(files: RecordingFiles, about: Global) -> Stored:
    """Find the file that holds a SigMF recording's samples. Raises `InputError` unless it lies
    beside the metadata."""
    wanted = about.dataset or files.stem + DATA
    place = PureWindowsPath(about.dataset or "")  # which splits at either kind of slash
    if place.root or ".." in place.parts or len(wanted) > _LONGEST_FILE_NAME:
        raise InputError(f"{files.name}: core:dataset must name a file beside the metadata")
    if stored := files.beside(wanted):
        return stored
    if about.metadata_only:
        raise InputError(f"{files.name}: is marked core:metadata_only, and has no samples")
    raise InputError(f"{files.name}: its dataset {wanted!r} is not beside the metadata")


def _channel(name: str, channels: int, wanted: int | None) -> int:
    """Return the index of the channel to read from a recording. Raises `InputError` if the `wanted`
    one does not exist, or if there are several and none was chosen."""
    if wanted is None and channels == 1:
        return 0
    if wanted is None or not 0 <= wanted < channels:
        raise InputError(
            f"{name}: has core:num_channels = {channels}; choose with --channel from 0 to "
            f"{channels - 1}"
        )
    return wanted


def _sample_rate(
    name: str, stated_hz: float | None, given_hz: float | None, warnings: list[str]
) -> float:
    """Return a recording's sample rate in Hz: the one that the user gave, or else the one that its
    metadata states. If the two differ, a line is added to `warnings`."""
    rate_hz = given_hz or stated_hz or 0
    if not 0 < rate_hz < math.inf:
        raise InputError(f"{name}: gives no sample rate; pass --sample-rate")
    if stated_hz and not math.isclose(rate_hz, stated_hz, rel_tol=1e-6):
        warnings.append(f"--sample-rate overrides its core:sample_rate of {stated_hz:.9g}.")
    return rate_hz


def _sample_spans(
    name: str, metadata: Metadata, size: int, width: int, warnings: list[str]
) -> list[tuple[int, int]]:
    """Return the ranges of bytes that hold samples in a SigMF data file of `size` bytes, leaving
    out the captures' headers and the trailer.

    One sample of all channels takes `width` bytes. Doubts about the layout are added to `warnings`.
    """
    about, captures = metadata.about, metadata.captures
    starts = [each.sample_start for each in captures]
    # Indices are absolute, but some writers count captures from the start of the file.
    origin = about.offset if min(starts, default=0) >= about.offset else 0
    headed = [each for each in captures if each.header_bytes]
    if headed and starts != sorted(starts):
        raise InputError(f"{name}: its captures are out of order, so their headers cannot be found")
    if origin != about.offset and any(each.sample_start for each in headed):
        warnings.append(
            "Captures start below core:offset, so their headers were placed by counting from the "
            "file's first sample."
        )
    spans, at, skipped, end = [], 0, 0, size - about.trailing_bytes
    for each in headed:
        header = skipped + (each.sample_start - origin) * width
        spans.append((at, header))
        at, skipped = header + each.header_bytes, skipped + each.header_bytes
    if end < at or (end - at) % width:
        raise InputError(
            f"{name}: its dataset of {size:,} bytes is cut short, or is not whole "
            f"{about.datatype} samples with the channels, headers and trailer that it declares"
        )
    if (max(starts, default=origin) - origin) * width > end - skipped:
        warnings.append("Captures start past the last sample, so the dataset may be cut short.")
    return [*spans, (at, end)]
