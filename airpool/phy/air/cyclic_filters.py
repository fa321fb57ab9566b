"""The channel filters of `cyclic_uplink`: each sensor's taps and delay, on common lags."""

import math
from typing import Any, NamedTuple

import numpy as np

from airpool.kernels import kernel, lane_fft, simd
from airpool.kernels.elementary import phasor
from airpool.kernels.lane_fft import LANES, ROW, get, put
from airpool.phy.air.superposition import Paths
from airpool.phy.channel.interpolation import PHASES, polyphase_table
from airpool.phy.modem.ofdm import Ofdm
from airpool.support.arraytypes import Features

_NO_INTERPOLATION = np.ones((PHASES + 1, 1), np.float32)


class Filters(NamedTuple):
    """Several sensors' channels as frequency responses and as taps, packed for the uplink kernel.

    There are `lags` taps, from the delay `lag` in samples, and the last tap is always 0. The
    `terms` are the antennas and then, with a carrier offset, their slopes in time.

    `values` has a row for the burst's start, and another for its end if delays drift. A row holds
    the floats of the responses [subcarriers, terms·sensors, padded to whole vectors], and then
    those of the taps [antennas, lags, sensors], each rotated by the carrier offset over its lag.
    """

    values: Features
    terms: int
    lag: int
    lags: int


def filters_of(ofdm: Ofdm, paths: Paths, chosen: slice, length: int) -> Filters:
    """Return the frequency responses and taps of the `chosen` sensors' channels, delays included.

    They hold for a burst of `length` samples.
    """
    sensors, antennas, _, count = paths.taps[chosen].shape
    delays, drifts = paths.delay[chosen].tolist(), paths.drift[chosen].tolist()
    ends = 1 + any(drifts)
    delays += [delay + drift * length for delay, drift in zip(delays, drifts, strict=True)]
    between = any(delay - math.floor(delay + 1e-6) > 1e-6 for delay in delays)
    table = polyphase_table(paths.reach) if between else _NO_INTERPOLATION
    lag = math.floor(min(delays) + 1e-6) - (table.shape[1] - 1) // 2
    lags = math.floor(max(delays) + 1e-6) + table.shape[1] // 2 + count + 1 - lag
    terms = antennas * (1 + any(paths.frequency[chosen].tolist()))
    size = ofdm.subcarriers * -(-terms * sensors // LANES) * LANES + antennas * lags * sensors
    values = np.zeros((ends, size), np.complex64)
    _fill(
        np.ascontiguousarray(paths.taps[chosen]),
        np.subtract(delays, lag),
        paths.frequency[chosen],
        table,
        terms,
        lags,
        ofdm.bins,
        *lane_fft.plan(ofdm.fft_size),
        values,
        values.view(np.float32),
    )
    return Filters(values.view(np.float32), terms, lag, lags)


@kernel
def _fill(
    taps: Any,
    delays: Any,
    frequencies: Any,
    table: Any,
    terms: int,
    lags: int,
    bins: Any,
    rows: Any,
    twiddles: Any,
    values: Any,
    floats: Any,
) -> None:
    """Write each sensor's fractionally delayed taps and their frequency response into `values`.

    The layout is that of `Filters`, and `floats` is the same array seen as float32.
    """
    sensors, antennas, _, count = taps.shape
    columns, size = (terms * sensors + LANES - 1) // LANES * LANES, len(rows)
    zero: Any = np.intp(0)
    x, own = lane_fft.empty_rows(size), np.empty(lags, np.complex64)
    for end in range(len(values)):
        for first in range(0, columns, LANES):
            for i in range(len(x)):
                x[i] = 0
            for column in range(first, min(first + LANES, terms * sensors)):
                term, k = divmod(column, sensors)
                whole = math.floor(delays[end * sensors + k] + 1e-6)
                phase = max(delays[end * sensors + k] - whole, 0.0) * PHASES
                row, start = int(phase), whole - (table.shape[1] - 1) // 2
                for n in range(lags):
                    own[n] = 0
                for i in range(table.shape[1]):
                    sinc = table[row, i] + (phase - row) * (table[row + 1, i] - table[row, i])
                    weight = np.float32(sinc)
                    for n in range(count):
                        own[np.uintp(start + i + n)] += weight * taps[k, term % antennas, 0, n]
                factor = 1j * frequencies[k] if term >= antennas else 1 + 0j
                twist, step = 1 + 0j, phasor(frequencies[k])
                for n in range(lags):
                    at, tap = rows[n] * ROW + column - first, own[n] * factor
                    x[at], x[at + LANES] = tap.real, tap.imag
                    if term < antennas:
                        at = len(bins) * columns + (term * lags + n) * sensors + k
                        values[end, at], twist = tap * twist, twist * step
            lane_fft.even_stages(x, zero, x, zero, LANES, twiddles)
            for f in range(len(bins)):
                real, imaginary = get(x, (-bins[f] & size - 1) * ROW, LANES)
                at = end * floats.shape[1] + 2 * (f * columns + first)
                put(
                    floats, at, simd.zip_low(real, imaginary), simd.zip_high(real, imaginary), LANES
                )
