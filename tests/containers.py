"""The same arrays in each legal spelling of .npz and .mat files, and damaged copies."""

import io
import struct
import zipfile
import zlib

import h5py
import numpy as np
import scipy.io

_CLASS_NAMES = {"float64": "double", "float32": "single", "bool": "logical"}
_CLASS_CODES = {"f8": 6, "f4": 7, "u1": 9, "i2": 10, "i4": 12, "i8": 14}
_TYPE_CODES = {"f8": 9, "f4": 7, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "i8": 12}


def as_in_matlab(value, rng):
    """A row or a column for a vector, and no trailing axes of length 1."""
    array = np.asarray(value)
    if array.ndim < 2:
        return array.reshape((1, -1) if rng.random() < 0.5 else (-1, 1))
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def npz(path, arrays, rng):
    method = rng.choice([zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
    with zipfile.ZipFile(path, "w", int(method)) as archive:
        for name in rng.permutation(list(arrays)):
            archive.writestr(f"{name}.npy", npy_bytes(arrays[name], rng))
        unused = io.BytesIO()
        np.save(unused, np.array([{"site": "hall"}]))
        archive.writestr("about.npy", unused.getvalue())


def npy_bytes(value, rng):
    array, file = np.asarray(value), io.BytesIO()
    array = array.astype(array.dtype.newbyteorder(rng.choice(["<", ">"])), rng.choice(["C", "F"]))
    np.lib.format.write_array(file, array, (int(rng.integers(1, 4)), 0))
    return file.getvalue()


def scipy_mat(path, arrays, rng):
    shaped = {k: v if isinstance(v, str) else as_in_matlab(v, rng) for k, v in arrays.items()}
    others = {"about": {"site": "hall"}, "runs": np.array([1, "two"], object)}
    scipy.io.savemat(path, others | shaped, do_compression=bool(rng.integers(2)))


def level5(path, arrays, rng):
    """As MATLAB itself writes: either byte order, whole doubles as bytes, and a `string`."""
    order, compress = rng.choice(["<", ">"]), rng.integers(2)

    def element(kind, content):
        if 0 < len(content) <= 4:
            return struct.pack(f"{order}I", len(content) << 16 | kind) + content.ljust(4, b"\0")
        return struct.pack(f"{order}II", kind, len(content)) + content + bytes(-len(content) % 8)

    def numbers(array):
        if array.dtype == float and ((array >= 0) & (array < 256) & (array % 1 == 0)).all():
            array = array.astype(np.uint8)
        code = array.dtype.str[1:]
        return element(_TYPE_CODES[code], array.astype(order + code).tobytes("F"))

    def matrix(flags, *parts):
        whole = element(14, element(6, struct.pack(f"{order}II", flags, 0)) + b"".join(parts))
        packed = zlib.compress(whole)
        return struct.pack(f"{order}II", 15, len(packed)) + packed if compress else whole

    content = b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(f"{order}HH", 0x100, 0x4D49)
    content += matrix(17, *(element(1, text) for text in (b"about", b"MCOS", b"string")))
    for name, value in arrays.items():
        if isinstance(value, str):
            array, flags = np.array([[ord(each) for each in value]], np.uint16), 4
        elif (array := as_in_matlab(value, rng)).dtype == bool:
            array, flags = array.astype(np.uint8), 0x209
        else:
            flags = _CLASS_CODES[array.real.dtype.str[1:]] | 0x800 * np.iscomplexobj(array)
        parts = [array.real, array.imag] if np.iscomplexobj(array) else [array]
        shape = element(5, np.array(array.shape, f"{order}i4").tobytes())
        content += matrix(flags, shape, element(1, name.encode()), *map(numbers, parts))
    path.write_bytes(content)


def version73(path, arrays, rng):
    options = {"compression": "gzip"} if rng.integers(2) else {}
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        file["about"] = np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32)
        file["about"].attrs["MATLAB_class"] = np.bytes_("string")
        for name, value in arrays.items():
            if isinstance(value, str):
                array, kind = np.array([[ord(each) for each in value]], np.uint16), "char"
            else:
                array = as_in_matlab(value, rng)
                kind = _CLASS_NAMES.get(array.real.dtype.name, array.dtype.name)
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            stored = array.astype(np.uint8) if kind == "logical" else array
            file.create_dataset(name, data=stored.T, **options)
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {"a.npz": npz, "scipy.mat": scipy_mat, "v7.mat": level5, "v73.mat": version73}


def spellings(folder, arrays, rng):
    """A file of each kind, spelled at random, that also holds things which cannot be read."""
    for name, write in WRITERS.items():
        write(folder / name, arrays, rng)
        yield folder / name


def damaged(path, copies, rng):
    """Copies that are cut short or have a few bytes changed, mostly bytes that are not zero."""
    whole, copy = np.frombuffer(path.read_bytes(), np.uint8), path.with_stem("damaged")
    for number in range(copies):
        content = whole[: rng.integers(len(whole))] if number % 4 == 0 else whole.copy()
        if number % 4:
            places = rng.choice(np.flatnonzero(whole), rng.integers(1, 5))
            places = np.minimum(places + rng.choice([0, 0, 1, 3], len(places)), len(whole) - 1)
            content[places] = rng.integers(256, size=len(places))
        copy.unlink(missing_ok=True)
        copy.write_bytes(content.tobytes())
        yield copy
