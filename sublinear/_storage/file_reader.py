"""Passes over `open_rows`, which follow the files' own row groups."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Indices
from sublinear._support.run import Run
from sublinear._support.sorted_sets import among

from .chunked_reader import ChunkedReader, Plan, in_waves
from .conversion import RowConverter
from .files.npy import NpyPart
from .files.part import arrow
from .files.rows import FileRows

_PAGES = 2**22  # bytes that a Parquet reader holds beside its batch


class FileReader(ChunkedReader):
    """Each thread streams a row group of its own."""

    def __init__(self, files: FileRows, reading: RowConverter) -> None:
        super().__init__(files, reading)
        self._files = files
        self.random_access = all(part.random_access for part in files._parts)

    def _names(self, ids: Sequence[int] | Indices) -> Any:
        return _Places(self._files, ids)

    def _mapped(self) -> NDArray[Any] | None:
        (first, *others) = self._files._parts
        return first.mapped() if isinstance(first, NpyPart) and not others else None

    def read(self, start: int, end: int) -> NDArray[Any]:
        return self._files[start:end]

    def rows(self, ids: Indices) -> NDArray[Any]:
        rows = self._files._pick(ids, self._files._batch)
        self.reading.space(rows, self._names(ids))  # only here can an error name the file
        return rows

    def _plan(self, memory: int) -> Plan:
        levels = 0 if self.random_access else 4 * self._files.shape[1]  # Parquet's, for each value
        step = max(1, self.chunk_rows(memory) * self.row_bytes // (self.row_bytes + levels))
        each = 4 * step * (self.row_bytes + levels) + _PAGES * (levels > 0)
        return Plan(self._files._spans(step), step, max(1, 3 * memory // 4 // each))

    def _pieces(self, start: int, end: int, step: int, memory: int) -> Iterator[NDArray[Any]]:
        return self._files._pieces(start, end, step)

    def copy_to(self, out: Any, at: int, memory: int, run: Run) -> None:
        super().copy_to(out, at, memory, run)
        if not self.random_access:  # Arrow would keep its buffers, out of the engines' reach
            arrow().default_memory_pool().release_unused()

    def take(self, ids: Indices, check: bool, memory: int, run: Run) -> NDArray[Any]:
        if check:
            return super().take(ids, check, memory, run)
        plan, blank = self._plan(memory), self.blank.query_rows
        rows = np.empty((len(ids), blank.shape[1]), blank.dtype)

        def fetch(some: Indices) -> None:
            found, at = self._files._pick(some, plan.step), np.searchsorted(ids, some[0])
            rows[at : at + len(some)] = self.reading.space(found, check=False).query_rows

        wanted = [some for span in plan.spans if (some := among(ids, *span)) is not None]
        for _ in in_waves(fetch, wanted, plan.at_once, run):
            pass
        return rows


@dataclass
class _Places:
    """Row numbers for errors, each with its file."""

    files: FileRows
    ids: Sequence[int] | Indices

    def __getitem__(self, at: int) -> str:
        path, row = self.files.locate(self.ids[at])
        return f"{self.ids[at]} (row {row} of {path})"
