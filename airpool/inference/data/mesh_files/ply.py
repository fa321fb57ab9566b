"""Stanford PLY, in text or in binary of either byte order."""

import codecs
import re
import struct
from typing import NamedTuple

import numpy as np

from airpool.inference.data.mesh_files.polygons import Polygons, runs
from airpool.inference.data.mesh_files.text import numbers, plain_text, whole
from airpool.support.arraytypes import Floats, Indices
from airpool.support.errors import InputError

_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_TYPES = {
    name: code
    for code, names in {
        "b": "char int8",
        "B": "uchar uint8",
        "h": "short int16",
        "H": "ushort uint16",
        "i": "int int32",
        "I": "uint uint32",
        "q": "int64",
        "Q": "uint64",
        "e": "float16",
        "f": "float float32",
        "d": "double float64",
    }.items()
    for name in names.split()
}
_CORNER_LISTS = ("vertex_indices", "vertex_index")


class _Property(NamedTuple):
    """A column of a PLY element, which holds one value or one list of values in each row."""

    name: str
    item: struct.Struct
    length: struct.Struct | None  # the type of a list's length, or None for a single value


class _Element(NamedTuple):
    """A table that a PLY header declares, such as the vertices or the faces."""

    name: str
    rows: int
    properties: list[_Property]


