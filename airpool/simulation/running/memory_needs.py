"""The memory that a worker needs for a point, known before any work."""

import math

from airpool.mac.frame.link import Link
from airpool.simulation.scenario.schema import Point
from airpool.support.errors import InputError
from airpool.support.memory import process_limit_bytes, shared_limit_bytes

_BASE_BYTES = 300e6  # libraries, and the arrays whose size is bounded
_TASK_BYTES = 68  # for each of a round's values: calibration, its statistics, and fitting
_ACQUISITION_BYTES = 400  # for each sensor and each sample of a symbol
_ANTENNA_BYTES = 60  # the same, for each further antenna


def worker_bytes(point: Point, link: Link, size: int) -> dict[str, float]:
    """Estimate the bytes of memory that a worker needs to simulate each scheme of a point."""
    radios = link.radios
    listening = (
        _ACQUISITION_BYTES * radios.ofdm.symbol_length + 64 * radios.longest_propagation_delay
    )
    listening += (radios.antennas - 1) * (
        _ANTENNA_BYTES * radios.ofdm.symbol_length + 64 * radios.longest_propagation_delay
    )
    shared = _BASE_BYTES + radios.sensors * (_TASK_BYTES * size + listening)
    return {name: shared + scheme.round_bytes(link, size) for name, scheme in point.schemes.items()}


def check_memory(needs: dict[str, float]) -> None:
    """Refuse a run if one round of any scheme needs more bytes than this process may use."""
    name = max(needs, key=needs.__getitem__)
    shared, own = shared_limit_bytes(), process_limit_bytes()
    if needs[name] > min(shared, own):
        limit = "ulimit leaves" if own < shared else "this machine or job has"
        raise InputError(
            f"scheme {name} needs about {needs[name] / 1e9:.1f} GB for one round, and {limit} "
            f"{max(min(shared, own), 0) / 1e9:.1f} GB; use fewer sensors, features, repeats or bits"
        )


def workers_that_fit(each_bytes: float, in_one_process: bool) -> int:
    """Count the workers of this size that fit in memory, as threads of one process or as processes
    of their own. The count is at least 1."""
    limit = min(shared_limit_bytes(), process_limit_bytes() if in_one_process else math.inf)
    return int(min(max(limit / each_bytes, 1), 2**20))
