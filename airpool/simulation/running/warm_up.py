"""Compiling the largest kernels on a spare core while a run loads its inputs.

They reach the run through numba's cache on disk, so this matters only the first time.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from airpool.kernels.elementary import column_norms, error_and_energy
from airpool.mac.digital import ofdma
from airpool.mac.digital.packets import FixedPacker
from airpool.phy.air import cyclic_uplink
from airpool.phy.air.meter import Meter
from airpool.phy.air.superposition import Paths
from airpool.phy.modem import qam
from airpool.phy.modem.ldpc import ldpc_code
from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from airpool.phy.radios import Allocation
from airpool.support.processes import available_cores, can_fork, start_fork


@contextmanager
def compiling_ahead(workers: int | None) -> Iterator[None]:
    spare = can_fork() and min(available_cores(), workers or 2) > 1
    helper = start_fork(_touch_kernels) if spare else None
    try:
        yield
    finally:
        if helper:
            helper.kill()
            helper.join()


def _touch_kernels() -> None:
    """The FFTs, and then the payload's kernels in the order in which a run needs them, so that none
    is compiled twice. The run itself begins with those of the frame."""
    ofdm, zero = Ofdm(OfdmSettings()), np.zeros(1)
    gain = np.ones((1, ofdm.subcarriers), np.complex64)
    ofdm.modulate(gain[None])
    grids = Allocation(gain[0, :64], np.arange(64), np.array([[0, 64]]), 1, ofdm.subcarriers)
    paths = Paths(gain[None, None, :, :1], 1.0, zero, zero, zero, zero, 8)
    heard = np.zeros((1, ofdm.symbol_length), np.complex64)
    cyclic_uplink.transmit(ofdm, grids, gain, paths, slice(1), heard)
    ldpc_code(64, 2).encode(np.zeros((1, 64), np.uint8), 128)
    (own,) = ofdma.at_places(gain, [grids.places])
    ofdma.equalise(*own, gain[0], gain[0], abs(gain[0]), ofdma.UNTRACKED, ofdm)
    ldpc_code(64, 2).decode(np.ones((1, 128), np.float32))
    qam.demodulate(gain, abs(gain), 2)
    ofdma.with_pilots(gain[0, :2], gain[0], 3, 3)
    ofdma.allocate(np.ones(1), gain.real > 0, np.ones(1, np.intp), 0, 1)
    packer = FixedPacker(8, 1)
    packer.unpack(packer.pack(np.zeros(8, np.uint32)), np.ones(1, bool))
    error_and_energy(*column_norms(np.ones((2, 1, 1), np.float32), 2.0))
    Meter(ofdm.symbol_length, 1).measure(np.arange(1), heard, heard)
