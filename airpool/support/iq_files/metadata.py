"""The part of SigMF's metadata that says how to read the samples."""

import json
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from airpool.support.errors import InputError

Count = Annotated[int, Field(ge=0, lt=2**63)]


class _Core(BaseModel):
    """A part of SigMF's metadata whose fields are read from keys with the prefix "core:"."""

    model_config = ConfigDict(alias_generator=lambda name: f"core:{name}")


class Global(_Core):
    """The "global" object of SigMF's metadata, which describes the whole recording."""

    model_config = ConfigDict(extra="allow")

    datatype: str
    sample_rate: float | None = None
    num_channels: Annotated[Count, Field(ge=1)] = 1
    offset: Count = 0
    dataset: str | None = None
    trailing_bytes: Count = 0
    metadata_only: bool = False
    sha512: str | None = None
    extensions: list[dict[str, Any]] | dict[str, Any] = []  # an object before SigMF 1.0
    format_version: int = Field(1, alias="airpool:format_version")

    @property
    def airpool_keys(self) -> dict[str, Any]:
        """Return the keys of the metadata's global object that start with "airpool:", with their
        values."""
        return {k: v for k, v in (self.model_extra or {}).items() if k.startswith("airpool:")}

    @property
    def needed_extensions(self) -> list[str]:
        """Return the names of the SigMF extensions, other than airpool's, that the recording marks
        as not optional."""
        listed = self.extensions if isinstance(self.extensions, list) else []
        names = [str(each.get("name")) for each in listed if each.get("optional") is False]
        return [name for name in names if name != "airpool"]


class Capture(_Core):
    """One of SigMF's capture segments: its first sample, and the bytes of a header before that."""

    sample_start: Count = 0
    header_bytes: Count = 0


class Segment(_Core):
    """One of SigMF's annotations: a labelled range of samples."""

    sample_start: int
    sample_count: int | None = None
    label: Any = ""


class Metadata(BaseModel):
    """The contents of a .sigmf-meta file, as far as airpool reads them."""

    about: Global = Field(alias="global")
    captures: list[Capture] = []
    annotations: list[Segment] = []


def parse_metadata(name: str, text: bytes) -> Metadata:
    """Parse and validate the JSON of a .sigmf-meta file. An `InputError` starts with `name`, and
    says what is wrong and where."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}: its metadata is damaged or is not JSON ({error})") from None
    try:
        return Metadata.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        place = " → ".join(map(str, first["loc"])) or "the top level"
        problem = "must be an object" if first["type"] == "model_type" else first["msg"].lower()
        raise InputError(f"{name}: its metadata is not SigMF ({place}: {problem})") from None
