"""Finding the test objects that are also training or validation objects."""

from collections.abc import Iterable

import numpy as np

from airpool.inference.data.object_names import namesakes
from airpool.inference.data.views import Pixels, ViewSet
from airpool.support.arraytypes import Indices

_SIDE = 16  # of a thumbnail, whose pixels average away the noise of compression and resizing
_TOLERANCE = 0.05  # of an object's range of grey, in any pixel of any thumbnail
_MOST_CANDIDATES = 32
_EXAMPLES = 3


def leak_warnings(data: ViewSet, batches: Iterable[Pixels]) -> list[str]:
    """Return warnings of test objects that have the views, or else the name, of a training or
    validation object.

    `batches` holds the pixels [objects, views, height, width, channels] of all objects, in order.
    Height and width must be multiples of 16.
    """
    tested = data.split == "test"
    if tested.all() or not tested.any():
        return []
    thumbnails = np.concatenate([_thumbnails(batch) for batch in batches])
    alike = _lookalikes(thumbnails, np.flatnonzero(tested), np.flatnonzero(~tested))
    named = namesakes(data.names.tolist(), data.labels.tolist(), tested.tolist())
    named = {index: other for index, other in named.items() if index not in alike}

    def warning(pairs: dict[int, int], evidence: str, doubt: str) -> str:
        """Word the warning for pairs of a test object and a trained object that seem the same."""
        examples = "; ".join(
            f"{data.names[index]} and {data.names[other]}"
            for index, other in list(pairs.items())[:_EXAMPLES]
        )
        return (
            f"{len(pairs)} of the {tested.sum()} test objects "
            f"{'has' if len(pairs) == 1 else 'have'} the {evidence} of a training or validation "
            f"object (such as {examples}). {doubt} test accuracy may be too high, by up to "
            f"{100 * len(pairs) / tested.sum():.2f} points; keep each object in one split only."
        )

    findings = ((alike, "views", "The"), (named, "name", "If they are the same objects, the"))
    return [warning(*finding) for finding in findings if finding[0]]


def _thumbnails(pixels: Pixels) -> Pixels:
    """Shrink each view to [16 × 16 × channels] by averaging blocks of pixels."""
    objects, views, height, width, channels = pixels.shape
    rows = pixels.reshape(objects, views, _SIDE, height // _SIDE, -1).sum(axis=3, dtype=np.float32)
    blocks = rows.reshape(objects, views, _SIDE, _SIDE, width // _SIDE, channels).sum(axis=4)
    means = blocks.reshape(objects, views, -1) * (_SIDE**2 / (height * width))
    return np.asarray(np.rint(means), np.uint8)


def _lookalikes(thumbnails: Pixels, tested: Indices, trained: Indices) -> dict[int, int]:
    """Map each test object to a training object that has nearly the same views, in any order.

    Candidates are those whose mean view is nearest, since that does not depend on the order.
    """
    means = thumbnails.mean(axis=1, dtype=np.float32)
    means -= means.mean(axis=0)
    known, pairs = means[trained], {}
    squares = np.vecdot(known, known)
    for index in tested.tolist():
        own = thumbnails[index].astype(np.int16)
        if not (contrast := int(np.ptp(own))):  # blank views show no object
            continue
        tolerance = _TOLERANCE * contrast
        for at in np.argsort(squares - 2 * (known @ means[index]))[:_MOST_CANDIDATES]:
            if np.mean(np.square(known[at] - means[index])) > tolerance**2:
                break
            gaps = np.abs(own[:, None] - thumbnails[trained[at]]).max(axis=2)
            if max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) <= tolerance:
                pairs[index] = int(trained[at])
                break
    return pairs
