"""Reads a `dask.array`. A pass is a map over its chunks and a tree reduction, which Dask runs.

Here a *block* is one cell of Dask's chunk grid, and a *chunk* is a range of whole rows: all the
blocks that lie side by side.
"""

import pickle
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import cloudpickle
import dask
import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import as_builtin_dtype
from sublinear._data.containers.frames import is_instance
from sublinear._support.arrays import Indices, in_range
from sublinear._support.checks import DEFAULT_MEMORY
from sublinear._support.run import Run

from .chunks import ChunkTask, ForChunk, PartialResult, RowConverter
from .stored import StoredRows, as_declared

_GRAPH_BYTES = 2**21  # of data in one task graph, well below the 10 MB at which Dask warns
_CHUNK_BYTES = 2**24  # of the chunks into which rows in memory are divided
_FAN_IN = 8  # the results that one task of the reduction combines
_FILES_NAME = re.compile(r"open-rows-([\w+]+)-\w+")  # of `FileRows.to_dask()`, with the dtypes


class Opaque:
    """Wraps a task's argument, so that Dask neither searches it for keys nor hashes it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def current_client() -> Any:
    """The `distributed.Client` that is Dask's current scheduler, or None."""
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if is_instance(client, "distributed", "Client") else None


def to_delayed(values: list[Any]) -> list[Any]:
    """Turn each value into a delayed `Opaque`, which is tied to the current client.

    On a cluster, the pickled values are persisted in pieces, so that no task graph is large. The
    pieces are tasks and not scattered data, so that Dask can recompute them if a worker dies.
    """
    if current_client() is None:
        return [dask.delayed(_identity)(Opaque(value)) for value in values]
    pieces: list[Any] = []
    pending = []  # the pieces that are not persisted yet
    pending_bytes = 0
    offsets = [0]  # value i has the pieces from `offsets[i]` up to `offsets[i + 1]`
    for pickled in map(cloudpickle.dumps, values):
        for start in range(0, len(pickled), _GRAPH_BYTES):
            piece = pickled[start : start + _GRAPH_BYTES]
            pending.append(dask.delayed(_identity)(Opaque(piece)))
            pending_bytes += len(piece)
            if pending_bytes >= _GRAPH_BYTES:
                pieces += dask.persist(*pending)
                pending = []
                pending_bytes = 0
        offsets.append(len(pieces) + len(pending))
    pieces += pending
    return [dask.delayed(_unpickle)(*pieces[start:end]) for start, end in pairwise(offsets)]


