"""Converting MATLAB's classes to numpy's types, for every version of MATLAB file."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

DTYPES: dict[str, np.dtype[Any]] = {
    "double": np.dtype(np.float64),
    "single": np.dtype(np.float32),
    "logical": np.dtype(np.bool_),
    "char": np.dtype(np.uint32),
    **{name: np.dtype(name) for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")},
}

_REMEDIES = {
    "sparse": "save full(x)",
    "string": "save char(x)",
    "cell": "save a plain array, such as cell2mat(x) or char(x)",
    "struct": "save its fields as variables, with save(file, '-struct', 'x')",
    "categorical": "save double(x) - 1",
    "table": "save table2array(x)",
}


def unsupported(matlab_class: str) -> str:
    """Return the message that a MATLAB class is not read, with advice on what to save instead."""
    remedy = _REMEDIES.get(matlab_class, "save a plain numeric array")
    return f"is of MATLAB's class {matlab_class}, which airpool does not read; {remedy}"


def variable(matlab_class: str, real: NDArray[Any], imag: NDArray[Any] | None) -> NDArray[Any]:
    """Build a numpy array of a MATLAB variable's class from its stored real and imaginary parts.

    Those may be stored in a narrower type. Text becomes one string for each row.
    """
    if matlab_class == "char":
        rows = real.reshape(len(real), -1).tolist() if real.size else []
        return np.array(["".join(map(chr, row)) for row in rows], str)
    with np.errstate(all="ignore"):
        if imag is None:
            return real.astype(DTYPES[matlab_class], copy=False)
        joined = real.astype(np.complex64 if matlab_class == "single" else np.complex128)
        joined.imag = imag
    return joined
