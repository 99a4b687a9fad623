"""`Source`: validated items in memory with their distance, which is what every search reads."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import has_large_integers
from sublinear._data.containers.frames import is_graph, is_sparse
from sublinear._data.containers.geometry import geometry_of
from sublinear._support.arrays import Floats, Indices, Zeros, frozen
from sublinear._support.run import Run
from sublinear_kernels.distance import spaces
from sublinear_kernels.distance.metrics import JACCARD

from .concatenation import row_space
from .functions import Batched, PythonFunction, metric_function, translate_kernel_errors
from .metrics import USER_METRIC, Metric, is_precomputed, metric_named
from .precomputed import distance_matrix
from .reading import read_rows

# A thread is worth this much work, where a pair costs its number of coordinates plus an overhead.
_WORK_PER_THREAD = 2**18
_PAIR_OVERHEAD = 8


@dataclass(frozen=True)
class Source:
    """`n` items under a metric. `space` holds the data, and defines the distance of two items."""

    n: int
    metric: Metric
    space: spaces.Space | PythonFunction
    copied: bool = False  # whether the rows are a working copy, and not the caller's memory
    n_reference: int = 0  # this many leading items are the rows of `against`

    @classmethod
    def of_rows(cls, space: spaces.RowSpace, metric: Metric) -> "Source":
        n = len(space.indptr) - 1 if isinstance(space, spaces.SparseRows) else len(space.query_rows)
        return cls(n, metric, space)

    @property
    def rows(self) -> spaces.RowSpace:
        """`space`, typed as a space of rows. Valid only under a named metric."""
        assert isinstance(self.space, spaces.RowSpace)
        return self.space

    @property
    def interpreted(self) -> bool:
        """Whether evaluating a pair calls Python code."""
        return isinstance(self.space, PythonFunction)

    @property
    def batched(self) -> Batched:
        """Whether a search should ask for many pairs at once, and in which shape."""
        return isinstance(self.space, PythonFunction) and self.space.batched

    @property
    def user_compiled(self) -> bool:
        """Whether evaluating a pair calls a user's jitted function, whose cost is unknown."""
        return isinstance(self.space, spaces.JittedMetric | spaces.JittedAdjacency)

    @property
    def n_columns(self) -> int:
        """The width of a row, in numbers or bits. It is 0 for functions and precomputed input."""
        if isinstance(self.space, spaces.Dense):
            return int(self.space.query_rows.shape[1])
        return int(getattr(self.space, "width", 0))

    @property
    def dims(self) -> int:
        """The dimension of the embedding. Latitude and longitude are embedded in 3-D space."""
        return 3 if self.metric.row_kind == "sphere" else self.n_columns

    @cached_property
    def rounding_error(self) -> float:
        """A bound on how much a distance changes if large integers are converted to float64.

        The conversion moves a 64-bit integer by up to 1024, and so changes the difference in each
        coordinate by up to 2048.
        """
        may_round = self.metric.uses_differences and has_large_integers(_stored_values(self.rows))
        return 2048.0 * self.dims if may_round else 0.0

    def take(self, ids: Indices, zeros: Zeros) -> "Source":
        """A copy of some rows, of which the reference rows must come first."""
        space = self.rows
        if isinstance(space, spaces.SparseRows):
            sizes = space.indptr[ids + 1] - space.indptr[ids]
            indptr = np.append(0, sizes.cumsum())
            entries = np.arange(indptr[-1]) + (space.indptr[ids] - indptr[:-1]).repeat(sizes)
            space = space._replace(
                indptr=frozen(indptr, space.indptr.dtype),
                indices=frozen(space.indices[entries]),
                data=frozen(space.data[entries]),
            )
        else:
            rows = zeros((len(ids), space.query_rows.shape[1]), space.query_rows.dtype.type)
            space.query_rows.take(ids, axis=0, out=rows, mode="clip")  # "raise" would buffer
            space = space._replace(query_rows=frozen(rows), db_rows=frozen(rows))
        n_reference = int(np.count_nonzero(ids < self.n_reference))
        return replace(self, n=len(ids), space=space, copied=True, n_reference=n_reference)

    def is_worth_taking(self, n_items: int) -> bool:
        """Whether to search a copy of so many items. Some set-up reads all rows of a source."""
        return isinstance(self.space, spaces.RowSpace) and 2 * n_items <= self.n

    def measure(self, pairs: Indices | tuple[Indices, Indices], run: Run) -> Floats:
        """The distance between items `pairs[0][k]` and `pairs[1][k]`, for each `k`.

        Each pair counts as a query of `run`, except that an item is at 0 from itself for free.
        """
        first, second = pairs
        distances = np.zeros(len(first))
        distinct = first != second
        n_evals = int(np.count_nonzero(distinct))
        run.check_budget(n_evals)

        def measure_slice(part: slice) -> None:
            ends = frozen(first[part]), frozen(second[part])
            spaces.measure(self.space, *ends, distances[part], run.stop)

        if isinstance(self.space, PythonFunction):
            positions = np.flatnonzero(distinct)
            for start in range(0, n_evals, self.space.max_items):
                batch = positions[start : start + self.space.max_items]
                distances[batch] = self.space(first[batch], second[batch])
        else:
            row_size = self.dims
            if isinstance(self.space, spaces.SparseRows):
                row_size = len(self.space.data) // max(self.n, 1)
            pairs_per_thread = _WORK_PER_THREAD // (_PAIR_OVERHEAD + row_size) + 1
            if self.user_compiled:  # which may take any time, so even two pairs go to the pool
                pairs_per_thread = len(distances) // 256 + 1
            with translate_kernel_errors():
                run.split(measure_slice, len(distances), pairs_per_thread)
        run.count(n_evals)
        return distances


