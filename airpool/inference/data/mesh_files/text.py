"""What the text formats share: encodings, comments and numbers."""

import codecs
import re
from collections.abc import Sequence

import numpy as np

from airpool.support.arraytypes import Floats, Indices
from airpool.support.errors import InputError


def plain_text(content: bytes) -> bytes:
    """Remove a text file's byte-order mark and end-of-file mark, and convert UTF-16 to UTF-8."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode()
    return content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a").removesuffix(b"\0")


def uncommented(content: bytes) -> bytes:
    """Return a text file's content without its # comments, and refuse binary content."""
    text = plain_text(content)
    if b"\0" in text:
        raise InputError("it holds zero bytes, so it is binary or was not written to its end")
    return re.sub(rb"#[^\r\n]*", b"", text)


def numbers(words: Sequence[bytes]) -> Floats:
    """Parse words as floats, and raise an `InputError` that quotes the first that is no number."""
    remaining = iter(words)
    try:
        return np.fromiter(map(float, remaining), float, len(words))
    except ValueError:
        word = words[-1 - sum(1 for _ in remaining)]
        raise InputError(f"{word[:30].decode('latin-1')!a} stands where a number should") from None


def whole(values: Floats) -> Indices:
    """Convert a mesh's counts or vertex numbers to integers, refusing fractions and huge values."""
    if not (np.abs(values) < 2**40).all() or (values != np.rint(values)).any():
        raise InputError("a count or a vertex number is no whole number, or is far too large")
    return values.astype(np.intp)
