"""Finds the installed Sionna without importing it, and checks which release its files are from.

The distributions `sionna` and `sionna-no-rt` both provide the package `sionna`, and pip lets the
later one overwrite the earlier. So pip's records may name two releases for one set of files.
"""

import functools
import importlib.metadata
import importlib.util
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

from airpool.support.errors import InputError

REINSTALL = (
    "run: pip uninstall sionna sionna-no-rt, and then: pip install 'sionna-no-rt>=1.2.2,<2'. "
    "That removes Sionna 2, which needs a virtual environment of its own"
)


@dataclass(frozen=True)
class Installation:
    """An installed copy of Sionna: its folder, the `version` that its files state, and the version
    that pip has `recorded` for each distribution that was installed there."""

    folder: Path
    version: str
    recorded: dict[str, str]

    @property
    def uses_tensorflow(self) -> bool:
        return self.version.startswith("1.")

    @property
    def overwritten(self) -> dict[str, str]:
        """Return the name and version of each Sionna distribution that another has overwritten."""
        return {name: own for name, own in self.recorded.items() if own != self.version}

    def __str__(self) -> str:
        mixed = " and ".join(f"{name} {own}" for name, own in self.overwritten.items())
        return f"{self.folder} holds Sionna {self.version}" + (
            f", which was installed over {mixed}, so the installation is mixed" if mixed else ""
        )


@functools.cache
def find_sionna() -> Installation:
    """Locate the Sionna that Python would import. Warn if it has overwritten a user's Sionna 2."""
    package = importlib.util.find_spec("sionna")
    if package is None or package.origin is None:
        raise InputError(f"Sionna is not installed, or some of its files were removed; {REINSTALL}")
    folder = Path(package.origin).parent
    stated = re.search(r"__version__ = [\"'](.+)[\"']", Path(package.origin).read_text("utf-8"))
    recorded = {
        name: distribution.version
        for name in ("sionna", "sionna-no-rt")
        for distribution in importlib.metadata.distributions(name=name, path=[str(folder.parent)])
    }
    found = Installation(folder, stated[1] if stated else "of an unknown version", recorded)
    for name, version in found.overwritten.items():
        if found.uses_tensorflow and not version.startswith(("0.", "1.")):
            warnings.warn(
                f"{found}. airpool works, but Sionna {version} does not. To restore it, run: pip "
                f"install --force-reinstall --no-deps {name}=={version}. airpool's cdl and umi "
                "channels then need a virtual environment of their own; all else works with both.",
                stacklevel=2,
            )
    return found


def require_sionna_1() -> None:
    """Raise an InputError unless the installed Sionna is version 1, which runs on TensorFlow."""
    if not (found := find_sionna()).uses_tensorflow:
        raise InputError(
            f"the cdl and umi channels need Sionna 1.2, but {found}. Use a tdl model, or install "
            f"airpool in a new virtual environment, or {REINSTALL}"
        )
