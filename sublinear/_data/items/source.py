"""Items in memory, with a distance: what every scan reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sublinear._data.containers.integers import is_wide
from sublinear._data.containers.libraries import is_graph, is_sparse
from sublinear._data.containers.places import geometry_of
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.run import Run
from sublinear_kernels.distance import spaces

from .forms.reading import read_rows
from .functions import PythonFunction, metric_function, named_errors
from .joining import row_space
from .metrics import USER_METRIC, Metric, is_precomputed, metric_named
from .precomputed import distance_matrix, distance_matrix_with_reference


@dataclass(frozen=True)
class Source:
    """`n` items. `space` is one of the kernels' spaces, or a `PythonFunction`."""

    n: int
    metric: Metric
    space: spaces.Space | PythonFunction
    copied: bool = False  # whether the rows are a working copy, and not the caller's memory
    n_reference: int = 0  # the first items, which are the rows of `against`

    @classmethod
    def of_rows(cls, space: spaces.RowSpace, metric: Metric) -> "Source":
        """The source of a space of dense, packed or sparse rows."""
        n = len(space.indptr) - 1 if isinstance(space, spaces.SparseRows) else len(space.query_rows)
        return cls(n, metric, space)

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


def as_source(
    X: Any, metric: Any, batched: bool = False, *, against: Any = None, symmetric: bool = True
) -> Source:
    """Check `X` and `metric`. The items of `against`, if any, come before those of `X`.

    For "precomputed", `against` has a row of distances for each row of `X`, and `symmetric` asks
    to refuse an `X` that is not.
    """
    inputs = {"X": X} if against is None else {"against": against, "X": X}
    if against is not None:
        _check_comparable(inputs, metric)
    if callable(metric):
        function, sizes = metric_function(inputs, metric, batched)
        return Source(sum(sizes), USER_METRIC, function, n_reference=function.n_reference)
    refuse_batched(metric, batched)
    if is_precomputed(metric):
        if against is None:
            matrix = distance_matrix(X, symmetric=symmetric)
        else:
            matrix = distance_matrix_with_reference(against, X)
        return Source(matrix.n, USER_METRIC, matrix, n_reference=matrix.n_reference)
    named = metric_named(metric)
    forms = {name: read_rows(rows, named, name) for name, rows in inputs.items()}
    space = row_space(forms, named)
    sizes = [form.shape[0] for form in forms.values()]
    return Source(sum(sizes), named, space, _is_copy(space, X), n_reference=sum(sizes[:-1]))


def _check_comparable(inputs: dict[str, Any], metric: Any) -> None:
    """Refuse an `against` and an `X` that cannot be measured against each other."""
    for name, rows in inputs.items():
        if is_graph(rows) or (is_sparse(rows) and is_precomputed(metric)):
            raise TypeError(f"against needs rows or dense distances, but {name} lists edges")
    if not (callable(metric) or is_precomputed(metric) or metric_named(metric).rows == "sphere"):
        first, second = (getattr(geometry_of(rows), "crs", None) for rows in inputs.values())
        if first and second and first != second:
            raise ValueError("against has another CRS than X: give against.to_crs(X.crs)")


def refuse_batched(metric: Any, batched: bool) -> None:
    """Only a function can be batched."""
    if batched:
        raise TypeError(f"batched applies to a metric that is a function, not to {metric!r}")
