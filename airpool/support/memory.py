"""Finding out how much memory this process may use."""

import contextlib
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

_SELF = Path("/proc/self")


def shared_limit_bytes(proc: Path = _SELF) -> float:
    """Return the memory that this process and its workers may use together.

    That is the machine's memory, or less where a container or a batch scheduler such as SLURM has
    put the process in a control group with a limit. It is infinite where neither is known.
    """
    limits = [math.inf]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for group in _control_groups(proc):
        for name in ("memory.max", "memory.limit_in_bytes"):  # of versions 2 and 1
            with contextlib.suppress(OSError, ValueError):  # Version 2 writes "max" for no limit.
                limits.append(int((group / name).read_text()))
    return min(limits)


def process_limit_bytes() -> float:
    """Return the memory that one process may use under `ulimit -v` and `ulimit -d`.

    Those limits also count the address space that libraries have reserved without using it, so that
    part is subtracted.
    """
    if sys.platform != "linux":
        return math.inf
    import resource

    sizes = dict.fromkeys(("VmSize", "VmData", "VmRSS"), 0)
    with contextlib.suppress(OSError):
        found = re.findall(r"^(Vm\w+):\s*(\d+) kB", (_SELF / "status").read_text(), re.MULTILINE)
        sizes |= {name: 1024 * int(size) for name, size in found}
    limits = [math.inf]
    for kind, counted in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(limit - max(sizes[counted] - sizes["VmRSS"], 0))
    return min(limits)


def _control_groups(proc: Path) -> Iterator[Path]:
    """Yield the folders of this process's memory control groups, and of all their ancestors."""
    try:
        groups, mounts = (os.fsdecode((proc / n).read_bytes()) for n in ("cgroup", "mountinfo"))
    except OSError:
        return
    for controllers, group in re.findall(r"^\d+:([^:\n]*):(.*)$", groups, re.MULTILINE):
        if controllers and "memory" not in controllers.split(","):
            continue
        kind = r"cgroup \S+ (?:\S+,)?memory(?:,|$)" if controllers else "cgroup2 "
        for mount in re.findall(rf"^(?:\S+ ){{3}}(\S+) (\S+) .* - {kind}", mounts, re.MULTILINE):
            root, folder = (re.sub(r"\\(\d{3})", lambda m: chr(int(m[1], 8)), m) for m in mount)
            below = Path(group).relative_to(root) if Path(group).is_relative_to(root) else Path()
            yield from (folder / level for level in (below, *below.parents))
