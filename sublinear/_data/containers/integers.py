"""Keeps 64-bit integers whole where NumPy would round them to float64."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

WHOLE = 2**53  # up to here, float64 holds every integer


def is_long(dtype: np.dtype[Any]) -> bool:
    """Whether this is a 64-bit integer type."""
    return dtype.kind in "iu" and dtype.itemsize == 8


def is_wide(array: NDArray[Any]) -> bool:
    """Whether float64 may round some of these integers."""
    if not is_long(array.dtype):
        return False
    return int(array.max(initial=0)) > WHOLE or int(array.min(initial=0)) < -WHOLE
