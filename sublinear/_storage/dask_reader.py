"""A pass over a `dask.array`: a map over its chunks and a reduction, run by Dask's scheduler."""

import contextlib
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import dask
import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Indices
from sublinear._support.run import Run
from sublinear._support.sorted_sets import among

from .chunked_reader import ChunkedReader, as_declared, unreadable
from .conversion import RowConverter
from .dask_client import Opaque, current_client, sent
from .protocol import ChunkTask, ForChunk, Outcome

_FAN_IN = 8


class DaskReader(ChunkedReader):
    """The data stays where Dask has it. Only the rows of askers and neighbours come back."""

    def __init__(self, array: Any, reading: RowConverter) -> None:
        super().__init__(array, reading)
        self._spans = list(pairwise(np.cumsum([0, *array.chunks[0]]).tolist()))

    def _yielded_dtype(self) -> np.dtype[Any]:
        return self._array.dtype

    @property
    def remote(self) -> bool:
        return current_client() is not None

    def fits(self, memory: int) -> bool:
        return self.n == 0

    def read(self, start: int, end: int) -> NDArray[Any]:
        return self.rows(np.arange(start, end))

    def rows(self, ids: Indices) -> NDArray[Any]:
        asked = self._asked(lambda start, end: among(ids, start, end), False)
        found = self._computed(dask.delayed([dask.delayed(_pick)(*chunk) for chunk in asked]))
        return np.concatenate([np.empty((0, *self._row_shape), self.dtype), *found])

    def copy_to(self, out: Any, at: int, memory: int, run: Run) -> None:
        """Chunks may be computed elsewhere, so they come here in waves that fit in `memory`."""
        chunks, largest = self.lazy_rows(run), max(self._array.chunks[0]) * self.row_bytes
        wave = max(1, memory // (4 * largest))
        for first in range(0, len(chunks), wave):
            starts, ends, lazy = zip(*chunks[first : first + wave], strict=True)
            found = self._computed(dask.delayed(list(lazy)))
            for start, end in zip(starts, ends, strict=True):
                out[at + start : at + end] = found.pop(0)

    def lazy_rows(self, run: Run) -> list[tuple[int, int, Any]]:
        reading = Opaque(self.reading)
        return [
            (start, end, dask.delayed(_checked)(reading, rows, start))
            for start, end, rows in self._chunks(lambda start, end: True)
        ]

    def _blocks(self) -> Any:
        """For each span, the lazy blocks that lie side by side in it."""
        return self._array.to_delayed().reshape(len(self._spans), -1)

    def _chunks(self, wanted: Callable[[int, int], bool]) -> Iterator[tuple[int, int, Any]]:
        """The start, the end and the lazy rows of each wanted chunk."""
        widths = [(width,) for width in self._array.chunks[1]] if self._row_shape else [()]
        for blocks, (start, end) in zip(self._blocks(), self._spans, strict=True):
            if start < end and wanted(start, end):
                declared = Opaque(
                    (self.name, start, [(end - start, *w) for w in widths], self.dtype)
                )
                yield start, end, dask.delayed(_assemble)(declared, *blocks)

    def _asked(self, for_chunk: ForChunk, everyone: bool) -> list[tuple[Any, int, Any]]:
        """The lazy rows, the start and the lazy argument of each chunk that has work."""
        given = {span: for_chunk(*span) for span in self._spans if span[0] < span[1]}
        chunks = list(self._chunks(lambda *span: everyone or given[span] is not None))
        lazy = sent([given[start, end] for start, end, _ in chunks])
        return [(rows, start, it) for (start, _, rows), it in zip(chunks, lazy, strict=True)]

    def _run_pass(self, task: ChunkTask, for_chunk: ForChunk, memory: int, run: Run) -> Outcome:
        (shared,) = sent([task])
        parts = [dask.delayed(_visit)(shared, *c) for c in self._asked(for_chunk, task.check)]
        while len(parts) > 1:
            groups = [parts[at : at + _FAN_IN] for at in range(0, len(parts), _FAN_IN)]
            parts = [dask.delayed(_join)(shared, *group) for group in groups]
        return self._computed(parts[0]).value if parts else task.join()

    def _computed(self, lazy: Any) -> Any:
        with self.blaming():
            return lazy.compute()

    @contextlib.contextmanager
    def blaming(self) -> Iterator[None]:
        try:
            yield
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
            raise unreadable(self.name, *self._spans[low], cause) from cause


def _failure(blocks: Any) -> Exception | None:
    try:
        dask.compute(*map(dask.delayed(len), blocks))
    except Exception as error:
        return error
    return None


def _assemble(declared: Opaque, *blocks: Any) -> NDArray[Any]:
    """Dask itself would join blocks in the type of the first, whatever the others hold."""
    name, start, shapes, dtype = declared.value
    parts = [as_declared(b, name, start, s, dtype) for b, s in zip(blocks, shapes, strict=True)]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def _checked(reading: Opaque, rows: NDArray[Any], start: int) -> NDArray[Any]:
    return reading.value.space(rows, range(start, start + len(rows))).query_rows


def _pick(rows: NDArray[Any], start: int, ids: Opaque) -> NDArray[Any]:
    return rows[ids.value - start]


def _visit(task: Opaque, rows: NDArray[Any], start: int, argument: Opaque) -> Opaque:
    return Opaque(task.value.on(rows, start, argument.value))


def _join(task: Opaque, *outcomes: Opaque) -> Opaque:
    return Opaque(task.value.join(*(outcome.value for outcome in outcomes)))
