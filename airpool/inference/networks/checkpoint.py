"""Saving and restoring all that training needs to continue after its last finished epoch."""

from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.inference.data.views import ViewSet
from airpool.support.errors import InputError
from airpool.support.files import check_format, replacing

# Version 1 lacks Muon's momenta, which come last in the state. They then start at zero.
FORMAT_VERSION = 2


@dataclass(frozen=True)
class Epoch:
    """The training loss and the validation scores of one epoch, whose `number` counts from 1."""

    number: int
    loss: float
    validation_accuracy: float
    validation_loss: float


class Checkpoint:
    """The file from which interrupted training continues.

    `state` lists the variables of the networks and of the optimiser.
    """

    def __init__(
        self, out: Path, state: list[Any], settings: dict[str, Any], data: ViewSet
    ) -> None:
        self.path = out / "checkpoint.npz"
        self._state = state
        self._identity = np.array([repr(settings), *data.names, *data.classes])

    def save(self, history: list[Epoch], best: list[NDArray[Any]]) -> None:
        """Write the training state, the epochs so far and the best weights to the checkpoint
        file."""
        arrays: dict[str, Any] = {f"state{i}": v.numpy() for i, v in enumerate(self._state)}
        arrays |= {f"best{i}": value for i, value in enumerate(best)}
        arrays["history"] = [astuple(epoch) for epoch in history]
        with replacing(self.path) as partial:
            np.savez(partial, format_version=FORMAT_VERSION, identity=self._identity, **arrays)

    def resume(self) -> tuple[list[Epoch], list[NDArray[Any]]]:
        """Restore the training state from the checkpoint file, if there is one.

        Returns the epochs so far, and the best weights among them. A checkpoint from other settings
        or data raises `InputError`.
        """
        if not self.path.exists():
            return [], []
        with np.load(self.path, allow_pickle=False) as saved:
            check_format(self.path, int(saved["format_version"]), FORMAT_VERSION)
            if not np.array_equal(saved["identity"], self._identity):
                raise InputError(
                    f"{self.path}: is from training with other settings or data; repeat that "
                    "command to continue it, or choose another --out"
                )
            values = _numbered(saved, "state")
            for variable, value in zip(self._state, values, strict=saved["format_version"] > 1):
                variable.assign(value)
            history = [Epoch(int(row[0]), *map(float, row[1:])) for row in saved["history"]]
            return history, _numbered(saved, "best")


def _numbered(saved: Any, stem: str) -> list[NDArray[Any]]:
    """Return the saved arrays `<stem>0`, `<stem>1` and so on, in that order."""
    count = sum(name.startswith(stem) for name in saved)
    return [saved[f"{stem}{index}"] for index in range(count)]