def read_ply(content: bytes) -> Polygons:
    """Parse a text or binary PLY file into vertices and faces."""
    vertices, body, columns = _read_elements(content)
    sizes, corners = [], []
    for (kind, name), (each, where) in columns.items():
        if kind in ("face", "tristrips") and name in _CORNER_LISTS and each.length:
            lengths = whole(_gather(body, each.length, where))
            offsets = runs(where + each.length.size, lengths, each.item.size)
            listed = whole(_gather(body, each.item, offsets))
            if kind == "tristrips":
                listed = _strip_triangles(listed, lengths)
                lengths = np.full(len(listed) // 3, 3)
            sizes.append(lengths)
            corners.append(listed)
    if not sizes:
        raise InputError("it has no faces with a list of vertex_indices; is it a point cloud?")
    return Polygons(vertices, np.concatenate(sizes), np.concatenate(corners))


def read_ply_points(content: bytes) -> Floats:
    """Parse a PLY file, and return its vertices [points, xyz] as a point cloud."""
    return _read_elements(content)[0]


def holds_only_points(start: bytes) -> bool:
    """Return whether the header at the start of a PLY file declares no faces."""
    _, elements, _ = _split_header(start)
    return not any(each.rows for each in elements if each.name in ("face", "tristrips"))


def _split_header(content: bytes) -> tuple[bool, list[_Element], bytes]:
    """Parse a PLY file's header, and return whether the body is text, the elements, and the
    body."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = plain_text(content)
    if not (first := re.match(rb"(?:\xef\xbb\xbf)?\s*ply[ \t]*(\r\n?|\n)", content, re.IGNORECASE)):
        raise InputError("it does not start with the line 'ply'")
    newline = rb"\r" if first[1] == b"\r" else rb"\r?\n"  # binary data may start with \n
    if not (last := re.search(rb"[\r\n][ \t]*end_header[ \t]*" + newline, content)):
        raise InputError("it is cut short: its header has no end_header")
    is_text, elements = _read_header(content[first.end() : last.start()])
    return is_text, elements, content[last.end() :]


def _read_elements(
    content: bytes,
) -> tuple[Floats, bytes, dict[tuple[str, str], tuple[_Property, Indices]]]:
    """Parse a PLY file into its vertices, its body as binary data, and the byte offsets in that
    body of each element's properties."""
    is_text, elements, body = _split_header(content)
    if is_text:  # read as binary in which every type is a double
        body = numbers(plain_text(body).split()).tobytes()
    columns, at = {}, 0
    for element in elements:
        offsets, at = _locate(body, at, element)
        for each, where in zip(element.properties, offsets.T, strict=True):
            columns[element.name, each.name] = each, where
    if body[at:].strip(b"" if is_text else b"\r\n"):
        raise InputError("it holds more data than its header promises")
    if not all(("vertex", axis) in columns for axis in "xyz"):
        raise InputError("its vertices have no x, y and z")
    axes = [columns["vertex", axis] for axis in "xyz"]
    vertices = np.stack([_gather(body, each.item, where) for each, where in axes], axis=1)
    return vertices, body, columns


def _read_header(header: bytes) -> tuple[bool, list[_Element]]:
    """Parse the lines of a PLY header, and return whether the body is text, and its elements."""
    encoding, elements = "", list[_Element]()

    def packing(name: str) -> struct.Struct:
        code = _TYPES[name]
        return struct.Struct(_ORDERS[encoding] + ("d" if encoding == "ascii" else code))

    for line in header.decode("ascii", "replace").replace("\r", "\n").split("\n"):
        try:
            match line.lower().split():
                case ["format", encoding, *_]:
                    packing("int")
                case ["element", name, rows] if 0 <= int(rows) < 2**40:
                    elements.append(_Element(name, int(rows), []))
                case ["property", "list", length, item, name]:
                    elements[-1].properties.append(_Property(name, packing(item), packing(length)))
                case ["property", item, name]:
                    elements[-1].properties.append(_Property(name, packing(item), None))
                case ["element" | "property", *_]:
                    raise ValueError
        except (LookupError, ValueError):
            raise InputError(f"its header line {line[:60]!a} is not understood") from None
    return encoding == "ascii", [element for element in elements if element.properties]


def _locate(body: bytes, start: int, element: _Element) -> tuple[Indices, int]:
    """Return the byte offsets [rows, properties] of a PLY element's values or lists, and the offset
    at which the element ends."""
    first, end = _walk(body, start, element, min(element.rows, 1))
    stride = end - start
    if start + stride * element.rows <= len(body):  # most often all rows are like the first
        offsets = first + stride * np.arange(element.rows)[:, None]
        lengths = (
            _gather(body, each.length, where)
            for each, where in zip(element.properties, offsets.T, strict=True)
            if each.length
        )
        if all((each == each[:1]).all() for each in lengths):
            return offsets, start + stride * element.rows
    return _walk(body, start, element, element.rows)


def _walk(body: bytes, at: int, element: _Element, rows: int) -> tuple[Indices, int]:
    """Step through the first `rows` rows of a PLY element one by one, and return their byte offsets
    [rows, properties] and the offset after them."""
    offsets, end = [], len(body)
    for row in range(rows):
        for _, item, length in element.properties:
            offsets.append(at)
            at += (length or item).size
            if length and at <= end:
                (count,) = length.unpack_from(body, offsets[-1])
                if not count >= 0 or count % 1:
                    raise InputError(f"{element.name} {row + 1} has a list of {count} items")
                at += int(count) * item.size
        if at > end:
            raise InputError(f"it is cut short at {element.name} {row + 1} of {element.rows}")
    return np.array(offsets, np.intp).reshape(rows, len(element.properties)), at


def _gather(body: bytes, item: struct.Struct, offsets: Indices) -> Floats:
    """Read one binary number of the type `item` at each byte offset, and return them as floats."""
    at_every_byte = np.ndarray(max(len(body) - item.size + 1, 0), item.format, body, strides=(1,))
    with np.errstate(invalid="ignore"):  # a NaN is refused later
        return at_every_byte[offsets].astype(float)


def _strip_triangles(listed: Indices, lengths: Indices) -> Indices:
    """Convert PLY triangle strips to a flat list of vertex numbers, three for each triangle.

    Each three vertices in a row make a triangle, and -1 starts a new strip.
    """
    starts = runs(np.cumsum(lengths) - lengths, np.maximum(lengths - 2, 0))
    triples = listed[starts[:, None] + np.arange(3)]
    return np.asarray(triples[(triples != -1).all(axis=1)].ravel())
