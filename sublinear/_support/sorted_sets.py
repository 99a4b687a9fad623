"""Set operations on sorted integer arrays. NumPy's own set routines hash, which is far slower."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Indices


def distinct(*arrays: Any) -> Indices:
    """The distinct values of all these arrays, ascending."""
    values = np.sort(np.concatenate(arrays, axis=None))
    differs_from_previous = values[1:] != values[:-1]
    return np.concatenate([values[:1], values[1:][differs_from_previous]])


def contained(values: Indices, ascending: Indices) -> NDArray[np.bool_]:
    """Whether each value occurs in the sorted array `ascending`, like `np.isin`."""
    if not len(ascending):
        return np.zeros(len(values), bool)
    return ascending.take(np.searchsorted(ascending, values), mode="clip") == values


def without(values: Indices, ascending: Indices) -> Indices:
    """The distinct values that are not in the sorted array `ascending`, like `np.setdiff1d`."""
    return distinct(values[~contained(values, ascending)])


def in_range(ids: Indices, start: int, end: int) -> Indices | None:
    """The part of the sorted array `ids` that lies in `range(start, end)`, or None if empty."""
    part = ids[np.searchsorted(ids, start) : np.searchsorted(ids, end)]
    return part if len(part) else None


def pair_keys(pairs: Indices, n: int) -> Indices:
    """A number for each row of two values below `n`, whichever of them comes first."""
    first, second = pairs.T
    return np.asarray(np.minimum(first, second) * n + np.maximum(first, second))
