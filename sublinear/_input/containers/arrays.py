"""Turns lists, frames and other containers into NumPy arrays, or says what is wrong with them."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .libraries import is_instance


def as_array(X: Any, name: str) -> NDArray[Any]:
    """`X` as an array of real numbers or Booleans. It may share memory with `X`."""
    if is_instance(X, "pandas", "DataFrame"):
        return _from_columns([X.iloc[:, k] for k in range(X.shape[1])], len(X), name)
    if is_instance(X, "polars", "DataFrame"):
        return _from_columns(X.get_columns(), len(X), name)
    if is_column(X):
        return _from_column(X, name)
    if np.ma.is_masked(X):
        raise ValueError(f"{name} has a masked value in row {np.argwhere(X.mask)[0, 0]}")
    if isinstance(X, str | bytes | dict | set | frozenset) or not hasattr(X, "__len__"):
        raise TypeError(f"{name} must be an array or a list of rows, not {type(X).__name__}")
    if isinstance(X, list | tuple):
        return _from_rows(X, name)
    array = np.asarray(X)
    if array.dtype.kind in "OUST" and array.ndim:
        return _from_rows(array.tolist(), name)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def is_column(X: Any) -> bool:
    """Whether this is a pandas or polars Series."""
    return is_instance(X, "pandas", "Series") or is_instance(X, "polars", "Series")


def is_fingerprint(item: Any) -> bool:
    """Whether this is an RDKit bit vector."""
    kinds = ("ExplicitBitVect", "SparseBitVect")
    return any(is_instance(item, "rdkit.DataStructs", kind) for kind in kinds)


def _from_columns(columns: list[Any], n: int, name: str) -> NDArray[Any]:
    parts = [_from_column(column, f"column {column.name!r} of {name}") for column in columns]
    return np.column_stack(parts) if parts else np.empty((n, 0))


def _from_column(column: Any, name: str) -> NDArray[Any]:
    missing = np.asarray(column.isna() if hasattr(column, "isna") else column.is_null())
    if missing.any():
        raise ValueError(f"{name} has a missing value (NaN or null) in row {missing.argmax()}")
    array = as_array(column.to_numpy(), name)
    check_finite(array, name)
    return array


def _from_rows(rows: Any, name: str) -> NDArray[Any]:
    try:
        if not any(isinstance(row, np.ma.MaskedArray) or is_fingerprint(row) for row in rows):
            array = np.asarray(rows)
            if array.dtype == float and array.size and 0 <= array.min() and array.max() >= 2**63:
                if all(isinstance(item, numbers.Integral) for item in np.array(rows, object).flat):
                    return np.array(rows, np.uint64)  # 64-bit hashes, which NumPy would round
            if array.dtype.kind in "biuf":
                return array
    except (TypeError, ValueError):
        pass  # going row by row finds the cause
    checked = [_one_row(row, at, name) for at, row in enumerate(rows)]
    for at, row in enumerate(checked):
        if row.shape != checked[0].shape:
            sizes = f"row {at} has {row.size} values, and row 0 has {checked[0].size}"
            raise ValueError(f"{name} is ragged: {sizes}")
    return np.array(checked)


def _one_row(row: Any, at: int, name: str) -> NDArray[Any]:
    if is_fingerprint(row):
        return np.frombuffer(row.ToBitString().encode(), np.uint8) == ord("1")
    if np.ma.is_masked(row):
        raise ValueError(f"{name} has a masked value in row {at}")
    if isinstance(row, np.ndarray) and row.dtype.kind in "biuf":
        return np.asarray(row)
    values = np.array(row, object)
    for column, item in enumerate(values.flat):
        where = f"row {at}, column {column}" if values.ndim else f"row {at}"
        if item is None or type(item).__name__ in ("NAType", "NaTType"):
            raise ValueError(f"{name} has a missing value in {where}")
        if isinstance(item, complex) or not isinstance(item, numbers.Number | np.bool_):
            raise TypeError(f"{name} must hold real numbers, but has {item!r} in {where}")
    return values.astype(np.float64)


def blocks(array: NDArray[Any]) -> list[slice]:
    """Slices of rows small enough that temporaries stay in the cache."""
    step = max(1, 2**18 * len(array) // max(array.size, 1))
    return [slice(at, at + step) for at in range(0, len(array), step)]


def check_finite(array: NDArray[Any], name: str, rows: Any = None) -> None:
    """Refuse NaN and infinity. `rows` gives the caller's row numbers, if they differ."""
    if array.dtype.kind != "f":
        return
    for block in blocks(array):
        part = array[block]
        if part.dtype == np.float16 and (part.view(np.uint16) & 0x7FFF).max(initial=0) < 0x7C00:
            continue  # NumPy's own test is slow on float16
        if not np.isfinite(part).all():
            where = tuple(np.argwhere(~np.isfinite(part))[0])
            row = block.start + where[0]
            what = "NaN" if np.isnan(part[where]) else "infinity"
            column = f", column {where[1]}" if array.ndim > 1 else ""
            raise ValueError(
                f"{name} has {what} in row {row if rows is None else rows[row]}{column}"
            )
