"""The arrays of one file by name, including those that are present but cannot be used."""

from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from airpool.support.errors import InputError

Entries = dict[str, NDArray[Any] | str]  # each array, or else why it cannot be used


class NamedArrays(dict[str, NDArray[Any]]):
    """A dict of a file's arrays, which also knows the arrays that cannot be used.

    Iteration gives the usable arrays only. An unusable one is still `in` the dict, and asking for
    it raises an `InputError` with the reason, so that it is never taken for absent.
    """

    def __init__(self, path: Path, entries: Entries) -> None:
        super().__init__({k: v for k, v in entries.items() if not isinstance(v, str)})
        self.path = path
        self.unusable = {k: v for k, v in entries.items() if isinstance(v, str)}

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self.unusable

    def __missing__(self, name: str) -> NDArray[Any]:
        if name not in self.unusable:
            raise KeyError(name)
        raise InputError(f"{self.path}: '{name}' {self.unusable[name]}")

    def get(self, name: str, default: Any = None, /) -> Any:
        """Return the named array, or `default` if the file lacks it. An unusable one raises
        `InputError`."""
        return self[name] if name in self else default  # noqa: SIM401

    def setdefault(self, name: str, default: NDArray[Any], /) -> NDArray[Any]:
        """Return the named array, and add `default` under that name if the file lacks it. An
        unusable one raises `InputError`."""
        return super().setdefault(name, self.get(name, default))

    @property
    def listing(self) -> str:
        """Return the names of all the file's arrays, joined by commas for a message."""
        return ", ".join([*self, *self.unusable]) or "none"

    def text(self, name: str) -> str | None:
        """Return the file's named text array as one string, or None if the file lacks it.

        Several strings are joined by spaces.
        """
        if name not in self:
            return None
        array = self[name]
        if array.dtype.kind not in "SU":
            raise InputError(f"{self.path}: '{name}' must be text, not {array.dtype}")
        native = array.astype(array.dtype.newbyteorder("<"), order="C")
        encoding = "utf-32-le" if array.dtype.kind == "U" else "utf-8"
        pieces = (row.tobytes().decode(encoding, "replace") for row in native.reshape(-1, 1))
        return " ".join(piece.strip("\0 ") for piece in pieces)


def over_limit(shape: tuple[int, ...], size_bytes: int, limit_bytes: int) -> str | None:
    """Return a message that an array is over the size limit, or None if it is within it."""
    if size_bytes <= limit_bytes:
        return None
    return (
        f"of shape {shape} takes {size_bytes // 2**30:,} GiB, over the limit of "
        f"{limit_bytes // 2**30} GiB for this kind of file"
    )
