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
    """Declare a scenario key with its default, its limits and its description for the reference.

    A default of `...` makes the key required.
    """
    return Field(default, description=description, **limits)


def leaves(annotation: Any) -> list[Any]:
    """List the plain types and the literal values that a type annotation allows."""
    if get_origin(annotation) is Annotated:
        return leaves(get_args(annotation)[0])
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    parts = [part for part in get_args(annotation) if part is not Ellipsis]
    return [leaf for part in parts for leaf in leaves(part)] if parts else [annotation]


def _resolve(path: Path, info: ValidationInfo) -> Path:
    """Make a scenario's path absolute, starting from the folder of the scenario file."""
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
    """A table of scenario keys, which cannot be changed and refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    @field_validator("*", mode="before")
    @classmethod
    def _tidy(cls, value: Any, info: ValidationInfo) -> Any:
        """Ignore case and outer spaces in a setting's choice of word, and refuse NaN and misplaced
        booleans."""
        admitted = leaves(cls.model_fields[info.field_name or ""].annotation)
        if isinstance(value, str) and value.strip().lower() in admitted:
            return value.strip().lower()
        for item in value if isinstance(value, list | tuple) else [value]:
            if isinstance(item, bool) and bool not in admitted:
                raise ValueError("takes no true or false")
            if isinstance(item, float) and math.isnan(item):
                raise ValueError("is not a number")
        return value
