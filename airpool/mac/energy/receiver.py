"""The energy server on its own: from payload samples to the pooled vector.

It can be written as JSON, so that a recording carries all that is needed to read it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from airpool.kernels.elementary import energies
from airpool.mac.analog.receiver import restored, stored_form
from airpool.mac.energy.layout import ToneLayout
from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from airpool.pooling.codec import PowerRoot
from airpool.pooling.regression import Regression
from airpool.support.arraytypes import Features, Indices, Samples

PART = "energy-receiver"  # this name and the keys of `as_json` are part of the recording format
_STANDS_OUT = 2.2  # times the usual noise floor


@dataclass(frozen=True)
class EnergyMeter:
    """The server's energy detector, which measures the sum of the sensors' symbols.

    `noise` is the energy of an empty tone, and `level` that at which a unit symbol arrives. `share`
    of the sum is on the air, and `absent` [M] stands in for sensors that are not.
    """

    layout: ToneLayout
    noise: float
    level: float
    share: float
    absent: Features

    def over_floor(self, grid: Samples, floor: Features) -> tuple[Features, Features]:
        """Estimate the sum of the sensors' symbols [M] over a measured noise `floor`
        [symbols, subcarriers], and return it with the trust [M], from 0 to 1, that each deserves.

        A value's repeats are weighted by the inverse of their variances. The trust is the Wiener
        gain of its best repeat over that at the burst's usual floor, so it blanks a value that
        interference has swamped.
        """
        power = energies(grid).mean(axis=0).ravel()[self.layout.elements]
        floor = floor.ravel()[self.layout.elements]  # [repeats, tones, M]
        usual, worst = float(np.median(floor)), floor.max(axis=1, keepdims=True)
        signal = max(float(power[floor <= usual].mean()) - usual, usual, 1e-30)
        weights = 1 / np.square(1 + worst / np.float32(signal))
        tones = np.sum((power - floor) * weights, axis=0) / np.maximum(weights.sum(axis=0), 1e-30)
        net = tones[0] - (tones[1] if self.layout.signed else 0)
        excess = np.maximum(worst.min(axis=(0, 1)) - _STANDS_OUT * usual, 0) / np.float32(signal)
        return self._scaled(net), 2 / (1 + np.square(1 + excess))

    def _scaled(self, net: Features) -> Features:
        """Turn the tones' net energies into the sum of all sensors' symbols."""
        return np.asarray(net * np.float32(1 / (self.level * (self.share or 1))) + self.absent)

    def symbol_sum(self, grid: Samples, floor: Features | None = None) -> Features:
        """Estimate the sum of the sensors' symbols [M] from the energies in the server's grids.

        The estimate is unbiased: (|y|² − σ²)/level, or (|y₊|² − |y₋|²)/level on two tones. A
        measured `floor` takes the place of σ².
        """
        if floor is not None:
            return self.over_floor(grid, floor)[0]
        tones = self.layout.energies(grid)
        return self._scaled(tones[0] - (tones[1] if self.layout.signed else np.float32(self.noise)))


@dataclass(frozen=True)
class EnergyReceiver:
    """The server's receiver for energy pooling, from payload samples to the pooled vector.

    `fill` [N] stands in for dimensions that are not among `sent`, and for all of them if no sensor
    is there.
    """

    ofdm: OfdmSettings
    window_lead: int
    meter: EnergyMeter
    decode: PowerRoot | Regression
    sent: Indices
    fill: Features

    @property
    def layout(self) -> ToneLayout:
        return self.meter.layout

    def from_grid(self, grid: Samples, floor: Features | None = None) -> Features:
        """Decode the pooled vector [N] from the energies in the server's OFDM grids.

        Over a measured noise `floor`, a value goes towards its mean as far as it is blanked.
        """
        pooled = self.fill.copy()
        if self.meter.share and floor is not None:
            sums, trust = self.meter.over_floor(grid, floor)
            pooled[self.sent] += trust * (self.decode(sums) - pooled[self.sent])
        elif self.meter.share:
            pooled[self.sent] = self.decode(self.meter.symbol_sum(grid))
        return pooled

    def pooled(self, payload: Samples) -> Features:
        """Demodulate and decode an energy payload's samples to the pooled vector [N].

        The samples are [time] or [antennas, time], and begin `window_lead` samples before the first
        cyclic prefix.
        """
        return self.from_grid(Ofdm(self.ofdm).demodulate(payload, self.window_lead))

    def as_json(self) -> dict[str, Any]:
        """Return the receiver as a dictionary that can be written as JSON."""
        fields = vars(self) | vars(self.meter) | {"places": self.layout.elements}
        del fields["meter"], fields["layout"]
        return {"part": PART} | {name: stored_form(value) for name, value in fields.items()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "EnergyReceiver":
        """Rebuild an energy receiver from the dictionary that `as_json` made."""
        fields = {name: restored(item) for name, item in stored.items() if name != "part"}
        layout = ToneLayout(fields.pop("places"), fields["ofdm"].subcarriers)
        meter = {name: fields.pop(name) for name in ("noise", "level", "share", "absent")}
        return cls(meter=EnergyMeter(layout, **meter), **fields)
