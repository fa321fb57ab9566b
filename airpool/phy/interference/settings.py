"""The keys of [interference.NAME]."""

from typing import Literal, Self

from pydantic import model_validator

from airpool.support.settings import InputPath, Settings, setting

_KINDS_OF_KEY = {
    "bandwidth_hz": ("noise", "ofdm"),
    "subcarrier_spacing_hz": ("ofdm",),
    "path": ("file",),
    "format": ("file",),
    "sample_rate_hz": ("file",),
}


class InterferenceSettings(Settings):
    """Another transmitter in the band, which the server and the sensors hear (interference.md)."""

    kind: Literal["noise", "tone", "ofdm", "file"] = setting(
        ..., "Gaussian noise, an unmodulated carrier, another OFDM system, or a recording."
    )
    inr_db: float = setting(
        ...,
        "Its mean power over the noise in the occupied band, at one server antenna, while on. "
        "All of a tone's power counts, even beside the band or on the empty subcarrier at 0 Hz.",
        ge=-100,
        le=100,
    )
    duty: float = setting(1.0, "The share of time that it is on.", ge=0, le=1)
    burst_ms: float = setting(
        0.5, "Time is cut into slots of this length, and each is on or off.", ge=1e-4, le=1e6
    )
    known: bool = setting(False, "Whether the schemes' designs and rehearsals meet it.")
    offset_hz: float = setting(0.0, "Its centre frequency, less ours.", ge=-1e11, le=1e11)
    bandwidth_hz: float | None = setting(
        None,
        "`noise`, `ofdm`: the band that it fills. Unset: white noise, or Wi-Fi's 16.25 MHz.",
        gt=0,
        le=1e11,
    )
    subcarrier_spacing_hz: float = setting(
        312.5e3, "`ofdm`: its spacing. The prefix is a quarter of a symbol.", ge=1e3, le=1e9
    )
    path: InputPath | None = setting(None, "`file`: a SigMF recording, or raw IQ (recordings.md).")
    format: Literal["cf32", "ci16", "cs8", "cu8"] | None = setting(
        None, "`file`: the sample format of raw IQ, if its suffix does not give that."
    )
    sample_rate_hz: float | None = setting(
        None, "`file`: the sample rate of raw IQ.", ge=1e3, le=1e11
    )
    channel: (
        Literal["awgn", "rician", "rayleigh", "tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e"] | None
    ) = setting(
        None,
        "The model of its own fading, with the other keys of `[channel]`. Unset: the scenario's "
        "model if it is one of these, or else `rayleigh`.",
    )
    direction_deg: float | None = setting(
        None,
        "The direction of its direct path, from the array's broadside. Unset: uniform in ±60°. "
        "Without a direct path it matters only if the antennas are correlated.",
        ge=-90,
        le=90,
    )
    oscillator_ppm: float = setting(
        20.0, "Its carrier's error is uniform in ± this.", ge=0, le=1000
    )
    sensor_gain_db: float = setting(
        0.0, "Its mean power at a sensor, over that at the server.", ge=-200, le=100
    )

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        """Refuse a recording without a path, and keys that belong to another kind."""
        if self.kind == "file" and self.path is None:
            raise ValueError('kind = "file" needs a path')
        for key, kinds in _KINDS_OF_KEY.items():
            if key in self.model_fields_set and self.kind not in kinds:
                raise ValueError(f'{key} has no effect on kind = "{self.kind}"; remove it')
        return self

    @property
    def inr(self) -> float:
        """Return the interference-to-noise ratio while it is on, as a linear ratio."""
        return float(10 ** (self.inr_db / 10))
