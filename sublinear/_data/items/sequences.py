"""The items that a plain Python metric is given, as one sequence that a position indexes."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import (
    as_array,
    as_parts,
    check_finite,
    is_real,
    listed,
    warn_of_rounding,
)
from sublinear._data.containers.arrow import is_arrow
from sublinear._data.containers.frames import Frame, is_column, unwrapped
from sublinear._data.containers.integers import WHOLE, is_wide
from sublinear._data.containers.libraries import is_instance, is_sparse
from sublinear._support.arrays import frozen

from .forms.reading import numeric_rows
from .joining import joined
from .matching import check_widths, column_order, common_dtype, non_empty


def function_items(inputs: dict[str, Any]) -> tuple[Any, list[int]]:
    """The items of each named input in turn, and their numbers."""
    items = {name: _items(X, name) for name, X in _by_name(inputs).items()}
    sizes = [some.shape[0] if is_sparse(some) else len(some) for some in items.values()]
    return _chained(non_empty(items, sizes)), sizes


def _by_name(inputs: dict[str, Any]) -> dict[str, Any]:
    """Frames with the same names get the order of columns that the last has."""
    names = [list(getattr(X, "column_names", getattr(X, "columns", ()))) for X in inputs.values()]
    if len(names) == 1 or names[0] == names[1] or column_order(*names) is None:
        return inputs
    name, X = next(iter(inputs.items()))
    return inputs | {name: X.select(names[1]) if hasattr(X, "select") else X[names[1]]}


def _items(X: Any, name: str) -> Any:
    """Something that a position indexes."""
    if is_sparse(X):
        return X.tocsr()
    if is_instance(X, "pandas", "DataFrame") or is_instance(X, "polars", "DataFrame"):
        X = _frame_values(X, name)
    elif is_instance(X, "datasets", "Column") and len(X) and isinstance(X[0], str | list):
        return X[:]  # a look-up there costs more than most metrics
    elif is_column(X) and hasattr(X, "to_list"):
        return X.to_list()
    elif is_arrow(X) or not hasattr(X, "__getitem__"):
        X = unwrapped(X, name)
        X = _frame_items(X, name) if isinstance(X, Frame) else X
    if np.ma.is_masked(X):
        as_array(X, name)  # names the row
    if isinstance(X, np.ndarray) and X.ndim:
        array: NDArray[Any] = frozen(X)
        check_finite(array, name)
        return array
    if isinstance(X, dict | np.ndarray) or not (
        hasattr(X, "__len__") and hasattr(X, "__getitem__")
    ):
        raise TypeError(f"{name} must be a sequence, not {type(X).__name__}")
    return X


def _frame_values(frame: Any, name: str) -> Any:
    """The array that the library itself makes of a frame."""
    values = frame.to_numpy()
    if values.dtype == float and max(values.max(initial=0), -values.min(initial=0)) >= WHOLE:
        if any(map(is_wide, as_parts(unwrapped(frame, name), name))):
            warn_of_rounding(name)
    return values


def _frame_items(frame: Frame, name: str) -> Any:
    try:
        return joined({name: numeric_rows(frame, name)})
    except TypeError:  # not all are numbers
        return listed(frame, name)


def _chained(inputs: dict[str, Any]) -> Any:
    """The items of each input in turn: an array or a sparse matrix if all are, or else a list."""
    parts = list(inputs.values())
    if len(parts) == 1:
        return parts[0]
    if all(isinstance(part, np.ndarray) or is_sparse(part) for part in parts):
        check_widths({name: math.prod(part.shape[1:]) for name, part in inputs.items()})
    if any(map(is_sparse, parts)):
        from scipy.sparse import csr_array, vstack

        return vstack([part if is_sparse(part) else csr_array(part) for part in parts], "csr")
    if isinstance(parts[-1], np.ndarray) and is_real(parts[-1].dtype):
        parts = [as_array(part, name) for name, part in inputs.items()]
        check_widths(
            {name: math.prod(part.shape[1:]) for name, part in zip(inputs, parts, strict=True)}
        )
        parts = [part.reshape(-1, *parts[-1].shape[1:]) for part in parts]
        return frozen(np.concatenate(parts, dtype=common_dtype(parts) or object, casting="unsafe"))
    if all(isinstance(part, np.ndarray) for part in parts):
        return frozen(np.concatenate(parts))
    return [part[i] for part in parts for i in range(len(part))]
