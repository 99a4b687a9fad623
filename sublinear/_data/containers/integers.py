"""Keeps 64-bit integers whole where NumPy would round them to float64."""

from collections.abc import Sequence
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


def common_type(arrays: Sequence[NDArray[Any]]) -> np.dtype[Any] | None:
    """A type that holds all these values exactly, if there is one."""
    dtype = np.result_type(*{array.dtype for array in arrays})
    if dtype.kind != "f" or not any(map(is_wide, arrays)):
        return dtype
    if all(array.dtype.kind != "f" or (array == np.rint(array)).all() for array in arrays):
        low = min(array.min(initial=0).item() for array in arrays)
        high = max(array.max(initial=0).item() for array in arrays)
        for kind in (np.int64, np.uint64):
            if np.iinfo(kind).min <= low and high <= np.iinfo(kind).max:
                return np.dtype(kind)
    return None
