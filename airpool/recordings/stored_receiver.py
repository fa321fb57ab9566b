"""Rebuilding a receiver from a recording's metadata, which may be damaged.

The receiver's compiled kernels check no bounds, so every shape and index is checked here.
"""

from typing import Any

import numpy as np

from airpool.mac.analog.receiver import AnalogReceiver, restored
from airpool.mac.energy.receiver import PART, EnergyReceiver
from airpool.pooling.codec import PowerRoot
from airpool.pooling.correction import Correction
from airpool.pooling.regression import KNOTS, Regression
from airpool.support.iq_files.recording import MAX_SAMPLES

Receiver = AnalogReceiver | EnergyReceiver


def checked_receiver(stored: Any) -> tuple[Receiver, Correction | None]:
    """Rebuild and validate the analog or energy receiver that a recording's metadata describes.

    Also returns its *completion*, or None if all sensors sent: the correction that takes the
    senders' pooled vector to that of all sensors. If the parts do not fit each other, this raises
    `ValueError`, or whatever else building them raises.
    """
    if not isinstance(stored, dict):
        raise ValueError("it must be an object")
    _check_sizes(stored)
    own = {key: part for key, part in stored.items() if key != "completion"}
    receiver = _energy_receiver(own) if own.get("part") == PART else _analog_receiver(own)
    _check_floats("fill", receiver.fill, (len(receiver.fill),))
    prefix = receiver.ofdm.cyclic_prefix
    if type(receiver.window_lead) is not int or not 0 <= receiver.window_lead <= prefix:
        raise ValueError(f"window_lead = {receiver.window_lead} is not within the cyclic prefix")
    if "completion" not in stored:
        return receiver, None
    completion = _restored("completion", stored)
    if not isinstance(completion, Correction):
        raise ValueError("completion must be a correction")
    _check_floats("the gain of completion", completion.gain, receiver.fill.shape)
    _check_floats("the offset of completion", completion.offset, receiver.fill.shape)
    if not np.isfinite([completion.gain, completion.offset]).all():
        raise ValueError("completion must be finite")
    return receiver, completion


def _restored(name: str, stored: dict[str, Any]) -> Any:
    """Rebuild the part `name` of a receiver from its JSON form. If that is damaged, raise a
    `ValueError` that names the part."""
    try:
        return restored(stored.get(name))
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(f"{name} cannot be read: {error!r}") from None


def _analog_receiver(stored: Any) -> AnalogReceiver:
    """Rebuild an analog receiver from its JSON form. Raises `ValueError` if its parts do not fit
    each other."""
    _restored("combiners", stored)  # so that an error names them
    receiver = AnalogReceiver.from_json(stored)
    layout = receiver.layout
    _check_floats("signs", layout.signs, (layout.count,))
    _check_decoder(receiver.decode, layout.count)
    _check_positive(repeats=layout.repeats)
    if layout.subcarriers != receiver.ofdm.subcarriers or layout.per_subcarrier not in (1, 2):
        raise ValueError("layout does not fit ofdm")
    if receiver.detector not in ("real", "magnitude"):
        raise ValueError("detector is neither real nor magnitude")
    if receiver.detector == "magnitude" and layout.per_subcarrier != 1:
        raise ValueError("a magnitude detector needs one symbol on a subcarrier")
    if receiver.combiners is not None or receiver.interval is not None:
        _check_combiners(receiver.combiners, receiver.interval, layout.symbols, layout.subcarriers)
    return receiver


def _check_combiners(combiners: Any, interval: Any, symbols: int, subcarriers: int) -> None:
    """Raise `ValueError` unless stored combining weights are finite floats
    [bursts, bands, antennas, 2], with a burst for each `interval` of the payload's `symbols`."""
    if type(interval) is not int or not 0 < interval < 2**63:
        raise ValueError("combiners need an interval, which is a positive whole number of symbols")
    are_floats = isinstance(combiners, np.ndarray) and combiners.dtype == np.float32
    shape = list(combiners.shape) if are_floats else []
    if len(shape) != 4 or shape[3] != 2 or not 1 <= shape[1] <= subcarriers:
        raise ValueError("combiners must be floats of shape [bursts, bands, antennas, 2]")
    if shape[0] != (bursts := -(-symbols // interval)):
        raise ValueError(
            f"combiners are given for {shape[0]} bursts, but interval = {interval} makes {bursts}"
        )
    if not np.isfinite(combiners).all():
        raise ValueError("combiners must be finite")


def _energy_receiver(stored: Any) -> EnergyReceiver:
    """Rebuild an energy receiver from its JSON form. Raises `ValueError` if its parts do not fit
    each other."""
    receiver = EnergyReceiver.from_json(stored)
    meter, elements = receiver.meter, receiver.layout.elements
    if (
        elements.dtype.kind != "i"
        or elements.ndim != 3
        or elements.shape[1] > 2
        or elements.min() < 0
    ):
        raise ValueError("places must be indices of shape [repeats, 1 or 2, M]")
    _check_floats("absent", meter.absent, elements.shape[2:])
    _check_decoder(receiver.decode, elements.shape[2])
    _check_positive(level=meter.level)
    if not (0 <= meter.noise < 2**63 and 0 <= meter.share <= 1):
        raise ValueError("noise must not be negative, and share must be from 0 to 1")
    return receiver


def _check_decoder(decode: Any, count: int) -> None:
    """Raise `ValueError` unless a stored decoder, which maps received sums to pooled features, is
    of a known kind and has valid parameters for `count` features."""
    if not isinstance(decode, PowerRoot | Regression):
        raise ValueError("decode is neither power-root nor regression")
    encoder = decode.encoder
    _check_floats("scale", encoder.scale, (count,))
    _check_floats("nu", encoder.nu, (count,))
    _check_floats("eta", encoder.eta, (max(len(encoder.eta), 1), count))
    _check_positive(alpha=encoder.alpha, sensors=decode.sensors)
    if isinstance(decode, PowerRoot):
        _check_positive(beta=decode.beta)
        return
    _check_floats("width", decode.width, (count,))
    _check_floats("curves", decode.curves, (np.size(decode.curves),))
    if not (abs(decode.start) < 100 and 1e-9 < decode.step < 100):
        raise ValueError("start and step must place the knots among the sums")
    rows, last = decode.rows, len(decode.curves) - KNOTS
    if not (isinstance(rows, np.ndarray) and rows.dtype == np.intp and rows.shape == (count,)):
        raise ValueError(f"rows must be {count} whole numbers")
    if rows.min() < 0 or rows.max() > last:
        raise ValueError(f"rows must each begin a curve of {KNOTS} knots within curves")


def _check_floats(name: str, array: Any, shape: tuple[int, ...]) -> None:
    """Raise `ValueError` unless `array` is a float32 array of this shape."""
    if not (isinstance(array, np.ndarray) and array.dtype == "f4" and array.shape == shape):
        raise ValueError(f"{name} must be floats of shape {list(shape)}")


def _check_positive(**numbers: Any) -> None:
    """Raise a `ValueError` that names the first argument that is not a positive number under
    2⁶³."""
    for name, number in numbers.items():
        if not (type(number) in (int, float) and 0 < number < 2**63):
            raise ValueError(f"{name} must be a positive number")


def _check_sizes(stored: Any) -> None:
    """Raise `ValueError` if a receiver's JSON form declares an array too large to load."""
    if isinstance(stored, dict):
        if np.prod(stored.get("shape", 1), dtype=float) > MAX_SAMPLES:
            raise ValueError(f"an array has the shape {stored['shape']}")
        for part in stored.values():
            _check_sizes(part)