def delayed_rows(stored: StoredRows, run: Run) -> list[tuple[int, int, Any]]:
    """The validated and converted rows of any reader, as `(start, end, delayed chunk)`."""
    if isinstance(stored, DaskReader):
        converter = Opaque(stored.converter)
        return [
            (start, end, dask.delayed(_convert)(converter, rows, start))
            for start, end, rows in stored.chunks(stored.spans)
        ]
    rows = stored.template.empty(stored.n)
    stored.copy_to(rows, DEFAULT_MEMORY, run)
    chunk_height = max(1, _CHUNK_BYTES // rows[0].nbytes)
    spans = list(pairwise([*range(0, len(rows), chunk_height), len(rows)]))
    chunks = to_delayed([rows[start:end] for start, end in spans])
    return [(start, end, chunk.value) for (start, end), chunk in zip(spans, chunks, strict=True)]


def _identity(value: Opaque) -> Opaque:
    return value


def _unpickle(*pieces: Opaque) -> Opaque:
    return Opaque(pickle.loads(b"".join(piece.value for piece in pieces)))


class DaskReader(StoredRows):
    """Runs each job where Dask computes the chunks, so that only its results reach the client."""

    def __init__(self, array: Any, converter: RowConverter) -> None:
        if files := _FILES_NAME.fullmatch(array.name):
            converter.check_same_bits(files[1].split("+"))
        super().__init__(array, converter)
        spans = enumerate(pairwise(np.cumsum([0, *array.chunks[0]]).tolist()))
        # Maps each chunk that has rows to its row of blocks.
        self.spans = {(start, end): k for k, (start, end) in spans if start < end}

    def _decoded_dtype(self) -> np.dtype[Any]:
        return as_builtin_dtype(np.empty(0, self._array.dtype)).dtype

    @property
    def remote(self) -> bool:
        return current_client() is not None

    def fits(self, memory: int) -> bool:
        """A Dask array is never loaded whole, unless it is empty."""
        return self.n == 0

    def read(self, start: int, end: int) -> NDArray[Any]:
        return self.rows(np.arange(start, end))

    def rows(self, ids: Indices) -> NDArray[Any]:
        inputs = self._task_inputs(partial(in_range, ids), all_chunks=False)
        tasks = [dask.delayed(_take_rows)(rows, start, row_ids) for rows, start, row_ids in inputs]
        parts = self._compute(dask.delayed(tasks))
        return np.concatenate([np.empty((0, *self._row_shape), self.dtype), *parts])

    def copy_to(self, out: Any, memory: int, run: Run) -> None:
        """Workers cannot write to `out`, so fetch the chunks, a quarter of `memory` at a time."""
        chunks = delayed_rows(self, run)
        max_chunk_bytes = max(self._array.chunks[0]) * self.row_bytes
        round_size = max(1, memory // (4 * max_chunk_bytes))
        for first in range(0, len(chunks), round_size):
            starts, ends, lazy = zip(*chunks[first : first + round_size], strict=True)
            computed = self._compute(dask.delayed(list(lazy)))
            for start, end in zip(starts, ends, strict=True):
                out[start:end] = computed.pop(0)  # frees each once it is copied

    def chunks(self, spans: Iterable[tuple[int, int]]) -> Iterator[tuple[int, int, Any]]:
        """Yield `(start, end, delayed rows)` for some of the `spans`."""
        row_shapes = [(width,) for width in self._array.chunks[1]] if self._row_shape else [()]
        grid = self._array.to_delayed().reshape(self._array.numblocks[0], -1)
        for start, end in spans:
            block_shapes = [(end - start, *row_shape) for row_shape in row_shapes]
            declared = Opaque((self.name, start, block_shapes, self.dtype))
            yield start, end, dask.delayed(_assemble)(declared, *grid[self.spans[start, end]])

    def _task_inputs(self, for_chunk: ForChunk, all_chunks: bool) -> Iterator[tuple[Any, int, Any]]:
        """`(delayed rows, start, delayed argument)` for each chunk with an argument, or for all."""
        arguments = {span: for_chunk(*span) for span in self.spans}
        spans = [span for span in self.spans if all_chunks or arguments[span] is not None]
        delayed_arguments = to_delayed([arguments[span] for span in spans])
        for (start, _, rows), argument in zip(self.chunks(spans), delayed_arguments, strict=True):
            yield rows, start, argument

    def _map_reduce(
        self, task: ChunkTask, for_chunk: ForChunk, memory: int, run: Run
    ) -> PartialResult:
        (delayed_task,) = to_delayed([task])
        results = [
            dask.delayed(_apply)(delayed_task, rows, start, argument)
            for rows, start, argument in self._task_inputs(for_chunk, all_chunks=task.check)
        ]
        while len(results) > 1:
            groups = [results[i : i + _FAN_IN] for i in range(0, len(results), _FAN_IN)]
            results = [dask.delayed(_combine)(delayed_task, *group) for group in groups]
        return self._compute(results[0]).value if results else task.combine()

    def _compute(self, delayed: Any) -> Any:
        try:
            return delayed.compute()
        except Exception as error:
            error.add_note(f"This happened while Dask computed the chunks of {self.name}.")
            raise


def _assemble(declared: Opaque, *blocks: Any) -> NDArray[Any]:
    """Join blocks as declared. Dask would use the dtype of the first, whatever the others hold."""
    name, start, shapes, dtype = declared.value
    pairs = zip(blocks, shapes, strict=True)
    arrays = [as_declared(block, name, start, shape, dtype) for block, shape in pairs]
    return arrays[0] if len(arrays) == 1 else np.hstack(arrays)


def _convert(converter: Opaque, rows: NDArray[Any], start: int) -> NDArray[Any]:
    return converter.value.space(rows, range(start, start + len(rows))).query_rows


def _take_rows(rows: NDArray[Any], start: int, ids: Opaque) -> NDArray[Any]:
    return rows[ids.value - start]


def _apply(task: Opaque, rows: NDArray[Any], start: int, argument: Opaque) -> Opaque:
    return Opaque(task.value.apply(rows, start, argument.value))


def _combine(task: Opaque, *results: Opaque) -> Opaque:
    return Opaque(task.value.combine(*(result.value for result in results)))
