"""Converts the inputs of a plain Python metric to one sequence of items, indexed by position.

The items need not be numbers, and they reach the user's function with as little change as possible.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import (
    as_array,
    as_list,
    check_finite,
    column_arrays,
    is_real_dtype,
)
from sublinear._data.containers.arrow import is_arrow
from sublinear._data.containers.frames import Frame, is_column, unwrap
from sublinear._data.containers.integers import MAX_EXACT_INTEGER, has_large_integers
from sublinear._data.containers.libraries import is_instance, is_sparse
from sublinear._data.guesses.switch import refuse_rounded_integers
from sublinear._support.arrays import frozen

from .concatenation import concatenate_dense
from .forms.reading import numeric_rows
from .matching import check_widths, column_order, common_dtype, non_empty


def function_items(inputs: dict[str, Any]) -> tuple[Any, list[int]]:
    """The items of the named inputs, concatenated, and the number of items in each input."""
    sequences = {name: _as_sequence(X, name) for name, X in _align_columns(inputs).items()}
    sizes = [items.shape[0] if is_sparse(items) else len(items) for items in sequences.values()]
    return _concatenate(non_empty(sequences, sizes)), sizes


def _align_columns(inputs: dict[str, Any]) -> dict[str, Any]:
    """If both inputs are frames with the same column names, order `against`'s columns as `X`'s."""
    names = [list(getattr(X, "column_names", getattr(X, "columns", ()))) for X in inputs.values()]
    if len(names) == 1:
        return inputs
    against_names, x_names = names
    if against_names == x_names or column_order(against_names, x_names, "against") is None:
        return inputs
    against = inputs["against"]
    reordered = against.select(x_names) if hasattr(against, "select") else against[x_names]
    return inputs | {"against": reordered}


def _as_sequence(X: Any, name: str) -> Any:
    """Convert `X`, if need be, so that `X[i]` is the item at position `i`."""
    if is_sparse(X):
        return X.tocsr()
    if is_instance(X, "pandas", "DataFrame") or is_instance(X, "polars", "DataFrame"):
        X = _dataframe_to_numpy(X, name)
    elif is_instance(X, "datasets", "Column") and len(X) and isinstance(X[0], str | list):
        return X[:]  # a look-up in the column would cost more than a call of most metrics
    elif is_column(X) and hasattr(X, "to_list"):
        return X.to_list()
    elif is_arrow(X) or not hasattr(X, "__getitem__"):
        X = unwrap(X, name)
        if isinstance(X, Frame):
            X = _frame_rows(X, name)
    if np.ma.is_masked(X):
        as_array(X, name)  # raises the error that names the masked row
    if isinstance(X, np.ndarray) and X.ndim:
        array: NDArray[Any] = frozen(X)
        check_finite(array, name)
        return array
    indexable = hasattr(X, "__len__") and hasattr(X, "__getitem__")
    if isinstance(X, dict | np.ndarray) or not indexable:
        raise TypeError(f"{name} must be a sequence, not {type(X).__name__}")
    return X


def _dataframe_to_numpy(frame: Any, name: str) -> Any:
    """Call the frame's own `to_numpy`, unless that would round large integers."""
    values = frame.to_numpy()
    if values.dtype == np.float64:
        magnitude = max(values.max(initial=0), -values.min(initial=0))
        if magnitude >= MAX_EXACT_INTEGER:
            columns = column_arrays(unwrap(frame, name), name)
            if any(map(has_large_integers, columns)):
                refuse_rounded_integers(name, magnitude)
    return values


def _frame_rows(frame: Frame, name: str) -> Any:
    """The rows as an array if all columns are numeric, and otherwise as a list."""
    try:
        return concatenate_dense({name: numeric_rows(frame, name)})
    except TypeError:
        return as_list(frame, name)


def _concatenate(inputs: dict[str, Any]) -> Any:
    """Concatenate the sequences.

    The result is sparse if any input is. It is an array if `X` is a numeric array or both inputs
    are arrays, and otherwise a list.
    """
    parts = list(inputs.values())
    if len(parts) == 1:
        return parts[0]
    if all(isinstance(part, np.ndarray) or is_sparse(part) for part in parts):
        _check_item_sizes(inputs)
    if any(map(is_sparse, parts)):
        from scipy.sparse import csr_array, vstack

        matrices = [part if is_sparse(part) else csr_array(part) for part in parts]
        return vstack(matrices, format="csr")
    if isinstance(parts[-1], np.ndarray) and is_real_dtype(parts[-1].dtype):
        arrays = {name: as_array(part, name) for name, part in inputs.items()}
        _check_item_sizes(arrays)
        item_shape = arrays["X"].shape[1:]
        parts = [array.reshape(-1, *item_shape) for array in arrays.values()]
        dtype = common_dtype(parts) or object  # Python numbers, where any dtype would round
        return frozen(np.concatenate(parts, dtype=dtype, casting="unsafe"))
    if all(isinstance(part, np.ndarray) for part in parts):
        return frozen(np.concatenate(parts))
    return [part[i] for part in parts for i in range(len(part))]


def _check_item_sizes(arrays: dict[str, Any]) -> None:
    check_widths({name: math.prod(array.shape[1:]) for name, array in arrays.items()})
