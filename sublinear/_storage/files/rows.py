"""`open_rows`: many files as one array of rows."""

import operator
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sublinear._data.containers.arrays import check_finite
from sublinear._support.arrays import Indices
from sublinear._support.checks import DEFAULT_MEMORY, memory_size
from sublinear._support.public import public

from .npy import NpyPart
from .parquet import ParquetPart
from .part import Part
from .paths import Location, files_in, format_of
from .writing import as_mask, write_folder

_BATCH = 2**20  # bytes
_DASK_CHUNK = 2**26


@public
def open_rows(paths: Location | Iterable[Location], *, column: str | None = None) -> "FileRows":
    """The rows of Parquet or .npy files, as an `X` that need not fit in memory.

    `paths` is a file, a glob, a folder, or a list of those. A list keeps its order, and a glob or
    a folder is sorted naturally. `column` may be left out if there is one column of vectors.
    """
    return FileRows(files_in(paths), column)


@public
class FileRows:
    """A read-only array of shape (n, d), made by `open_rows`. It pickles as its paths."""

    ndim = 2

    def __init__(self, paths: Iterable[Location], column: str | None = None) -> None:
        if not isinstance(column, str | None):
            raise TypeError(f"column must be the name of one column, not {column!r}")
        self.paths, self.column = tuple(map(Path, paths)), column
        parts = []
        for path in self.paths:
            parts.append(part := _open(path, self.column))
            self.column = self.column or (part.column if part.n else None)
        self._parts = parts = [part for part in parts if part.n] or parts[:1]
        for part in parts:
            if part.width != parts[0].width:
                raise ValueError(
                    f"the files disagree in width: row 0 of {part.path} has {part.width} values, "
                    f"and row 0 of {parts[0].path} has {parts[0].width}"
                )
        self._starts = np.cumsum([0, *(part.n for part in parts)])
        self.shape = int(self._starts[-1]), parts[0].width
        self.dtype = np.result_type(*{part.dtype for part in parts})
        self._row_bytes = max(self.shape[1], 1) * self.dtype.itemsize
        self._batch = max(1, _BATCH // self._row_bytes)

    def __reduce__(self) -> tuple[Any, ...]:
        return FileRows, (list(map(str, self.paths)), self.column), {"shape": self.shape}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["shape"] != self.shape:
            raise ValueError(
                f"the files from {self.paths[0]} on had shape {state['shape']} when they were "
                f"pickled, and now have {self.shape}; call open_rows again"
            )

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        column = f"column {self.column!r} of " if self.column else ""
        files = f"{len(self.paths):,} file{'s' * (len(self.paths) != 1)}"
        return f"FileRows({len(self):,} × {self.shape[1]:,} {self.dtype}, in {column}{files})"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError("rows in files cannot become an array without a copy")
        return np.asarray(self[:], dtype)

    def __iter__(self) -> Iterator[NDArray[Any]]:
        for batch in self._batches(0, len(self), self._batch):
            yield from batch

    def __getitem__(self, key: Any) -> Any:
        """Rows by number, slice, list of numbers or mask, and then perhaps columns."""
        if isinstance(key, tuple):
            return self[key[0]][(..., *key[1:])]
        if isinstance(key, slice):
            start, end, stride = key.indices(len(self))
            if stride == 1:
                batches = self._batches(start, max(start, end), self._batch)
                return _joined(batches, max(end - start, 0), self.shape[1], self.dtype)
            key = np.arange(start, end, stride)
        ids = np.asarray(key)
        if ids.dtype == bool and ids.shape == (len(self),):
            ids = np.flatnonzero(ids)
        if ids.size and (
            ids.dtype.kind not in "iu" or not -len(self) <= ids.min() <= ids.max() < len(self)
        ):
            raise IndexError(f"rows are numbered from 0 to {len(self) - 1}, not {key!r}")
        if ids.ndim == 0 and len(self) * self._row_bytes <= DEFAULT_MEMORY // 3:
            return self._whole[ids]
        wanted, back = np.unique(ids.astype(np.int64) % max(len(self), 1), return_inverse=True)
        return self._pick(wanted, self._batch)[back.reshape(ids.shape)]

    @cached_property
    def _whole(self) -> NDArray[Any]:
        """For a user's metric, which asks for one row after another."""
        return self[:]

    def locate(self, row: int) -> tuple[Path, int]:
        """The file that holds a row, and the row's number within it."""
        if not 0 <= (row := operator.index(row)) < len(self):
            raise IndexError(f"rows are numbered from 0 to {len(self) - 1}, not {row}")
        k = np.searchsorted(self._starts, row, "right") - 1
        return self._parts[k].path, row - int(self._starts[k])

    def to_dask(self) -> Any:
        """A Dask array whose chunks follow the row groups. The workers read and check them."""
        import dask.array as da

        spans, name = (
            self._spans(_DASK_CHUNK // self._row_bytes + 1, _DASK_CHUNK),
            f"open-rows-{uuid.uuid4().hex}",
        )
        if not spans:
            return da.zeros(self.shape, dtype=self.dtype)
        tasks = {
            (name, k, 0): (_Block(*next(self._ranges(*span)), self.dtype, self._batch).read,)
            for k, span in enumerate(spans)
        }
        chunks = tuple(end - start for start, end in spans), (self.shape[1],)
        return da.Array(tasks, name, chunks, meta=np.empty((0, 0), self.dtype))

    def write(
        self,
        kept: Any,
        folder: Location,
        *,
        memory: int | str | None = None,
        workers: int | None = None,
    ) -> list[Path]:
        """Write some rows, in order and with all their columns, to new Parquet files.

        `kept` is a Boolean mask, row numbers, or a result with a `mask`. `folder` must be new or
        empty, and gets its files all at once or not at all. Returns their paths.
        """
        masks = np.split(as_mask(kept, len(self)), self._starts[1:-1])
        parts, target = list(zip(self._parts, masks, strict=True)), Path(folder).expanduser()
        return write_folder(parts, target.resolve(), memory_size(memory) or DEFAULT_MEMORY, workers)

    def _spans(self, step: int, largest: float = np.inf) -> list[tuple[int, int]]:
        """Ranges that are read on their own: row groups, of which small ones are joined up to
        `step` rows. One of over four times `largest` bytes is cut, though each cut decodes anew."""
        edges = [0]
        for part, first in zip(self._parts, self._starts.tolist(), strict=False):
            for start, end in pairwise((first + part.edges).tolist()):
                if end - edges[-1] > step and start > edges[-1]:
                    edges.append(start)
                if part.random_access:
                    edges += range(start + step, end, step)
                elif (end - start) * self._row_bytes > 4 * largest:
                    edges += range(start + 4 * step, end, 4 * step)
            edges += [first + part.n] * (part.n > 0)
        return [(start, end) for start, end in pairwise(edges) if start < end]

    def _ranges(self, start: int, end: int) -> Iterator[tuple[Part, int, int]]:
        """A range of rows, as a range in each of its files."""
        while start < end:
            k = np.searchsorted(self._starts, start, "right") - 1
            first, last = self._starts[k : k + 2].tolist()
            yield self._parts[k], start - first, min(end, last) - first
            start = last

    def _batches(self, start: int, end: int, step: int) -> Iterator[NDArray[Any]]:
        for part, low, high in self._ranges(start, end):
            for batch in part.batches(low, high, step):
                yield batch.astype(self.dtype, copy=False)

    def _pieces(self, start: int, end: int, step: int) -> Iterator[NDArray[Any]]:
        """One of the `_spans`, `step` rows at a time."""
        batches = self._batches(start, end, step)
        for at in range(start, end, step):
            yield _joined(batches, min(step, end - at), self.shape[1], self.dtype)

    def _pick(self, ids: Indices, step: int) -> NDArray[Any]:
        """The rows of ascending `ids`. Row groups without any are not read."""
        cuts = np.searchsorted(ids, self._starts)
        found = (
            self._parts[k].pick(ids[cuts[k] : cuts[k + 1]] - self._starts[k], step)
            for k in np.flatnonzero(np.diff(cuts))
        )
        return _joined(found, len(ids), self.shape[1], self.dtype)


@dataclass
class _Block:
    """What a Dask worker needs to read one chunk."""

    part: Part
    start: int
    end: int
    dtype: np.dtype[Any]
    step: int

    def read(self) -> NDArray[Any]:
        batches = self.part.batches(self.start, self.end, self.step)
        rows = _joined(batches, self.end - self.start, self.part.width, self.dtype)
        check_finite(rows, str(self.part.path), range(self.start, self.end))
        return rows


def _open(path: Path, column: str | None) -> Part:
    kind = format_of(path)
    if kind is None:
        raise ValueError(f"{path} is neither a Parquet nor a .npy file, or it is damaged")
    return NpyPart(path) if kind == "npy" else ParquetPart(path, column)


def _joined(
    batches: Iterator[NDArray[Any]], count: int, width: int, dtype: np.dtype[Any]
) -> NDArray[Any]:
    """The next `count` rows. They are not copied if one batch holds them."""
    rows, done = np.empty((0, width), dtype), 0
    while done < count:
        batch = next(batches)
        if len(batch) == count:
            return batch.astype(dtype, copy=False)
        rows = rows if done else np.empty((count, width), dtype)
        rows[done : done + len(batch)] = batch
        done += len(batch)
    return rows
