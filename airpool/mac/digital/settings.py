"""The keys of the digital schemes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from airpool.mac.scheme import PILOT_SYMBOLS, TARGET_BLERS, Scheme, SearchSpace
from airpool.support.settings import setting

_MAX_TUNED_BITS = 12
_BITS = (1, 2, 3, 4, 5, 6, 8, 12)  # that a comparison tries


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
        only_paper = self.design == "paper" and "design" in self.model_fields_set
        senders: Any = super().search_space(sensors)["senders"]

        def is_coarse(keys: Mapping[str, Any]) -> bool:
            """Say whether the candidate may have few bits or few senders.

            The tuned design is far ahead there, so the paper's is tried only if it is stated.
            """
            return only_paper or keys["design"] == "tuned"

        def bits(keys: Mapping[str, Any]) -> Sequence[int]:
            if keys["transform.kind"] == "pca":  # Only their total matters, and `size` sets that.
                return (
                    _BITS if "size" in getattr(self.source_coding, "model_fields_set", ()) else [2]
                )
            return _BITS if is_coarse(keys) else _BITS[3:]

        def access(keys: Mapping[str, Any]) -> Sequence[str]:
            is_open = keys["design"] == "tuned" and keys["select_by"] == "spread"
            return ("grant-free", "scheduled") if is_open else ()

        def if_paper(values: Sequence[Any]) -> Callable[[Mapping[str, Any]], Sequence[Any]]:
            """Offer values to the paper's design alone, since the tuned one rehearses them."""
            return lambda keys: values if only_paper and keys["access"] == "scheduled" else ()

        coding: dict[str, Any] = self._coding_space(["pca", "predict"])
        space: SearchSpace = {
            "design": ["tuned", "paper"],
            "transform.kind": coding["transform.kind"],
            "bits": bits,
            "keep": lambda keys: coding["keep"](keys) if is_coarse(keys) else (),
        }
        if self.on_air:
            space["access"] = access
            space["target_bler"] = lambda keys: TARGET_BLERS * (keys["access"] == "grant-free")
            space["power_control"] = if_paper(["equalised", None])
        space["csi.pilot_symbols"] = if_paper(PILOT_SYMBOLS)
        return space | {"senders": lambda keys: senders if is_coarse(keys) else ()}

    def _first_guesses(self, sensors: int) -> list[dict[str, Any]]:
        pca = {"design": "tuned", "transform.kind": "pca", "transform.size": 40, "bits": 2}
        return [
            pca | {"access": "grant-free", "target_bler": 0.1},
            pca | {"access": "grant-free", "target_bler": 0.3, "senders": sensors / 2},
            pca | {"access": "scheduled", "transform.size": 128},
            pca | {"transform.kind": "predict", "transform.size": 1024, "bits": 1},
        ]
