"""The scenario's keys: each layer's own settings, composed."""

from typing import Annotated, Any, Literal

from pydantic import Field, SerializationInfo, SerializeAsAny, field_serializer

from airpool.inference.sources import MAX_SENSORS, SourceSettings
from airpool.mac.frame.link import LinkSettings
from airpool.mac.frame.sounding import CsiSettings
from airpool.mac.frame.stream.settings import StreamSettings
from airpool.mac.scheme import Scheme
from airpool.phy.channel.array import ServerSettings
from airpool.phy.channel.settings import ChannelSettings
from airpool.phy.interference.settings import InterferenceSettings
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
    """These keys end a sweep point before `rounds`, once its estimates are precise enough. Objects
    are then always scored in a random order."""

    half_width: float | None = setting(
        None, "Stop once every scheme's 95 % interval is within ± this. Unset: never.", gt=0
    )
    metric: Literal["mse", "accuracy", "agreement", "latency_ms", "bler"] = setting(
        "mse", "The column whose interval is watched."
    )
    relative: bool = setting(False, "Take `half_width` as a share of the estimate.")
    min_rounds: int = setting(30, "Never stop before this many rounds.", ge=2)


class OutputSettings(Settings):
    """These keys choose what a run writes beside `results.csv`. They cannot be swept."""

    figures: bool = setting(True, "Draw `figures/` and `report.html`.")
    iq: bool = setting(True, "Write the traced round to `iq/` as SigMF.")
    mat: bool = setting(False, "Write `results.mat`.")
    rounds: bool = setting(False, "Write `rounds.csv`, with every round's values.")
    error_budget: bool = setting(
        False, "Split the MSE by cause, with three more runs of each round."
    )
    emission_rounds: int | None = setting(
        None,
        "About how many rounds of each point give `aclr_db` and `peak_db`. Unset: a few in a "
        "hundred (transmitter.md).",
        ge=0,
        le=MAX_ROUNDS,
    )
    trace: dict[str, Any] = setting(
        {},
        'The point whose first round is traced, such as `{"link.snr_db" = 10}`. Unset: the first.',
    )


class Point(Settings):
    """These keys stand at the top of the file, before any table. With the tables below, they are
    all the settings of one sweep point."""

    format_version: int = setting(
        FORMAT_VERSION, "The version of the scenario format.", ge=1, le=FORMAT_VERSION
    )
    seed: int = setting(1, "The seed of every random stream.", ge=0)
    rounds: int | None = setting(
        None,
        "Rounds at each sweep point. Unset: one for each test object, or 200 if features are drawn "
        "at random. With more rounds than objects, the objects repeat in order.",
        ge=1,
        le=MAX_ROUNDS,
    )
    sensors: int | None = setting(
        None,
        "The number of sensors K. Unset: as many as the source has, or else 12. If it has more, "
        "evenly spaced ones are used.",
        ge=1,
        le=MAX_SENSORS,
    )
    pooling: Literal["max", "average", "hybrid", "weighted", "concatenation"] = setting(
        "max", "The function that the server wants (schemes.md)."
    )
    hybrid_alpha: float = setting(2.0, "`hybrid`: α of (Σ f^α / K)^(1/α).", ge=1, le=MAX_ALPHA)
    weights: tuple[_Weight, ...] = setting((), "`weighted`: one weight for each sensor.")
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
    interference: dict[str, InterferenceSettings] = Field(default_factory=dict)
    stream: StreamSettings | None = None
    schemes: dict[str, Scheme]
    stop: StopSettings = Field(default_factory=StopSettings)
    output: OutputSettings = Field(default_factory=OutputSettings)

    @field_serializer("schemes")
    def _with_kinds(self, schemes: dict[str, Scheme], info: SerializationInfo) -> dict[str, Any]:
        """Serialise each scheme's settings as its table in a scenario, with its `kind` and with
        only those `csi` keys that it states."""
        tables = {}
        for name, scheme in schemes.items():
            table = scheme.model_dump(exclude_defaults=info.exclude_defaults)
            if own := _own_csi(scheme):  # even at its default, a key overrides the scenario's
                table["csi"] = own
            elif isinstance(scheme.csi, CsiSettings | None):
                table.pop("csi", None)
            coding = transform_table(scheme, exclude_defaults=info.exclude_defaults)
            tables[name] = {"kind": scheme.kind} | table | coding
        return tables

    def for_scheme(self, name: str) -> "Point":
        """Return a copy of a sweep point's settings that has only the scheme `name`, with that
        scheme's own `csi` keys in place of the scenario's."""
        scheme = self.schemes[name]
        csi = self.csi.model_copy(update=_own_csi(scheme))
        return self.model_copy(update={"csi": csi, "schemes": {name: scheme}})

    @property
    def plugins(self) -> list[type]:
        """Return the classes of this point's schemes, transforms and channel that are not
        airpool's own."""
        transforms = filter(None, (each.source_coding for each in self.schemes.values()))
        classes = dict.fromkeys(map(type, (*self.schemes.values(), *transforms, self.channel)))
        return [cls for cls in classes if not is_built_in(cls)]

    @property
    def pooling_function(self) -> Pooling:
        """Return the pooling function that the keys `pooling`, `hybrid_alpha` and `weights`
        describe."""
        alpha = self.hybrid_alpha if self.pooling == "hybrid" else 1.0
        return Pooling(self.pooling, alpha, self.weights if self.pooling == "weighted" else ())


def transform_table(scheme: Scheme, **options: Any) -> dict[str, Any]:
    """Return a scheme's key `transform` as a scenario has it, or nothing if it is not stated.

    The `options` are those of pydantic's `model_dump`.
    """
    if (transform := scheme.source_coding) is None:
        return {}
    return {"transform": {"kind": transform.kind} | transform.model_dump(**options)}


def _own_csi(scheme: Scheme) -> dict[str, Any]:
    """Return the CSI settings that a scheme's own table states, by key.

    A plug-in may have a `csi` key with another meaning, which is left to it.
    """
    return scheme.csi.model_dump(exclude_unset=True) if isinstance(scheme.csi, CsiSettings) else {}


TABLES: dict[str, type[Settings]] = {
    name: model
    for name, field in Point.model_fields.items()
    for model in leaves(field.annotation)
    if name not in ("schemes", "interference")
    and isinstance(model, type)
    and issubclass(model, Settings)
}
