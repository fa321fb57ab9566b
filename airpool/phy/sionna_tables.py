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


def _read(*names: str) -> str:
    """Return the text of a Sionna data file, from the first of these relative paths that exists."""
    sionna = find_sionna()
    for name in names:
        if (path := sionna.folder / name).is_file():
            return path.read_text(encoding="utf-8")
    raise InputError(f"Sionna's table {names[0]} is missing ({sionna}); {REINSTALL}")


@functools.cache
def ldpc_base_graph(number: int) -> Indices:
    """Return the edges of 5G's LDPC base graph 1 or 2 (TS 38.212 table 5.3.2-2 or -3).

    Each line of the array is an edge: its row, its column, and its shift in each of the eight
    lifting sets.
    """
    edges: list[list[int]] = []
    for line in _read(f"phy/fec/ldpc/codes/5G_bg{number}.csv").splitlines()[2:]:
        row, *rest = line.split(";")
        edges.append([int(row) if row else edges[-1][0], *map(int, rest[:9])])
    return np.array(edges, np.intp)


@functools.cache
def polar_sequence() -> Indices:
    """Return the 1,024 inputs of 5G's longest polar code, from the least reliable to the most
    (TS 38.212 table 5.3.1.2-1)."""
    lines = _read("phy/fec/polar/codes/polar_5G.csv").split()
    ranks, inputs = np.array([line.split(";") for line in lines], np.intp).T
    return np.asarray(inputs[np.argsort(ranks)])


@dataclass(frozen=True)
class TdlProfile:
    """The delays and mean powers of the scattered paths of a 3GPP tapped delay line model."""

    delays: Floats  # in units of the delay spread
    powers: Floats  # a direct path has the rest of the unit power


@functools.cache
def tdl_profile(letter: str) -> TdlProfile:
    """Return the power delay profile of TDL-A to -E (TR 38.901 V16.1.0, tables 7.7.2-1 to -5)."""
    models, name = "phy/channel/tr38901/models", f"TDL-{letter.upper()}.json"
    # Later releases of Sionna 2 have a folder for each version of the TR.
    table = json.loads(_read(f"{models}/{name}", f"{models}/v16_1/{name}"))
    powers = 10 ** (np.array(table["powers"]) / 10)
    powers /= powers.sum()
    direct = int(table["los"])
    return TdlProfile(np.array(table["delays"][direct:]), powers[direct:])
