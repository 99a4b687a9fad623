"""Reads any array that can be sliced by rows, such as Zarr or a memory map, within a budget.

A pass divides the rows in three ways. A *stored chunk* is the unit that the array's library decodes
as a whole. A *span* is a range of whole stored chunks that one thread reads. A *batch* is the part
of a span that a job works on at once; it is what `Job` calls a chunk.
"""

import contextlib
import math
import mmap
import os
import threading
import zlib
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.typing import NDArray

from sublinear._data.containers.arrays import as_builtin_dtype, is_real_dtype
from sublinear._data.items.mistakes import refuse_misread_rows
from sublinear._data.items.rows import check_shape
from sublinear._data.items.source import Source
from sublinear._support.arrays import Indices, Rows, in_range
from sublinear._support.run import Run
from sublinear_kernels.distance.spaces import Bits, Dense

from .chunks import ChunkTask, ForChunk, Job, PartialResult, RowConverter, RowTemplate
from .files.npy import NpyPart
from .files.part import LEVEL_BYTES, import_pyarrow, next_rows

if TYPE_CHECKING:
    from .files.rows import FileRows

_MAX_BATCH_BYTES = 2**24
_ROW_OVERHEAD_BYTES = 40  # set aside in a batch for a job's own arrays, such as ids and ranks
_SMALL_CHUNK_BYTES = 2**19  # a stored chunk up to this size is accepted under any budget
_PAGE_BYTES = 2**22  # set aside for the pages that a Parquet reader holds beside its batch
_N_GUESSED_ROWS = 64  # from which mistakes in the input are guessed
_NOT_THREAD_SAFE = "netCDF4", "tables"  # libraries that crash if two threads read at once
_READ_LOCK = threading.RLock()

# A reference to a mapped file is a dict, which holds the path under this key. Such dicts are in
# users' pickles, so none of their keys or values may change.
MEMMAP_KEY = "memory map"
_MAX_PICKLED_BYTES = 2**24  # a map up to this size is pickled with its rows

# The spans of a pass, the rows of a batch, and how many spans the budget lets threads read at once.
PassPlan = tuple[list[tuple[int, int]], int, int]


