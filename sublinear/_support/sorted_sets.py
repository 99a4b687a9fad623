"""Sets of integers as ascending arrays. NumPy's own set routines hash, which is far slower."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Indices


def distinct(*arrays: Any) -> Indices:
    """The set of all the values in these arrays."""
    values = np.sort(np.concatenate(arrays, axis=None))
    return np.concatenate([values[:1], values[1:][values[1:] != values[:-1]]])


def contained(values: Indices, ascending: Indices) -> NDArray[np.bool_]:
    """Whether each value is in a set."""
    if not len(ascending):
        return np.zeros(len(values), bool)
    return ascending.take(np.searchsorted(ascending, values), mode="clip") == values


def without(values: Indices, ascending: Indices) -> Indices:
    """The set of the values that are not in another set."""
    return distinct(values[~contained(values, ascending)])


def among(ids: Indices, start: int, end: int) -> Indices | None:
    """Those of the ascending `ids` that are in a range, or None."""
    some = ids[np.searchsorted(ids, start) : np.searchsorted(ids, end)]
    return some if len(some) else None
