"""MAT-files of level 5, which `save -v6` and `save -v7` write.

scipy's reader is not used: it cannot list a file that holds an object, and a damaged type code
crashes the interpreter.
"""

import io
import math
import struct
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from airpool.support.matlab.variables import DTYPES, unsupported, variable
from airpool.support.named_arrays import Entries, over_limit

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_STORED_AS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORED_AS |= {12: "i8", 13: "u8", 17: "u2", 18: "u4"}
_CLASSES = {1: "cell", 2: "struct", 3: "object", 4: "char", 5: "sparse", 6: "double", 7: "single"}
_CLASSES |= {8: "int8", 9: "uint8", 10: "int16", 11: "uint16", 12: "int32", 13: "uint32"}
_CLASSES |= {14: "int64", 15: "uint64", 16: "function_handle", 17: "opaque", 18: "object"}
_LOGICAL, _COMPLEX = 0x200, 0x800
_DESCRIPTION_BYTES = 4096  # the most that flags, a shape or a name may take
_BLOCK_BYTES = 2**20


def read_level5(path: Path, limit_bytes: int) -> Entries:
    """Read the variables of a level 5 (-v6 or -v7) MATLAB file, by name.

    For a variable that cannot be used, the value is the reason.
    """
    entries: Entries = {}
    file_bytes = path.stat().st_size
    with path.open("rb") as file:
        order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(file.read(_HEADER_BYTES)[124:])
        if order is None:
            raise ValueError("it has no MATLAB header, or is cut short; in Octave, save with -v7")
        while file.tell() < file_bytes:
            kind, size = struct.unpack(f"{order}II", _take(file, 8))
            end = file.tell() + size
            if end > file_bytes:
                raise ValueError("it is cut short")
            stream: IO[bytes] = file
            if kind == _COMPRESSED:
                stream = io.BufferedReader(_Inflated(file, size))
                kind, _ = struct.unpack(f"{order}II", _take(stream, 8))
            if kind != _MATRIX:
                raise ValueError("it holds something that is no variable")
            name, value = _read_variable(_Elements(stream, order), limit_bytes)
            while stream is not file and stream.read(_BLOCK_BYTES):
                pass  # the checksum is at the end
            if file.tell() > end:
                raise ValueError(f"'{name}' is longer than its header says")
            if name:  # the contents of objects are in a variable with no name
                entries[name] = value
            file.seek(end)
    return entries


def _take(stream: IO[bytes], count: int) -> bytes:
    """Read exactly `count` bytes, and raise `ValueError` if the stream ends before that."""
    taken = stream.read(count)
    if len(taken) < count:
        raise ValueError("it is cut short")
    return taken


class _Inflated(io.RawIOBase):
    """A stream of the next `size` bytes of a file, which are decompressed as they are read."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self._file, self._left, self._zlib = file, size, zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        """Decompress the next bytes into `buffer`, and return their count, which is 0 at the
        end."""
        while not self._zlib.eof:
            packed = self._zlib.unconsumed_tail
            if not packed:
                packed = self._file.read(min(self._left, _BLOCK_BYTES))
                self._left -= len(packed)
            if plain := self._zlib.decompress(packed, min(len(buffer), _BLOCK_BYTES)):
                buffer[: len(plain)] = plain
                return len(plain)
            if not packed and not self._zlib.eof:
                raise ValueError("a compressed variable is cut short")
        return 0


class _Elements:
    """A reader of the tagged data elements that make up one variable of a MATLAB file."""

    def __init__(self, stream: IO[bytes], order: str) -> None:
        self._stream, self.order, self._padding = stream, order, 0

    def next(self, most_bytes: int = _DESCRIPTION_BYTES) -> tuple[int, bytes]:
        """Read the next data element of a MATLAB variable, and return its type code and its
        bytes."""
        tag = _take(self._stream, self._padding + 8)[-8:]
        kind, size = struct.unpack(f"{self.order}II", tag)
        if kind >> 16:  # up to four bytes share the tag
            self._padding = 0
            return kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        if size > most_bytes:
            raise ValueError("a variable is longer than its header says")
        self._padding = -size % 8
        return kind, _take(self._stream, size)

    def text(self) -> str:
        """Read the next data element of a MATLAB variable as text."""
        return self.next()[1].decode("latin-1")

    def values(self, shape: tuple[int, ...]) -> NDArray[Any]:
        """Read the next data element of a MATLAB variable as a flat array of numbers.

        `shape` only limits how large the element may be.
        """
        kind, content = self.next(8 * math.prod(shape))
        if kind == _UTF8:
            values = np.array([ord(each) for each in content.decode(errors="replace")], np.uint32)
        elif kind in _STORED_AS:
            values = np.frombuffer(content, self.order + _STORED_AS[kind])
        else:
            raise ValueError(f"a variable has the unknown type {kind}")
        return values


def _read_variable(parts: _Elements, limit_bytes: int) -> tuple[str, NDArray[Any] | str]:
    """Read one variable of a level 5 MATLAB file, and return its name and its array.

    If it cannot be used, the reason takes the array's place.
    """
    flags, _ = struct.unpack(f"{parts.order}II", parts.next()[1])
    matlab_class = _CLASSES.get(flags & 0xFF)
    if matlab_class is None:
        raise ValueError(f"a variable has the unknown class {flags & 0xFF}")
    if matlab_class == "opaque":
        name, _, matlab_class = parts.text(), parts.text(), parts.text()
        return name, unsupported(matlab_class)
    shape = tuple(np.frombuffer(parts.next()[1], f"{parts.order}u4").tolist())
    name = parts.text()
    if matlab_class not in DTYPES:
        return name, unsupported(matlab_class)
    if flags & _LOGICAL:
        matlab_class = "logical"
    size = math.prod(shape) * DTYPES[matlab_class].itemsize * (2 if flags & _COMPLEX else 1)
    if cause := over_limit(shape, size, limit_bytes):
        return name, cause
    real = parts.values(shape)
    if matlab_class == "char" and real.size != math.prod(shape):
        return name, "is text in an encoding that airpool does not read; keep to ASCII"
    imag = parts.values(shape).reshape(shape, order="F") if flags & _COMPLEX else None
    return name, variable(matlab_class, real.reshape(shape, order="F"), imag)
