"""Turns lists, frames and other containers into NumPy arrays, or says what is wrong with them."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._support.warning import warn

from .frames import Frame, unwrapped
from .frames import is_column as is_column
from .integers import WHOLE
from .libraries import is_fingerprint

_FIXES: dict[type, str] = {
    str: "; hex strings need 'bit_hamming' or 'bit_jaccard', and other text a function",
    bytes: "; for packed bits, give each as hex, with bytes.hex",
    set: "; sets need 'jaccard'",
    frozenset: "; sets need 'jaccard'",
    dict: "; counts by key need 'weighted_jaccard'",
}


class RaggedError(ValueError):
    """Rows differ in length."""


def as_array(X: Any, name: str) -> NDArray[Any]:
    """`X` as an array of real numbers or Booleans. It may share memory with `X`."""
    X = unwrapped(X, name)
    if isinstance(X, Frame):
        parts = as_parts(X, name)
        return np.column_stack(parts) if parts else np.empty((X.n, 0))
    if np.ma.is_masked(X):
        raise ValueError(f"{name} has a masked value in row {np.argwhere(X.mask)[0, 0]}")
    if isinstance(X, str | bytes | dict | set | frozenset) or not hasattr(X, "__len__"):
        fix = f": give {name}.collect()" if hasattr(X, "collect") else ""
        raise TypeError(f"{name} must be an array or a list of rows, not {type(X).__name__}{fix}")
    if isinstance(X, list | tuple):
        return _from_rows(X, name)
    array = np.asarray(X)
    if array.dtype.kind in "OUST" and array.ndim:
        return _from_rows(array.tolist(), name)
    if not is_real(array.dtype):
        fix = "; give times as integers, in the radius's unit" if array.dtype.kind in "mM" else ""
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}{fix}")
    return native(array)


def as_parts(frame: Frame, name: str) -> list[NDArray[Any]]:
    """Each column of a frame as an array of its own type."""
    parts = []
    for k in range(len(frame.names)):
        column, title = frame.column(k, name)
        try:
            parts.append(as_array(column, title))
        except TypeError as error:
            if len(frame.names) == 1:
                raise
            cause = str(error).removesuffix(_FIXES[str])
            raise TypeError(f"{cause}; select the columns to compare") from None
        check_finite(parts[k], title)
    return parts


def is_real(dtype: np.dtype[Any]) -> bool:
    """Whether this is a type of real numbers: NumPy's own, or an added one such as bfloat16."""
    return np.can_cast(dtype, np.float32) if dtype.isbuiltin == 2 else dtype.kind in "biuf"


def native(array: NDArray[Any]) -> NDArray[Any]:
    """The same real numbers in one of NumPy's own types."""
    return array.astype(np.float32) if array.dtype.isbuiltin == 2 else array


def _from_rows(rows: Any, name: str) -> NDArray[Any]:
    samples = dict(zip(map(type, rows), rows, strict=True)).values()
    try:
        if not any(isinstance(row, np.ma.MaskedArray) or is_fingerprint(row) for row in samples):
            if is_real((array := np.asarray(rows)).dtype):
                return _unrounded(native(array), rows, name)
    except (TypeError, ValueError, RuntimeError):
        pass  # going row by row finds the cause
    checked = [_one_row(row, at, name) for at, row in enumerate(rows)]
    for at, row in enumerate(checked):
        if row.shape != checked[0].shape:
            sizes = f"row {at} has {row.size} values, and row 0 has {checked[0].size}"
            raise RaggedError(f"{name} is ragged: {sizes}")
    return _unrounded(np.array(checked), rows, name)


def _unrounded(array: NDArray[Any], rows: Any, name: str) -> NDArray[Any]:
    """`array`, or 64-bit integers if NumPy has rounded some to make it from `rows`."""
    if (
        array.dtype != float
        or not WHOLE <= max(array.max(initial=0), -array.min(initial=0)) < 1e300
    ):
        return array
    items = [
        item.item() if isinstance(item, np.generic) else item
        for item in np.array(rows, object).flat
    ]
    if not any(isinstance(item, int) and item != float(item) for item in items):
        return array
    if (array == np.rint(array)).all():
        for kind in (np.int64, np.uint64):
            if np.iinfo(kind).min <= min(items) and max(items) <= np.iinfo(kind).max:
                return np.array(list(map(int, items)), kind).reshape(array.shape)
    warn_of_rounding(name)
    return array


def warn_of_rounding(name: str) -> None:
    """Say that no one type holds the values."""
    warn(
        f"{name} has integers beyond 2**53 that are rounded to float64, as no 64-bit type holds "
        "all the values: make all columns int64, or all uint64"
    )


def _one_row(row: Any, at: int, name: str) -> NDArray[Any]:
    if is_fingerprint(row):
        return np.frombuffer(row.ToBitString().encode(), np.uint8) == ord("1")
    if np.ma.is_masked(row):
        raise ValueError(f"{name} has a masked value in row {at}")
    row = unwrapped(row, f"row {at} of {name}")
    if isinstance(row, np.ndarray) and is_real(row.dtype):
        return native(np.asarray(row))
    values = np.array(row, object)
    for column, item in enumerate(values.flat):
        where = f"row {at}, column {column}" if values.ndim else f"row {at}"
        if item is None or type(item).__name__ in ("NAType", "NaTType"):
            raise ValueError(f"{name} has a missing value in {where}")
        if isinstance(item, complex) or not isinstance(item, numbers.Number | np.bool_):
            fix = "" if values.ndim else _FIXES.get(type(item), "")
            raise TypeError(f"{name} must hold real numbers, but has {item!r:.80} in {where}{fix}")
    return values.astype(np.float64)


def listed(values: Any, name: str) -> list[Any]:
    """The items of a collection or column, or the rows of a frame, as Python objects."""
    values = unwrapped(values, name)
    if isinstance(values, Frame):
        columns = [listed(*values.column(k, name)) for k in range(len(values.names))]
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
    return (
        values.tolist()
        if isinstance(values, np.ndarray) and values.dtype.kind not in "mM"
        else list(values)
    )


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
