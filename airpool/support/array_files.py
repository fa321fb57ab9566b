"""Named arrays from .npz, .npy and .mat files: sized from the header, never unpickled."""

import math
import shutil
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from airpool.support.errors import InputError
from airpool.support.files import replacing

MAX_ARRAY_BYTES = 64 * 2**30
MAX_MAT_BYTES = 4 * 2**30  # MATLAB files cannot be mapped, so they must fit in memory
_IN_MEMORY_BYTES = 16 * 2**20
_DAMAGED = (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error, struct.error)


def open_arrays(path: Path, bare_name: str) -> dict[str, NDArray[Any]]:
    """Every array of a file; large ones are memory-mapped. A .npy file's is `bare_name`."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    suffix = path.suffix.lower()
    try:
        if suffix == ".npy":
            with path.open("rb") as file:
                _read_header(file, path, bare_name)
            return {bare_name: np.load(path, mmap_mode="r", allow_pickle=False)}
        if suffix == ".npz":
            return _open_npz(path)
        if suffix == ".mat":
            return _open_mat(path)
    except InputError:
        raise
    except _DAMAGED as error:
        raise InputError(f"{path}: is not a readable {suffix} file ({error})") from None
    raise InputError(
        f"{path}: arrays must be in a .npz, .npy or .mat file; "
        "from PyTorch, save with numpy.savez(path, features=tensor.cpu().numpy())"
    )


def _check_size(path: Path, name: str, shape: tuple[int, ...], size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{path}: array '{name}' of shape {shape} takes {size / 2**30:.0f} GiB, "
            f"over the limit of {limit // 2**30} GiB for this kind of file"
        )


def _read_header(
    file: IO[bytes], path: Path, name: str
) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    major, _ = np.lib.format.read_magic(file)
    formats = np.lib.format
    read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    shape, fortran, dtype = read(file)
    if dtype.hasobject:
        raise InputError(
            f"{path}: array '{name}' holds pickled Python objects, which airpool never loads; "
            "save it as a plain numeric or string array"
        )
    _check_size(path, name, shape, math.prod(shape) * dtype.itemsize, MAX_ARRAY_BYTES)
    return shape, fortran, dtype


def _open_npz(path: Path) -> dict[str, NDArray[Any]]:
    with zipfile.ZipFile(path) as archive:
        return {
            member.filename.removesuffix(".npy"): _open_member(path, archive, member)
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }


def _open_member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    with archive.open(member) as file:
        shape, fortran, dtype = _read_header(file, path, member.filename.removesuffix(".npy"))
        size = math.prod(shape) * dtype.itemsize
        if file.tell() + size > member.file_size:
            raise ValueError(f"{member.filename} is shorter than its header says")
        layout: dict[str, Any] = {"shape": shape, "dtype": dtype, "order": "F" if fortran else "C"}
        if size <= _IN_MEMORY_BYTES:
            return np.ndarray(buffer=bytearray(file.read(size)), **layout)
        if member.compress_type == zipfile.ZIP_STORED:
            offset = _data_offset(path, member) + file.tell()
            return np.memmap(path, mode="r", offset=offset, **layout)
        with tempfile.TemporaryFile() as unpacked:  # the mapping outlives the handle
            shutil.copyfileobj(file, unpacked, 2**22)
            unpacked.flush()
            return np.memmap(unpacked, mode="r", **layout)


def _data_offset(path: Path, member: zipfile.ZipInfo) -> int:
    """Where a member's bytes start: after its 30-byte local header, name and extra field."""
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)
        name_length, extra_length = struct.unpack("<HH", file.read(4))
    return int(member.header_offset + 30 + name_length + extra_length)


def _open_mat(path: Path) -> dict[str, NDArray[Any]]:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):  # version 7.3, which stores the axes in reverse
        with h5py.File(path, "r") as file:
            stored = {
                name: file[name]
                for name in file
                if isinstance(file.get(name, getlink=True), h5py.HardLink)
                and isinstance(file[name], h5py.Dataset)
                and file[name].dtype.kind in "fiu"
                and not (file[name].external or file[name].is_virtual)
            }
            for name, data in stored.items():
                _check_size(path, name, data.shape[::-1], data.nbytes, MAX_MAT_BYTES)
            return {name: np.asarray(data).T for name, data in stored.items()}
    numeric = []
    try:
        for name, shape, kind in scipy.io.whosmat(path):
            if kind in ("double", "single") or "int" in kind:
                size = math.prod(shape) * np.dtype(kind).itemsize
                _check_size(path, name, shape, size, MAX_MAT_BYTES)
                numeric.append(name)
        loaded = scipy.io.loadmat(path, variable_names=numeric)
    except (scipy.io.matlab.MatReadError, TypeError, IndexError) as error:
        raise ValueError(error) from None
    return {name: loaded[name] for name in numeric}


@contextmanager
def writing_arrays(path: Path, compress: bool = False) -> Iterator["ArrayWriter"]:
    """`path` appears, whole, when the block ends."""
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with replacing(path) as partial, zipfile.ZipFile(partial, "w", method) as archive:
        yield ArrayWriter(archive)


class ArrayWriter:
    """Writes a .npz one array, or one batch of rows, at a time."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def add(self, name: str, array: Any) -> None:
        with self._archive.open(f"{name}.npy", "w", force_zip64=True) as file:
            np.lib.format.write_array(file, np.asanyarray(array), allow_pickle=False)

    def start(self, name: str, shape: tuple[int, ...], dtype: type[np.generic]) -> IO[bytes]:
        """Open an array whose C-ordered bytes the caller then writes."""
        file = self._archive.open(f"{name}.npy", "w", force_zip64=True)
        header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        return file
