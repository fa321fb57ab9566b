"""The files of a SigMF recording, in a folder or in an archive. Nothing is extracted to disk."""

import functools
import lzma
import posixpath
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from airpool.support.errors import InputError

META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVE_SUFFIXES = (".sigmf", ".tar", ".tgz", ".gz", ".xz", ".bz2", ".zip")
_MOST_LISTED = 30
_CHUNK_BYTES = 2**20
# What tarfile, zipfile and the decompressors raise on damage.
_DAMAGE = (
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
    KeyError,
    OverflowError,
)


@dataclass(frozen=True)
class Stored:
    """A file on disk or in an archive: its `size` in bytes, and a function that reads all of it."""

    size: int
    read: Callable[[], bytes]


@dataclass(frozen=True)
class RecordingFiles:
    """Access to the files of one SigMF recording, on disk or in an archive.

    The metadata is `stem`.sigmf-meta. `beside` looks up a file by name in the same folder, and
    returns None if there is none. `name` is for messages.
    """

    name: str
    stem: str
    beside: Callable[[str], Stored | None]
    archived: bool


def in_folder(meta: Path) -> RecordingFiles:
    """Return access to the files of the SigMF recording whose metadata is at this path on disk."""

    def beside(name: str) -> Stored | None:
        path = meta.parent / name
        return Stored(path.stat().st_size, path.read_bytes) if path.is_file() else None

    return RecordingFiles(str(meta), meta.name.removesuffix(META), beside, archived=False)


@contextmanager
def in_archive(path: Path, member: str | None) -> Iterator[RecordingFiles]:
    """Open a tar or zip archive, and yield access to the files of one SigMF recording in it.

    That is its only recording, or the one that `member` names. Damage to the archive raises
    `InputError`, even if it is only found while the caller reads.
    """
    try:
        with path.open("rb") as file:
            listing = _zip_files if file.read(4) in (b"PK\3\4", b"PK\5\6") else _tar_files
        with listing(path) as listed:
            files = {posixpath.normpath(name): stored for name, stored in listed.items()}
            chosen = _choose(path, list(files), member)
            folder, stem = posixpath.split(chosen)
            yield RecordingFiles(
                f"{path}, recording {chosen}",
                stem,
                lambda name: files.get(posixpath.normpath(posixpath.join(folder, name))),
                archived=True,
            )
    except InputError:
        raise
    except _DAMAGE as error:
        cause = str(error).partition("\n")[0].rstrip(":")
        raise InputError(
            f"{path}: is damaged, cut short or not a tar or zip archive of SigMF ({cause})"
        ) from None


@contextmanager
def _zip_files(path: Path) -> Iterator[dict[str, Stored]]:
    """Open a zip archive, and yield its files by name, each to be read on demand."""
    with zipfile.ZipFile(path) as archive:
        for each in archive.infolist():
            archive.open(each).close()  # checks that its header has the name in the directory
        yield {
            each.filename: Stored(each.file_size, functools.partial(archive.read, each))
            for each in archive.infolist()
        }


@contextmanager
def _tar_files(path: Path) -> Iterator[dict[str, Stored]]:
    """Open a tar archive, and yield its regular files and hard links by name, each to be read on
    demand."""

    def read(member: tarfile.TarInfo) -> bytes:
        file = archive.extractfile(member)
        return file.read() if file else b""

    with tarfile.open(path) as archive:
        files: dict[str, Stored] = {}
        for each in archive:
            if each.size < 0 or archive.offset <= each.offset:
                raise tarfile.ReadError(f"{each.name} has a negative size")
            if each.isfile():
                files[each.name] = Stored(each.size, functools.partial(read, each))
            elif each.islnk() and each.linkname in files:
                files[each.name] = files[each.linkname]
        _check_end(archive)
        yield files


def _check_end(archive: tarfile.TarFile) -> None:
    """Raise an error unless a tar archive's list of files ends properly and its compression is
    intact.

    tarfile alone takes a damaged header for the end, and stops short of a compressor's checksum.
    """
    stream = archive.fileobj
    assert stream is not None
    stream.seek(archive.offset)
    if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
        raise tarfile.ReadError("its list of files breaks off")
    while stream.read(_CHUNK_BYTES):
        pass


def _choose(path: Path, names: list[str], member: str | None) -> str:
    """Return the path, without a suffix, of the SigMF recording to read from an archive that holds
    these file `names`.

    That is the only recording, or the one that `member` names. Otherwise an `InputError` lists the
    choices.
    """
    # macOS adds a file ._NAME of attributes for each NAME.
    names = [name for name in names if not posixpath.basename(name).startswith("._")]
    stems = sorted(name.removesuffix(META) for name in names if name.endswith(META))
    if not stems:
        raise InputError(f"{path}: holds no {META} file; if it holds raw IQ, unpack it first")
    matches = stems
    if member is not None:
        wanted = posixpath.normpath(member).removesuffix(META).removesuffix(DATA)
        matches = [wanted] if wanted in stems else [s for s in stems if s.endswith(f"/{wanted}")]
    if len(matches) == 1:
        return matches[0]
    problem = f"holds {len(matches)} recordings" if matches else "holds no recording"
    choices = matches or stems
    raise InputError(
        f"{path}: {problem}{'' if member is None else f' named {member!r}'}; choose with --member "
        f"from {', '.join(choices[:_MOST_LISTED])}{', …' * (len(choices) > _MOST_LISTED)}"
    )
