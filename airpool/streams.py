"""Random streams keyed by seed, round and purpose, so that no draw depends on another."""

import hashlib
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Streams:
    key: tuple[int | str, ...]

    def child(self, *purpose: int | str) -> "Streams":
        return Streams((*self.key, *purpose))

    def generator(self, *purpose: int | str) -> np.random.Generator:
        text = "/".join(str(part) for part in (*self.key, *purpose))
        digest = hashlib.blake2b(text.encode(), digest_size=16).digest()
        return np.random.Generator(np.random.SFC64(np.frombuffer(digest, np.uint32)))
