"""Checking a parsed scenario against the schema, with errors that name the key and the remedy."""

import difflib
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from airpool.mac.coding.transform import Transform
from airpool.mac.frame.sounding import CsiSettings
from airpool.mac.registry import SCHEMES, TRANSFORMS
from airpool.mac.scheme import Scheme
from airpool.phy.channel.plugin import CHANNELS
from airpool.phy.channel.settings import ChannelSettings
from airpool.phy.interference.settings import InterferenceSettings
from airpool.simulation.plugins.loading import plugin_hint
from airpool.simulation.scenario.schema import TABLES, Point
from airpool.support.errors import InputError
from airpool.support.plugins import explained, is_built_in
from airpool.support.settings import Settings, leaves

MAX_SCHEMES = MAX_INTERFERERS = 64
_MAX_NAME = 100

_Model = TypeVar("_Model", bound=Settings)


def validate_point(document: dict[str, Any], folder: Path) -> Point:
    """Check one sweep point's parsed TOML, and return its settings.

    Paths are relative to `folder`. The first fault raises an `InputError` that names its key.
    """
    if unknown := [key for key in document if key not in Point.model_fields]:
        raise InputError(_unknown((), unknown[0], Point))
    schemes = document.get("schemes")
    if not isinstance(schemes, dict) or not schemes:
        raise InputError(
            'schemes is missing; add a table such as [schemes.air] with kind = "analog"'
        )
    if len(schemes) > MAX_SCHEMES:
        raise InputError(f"schemes has {len(schemes)} entries, over the limit of {MAX_SCHEMES}")
    checked = {name: _scheme(name, table, folder) for name, table in schemes.items()}
    tables = {"schemes": checked} | _channel(document, folder) | _interference(document, folder)
    return _validated(Point, document | tables, (), folder)


