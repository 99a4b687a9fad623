"""Reads the `FileRows` that `open_rows` gives, in spans that follow the files' row groups."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Indices, in_range
from sublinear._support.run import Run

from .chunks import RowConverter, check_same_bits
from .files.npy import NpyPart
from .files.part import LEVEL_BYTES, import_pyarrow, next_rows
from .files.rows import FileRows
from .stored import PassPlan, StoredRows, map_in_rounds

_PAGE_BYTES = 2**22  # set aside for the pages that a Parquet reader holds beside its batch


class FileReader(StoredRows):
    """Each thread streams its own row groups, one batch at a time."""

    def __init__(self, files: FileRows, converter: RowConverter) -> None:
        if converter.metric.row_kind == "packed":
            check_same_bits(files._dtypes, converter.name)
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
        rows = self._files._take(ids, self._files._batch_size)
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
        return PassPlan(self._files._spans(batch_size), batch_size, max_concurrent)

    def _batches(
        self, start: int, end: int, batch_size: int, memory: int
    ) -> Iterator[NDArray[Any]]:
        """The files' own batches also end with each row group, so short ones are joined."""
        batches = self._files._batches(start, end, batch_size)
        for batch_start in range(start, end, batch_size):
            yield next_rows(batches, min(batch_size, end - batch_start), self.n_columns, self.dtype)

    def copy_to(self, out: Any, offset: int, memory: int, run: Run) -> None:
        super().copy_to(out, offset, memory, run)
        if not self.random_access:  # Arrow's pool keeps freed buffers, which NumPy cannot reuse
            import_pyarrow().default_memory_pool().release_unused()

    def take(self, ids: Indices, check: bool, memory: int, run: Run) -> NDArray[Any]:
        """Without `check`, only the row groups that hold one of the `ids` are read."""
        if check:
            return super().take(ids, check, memory, run)
        plan = self._plan(memory)
        out = self.template.empty(len(ids))

        def fetch(span_ids: Indices) -> None:
            rows = self._files._take(span_ids, plan.batch_size)
            pos = np.searchsorted(ids, span_ids[0])
            out[pos : pos + len(span_ids)] = self.converter.space(rows, check=False).query_rows

        ids_by_span = (in_range(ids, start, end) for start, end in plan.spans)
        wanted = [span_ids for span_ids in ids_by_span if span_ids is not None]
        for _ in map_in_rounds(fetch, wanted, plan.max_concurrent, run):
            pass
        return out


@dataclass
class _RowLabels:
    """Labels for error messages, made on demand: a row's number, its file and its number there."""

    files: FileRows
    ids: Sequence[int] | Indices

    def __getitem__(self, pos: int) -> str:
        path, row = self.files.locate(self.ids[pos])
        return f"{self.ids[pos]} (row {row} of {path})"
