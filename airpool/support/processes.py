"""Forked worker processes, which start at once and share their parent's data and kernels."""

import atexit
import contextlib
import ctypes
import gc
import logging
import multiprocessing
import os
import signal
import stat
import sys
import warnings
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

_PR_SET_PDEATHSIG = 1
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_OPEN_FILES = Path("/proc/self/fd")
# Work is handed out as one-byte tickets in a pipe. Any pipe holds 256, and no read splits one.
_TICKETS = 256


def available_cores() -> int:
    """Count the cores that this process may use, under its CPU affinity and a container's quota."""
    import loky

    return int(loky.cpu_count())


def tune_own_process() -> None:
    """Silence TensorFlow, and make the garbage collector and allocator work less in this process.

    Python's collector would search the libraries' long-lived objects again and again. glibc's
    allocator would hand large arrays back to the system, and fault them in again in every round.
    The changes last, so they are for the command line and for workers, and never for a program that
    calls us.
    """
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    logging.getLogger("tensorflow").setLevel(logging.ERROR)
    gc.freeze()
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        set_option(_M_MMAP_THRESHOLD, 2**25)
        set_option(_M_TRIM_THRESHOLD, 2**27)


def can_fork() -> bool:
    """Return whether this process can safely fork workers.

    That needs Linux, since system libraries elsewhere do not survive a fork, and a process that is
    not itself a daemon.
    """
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def _read_positions() -> dict[int, tuple[os.stat_result, int]]:
    """Return the status and the read position of each file that this process has open for reading
    only, by file descriptor."""
    import fcntl

    found = {}
    for handle in map(int, os.listdir(_OPEN_FILES) if _OPEN_FILES.is_dir() else []):
        with contextlib.suppress(OSError):  # closed meanwhile
            status, mode = os.fstat(handle), fcntl.fcntl(handle, fcntl.F_GETFL) & os.O_ACCMODE
            if stat.S_ISREG(status.st_mode) and mode == os.O_RDONLY:
                found[handle] = status, os.lseek(handle, 0, os.SEEK_CUR)
    return found


def _reopen(positions: dict[int, tuple[os.stat_result, int]]) -> None:
    """Reopen the files that a forked child has inherited, so that it has its own read positions.

    A fork shares each open file's position with its parent, so one's reading would garble the
    other's. Examples are a font that matplotlib holds open, and a plug-in's own table.
    """
    for handle, (status, position) in positions.items():
        with contextlib.suppress(OSError), open(_OPEN_FILES / str(handle), "rb", 0) as own:
            if os.path.samestat(status, os.fstat(own.fileno())):
                own.seek(position)
                os.dup2(own.fileno(), handle, os.get_inheritable(handle))


def start_fork(work: Callable[..., None], *arguments: Any) -> BaseProcess:
    """Start a forked child process that calls `work(*arguments)`, and return that process.

    The child leaves Ctrl-C to its parent and never outlives it. It reports a failure by its exit
    code alone.
    """
    parent, positions = os.getpid(), _read_positions()

    def child() -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        try:
            if os.getppid() == parent:
                _reopen(positions)
                tune_own_process()
                work(*arguments)
        except Exception:
            sys.exit(1)

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    with warnings.catch_warnings():  # the child uses nothing that our other threads hold
        warnings.simplefilter("ignore", DeprecationWarning)
        process.start()
    return process


def share_out(work: Callable[[int], None], count: int, processes: int) -> None:
    """Call `work` on each number below `count`, in parallel in this process and in forked ones.

    Whichever process is free takes the next number. If a child fails, all the children's numbers
    are done again here, so that the error reaches the caller.
    """
    done: set[int] = set()
    if processes > 1 and can_fork():
        tickets, feed = os.pipe()
        os.write(feed, bytes(range(min(count, _TICKETS))))
        os.close(feed)

        def take() -> None:
            """Take tickets from the pipe until it is empty, and do the work that each stands
            for."""
            while ticket := os.read(tickets, 1):
                for number in range(ticket[0], count, _TICKETS):
                    work(number)
                    done.add(number)

        children: list[BaseProcess] = []
        try:
            children.extend(start_fork(take) for _ in range(processes - 1))
            take()
            for child in children:
                child.join()
            if not any(child.exitcode for child in children):
                return
        finally:
            for child in children:
                child.kill()
            os.close(tickets)
    for number in range(count):
        if number not in done:
            work(number)
