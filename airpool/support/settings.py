"""The base of every layer's settings: strict about meaning, lenient about spelling."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
)


def setting(default: Any, description: str, **limits: Any) -> Any:
    """A key with its default (`...` if required) and its line in the scenario reference."""
    return Field(default, description=description, **limits)


def leaves(annotation: Any) -> list[Any]:
    """The plain types and literal words that an annotation admits."""
    if get_origin(annotation) is Annotated:
        return leaves(get_args(annotation)[0])
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    parts = [part for part in get_args(annotation) if part is not Ellipsis]
    return [leaf for part in parts for leaf in leaves(part)] if parts else [annotation]


def _resolve(path: Path, info: ValidationInfo) -> Path:
    if any(character < " " for character in str(path)):
        raise ValueError(
            "holds a control character, as a backslash makes inside double quotes; "
            "write the path with forward slashes, or in single quotes"
        )
    folder = Path((info.context or {}).get("folder", "."))
    try:
        return (folder / path.expanduser()).resolve()
    except RuntimeError as error:
        raise ValueError(f"cannot be resolved ({error})") from None


InputPath = Annotated[Path, AfterValidator(_resolve)]


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @field_validator("*", mode="before")
    @classmethod
    def _tidy(cls, value: Any, info: ValidationInfo) -> Any:
        admitted = leaves(cls.model_fields[info.field_name or ""].annotation)
        if isinstance(value, str) and value.strip().lower() in admitted:
            return value.strip().lower()
        for item in value if isinstance(value, list | tuple) else [value]:
            if isinstance(item, bool) and bool not in admitted:
                raise ValueError("takes no true or false")
            if isinstance(item, float) and math.isnan(item):
                raise ValueError("is not a number")
        return value
