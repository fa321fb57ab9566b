"""Which build of airpool this process runs: a hash of the code that simulates."""

import hashlib
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_NOT_SIMULATING = ("cli", "report", "recordings")


def _code_hash() -> str:
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(_PACKAGE).as_posix() for path in _PACKAGE.rglob("*.py")):
        if name.partition("/")[0] not in _NOT_SIMULATING:
            digest.update((_PACKAGE / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


# Taken on import, since the files may change under a worker that goes on running.
CODE_HASH = _code_hash()
