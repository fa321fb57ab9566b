"""The keys of [channel]."""

from typing import Literal, Self

from pydantic import model_validator

from airpool.support.settings import InputPath, Settings, setting

LIGHT_SPEED_MPS = 299_792_458.0


class ChannelSettings(Settings):
    """Fading between each sensor and the server."""

    model: Literal[
        "rician", "awgn", "rayleigh", "tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e", "file"
    ] = setting("rician", "`tdl-*` are the profiles of 3GPP TR 38.901; `file` reads `path`.")
    k_factor_db: float = setting(4.0, "`rician`: direct over scattered power.", ge=-60, le=60)
    delay_spread_ns: float = setting(
        100.0,
        "RMS spread of the scattered paths (`tdl-*`: of the whole profile). 0 is flat.",
        ge=0,
        le=1e9,
    )
    selectivity: Literal["multipath", "subchannel"] = setting(
        "multipath",
        "`subchannel` is the paper's model: `rician` or `rayleigh` fading that is flat within "
        "each of `ofdm.subchannels` bands and independent between them.",
    )
    speed_mps: float = setting(0.0, "Sets the Doppler spread.", ge=0, le=1e4)
    carrier_hz: float = setting(3.5e9, "Scales Doppler and oscillator error.", ge=1e5, le=1e12)
    path: InputPath | None = setting(None, "`file`: impulse responses (see signal-model.md).")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.model == "file" and self.path is None:
            raise ValueError('model = "file" needs a path')
        if self.model != "file" and self.path is not None and "model" not in self.model_fields_set:
            raise ValueError('path is only read with model = "file"; add that')
        if self.model == "file" and self.speed_mps > 0:
            raise ValueError("impulse responses from a file do not move; set speed_mps = 0")
        if self.selectivity == "subchannel" and self.model not in ("rician", "rayleigh", "awgn"):
            raise ValueError('selectivity = "subchannel" needs model = "rician" or "rayleigh"')
        return self

    @property
    def doppler_hz(self) -> float:
        return 0.0 if self.model == "awgn" else self.speed_mps * self.carrier_hz / LIGHT_SPEED_MPS
