"""An analog receiver from metadata that may be damaged. Its kernels check no bounds."""

from typing import Any

import numpy as np

from airpool.mac.analog.receiver import AnalogReceiver
from airpool.pooling.codec import PowerRoot
from airpool.pooling.tuned import Regression
from airpool.recordings.recording import MAX_SAMPLES


def checked_receiver(stored: Any) -> AnalogReceiver:
    """Raises ValueError, or what else the parts raise, if the parts do not fit each other."""
    _check_sizes(stored)
    receiver = AnalogReceiver.from_json(stored)
    layout, decode, ofdm = receiver.layout, receiver.decode, receiver.ofdm
    if not isinstance(decode, PowerRoot | Regression):
        raise ValueError("decode is neither power-root nor regression")
    encoder, count = decode.encoder, layout.count
    for name, array, shape in (
        ("signs", layout.signs, (count,)),
        ("scale", encoder.scale, (count,)),
        ("nu", encoder.nu, (count,)),
        ("eta", encoder.eta, (max(len(encoder.eta), 1), count)),
        ("fill", receiver.fill, (len(receiver.fill),)),
    ):
        if not (isinstance(array, np.ndarray) and array.dtype == "f4" and array.shape == shape):
            raise ValueError(f"{name} must be floats of shape {list(shape)}")
    positive = {"alpha": encoder.alpha, "sensors": decode.sensors, "repeats": layout.repeats}
    if isinstance(decode, PowerRoot):
        positive["beta"] = decode.beta
    for name, number in positive.items():
        if not (type(number) in (int, float) and 0 < number < 2**63):
            raise ValueError(f"{name} must be a positive number")
    if layout.subcarriers != ofdm.subcarriers or layout.per_subcarrier not in (1, 2):
        raise ValueError("layout does not fit ofdm")
    if receiver.detector not in ("real", "magnitude"):
        raise ValueError("detector is neither real nor magnitude")
    if receiver.detector == "magnitude" and layout.per_subcarrier != 1:
        raise ValueError("a magnitude detector needs one symbol on a subcarrier")
    if type(receiver.window_lead) is not int or not 0 <= receiver.window_lead <= ofdm.cyclic_prefix:
        raise ValueError(f"window_lead = {receiver.window_lead} is no sample of the prefix")
    return receiver


def _check_sizes(stored: Any) -> None:
    if isinstance(stored, dict):
        if np.prod(stored.get("shape", 1), dtype=float) > MAX_SAMPLES:
            raise ValueError(f"an array has the shape {stored['shape']}")
        for part in stored.values():
            _check_sizes(part)
