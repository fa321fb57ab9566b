"""Our compiler beside plain numba, on the constructs that it treats in its own way."""

import numba
import numpy as np
import pytest

from airpool.kernels.compiling import Compiler
from tests.support import in_new_process


def extremes(a, b):
    return min(a, b), max(a, b), min(a, 1), max(0.5, b), int(a), int(b), min(a, b, 2)


def arithmetic(a, b):
    total = a
    total *= b
    return a * b, total, a**2, b**3, a / 4, 3 - b, a == b


def arrays(rows, columns):
    cleared, flat = np.zeros((rows, columns, 3), np.complex64), np.empty(rows, np.int16)
    for row in range(rows):
        cleared[row, columns - 1, 1], flat[row] = row + 1j, -row
    return cleared, flat


REALS = [(-2.75, 3), (np.float32(1.5), np.float32(-7.25)), (np.uint8(200), -3), (5, 5)]
COMPLEXES = [(1 + 2j, 3 - 5j), (np.complex64(0.5 - 1j), np.float32(3)), (np.complex64(2j), 1 + 1j)]


@pytest.mark.parametrize(
    ("function", "cases"),
    [(extremes, REALS), (arithmetic, REALS + COMPLEXES), (arrays, [(3, 2), (0, 4)])],
)
def test_values_and_types_are_those_of_plain_numba(function, cases):
    ours, plain = numba.njit(function, pipeline_class=Compiler), numba.njit(function)
    for case in cases:
        for found, expected in zip(ours(*case), plain(*case), strict=True):
            np.testing.assert_array_equal(found, expected, strict=True)
    types = [[each.return_type for each in own.nopython_signatures] for own in (ours, plain)]
    assert types[0] == types[1]


def test_new_arrays_start_on_a_line_of_the_cache():
    made = numba.njit(arrays, pipeline_class=Compiler)
    held = [array for rows in range(1, 20) for array in made(rows, 1)]
    assert {array.ctypes.data % 64 for array in held} == {0}


LOADING = """
import sys, numba, numpy as np
from airpool.kernels.elementary import phasors
print(round(phasors([0.5])[0].real.item(), 4), "numba.np.linalg" in sys.modules)
print(numba.njit(lambda x: np.sort(x)[0])(np.array([3, 2])))
"""


def test_a_cached_kernel_loads_without_the_compilers_library_which_still_loads_for_others():
    in_new_process(LOADING)
    assert in_new_process(LOADING).split() == ["0.8776", "False", "2"]
