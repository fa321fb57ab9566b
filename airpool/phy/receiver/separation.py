"""LMMSE separation of streams that share a subcarrier.

With the channels H [antennas, streams] scaled to noise of unit variance, G = HᴴH, and each stream's
power p, the errors have the covariance A = (G + diag(1/p))⁻¹ and the estimates are A·Hᴴy. A stream
of unit power then has the SINR 1/A_kk − 1.
"""

import math
from typing import Any

import numpy as np

from airpool.kernels import inlined, kernel
from airpool.support.arraytypes import Features, Floats, Gains, Indices, Mask, Samples

SILENT = 1e-12  # the power of a stream that is not there


def lmmse_rows(gram: Gains, powers: Floats, stream: int) -> Gains:
    """Return one stream's row of the LMMSE error covariance (G + diag(1/p))⁻¹, on each subcarrier.

    The result is [cases, subcarriers, streams], for the channels' Gram matrices `gram`
    [subcarriers, streams, streams] and each case's `powers` [cases, streams].
    """
    rows = np.empty((len(powers), *gram.shape[:2]), np.complex128)
    _rows(np.ascontiguousarray(gram, np.complex128), np.maximum(powers, SILENT), stream, rows)
    return rows


def mimo_groups_in_turn(
    gram: Gains, members: Indices, edges: Indices, powers: Floats, demands: Floats, residue: float
) -> tuple[Indices, Floats]:
    """Return each MU-MIMO group's order of successive cancellation, and its members' SINRs.

    Group g is the streams `members[edges[g]:edges[g + 1]]`, which each have the power `powers[g]`.
    The result is the members in the order in which to decode them, and in that order their SINRs
    [members, subcarriers]. A decoded stream is cancelled down to the share `residue` of its power
    (1: not at all).

    The stream decoded next is the one that would deliver its `demands` [streams] soonest.
    Cancelling only helps the rest, so in no other order does the last stream finish earlier.
    """
    ordered, sinrs = np.empty_like(members), np.empty((len(members), len(gram)))
    gram = np.ascontiguousarray(gram, np.complex128)
    _mimo_groups(gram, members, edges, powers, demands, float(residue), ordered, sinrs)
    return ordered, sinrs


def sinrs_in_turn(gram: Gains | Samples, cancels: bool) -> tuple[Indices, Floats]:
    """Return the order [cases, streams] in which to decode streams of unit power, best first, and
    in that order their SINRs [cases, streams, subcarriers].

    `gram` is [cases, subcarriers, streams, streams]. If the receiver `cancels`, each stream is
    subtracted once it is decoded.
    """
    sinrs = np.empty((len(gram), gram.shape[2], gram.shape[1]))
    orders = np.empty(sinrs.shape[:2], np.intp)
    _cases(np.array(gram, np.complex128, order="C"), float(not cancels), orders, sinrs)
    return orders, sinrs


@kernel
def separated(
    heard: Samples,
    channels: Samples,
    symbols: Samples,
    known: Mask,
    wanted: Mask,
    points: Samples,
    precision: Features,
) -> None:
    """Subtract the `known` blocks' `symbols` from what was `heard`, and write the `wanted` blocks'
    unbiased LMMSE estimates to `points`, with their SINRs in `precision`.

    `heard` is [rounds, elements, antennas] and `channels` is [rounds, elements, streams, antennas],
    in noise of unit variance. The masks are [rounds, streams, blocks], and the other arrays
    [rounds, streams, blocks, symbols]. Blocks follow each other on the elements.
    """
    streams, antennas, length = channels.shape[2], channels.shape[3], points.shape[3]
    errors = np.empty((streams, streams), np.complex128)
    rest, matched = np.empty(antennas, np.complex128), np.empty(streams, np.complex128)
    for row in range(len(heard)):
        for block in range(points.shape[2]):
            if not wanted[row, :, block].any():
                continue
            for symbol in range(length):
                at = block * length + symbol
                for a in range(antennas):
                    rest[a] = heard[row, at, a]
                    for i in range(streams):
                        if known[row, i, block]:
                            rest[a] -= channels[row, at, i, a] * symbols[row, i, block, symbol]
                for i in range(streams):
                    matched[i] = 0
                    for j in range(i, streams):
                        total = 0j
                        if not (known[row, i, block] or known[row, j, block]):
                            for a in range(antennas):
                                own = np.complex128(channels[row, at, i, a])
                                total += own.conjugate() * channels[row, at, j, a]
                        errors[i, j], errors[j, i] = total, total.conjugate()
                    for a in range(antennas):
                        matched[i] += channels[row, at, i, a].conjugate() * rest[a]
                _invert_with_unit_prior(errors)
                for i in range(streams):
                    if wanted[row, i, block]:
                        total, error = 0j, min(max(errors[i, i].real, 1e-30), 1.0)
                        for j in range(streams):
                            total += errors[i, j] * matched[j]
                        points[row, i, block, symbol] = total * (1 / max(1 - error, 1e-12))
                        precision[row, i, block, symbol] = 1 / error - 1


