"""A pass over a `dask.array`: a map over its chunks and a reduction, run by Dask's scheduler."""

import pickle
from itertools import pairwise
from typing import Any

import cloudpickle
import dask
import numpy as np
from numpy.typing import NDArray

from sublinear._input.containers.libraries import is_instance
from sublinear._input.items.metrics import Metric
from sublinear._support.arrays import Indices
from sublinear._support.run import Run
from sublinear._support.sorted_sets import among

from .protocol import ChunkTask, ForChunk, Outcome
from .sliced import Sliced, as_declared, unreadable

_FAN_IN = 8
_GRAPH_BYTES = 2**21  # Dask warns of a task graph of 10 MB


class _Opaque:
    """Keeps Dask from searching or hashing a value."""

    def __init__(self, value: Any) -> None:
        self.value = value


class DaskStored(Sliced):
    """The data stays where Dask has it. Only the rows of askers and neighbours come back."""

    def __init__(self, array: Any, metric: Metric) -> None:
        super().__init__(array, metric)
        self._spans = list(pairwise(np.cumsum([0, *array.chunks[0]]).tolist()))

    def _yielded_dtype(self) -> np.dtype[Any]:
        return self._array.dtype

    def fits(self, memory: int) -> bool:
        return self.n == 0

    def read(self, start: int, end: int) -> NDArray[Any]:
        return self.rows(np.arange(start, end))

    def rows(self, ids: Indices) -> NDArray[Any]:
        asked = self._asked(lambda start, end: among(ids, start, end), False)
        found = self._computed(dask.delayed([dask.delayed(_pick)(*chunk) for chunk in asked]))
        return np.concatenate([np.empty((0, *self._row_shape), self._dtype), *found])

    def _blocks(self) -> Any:
        """For each span, the lazy blocks that lie side by side in it."""
        return self._array.to_delayed().reshape(len(self._spans), -1)

    def _asked(self, for_chunk: ForChunk, everyone: bool) -> list[tuple[Any, int, Any]]:
        """The lazy rows, the start and the lazy argument of each chunk that has work."""
        chunks, arguments = [], []
        widths = [(width,) for width in self._array.chunks[1]] if self._row_shape else [()]
        for blocks, (start, end) in zip(self._blocks(), self._spans, strict=True):
            if start < end and ((given := for_chunk(start, end)) is not None or everyone):
                declared = _Opaque((start, [(end - start, *w) for w in widths], self._dtype))
                chunks.append((dask.delayed(_assemble)(declared, *blocks), start))
                arguments.append(given)
        return [(*chunk, given) for chunk, given in zip(chunks, _sent(arguments), strict=True)]

    def _sweep(self, task: ChunkTask, for_chunk: ForChunk, memory: int, run: Run) -> Outcome:
        (shared,) = _sent([task])
        parts = [dask.delayed(_visit)(shared, *c) for c in self._asked(for_chunk, task.check)]
        while len(parts) > 1:
            groups = [parts[at : at + _FAN_IN] for at in range(0, len(parts), _FAN_IN)]
            parts = [dask.delayed(_join)(shared, *group) for group in groups]
        return self._computed(parts[0]).value if parts else task.join()

    def _computed(self, lazy: Any) -> Any:
        try:
            return lazy.compute()
        except Exception:
            self._blame_a_chunk()
            raise

    def _blame_a_chunk(self) -> None:
        """Dask does not say which chunk failed to load, so after a failure this looks for it."""
        if _failure([()]):  # the scheduler itself is at fault
            return
        blocks = self._blocks()
        low, high, cause = 0, len(blocks), _failure(blocks.ravel())
        while cause and high - low > 1:
            middle = (low + high) // 2
            error = _failure(blocks[low:middle].ravel())
            low, high, cause = (low, middle, error) if error else (middle, high, cause)
        if cause:
            raise unreadable(*self._spans[low], cause) from cause


def _failure(blocks: Any) -> Exception | None:
    try:
        dask.compute(*map(dask.delayed(len), blocks))
    except Exception as error:
        return error
    return None


def _sent(values: list[Any]) -> list[Any]:
    """Each value as a lazy `_Opaque`.

    For a cluster, large values go ahead in small graphs. They are tasks, and not scattered, so
    that Dask can replay them. They last for one pass, so nothing here is bound to one client.
    """
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if not is_instance(client, "distributed", "Client"):
        return [dask.delayed(_same)(_Opaque(value)) for value in values]
    sent: list[Any] = []
    batch, size, ends = [], 0, [0]
    for data in map(cloudpickle.dumps, values):
        for at in range(0, len(data), _GRAPH_BYTES):
            piece = data[at : at + _GRAPH_BYTES]
            batch.append(dask.delayed(_same)(_Opaque(piece)))
            if (size := size + len(piece)) >= _GRAPH_BYTES:
                sent += dask.persist(*batch)
                batch, size = [], 0
        ends.append(len(sent) + len(batch))
    sent += batch
    return [dask.delayed(_unpickle)(*sent[start:end]) for start, end in pairwise(ends)]


def _same(value: _Opaque) -> _Opaque:
    return value


def _unpickle(*pieces: _Opaque) -> _Opaque:
    return _Opaque(pickle.loads(b"".join(piece.value for piece in pieces)))


def _assemble(declared: _Opaque, *blocks: Any) -> NDArray[Any]:
    """Dask itself would join blocks in the type of the first, whatever the others hold."""
    start, shapes, dtype = declared.value
    parts = [as_declared(b, start, shape, dtype) for b, shape in zip(blocks, shapes, strict=True)]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def _pick(rows: NDArray[Any], start: int, ids: _Opaque) -> NDArray[Any]:
    return rows[ids.value - start]


def _visit(task: _Opaque, rows: NDArray[Any], start: int, argument: _Opaque) -> _Opaque:
    return _Opaque(task.value.on(rows, start, argument.value))


def _join(task: _Opaque, *outcomes: _Opaque) -> _Opaque:
    return _Opaque(task.value.join(*(outcome.value for outcome in outcomes)))
