"""The scenarios that ship with airpool."""

import difflib
from pathlib import Path

from airpool.support.errors import InputError


def example_paths() -> dict[str, Path]:
    """Return the paths of the example scenarios that ship with airpool, by name."""
    package = Path(__file__).parents[2]
    folder = (
        package / "scenarios" if (package / "scenarios").is_dir() else package.parent / "scenarios"
    )
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def example_path(name: str) -> Path:
    """Return the path of the shipped example scenario of this name. If there is none, raise an
    `InputError` that suggests a near match."""
    paths = example_paths()
    wanted = name.lower().removesuffix(".toml")
    if wanted not in paths:
        near = difflib.get_close_matches(wanted, paths, 1)
        hint = f"did you mean {near[0]}?" if near else "`airpool examples` lists them"
        raise InputError(f"{name}: is neither a file nor a shipped example; {hint}")
    return paths[wanted]
