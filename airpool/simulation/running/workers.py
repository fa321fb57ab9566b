"""Where work runs: this machine's cores, or a Dask cluster.

Work goes to numbered slots. The runner keeps a sweep point on one slot where it can, since each
process prepares a point's schemes for itself.
"""

import functools
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from multiprocessing import connection
from multiprocessing.process import BaseProcess
from typing import Any, Protocol, TypeVar

from airpool.simulation.running.chunks import Chunk, ChunkResult
from airpool.simulation.running.cluster import open_cluster
from airpool.simulation.running.memory_needs import workers_that_fit
from airpool.simulation.running.study import Study
from airpool.support.processes import available_cores, can_fork, start_fork

_Piece = TypeVar("_Piece")
_Result = TypeVar("_Result")


class Workers(Protocol[_Piece, _Result]):
    """Processes or threads that do pieces of work on one study, and keep what they prepare."""

    can_start_early: bool  # whether one gains by working while this process prepares

    def slots(self) -> int: ...

    def submit(self, slot: int, piece: _Piece) -> None: ...

    def collect(self) -> list[tuple[int, _Piece, _Result]]:
        """Wait until one or more pieces are done, and return each with its slot and its result."""
        ...


class _Futures:
    """Workers behind an executor: threads, or a cluster."""

    can_start_early = False

    def __init__(
        self,
        slots: Callable[[], int],
        submit: Callable[[int, Any], Any],
        wait: Callable[[list[Any]], Iterable[Any]],
    ) -> None:
        self.slots, self._submit, self._wait = slots, submit, wait
        self._running: dict[Any, tuple[int, Any]] = {}

    def submit(self, slot: int, piece: Any) -> None:
        self._running[self._submit(slot, piece)] = slot, piece

    def collect(self) -> list[tuple[int, Any, Any]]:
        finished = set(self._wait(list(self._running)))
        done = [future for future in self._running if future in finished]  # in the order given
        return [(*self._running.pop(future), future.result()) for future in done]


class _Forks:
    """Forked workers. Each starts with its first piece, and inherits what was prepared by then."""

    can_start_early = True

    def __init__(self, work: Callable[[Any], Any], count: int) -> None:
        self._work, self._count = work, count
        self._pipes: list[Any] = []
        self._processes: list[BaseProcess] = []

    def slots(self) -> int:
        return self._count

    def submit(self, slot: int, piece: Any) -> None:
        while slot >= len(self._pipes):
            ours, theirs = connection.Pipe()
            self._processes.append(start_fork(_serve, self._work, theirs))
            self._pipes.append(ours)
            theirs.close()
        self._pipes[slot].send(piece)

    def collect(self) -> list[tuple[int, Any, Any]]:
        ready: list[Any] = connection.wait(self._pipes)
        try:
            replies: list[Any] = [(self._pipes.index(pipe), *pipe.recv()) for pipe in ready]
        except (EOFError, ConnectionError):
            raise OSError("a worker process died, perhaps for lack of memory") from None
        for _, _, result in replies:
            if isinstance(result, Exception):
                raise result
        return replies

    def close(self) -> None:
        """Kill the worker processes, and close their pipes."""
        for process, pipe in zip(self._processes, self._pipes, strict=True):
            process.kill()
            process.join()
            pipe.close()


def _serve(work: Callable[[Any], Any], pipe: Any) -> None:
    """Run a forked worker: receive pieces from a pipe, and send back each result or exception."""
    while True:
        piece = pipe.recv()
        try:
            pipe.send((piece, work(piece)))
        except Exception as error:
            error.add_note(traceback.format_exc())
            pipe.send((piece, error))


def simulate(study: Study, chunk: Chunk) -> ChunkResult:
    """Simulate one chunk of a study's rounds. A cluster's workers can import this function."""
    return study.simulate(chunk)


@contextmanager
def start_workers(
    study: Study,
    work: Callable[[Study, _Piece], _Result],
    pieces: int,
    workers: int | None,
    scheduler: str | None,
) -> Iterator[Workers[_Piece, _Result]]:
    """Start workers that apply `work` to a study, with at most so many `pieces` at a time.

    Processes are forked where that is possible and no foreign classifier would run in them.
    Otherwise threads do the work, and the kernels release the GIL. For a cluster, `work` must be
    importable.
    """
    count = min(workers or available_cores(), pieces)
    forking = can_fork() and study.survives_fork
    each_bytes = max(outline.worker_bytes for outline in study.outlines)
    count = min(count, workers_that_fit(each_bytes, in_one_process=not forking))
    if scheduler is not None:
        with open_cluster(study, work, scheduler) as cluster:
            yield _Futures(cluster.slots, cluster.submit, cluster.wait)
    elif count > 1 and forking:
        forks = _Forks(functools.partial(work, study), count)
        try:
            yield forks
        finally:
            forks.close()
    else:
        pool = futures.ThreadPoolExecutor(count, thread_name_prefix="airpool")
        try:
            yield _Futures(
                lambda: count,
                lambda _, piece: pool.submit(work, study, piece),
                lambda running: futures.wait(running, return_when="FIRST_COMPLETED").done,
            )
        finally:
            pool.shutdown(cancel_futures=True)
