"""Items in memory, with a distance: what every scan reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sublinear._data.containers.integers import is_wide
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.run import Run
from sublinear_kernels.distance import spaces

from .forms.reading import read_rows
from .functions import PythonFunction, metric_function, named_errors
from .joining import row_space
from .metrics import USER_METRIC, Metric, is_precomputed, metric_named
from .precomputed import distance_matrix


@dataclass(frozen=True)
class Source:
    """`n` items. `space` is one of the kernels' spaces, or a `PythonFunction`."""

    n: int
    metric: Metric
    space: spaces.Space | PythonFunction
    copied: bool = False  # whether the rows are a working copy, and not the caller's memory

    @classmethod
    def of_rows(cls, space: spaces.RowSpace, metric: Metric, X: Any = None) -> "Source":
        """The source of a space of dense, packed or sparse rows, which were read from `X`."""
        n = len(space.indptr) - 1 if isinstance(space, spaces.SparseRows) else len(space.query_rows)
        return cls(n, metric, space, X is not None and _is_copy(space, X))

    @property
    def rows(self) -> spaces.RowSpace:
        """The space, which under a named metric is one of rows."""
        assert isinstance(self.space, spaces.RowSpace)
        return self.space

    @property
    def interpreted(self) -> bool:
        """Whether each query is a call of Python code."""
        return isinstance(self.space, PythonFunction)

    @property
    def user_compiled(self) -> bool:
        """Whether each query is a call of compiled code that may take any time."""
        return isinstance(self.space, spaces.JittedMetric | spaces.JittedAdjacency)

    @property
    def columns(self) -> int:
        """The width of a row, in numbers or bits; 0 if the rows are opaque."""
        if isinstance(self.space, spaces.Dense):
            return int(self.space.query_rows.shape[1])
        return int(getattr(self.space, "width", 0))

    @property
    def dims(self) -> int:
        """The dimension of the embedding."""
        return 3 if self.metric.rows == "sphere" else self.columns

    @property
    def rounding_error(self) -> float:
        """Float64 moves a 64-bit integer by up to 1024, and so the gap of two by twice that."""
        space = self.rows
        values = space.data if isinstance(space, spaces.SparseRows) else space.query_rows
        return 2048.0 * self.dims if self.metric.uses_differences and is_wide(values) else 0.0

    def measure(self, pairs: Indices | tuple[Indices, Indices], run: Run) -> Floats:
        """The distances between two arrays of items. An item is at 0 from itself, at no query."""
        first, second = pairs
        out, differ = np.zeros(len(first)), first != second
        run.afford(queries := int(np.count_nonzero(differ)))

        def compiled(part: slice) -> None:
            ends = frozen(first[part]), frozen(second[part])
            spaces.measure(self.space, *ends, out[part], run.stop)

        if isinstance(self.space, PythonFunction):
            for at in range(0, len(asked := np.flatnonzero(differ)), 4096):
                some = asked[at : at + 4096]
                out[some] = self.space(first[some], second[some])
        else:
            grain = 1 if self.user_compiled else 2**18 // (8 + self.dims) + 1
            with named_errors():
                run.split(compiled, len(out), grain)
        run.count(queries)
        return out


def _is_copy(space: spaces.RowSpace, X: Any) -> bool:
    """Memory that NumPy does not own was lent by another library."""
    sparse = isinstance(space, spaces.SparseRows)
    rows = space.data if isinstance(space, spaces.SparseRows) else space.query_rows
    given = getattr(X, "data", None) if sparse else X
    if isinstance(given, np.ndarray):
        return not np.may_share_memory(rows, given)
    while isinstance(rows.base, np.ndarray):
        rows = rows.base
    return rows.base is None


def as_source(X: Any, metric: Any, batched: bool = False, *, symmetric: bool = True) -> Source:
    """Check `X` and `metric`. `symmetric` asks to refuse a precomputed matrix that is not."""
    if callable(metric):
        space, sizes = metric_function({"X": X}, metric, batched)
        return Source(sum(sizes), USER_METRIC, space)
    refuse_batched(metric, batched)
    if is_precomputed(metric):
        table = distance_matrix(X, symmetric=symmetric)
        return Source(table.n, USER_METRIC, table)
    named = metric_named(metric)
    return Source.of_rows(row_space({"X": read_rows(X, named, "X")}, named), named, X)


def refuse_batched(metric: Any, batched: bool) -> None:
    """Only a function can be batched."""
    if batched:
        raise TypeError(f"batched applies to a metric that is a function, not to {metric!r}")
