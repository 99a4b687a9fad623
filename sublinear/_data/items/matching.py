"""The rules that match `X` with `against`: their widths, their columns and their common dtype.

They apply alike to rows in memory, to stored rows and to the items of a user's function.
"""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.integers import has_large_integers, integer_dtype_for
from sublinear._data.guesses.switch import refuse_if_guessing

from .metrics import Metric
from .shingle_options import shingle_arguments

T = TypeVar("T")


def non_empty(inputs: dict[str, T], sizes: Sequence[int]) -> dict[str, T]:
    """Drop the empty inputs, whose width and dtype need not match. If all are, keep the last."""
    entries = list(inputs.items())
    with_rows = [entry for entry, size in zip(entries, sizes, strict=True) if size]
    return dict(with_rows or entries[-1:])


def check_widths(widths: dict[str, int], unit: str = "columns") -> None:
    """Refuse inputs of different widths. `widths` maps the name of each input to its width."""
    if len(set(widths.values())) > 1:
        (first, first_width), (second, second_width) = widths.items()
        made_by = [shingle_arguments(width) for width in widths.values()]
        if all(made_by):
            raise ValueError(
                f"{first} has shingles of {made_by[0]}, but {second} of {made_by[1]}: give both "
                "calls of shingles the same options"
                + (", and version=1 to match older rows" if "version=1" in made_by else "")
            )
        raise ValueError(f"{first} has {first_width} {unit}, but {second} has {second_width}")


def check_both_text(is_text: dict[str, bool]) -> None:
    """Refuse to compare letters with numbers. `is_text` says which each named input holds."""
    if len(set(is_text.values())) > 1:
        numbers, text = sorted(is_text, key=is_text.__getitem__)
        raise TypeError(f"{text} holds strings, so {numbers} must hold them too")


def sets_mismatch_error(with_sets: str, other: str) -> TypeError:
    """The error for two named inputs of which only one holds sets."""
    return TypeError(f"{with_sets} holds sets or counts by key, so {other} must hold them too")


def column_order(names: Sequence[Any], wanted: Sequence[Any], name: str) -> list[int] | None:
    """The position in `names` of each wanted name, if both hold the same unique names.

    Otherwise the columns of the input `name` are matched by position, so none may have moved.
    """
    position = {label: k for k, label in enumerate(names)}
    if position.keys() == set(wanted) and len(position) == len(names) == len(wanted):
        return [position[label] for label in wanted]
    keys, wanted_keys = ([str(label).strip().lower() for label in each] for each in (names, wanted))
    shared = set(keys) & set(wanted_keys)
    for label, key, wanted_key in zip(names, keys, wanted_keys, strict=False):
        if len(names) == len(wanted) and key != wanted_key and key in shared:
            refuse_if_guessing(
                f"{name} would be matched by position, as its columns have other names, but "
                f"{label!r} has moved: give both inputs the same column names"
            )
    return None


def can_hold(dtype: np.dtype[Any], array: NDArray[Any]) -> bool:
    """Whether converting `array` to `dtype` changes no value."""
    if dtype.kind == "f" and has_large_integers(array):  # the comparison below would round as well
        return False
    with np.errstate(all="ignore"):
        return array.dtype == dtype or np.array_equal(array.astype(dtype), array)


def common_dtype(
    inputs: Sequence[Any], metric: Metric | None = None, *, by_value: bool = True
) -> np.dtype[Any] | None:
    """The dtype in which to compare the arrays, or None if every dtype would round their integers.

    Stored rows are matched with `by_value=False`, which reads only each input's `dtype`, because
    all their chunks must convert alike. Each chunk is then checked as it is read.
    """
    dtypes = [array.dtype for array in inputs]
    promoted = np.result_type(*set(dtypes))
    needs_exact_integers = metric is None or metric.uses_differences
    if promoted.kind != "f" or not needs_exact_integers:
        return promoted
    if not by_value:  # NumPy promotes uint64 and a signed integer to float64
        return promoted if any(dtype.kind == "f" for dtype in dtypes) else np.dtype(np.uint64)
    return _common_integer_dtype(inputs) if any(map(has_large_integers, inputs)) else promoted


def common_bit_dtype(
    first: Any, second: Any, values: Iterable[NDArray[Any]] | None
) -> np.dtype[Any] | None:
    """The dtype for two arrays of packed integers, or None if each keeps its own.

    Either way both are then read as big-endian, so that their bits line up. Widening a negative
    integer would add copies of its sign bit, so the narrower dtype is taken if it holds `values`.
    """
    narrow, wide = sorted((first.dtype, second.dtype), key=lambda dtype: dtype.itemsize)
    has_booleans = np.bool_ in (narrow, wide)
    if narrow.itemsize == wide.itemsize or has_booleans or first.shape[1] != second.shape[1]:
        return None
    fits = values is not None and all(can_hold(narrow, array) for array in values)
    return narrow if fits else wide


def _common_integer_dtype(arrays: Sequence[NDArray[Any]]) -> np.dtype[Any] | None:
    """The 64-bit integer dtype that holds all these values, if there is one."""
    if not all(array.dtype.kind != "f" or (array == np.rint(array)).all() for array in arrays):
        return None
    low = min(array.min(initial=0).item() for array in arrays)
    high = max(array.max(initial=0).item() for array in arrays)
    return integer_dtype_for(low, high)