@kernel
def _cases(grams: Any, residue: float, orders: Any, sinrs: Any) -> None:
    """Fill in each case's decoding order and its SINRs. The `grams` are overwritten."""
    streams, demands = np.arange(grams.shape[2]), np.ones(grams.shape[2])
    for case in range(len(grams)):
        _successive(grams[case], streams, demands, residue, orders[case], sinrs[case])


@kernel
def _rows(gram: Any, powers: Any, stream: int, rows: Any) -> None:
    """Write row `stream` of (G + diag(1/p))⁻¹ to `rows`, for each set of powers and subcarrier.

    It uses Gaussian elimination without pivoting, which is stable for a positive definite matrix.
    """
    size = gram.shape[1]
    work = np.empty((size, size + 1), np.complex128)
    for case in range(len(powers)):
        for tone in range(len(gram)):
            for i in range(size):
                for j in range(i, size):
                    work[i, j] = gram[tone, i, j]
                work[i, i] += 1 / powers[case, i]
                work[i, size] = i == stream
            for pivot in range(size):
                for i in range(pivot + 1, size):
                    factor = work[pivot, i].conjugate() * (1 / work[pivot, pivot].real)
                    for j in range(i, size + 1):
                        work[i, j] -= factor * work[pivot, j]
            for i in range(size - 1, -1, -1):
                for j in range(i + 1, size):
                    work[i, size] -= work[i, j] * work[j, size]
                work[i, size] *= 1 / work[i, i].real
                rows[case, tone, i] = work[i, size].conjugate()


@kernel
def _mimo_groups(
    gram: Any,
    members: Any,
    edges: Any,
    powers: Any,
    demands: Any,
    residue: float,
    ordered: Any,
    sinrs: Any,
) -> None:
    """Fill `ordered` and `sinrs` with each MU-MIMO group's decoding order and members' SINRs."""
    for number in range(len(powers)):
        low, high = edges[number], edges[number + 1]
        group = members[low:high]
        errors = np.empty((len(gram), high - low, high - low), gram.dtype)
        for tone in range(len(gram)):
            for i in range(len(group)):
                for j in range(len(group)):
                    errors[tone, i, j] = gram[tone, group[i], group[j]] * powers[number]
        _successive(errors, group, demands, residue, ordered[low:high], sinrs[low:high])


@inlined
def _successive(
    errors: Any, group: Any, demands: Any, residue: float, order: Any, sinrs: Any
) -> None:
    """Find one MU-MIMO group's order of successive cancellation, and each stream's LMMSE SINRs.

    They are written to `order` and `sinrs`. `errors` begins as the group's Gram matrices, and is
    overwritten by the error covariances.
    """
    tones, size = errors.shape[:2]
    waiting = np.ones(size, np.bool_)
    for tone in range(tones):
        _invert_with_unit_prior(errors[tone])
    for turn in range(size):
        best, soonest = 0, -1.0
        for stream in range(size):
            if waiting[stream]:
                rate = 0.0
                for tone in range(tones):
                    rate -= math.log(min(max(errors[tone, stream, stream].real, 1e-30), 1.0))
                if rate / demands[group[stream]] > soonest:
                    best, soonest = stream, rate / demands[group[stream]]
        order[turn], waiting[best] = group[best], False
        for tone in range(tones):
            own = errors[tone]
            sinrs[turn, tone] = max(1 / max(own[best, best].real, 1e-30) - 1, 0.0)
            if residue < 1:
                scale = 1 / (own[best, best].real + residue / (1 - residue))
                for i in range(size):
                    for j in range(size):
                        if waiting[i] and waiting[j]:
                            own[i, j] -= own[i, best] * own[best, j] * scale


@inlined
def _invert_with_unit_prior(matrix: Any) -> None:
    """Replace a Gram matrix G by (G + I)⁻¹, in place, by Gauss–Jordan elimination."""
    size = len(matrix)
    for i in range(size):
        matrix[i, i] += 1
    for pivot in range(size):
        inverse, matrix[pivot, pivot] = 1 / matrix[pivot, pivot].real, 1
        for j in range(size):
            matrix[pivot, j] *= inverse
        for i in range(size):
            if i != pivot:
                factor, matrix[i, pivot] = matrix[i, pivot], 0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[pivot, j]
