"""Random streams keyed by seed, round and purpose, so that no draw depends on another."""

import functools
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISeedSequence
from numpy.typing import NDArray


class _Digest(ISeedSequence):
    """A seed sequence that hands a hash straight to a random generator.

    A hash is already well mixed, and this is far faster than numpy's `SeedSequence`.
    """

    def __init__(self, digest: bytes) -> None:
        self._digest = digest

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        """Return the first `n_words` words of the hash, as a random generator's seed."""
        return np.frombuffer(self._digest, dtype, n_words)


@dataclass(frozen=True)
class Streams:
    """A family of independent random streams, named by a `key` such as the seed and the round."""

    key: tuple[int | str, ...]

    def child(self, *purpose: int | str) -> "Streams":
        """Return the family of random streams whose key is this one's, extended by `purpose`."""
        return Streams((*self.key, *purpose))

    def generator(self, *purpose: int | str) -> np.random.Generator:
        """Return a new random generator, seeded from this key and `purpose`.

        The same key and purpose always give the same draws.
        """
        seed: Any = _Digest(self._digest("".join(f"/{part}" for part in purpose)))
        return np.random.Generator(np.random.SFC64(seed))

    @functools.cached_property
    def _name(self) -> str:
        return "/".join(map(str, self.key))

    def _digest(self, suffix: str) -> bytes:
        """Return the 64-byte hash of the streams' key and this suffix, which seeds a generator."""
        return hashlib.blake2b((self._name + suffix).encode()).digest()

    @staticmethod
    def seeds(streams: Sequence["Streams"], *purpose: int | str) -> NDArray[np.uint64]:
        """Return the random seed words [streams, 8] of each of these streams for one purpose.

        Each stream's SFC64 `generator` would be seeded with the first three words of its row.
        """
        suffix = "".join(f"/{part}" for part in purpose)
        digests = b"".join([each._digest(suffix) for each in streams])
        return np.frombuffer(digests, np.uint64).reshape(-1, 8)
