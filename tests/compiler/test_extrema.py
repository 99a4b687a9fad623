"""The kernels' `min` and `max` agree with those that Numba compiles for Python's own."""

import itertools

import numba
import numpy as np
import pytest

from sublinear_kernels.compiler import extrema

VALUES = {
    "floats": [-np.inf, -0.0, 0.0, 1.5, np.nan],
    "signed": [np.int32(-3), np.int32(0), np.int32(7)],
    "unsigned": [np.uint64(1), np.uint64(2**63), np.uint64(2**64 - 1)],
    "mixed": [np.int64(-1), np.float32(0.5)],
}


def calls_of(smallest, largest):
    return lambda a, b, c: (smallest(a, b), largest(a, b), smallest(a, b, c), largest(a, b, c))


@pytest.mark.parametrize("values", VALUES.values(), ids=VALUES)
def test_min_and_max_match_the_built_in_ones(values):
    ours = calls_of(extrema.min, extrema.max)
    builtin = calls_of(min, max)
    compiled_ours = numba.njit(ours)
    compiled_builtin = numba.njit(builtin)
    for args in itertools.product(values, repeat=3):
        assert repr(compiled_ours(*args)) == repr(compiled_builtin(*args))
        assert repr(ours(*args)) == repr(builtin(*args))
