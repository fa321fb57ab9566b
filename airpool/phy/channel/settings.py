"""The keys of [channel]."""

from typing import Literal, Self

from pydantic import model_validator

from airpool.support.settings import InputPath, Settings, setting

LIGHT_SPEED_MPS = 299_792_458.0
NEAREST_M = 10.0  # along the ground; TR 38.901's path loss holds from there to 5 km
SIONNA_MODELS = ("cdl-a", "cdl-b", "cdl-c", "cdl-d", "cdl-e", "umi")


class ChannelSettings(Settings):
    """Fading between each sensor and the server."""

    model: Literal[
        "rician", "awgn", "rayleigh", "tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e",
        "cdl-a", "cdl-b", "cdl-c", "cdl-d", "cdl-e", "umi", "file",
    ] = setting(
        "rician", "`tdl-*`, `cdl-*` and `umi` are 3GPP TR 38.901's; `file` reads `path`."
    )  # fmt: skip
    k_factor_db: float = setting(
        4.0, "`rician`: the K-factor, direct over scattered power.", ge=-60, le=60
    )
    delay_spread_ns: float = setting(
        100.0,
        "RMS spread of the scattered paths (`tdl-*`, `cdl-*`: of the whole profile). 0 is flat.",
        ge=0,
        le=1e9,
    )
    selectivity: Literal["multipath", "subchannel"] = setting(
        "multipath",
        "`subchannel` is the paper's model: `rician` or `rayleigh` fading that is flat within "
        "each of `ofdm.subchannels` bands and independent between them.",
    )
    speed_mps: float = setting(
        0.0, "The sensors' speed, which sets the Doppler spread.", ge=0, le=1e4
    )
    carrier_hz: float = setting(
        3.5e9,
        "Carrier frequency, which scales Doppler shifts and oscillator errors.",
        ge=1e5,
        le=1e12,
    )
    path: InputPath | None = setting(None, "`file`: impulse responses (see channels.md).")
    file_geometry: bool = setting(
        False,
        "`file`: the file's path gains and propagation delays replace the distances of [link].",
    )
    cell_radius_m: float = setting(
        100.0, "`umi`: sensors stand between 10 m and this from the mast.", gt=NEAREST_M, le=5000
    )
    line_of_sight: bool | None = setting(
        None,
        "`umi`: line of sight for every sensor or for none. Unset: by the model's probability.",
    )
    bank_size: int = setting(
        4096, "`cdl-*`, `umi`: how many channels Sionna draws, for all sensors together.", ge=32
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        """Refuse channel keys that contradict the chosen model, or that it needs and lacks."""
        if self.model == "file" and self.path is None:
            raise ValueError('model = "file" needs a path')
        if self.model != "file" and self.path is not None and "model" not in self.model_fields_set:
            raise ValueError('path is only read with model = "file"; add that')
        if self.model == "file" and self.speed_mps > 0:
            raise ValueError("impulse responses from a file do not move; set speed_mps = 0")
        if self.file_geometry and self.model != "file":
            raise ValueError('file_geometry needs model = "file"')
        if self.model in SIONNA_MODELS and self.speed_mps > 0:
            raise ValueError(
                f'model = "{self.model}" does not move; set speed_mps = 0, or use a tdl model'
            )
        if self.model == "umi" and not 0.5e9 <= self.carrier_hz <= 100e9:
            raise ValueError('model = "umi" holds for a carrier_hz from 0.5 to 100 GHz')
        if self.selectivity == "subchannel" and self.model not in ("rician", "rayleigh", "awgn"):
            raise ValueError('selectivity = "subchannel" needs model = "rician" or "rayleigh"')
        return self

    @property
    def doppler_hz(self) -> float:
        """Return the largest Doppler shift at this speed and carrier, which is 0 for `awgn`."""
        return 0.0 if self.model == "awgn" else self.speed_mps * self.carrier_hz / LIGHT_SPEED_MPS
