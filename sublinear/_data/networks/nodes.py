"""The translation between a caller's node labels and the numbers that kernels use."""

from collections.abc import Hashable, Iterable
from functools import cached_property
from numbers import Integral, Number
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import listed
from sublinear._data.containers.frames import Frame, unwrapped
from sublinear._data.containers.indices import indices
from sublinear._support.arrays import Indices


class Nodes:
    """`n` nodes. Node `i` is called `labels[i]`, or `i` if there are no labels.

    Nodes without labels may have `aliases`. Those that are text can stand for their numbers.
    """

    def __init__(
        self, n: int, labels: Iterable[Hashable] | None = None, aliases: list[Any] | None = None
    ) -> None:
        self.n = n
        self.aliases = aliases if any(isinstance(alias, str) for alias in aliases or ()) else None
        self.labels = None if labels is None else list(labels)

    def __contains__(self, label: Any) -> bool:
        try:
            return label in self.numbers
        except TypeError:
            return False

    def number(self, values: Any, name: str) -> Indices:
        """The numbers of a flat collection of labels, or of `(k, 2)` if `name` is "pairs"."""
        if self.labels is None and (self.aliases is None or isinstance(values, Number)):
            return indices(values, name, self.n)
        if self.labels is None and isinstance(values, str):
            return np.array(self._find(values, name, 0))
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
    def numbers(self) -> dict[Hashable, int]:
        """The number of each node, by all that it may be called."""
        found: dict[Hashable, int] = {
            alias: at for at, alias in enumerate(self.aliases or ()) if isinstance(alias, str)
        }
        found.update((label, at) for at, label in enumerate(self.labels or range(self.n)))
        return found

    @cached_property
    def _table(self) -> NDArray[Any]:
        labels: list[Any] = self.labels or []
        kinds = set(map(type, labels))
        if all(issubclass(kind, Integral) and kind is not bool for kind in kinds):
            if -(2**63) <= min(labels, default=0) and max(labels, default=0) < 2**63:
                return np.array(labels, np.int64)
        return np.fromiter(labels, object, len(labels))

    def _find(self, label: Any, name: str, row: int) -> int:
        try:
            return self.numbers[_hashable(label)]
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
    values = unwrapped(values, name)
    if isinstance(values, str | bytes) or not (isinstance(values, Frame) or np.iterable(values)):
        raise TypeError(f"{name} must be a collection of nodes, not {values!r}")
    return listed(values, name)


def _ends(row: Any, at: int) -> list[Any]:
    ends = [] if isinstance(row, str | bytes) or not np.iterable(row) else list(row)
    if len(ends) != 2:
        raise ValueError(f"pairs must have shape (k, 2), but row {at} is {row!r}")
    return ends
