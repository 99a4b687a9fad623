"""The types of the public calls' arguments. `docs/input.md` lists every accepted form."""

from collections.abc import Callable, Iterable, Sequence
from datetime import timedelta
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray


class SupportsShape(Protocol):
    """A sparse matrix, a data frame, or an array that is read in chunks (Dask, Zarr, HDF5)."""

    @property
    def shape(self) -> Any: ...


class SupportsNodeIndices(Protocol):
    """A rustworkx graph."""

    def node_indices(self) -> Any: ...


class SupportsVcount(Protocol):
    """An igraph graph."""

    def vcount(self) -> Any: ...


Items: TypeAlias = ArrayLike | Iterable[Any] | SupportsShape | SupportsNodeIndices | SupportsVcount
"""`X` or `against`: rows, a sequence of objects, a distance matrix, or a weighted graph."""

Texts: TypeAlias = Iterable[Any] | SupportsShape
"""`texts`: strings or bytes in a list or any other iterable, or a column of them."""

MetricLike: TypeAlias = str | Callable[..., Any]
"""`metric`: a name, or a function of two items."""

RadiusLike: TypeAlias = float | timedelta | np.timedelta64
"""`radius`: a distance, which between times is a duration."""

Keep: TypeAlias = Literal["first", "last", "random"] | ArrayLike | Iterable[Any]
"""`keep`: a rule, or one score for each row. Scores are numbers or times; the highest is first."""

By: TypeAlias = ArrayLike | Iterable[Any] | SupportsShape
"""`by` or `against_by`: a key for each row, in one column or several."""

Vertices: TypeAlias = ArrayLike | Iterable[Any]
"""`order`, `pairs` or `groups`: row numbers, or node labels if `X` is a graph that has them."""

Seed: TypeAlias = (
    int
    | np.integer[Any]
    | Sequence[int]
    | NDArray[np.integer[Any]]
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | np.random.RandomState
    | None
)
"""`rng`: whatever `numpy.random.default_rng` takes."""

Progress: TypeAlias = bool | Callable[..., Any]
"""`progress`: whether to show a progress bar, or a tqdm class to show it with."""
