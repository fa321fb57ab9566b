"""Forked helpers, which start at once and share their parent's data and compiled kernels."""

import ctypes
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from typing import Any

_PR_SET_PDEATHSIG = 1


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def can_fork() -> bool:
    """Elsewhere than on Linux, system libraries do not survive a fork."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def start_fork(work: Callable[..., None], *arguments: Any) -> BaseProcess:
    """The child leaves Ctrl-C to its parent, never outlives it, and fails by exit code alone."""
    parent = os.getpid()

    def child() -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        try:
            if os.getppid() == parent:
                work(*arguments)
        except Exception:
            sys.exit(1)

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    with warnings.catch_warnings():  # the child uses nothing that our other threads hold
        warnings.simplefilter("ignore", DeprecationWarning)
        process.start()
    return process
