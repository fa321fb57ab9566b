"""A selection of a stored feature array's objects and sensors, which is read on demand."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.inference.networks.server import Projection
from airpool.support.arraytypes import Features, Indices

_GATHERED_VALUES = 2**24


@dataclass(frozen=True)
class Objects:
    """A selection of objects and sensors from a stored feature array.

    Indexing reads them on demand as float32 [objects, sensors, N], and applies any `projection`.
    """

    stored: NDArray[Any]
    rows: Indices
    sensors: Indices
    projection: Projection | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self[0].shape)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Features:
        """Read these objects' features as float32 [..., sensors, N], and apply any projection."""
        values = np.ascontiguousarray(self.as_stored(index), np.float32)
        return self.projection(values) if self.projection else values

    def as_stored(self, index: Any) -> NDArray[Any]:
        """Read these objects' features in the stored array's own type, and before any
        projection."""
        rows = self.rows[index]
        consecutive = _are_consecutive(rows)  # then nothing is copied
        values = np.asarray(self.stored)[slice(rows[0], rows[-1] + 1) if consecutive else rows]
        values = values.reshape(*rows.shape, self.stored.shape[1], -1)
        return values[..., self.sensors, :] if len(self.sensors) < values.shape[-2] else values

    def gathered(self) -> "Objects":
        """Return the same objects with their features copied into one contiguous array.

        That spares every round a copy. Objects that are already consecutive, or too many, are
        returned as they are.
        """
        values = len(self) * len(self.sensors) * self.stored[0, 0].size
        if _are_consecutive(self.rows) or values > _GATHERED_VALUES:
            return self
        stored = replace(self, projection=None)[:]
        return Objects(stored, np.arange(len(self)), np.arange(len(self.sensors)), self.projection)


def _are_consecutive(rows: Indices) -> bool:
    """Return whether these indices are a non-empty run of consecutive numbers."""
    return bool(rows.ndim and len(rows) and (np.diff(rows) == 1).all())
