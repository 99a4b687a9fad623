"""Converts lists, data frames and other containers to NumPy arrays, or says what is wrong.

Here and throughout input validation, `name` is what errors call the input.
"""

import numbers
from datetime import date, timedelta
from decimal import Decimal
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.guessing import refuse_rounded_integers
from sublinear._support.checks import check_nesting, overflows_float, shown

from .frames import Frame, is_fingerprint, unwrap

MAX_EXACT_INTEGER = 2**53  # float64 holds every integer up to this magnitude

# Appended to the error for a row that is not numeric, by the type of that row.
_HINTS: dict[type, str] = {
    str: (
        "; hex strings need 'bit_hamming' or 'bit_jaccard', barcodes 'hamming', printed vectors "
        "json.loads, and other text sublinear.shingles and 'jaccard', or a function"
    ),
    bytes: (
        "; hashes need 'bit_hamming' or 'bit_jaccard', vectors numpy.frombuffer, and the "
        "geometries of GeoParquet geopandas.read_parquet"
    ),
    set: "; sets need 'jaccard'",
    frozenset: "; sets need 'jaccard'",
    dict: "; counts by key need 'weighted_jaccard'",
}
_TIMES_HINT = (
    "; give times as integers, in the radius's unit, or give one column of times and a timedelta "
    "as the radius of deduplicate, estimate_duplicates or radius_graph"
)
_USER_DEFINED = 2  # `dtype.isbuiltin` of a dtype that another library adds, such as bfloat16
_VALUES_PER_SLICE = 2**18
_FLOAT16_INFINITY = 0x7C00  # as bits; without the sign bit, every finite float16 is below this


def is_64_bit_integer(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "iu" and dtype.itemsize == 8


def has_large_integers(array: NDArray[Any]) -> bool:
    """Whether `array` has an integer dtype, and a value so large that float64 may round it."""
    return is_64_bit_integer(array.dtype) and (
        int(array.max(initial=0)) > MAX_EXACT_INTEGER
        or int(array.min(initial=0)) < -MAX_EXACT_INTEGER
    )


def integer_dtype_for(low: float, high: float) -> np.dtype[Any] | None:
    """The first of int64 and uint64 whose range includes `low` and `high`, or None."""
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            return np.dtype(dtype)
    return None


class RaggedError(ValueError):
    """The rows differ in length."""


def as_array(X: Any, name: str) -> NDArray[Any]:
    """Convert `X` to an array of real numbers or Booleans, which may share memory with `X`."""
    X = unwrap(X, name)
    if isinstance(X, Frame):
        columns = column_arrays(X, name)
        return np.column_stack(columns) if columns else np.empty((X.n_rows, 0))
    if np.ma.is_masked(X):
        row = np.argwhere(np.atleast_1d(X.mask))[0, 0]
        raise ValueError(f"{name} has a masked value in row {row}")
    if isinstance(X, str | bytes | dict | set | frozenset) or not hasattr(X, "__len__"):
        hint = f": give {name}.collect()" if hasattr(X, "collect") else ""
        raise TypeError(f"{name} must be an array or a list of rows, not {type(X).__name__}{hint}")
    if isinstance(X, list | tuple):
        return _convert_rows(X, name)
    array = np.asarray(X)
    if array.dtype.kind in "OUST" and array.ndim:  # objects or strings
        return _convert_rows(array.tolist(), name)
    if not is_real_dtype(array.dtype):
        hint = _TIMES_HINT if array.dtype.kind in "mM" else ""
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}{hint}")
    return as_builtin_dtype(array)


def column_arrays(frame: Frame, name: str) -> list[NDArray[Any]]:
    """Convert each column of a frame to an array of finite numbers, in its own dtype."""
    arrays = []
    for k in range(len(frame.names)):
        column, column_name = frame.column(k, name)
        try:
            arrays.append(as_array(column, column_name))
        except TypeError as error:
            if len(frame.names) == 1:
                raise
            cause = str(error).removesuffix(_HINTS[str]).removesuffix(_HINTS[bytes])
            raise TypeError(f"{cause}; select the columns to compare") from None
        check_finite(arrays[k], column_name)
    return arrays


def is_real_dtype(dtype: np.dtype[Any]) -> bool:
    """Whether `dtype` holds real numbers or Booleans. Added dtypes such as bfloat16 count."""
    if dtype.isbuiltin == _USER_DEFINED:
        return np.can_cast(dtype, np.float32)
    return dtype.kind in "biuf"


def as_builtin_dtype(array: NDArray[Any]) -> NDArray[Any]:
    """Convert an array of an added dtype, such as bfloat16, to float32. Others are unchanged."""
    return array.astype(np.float32) if array.dtype.isbuiltin == _USER_DEFINED else array


def _convert_rows(rows: Any, name: str) -> NDArray[Any]:
    """Convert a list of rows: in one call of NumPy if possible, and otherwise row by row."""
    check_nesting(rows, name)
    try:
        if not _needs_own_conversion(rows):
            array = np.asarray(rows)
            if is_real_dtype(array.dtype):
                return _restore_large_integers(as_builtin_dtype(array), rows, name)
    except (TypeError, ValueError, RuntimeError):
        pass  # the conversion row by row finds the cause
    converted = [_convert_row(row, i, name) for i, row in enumerate(rows)]
    for i, row in enumerate(converted):
        if row.shape != converted[0].shape:
            sizes = f"row {i} has {row.size} values, and row 0 has {converted[0].size}"
            raise RaggedError(f"{name} is ragged: {sizes}")
    return _restore_large_integers(np.array(converted), rows, name)


