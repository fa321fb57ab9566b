"""Running the code that defines plug-ins. What a scenario says never decides what is imported."""

import functools
import hashlib
import importlib.metadata
import sys
import types
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from airpool.mac.registry import SCHEMES, TRANSFORMS
from airpool.phy.channel.plugin import CHANNELS
from airpool.support.errors import InputError
from airpool.support.plugins import explained, place

_KNOWN: dict[str, dict[str, Any]] = {
    "scheme": SCHEMES,
    "transform": TRANSFORMS,
    "channel": CHANNELS,
}


def load_plugin_files(paths: Iterable[Path]) -> None:
    """Run the user's Python files, so that the schemes, transforms and channels that they define
    can be named in a scenario. Raises `InputError` if one fails, or two define the same kind."""
    homes: dict[tuple[str, str], Path] = {}
    for path in dict.fromkeys(path.expanduser().resolve() for path in paths):
        for sort, kind in _load_file(path):
            if homes.setdefault((sort, kind), path) != path:
                raise InputError(
                    f'{homes[sort, kind]} and {path} both define the {sort} "{kind}"; rename one'
                )


def _load_file(path: Path) -> list[tuple[str, str]]:
    """Run one plug-in file as a module, and return what it defined, as pairs such as ("scheme",
    "mine").

    The file can import its neighbours. Raises `InputError` if it fails, or offers no plug-in.
    """
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"--plugin {path}: cannot be read ({error.strerror})") from None
    module = types.ModuleType(f"airpool_plugin_{hashlib.sha256(source).hexdigest()[:12]}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    before = {cls for known in _KNOWN.values() for cls in known.values()}
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except SyntaxError as error:
        at = place(error.filename or str(path), error.lineno or 1)
        raise InputError(f"--plugin {path}: is not valid Python: {error.msg} ({at})") from None
    except (Exception, SystemExit) as error:
        raise InputError(f"--plugin {path}: {explained(error, [str(path)])}") from error
    offered = [(sort, kind, cls) for sort, known in _KNOWN.items() for kind, cls in known.items()]
    named = [value for value in vars(module).values() if isinstance(value, type)]
    if not any(cls not in before or cls in named for _, _, cls in offered):
        raise InputError(
            f"--plugin {path}: defines no subclass of airpool.Scheme, airpool.Transform or "
            'airpool.Channel that has a kind, as in kind = "mine"'
        )
    return [(sort, kind) for sort, kind, cls in offered if cls not in before]


@functools.cache
def load_installed_plugins() -> list[str]:
    """Import the plug-ins that installed packages offer, once, and return a message for
    each that failed.

    A broken one stops only the scenarios that need it, and none replaces a class that the user has
    defined.
    """
    failures, before = [], {sort: dict(known) for sort, known in _KNOWN.items()}
    installed = importlib.metadata.entry_points()
    for entry in (entry for sort in _KNOWN for entry in installed.select(group=f"airpool.{sort}s")):
        try:
            entry.load()
        except Exception as error:
            failures.append(f"the installed {entry.value} did not load: {explained(error)}")
    for sort, known in _KNOWN.items():
        known.update(before[sort])
    return failures


def plugin_hint() -> str:
    """Return the advice that ends an error about an unknown kind: how to load a
    plug-in, and which installed ones failed to load."""
    return "; ".join(["", "for your own, pass --plugin FILE.py", *load_installed_plugins()])
