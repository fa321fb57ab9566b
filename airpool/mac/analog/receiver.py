"""The analog server on its own: from payload samples to the pooled vector.

It can be written as JSON, so that a recording carries all that is needed to read it.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from airpool.mac.analog.alignment import combined
from airpool.mac.analog.layout import Layout
from airpool.phy.modem.ofdm import NUMEROLOGY, Ofdm, OfdmSettings
from airpool.pooling.codec import Encoder, PowerRoot
from airpool.pooling.correction import Correction
from airpool.pooling.regression import Regression
from airpool.support.arraytypes import Features, Indices, Samples

Detector = Literal["real", "magnitude"]


def detect(grid: Samples, layout: Layout, amplitude: float, detector: Detector) -> Features:
    """Recover the sum of the sensors' symbols [count] from the server's grid
    [symbols, subcarriers], where a unit symbol arrives at this `amplitude`.

    The "real" detector is coherent. The "magnitude" detector takes |y|, which ignores a common
    phase but only suits symbols that are never negative.
    """
    total = layout.gather(grid) if detector == "real" else layout.magnitudes(grid)
    return total * np.float32(1 / (layout.repeats * (amplitude or 1)))


@dataclass(frozen=True)
class AnalogReceiver:
    """The server's receiver for analog pooling, from payload samples to the pooled vector.

    A unit symbol arrives at `amplitude`, and `fill` [N] stands in for dimensions that are not among
    `sent`. With several antennas, `combiners` [bursts, bands, antennas, 2] holds the real and
    imaginary parts of the combiners for each burst of `interval` symbols.
    """

    ofdm: OfdmSettings
    window_lead: int
    layout: Layout
    amplitude: float
    decode: Callable[[Features], Features]
    sent: Indices
    fill: Features
    detector: Detector = "real"
    combiners: Features | None = None
    interval: int | None = None

    def combining(self, combiners: list[Samples], interval: int) -> "AnalogReceiver":
        """Return a copy of this receiver that holds the first round's antenna combiners.

        `combiners` has an array [rounds, bands, antennas] for each burst of `interval` symbols. If
        it is empty, the receiver is returned as it is.
        """
        if not combiners:
            return self
        parts = np.array(combiners)[:, 0, ..., None].view(np.float32)
        return dataclasses.replace(self, combiners=parts, interval=interval)

    @property
    def antennas(self) -> int:
        return 1 if self.combiners is None else self.combiners.shape[2]

    def symbol_sum(self, grid: Samples) -> Features:
        """Recover the sum of the sensors' symbols from the server's grid [symbols, subcarriers]."""
        return detect(grid, self.layout, self.amplitude, self.detector)

    def pooled(self, payload: Samples) -> Features:
        """Demodulate and decode an analog payload's samples to the pooled vector [N].

        The samples are [time] or [antennas, time], and begin `window_lead` samples before the first
        cyclic prefix.
        """
        grids = Ofdm(self.ofdm).demodulate(np.atleast_2d(payload), self.window_lead)
        grid = grids[0]
        if self.combiners is not None and self.interval:
            bursts = np.split(grids, range(self.interval, self.layout.symbols, self.interval), 1)
            combiners = np.ascontiguousarray(self.combiners).view(np.complex64)[..., 0]
            grid = np.concatenate([combined(*each) for each in zip(bursts, combiners, strict=True)])
        pooled = self.fill.copy()
        pooled[self.sent] = self.decode(self.symbol_sum(grid))
        return pooled

    def as_json(self) -> dict[str, Any]:
        """Return the receiver as a dictionary that can be written as JSON.

        Fields at their defaults are left out, so that releases which lack them can still read it.
        """
        usual = {field.name: field.default for field in dataclasses.fields(self)}
        return {key: own for key, own in stored_form(self).items() if own != usual.get(key, ...)}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "AnalogReceiver":
        """Rebuild an analog receiver from the dictionary that `as_json` made."""
        receiver = restored(stored)
        if not isinstance(receiver, AnalogReceiver):
            raise ValueError("this is not an analog receiver")
        return receiver


# These names and the classes' fields are part of the recording format.
_PARTS: dict[str, type] = {
    "receiver": AnalogReceiver,
    "ofdm": OfdmSettings,
    "layout": Layout,
    "encoder": Encoder,
    "power-root": PowerRoot,
    "regression": Regression,
    "correction": Correction,
}


def stored_form(value: Any) -> Any:
    """Convert a receiver, or any part or array of one, to plain values that JSON can hold."""
    if isinstance(value, np.ndarray):
        same = bool((value == value.flat[0]).all())
        content = (
            {"every": value.flat[0].item(), "shape": value.shape}
            if same
            else {"values": value.tolist()}
        )
        return {"part": "integers" if value.dtype.kind == "i" else "floats", **content}
    if isinstance(value, OfdmSettings):
        return {"part": "ofdm"} | {key: getattr(value, key) for key in NUMEROLOGY}
    if dataclasses.is_dataclass(value):
        name = next(name for name, kind in _PARTS.items() if kind is type(value))
        return {"part": name} | {field: stored_form(item) for field, item in vars(value).items()}
    return value.item() if isinstance(value, np.generic) else value


def restored(stored: Any) -> Any:
    """Rebuild a receiver, or any part or array of one, from the JSON values of `stored_form`."""
    if not isinstance(stored, dict):
        return stored
    fields = {name: restored(item) for name, item in stored.items() if name != "part"}
    if stored["part"] in _PARTS:
        return _PARTS[stored["part"]](**fields)
    dtype = {"integers": np.intp, "floats": np.float32}[stored["part"]]
    if "every" in fields:
        return np.full(fields["shape"], fields["every"], dtype)
    return np.array(fields["values"], dtype)
