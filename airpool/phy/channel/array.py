"""The server's linear antenna array: the keys of [server], and its steering vectors."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from airpool.support.arraytypes import Floats, Gains
from airpool.support.errors import InputError
from airpool.support.settings import Settings, setting

MAX_ANTENNAS = 64
SECTOR_DEG = 60.0  # to each side of broadside

_Direction = Annotated[float, Field(ge=-90, le=90)]


class ServerSettings(Settings):
    """The server's antennas: a uniform linear array with one clock (see antennas.md).

    Sensors have one antenna each.
    """

    antennas: int = setting(
        1,
        "Number of antennas. `link.snr_db` and the power budget stay those of one antenna.",
        ge=1,
        le=MAX_ANTENNAS,
    )
    spacing_wavelengths: float = setting(
        0.5, "Distance between neighbouring antennas.", gt=0, le=1000
    )
    directions_deg: _Direction | tuple[_Direction, ...] | None = setting(
        None,
        "Direction of each direct path, from broadside: one for all, or a list by sensor. "
        "Unset: uniform in ±60°, afresh in each round.",
    )
    correlation: float = setting(
        0.0,
        "Correlation of the scattered paths at neighbouring antennas. For antennas m apart, it is "
        "this to the power m.",
        ge=0,
        le=1,
    )

    def steering(self, directions_deg: Any) -> Gains:
        """Return the array's steering vectors [..., antennas] for plane waves from some directions.

        Antenna m has exp(j2π·spacing·m·sin θ), for the angles θ [...] in degrees from broadside.
        """
        steps = 2 * np.pi * self.spacing_wavelengths * np.sin(np.radians(directions_deg))
        return np.asarray(np.exp(1j * np.multiply.outer(steps, np.arange(self.antennas))))

    def stated_directions_deg(self, sensors: int) -> Floats | None:
        """Return each sensor's direction in degrees as the scenario sets it, or None if it is
        unset.

        A list that is too short for the sensors is refused.
        """
        if not isinstance(self.directions_deg, tuple):
            return None if self.directions_deg is None else np.full(sensors, self.directions_deg)
        if len(self.directions_deg) < sensors:
            raise InputError(
                f"server.directions_deg lists {len(self.directions_deg)} directions for {sensors} "
                "sensors; give one for each, or a single number"
            )
        return np.array(self.directions_deg[:sensors])


ONE_ANTENNA = ServerSettings()
