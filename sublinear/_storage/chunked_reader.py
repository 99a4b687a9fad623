"""Arrays that are read in chunks of rows: Zarr, HDF5 and their like."""

import contextlib
import math
import threading
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.diagnostics import warn_if_misread_values
from sublinear._data.items.rows import check_shape
from sublinear._data.items.source import Source
from sublinear._support.arrays import Indices, Rows
from sublinear._support.checks import DEFAULT_MEMORY
from sublinear._support.run import Run
from sublinear._support.sorted_sets import among
from sublinear_kernels.distance.spaces import Bits, Dense

from .conversion import RowConverter, RowForm
from .protocol import ChunkTask, ForChunk, Job, Outcome

T = TypeVar("T")

_LARGEST_CHUNK = 2**24
_SMALL_CHUNK = 2**19  # bytes of a stored chunk that any budget may be overrun for
_UNSAFE = "netCDF4", "tables"  # libraries that crash if two threads read at once
_ONE_AT_A_TIME = threading.RLock()


class Plan(NamedTuple):
    """How a pass is cut up."""

    spans: list[tuple[int, int]]  # each is read by one thread
    step: int  # the rows to work on at once
    at_once: int  # the spans that memory has room for


class ChunkedReader:
    """An array that slices by rows."""

    random_access = False  # whether single rows are cheap to read

    def __init__(self, array: Any, reading: RowConverter) -> None:
        self.reading, self.metric, self.name = reading, reading.metric, reading.name
        if any(size != size for size in array.shape):
            raise ValueError(
                f"{self.name} has chunks of unknown size; call its compute_chunk_sizes() first"
            )
        shape = tuple(map(int, array.shape))
        check_shape(shape, self.name)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{self.name} must hold real numbers, not {array.dtype}")
        self._array, self.n, self.columns = array, shape[0], math.prod(shape[1:])
        self._row_shape = shape[1:]
        self.dtype = self._yielded_dtype()
        chunks = getattr(array, "chunks", None)
        regular = isinstance(chunks, tuple) and chunks and isinstance(chunks[0], int)
        self._chunk: tuple[int, ...] = array.chunks if regular else (1, *shape[1:])
        self.read_as(None)

    def read_as(self, dtype: np.dtype[Any] | None) -> None:
        """Convert each chunk to this type, or to none, before kernels get it."""
        self.reading = self.reading._replace(dtype=dtype)
        blank = np.zeros((1, self.columns), self.dtype)
        self.blank = self.reading.space(blank)  # the form that kernels read
        self.form = RowForm(self.blank, self.metric)
        self.row_bytes = max(blank.nbytes, self.blank.query_rows.nbytes)

    def warn_if_first_rows_misread(self) -> None:
        """Warn of numbers that a metric on sets or bits would misread."""
        suspect = self.metric.rows == "sets" or (
            self.metric.rows == "packed" and self.dtype.kind == "i"
        )
        if suspect and self.n and self.dtype != bool:
            with contextlib.suppress(ValueError):  # the first pass will report damage
                warn_if_misread_values(
                    self.rows(np.arange(min(self.n, 64))), self.metric, self.name
                )

    @property
    def array(self) -> Any:
        """What to pickle."""
        return self._array

    def _yielded_dtype(self) -> np.dtype[Any]:
        """The declared type, unless the array unpacks its numbers into another, as netCDF does."""
        declared = self._array.dtype
        try:
            none = np.asarray(self._slice(slice(0, 0)))
        except Exception:  # not every store takes an empty slice
            return declared
        telling = none.dtype.kind in "biuf" and none.shape == (0, *self._row_shape)
        return none.dtype if telling and not np.can_cast(none.dtype, declared) else declared

    def _names(self, ids: Sequence[int] | Indices) -> Any:
        """What errors call these rows."""
        return ids

    def fits(self, memory: int) -> bool:
        """Whether the array, a converted copy and its codes all fit."""
        return 3 * self.n * self.row_bytes <= memory

    def load(self) -> Source:
        """The whole array, in memory."""
        space = self.reading.space(self.read(0, self.n), self._names(range(self.n)))
        return Source.of_rows(space, self.metric)

    def in_place(self) -> Rows | None:
        """All the rows, unchecked, if kernels can read them where they lie."""
        if (whole := self._mapped()) is None or not whole.flags.c_contiguous:
            return None
        if not np.shares_memory(self.reading.space(whole[:1], check=False).query_rows, whole[:1]):
            return None
        return self.reading.space(whole, check=False).query_rows

    def _mapped(self) -> NDArray[Any] | None:
        """The whole array, if that costs no memory."""
        return None

    def copy_to(self, out: Any, at: int, memory: int, run: Run) -> None:
        """Check all rows, and write them as kernels read them to `out`, if any, from `at` on."""
        if out is not None and self._chunk[0] >= self.n > 1 and self.fits(memory):  # one chunk
            out[at : at + self.n] = self.reading.space(self.read(0, self.n)).query_rows
            return
        self.run_pass(Job(_write, min, at, lambda start, end: out), True, memory, run)

    @property
    def remote(self) -> bool:
        """Whether the chunks are computed on a cluster."""
        return False

    def lazy_rows(self, run: Run) -> list[tuple[int, int, Any]]:
        """For Dask, chunks of checked rows as kernels read them, each after its start and end."""
        from .dask_client import sent_rows

        rows = np.empty((self.n, self.blank.query_rows.shape[1]), self.blank.query_rows.dtype)
        self.copy_to(rows, 0, DEFAULT_MEMORY, run)
        return sent_rows(rows)

    def blaming(self) -> contextlib.AbstractContextManager[None]:
        """A block that computes `lazy_rows`, and whose errors name a chunk that is unreadable."""
        return contextlib.nullcontext()

    def read(self, start: int, end: int) -> NDArray[Any]:
        """Some consecutive rows."""
        return self._read(start, end, slice(start, end), self._row_shape)

    def _slice(self, key: Any) -> Any:
        unsafe = type(self._array).__module__.partition(".")[0] in _UNSAFE
        with _ONE_AT_A_TIME if unsafe else contextlib.nullcontext():
            return self._array[key]

    def _read(self, start: int, end: int, key: Any, row_shape: tuple[int, ...]) -> NDArray[Any]:
        try:
            rows = self._slice(key)
        except Exception as error:
            raise unreadable(self.name, *self._first_unreadable(start, end), error) from error
        if start < end and not len(rows):  # the data may end well before `start`
            start = bisect_left(
                range(start), True, key=lambda i: not len(self._slice(slice(i, i + 1)))
            )
        return as_declared(rows, self.name, start, (end - start, *row_shape), self.dtype)

    def _read_sparingly(self, start: int, end: int) -> NDArray[Any]:
        """`read`, one stored chunk at a time. Zarr would decode all that lie side by side."""
        if self._chunk[1:] >= self._row_shape:
            return self.read(start, end)
        rows = np.empty((end - start, *self._row_shape), self.dtype)
        for at in range(0, rows.shape[1], self._chunk[1]):
            columns = slice(at, at + self._chunk[1])
            key = slice(start, end), columns
            rows[:, columns] = self._read(start, end, key, rows[:, columns].shape[1:])
        return rows

    def rows(self, ids: Indices) -> NDArray[Any]:
        """The rows of ascending `ids`, unchecked. Others are read only within a stored chunk."""
        unit, most = self._chunk[0], max(1, _LARGEST_CHUNK // self.row_bytes)
        apart = (np.diff(ids // unit) > (unit == 1)) | (np.diff(ids // most) > 0)
        read = self._read_sparingly if unit > most else self.read
        runs = np.split(ids, np.flatnonzero(apart) + 1)
        return np.concatenate([read(run[0], run[-1] + 1)[run - run[0]] for run in runs])

    def _first_unreadable(self, start: int, end: int) -> tuple[int, int]:
        step = self._chunk[0]
        for at in range(start // step * step, end, step) if step > 1 else ():
            try:
                self._slice(slice(at, min(at + step, self.n)))
            except Exception:
                return at, min(at + step, self.n)
        return start, end

    def chunk_rows(self, memory: int) -> int:
        """The rows to work on at once."""
        return max(1, min(memory // 24, _LARGEST_CHUNK) // (self.row_bytes + 40))

    def by_row(self, values: NDArray[Any]) -> ForChunk:
        """Hands each chunk its part of `values`, in pass after pass."""
        return lambda start, end: values[start:end]

    def run_pass(self, job: Job, check: bool, memory: int, run: Run) -> Any:
        """One pass, in storage order. With `check`, it reads and validates every row."""
        task = ChunkTask(*job[:3], self.reading, check, run.queries_left / self.n)
        outcome = self._run_pass(task, job.for_chunk, memory, run)
        run.charge(outcome.queries, outcome.finished)
        return outcome.result

    def _plan(self, memory: int) -> Plan:
        """Spans of whole stored chunks, each of which is then decoded only once."""
        chunk_bytes = math.prod(self._chunk) * self._array.dtype.itemsize
        if chunk_bytes > max(memory // 6, _SMALL_CHUNK):  # a decoder holds it four times over
            raise ValueError(
                f"{self.name} is stored in chunks of shape {self._chunk}, which are decoded whole "
                f"and need memory of at least {6 * chunk_bytes} bytes, not {memory}; raise memory, "
                "or store smaller chunks"
            )
        step, unit = self.chunk_rows(memory), self._chunk[0]
        span = max(step // unit, 1) * unit
        spans = [(at, min(at + span, self.n)) for at in range(0, self.n, span)]
        return Plan(spans, step, max(1, memory // (8 * span * self.row_bytes)))

    def _pieces(self, start: int, end: int, step: int, memory: int) -> Iterator[NDArray[Any]]:
        """A span, `step` rows at a time. If it is too large to hold, it is decoded repeatedly."""
        most = max(max(memory // 6, _SMALL_CHUNK) // (step * self.row_bytes), 1) * step
        read = self.read if end - start <= most else self._read_sparingly
        for low in range(start, end, most):
            rows = read(low, min(low + most, end))
            for at in range(0, len(rows), step):
                yield rows[at : at + step]
            del rows

    def _run_pass(self, task: ChunkTask, for_chunk: ForChunk, memory: int, run: Run) -> Outcome:
        spans, step, at_once = self._plan(memory)

        def visit(span: tuple[int, int]) -> Outcome:
            parts = [range(at, min(at + step, span[1])) for at in range(*span, step)]
            asked = [(ids, for_chunk(ids.start, ids.stop)) for ids in parts]
            while asked and asked[-1][1] is None and not task.check:
                asked.pop()
            outcome, pieces = task.join(), self._pieces(*span, step, memory)
            for ids, given in asked:
                if run.stop[0]:
                    return outcome._replace(finished=False)
                found = task.on(next(pieces), ids.start, given, run.stop, self._names(ids))
                outcome = task.join(outcome, found)
            return outcome

        outcome = task.join()
        for wave in in_waves(visit, spans, at_once, run):
            outcome = task.join(outcome, *wave)
        return outcome

    def take(self, ids: Indices, check: bool, memory: int, run: Run) -> NDArray[Any]:
        """The rows of ascending `ids`, as kernels read them. Only these rows must be valid."""
        job = Job(_pick, list.__add__, None, lambda start, end: among(ids, start, end))
        parts = self.run_pass(job, check, memory, run)
        return np.concatenate(parts) if parts else self.blank.query_rows[:0]


def in_waves(
    task: Callable[[Any], T], items: Sequence[Any], at_once: int, run: Run
) -> Iterator[list[T]]:
    """Apply `task` on the run's threads, to no more than `at_once` items at a time."""
    wave = 4 * run.workers if run.workers <= at_once else at_once
    for at in range(0, len(items), wave):
        yield run.map(task, items[at : at + wave], long=True)


def as_declared(
    chunk: Any, name: str, start: int, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> NDArray[Any]:
    """The chunk at row `start` in the shape and type that were promised, with no value changed."""
    if np.ma.is_masked(chunk):
        raise ValueError(
            f"{name} has a masked value in row {start + np.argwhere(chunk.mask)[0, 0]}"
        )
    rows = np.asarray(chunk.todense() if hasattr(chunk, "todense") else chunk)
    if rows.ndim and len(rows) < shape[0]:
        raise ValueError(f"{name} is truncated: row {start + len(rows)} is missing")
    where = f"the chunk of {name} from row {start} to row {start + shape[0] - 1}"
    if rows.shape != shape:
        raise ValueError(f"{where} has shape {rows.shape}, but {name} declares {shape} for it")
    if rows.dtype == dtype:
        return rows
    if rows.dtype.kind not in "biuf":
        raise TypeError(f"{where} must hold real numbers, not {rows.dtype}")
    with np.errstate(all="ignore"):
        cast = rows.astype(dtype)
    if not (np.can_cast(rows.dtype, dtype) or np.array_equal(cast, rows, equal_nan=True)):
        raise ValueError(
            f"{where} holds {rows.dtype} values that its declared {dtype} cannot hold; "
            f"declare the right dtype, as with {name}.astype('{rows.dtype.name}')"
        )
    return cast


def unreadable(name: str, start: int, end: int, error: Exception) -> ValueError:
    """The error for rows that the storage could not deliver."""
    return ValueError(
        f"{name} cannot be read from row {start} to row {end - 1}, so it may be truncated or "
        f"damaged: {type(error).__name__}: {error}"
    )


def _write(space: Dense | Bits, start: int, run: Run, at: int, out: Any) -> None:
    out[at + start : at + start + len(space.query_rows)] = space.query_rows


def _pick(
    space: Dense | Bits, start: int, run: Run, shared: None, ids: Indices
) -> list[NDArray[Any]]:
    return [space.query_rows[ids - start]]
