"""Damaged copies of a file."""

import numpy as np


def damaged_copies(content, count, seed=1):
    """In turn: cut short, with bytes changed at random, with others of its own bytes put in their
    place, and with a stretch lost."""
    rng = np.random.default_rng(seed)
    for index in range(count):
        copy, at = np.frombuffer(content, np.uint8).copy(), rng.integers(len(content))
        places = rng.integers(len(copy), size=rng.integers(1, 5))
        match index % 4:
            case 0:
                copy = copy[:at]
            case 1:
                copy[places] = rng.integers(256, size=len(places))
            case 2:
                copy[places] = rng.choice(copy, len(places))
            case 3:
                copy = np.delete(copy, slice(at, at + rng.integers(1, 20)))
        yield copy.tobytes()
