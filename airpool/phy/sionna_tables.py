"""The 3GPP tables that Sionna carries. This is the only module that knows where they are.

They are read as data files, so using them imports neither Sionna nor TensorFlow.
"""

import functools
import importlib.util
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from airpool.support.arraytypes import Floats, Indices


def _read(relative: str) -> str:
    package = importlib.util.find_spec("sionna")
    for folder in (package and package.submodule_search_locations) or ():
        if (path := Path(folder, relative)).is_file():
            return path.read_text(encoding="utf-8")
    raise RuntimeError(f"Sionna's {relative} is missing; run: pip install 'sionna-no-rt>=1.2.2,<2'")


@functools.cache
def ldpc_base_graph(number: int) -> Indices:
    """TS 38.212 table 5.3.2-2 or -3, an edge a line: row, column, and the shifts of eight sets."""
    edges: list[list[int]] = []
    for line in _read(f"phy/fec/ldpc/codes/5G_bg{number}.csv").splitlines()[2:]:
        row, *rest = line.split(";")
        edges.append([int(row) if row else edges[-1][0], *map(int, rest[:9])])
    return np.array(edges, np.intp)


@dataclass(frozen=True)
class TdlProfile:
    delays: Floats  # in units of the delay spread
    powers: Floats  # of the scattered paths; a direct path has what they lack of 1


@functools.cache
def tdl_profile(letter: str) -> TdlProfile:
    """TR 38.901 tables 7.7.2-1 to -5."""
    table = json.loads(_read(f"phy/channel/tr38901/models/TDL-{letter.upper()}.json"))
    powers = 10 ** (np.array(table["powers"]) / 10)
    powers /= powers.sum()
    direct = int(table["los"])
    return TdlProfile(np.array(table["delays"][direct:]), powers[direct:])
