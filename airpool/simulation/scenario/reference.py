"""Generating the scenario reference, docs/scenario.md, from the schema. Run `make reference`."""

import inspect
import json
import sys
from pathlib import Path
from typing import Any

from airpool.inference import sources
from airpool.mac.frame.sounding import CsiSettings
from airpool.mac.registry import BUILT_IN, BUILT_IN_TRANSFORMS
from airpool.phy.channel.fading import MAX_DELAY_SAMPLES
from airpool.phy.channel.stored import MAX_TAPS
from airpool.phy.interference.settings import InterferenceSettings
from airpool.simulation.scenario.loading import MAX_POINTS
from airpool.simulation.scenario.schema import TABLES, Point
from airpool.simulation.scenario.text import MAX_FILE_BYTES
from airpool.simulation.scenario.validation import MAX_SCHEMES
from airpool.support import array_files
from airpool.support.settings import Settings, leaves

_TYPE_NAMES = {
    int: "integer",
    float: "number",
    bool: "true, false",
    Path: "path",
    Any: "table",
    CsiSettings: "table",
}
_BOUNDS = {"ge": "≥", "gt": ">", "le": "≤"}

_OPENING = """# Scenario reference

<!-- Written by `make reference` from the schema. Edit the schema, not this file. -->

A scenario is a TOML file. Only `[source]` and one `[schemes.NAME]`, with its `kind`, are required:

```toml
[source]
kind = "shapes"

[schemes.air]
kind = "analog"

[sweep]                     # any keys outside [output]; every combination runs
"link.snr_db" = [0, 10, 20]
```

`airpool check` validates every sweep point and prints what follows from it. `--set KEY=VALUE`
overrides a key and ends its sweep; `--set 'sweep.link.snr_db=[0, 5]'` sets a sweep, and
`--set 'sweep={}'` removes them all.

Paths are relative to the file, and may start with `~`. In a shipped example, they are relative to
the working folder; in `--set`, to either. Words may be in any case, numbers may be quoted, and
files may be UTF-8 or UTF-16, with any code page in comments.
"""


def _values(field: Any) -> str:
    """Describe the values that a setting accepts, for the reference: its types, words and
    bounds."""
    admitted = leaves(field.annotation)
    words = [f"`{leaf}`" for leaf in admitted if isinstance(leaf, str | int)]
    kinds = [name for kind, name in _TYPE_NAMES.items() if kind in admitted]
    bounds = [
        f"{sign} {getattr(rule, name):g}"
        for rule in field.metadata
        for name, sign in _BOUNDS.items()
        if hasattr(rule, name)
    ]
    listed = ["list"] * ("tuple" in str(field.annotation))
    return ", ".join(kinds + listed + words + bounds)


def _section(title: str, model: type[Settings]) -> str:
    """Return the reference's Markdown section for one settings class: its docstring, and a table of
    its keys with their defaults, values and meanings."""
    lines = [
        f"## {title}",
        "",
        inspect.getdoc(model) or "",
        "",
        "| key | default | values | meaning |",
        "|---|---|---|---|",
    ]
    for name, field in model.model_fields.items():
        if field.description is not None:
            default = "required" if field.is_required() else "unset"
            if not field.is_required() and field.default is not None:
                text = (
                    f"{field.default:g}"
                    if isinstance(field.default, float)
                    else json.dumps(field.default)
                )
                default = f"`{text}`"
            lines.append(f"| `{name}` | {default} | {_values(field)} | {field.description} |")
    return "\n".join(lines) + "\n"


def reference() -> str:
    """Return the Markdown text of docs/scenario.md, which lists every scenario key and the
    limits."""
    sections = [_OPENING, _section("Top level", Point)]
    sections += [_section(f"[{name}]", model) for name, model in TABLES.items()]
    sections.append(_section("[interference.NAME]", InterferenceSettings))
    for family, schemes in BUILT_IN.items():
        kinds = ", ".join(scheme.kind for scheme in schemes)
        sections.append(_section(f"[schemes.NAME]: {kinds}", family))
    sections += [
        _section(f"[schemes.NAME.transform]: {each.kind}", each) for each in BUILT_IN_TRANSFORMS
    ]
    limits = {
        "scenario file": f"{MAX_FILE_BYTES // 2**20} MiB",
        "sweep points": f"{MAX_POINTS:,}",
        "schemes": f"{MAX_SCHEMES}",
        "sensors × features in a round": f"{sources.MAX_ROUND_VALUES:,}",
        "an array in a .npz or .npy file": f"{array_files.MAX_ARRAY_BYTES // 2**30} GiB",
        "an array in a .mat file": f"{array_files.MAX_MAT_BYTES // 2**30} GiB",
        "channel length": f"{MAX_DELAY_SAMPLES:,} samples",
        "taps of a channel file, on the sample grid": f"{MAX_TAPS:,}",
    }
    rows = "".join(f"| {name} | {limit} |\n" for name, limit in limits.items())
    sections.append(
        "## Limits\n\nBeside the ranges above. Array sizes are read from headers, before "
        "loading.\n\n"
        f"| what | at most |\n|---|---|\n{rows}"
    )
    return "\n".join(sections)


if __name__ == "__main__":
    sys.stdout.buffer.write(reference().encode())
