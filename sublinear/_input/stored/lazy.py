"""A pass over a `dask.array`: a map over its chunks and a reduction, run by Dask's scheduler."""

from itertools import groupby, pairwise
from typing import Any

import dask
import numpy as np
from numpy.typing import NDArray

from sublinear._input.containers.arrays import as_array
from sublinear._input.items.metrics import Metric
from sublinear._support.arrays import Indices
from sublinear._support.run import Run

from .protocol import ChunkTask, ForChunk, Outcome
from .sliced import Sliced, unreadable, whole_rows

_FAN_IN = 8
_GRAPH_BYTES = 2**23  # Dask warns of a task graph that is much larger


class _Opaque:
    """Keeps Dask from searching or hashing a value."""

    def __init__(self, value: Any) -> None:
        self.value = value


class DaskStored(Sliced):
    """The data stays where Dask has it. Only the rows of askers and neighbours come back."""

    def __init__(self, array: Any, metric: Metric) -> None:
        super().__init__(array, metric)
        self.array = array.rechunk({1: -1}) if array.ndim == 2 else array
        edges = np.cumsum([0, *self.array.chunks[0]]).tolist()
        self._spans = list(pairwise(edges))

    def fits(self, memory: int) -> bool:
        return self.n == 0

    def rows(self, ids: Indices) -> NDArray[Any]:
        return as_array(self._computed(self.array[ids]), "X")

    def by_row(self, values: NDArray[Any]) -> ForChunk:
        """The parts go to the workers once. As tasks, not scattered, so Dask can replay them."""
        kept: dict[tuple[int, int], Any] = {}
        for _, batch in groupby(
            self._spans, lambda span: span[0] * values.itemsize // _GRAPH_BYTES
        ):
            parts = {span: dask.delayed(_unwrap)(_Opaque(values[slice(*span)])) for span in batch}
            kept.update(zip(parts, dask.persist(*parts.values()), strict=True))
        return lambda start, end: kept[start, end]

    def _sweep(self, task: ChunkTask, for_chunk: ForChunk, memory: int, run: Run) -> Outcome:
        shared = dask.delayed(_same)(_Opaque(task))
        blocks = zip(self.array.to_delayed().ravel(), self._spans, strict=True)
        parts = [
            dask.delayed(_visit)(shared, block, *span, given)
            for block, span in blocks
            if span[0] < span[1] and ((given := for_chunk(*span)) is not None or task.check)
        ]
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
        blocks = self.array.to_delayed().ravel()
        low, high, cause = 0, len(blocks), _failure(blocks)
        while cause and high - low > 1:
            middle = (low + high) // 2
            error = _failure(blocks[low:middle])
            low, high, cause = (low, middle, error) if error else (middle, high, cause)
        if cause:
            raise unreadable(*self._spans[low], cause) from cause


def _failure(blocks: Any) -> Exception | None:
    try:
        dask.compute(*map(dask.delayed(len), blocks))
    except Exception as error:
        return error
    return None


def _same(value: _Opaque) -> _Opaque:
    return value


def _unwrap(value: _Opaque) -> Any:
    return value.value


def _visit(task: _Opaque, rows: Any, start: int, end: int, argument: Any) -> _Opaque:
    return _Opaque(task.value.on(whole_rows(rows, start, end), start, argument))


def _join(task: _Opaque, *outcomes: _Opaque) -> _Opaque:
    return _Opaque(task.value.join(*(outcome.value for outcome in outcomes)))
