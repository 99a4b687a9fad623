"""The map-reduce over the chunks of stored rows that makes up one pass."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

from numpy.typing import NDArray

from sublinear._support.run import BudgetExhausted, Run

from .conversion import RowConverter, RowTemplate

# Gives the argument for the chunk of rows from `start` up to `end`, or None to skip that chunk.
ForChunk = Callable[[int, int], Any]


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
