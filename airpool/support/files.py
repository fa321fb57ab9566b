"""Writing files so that a crash loses nothing, and checking their format stamps."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from airpool.support.errors import InputError

PARTIAL_PREFIX = ".partial-"


@contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary path to write to, and rename it to `path` in one step if the block
    succeeds.

    A `durable` file is flushed to disk first, so that it survives a power cut. Files that can be
    made again need not be.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{PARTIAL_PREFIX}{os.getpid()}-{path.name}")
    try:
        yield partial
        if durable:
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write a JSON file in one step, so that a crash never leaves half of it."""
    with replacing(path) as partial:
        partial.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    """Read one of our JSON files, refusing a format newer than this release knows."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({error})") from None
    if not isinstance(content, dict) or not isinstance(content.get("format_version"), int):
        raise InputError(f"{path}: has no format_version, so airpool did not write it")
    check_format(path, content["format_version"], newest_format)
    return content


def check_format(path: Path | str, found: int, newest: int) -> None:
    """Raise `InputError` if a file's format version is newer than this release can read."""
    if found > newest:
        raise InputError(
            f"{path}: format version {found} is newer than this airpool reads ({newest}); "
            "upgrade airpool"
        )


def sha256(path: Path) -> str:
    """Return the SHA-256 hash of a file's content, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_stem(name: str, number: int) -> str:
    """Turn a scheme's name into a file name, without suffix, that is safe on any file system.

    It starts with the scheme's `number` plus one, which keeps similar names apart.
    """
    return f"{number + 1}-{re.sub('[^A-Za-z0-9_-]+', '_', name).strip('_')[:40] or 'scheme'}"
