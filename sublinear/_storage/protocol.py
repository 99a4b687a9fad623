"""What a stored array offers, and what a pass over it is."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from sublinear._data.items.metrics import Metric
from sublinear._data.items.source import Source
from sublinear._support.arrays import Indices, Rows
from sublinear._support.run import BudgetSpent, Run
from sublinear_kernels.distance.spaces import Bits, Dense

from .conversion import RowConverter, RowForm

ForChunk = Callable[[int, int], Any]


class Job(NamedTuple):
    """One pass. `work(space, start, run, shared, argument)` sees each chunk, and `merge` joins two
    results. `for_chunk(start, end)` gives a chunk's argument, or None to skip the chunk."""

    work: Callable[..., Any]
    merge: Callable[[Any, Any], Any]
    shared: Any
    for_chunk: ForChunk


class StoredRows(Protocol):
    """`n` rows under a metric, which need not fit in memory."""

    n: int
    metric: Metric
    blank: Dense | Bits  # one row of zeros, in the form that kernels read
    form: RowForm
    row_bytes: int
    random_access: bool  # whether single rows are cheap to read

    @property
    def array(self) -> Any:
        """What to pickle: `as_stored` makes the same rows of it, in any process."""

    def warn_if_first_rows_misread(self) -> None:
        """Warn of numbers that a metric on sets or bits would misread."""

    def fits(self, memory: int) -> bool:
        """Whether it is better to `load` it."""

    def load(self) -> Source:
        """All the rows, checked and in memory."""

    def rows(self, ids: Indices) -> NDArray[Any]:
        """The rows of ascending `ids`, as they are stored. The caller checks them."""

    def take(self, ids: Indices, check: bool, memory: int, run: Run) -> Rows:
        """The rows of ascending `ids`, as kernels read them. `check` validates all rows."""

    def by_row(self, values: NDArray[Any]) -> ForChunk:
        """Hands each chunk its part of `values`, in pass after pass."""

    def run_pass(self, job: Job, check: bool, memory: int, run: Run) -> Any:
        """One pass, in storage order. With `check`, it reads and validates every row."""


class Outcome(NamedTuple):
    """What a pass has found so far."""

    result: Any  # None if all chunks were skipped
    queries: int
    finished: bool


class ChunkTask(NamedTuple):
    """All that is needed to do a job on chunks, here or on another machine."""

    work: Callable[..., Any]
    merge: Callable[[Any, Any], Any]
    shared: Any
    reading: RowConverter
    check: bool
    queries_left: float  # queries for each row

    def on(
        self, rows: NDArray[Any], start: int, argument: Any, stop: Any = None, names: Any = None
    ) -> Outcome:
        """Do the job on the rows from `start` on. Errors call them by `names`, or by number."""
        names = range(start, start + len(rows)) if names is None else names
        space = self.reading.space(rows, names, self.check)
        run = Run.inside(stop, self.queries_left * len(rows))
        try:
            result = (
                None if argument is None else self.work(space, start, run, self.shared, argument)
            )
        except BudgetSpent:
            return Outcome(None, run.queries, False)
        return Outcome(result, run.queries, True)

    def join(self, *outcomes: Outcome) -> Outcome:
        """Merge outcomes, in order."""
        results = [outcome.result for outcome in outcomes if outcome.result is not None]
        return Outcome(
            reduce(self.merge, results) if results else None,
            sum(outcome.queries for outcome in outcomes),
            all(outcome.finished for outcome in outcomes),
        )
