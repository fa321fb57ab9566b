"""Decoding pictures: upright, and with eight bits a channel."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, TiffImagePlugin, UnidentifiedImageError

from airpool.support.arraytypes import Floats
from airpool.support.errors import InputError

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp")
_LONGEST_SIDE = 2**15  # pictures are padded to a square
_OVERSHOOT = 0.25  # of white, which filtering may leave at either end of a float picture

# For each depth of grey: (low, high, white), where `white` holds if the brightest pixel is in that
# range.
_WHITES = {
    "16-bit": ((0, 255, 255), (0, 2**16 - 1, 2**16 - 1)),
    "32-bit": (
        (0, 255, 255),
        (0, 2**16 - 1, 2**16 - 1),
        (2**27, 2**31 - 1, 2**31 - 1),
        (2**31, 2**32 - 1, 2**32 - 1),
    ),
    "float": tuple(
        (low, top * (1 + _OVERSHOOT), top) for low, top in ((0, 1), (16, 255), (4096, 65535))
    ),
}


class PictureReader:
    """A reader of a data set's pictures, which scales them all alike to eight bits a channel.

    A 16-bit, 32-bit or float grey picture does not say which value is white. One value is chosen
    for all such pictures in `paths`, so that a dark picture stays dark.
    """

    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = paths
        self._whites: dict[str, int] = {}

    def read(self, path: Path) -> Image.Image:
        """Decode a picture file into an upright 8-bit image, in Pillow's mode L, RGB or RGBA."""
        with _opened(path) as picture:
            picture.verify()  # decoding alone skips PNG's checksums
        with _opened(path) as picture:
            if not (kind := _deep_kind(picture)):
                ImageOps.exif_transpose(picture, in_place=True)
                plain = "L" if picture.mode == "L" else "RGB"
                return picture.convert("RGBA" if picture.has_transparency_data else plain)
            values = _deep_values(picture)
        if kind not in self._whites:
            self._whites[kind] = self._find_white(kind)
        white = self._whites[kind]
        if values.min() < -_OVERSHOOT * white * (kind == "float"):
            raise InputError(f"{path}: has negative pixels, down to {values.min():g}; rescale it")
        levels = values / (white / 255) + 0.5 * (white not in (255, 65535))
        return Image.fromarray(levels.clip(0, 255).astype(np.uint8))

    def _find_white(self, kind: str) -> int:
        """Choose the value that means white in the data set's 16-bit, 32-bit or float grey
        pictures, from their brightest pixel."""
        peak, brightest = 0.0, self._paths[0]
        for path in self._paths:
            with _opened(path) as picture:
                if _deep_kind(picture) == kind and (own := _deep_values(picture).max()) > peak:
                    peak, brightest = own, path
            if kind == "16-bit" and peak > 255:
                break
        for low, high, white in _WHITES[kind]:
            if low <= peak <= high:
                return white
        raise InputError(
            f"{brightest}: the {kind} pictures reach {peak:g}, so it is unclear which value is "
            "white; scale them to 0…1 as floats, or to 0…255"
        )


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    """Open a picture with Pillow, and turn any failure in the block into an `InputError`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            # Given a path, Pillow maps a raw TIFF into memory, and then turns it wrongly.
            with path.open("rb") as file, Image.open(file) as picture:
                if max(picture.size) > _LONGEST_SIDE:
                    raise ValueError(f"a side is over {_LONGEST_SIDE} pixels")
                yield picture
    except UnidentifiedImageError:
        raise InputError(
            f"{path}: is not a readable picture (it is damaged, or of a kind that Pillow does not "
            "decode, such as TIFF in float colour or in doubles)"
        ) from None
    except Exception as error:  # Pillow's decoders raise many kinds
        raise InputError(f"{path}: is not a readable picture ({error})") from None


def _deep_kind(picture: Image.Image) -> str:
    """Return "16-bit", "32-bit" or "float" for a grey picture of that depth, and "" for any
    other."""
    if picture.mode.startswith("I;16"):
        return "16-bit"
    return {"I": "32-bit", "F": "float"}.get(picture.mode, "")


def _deep_values(picture: Image.Image) -> Floats:
    """Return the pixels [height, width] of a grey picture of more than eight bits, as floats.

    The picture is turned upright, and transparent pixels are 0.
    """
    tags = dict(getattr(picture, "tag_v2", {}))
    ImageOps.exif_transpose(picture, in_place=True)
    values = np.asarray(picture)
    if not np.isfinite(values).all():
        raise ValueError("it has pixels that are not finite")
    if tags and picture.mode == "I" and tags.get(TiffImagePlugin.SAMPLEFORMAT, (1,))[0] == 1:
        values = values.view(np.uint32)  # Pillow has signed pixels only
    if tags.get(TiffImagePlugin.PHOTOMETRIC_INTERPRETATION) == 0:
        raise ValueError("it is grey of over 8 bits with 0 as white; save it with 0 as black")
    return np.where(values == picture.info.get("transparency"), 0.0, values.astype(float))
