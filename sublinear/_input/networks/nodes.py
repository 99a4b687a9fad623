"""The translation between a caller's node labels and the numbers that kernels use."""

import numbers
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._input.containers.indices import indices
from sublinear._input.containers.libraries import is_instance
from sublinear._support.arrays import Indices


class Nodes:
    """`n` nodes. Node `i` is called `labels[i]`, or `i` if there are no labels."""

    def __init__(self, n: int, labels: Iterable[Hashable] | None = None) -> None:
        self.n = n
        self.labels = None if labels is None else list(labels)

    def __contains__(self, label: Any) -> bool:
        try:
            return label in self._numbers
        except TypeError:
            return False

    def number(self, values: Any, name: str) -> Indices:
        """The numbers of a flat collection of labels, or of `(k, 2)` if `name` is "pairs"."""
        if self.labels is None:
            return indices(values, name, self.n)
        rows = enumerate(_listed(values, name))
        if name == "pairs":
            found = [self._find(end, name, at) for at, row in rows for end in _ends(row, at)]
            return np.array(found, np.int64).reshape(-1, 2)
        return np.array([self._find(label, name, at) for at, label in rows], np.int64)

    def name(self, ids: Any) -> NDArray[Any]:
        """The labels of these numbers, in the same shape: int64 if all are ints, else objects."""
        ids = np.asarray(ids, np.int64)
        return ids if self.labels is None else self._table[ids.ravel()].reshape(ids.shape)

    @cached_property
    def _numbers(self) -> dict[Hashable, int]:
        return {label: at for at, label in enumerate(self.labels or ())}

    @cached_property
    def _table(self) -> NDArray[Any]:
        labels: list[Any] = self.labels or []
        kinds = set(map(type, labels))
        if all(issubclass(kind, numbers.Integral) and kind is not bool for kind in kinds):
            if -(2**63) <= min(labels, default=0) and max(labels, default=0) < 2**63:
                return np.array(labels, np.int64)
        return np.fromiter(labels, object, len(labels))

    def _find(self, label: Any, name: str, row: int) -> int:
        try:
            return self._numbers[_hashable(label)]
        except (KeyError, TypeError):
            raise ValueError(
                f"{name} has {label!r} in row {row}, which is not a node of the graph"
            ) from None


def _hashable(label: Any) -> Any:
    """A tuple label that went through an array or JSON comes back as a list."""
    if isinstance(label, np.ndarray):
        label = label.tolist()
    return tuple(map(_hashable, label)) if isinstance(label, list) else label


def _listed(values: Any, name: str) -> list[Any]:
    if is_instance(values, "pandas", "DataFrame"):
        return list(values.itertuples(index=False, name=None))
    if is_instance(values, "polars", "DataFrame"):
        return list(values.rows())
    if isinstance(values, str | bytes) or not np.iterable(values):
        raise TypeError(f"{name} must be a collection of nodes, not {values!r}")
    return values.tolist() if isinstance(values, np.ndarray) else list(values)


def _ends(row: Any, at: int) -> list[Any]:
    ends = [] if isinstance(row, str | bytes) or not np.iterable(row) else list(row)
    if len(ends) != 2:
        raise ValueError(f"pairs must have shape (k, 2), but row {at} is {row!r}")
    return ends
