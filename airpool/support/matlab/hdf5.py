"""MAT-files of version 7.3, which are HDF5 with the axes in reverse."""

import json
import math
import tempfile
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from airpool.support.matlab.variables import DTYPES, unsupported, variable
from airpool.support.named_arrays import Entries, over_limit
from airpool.support.processes import can_fork, start_fork

_PATIENCE_S = 20.0
_SLOWEST_BYTES_PER_S = 2**18


def read_hdf5(path: Path, limit_bytes: int) -> Entries:
    """Read the variables of a version 7.3 (HDF5) MATLAB file, by name.

    A damaged file can crash or hang the HDF5 library, so a child process reads it wherever forking
    is safe.
    """
    if not can_fork():
        return _read(path, limit_bytes)
    with tempfile.TemporaryFile() as handed:
        reader = start_fork(_hand_over, path, limit_bytes, handed)
        try:
            reader.join(_PATIENCE_S + path.stat().st_size / _SLOWEST_BYTES_PER_S)
            status = reader.exitcode
        finally:
            reader.kill()
            reader.join()
        if status != 0:
            raise ValueError(f"the HDF5 library {'hangs' if status is None else 'fails'} on it")
        handed.seek(0)
        causes = json.loads(handed.readline())
        if isinstance(causes, str):
            raise ValueError(causes)
        return {
            name: cause or np.lib.format.read_array(handed, allow_pickle=False)
            for name, cause in causes.items()
        }


def _hand_over(path: Path, limit_bytes: int, handed: IO[bytes]) -> None:
    """Read an HDF5 MATLAB file in a child process, and write its variables to `handed` for the
    parent.

    First comes a line of JSON. It is an error message, or maps each name to the reason why that
    variable is unusable, if it is. The usable arrays follow.
    """
    entries: Entries = {}
    causes: dict[str, str | None] | str
    try:
        entries = _read(path, limit_bytes)
        causes = {name: each if isinstance(each, str) else None for name, each in entries.items()}
    except Exception as error:  # h5py raises many kinds
        causes = str(error)
    handed.write(json.dumps(causes).encode() + b"\n")
    for each in entries.values():
        if not isinstance(each, str):
            np.lib.format.write_array(handed, each, allow_pickle=False)
    handed.flush()


def _read(path: Path, limit_bytes: int) -> Entries:
    """Read all the variables of an HDF5 MATLAB file in this process."""
    with h5py.File(path, "r") as file:
        return {
            name: _read_variable(file, name, limit_bytes)
            for name in file
            if not name.startswith("#")  # the contents of cells and objects
        }


def _read_variable(file: Any, name: str, limit_bytes: int) -> NDArray[Any] | str:
    """Return one variable of an HDF5 MATLAB file as an array, or the reason why it is not read."""
    elsewhere = "points to data elsewhere, which airpool does not follow; save the array itself"
    link = file.get(name, getlink=True)
    if link is None:
        raise ValueError("its list of variables is damaged")
    if not isinstance(link, h5py.HardLink):
        return elsewhere
    stored = file[name]
    stated = stored.attrs.get("MATLAB_class", "")
    matlab_class = stated.decode("latin-1") if isinstance(stated, bytes) else str(stated)
    if not isinstance(stored, h5py.Dataset):
        return unsupported(
            "sparse" if "MATLAB_sparse" in stored.attrs else matlab_class or "struct"
        )
    if matlab_class and matlab_class not in DTYPES:
        return unsupported(matlab_class)
    if stored.external or stored.is_virtual:
        return elsewhere
    paired = stored.dtype.names == ("real", "imag")
    if stored.shape is None or not (paired or stored.dtype.kind in "biufcS"):
        return f"is of the HDF5 type {stored.dtype}; save a plain numeric array"
    if cause := over_limit(stored.shape[::-1], stored.nbytes, limit_bytes):
        return cause
    values = np.asarray(stored).T
    if stored.attrs.get("MATLAB_empty", 0):  # then the values are its shape
        shape = values.ravel().tolist()
        if math.prod(shape):
            raise ValueError(f"'{name}' is marked as empty but is not")
        values = np.zeros(shape)
    if paired:
        return variable(matlab_class or "double", values["real"], values["imag"])
    if matlab_class and values.dtype.kind in "biuf":
        return variable(matlab_class, values, None)
    return values
