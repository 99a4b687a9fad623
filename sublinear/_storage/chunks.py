"""What a thread or a Dask worker does with a chunk of stored rows: convert it, and run a job.

The classes are small named tuples, so that they can be sent to Dask workers.
"""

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

    def space(self, rows: Rows, row_labels: Any = None, check: bool = False) -> Dense | Bits:
        """Like `RowConverter.space`, for valid rows that are converted already."""
        return self.zero_row._replace(query_rows=frozen(rows), db_rows=frozen(rows))

    def empty(self, n_rows: int) -> Rows:
        """An uninitialised array for converted rows."""
        row = self.zero_row.query_rows
        return np.empty((n_rows, row.shape[1]), row.dtype)

    @property
    def row_bytes(self) -> int:
        """The size of one row."""
        return int(self.zero_row.query_rows.nbytes)

    def source(self, rows: Rows) -> Source:
        """Wrap converted rows as a `Source`."""
        return Source.of_rows(self.space(rows), self.metric)


class RowConverter(NamedTuple):
    """Validates and converts chunks.

    The conversion depends on a chunk's dtype and never on its values, so all chunks of an input
    come out alike.
    """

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
        return array_space(rows, self.metric, check=False)


def check_same_bits(dtypes: list[str], name: str) -> None:
    """Refuse files of packed bits that have different dtypes, unless those are all unsigned.

    Promotion would copy the sign bit of an integer, or make a byte of a Boolean.
    """
    if len(dtypes) > 1 and not all(dtype.startswith("uint") for dtype in dtypes):
        raise TypeError(
            f"the files of {name} hold {' and '.join(dtypes)}, and a common type would change "
            "their bits; save all files in the same type"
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
    """All that a thread or a Dask worker needs to run a job on chunks."""

    work: Callable[..., Any]
    merge: Callable[[Any, Any], Any]
    shared: Any
    converter: RowConverter | RowTemplate
    check: bool
    queries_per_row: float  # each chunk gets a part of the query budget, in proportion to its rows

    @classmethod
    def of(
        cls, job: Job, converter: RowConverter | RowTemplate, *, check: bool, n_rows: int, run: Run
    ) -> "ChunkTask":
        """The task for one pass over `n_rows` rows, which may use all the run's queries."""
        return cls(job.work, job.merge, job.shared, converter, check, run.queries_left / n_rows)

    def apply(
        self,
        rows: NDArray[Any],
        start: int,
        argument: Any,
        stop: Any = None,
        row_labels: Any = None,
    ) -> PartialResult:
        """Run the job on one chunk, whose first row has the number `start`.

        `stop` is the calling run's stop flag. Errors name rows by `row_labels`, or else by number.
        """
        if row_labels is None:
            row_labels = range(start, start + len(rows))
        space = self.converter.space(rows, row_labels, self.check)
        run = Run.nested(stop, self.queries_per_row * len(rows))
        try:
            value = (
                None if argument is None else self.work(space, start, run, self.shared, argument)
            )
        except BudgetExhausted:
            return PartialResult(None, run.queries, finished=False)
        return PartialResult(value, run.queries, finished=True)

    def combine(self, *results: PartialResult) -> PartialResult:
        """Merge results in order. With no arguments, this gives the result of no chunks."""
        values = [result.value for result in results if result.value is not None]
        return PartialResult(
            value=reduce(self.merge, values) if values else None,
            queries=sum(result.queries for result in results),
            finished=all(result.finished for result in results),
        )
