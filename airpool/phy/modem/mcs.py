"""The modulation and coding that a channel supports, for this code and this decoder."""

import math
from typing import Any, NamedTuple

import numpy as np

from airpool.kernels import kernel
from airpool.phy.modem import qam
from airpool.support.arraytypes import Floats, Indices, Mask

JUDGED_SUBCARRIERS = 48
# This decoder loses about 1 % of blocks when the SINR exceeds what the modulation's capacity needs
# by _GAP_DB + _SHORT_BLOCK_GAP_DB/√bits.
_GAP_DB, _SHORT_BLOCK_GAP_DB = 0.75, 24.0
_LOW_RATE_GAP_DB = 0.6  # added gradually below 0 dB, where repetition takes over from coding
_LOWEST_DB, _STEP_DB = float(qam.CAPACITY_GRID_DB[0]), float(np.diff(qam.CAPACITY_GRID_DB)[0])


class Support(NamedTuple):
    """The modulation and coding that channels support.

    `orders` [...] are the best QAM orders, in bits per symbol, and `efficiencies` [...] their
    information bits per symbol. `carried` [candidates, ...] is the information bits per symbol that
    each candidate order would have carried.
    """

    orders: Indices
    efficiencies: Floats
    carried: Floats


def threshold_deviation_db(block_bits: float) -> float:
    """Return the standard deviation, in dB, of the SINR that a code block of this size needs.

    The short-block gap is 2.33 of these above the mean, so that 1 % of blocks fail.
    """
    return float(_SHORT_BLOCK_GAP_DB / 2.33 / np.sqrt(block_bits))


def median_gap_db(needed_db: float) -> float:
    """Return how far above `needed_db`, the SINR at which the modulation's capacity equals the
    rate, half of the LDPC blocks fail."""
    return _GAP_DB + _LOW_RATE_GAP_DB * min(max(-0.25 * needed_db, 0.0), 1.0)


def supported(
    sinr: Floats,
    usable: Mask | None,
    block_bits: Floats,
    margin_db: float = 0.0,
    candidates: tuple[int, ...] = qam.ORDERS,
) -> Support:
    """Choose the QAM order and the code rate that each channel supports, from its SINRs.

    `sinr` is linear [..., subcarriers], and the code blocks have `block_bits` [...]. Each candidate
    modulation's capacity is taken at the decoder's gap plus `margin_db` below the SINR, and
    averaged over the `usable` subcarriers.
    """
    shape, rows = sinr.shape[:-1], np.ascontiguousarray(sinr, float).reshape(-1, sinr.shape[-1])
    weights = np.ones(rows.shape, bool) if usable is None else np.array(usable, order="C")
    orders, efficiencies = np.empty(len(rows), np.intp), np.empty(len(rows))
    carried = np.empty((len(candidates), len(rows)))
    _choose(
        rows,
        weights.reshape(rows.shape),
        np.array(block_bits, float).reshape(len(rows)),
        float(margin_db),
        np.array(candidates),
        qam.capacities(candidates),
        orders,
        efficiencies,
        carried,
    )
    return Support(orders.reshape(shape), efficiencies.reshape(shape), carried.reshape(-1, *shape))


@kernel
def _choose(
    sinr: Any,
    usable: Any,
    block_bits: Any,
    margin_db: float,
    candidates: Any,
    tables: Any,
    orders: Any,
    efficiencies: Any,
    carried: Any,
) -> None:
    """Find the best QAM order and its information bits per symbol for each row of SINRs.

    It interpolates the candidates' capacity `tables`, and fills `orders`, `efficiencies` and
    `carried`.
    """
    positions = np.empty(sinr.shape[1], np.float64)  # fractional columns of the tables
    for row in range(len(sinr)):
        gap, count = margin_db + _GAP_DB + _SHORT_BLOCK_GAP_DB / math.sqrt(block_bits[row]), 0
        for i in range(len(positions)):
            db = 10 * math.log10(max(sinr[row, i], 1e-10)) - gap
            db -= _LOW_RATE_GAP_DB * min(max(-0.25 * db, 0.0), 1.0)
            position = max((db - _LOWEST_DB) / _STEP_DB, 0.0)
            positions[count] = min(position, tables.shape[1] - 1 - 1e-9)
            count += usable[row, i]
        highest_rate = 0.92 if block_bits[row] > 500 else 0.8
        best = -1.0
        for n in range(len(candidates)):
            total = 0.0
            for i in range(count):
                below = np.uintp(positions[i])
                low, high = tables[n, below], tables[n, below + np.uintp(1)]
                total += low + (high - low) * (positions[i] - below)
            carried[n, row] = total / max(count, 1)
            bits = min(carried[n, row], candidates[n] * highest_rate)
            # A higher order must be clearly better: at a low rate its max-log demapper loses more.
            worth = bits * (1 - 0.01 * candidates[n])
            if worth > best:
                orders[row], efficiencies[row] = candidates[n], bits
            best = max(best, worth)
