"""MATLAB files of every version, as arrays with MATLAB's own shapes and classes."""

from pathlib import Path

import numpy as np

from airpool.support.matlab.level5 import read_level5
from airpool.support.matlab.variables import unsupported
from airpool.support.named_arrays import Entries

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def read_matlab(path: Path, limit_bytes: int) -> Entries:
    """Read the numeric, logical and text variables of a MATLAB file of any version, by name.

    For any other variable, or one over `limit_bytes`, the value is the reason why it is not read.
    """
    with path.open("rb") as file:
        start = file.read(4096 + 8)
    if any(start.startswith(_HDF5_SIGNATURE, offset) for offset in (0, 512, 1024, 2048, 4096)):
        from airpool.support.matlab.hdf5 import read_hdf5

        return read_hdf5(path, limit_bytes)
    if 0 in start[:4]:
        return _read_level4(path)
    return read_level5(path, limit_bytes)


def _read_level4(path: Path) -> Entries:
    """Read the variables of a level 4 MATLAB file with scipy. Sparse ones are marked unusable."""
    import scipy.io

    return {
        name: value if isinstance(value, np.ndarray) else unsupported("sparse")
        for name, value in scipy.io.loadmat(path).items()
    }
