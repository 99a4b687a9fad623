"""Translates a caller's node labels, row numbers and orders to the numbers that kernels use."""

from collections.abc import Hashable, Iterable, Set, Sized, ValuesView
from functools import cached_property
from numbers import Integral, Number, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import as_list
from sublinear._data.containers.frames import Frame, unwrap, unwrap_single_column
from sublinear._data.containers.labelled import refuse_labels_as_row_numbers
from sublinear._data.guessing import refuse_if_guessing
from sublinear._support.arrays import Indices
from sublinear._support.checks import check_nesting, overflows_float, shown


class Nodes:
    """`n` nodes. Node `i` is called `labels[i]`, or `i` if there are no labels.

    Nodes without labels may have `aliases`, such as igraph's vertex names. Input may give an alias
    that is a string in place of the node's number, but results always give the number.

    If the nodes are the rows of a pandas object, `index` is its index. They are still numbered by
    position, and the index only serves to align other pandas objects with them.
    """

    def __init__(
        self,
        n: int,
        labels: Iterable[Hashable] | None = None,
        aliases: list[Any] | None = None,
        index: Any = None,
    ) -> None:
        self.n = n
        self.index = index
        self.aliases = aliases if any(isinstance(alias, str) for alias in aliases or ()) else None
        self.labels = None if labels is None else list(labels)

    @property
    def names(self) -> Any:
        """What the index of a pandas object is matched with: labels, aliases, an index, or None."""
        return self.labels or self.aliases or self.index

    def __contains__(self, label: Any) -> bool:
        try:
            return label in self.numbers
        except TypeError:
            return False

    def to_ids(self, values: Any, name: str, paired: bool = False) -> Indices:
        """Convert labels to node numbers. `name` is the argument's name, for error messages.

        `values` is a flat collection, or has shape `(k, 2)` if `paired`. The shape cannot be
        inferred from the values, since a label may itself be a tuple.
        """
        if self.labels is None and (self.aliases is None or isinstance(values, Number)):
            ids = as_indices(values, name, self.n)
            refuse_labels_as_row_numbers(values, ids, self.index, name)
            return ids
        if self.labels is None and isinstance(values, str):
            return np.array(self._look_up(values, name, row=0))
        rows: Iterable[tuple[int, Any]] = enumerate(_listed(values, name))
        if paired:
            rows = ((row, end) for row, pair in rows for end in _ends(pair, name, row))
        ids = np.array([self._look_up(label, name, row) for row, label in rows], np.int64)
        return ids.reshape(-1, 2) if paired else ids

    def subset(self, values: Any, name: str) -> Indices:
        """`to_ids`, for a flat set of nodes."""
        ids = self.to_ids(values, name)
        if ids.ndim != 1:
            raise ValueError(f"{name} must be a flat set of points or nodes, not shape {ids.shape}")
        if len(ids) == self.n > 2 and len(set(ids[:64])) <= 2 and len(np.unique(ids)) <= 2:
            refuse_if_guessing(
                f"{name} looks like a mask of 0 and 1, but would be read as a list of nodes: give "
                "numpy.flatnonzero(mask), or the labels that it selects"
            )
        return ids

    def to_labels(self, ids: Any) -> NDArray[Any]:
        """Convert node numbers to labels, in an array of the same shape."""
        ids = np.asarray(ids, np.int64)
        return ids if self.labels is None else self._label_array[ids.ravel()].reshape(ids.shape)

    @cached_property
    def numbers(self) -> dict[Hashable, int]:
        """Maps each label, and each alias that is a string, to its node's number."""
        numbers: dict[Hashable, int] = {
            alias: i for i, alias in enumerate(self.aliases or ()) if isinstance(alias, str)
        }
        numbers.update((label, i) for i, label in enumerate(self.labels or range(self.n)))
        return numbers

    @cached_property
    def _label_array(self) -> NDArray[Any]:
        """The labels as int64 if all are integers that fit, and otherwise as objects."""
        labels: list[Any] = self.labels or []
        kinds = set(map(type, labels))
        if all(issubclass(kind, Integral) and kind is not bool for kind in kinds):
            if -(2**63) <= min(labels, default=0) and max(labels, default=0) < 2**63:
                return np.array(labels, np.int64)
        return np.fromiter(labels, object, len(labels))

    @cached_property
    def _has_boolean_labels(self) -> bool:
        return any(isinstance(label, bool | np.bool_) for label in self.labels or ())

    def _look_up(self, label: Any, name: str, row: int) -> int:
        if isinstance(label, bool | np.bool_) and not self._has_boolean_labels:  # True equals 1
            raise MaskError.of(name)
        if isinstance(label, list | tuple):
            check_nesting(label, name)
        try:
            return self.numbers[_hashable(label)]
        except (KeyError, TypeError):
            raise ValueError(
                f"{name} has {shown(label)} in row {row}, which is not a node of the graph"
            ) from None


def _hashable(label: Any) -> Any:
    """Restore a tuple label that has become an array or a list, as it does in NumPy or JSON."""
    if isinstance(label, np.ndarray):
        label = label.tolist()
    return tuple(map(_hashable, label)) if isinstance(label, list) else label


def _listed(values: Any, name: str) -> list[Any]:
    values = unwrap(values, name)
    if isinstance(values, str | bytes) or not (isinstance(values, Frame) or np.iterable(values)):
        raise TypeError(f"{name} must be a collection of nodes, not {shown(values)}")
    return as_list(values, name)


def _ends(pair: Any, name: str, row: int) -> list[Any]:
    """The two labels of a pair. A string of two characters is not a pair."""
    ends = [] if isinstance(pair, str | bytes) or not np.iterable(pair) else list(pair)
    if len(ends) != 2:
        raise ValueError(f"{name} must have shape (k, 2), but row {row} is {shown(pair)}")
    return ends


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
        flat = [value if isinstance(value, Real) else np.nan for value in array.flat]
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
        value = value if isinstance(value, Real | str) else shown(value)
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
        row = np.delete(np.arange(n), first_occurrences)[0]
        raise ValueError(f"order must be a permutation, but row {row} repeats {array[row]}")
    return array
