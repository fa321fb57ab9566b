"""A disk cache of bytes that are slow to compute. If it fails, they are only computed again."""

import contextlib
import hashlib
import os
import re
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import platformdirs

MOST_BYTES = 2**29
_SUFFIX = ".airpool-cache"
_ENTRY_NAME = re.compile(rf"[0-9a-f]{{64}}(-\w+)?{re.escape(_SUFFIX)}")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def folder() -> Path | None:
    """Return the folder of airpool's disk cache, or None if there is to be no cache.

    It is in the user's cache folder, unless `AIRPOOL_CACHE` names another or is "off".
    """
    chosen = os.environ.get("AIRPOOL_CACHE", "")
    if chosen.lower() in ("off", "0"):
        return None
    path = Path(os.path.expanduser(chosen or platformdirs.user_cache_dir("airpool", False)))
    return None if str(path).startswith("~") else path  # The user has no home folder.


def cached(key: Iterable[str | bytes], make: Callable[[], bytes]) -> bytes | memoryview:
    """Return the bytes that the disk cache holds under `key`, or else call `make` and store them.

    `key` must hold everything that those bytes depend on.
    """
    if (where := folder()) is None:
        return make()
    parts = (part if isinstance(part, bytes) else os.fsencode(part) for part in key)
    name = hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()
    path = where / f"{name}{_SUFFIX}"
    with contextlib.suppress(OSError):
        stored = memoryview(path.read_bytes())
        if stored[:_CHECKSUM_BYTES] == _checksum(path, stored[_CHECKSUM_BYTES:]):
            with contextlib.suppress(OSError):
                _mark_used(path)
            return stored[_CHECKSUM_BYTES:]
    content = make()
    if len(content) <= MOST_BYTES // 2:
        with contextlib.suppress(OSError):
            _store(path, content)
    return content


def _checksum(path: Path, content: bytes | memoryview) -> bytes:
    """Return the checksum of a cache entry, which covers its file name and its content."""
    digest = hashlib.sha256(path.name.encode())
    digest.update(content)
    return digest.digest()


def _mark_used(path: Path) -> None:
    """Set a cache file's modification time to the present, so that it is evicted last."""
    now = time.time_ns()  # the file system's own clock is too coarse to order entries
    os.utime(path, ns=(now, now))


def _store(path: Path, content: bytes) -> None:
    """Write an entry to the disk cache with its checksum, after evicting old ones to make room.

    Readers see a whole file or none. A file that a power cut has damaged fails its checksum.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    _make_room(path.parent, MOST_BYTES - _CHECKSUM_BYTES - len(content))
    handle, partial = tempfile.mkstemp(_SUFFIX, f"{path.stem}-", path.parent)
    try:
        with open(handle, "wb") as file:
            file.writelines([_checksum(path, content), content])
        os.replace(partial, path)
        _mark_used(path)
    finally:
        Path(partial).unlink(missing_ok=True)


def _make_room(where: Path, allowed_bytes: int) -> None:
    """Delete the least recently used cache files until the rest fit in `allowed_bytes`.

    Partial files that killed writers left behind are deleted by the same rule.
    """
    entries = []
    for path in where.iterdir():
        if _ENTRY_NAME.fullmatch(path.name):
            with contextlib.suppress(FileNotFoundError):
                entries.append((path.stat(), path))
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        allowed_bytes -= status.st_size
        if allowed_bytes < 0:
            path.unlink(missing_ok=True)
