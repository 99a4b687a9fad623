"""Arrays that are read in chunks of rows: memory maps, Zarr, HDF5 and their like."""

import mmap
from bisect import bisect_left
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._input.items.metrics import Metric
from sublinear._input.items.rows import array_space, check_shape
from sublinear._input.items.source import Source
from sublinear._support.arrays import Indices
from sublinear._support.run import Run
from sublinear._support.sorted_sets import among
from sublinear_kernels.distance.spaces import Bits, Dense

from .protocol import ChunkTask, ForChunk, Job, Outcome

_LARGEST_CHUNK = 2**24


class Sliced:
    """An array that slices by rows."""

    random_access = False  # whether single rows are cheap to read

    def __init__(self, array: Any, metric: Metric) -> None:
        if any(size != size for size in array.shape):
            raise ValueError("X has chunks of unknown size; call X.compute_chunk_sizes() first")
        shape = tuple(map(int, array.shape))
        check_shape(shape)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"X must hold real numbers, not {array.dtype}")
        self.array, self.metric, self.n = array, metric, shape[0]
        blank = np.zeros((1, shape[1] if len(shape) == 2 else 1), array.dtype)
        self.blank = array_space(blank, metric)  # the form that kernels read
        self.row_bytes = max(blank.nbytes, self.blank.left.nbytes)

    def fits(self, memory: int) -> bool:
        """Whether the array, a converted copy and its codes all fit."""
        return 3 * self.n * self.row_bytes <= memory

    def load(self) -> Source:
        """The whole array, in memory."""
        rows = self.read(0, self.n)
        space = array_space(rows[:, None] if rows.ndim == 1 else rows, self.metric)
        return Source.of_rows(space, self.metric)

    def read(self, start: int, end: int) -> NDArray[Any]:
        """Some consecutive rows."""
        try:
            rows = self.array[start:end]
        except Exception as error:
            raise unreadable(*self._first_unreadable(start, end), error) from error
        if start < end and not len(rows):  # the data may end well before `start`
            start = bisect_left(range(start), True, key=lambda i: not len(self.array[i : i + 1]))
        return whole_rows(rows, start, end)

    def rows(self, ids: Indices) -> NDArray[Any]:
        """The rows of ascending `ids`, unchecked. Others are read only within a stored chunk."""
        unit = self._stored_rows()
        apart = np.diff(ids // unit) > (unit == 1)
        runs = np.split(ids, np.flatnonzero(apart) + 1)
        return np.concatenate([self.read(run[0], run[-1] + 1)[run - run[0]] for run in runs])

    def _first_unreadable(self, start: int, end: int) -> tuple[int, int]:
        step = self._stored_rows()
        for at in range(start // step * step, end, step) if step > 1 else ():
            try:
                self.array[at : min(at + step, self.n)]
            except Exception:
                return at, min(at + step, self.n)
        return start, end

    def _stored_rows(self) -> int:
        chunks = getattr(self.array, "chunks", None)
        return chunks[0] if chunks and isinstance(chunks[0], int) else 1

    def chunk_rows(self, memory: int) -> int:
        """The rows to work on at once."""
        return max(1, min(memory // 24, _LARGEST_CHUNK) // (self.row_bytes + 40))

    def by_row(self, values: NDArray[Any]) -> ForChunk:
        """Hands each chunk its part of `values`, in pass after pass."""
        return lambda start, end: values[start:end]

    def sweep(self, job: Job, check: bool, memory: int, run: Run) -> Any:
        """One pass, in storage order. With `check`, it reads and validates every row."""
        task = ChunkTask(*job[:3], self.metric, check, run.allowance / self.n)
        outcome = self._sweep(task, job.for_chunk, memory, run)
        run.charge(outcome.queries, outcome.finished)
        return outcome.result

    def _sweep(self, task: ChunkTask, for_chunk: ForChunk, memory: int, run: Run) -> Outcome:
        step, unit = self.chunk_rows(memory), self._stored_rows()
        span = max(step // unit, 1) * unit  # a stored chunk is decompressed only once

        def visit(start: int) -> Outcome:
            end = min(start + span, self.n)
            parts = [(at, for_chunk(at, min(at + step, end))) for at in range(start, end, step)]
            if not task.check and all(given is None for _, given in parts):
                return task.join()
            rows = self.read(start, end)
            return task.join(
                *(task.on(rows[at - start :][:step], at, given, run.stop) for at, given in parts)
            )

        starts, outcome = range(0, self.n, span), task.join()
        at_once = max(1, memory // (8 * span * self.row_bytes))
        wave = 4 * run.workers if run.workers <= at_once else at_once
        for at in range(0, len(starts), wave):
            outcome = task.join(outcome, *run.map(visit, starts[at : at + wave], long=True))
        return outcome

    def take(self, ids: Indices, check: bool, memory: int, run: Run) -> NDArray[Any]:
        """The rows of ascending `ids`, as kernels read them. Only these rows must be valid."""
        job = Job(_pick, list.__add__, None, lambda start, end: among(ids, start, end))
        parts = self.sweep(job, check, memory, run)
        return np.concatenate(parts) if parts else self.blank.left[:0]


class Mapped(Sliced):
    """A `numpy.memmap`. Touching a page beyond the file's end would kill the process."""

    random_access = True

    def read(self, start: int, end: int) -> NDArray[Any]:
        self._check_length()
        return np.asarray(self.array[start:end])

    def rows(self, ids: Indices) -> NDArray[Any]:
        self._check_length()
        return np.asarray(self.array)[ids]

    def take(self, ids: Indices, check: bool, memory: int, run: Run) -> NDArray[Any]:
        if check or not len(ids):
            return super().take(ids, check, memory, run)
        return array_space(self.rows(ids).reshape(len(ids), -1), self.metric, check=False).left

    def _check_length(self) -> None:
        array, mapping = self.array, self.array._mmap
        if mapping.closed:
            raise ValueError("X is a memory map that has been closed")
        if array.size == 0:
            return
        mapped_at = array.offset - array.offset % mmap.ALLOCATIONGRANULARITY
        file_end = np.frombuffer(mapping, np.uint8).ctypes.data + mapping.size() - mapped_at
        if np.lib.array_utils.byte_bounds(array)[1] > file_end:
            first_row_end = np.lib.array_utils.byte_bounds(array[:1])[1]
            row = max(0, (file_end - first_row_end) // abs(array.strides[0]) + 1)
            raise ValueError(f"X is truncated: the file {array.filename} ends in row {row}")


def whole_rows(rows: Any, start: int, end: int) -> NDArray[Any]:
    """The rows as an array, if all of them came."""
    if len(rows) != end - start:
        raise ValueError(f"X is truncated: row {start + len(rows)} is missing")
    if np.ma.is_masked(rows):
        raise ValueError(f"X has a masked value in row {start + np.argwhere(rows.mask)[0, 0]}")
    return np.asarray(rows)


def unreadable(start: int, end: int, error: Exception) -> ValueError:
    """The error for rows that the storage could not deliver."""
    return ValueError(
        f"X cannot be read from row {start} to row {end - 1}, so it may be truncated or damaged: "
        f"{type(error).__name__}: {error}"
    )


def _pick(
    space: Dense | Bits, start: int, run: Run, shared: None, ids: Indices
) -> list[NDArray[Any]]:
    return [space.left[ids - start]]
