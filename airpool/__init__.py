"""airpool: a signal-level simulator of over-the-air pooling, beside coded QAM over OFDMA.

The public API is `__all__` here, in `airpool.phy`, in `airpool.pooling` and in `airpool.report`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from airpool.support.errors import InputError

if TYPE_CHECKING:
    from airpool.api import run
    from airpool.comparing import compare
    from airpool.mac.analog.scheme import Analog, AnalogPaper
    from airpool.mac.coding.transform import Transform
    from airpool.mac.context import Context
    from airpool.mac.digital.scheme import Digital, DigitalPaper
    from airpool.mac.energy.scheme import Energy
    from airpool.mac.frame.batch import FrameBatch
    from airpool.mac.frame.single import Frame
    from airpool.mac.scheme import Scheme
    from airpool.mac.vote import Vote
    from airpool.phy.channel.plugin import Channel
    from airpool.simulation.aggregation.link import open_link
    from airpool.simulation.comparison.outcome import Comparison
    from airpool.simulation.comparison.storage import load_comparison
    from airpool.simulation.results.storage import load_results
    from airpool.simulation.results.table import Results
    from airpool.simulation.scenario.loading import Scenario, load_scenario

__version__ = "0.3.0"
__all__ = [
    "Analog",
    "AnalogPaper",
    "Channel",
    "Comparison",
    "Context",
    "Digital",
    "DigitalPaper",
    "Energy",
    "Frame",
    "FrameBatch",
    "InputError",
    "Results",
    "Scenario",
    "Scheme",
    "Transform",
    "Vote",
    "compare",
    "load_comparison",
    "load_results",
    "load_scenario",
    "open_link",
    "run",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "Analog": "mac.analog.scheme",
    "AnalogPaper": "mac.analog.scheme",
    "Channel": "phy.channel.plugin",
    "Comparison": "simulation.comparison.outcome",
    "Context": "mac.context",
    "Digital": "mac.digital.scheme",
    "DigitalPaper": "mac.digital.scheme",
    "Energy": "mac.energy.scheme",
    "Frame": "mac.frame.single",
    "FrameBatch": "mac.frame.batch",
    "Results": "simulation.results.table",
    "Scenario": "simulation.scenario.loading",
    "Scheme": "mac.scheme",
    "Transform": "mac.coding.transform",
    "Vote": "mac.vote",
    "compare": "comparing",
    "load_comparison": "simulation.comparison.storage",
    "load_results": "simulation.results.storage",
    "load_scenario": "simulation.scenario.loading",
    "open_link": "simulation.aggregation.link",
    "run": "api",
}


def __getattr__(name: str) -> Any:
    if name in ("phy", "pooling", "report"):
        return importlib.import_module(f"airpool.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"airpool.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'airpool' has no attribute {name!r}")
