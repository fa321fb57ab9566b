"""Reading named arrays from .npz, .npy and .mat files, and writing .npz files.

An array's size is checked from its header before it is read, and nothing is ever unpickled.
"""

import math
import shutil
import struct
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from airpool.support.errors import InputError
from airpool.support.files import replacing
from airpool.support.matlab import read_matlab
from airpool.support.named_arrays import Entries, NamedArrays, over_limit

MAX_ARRAY_BYTES = 64 * 2**30
MAX_MAT_BYTES = 4 * 2**30  # MATLAB files cannot be mapped, so they must fit in memory
_IN_MEMORY_BYTES = 16 * 2**20
_CHECKSUMMED_BYTES = 256 * 2**20
_BLOCK_BYTES = 2**22


def open_arrays(path: Path, bare_name: str) -> NamedArrays:
    """Open a .npz, .npy or .mat file, and return all of its arrays by name.

    The one array of a .npy file is given the name `bare_name`. Large numpy arrays are
    memory-mapped.
    """
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    suffix = path.suffix.lower()
    if suffix not in (".npy", ".npz", ".mat"):
        raise InputError(
            f"{path}: arrays must be in a .npz, .npy or .mat file; "
            "from PyTorch, save with numpy.savez(path, features=tensor.cpu().numpy())"
        )
    try:
        if suffix == ".npy":
            return NamedArrays(path, {bare_name: _open_npy(path)})
        entries = _open_npz(path) if suffix == ".npz" else read_matlab(path, MAX_MAT_BYTES)
        return NamedArrays(path, entries)
    except Exception as error:  # the parsers of zip, numpy and HDF5 raise many kinds
        cause = str(error) or type(error).__name__
        raise InputError(f"{path}: is not a readable {suffix} file ({cause})") from None


def _read_layout(file: IO[bytes], file_bytes: int) -> tuple[dict[str, Any], int] | str:
    """Read a .npy header, and return the array's shape, type and order, with its size in bytes.

    If the array cannot be used, the reason is returned as text instead.
    """
    formats = np.lib.format
    major, _ = formats.read_magic(file)
    read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):  # numpy warns of Python 2's headers.
        shape, fortran, dtype = read(file)
    if dtype.hasobject:
        return (
            "holds pickled Python objects, which airpool never loads; "
            "save it as a plain numeric or string array"
        )
    size = math.prod(shape) * dtype.itemsize
    if cause := over_limit(shape, size, MAX_ARRAY_BYTES):
        return cause
    if min(shape, default=0) < 0 or file.tell() + size > file_bytes:
        raise ValueError("an array is shorter than its header says")
    return {"shape": shape, "dtype": dtype, "order": "F" if fortran else "C"}, size


def _open_npy(path: Path) -> NDArray[Any] | str:
    """Memory-map the array in a .npy file, or return the reason why it cannot be used."""
    with path.open("rb") as file:
        found = _read_layout(file, path.stat().st_size)
        if isinstance(found, str):
            return found
        return np.memmap(path, mode="r", offset=file.tell(), **found[0])


def _open_npz(path: Path) -> Entries:
    """Return each array of a .npz file by name, or the reason why it cannot be used."""
    entries: Entries = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if b"PK\x01\x02" in member.comment:  # The comment runs into the next entry.
                raise ValueError("its list of arrays is damaged")
            with archive.open(member) as file:  # This checks the name against its local header.
                if member.filename.endswith(".npy"):
                    entries[member.filename[:-4]] = _open_member(path, file, member)
    return entries


def _open_member(path: Path, file: IO[bytes], member: zipfile.ZipInfo) -> NDArray[Any] | str:
    """Return one array of a .npz archive, or the reason why it cannot be used.

    A small array is read into memory. A large one is memory-mapped, from a temporary file if it is
    compressed.
    """
    found = _read_layout(file, member.file_size)
    if isinstance(found, str):
        return found
    layout, size = found
    if size <= _IN_MEMORY_BYTES:
        content = bytearray(file.read(size))
        _verify_checksum(file)
        return np.ndarray(buffer=content, **layout)
    if member.compress_type == zipfile.ZIP_STORED:
        offset = _data_offset(path, member) + file.tell()
        if size <= _CHECKSUMMED_BYTES:
            _verify_checksum(file)
        return np.memmap(path, mode="r", offset=offset, **layout)
    with tempfile.TemporaryFile() as unpacked:  # the mapping outlives the handle
        shutil.copyfileobj(file, unpacked, _BLOCK_BYTES)
        unpacked.flush()
        return np.memmap(unpacked, mode="r", **layout)


def _verify_checksum(member: IO[bytes]) -> None:
    """Read a zip member to its end, which makes zipfile verify the member's checksum."""
    while member.read(_BLOCK_BYTES):
        pass


def _data_offset(path: Path, member: zipfile.ZipInfo) -> int:
    """Return the byte offset at which a member's data starts in a zip file.

    That is after its 30-byte local header, its name and its extra field.
    """
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)
        name_length, extra_length = struct.unpack("<HH", file.read(4))
    return int(member.header_offset + 30 + name_length + extra_length)


@contextmanager
def writing_arrays(path: Path, compress: bool = False) -> Iterator["ArrayWriter"]:
    """Yield a writer for a .npz file, which appears at `path` only once the block has succeeded."""
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with replacing(path) as partial, zipfile.ZipFile(partial, "w", method) as archive:
        yield ArrayWriter(archive)


class ArrayWriter:
    """A writer of a .npz file, which takes one array, or one batch of rows, at a time."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def add(self, name: str, array: Any) -> None:
        """Write one whole array to the .npz file under this name."""
        with self._archive.open(f"{name}.npy", "w", force_zip64=True) as file:
            np.lib.format.write_array(file, np.asanyarray(array), allow_pickle=False)

    def start(self, name: str, shape: tuple[int, ...], dtype: type[np.generic]) -> IO[bytes]:
        """Write an array's header to the .npz file, and return the stream to which the caller
        writes its bytes in C order."""
        file = self._archive.open(f"{name}.npy", "w", force_zip64=True)
        header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        return file