class StoredRows:
    """`n` rows under a metric, in an array that has `shape` and `dtype` and can be sliced."""

    random_access = False  # whether single rows can be read cheaply, without a pass

    def __init__(self, array: Any, converter: RowConverter) -> None:
        self.converter = converter
        self.metric = converter.metric
        self.name = converter.name
        if any(size != size for size in array.shape):  # Dask gives an unknown size as NaN
            raise ValueError(
                f"{self.name} has chunks of unknown size; call its compute_chunk_sizes() first"
            )
        shape = tuple(map(int, array.shape))
        check_shape(shape, self.name)
        if not is_real_dtype(array.dtype):
            raise TypeError(f"{self.name} must hold real numbers, not {array.dtype}")
        self._array = array
        self.n = shape[0]
        self.n_columns = math.prod(shape[1:])
        self.shape = self.n, self.n_columns
        self._row_shape = shape[1:]
        self.dtype = self._decoded_dtype()
        # Zarr and HDF5 give the shape of a stored chunk. In other arrays, each row counts as one.
        chunks = getattr(array, "chunks", None)
        is_regular = isinstance(chunks, tuple) and chunks and isinstance(chunks[0], int)
        self._chunk_shape: tuple[int, ...] = array.chunks if is_regular else (1, *shape[1:])
        self.read_as(None)

    def read_as(self, dtype: np.dtype[Any] | None) -> None:
        """From now on, cast each batch to `dtype` before converting it. None means no cast."""
        self.converter = self.converter._replace(dtype=dtype)
        zero_row = np.zeros((1, self.n_columns), self.dtype)
        self.template = RowTemplate(self.converter.space(zero_row), self.metric)
        self.row_bytes = max(zero_row.nbytes, self.template.row_bytes)  # as stored, or as converted

    @cached_property
    def _first_rows(self) -> NDArray[Any]:
        """The first rows as they are stored, or none if they are invalid, which a pass reports."""
        with contextlib.suppress(TypeError, ValueError):
            rows = self.rows(np.arange(min(self.n, _N_GUESSED_ROWS))).reshape(-1, self.n_columns)
            self.converter.space(rows)
            return rows
        return np.empty((0, self.n_columns), self.dtype)

    def first_rows(self) -> Source:
        """A few rows for the guesses about a radius, or none if those rows are invalid."""
        return Source.of_rows(self.converter.space(self._first_rows, check=False), self.metric)

    def guess_from_first_rows(self) -> None:
        """Refuse the input if its first rows look as if they were meant for another metric."""

        def sample() -> tuple[Indices, NDArray[Any]]:
            return np.arange(len(self._first_rows)), self._first_rows

        refuse_misread_rows(sample, self.shape, self.dtype, self.metric, self.name)

    @property
    def array(self) -> Any:
        """The object to pickle, from which `as_stored` rebuilds this reader in any process."""
        return self._array

    def _decoded_dtype(self) -> np.dtype[Any]:
        """The declared dtype, unless slices come in another, as for packed netCDF variables."""
        declared = as_builtin_dtype(np.empty(0, self._array.dtype)).dtype
        try:
            empty = np.asarray(self._slice(slice(0, 0)))
        except Exception:  # not every store takes an empty slice
            return declared
        is_valid = empty.dtype.kind in "biuf" and empty.shape == (0, *self._row_shape)
        return empty.dtype if is_valid and not np.can_cast(empty.dtype, declared) else declared

    def _row_labels(self, ids: Sequence[int] | Indices) -> Any:
        """The names of these rows in error messages."""
        return ids

    def fits(self, memory: int) -> bool:
        """Whether the array, a converted copy and its codes all fit in `memory` bytes."""
        return 3 * self.n * self.row_bytes <= memory

    def load(self) -> Source:
        space = self.converter.space(self.read(0, self.n), self._row_labels(range(self.n)))
        return Source.of_rows(space, self.metric)

    def load_rows(self, ids: Indices) -> Source:
        """The rows of ascending `ids`. Only these are validated, and guessed from."""
        if not len(ids):
            return Source.of_rows(self.template.zero_row, self.metric)
        rows = self.rows(ids).reshape(len(ids), -1)
        space = self.converter.space(rows, ids)
        sample = ids[:_N_GUESSED_ROWS], rows[:_N_GUESSED_ROWS]
        refuse_misread_rows(lambda: sample, self.shape, rows.dtype, self.metric, self.name)
        return Source.of_rows(space, self.metric)

    def in_place(self) -> Rows | None:
        """All the rows, not validated, if they are memory-mapped and need no conversion."""
        mapped = self._mapped()
        if mapped is None or not mapped.flags.c_contiguous:
            return None
        first_row = self.converter.space(mapped[:1], check=False).query_rows
        if not np.shares_memory(first_row, mapped[:1]):  # the conversion makes a copy
            return None
        return self.converter.space(mapped, check=False).query_rows

    def _mapped(self) -> NDArray[Any] | None:
        """The whole array, if it can be memory-mapped."""
        return None

    def copy_to(self, out: Any, memory: int, run: Run) -> None:
        """Validate all rows, and write them, converted, to `out`, unless that is None."""

        def write(space: Dense | Bits, start: int, *_: Any) -> None:
            out[start : start + len(space.query_rows)] = space.query_rows

        is_one_chunk = self._chunk_shape[0] >= self.n > 1
        if out is not None and is_one_chunk and self.fits(memory):
            write(self.converter.space(self.read(0, self.n)), 0)
        else:  # `write` returns nothing, so `merge` is never called
            job = Job(write, merge=min, shared=None, for_chunk=lambda start, end: out)
            self.run_pass(job, check=True, memory=memory, run=run)

    @property
    def remote(self) -> bool:
        """Whether the chunks are computed on a Dask cluster."""
        return False

    def check_unchanged(self) -> None:
        """Raise if a file of `open_rows` has changed since it was opened."""

    def read(self, start: int, end: int) -> NDArray[Any]:
        """The rows from `start` up to `end`, as they are stored."""
        return self._read(start, end, slice(start, end), self._row_shape)

    def _slice(self, key: Any) -> Any:
        library = type(self._array).__module__.partition(".")[0]
        with _READ_LOCK if library in _NOT_THREAD_SAFE else contextlib.nullcontext():
            return self._array[key]

    def _read(self, start: int, end: int, key: Any, row_shape: tuple[int, ...]) -> NDArray[Any]:
        """`array[key]`, which must be the rows from `start` up to `end`, each of `row_shape`."""
        try:
            rows = self._slice(key)
        except Exception as error:
            raise ValueError(
                f"{self.name} cannot be read from row {start} to row {end - 1}, so it may be "
                f"truncated or damaged: {type(error).__name__}: {error}"
            ) from error
        if start < end and not len(rows):
            # The array is truncated, perhaps well before `start`. Find its first missing row.
            start = bisect_left(
                range(start), True, key=lambda i: not len(self._slice(slice(i, i + 1)))
            )
        return as_declared(rows, self.name, start, (end - start, *row_shape), self.dtype)

    def _read_by_columns(self, start: int, end: int) -> NDArray[Any]:
        """Like `read`, but in less memory: Zarr decodes all the chunks of a slice at once."""
        if self._chunk_shape[1:] >= self._row_shape:
            return self.read(start, end)
        rows = np.empty((end - start, *self._row_shape), self.dtype)
        chunk_width = self._chunk_shape[1]
        for first_column in range(0, rows.shape[1], chunk_width):
            columns = slice(first_column, first_column + chunk_width)
            key = slice(start, end), columns
            rows[:, columns] = self._read(start, end, key, rows[:, columns].shape[1:])
        return rows

    def rows(self, ids: Indices) -> NDArray[Any]:
        """The rows of ascending `ids`, as they are stored. The caller validates them."""
        chunk_height = self._chunk_shape[0]
        max_rows = max(1, _MAX_BATCH_BYTES // self.row_bytes)  # of one slice
        # One slice reads the ids in one stored chunk, or consecutive ids if each row is a chunk.
        max_chunk_step = 1 if chunk_height == 1 else 0
        ends_slice = np.diff(ids // chunk_height) > max_chunk_step
        ends_slice |= np.diff(ids // max_rows) > 0
        groups = np.split(ids, np.flatnonzero(ends_slice) + 1)
        read = self._read_by_columns if chunk_height > max_rows else self.read
        return np.concatenate([read(group[0], group[-1] + 1)[group - group[0]] for group in groups])

    def _batch_size(self, memory: int) -> int:
        batch_bytes = min(memory // 24, _MAX_BATCH_BYTES)
        return max(1, batch_bytes // (self.row_bytes + _ROW_OVERHEAD_BYTES))

    def run_pass(self, job: Job, check: bool, memory: int, run: Run) -> Any:
        """A job's merged result. With `check`, even the chunks that it skips are validated."""
        queries_per_row = run.queries_left / self.n
        task = ChunkTask(job.work, job.merge, job.shared, self.converter, check, queries_per_row)
        result = self._map_reduce(task, job.for_chunk, memory, run)
        run.charge(result.queries, result.finished)
        return result.value

    def _plan(self, memory: int) -> PassPlan:
        """Align the spans with the stored chunks, so that no two threads decode the same one."""
        chunk_bytes = math.prod(self._chunk_shape) * self._array.dtype.itemsize
        if chunk_bytes > _max_read_bytes(memory):
            raise ValueError(
                f"{self.name} is stored in chunks of shape {self._chunk_shape}, which are decoded "
                f"whole and need memory of at least {6 * chunk_bytes} bytes, not {memory}; "
                "raise memory, or store smaller chunks"
            )
        batch_size = self._batch_size(memory)
        chunk_height = self._chunk_shape[0]
        span_size = max(batch_size // chunk_height, 1) * chunk_height
        spans = [(start, min(start + span_size, self.n)) for start in range(0, self.n, span_size)]
        max_concurrent = max(1, memory // (8 * span_size * self.row_bytes))
        return spans, batch_size, max_concurrent

    def _batches(
        self, start: int, end: int, batch_size: int, memory: int
    ) -> Iterator[NDArray[Any]]:
        """A span in batches. If it is too large to hold, each read decodes its chunks again."""
        batches_per_read = max(_max_read_bytes(memory) // (batch_size * self.row_bytes), 1)
        read_size = batches_per_read * batch_size
        read = self.read if end - start <= read_size else self._read_by_columns
        for read_start in range(start, end, read_size):
            rows = read(read_start, min(read_start + read_size, end))
            for pos in range(0, len(rows), batch_size):
                yield rows[pos : pos + batch_size]
            del rows  # free these before the next read

    def _map_reduce(
        self, task: ChunkTask, for_chunk: ForChunk, memory: int, run: Run
    ) -> PartialResult:
        """Apply a task to every batch on the run's threads, and combine the results in order."""
        spans, batch_size, max_concurrent = self._plan(memory)

        def process_span(span: tuple[int, int]) -> PartialResult:
            start, end = span
            ranges = [range(i, min(i + batch_size, end)) for i in range(start, end, batch_size)]
            arguments = [for_chunk(ids.start, ids.stop) for ids in ranges]
            # A span is read from its start, so only the skipped batches at its end can go unread.
            while arguments and arguments[-1] is None and not task.check:
                arguments.pop()
            span_result = task.combine()
            batches = self._batches(start, end, batch_size, memory)
            for ids, argument in zip(ranges, arguments, strict=False):
                if run.stop[0]:
                    return span_result._replace(finished=False)
                labels = self._row_labels(ids)
                # The batch is not held in a variable, so that it is freed before the next is read.
                batch_result = task.apply(next(batches), ids.start, argument, run.stop, labels)
                span_result = task.combine(span_result, batch_result)
            return span_result

        # A round has several spans for each thread, to balance their load, if the budget allows.
        round_size = 4 * run.workers if run.workers <= max_concurrent else max_concurrent
        result = task.combine()
        for first in range(0, len(spans), round_size):
            results = run.map(process_span, spans[first : first + round_size], long=True)
            result = task.combine(result, *results)
        return result

    def take(self, ids: Indices, check: bool, memory: int, run: Run) -> NDArray[Any]:
        """The converted rows of ascending `ids`. With `check`, all `n` rows are validated."""
        if self.random_access and len(ids) and not check:
            return self.converter.space(self.rows(ids), check=False).query_rows
        job = Job(_take_rows, merge=list.__add__, shared=None, for_chunk=partial(in_range, ids))
        parts = self.run_pass(job, check, memory, run)
        return np.concatenate(parts) if parts else self.template.empty(0)


def _max_read_bytes(memory: int) -> int:
    """The most to decode at once: a sixth of the budget, as a decoder holds it four times over."""
    return max(memory // 6, _SMALL_CHUNK_BYTES)


def as_declared(
    chunk: Any, name: str, start: int, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> NDArray[Any]:
    """A chunk, from row `start` of the input `name`, as an array of the declared shape and type."""
    if np.ma.is_masked(chunk):
        row = start + np.argwhere(chunk.mask)[0, 0]
        raise ValueError(f"{name} has a masked value in row {row}")
    rows = np.asarray(chunk.todense() if hasattr(chunk, "todense") else chunk)
    if rows.ndim and len(rows) < shape[0]:
        raise ValueError(f"{name} is truncated: row {start + len(rows)} is missing")
    where = f"the chunk of {name} from row {start} to row {start + shape[0] - 1}"
    if rows.shape != shape:
        raise ValueError(f"{where} has shape {rows.shape}, but {name} declares {shape} for it")
    if rows.dtype == dtype:
        return rows
    if not is_real_dtype(rows.dtype):
        raise TypeError(f"{where} must hold real numbers, not {rows.dtype}")
    with np.errstate(all="ignore"):
        cast = rows.astype(dtype)
    if not (np.can_cast(rows.dtype, dtype) or np.array_equal(cast, rows, equal_nan=True)):
        raise ValueError(
            f"{where} holds {rows.dtype} values that its declared {dtype} cannot hold; "
            f"declare the right dtype, as with {name}.astype('{rows.dtype.name}')"
        )
    return cast


def _take_rows(space: Dense | Bits, start: int, run: Run, _: None, ids: Indices) -> list[Rows]:
    return [space.query_rows[ids - start]]


class MemmapReader(StoredRows):
    """Checks the file's length before each read, since reading past its end kills the process."""

    random_access = True

    @property
    def array(self) -> Any:
        """A reference to the file, or the rows if they are few or the file cannot restore them."""
        self._check_length()
        array = self._array
        is_copy_on_write = array.mode == "c"
        if array.nbytes > _MAX_PICKLED_BYTES and array.filename and not is_copy_on_write:
            # The string of an added dtype, such as bfloat16, says only how large it is.
            dtype = array.dtype.str if array.dtype == self.dtype else array.dtype
            reference = {
                MEMMAP_KEY: os.fspath(array.filename),
                "layout": (array.shape, dtype, self._file_offset(array.ctypes.data)),
                "strides": array.strides,
                "digest": _digest(array),
            }
            with contextlib.suppress(ValueError):  # the file has been deleted or replaced
                reopen_memmap(reference)
                return reference
        return np.asarray(array)

    def _mapped(self) -> NDArray[Any] | None:
        return self.read(0, self.n) if self._array.dtype == self.dtype else None

    def read(self, start: int, end: int) -> NDArray[Any]:
        return self.rows(slice(start, end))

    def rows(self, ids: Indices | slice) -> NDArray[Any]:
        self._check_length()
        return as_builtin_dtype(np.asarray(self._array)[ids])

    def _file_offset(self, address: int) -> int:
        """The offset in the file of the byte that is mapped at `address`."""
        # NumPy starts the mapping at the last multiple of the granularity up to `offset`.
        mapping_offset = self._array.offset - self._array.offset % mmap.ALLOCATIONGRANULARITY
        mapping_address = np.frombuffer(self._array._mmap, np.uint8).ctypes.data
        return address - mapping_address + mapping_offset

    def _check_length(self) -> None:
        """Raise if the map is closed, or if the file no longer holds all the rows."""
        array = self._array
        if array._mmap.closed:
            raise ValueError(f"{self.name} is a memory map that has been closed")
        if array.size and self._file_offset(byte_bounds(array)[1]) > array._mmap.size():
            first_row_end = self._file_offset(byte_bounds(array[:1])[1])
            bytes_after_first_row = array._mmap.size() - first_row_end
            row = max(0, bytes_after_first_row // abs(array.strides[0]) + 1)
            raise ValueError(
                f"{self.name} is truncated: the file {array.filename} ends in row {row}"
            )


def reopen_memmap(reference: dict[str, Any]) -> Any:
    """Map the file of a reference from `MemmapReader.array` again, read-only."""
    path = reference[MEMMAP_KEY]
    shape, dtype, offset = reference["layout"]
    try:
        file: Any = np.memmap(path, mode="r")
        view: Any = np.ndarray(shape, dtype, file, offset=offset, strides=reference["strides"])
        array = view.view(np.memmap)
        if _digest(array) != reference["digest"]:
            raise ValueError("its rows have changed")
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(
            f"this pickle needs the memory-mapped file {path} as it was, at that path: {error}"
        ) from error
    vars(array).update(vars(file))  # the view lacks `_mmap`, `filename`, `offset` and `mode`
    return array


def _digest(array: NDArray[Any]) -> int:
    """A checksum, which survives copying the file. Users' pickles hold it: keep the formula."""
    ids = np.linspace(0, len(array) - 1, 64).astype(int)
    return zlib.crc32(np.asarray(array)[ids].tobytes())


class FileReader(StoredRows):
    """Reads the `FileRows` of `open_rows`. Each thread streams its own row groups in batches."""

    def __init__(self, files: "FileRows", converter: RowConverter) -> None:
        converter.check_same_bits(files._dtypes)
        super().__init__(files, converter)
        self._files = files
        self.random_access = all(part.random_access for part in files._parts)

    def check_unchanged(self) -> None:
        self._files._check_unchanged(always_checksum=True)

    def _row_labels(self, ids: Sequence[int] | Indices) -> Any:
        return _RowLabels(self._files, ids)

    def _mapped(self) -> NDArray[Any] | None:
        first, *others = self._files._parts
        return first.mapped() if isinstance(first, NpyPart) and not others else None

    def read(self, start: int, end: int) -> NDArray[Any]:
        return self._files[start:end]

    def rows(self, ids: Indices) -> NDArray[Any]:
        rows = self._files._take(ids)
        # The caller validates the rows too, but its errors could not name the file.
        self.converter.space(rows, self._row_labels(ids))
        return rows

    def _plan(self, memory: int) -> PassPlan:
        """Allow as many threads as fit in three quarters of the budget, at four batches each."""
        level_bytes = 0 if self.random_access else LEVEL_BYTES * self._files.shape[1]
        decoded_row_bytes = self.row_bytes + level_bytes
        batch_size = max(1, self._batch_size(memory) * self.row_bytes // decoded_row_bytes)
        page_bytes = _PAGE_BYTES if level_bytes else 0
        thread_bytes = 4 * batch_size * decoded_row_bytes + page_bytes
        max_concurrent = max(1, 3 * memory // 4 // thread_bytes)
        return self._files._spans(batch_size), batch_size, max_concurrent

    def _batches(
        self, start: int, end: int, batch_size: int, memory: int
    ) -> Iterator[NDArray[Any]]:
        """The files' own batches also end with each row group, so short ones are joined."""
        batches = self._files._batches(start, end, batch_size)
        for batch_start in range(start, end, batch_size):
            yield next_rows(batches, min(batch_size, end - batch_start), self.n_columns, self.dtype)

    def copy_to(self, out: Any, memory: int, run: Run) -> None:
        super().copy_to(out, memory, run)
        if not self.random_access:  # Arrow's pool keeps freed buffers, which NumPy cannot reuse
            import_pyarrow().default_memory_pool().release_unused()


@dataclass
class _RowLabels:
    """Labels for error messages, made on demand: a row's number, its file and its number there."""

    files: "FileRows"
    ids: Sequence[int] | Indices

    def __getitem__(self, pos: int) -> str:
        path, row = self.files.locate(self.ids[pos])
        return f"{self.ids[pos]} (row {row} of {path})"
