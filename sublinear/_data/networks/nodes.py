"""Translates between a caller's node labels and the numbers from 0 to n - 1 that kernels use."""

from collections.abc import Hashable, Iterable
from functools import cached_property
from numbers import Integral, Number
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import as_list
from sublinear._data.containers.frames import Frame, unwrap
from sublinear._data.containers.indices import MaskError, as_indices
from sublinear._data.containers.labelled import refuse_labels_as_row_numbers
from sublinear._data.guesses.switch import refuse_if_guessing
from sublinear._support.arrays import Indices
from sublinear._support.checks import check_nesting
from sublinear._support.formatting import shown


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
        rows = enumerate(_listed(values, name))
        if paired:
            ends = [
                self._look_up(v, name, row) for row, pair in rows for v in _ends(pair, name, row)
            ]
            return np.array(ends, np.int64).reshape(-1, 2)
        return np.array([self._look_up(label, name, row) for row, label in rows], np.int64)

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
