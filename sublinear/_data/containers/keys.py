"""Reads columns of keys from any container, and numbers the distinct values of each."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Set, Sized
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Indices, frozen
from sublinear._support.checks import check_nesting, shown
from sublinear_kernels.hashing.equality import hash_rows, number_values

from .frames import Frame, factorize_strings, is_instance, is_networkx_view, is_sparse, unwrap
from .labelled import align_rows

_FEW_VALUES = 2**14  # the hash table for so many distinct values stays in the cache
_MAX_COLUMNS = 64  # in a list of columns, unless there are more rows


class KeyColumn(NamedTuple):
    """One column of keys, as `pandas.factorize` gives it: row `i` has `values[codes[i]]`."""

    codes: Indices
    values: NDArray[Any]
    label: Any = None  # the column's name in its table


def key_columns(keys: Any, name: str, n_rows: int, index: Any) -> list[KeyColumn]:
    """Read one column of keys, or several. Those of pandas are aligned with the labels `index`.

    `n_rows` only tells a list of columns from a list of rows. The caller checks the lengths.
    """
    _check_container(keys, name)
    keys = align_rows(keys, index, name)
    if is_instance(keys, "pandas", "MultiIndex"):
        keys = keys.to_frame(index=False, allow_duplicates=True)
    if is_instance(keys, "pandas", "Series", "Index", "Categorical"):
        return [_pandas_column(keys, name)]
    if strings := factorize_strings(keys):
        return [KeyColumn(strings[0], np.array(strings[1], object))]
    keys = unwrap(keys, name)
    if isinstance(keys, Frame):
        return [
            column._replace(label=label)
            for label, values in zip(keys.names, keys.columns, strict=True)
            for column in key_columns(values, f"column {label!r} of {name}", n_rows, index=None)
        ]
    if hasattr(keys, "__array__"):
        array = keys if np.ma.is_masked(keys) else np.asarray(keys)
        if array.ndim not in (1, 2):
            raise ValueError(f"{name} must have shape (n,) or (n, columns), not {array.shape}")
        return [_array_column(column, name) for column in np.atleast_2d(array.T)]
    # An iterator may be endless. It holds rows, or else a few columns.
    limit = max(n_rows, _MAX_COLUMNS)
    values = list(islice(keys, limit + 1))
    if len(values) > limit:
        length = f"{len(keys):,}" if isinstance(keys, list | tuple) else f"over {limit:,}"
        raise ValueError(
            f"{name} must have one key for each of {n_rows:,} rows, but its length is {length}"
        )
    check_nesting(values, name)
    if not (values and _is_collection(values[0])):
        return [_object_column(values, name)]
    if _holds_columns(values, n_rows):
        return [column for part in values for column in key_columns(part, name, n_rows, index)]
    for row, parts in enumerate(values):
        if not (_is_collection(parts) and len(parts) == len(values[0])):
            raise ValueError(
                f"{name} has {shown(parts)} in row {row}, but {len(values[0])} keys in row 0"
            )
    return [_object_column(list(column), name) for column in zip(*values, strict=True)]


def _check_container(keys: Any, name: str) -> None:
    is_array = hasattr(keys, "__array__") or hasattr(keys, "__arrow_c_stream__")
    if isinstance(keys, str | bytes):
        raise TypeError(f"{name} must hold a key for each row: pass the column {keys!r} itself")
    if isinstance(keys, Mapping):
        raise TypeError(f"{name} cannot be a mapping: list its values in the order of the rows")
    if is_networkx_view(keys):
        raise TypeError(
            f"{name} is a networkx view, which pairs each node with its value: give "
            "[value for _, value in view]"
        )
    if isinstance(keys, Set) or is_sparse(keys) or not (is_array or isinstance(keys, Iterable)):
        raise TypeError(
            f"{name} must be a list, an array, a column or a table, not {type(keys).__name__}"
        )


def _is_collection(value: Any) -> bool:
    is_scalar = isinstance(value, str | bytes | Set | Mapping) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Sized) and not is_scalar


def _holds_columns(parts: list[Any], n_rows: int) -> bool:
    """Whether a list holds columns, not rows. If lengths cannot tell, tuples and lists are rows."""
    may_be_rows = len(parts) == n_rows
    may_be_columns = len(parts[0]) == n_rows
    if may_be_rows != may_be_columns:
        return may_be_columns
    return not isinstance(parts[0], list | tuple)


def _pandas_column(column: Any, name: str) -> KeyColumn:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return _array_column(column.to_numpy(), name)
    try:
        codes, values = column.factorize()
    except (TypeError, NotImplementedError):  # this path names the row that cannot be a key
        return _object_column(column.tolist(), name)
    _refuse_missing(codes < 0, name)
    return _checked(KeyColumn(codes.astype(np.int64), np.asarray(values)), name)


def _array_column(array: NDArray[Any], name: str) -> KeyColumn:
    if np.ma.is_masked(array):
        _refuse_missing(np.ma.getmaskarray(array), name)
    array = np.asarray(array)
    if array.dtype.kind in "SU":
        codes, firsts = factorize(_hashes(array))
        if np.array_equal(array[firsts][codes], array):  # no two strings have the same hash
            return KeyColumn(codes, array[firsts])
    if array.dtype.kind not in "biufmM" or array.itemsize > 8:
        return _object_column(array.tolist(), name)
    words = array + 0.0 if array.dtype.kind == "f" else array  # adding turns -0.0 into 0.0
    codes, firsts = factorize(words.view(f"u{array.itemsize}"))
    return _checked(KeyColumn(codes, array[firsts]), name)


def _hashes(strings: NDArray[Any]) -> NDArray[np.uint64]:
    """A hash of each string of a fixed width. It gains a call 1.9 times over Python strings."""
    words = frozen(strings).view(np.uint32 if strings.dtype.kind == "U" else np.uint8)
    offsets = np.arange(len(strings) + 1) * (strings.itemsize // words.itemsize)
    hashes = np.zeros(len(strings), np.uint64)
    hash_rows(words, offsets[:-1], offsets[1:], hashes)
    return hashes


def _object_column(values: list[Any], name: str) -> KeyColumn:
    try:
        column = factorize_objects(values)
    except TypeError:
        for row, value in enumerate(values):
            if not _is_hashable(value):
                raise TypeError(
                    f"{name} has {shown(value)} in row {row}, which cannot be a key: give numbers, "
                    "strings or dates"
                ) from None
        raise  # from comparing two keys
    return _checked(column, name)


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _checked(column: KeyColumn, name: str) -> KeyColumn:
    """The column, unless one of its values stands for a missing one."""
    values = column.values
    if values.dtype.kind == "O":
        is_missing = np.fromiter(map(_is_missing, values), bool, len(values))
    else:
        is_missing = values != values  # NaN or NaT
    if is_missing.any():
        _refuse_missing(is_missing[column.codes], name)
    return column


def _is_missing(value: Any) -> bool:
    if isinstance(value, tuple):
        check_nesting(value, "a key")
        return any(map(_is_missing, value))
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def _refuse_missing(is_missing: NDArray[np.bool_], name: str) -> None:
    if is_missing.any():
        raise ValueError(
            f"{name} has a missing value in row {is_missing.argmax()}: drop that row, or fill in "
            "a key"
        )


def factorize_objects(values: list[Any]) -> KeyColumn:
    """Number the distinct hashable values in order of appearance."""
    numbers: dict[Any, int] = defaultdict(count().__next__)  # a new value gets the next number
    codes = np.fromiter(map(numbers.__getitem__, values), np.int64, len(values))
    return KeyColumn(codes, np.fromiter(numbers, object, len(numbers)))


def factorize(values: NDArray[np.integer[Any]]) -> tuple[Indices, Indices]:
    """Number distinct non-negative integers as they appear. Also gives each one's first index."""
    words = frozen(values, np.uint64)
    codes = np.empty(len(words), np.int64)
    for capacity in min(len(words), _FEW_VALUES), len(words):
        table = np.zeros((1 << (3 * capacity // 2).bit_length(), 2), np.uint64)
        firsts = np.empty(capacity, np.int64)
        n_distinct = number_values(words, table, firsts, codes)
        if n_distinct >= 0:
            break
    return codes, firsts[:n_distinct]
