"""Running chunks on a Dask cluster. Every input and plug-in travels with the study."""

import pickle
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from airpool import __version__
from airpool.simulation.plugins.identity import Footprint
from airpool.simulation.running.study import Study
from airpool.support.build import CODE_HASH
from airpool.support.errors import InputError
from airpool.support.files import sha256

_CONNECT_TIMEOUT_S = 10
_PATIENCE_S = 5  # without a worker, before saying so
_POLL_S = 1


def _packed(study: Study) -> bytes:
    """Pickle a study for the cluster's workers, with the source of the user's own modules.

    A worker may lack those modules, or hold another copy of them.
    """
    import cloudpickle

    by_value = cloudpickle.list_registry_pickle_by_value()
    modules = [m for name, m in Footprint(study.plugins).modules.items() if name not in by_value]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(study))
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"a plug-in or classifier cannot be sent to workers ({error})") from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _guarded(work: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function so that a worker runs it only if it has the same build of airpool.

    The check is a closure, which travels by value, so it runs whatever the worker has installed.
    """
    expected, version, module, name = CODE_HASH, __version__, __name__, work.__name__

    def checked(*arguments: Any) -> Any:
        import importlib

        try:
            found = importlib.import_module("airpool.support.build").CODE_HASH
        except ImportError:
            found = None
        if found != expected:
            theirs = getattr(sys.modules.get("airpool"), "__version__", "none")
            raise ImportError(
                f"a worker's airpool (version {theirs}) is not the same code as this one (version "
                f"{version}); install one build everywhere, and restart the workers",
                name="airpool",
            )
        return getattr(importlib.import_module(module), name)(*arguments)

    return checked


def _unpack(packed: bytes) -> Study:
    """Unpickle a study on a worker, or say which module the worker lacks."""
    try:
        study: Study = pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise InputError(f"a worker lacks what a plug-in or classifier needs ({error})") from None
    return study


def _work_on(study: Study, packed: bytes, installed: str) -> Any:
    """Do one piece of work on a cluster's worker, after checking its installed plug-ins.

    The function and its piece arrive `packed`, so that only a worker with this code unpickles them.
    """
    if _installed_digest(study) != installed:
        raise InputError("a worker has another copy of an installed plug-in; install the same one")
    threadpool_limits(1)
    work, piece = pickle.loads(packed)
    return work(study, piece)


def _installed_digest(study: Study) -> str:
    """Hash the source files of the study's plug-ins that are installed packages.

    Workers use their own copy of those, so the hashes must agree.
    """
    files = [getattr(sys.modules.get(name), "__file__", None) for name in study.installed_plugins]
    return " ".join(sha256(Path(file)) for file in files if file)


class Cluster:
    """The workers of a Dask cluster, with one slot for each of their threads."""

    def __init__(self, client: Any, study: Study, work: Callable[..., Any], address: str) -> None:
        self._work = work
        self._client, self._address, self._installed = client, address, _installed_digest(study)
        # A task's result, unlike scattered data, is made again if every worker that held it dies.
        key = f"airpool-study-{client.id}"
        self._study = client.submit(_guarded(_unpack), _packed(study), key=key)
        self._threads: list[str] = []

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """Turn the loss of the Dask scheduler inside this block into a clear error."""
        try:
            if self._client.status != "running":
                raise ConnectionError("the connection is closed")
            yield
        except (OSError, CancelledError) as error:
            raise OSError(f"the Dask scheduler at {self._address} was lost ({error})") from None

    def slots(self) -> int:
        """Ask the scheduler how many worker threads it has at present, and return at least 1."""
        with self._connected():
            counts = sorted(self._client.nthreads().items())
        self._threads = [name for name, count in counts for _ in range(count)]
        return max(len(self._threads), 1)

    def submit(self, slot: int, piece: Any) -> Any:
        """Queue a piece of work, on the worker of this slot if possible, and return its future."""
        home = {"workers": self._threads[slot : slot + 1], "allow_other_workers": True}
        with self._connected():
            return self._client.submit(
                _guarded(_work_on),
                self._study,
                pickle.dumps((self._work, piece)),
                self._installed,
                pure=False,
                **(home if self._threads else {}),
            )

    def wait(self, running: list[Any]) -> list[Any]:
        """Wait until at least one of the running futures is done, and return those that are.

        Workers may still be queueing for their machines, so a lack of them is reported and not
        fatal.
        """
        import distributed

        since, told = time.monotonic(), False
        while not (done := [future for future in running if future.done()]):
            with self._connected(), suppress(TimeoutError):
                distributed.wait(running, _POLL_S, "FIRST_COMPLETED")
                continue
            self.slots()
            if not (self._threads or told) and time.monotonic() - since > _PATIENCE_S:
                told = True
                print(
                    f"The Dask scheduler at {self._address} has no workers; waiting for one.",
                    file=sys.stderr,
                )
        for future in done:
            with self._connected():
                if future.status == "cancelled":
                    raise CancelledError("its tasks were cancelled")
                error = future.exception() if future.status == "error" else None
            if isinstance(error, ImportError) and "airpool" in str(error):
                raise InputError(f"--scheduler {self._address}: {error}")
            if isinstance(error, distributed.KilledWorker):
                raise OSError("workers kept dying on one chunk, perhaps for lack of memory")
        return done


@contextmanager
def open_cluster(study: Study, work: Callable[..., Any], address: str) -> Iterator[Cluster]:
    """Connect to the Dask scheduler at `address`, and send it the study."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask; install airpool with its [cluster] extra"
        ) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answers there ({error})"
        ) from None
    with client, client.as_current(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield Cluster(client, study, work, address)
