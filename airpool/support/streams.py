"""Random streams keyed by seed, round and purpose, so that no draw depends on another."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISeedSequence


class _Digest(ISeedSequence):
    """A hash is already well mixed, so it seeds directly, far sooner than `SeedSequence` would."""

    def __init__(self, text: str) -> None:
        self._digest = hashlib.blake2b(text.encode()).digest()

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return np.frombuffer(self._digest, dtype, n_words)


@dataclass(frozen=True)
class Streams:
    key: tuple[int | str, ...]

    def child(self, *purpose: int | str) -> "Streams":
        return Streams((*self.key, *purpose))

    def generator(self, *purpose: int | str) -> np.random.Generator:
        seed: Any = _Digest("/".join(map(str, self.key + purpose)))
        return np.random.Generator(np.random.SFC64(seed))
