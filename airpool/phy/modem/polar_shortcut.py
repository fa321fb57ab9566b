"""Simplified successive cancellation, which decodes most polar blocks far faster than a list.

A subtree whose bits are all frozen, all free, or frozen but for the last is decided at once
(Alamdar-Yazdi and Kschischang, 2011). The decisions are those of successive cancellation.
"""

import functools
from typing import Any

import numpy as np

from airpool.kernels import kernel
from airpool.phy.modem.polar import CRC_BITS, PolarCode
from airpool.support.arraytypes import Bytes, Features, Indices, Mask

_LEFT, _RIGHT, _JOIN, _FROZEN, _FREE, _REPEATED = range(6)


def decode(code: PolarCode, llrs: Features) -> tuple[Bytes, Mask]:
    """Decode blocks as `PolarCode.decode` does, which is run only on those that fail here."""
    bits = np.zeros((len(llrs), code.bits + CRC_BITS), np.uint8)
    passed, llrs = np.zeros(len(llrs), bool), np.ascontiguousarray(llrs, np.float32)
    _decode(llrs, code.sources, code._unsent, _steps(code), code._remainders, bits, passed)
    bits = bits[:, : code.bits]
    if not passed.all():
        failed = np.flatnonzero(~passed)
        bits[failed], passed[failed] = code.decode(llrs[failed])
    return bits, passed


@functools.lru_cache(512)
def _steps(code: PolarCode) -> Indices:
    """List the decoder's steps [steps, 3], each with its kind and its node's first bit and size."""
    free, steps = np.isin(np.arange(code.size), code.carrying).tolist(), []

    def visit(first: int, size: int) -> None:
        count, half = sum(free[first : first + size]), size // 2
        if count in (0, size):
            steps.append((_FREE if count else _FROZEN, first, size))
        elif count == 1 and free[first + size - 1]:
            steps.append((_REPEATED, first, size))
        else:
            if any(free[first : first + half]):
                steps.append((_LEFT, first, size))
            visit(first, half)
            steps.append((_RIGHT, first, size))
            visit(first + half, half)
            steps.append((_JOIN, first, size))

    visit(0, code.size)
    return np.array(steps, np.intp)


@kernel
def _decode(
    llrs: Any, sources: Any, unsent: Any, steps: Any, remainders: Any, bits: Any, passed: Any
) -> None:
    """Decode each block into `bits`, and set `passed` by its CRC.

    A node of n bits keeps its LLRs in `soft` from n on, and its codeword in `signs` as ±1.
    """
    size, one = np.uintp(len(unsent)), np.float32(1)
    soft, signs = np.empty(2 * len(unsent), np.float32), np.empty(len(unsent), np.float32)
    for block in range(len(llrs)):
        largest, out, decided = np.float32(0), bits[block], np.uintp(0)
        for i in range(len(sources)):
            largest = max(largest, abs(llrs[block, i]))
        if largest < 1e-30:
            continue
        for j in range(size):
            soft[size + j] = unsent[j] * largest
        for i in range(len(sources)):
            soft[size + np.uintp(sources[i])] += llrs[block, i]
        for step in range(len(steps)):
            kind, first, n = steps[step, 0], np.uintp(steps[step, 1]), np.uintp(steps[step, 2])
            half = n >> np.uintp(1)
            if kind == _LEFT:
                for j in range(half):
                    a, b = soft[n + j], soft[n + half + j]
                    least = min(abs(a), abs(b))
                    soft[half + j] = -least if (a < 0) != (b < 0) else least
            elif kind == _RIGHT:
                for j in range(half):
                    soft[half + j] = soft[n + half + j] + signs[first + j] * soft[n + j]
            elif kind == _JOIN:
                for j in range(half):
                    signs[first + j] *= signs[first + half + j]
            elif kind == _FREE:
                for j in range(n):
                    signs[first + j] = -one if soft[n + j] < 0 else one
                    out[decided + j] = soft[n + j] < 0
                while half:  # The polar transform is its own inverse.
                    for j in range(n):
                        if not j & half:
                            out[decided + j] ^= out[decided + j + half]
                    half >>= np.uintp(1)
                decided += n
            else:
                total = np.float32(0)
                if kind == _REPEATED:
                    for j in range(n):
                        total += soft[n + j]
                    out[decided] = total < 0
                    decided += np.uintp(1)
                sign = -one if total < 0 else one
                for j in range(n):
                    signs[first + j] = sign
        crc = 0
        for i in range(len(out)):
            crc ^= remainders[i] * out[i]
        passed[block] = crc == 0
