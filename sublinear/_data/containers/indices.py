"""Validates the row numbers and permutations that users pass."""

import numbers
from collections.abc import Set, Sized, ValuesView
from typing import Any

import numpy as np

from sublinear._support.arrays import Indices
from sublinear._support.checks import check_nesting, overflows_float
from sublinear._support.formatting import shown

from .frames import Frame, unwrap_single_column


class MaskError(TypeError):
    """Booleans were given where row numbers or node labels belong."""

    @classmethod
    def of(cls, name: str) -> "MaskError":
        """The error for the argument `name`."""
        return cls(
            f"{name} must hold whole numbers or node labels, not values of type bool: for a mask, "
            "give numpy.flatnonzero(mask), or the labels that it selects"
        )


def as_indices(values: Any, name: str, n: int) -> Indices:
    """Convert numbers in `range(n)`, of any shape, to int64. Whole-number floats are accepted."""
    values = _as_array_like(values, name)
    check_nesting(values, name)
    if np.ma.is_masked(values):
        row = np.argwhere(np.atleast_1d(values.mask))[0, 0]
        raise ValueError(f"{name} has a masked value in row {row}")
    try:
        array = np.asarray(values)
    except ValueError:
        sizes = [len(row) if isinstance(row, Sized) else 1 for row in values]
        row = next((i for i, size in enumerate(sizes) if size != sizes[0]), 0)
        raise ValueError(f"{name} is ragged: row {row} has {sizes[row]} entries") from None
    if array.size and isinstance(array.flat[0], bool | np.bool_):
        raise MaskError.of(name)
    if array.dtype == object:  # what is not a number becomes NaN, which fails the range check
        flat = [value if isinstance(value, numbers.Real) else np.nan for value in array.flat]
        if any(map(overflows_float, flat)):
            raise ValueError(f"{name} has a number beyond float64, but takes 0 to {n - 1}")
        numeric = np.array(flat, np.float64).reshape(array.shape)
    elif array.dtype.kind in "iuf" or array.size == 0:
        numeric = array if array.size else array.astype(np.int64)
    else:
        raise TypeError(f"{name} must hold whole numbers, not values of type {array.dtype}")
    valid = (numeric >= 0) & (numeric < np.int64(n))
    if numeric.dtype.kind == "f":
        valid &= numeric == np.floor(numeric)
    if not valid.all():
        where = tuple(np.argwhere(~np.atleast_1d(valid))[0])
        value = np.atleast_1d(array)[where]
        value = value if isinstance(value, numbers.Real | str) else shown(value)
        raise ValueError(
            f"{name} has {value} in row {where[0]}, which is not a whole number from 0 to {n - 1}"
        )
    return numeric.astype(np.int64)


def _as_array_like(values: Any, name: str) -> Any:
    """Convert what `np.asarray` would misread: frames, sets, iterators and columns of tuples."""
    values, _ = unwrap_single_column(values, name)
    if isinstance(values, Frame):
        columns = [values.column(k, name)[0] for k in range(len(values.names))]
        return np.column_stack(columns) if columns else []
    holds_objects = isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 1
    if isinstance(values, Set | ValuesView) or hasattr(values, "__next__"):
        values = list(values)
    elif holds_objects and len(values) and isinstance(values[0], tuple | list | np.ndarray | Set):
        values = values.tolist()
    if isinstance(values, list) and values and isinstance(values[0], Set):
        return [list(row) if isinstance(row, Set) else row for row in values]
    return values


def as_permutation(order: Any, n: int) -> Indices:
    """Validate a permutation of `range(n)`, and return a copy of it."""
    array = as_indices(order, "order", n)
    if array.shape != (n,):
        raise ValueError(f"order must be a permutation of shape ({n},), not {array.shape}")
    seen = np.zeros(n, bool)
    seen[array] = True
    if not seen.all():
        _, first_occurrences = np.unique(array, return_index=True)
        is_repeat = np.ones(n, bool)
        is_repeat[first_occurrences] = False
        row = is_repeat.argmax()
        raise ValueError(f"order must be a permutation, but row {row} repeats {array[row]}")
    return array
