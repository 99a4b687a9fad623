"""Detects 64-bit integers that would be rounded if NumPy converted them to float64."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

MAX_EXACT_INTEGER = 2**53  # float64 holds every integer up to this magnitude


def is_64_bit_integer(dtype: np.dtype[Any]) -> bool:
    """Whether `dtype` is int64 or uint64, in either byte order."""
    return dtype.kind in "iu" and dtype.itemsize == 8


def has_large_integers(array: NDArray[Any]) -> bool:
    """Whether `array` has an integer dtype, and a value so large that float64 may round it."""
    if not is_64_bit_integer(array.dtype):
        return False
    return (
        int(array.max(initial=0)) > MAX_EXACT_INTEGER
        or int(array.min(initial=0)) < -MAX_EXACT_INTEGER
    )


def integer_dtype_for(low: float, high: float) -> np.dtype[Any] | None:
    """The first of int64 and uint64 whose range includes `low` and `high`, or None."""
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            return np.dtype(dtype)
    return None