def _stored_values(space: spaces.RowSpace) -> NDArray[Any]:
    return space.data if isinstance(space, spaces.SparseRows) else space.query_rows


def _is_copy(space: spaces.RowSpace, X: Any) -> bool:
    """Whether the values of `space` are a copy of those of `X`, and not a view."""
    values = _stored_values(space)
    if isinstance(space, spaces.SparseRows) and space.metric == JACCARD:
        return False  # a byte for each member, which is far less than a copy
    original = getattr(X, "data", None) if isinstance(space, spaces.SparseRows) else X
    if isinstance(original, np.ndarray):
        return not np.may_share_memory(values, original)
    # Memory that NumPy owns counts as a copy. Any other is a view of another library's buffer.
    while isinstance(values.base, np.ndarray):
        values = values.base
    return values.base is None


def as_source(
    X: Any, metric: Any, batched: Batched = False, *, against: Any = None, symmetric: bool = True
) -> Source:
    """Validate `X` and `metric`. The items of `against`, if any, come before those of `X`.

    For "precomputed", `against` has a row of distances for each row of `X`. There,
    `symmetric=False` skips the check that `X` is symmetric, unless `against` is given.
    """
    inputs = {"X": X} if against is None else {"against": against, "X": X}
    if against is not None:
        _check_comparable(inputs, metric)
    if callable(metric):
        function, sizes = metric_function(inputs, metric, batched)
        return Source(sum(sizes), USER_METRIC, function, n_reference=function.n_reference)
    if is_precomputed(metric):
        matrix = distance_matrix(X, against, symmetric=symmetric or against is not None)
        return Source(matrix.n, USER_METRIC, matrix, n_reference=matrix.n_reference)
    row_metric = metric_named(metric)
    forms = {name: read_rows(rows, row_metric, name) for name, rows in inputs.items()}
    space = row_space(forms, row_metric)
    sizes = [form.shape[0] for form in forms.values()]
    copied = _is_copy(space, X)
    return Source(sum(sizes), row_metric, space, copied, n_reference=sum(sizes[:-1]))


def _check_comparable(inputs: dict[str, Any], metric: Any) -> None:
    """Refuse an `against` and an `X` that cannot be measured against each other."""
    for name, rows in inputs.items():
        if is_graph(rows) or (is_sparse(rows) and is_precomputed(metric)):
            raise TypeError(f"against needs rows or dense distances, but {name} lists edges")
    if callable(metric) or is_precomputed(metric) or metric_named(metric).row_kind == "sphere":
        return  # the metrics on the sphere convert each input from its own CRS
    against_crs, x_crs = (getattr(geometry_of(rows), "crs", None) for rows in inputs.values())
    if against_crs and x_crs and against_crs != x_crs:
        raise ValueError("against has another CRS than X: give against.to_crs(X.crs)")