def _interference(document: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return {"interference": each interferer's checked settings}, if a scenario has that table."""
    if (tables := document.get("interference")) is None:
        return {}
    if not isinstance(tables, dict) or not all(isinstance(own, dict) for own in tables.values()):
        raise InputError(
            "interference: put each interferer under its own [interference.NAME], with a kind and "
            "an inr_db"
        )
    if len(tables) > MAX_INTERFERERS:
        raise InputError(
            f"interference has {len(tables)} entries, over the limit of {MAX_INTERFERERS}"
        )
    checked = {
        name: _validated(InterferenceSettings, own, ("interference", name), folder)
        for name, own in tables.items()
    }
    return {"interference": checked}


def _channel(document: dict[str, Any], folder: Path) -> dict[str, Settings]:
    """Return {"channel": its checked settings} if a scenario's channel model is a plug-in, and
    otherwise an empty dict. An unknown model raises `InputError`."""
    table = document.get("channel")
    if not isinstance(table, dict) or not isinstance(table.get("model"), str):
        return {}
    model = table["model"].strip().lower()
    if model in CHANNELS:
        return {
            "channel": _validated(CHANNELS[model], table | {"model": model}, ("channel",), folder)
        }
    if model not in (built_in := leaves(ChannelSettings.model_fields["model"].annotation)):
        choices = _choices(model, [*built_in, *CHANNELS])
        raise InputError(f"channel.model = {shown(table['model'])}: {choices}{plugin_hint()}")
    return {}


def _scheme(name: str, table: Any, folder: Path) -> Settings:
    """Check a scheme's name and its table in the scenario, and return it as an instance of the
    class that its `kind` names."""
    if not name.strip() or len(name) > _MAX_NAME or not name.isprintable():
        raise InputError(
            f"schemes: a name must be 1 to {_MAX_NAME} printable characters, not {name[:40]!r}"
        )
    if not isinstance(table, dict):
        raise InputError(
            f"schemes.{name} must be a table; put each scheme under its own [schemes.NAME]"
        )
    kind = str(table.get("kind", name)).strip().lower()
    if kind not in SCHEMES:
        stated = f"= {shown(table['kind'])} is not known" if "kind" in table else "is missing"
        choices = _choices(kind, SCHEMES) + plugin_hint()
        raise InputError(f"schemes.{name}.kind {stated}; {choices}")
    return validate_scheme(SCHEMES[kind], name, table, folder)


def validate_scheme(cls: type[Scheme], name: str, table: dict[str, Any], folder: Path) -> Scheme:
    """Check a scheme's table against the keys of the class `cls`, and return the scheme. A fault
    raises an `InputError` that names the key."""
    keys = {key: value for key, value in table.items() if key != "kind"}
    if "csi" in keys and CsiSettings in leaves(cls.model_fields["csi"].annotation):
        keys["csi"] = _own_csi(name, keys["csi"], folder)
    if "source_coding" in keys:
        raise InputError(_unknown(("schemes", name), "source_coding", cls))
    if "transform" in keys and "transform" not in cls.model_fields:
        keys["source_coding"] = _transform(name, keys.pop("transform"), folder)
    return _validated(cls, keys, ("schemes", name), folder)


def _transform(name: str, table: Any, folder: Path) -> Transform | None:
    """Check the table [schemes.NAME.transform], and return it as an instance of the class that its
    `kind` names. A word alone stands for that `kind`."""
    if table is None:
        return None
    table, key = {"kind": table} if isinstance(table, str) else table, f"schemes.{name}.transform"
    if not isinstance(table, dict):
        raise InputError(f'{key} must be a table; write [{key}], and under it kind = "pca"')
    kind = str(table.get("kind", "")).strip().lower()
    if kind not in TRANSFORMS:
        stated = f"= {shown(table['kind'])} is not known" if "kind" in table else "is missing"
        raise InputError(f"{key}.kind {stated}; {_choices(kind, TRANSFORMS)}{plugin_hint()}")
    keys = {key: value for key, value in table.items() if key != "kind"}
    return _validated(TRANSFORMS[kind], keys, ("schemes", name, "transform"), folder)


def _own_csi(name: str, table: Any, folder: Path) -> CsiSettings | None:
    """Check the table [schemes.NAME.csi], and return it as CSI settings, or None if it is unset."""
    if table is None:
        return None
    if not isinstance(table, dict):
        raise InputError(
            f"schemes.{name}.csi must be a table; put keys of [csi] under [schemes.{name}.csi]"
        )
    return _validated(CsiSettings, table, ("schemes", name, "csi"), folder)


def _validated(
    model: type[_Model], table: dict[str, Any], prefix: tuple[str, ...], folder: Path
) -> _Model:
    """Build the settings class `model` from a table, and turn pydantic's errors into one
    `InputError` that names the key and the remedy.

    `prefix` is the table's own key in the scenario, and paths are relative to `folder`.
    """
    try:
        return model.model_validate(table, context={"folder": folder})
    except ValidationError as invalid:
        errors = sorted(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
    except Exception as error:  # a user's own validator may raise anything
        if is_built_in(model):
            raise
        raise InputError(f"{'.'.join(prefix)}: {explained(error)}") from error
    location, value = [str(part) for part in errors[0]["loc"]], table
    inner: type[Settings] = model
    if len(location) > 1 and model is Point and location[0] in TABLES:
        prefix, inner, value = (location[0],), TABLES[location[0]], table[location.pop(0)]
    if errors[0]["type"] == "extra_forbidden":
        raise InputError(_unknown(prefix, location[0], inner))
    key = ".".join([*prefix, *location[:1]])
    if errors[0]["type"] == "missing":
        raise InputError(f"{key} is missing, and has no default; set it")
    if not location or (model is Point and location[0] in TABLES and not prefix):
        cause = "must be a table" if errors[0]["type"] == "model_type" else _reason(errors[0])
        raise InputError(f"{key}: {cause}" if key else cause)
    depth = len(prefix) + 1 if model is Point else 1
    same_key = [error for error in errors if error["loc"][:depth] == errors[0]["loc"][:depth]]
    given = value[location[0]]
    raise InputError(
        f"{key} = {shown(given)}: "
        f"{_remedy(same_key, given, inner.model_fields[location[0]].annotation, key)}"
    )


def _reason(error: Any) -> str:
    """Reword one of pydantic's validation errors as a short phrase, such as "must be an
    integer"."""
    text = str(error["msg"]).removeprefix("Value error, ").replace("Input should", "must")
    return (
        text.split(", unable to parse")[0]
        .replace("valid ", "")
        .replace("a tuple", "a list")
        .replace("a integer", "an integer")
    )


def _remedy(errors: list[Any], given: Any, annotation: Any, key: str) -> str:
    """Return advice on how to correct the value `given` for a key, from pydantic's errors for it
    and the key's type."""
    words = [leaf for leaf in leaves(annotation) if isinstance(leaf, str)]
    reasons = [
        _reason(error) for error in errors if not (words and error["type"] == "literal_error")
    ]
    if isinstance(given, str) and re.fullmatch(r"\s*[-+]?\d+,\d+\s*", given):
        return "a comma is ambiguous here; write a decimal point (1.5) or no separator (1500)"
    if isinstance(given, list) and not re.search("tuple|list|Sequence", str(annotation)):
        return f'takes one value; to try several, put "{key}" = [...] under [sweep]'
    if words:
        return "; or ".join([*dict.fromkeys(reasons), _choices(str(given).lower(), words)])
    return "; or ".join(dict.fromkeys(reasons))


def _choices(given: str, words: Iterable[str]) -> str:
    """Return the phrase "choose from …" with the allowed words, and suggest the one nearest to
    `given` if any is near."""
    words = list(words)
    near = difflib.get_close_matches(given, words, 1)
    return f"choose from {', '.join(words)}" + (f' (did you mean "{near[0]}"?)' if near else "")


def _unknown(prefix: tuple[str, ...], name: str, owner: type[Settings]) -> str:
    """Return the error message for an unknown key in a scenario. It suggests a similar key in the
    same or another table, or else lists this table's keys."""
    keys = ["transform" if key == "source_coding" else key for key in owner.model_fields]
    if issubclass(owner, Scheme | Transform):  # A scheme's tables come after its plain keys.
        keys = ["kind", *sorted(keys, key=lambda key: key in ("csi", "transform"))]
    here = {key: ".".join((*prefix, key)) for key in keys}
    anywhere = {
        key: f"{table}.{key}" for table, model in TABLES.items() for key in model.model_fields
    }
    anywhere |= {
        key: f"schemes.NAME.{key}" for model in SCHEMES.values() for key in model.model_fields
    }
    anywhere |= {key: f"{key}, at the top of the file" for key in Point.model_fields} | {
        "sweep": "sweep"
    }
    message, lowered = f"{'.'.join((*prefix, name))} is not a known key", name.lower()
    for known, cutoff in ((here, 0.85), (anywhere, 1.0), (here, 0.55), (anywhere, 0.7)):
        near = difflib.get_close_matches(lowered, known, 1, cutoff)
        if near and not known[near[0]].endswith(
            f"NAME.{name}" if prefix[:1] == ("schemes",) else "\0"
        ):
            return f"{message}; did you mean {known[near[0]]}?"
    return f"{message}; the keys here are {', '.join(here)}"


def shown(value: Any) -> str:
    """Return a value as JSON text of at most 80 characters, for a message."""
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= 80 else text[:77] + "..."
