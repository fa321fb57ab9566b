"""Detecting two flaws of a receiver's front end in recorded samples: a DC offset, and clipping."""

import math

import numpy as np
from scipy.ndimage import median_filter

from airpool.support.arraytypes import Features, Floats, Samples
from airpool.support.iq_files.recording import Recording, component_type

_DC_BLOCK = 256  # samples
_DC_WINDOW = 33  # blocks
_PEAK_EXPONENT = 20
_LEAST_PILE = 4
_NEAR_LIMIT = 0.98


def levelled(samples: Samples) -> Samples:
    """Return the samples scaled by a power of two to a fixed peak level, so that sums of their
    squares neither overflow nor vanish."""
    values = samples.view(np.float32)
    exponent = math.frexp(max(values.max(), -values.min()))[1]
    return np.asarray(np.ldexp(values, _PEAK_EXPONENT - exponent)).view(np.complex64)


def without_dc(samples: Samples) -> tuple[Samples, float | None]:
    """Remove the DC offset from samples, and return them with the offset's power in dB over that of
    the rest, or with None if there is no offset.

    The offset is the running median of the means of blocks, which follows a drift or a change of
    gain and is not pulled by bursts. It is not removed where the means scatter by more than its
    size.
    """
    block = min(max(len(samples) // _DC_WINDOW, 1), _DC_BLOCK)
    edges = np.arange(len(samples) // block) * block
    lengths = np.diff(edges, append=len(samples))
    means = np.add.reduceat(samples, edges) / lengths

    def running_median(values: Floats) -> Floats:
        return np.asarray(median_filter(values, min(_DC_WINDOW, len(values)), mode="mirror"))

    offset = running_median(means.real) + 1j * running_median(means.imag)
    offset[np.abs(offset) <= running_median(np.abs(means - offset))] = 0
    if not offset.any():
        return samples, None
    rest = samples - offset.astype(np.complex64).repeat(lengths)
    power = float(np.abs(offset) ** 2 @ lengths)
    rest_power = float(np.square(rest.view(np.float32)).sum(dtype=float))
    return rest, 10 * math.log10(power / max(rest_power, 1e-15 * power))


def clipped_samples(recording: Recording) -> int:
    """Count the samples of a recording whose I or Q is clipped, over all antennas.

    A value is clipped at an end of an integer format's range, or at an extreme where values pile up
    on both sides of zero, as those of a 12-bit converter do in a file of 16 bits or of floats.
    """
    return sum(_clipped(recording, samples.view(np.float32)) for samples in recording.antennas)


def _clipped(recording: Recording, values: Features) -> int:
    """Count the clipped samples of one antenna, whose I and Q `values` are interleaved."""
    low, high = float(values.min()), float(values.max())
    alike = min(-low, high) > _NEAR_LIMIT * max(-low, high)
    if not (alike and _piles_up(values) and _piles_up(-values)):
        component = component_type(recording.name, recording.datatype)
        if component.kind == "f":
            return 0
        low, high = -1, 1 - 2.0 ** (1 - 8 * component.itemsize)
    at_limit = (values <= low) | (values >= high)
    return int(np.count_nonzero(at_limit[::2] | at_limit[1::2]))


def _piles_up(values: Features) -> bool:
    """Tell whether values pile up at their maximum, as clipping makes them: whether it occurs more
    often than all the values just under it together."""
    top = values.max()
    under = values < top
    near = min(_NEAR_LIMIT * top, values.max(where=under, initial=-np.inf))
    at_top = len(values) - np.count_nonzero(under)
    return bool(at_top >= _LEAST_PILE + np.count_nonzero(under & (values >= near)))