def _needs_own_conversion(rows: Any) -> bool:
    """NumPy would drop a mask, and pad every string to the length of the longest."""
    row_of_each_type = dict(zip(map(type, rows), rows, strict=True))
    values = chain.from_iterable(row for row in rows if isinstance(row, list | tuple))
    types = row_of_each_type.keys() | map(type, values)
    if any(issubclass(each, str | bytes | np.ma.MaskedArray) for each in types):
        return True
    return any(map(is_fingerprint, row_of_each_type.values()))


def _restore_large_integers(array: NDArray[Any], rows: Any, name: str) -> NDArray[Any]:
    """Undo any rounding of the integers of `rows` in `array`, if a 64-bit dtype holds them all."""
    if array.dtype != np.float64:
        return array
    magnitude = max(array.max(initial=0), -array.min(initial=0))
    if not MAX_EXACT_INTEGER <= magnitude < 1e300:  # NaN and infinity are refused later
        return array
    values = [_python_number(value) for value in np.array(rows, object).flat]
    if not any(isinstance(value, int) and value != float(value) for value in values):
        return array
    is_whole = (array == np.rint(array)).all()
    if is_whole and (dtype := integer_dtype_for(min(values), max(values))) is not None:
        return np.array(list(map(int, values)), dtype).reshape(array.shape)
    refuse_rounded_integers(name, magnitude)
    return array


def _python_number(value: Any) -> Any:
    """A NumPy scalar as a Python number, and a whole `Decimal`, as databases give, as an int."""
    if isinstance(value, Decimal) and value == int(value):
        return int(value)
    return value.item() if isinstance(value, np.generic) else value


def _convert_row(row: Any, i: int, name: str) -> NDArray[Any]:
    """Convert row `i`, or raise an error that says which of its values is not a real number."""
    if is_fingerprint(row):
        return np.frombuffer(row.ToBitString().encode(), np.uint8) == ord("1")
    if np.ma.is_masked(row):
        raise ValueError(f"{name} has a masked value in row {i}")
    row = unwrap(row, f"row {i} of {name}")
    if isinstance(row, np.ndarray) and is_real_dtype(row.dtype):
        return as_builtin_dtype(np.asarray(row))
    if isinstance(row, np.ndarray) and row.dtype.kind in "mM":  # which may convert to integers
        row = list(row.ravel())
    check_nesting(row, name)
    values = np.array(row, object)
    for column, value in enumerate(values.flat):
        where = f"row {i}, column {column}" if values.ndim else f"row {i}"
        if value is None or type(value).__name__ in ("NAType", "NaTType"):  # pandas' NA and NaT
            raise ValueError(f"{name} has a missing value in {where}")
        if isinstance(value, date | timedelta | np.datetime64 | np.timedelta64):
            raise TypeError(f"{name} must hold real numbers, not {shown(value)}{_TIMES_HINT}")
        if isinstance(value, complex) or not isinstance(value, numbers.Number | np.bool_):
            hint = "" if values.ndim else _HINTS.get(type(value), "")
            raise TypeError(
                f"{name} must hold real numbers, but has {shown(value)} in {where}{hint}"
            )
        if overflows_float(value):
            raise ValueError(f"{name} has a number beyond float64 in {where}: scale it down")
    return values.astype(np.float64)


def as_list(values: Any, name: str) -> list[Any]:
    """The items of a collection or column, or the rows of a frame, as a list of Python objects."""
    values = unwrap(values, name)
    if isinstance(values, Frame):
        columns = [as_list(*values.column(k, name)) for k in range(len(values.names))]
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
    # `tolist` would turn times in nanoseconds into plain integers.
    if isinstance(values, np.ndarray) and values.dtype.kind not in "mM":
        return values.tolist()
    return list(values)


def row_slices(array: NDArray[Any]) -> list[slice]:
    """Split the rows into slices so small that temporary arrays stay in the CPU's cache."""
    step = max(1, _VALUES_PER_SLICE * len(array) // max(array.size, 1))
    return [slice(start, start + step) for start in range(0, len(array), step)]


def check_finite(array: NDArray[Any], name: str, row_ids: Any = None) -> None:
    """Refuse NaN and infinity. If `row_ids` is given, the error calls row `i` `row_ids[i]`."""
    if array.dtype.kind != "f":
        return
    for rows in row_slices(array):
        chunk = array[rows]
        if chunk.dtype == np.float16:  # for which `np.isfinite` is slow
            magnitude_bits = chunk.view(np.uint16) & 0x7FFF
            if magnitude_bits.max(initial=0) < _FLOAT16_INFINITY:
                continue
        if not np.isfinite(chunk).all():
            where = tuple(np.argwhere(~np.isfinite(chunk))[0])
            row = rows.start + where[0] if row_ids is None else row_ids[rows.start + where[0]]
            problem = "NaN" if np.isnan(chunk[where]) else "infinity"
            column = f", column {where[1]}" if array.ndim > 1 else ""
            raise ValueError(f"{name} has {problem} in row {row}{column}")
