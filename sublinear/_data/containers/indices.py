"""Row numbers and permutations, as users give them."""

import numbers
from collections.abc import Set, ValuesView
from typing import Any

import numpy as np

from sublinear._support.arrays import Indices

from .frames import Frame, sole_column


def indices(values: Any, name: str, n: int) -> Indices:
    """Numbers in `range(n)`, in any shape. Whole-number floats count."""
    values = _plain(values, name)
    if np.ma.is_masked(values):
        row = np.argwhere(np.atleast_1d(values.mask))[0, 0]
        raise ValueError(f"{name} has a masked value in row {row}")
    try:
        array = np.asarray(values)
    except ValueError:
        sizes = [np.size(row) for row in values]
        row = next((i for i, size in enumerate(sizes) if size != sizes[0]), 0)
        raise ValueError(f"{name} is ragged: row {row} has {sizes[row]} entries") from None
    if array.dtype == object:
        known = [v if isinstance(v, numbers.Real) else np.nan for v in array.flat]
        numeric = np.array(known, np.float64).reshape(array.shape)
    elif array.dtype.kind in "iuf" or array.size == 0:
        numeric = array if array.size else array.astype(np.int64)
    else:
        raise TypeError(f"{name} must hold whole numbers, not values of type {array.dtype}")
    good = (numeric >= 0) & (numeric < np.int64(n))
    if numeric.dtype.kind == "f":
        good &= numeric == np.floor(numeric)
    if not good.all():
        where = tuple(np.argwhere(~np.atleast_1d(good))[0])
        value = np.atleast_1d(array)[where]
        raise ValueError(
            f"{name} has {value} in row {where[0]}, which is not a whole number from 0 to {n - 1}"
        )
    return numeric.astype(np.int64)


def _plain(values: Any, name: str) -> Any:
    """What `numpy.asarray` reads rightly. A column of tuples becomes a list of them."""
    values = sole_column(values, name)[0]
    if isinstance(values, Frame):
        columns = [values.column(k, name)[0] for k in range(len(values.names))]
        return np.column_stack(columns) if columns else []
    boxed = isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 1
    if isinstance(values, Set | ValuesView) or hasattr(values, "__next__"):
        values = list(values)
    elif boxed and len(values) and isinstance(values[0], tuple | list | np.ndarray | Set):
        values = values.tolist()
    if isinstance(values, list) and values and isinstance(values[0], Set):
        return [list(row) if isinstance(row, Set) else row for row in values]
    return values


def permutation(order: Any, n: int) -> Indices:
    """A copy of a permutation of `range(n)`."""
    array = indices(order, "order", n)
    if array.shape != (n,):
        raise ValueError(f"order must be a permutation of shape ({n},), not {array.shape}")
    seen = np.zeros(n, bool)
    seen[array] = True
    if not seen.all():
        repeat = np.ones(n, bool)
        repeat[np.unique(array, return_index=True)[1]] = False
        row = repeat.argmax()
        raise ValueError(f"order must be a permutation, but row {row} repeats {array[row]}")
    return array
