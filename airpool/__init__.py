"""airpool: a signal-level simulator of over-the-air pooling, beside coded QAM over OFDMA.

The public API is `__all__` here, in `airpool.pooling` and in `airpool.report`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from airpool.support.errors import InputError

if TYPE_CHECKING:
    from airpool.api import run
    from airpool.simulation.results.table import Results, load_results
    from airpool.simulation.scenario.loading import Scenario, load_scenario

__version__ = "0.2.0"
__all__ = ["InputError", "Results", "Scenario", "load_results", "load_scenario", "run"]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "run": "api",
    "Results": "simulation.results.table",
    "load_results": "simulation.results.table",
    "Scenario": "simulation.scenario.loading",
    "load_scenario": "simulation.scenario.loading",
}


def __getattr__(name: str) -> Any:
    if name in ("pooling", "report"):
        return importlib.import_module(f"airpool.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"airpool.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'airpool' has no attribute {name!r}")
