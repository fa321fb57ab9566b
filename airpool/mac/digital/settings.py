"""The keys of the digital schemes."""

import functools
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from airpool.mac.scheme import KEPT_SHARES, PILOT_SYMBOLS, Scheme, SearchSpace
from airpool.support.settings import setting

_MAX_TUNED_BITS = 12


def _whole(value: Any) -> Any:
    """Convert a string of digits to an integer, and return any other value unchanged."""
    return int(value) if isinstance(value, str) and value.strip().isdecimal() else value


class DigitalSettings(Scheme):
    """Coded QAM over OFDMA. `digital-paper` is error-free at the paper's latency,
    K·N·Q/(B·log₂(1 + K·SNR)), and reads only `design`, `bits` and `keep`."""

    design: Literal["paper", "tuned"] = setting(
        "paper", "`tuned` clips, entropy codes, and may equalise at the receiver (schemes.md)."
    )
    bits: int = setting(6, "Quantiser bits for each feature. At most 12 if tuned.", ge=1, le=32)
    keep: float = setting(1.0, "Share of dimensions sent, the most variable first.", gt=0, le=1)
    access: Literal["scheduled", "grant-free"] = setting(
        "scheduled",
        "`grant-free` sends one burst on fixed resources, with no sounding, grant or HARQ "
        "(grant-free.md).",
    )
    target_bler: float = setting(
        0.01,
        "Grant-free: the share of blocks that may fail, which sets the burst's length.",
        ge=0.001,
        le=0.5,
    )
    retransmissions: int = setting(4, "Most further attempts after a CRC failure.", ge=0, le=32)
    power_control: Literal["truncated", "equalised"] | None = setting(
        None,
        "Truncated inversion, or even power and an equaliser. "
        "Unset: `truncated`, or whichever is faster if tuned.",
    )
    qam: Annotated[Literal[4, 16, 64, 256, 1024], BeforeValidator(_whole)] | None = setting(
        None, "Constellation size. Unset: chosen from the SINR."
    )
    code_rate: float | None = setting(
        None, "Rate of the channel code. Unset: chosen from the SINR.", ge=0.05, le=0.93
    )
    streams: int | None = setting(
        None,
        "With several antennas: the most sensors on one subcarrier; 1 is combining alone. Unset: "
        "chosen in each round from the estimates, or beforehand if grant-free.",
        ge=1,
    )
    cancellation: bool = setting(
        True, "With several antennas: subtract each decoded sensor before separating the next."
    )

    @model_validator(mode="after")
    def _codable(self) -> Self:
        """Refuse more quantiser bits than the tuned design's entropy coder takes."""
        if self.design == "tuned" and self.bits > _MAX_TUNED_BITS:
            raise ValueError(f'design = "tuned" takes at most {_MAX_TUNED_BITS} bits; lower bits')
        return self

    @model_validator(mode="after")
    def _unsounded(self) -> Self:
        """Refuse a choice of senders by their channels where there is no sounding."""
        by_channel = self.senders is not None and self.select_by == "channel"
        if self.on_air and self.access == "grant-free" and by_channel:
            raise ValueError(
                'select_by = "channel" needs a sounding and a grant, which access = "grant-free" '
                'does not have; use "spread"'
            )
        return self

    def _is_changed(self, key: str) -> bool:
        """Say whether a key has another value than its default."""
        return bool(getattr(self, key) != type(self).model_fields[key].default)

    def search_space(self, sensors: int) -> SearchSpace:
        space: dict[str, Any] = {
            "design": ["tuned", "paper"],
            "bits": [1, 2, 3, 4, 5, 6, 8, 12],
            "keep": KEPT_SHARES,
            **({"power_control": ["equalised", None]} if self.on_air else {}),
            "csi.pilot_symbols": PILOT_SYMBOLS,
        } | super().search_space(sensors)
        only_paper = "design" in self.model_fields_set

        def values(key: str, keys: Mapping[str, Any]) -> Sequence[Any]:
            """Return the values of a key that are worth trying with the candidate's design.

            The tuned design chooses its pilots and power control by rehearsal. It is also far ahead
            where values are coarse or dropped, so the paper's is tried there only if it is stated.
            """
            offered: Sequence[Any] = space[key]
            if keys["design"] == "tuned":
                return () if key in ("power_control", "csi.pilot_symbols") else offered
            if only_paper:
                return offered
            return {"bits": offered[3:], "keep": [1.0], "senders": [None]}.get(key, ())

        conditional: SearchSpace = {key: functools.partial(values, key) for key in space}
        return conditional | {"design": space["design"]}
