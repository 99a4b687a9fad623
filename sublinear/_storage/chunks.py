"""Converts a chunk of stored rows and runs a job on it, on a thread or a Dask worker."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import has_large_integers
from sublinear._data.items.metrics import Metric
from sublinear._data.items.rows import array_space, check_rows
from sublinear._data.items.source import Source
from sublinear._support.arrays import Rows, frozen
from sublinear._support.run import BudgetExhausted, Run
from sublinear_kernels.distance.spaces import Bits, Dense

# Gives the argument for the chunk of rows from `start` up to `end`, or None to skip that chunk.
ForChunk = Callable[[int, int], Any]


class RowTemplate(NamedTuple):
    """The type and layout in which the kernels read an input. It holds none of the rows."""

    zero_row: Dense | Bits  # a space of the right type, with one row of zeros
    metric: Metric

    def space(self, rows: Rows) -> Dense | Bits:
        """The space of valid rows that are converted already."""
        return self.zero_row._replace(query_rows=frozen(rows), db_rows=frozen(rows))

    def empty(self, n_rows: int) -> Rows:
        """An uninitialised array for converted rows."""
        row = self.zero_row.query_rows
        return np.empty((n_rows, row.shape[1]), row.dtype)

    @property
    def row_bytes(self) -> int:
        return int(self.zero_row.query_rows.nbytes)

    def source(self, rows: Rows) -> Source:
        return Source.of_rows(self.space(rows), self.metric)


class RowConverter(NamedTuple):
    """Validates and converts chunks: by dtype and never by value, so that all come out alike."""

    metric: Metric
    name: str = "X"  # of the input, for errors
    dtype: np.dtype[Any] | None = None  # cast to this first, so that `X` and `against` match

    def space(self, rows: NDArray[Any], row_labels: Any = None, check: bool = True) -> Dense | Bits:
        """The converted rows. Errors name rows by `row_labels`, or else by position."""
        rows = rows[:, None] if rows.ndim == 1 else rows
        if check:
            check_rows(rows, self.metric, self.name, row_labels)
        if self.dtype is not None:
            if self.metric.uses_differences and _cast_changes_integers(rows, self.dtype):
                raise ValueError(
                    f"{self.name} has integers that {self.dtype} cannot hold, as it must to match "
                    "the other rows: give X and against the same type"
                )
            rows = frozen(rows, self.dtype)
        return array_space(rows, self.metric)

    def check_same_bits(self, dtypes: list[str]) -> None:
        """Refuse packed bits in files whose promotion would copy a sign bit or widen a Boolean."""
        are_unsigned = all(dtype.startswith("uint") for dtype in dtypes)
        if self.metric.row_kind == "packed" and len(dtypes) > 1 and not are_unsigned:
            raise TypeError(
                f"the files of {self.name} hold {' and '.join(dtypes)}, and a common type would "
                "change their bits; save all files in the same type"
            )


def _cast_changes_integers(rows: NDArray[Any], dtype: np.dtype[Any]) -> bool:
    """Whether a cast to `dtype` may round large integers, or would wrap negative ones around."""
    if dtype.kind == "f":
        return has_large_integers(rows)
    return dtype.kind == "u" and rows.min() < 0


class Job(NamedTuple):
    """One pass over stored rows, as a map-reduce."""

    # The map: `work(space, start, run, shared, argument)` gives the result for one chunk, whose
    # rows are in `space` and whose first row has the number `start`.
    work: Callable[..., Any]
    merge: Callable[[Any, Any], Any]  # the reduction: combines an earlier and a later result
    shared: Any  # the same for all chunks
    for_chunk: ForChunk


class PartialResult(NamedTuple):
    """The result of a job on some of the chunks."""

    value: Any  # None if all these chunks were skipped
    queries: int
    finished: bool  # False if the query budget ran out, or the run was stopped


class ChunkTask(NamedTuple):
    """All that it takes to run a job on chunks. It is small, since Dask sends it to workers."""

    work: Callable[..., Any]
    merge: Callable[[Any, Any], Any]
    shared: Any
    converter: RowConverter
    check: bool
    queries_per_row: float  # each chunk gets a part of the query budget, in proportion to its rows

    def apply(
        self, rows: NDArray[Any], start: int, argument: Any, stop: Any = None, labels: Any = None
    ) -> PartialResult:
        """Run the job on one chunk. `stop` is the outer run's flag. Errors use the row `labels`."""
        space = self.converter.space(rows, labels or range(start, start + len(rows)), self.check)
        if argument is None:
            return PartialResult(None, 0, finished=True)
        run = Run.nested(stop, self.queries_per_row * len(rows))
        try:
            value = self.work(space, start, run, self.shared, argument)
        except BudgetExhausted:
            return PartialResult(None, run.queries, finished=False)
        return PartialResult(value, run.queries, finished=True)

    def combine(self, *results: PartialResult) -> PartialResult:
        """Merge results in order. With no arguments, this gives the result of no chunks."""
        values = [result.value for result in results if result.value is not None]
        value = reduce(self.merge, values) if values else None
        queries = sum(result.queries for result in results)
        return PartialResult(value, queries, all(result.finished for result in results))
