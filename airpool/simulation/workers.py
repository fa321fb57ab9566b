"""Where chunks run: this machine's cores, or a Dask cluster."""

import os
from collections.abc import Iterator
from concurrent import futures
from contextlib import contextmanager
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from airpool import __version__
from airpool.errors import InputError
from airpool.simulation.study import Chunk, Study

_CONNECT_TIMEOUT_S = 10


class Workers(Protocol):
    @property
    def slots(self) -> int:
        """How many chunks can run at once."""
        ...

    def submit(self, chunk: Chunk) -> Any:
        """A future of the chunk's `ChunkResult`."""
        ...

    def wait(self, running: list[Any]) -> set[Any]:
        """Block until some of these futures are done, and return those."""
        ...


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Threads:
    def __init__(self, study: Study, pool: futures.Executor, slots: int) -> None:
        self._study, self._pool, self.slots = study, pool, slots

    def submit(self, chunk: Chunk) -> Any:
        return self._pool.submit(self._study.simulate, chunk)

    def wait(self, running: list[Any]) -> set[Any]:
        return futures.wait(running, return_when=futures.FIRST_COMPLETED).done


def _simulate_remotely(study: Study, point: int, first: int, rounds: int, version: str) -> Any:
    if version != __version__:
        raise InputError(f"a worker has airpool {__version__} but this machine has {version}")
    threadpool_limits(1)
    return study.simulate(Chunk(point, first, rounds))


class _Cluster:
    def __init__(self, study: Study, client: Any) -> None:
        from distributed import wait

        self._client, self._wait = client, wait
        # A task, unlike scattered data, is made again if every worker that held it dies.
        self._study = client.submit(_same, study, key=f"airpool-study-{client.id}")

    @property
    def slots(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def submit(self, chunk: Chunk) -> Any:
        return self._client.submit(_simulate_remotely, self._study, *chunk, __version__, pure=False)

    def wait(self, running: list[Any]) -> set[Any]:
        return set(self._wait(running, return_when="FIRST_COMPLETED").done)


def _same(study: Study) -> Study:
    return study


@contextmanager
def start_workers(study: Study, workers: int | None, scheduler: str | None) -> Iterator[Workers]:
    if scheduler is None:
        slots = workers or available_cores()
        pool = futures.ThreadPoolExecutor(slots, thread_name_prefix="airpool")
        try:
            yield _Threads(study, pool, slots)
        finally:
            pool.shutdown(cancel_futures=True)
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask; install airpool with its [cluster] extra"
        ) from None
    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {scheduler}: no Dask scheduler answers there ({error})"
        ) from None
    with client:
        yield _Cluster(study, client)
