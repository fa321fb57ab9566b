"""Opening a data set: view files, or folders of pictures."""

from collections.abc import Callable
from pathlib import Path

from airpool.inference.data.picture_folders import read_picture_folder
from airpool.inference.data.views import ViewSet, read_view_files, split_named
from airpool.support.errors import InputError


def open_dataset(path: Path, on_incomplete: Callable[[str], None] | None = None) -> ViewSet:
    """Open a multi-view data set: a file of views, a folder of such files, or a folder of pictures.

    With `on_incomplete`, an object that lacks a view is reported to it and left out.
    """
    if path.is_file():
        return read_view_files([path])
    if not path.is_dir():
        raise InputError(f"{path}: no such file or folder")
    if files := sorted(file for file in path.glob("*.npz") if split_named(file.stem)):
        return read_view_files(files)
    return read_picture_folder(path, on_incomplete)
