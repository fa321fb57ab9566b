"""The scenario's keys: each layer's own settings, composed."""

from typing import Annotated, Any, Literal

from pydantic import Field, SerializationInfo, SerializeAsAny, field_serializer

from airpool.inference.sources import MAX_SENSORS, SourceSettings
from airpool.mac.frame.link import LinkSettings
from airpool.mac.frame.sounding import CsiSettings
from airpool.mac.scheme import Scheme
from airpool.phy.channel.array import ServerSettings
from airpool.phy.channel.settings import ChannelSettings
from airpool.phy.modem.ofdm import OfdmSettings
from airpool.phy.radios import SyncSettings
from airpool.phy.rf import RfSettings
from airpool.pooling.functions import Pooling
from airpool.pooling.theory import MAX_ALPHA
from airpool.support.plugins import is_built_in
from airpool.support.settings import Settings, leaves, setting

FORMAT_VERSION = 1
MAX_ROUNDS = 10**9

_Weight = Annotated[float, Field(ge=-1e6, le=1e6)]


class StopSettings(Settings):
    """Ending a sweep point before `rounds`. Objects are then always scored in a random order."""

    half_width: float | None = setting(
        None, "Stop once every scheme's 95 % interval is within ± this. Unset: never.", gt=0
    )
    metric: Literal["mse", "accuracy", "agreement", "latency_ms", "bler"] = setting(
        "mse", "The column whose interval is watched."
    )
    relative: bool = setting(False, "`half_width` is a share of the estimate.")
    min_rounds: int = setting(30, "Never stop before this.", ge=2)


class OutputSettings(Settings):
    """What a run leaves beside `results.csv`. These keys cannot be swept."""

    figures: bool = setting(True, "Draw `figures/` and `report.html`.")
    iq: bool = setting(True, "Write the traced round to `iq/` as SigMF.")
    mat: bool = setting(False, "Write `results.mat`.")
    rounds: bool = setting(False, "Write `rounds.csv`, with every round's values.")
    error_budget: bool = setting(
        False, "Split the MSE by cause, with three more runs of each round."
    )
    trace: dict[str, Any] = setting(
        {},
        'The point whose first round is traced, such as `{"link.snr_db" = 10}`. Unset: the first.',
    )


class Point(Settings):
    """Top-level keys."""

    format_version: int = setting(FORMAT_VERSION, "Of the scenario file.", ge=1, le=FORMAT_VERSION)
    seed: int = setting(1, "Keys every random stream.", ge=0)
    rounds: int | None = setting(
        None,
        "Unset: each test object once, or 200 of independent draws. Objects repeat in order.",
        ge=1,
        le=MAX_ROUNDS,
    )
    sensors: int | None = setting(
        None,
        "K. Unset: what the source holds, or 12. Fewer than it holds are evenly spaced.",
        ge=1,
        le=MAX_SENSORS,
    )
    pooling: Literal["max", "average", "hybrid", "weighted", "concatenation"] = setting(
        "max", "The function that the server wants (schemes.md)."
    )
    hybrid_alpha: float = setting(2.0, "`hybrid`: α of (Σ f^α / K)^(1/α).", ge=1, le=MAX_ALPHA)
    weights: tuple[_Weight, ...] = setting((), "`weighted`: one for each sensor.")
    plain_convolution: bool = setting(
        False,
        "Convolve every burst with its channel in time, even where the faster sum by subcarrier "
        "gives the same samples (architecture.md). It is for checking that shortcut.",
    )
    source: SourceSettings | None = None
    ofdm: OfdmSettings = Field(default_factory=OfdmSettings)
    link: LinkSettings = Field(default_factory=LinkSettings)
    channel: SerializeAsAny[ChannelSettings] = Field(default_factory=ChannelSettings)
    server: ServerSettings = Field(default_factory=ServerSettings)
    csi: CsiSettings = Field(default_factory=CsiSettings)
    sync: SyncSettings = Field(default_factory=SyncSettings)
    rf: RfSettings = Field(default_factory=RfSettings)
    schemes: dict[str, Scheme]
    stop: StopSettings = Field(default_factory=StopSettings)
    output: OutputSettings = Field(default_factory=OutputSettings)

    @field_serializer("schemes")
    def _with_kinds(self, schemes: dict[str, Scheme], info: SerializationInfo) -> dict[str, Any]:
        tables = {}
        for name, scheme in schemes.items():
            table = scheme.model_dump(exclude_defaults=info.exclude_defaults)
            if own := _own_csi(scheme):  # even at its default, a key overrides the scenario's
                table["csi"] = own
            elif isinstance(scheme.csi, CsiSettings | None):
                table.pop("csi", None)
            tables[name] = {"kind": scheme.kind} | table
        return tables

    def for_scheme(self, name: str) -> "Point":
        """The point as that scheme meets it: alone, and with its own `csi` keys in force."""
        scheme = self.schemes[name]
        csi = self.csi.model_copy(update=_own_csi(scheme))
        return self.model_copy(update={"csi": csi, "schemes": {name: scheme}})

    @property
    def plugins(self) -> list[type]:
        """The classes of its schemes and channel that are not airpool's own."""
        classes = dict.fromkeys(type(each) for each in (*self.schemes.values(), self.channel))
        return [cls for cls in classes if not is_built_in(cls)]

    @property
    def pooling_function(self) -> Pooling:
        alpha = self.hybrid_alpha if self.pooling == "hybrid" else 1.0
        return Pooling(self.pooling, alpha, self.weights if self.pooling == "weighted" else ())


def _own_csi(scheme: Scheme) -> dict[str, Any]:
    """The keys that were given. A plug-in may have a `csi` key of its own, which is left to it."""
    return scheme.csi.model_dump(exclude_unset=True) if isinstance(scheme.csi, CsiSettings) else {}


TABLES: dict[str, type[Settings]] = {
    name: model
    for name, field in Point.model_fields.items()
    for model in leaves(field.annotation)
    if name != "schemes" and isinstance(model, type) and issubclass(model, Settings)
}
