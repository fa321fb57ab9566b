"""The 3GPP tables that Sionna carries. This is the only module that knows where they are.

They are read as data files, so using them imports neither Sionna nor TensorFlow. Sionna 1 and 2
hold the same tables, so either will do.
"""

import functools
import json
from dataclasses import dataclass

import numpy as np

from airpool.phy.sionna_install import REINSTALL, find_sionna
from airpool.support.arraytypes import Floats, Indices
from airpool.support.errors import InputError


def _read(*places: str) -> str:
    """Return the text of a table, from the first of these places in the package that has it."""
    sionna = find_sionna()
    for place in places:
        if (path := sionna.folder / place).is_file():
            return path.read_text(encoding="utf-8")
    raise InputError(f"Sionna's table {places[0]} is missing ({sionna}); {REINSTALL}")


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
    """Return one of tables 7.7.2-1 to -5 of TR 38.901 V16.1.0."""
    models, name = "phy/channel/tr38901/models", f"TDL-{letter.upper()}.json"
    # Later releases of Sionna 2 have a folder for each version of the TR.
    table = json.loads(_read(f"{models}/{name}", f"{models}/v16_1/{name}"))
    powers = 10 ** (np.array(table["powers"]) / 10)
    powers /= powers.sum()
    direct = int(table["los"])
    return TdlProfile(np.array(table["delays"][direct:]), powers[direct:])
