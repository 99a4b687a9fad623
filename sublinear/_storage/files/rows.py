"""`open_rows` and `FileRows`, which present many Parquet or .npy files as one array of rows."""

import operator
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sublinear._data.containers.arrays import check_finite, has_large_integers
from sublinear._support import public
from sublinear._support.arrays import Indices
from sublinear._support.checks import DEFAULT_MEMORY, memory_size

from .npy import NpyPart
from .parquet import ParquetPart, WholeColumns, partition_values
from .part import Part, next_rows
from .paths import StrPath, common_depth, find_files, format_of
from .writing import as_mask, write_folder

_BATCH_BYTES = 2**20
_DASK_CHUNK_BYTES = 2**26
# The bytes that the checksums cover, in all and at least in each file. Users' pickles hold
# checksums, so these must not change.
_CHECKSUM_BYTES = 2**26
_MIN_CHECKSUM_BYTES = 2**17


@public
def open_rows(
    paths: StrPath | Iterable[StrPath], *, column: str | Sequence[str] | None = None
) -> "FileRows":
    """Open Parquet or .npy files as one array of rows, which need not fit in memory.

    The result can be passed as `X`, `against`, `keep` or `by`. Rows are read only when needed.

    Parameters
    ----------
    paths : str, path-like or iterable of those
        Local files, globs or folders. A list keeps its order. The files of a glob or a folder are
        sorted naturally, so `part-2` comes before `part-10`. A folder includes its `key=value`
        partitions. Globs and folders skip names that start with `_` or `.`, and leftovers such as
        `.bak` and `.tmp` files.
    column : str or list of str, default=None
        The Parquet column to read, or several, such as ``["lat", "lon"]``. It may be left out if
        there is only one column of vectors. One column of vectors, tensors or plain numbers is
        read in chunks. Anything else, such as hashes in hex or lists of words, is loaded whole and
        read like a table in memory. A field of a struct is named as in ``"metadata.site"``, and a
        partition column by its key. A .npy file has no named columns.

    Returns
    -------
    rows : FileRows
        The rows of all the files, in order.

    Examples
    --------
    >>> import numpy as np
    >>> import sublinear as sl
    >>> np.save("part-2.npy", [[0.0, 0.0], [5.0, 5.0]])
    >>> np.save("part-10.npy", [[0.0, 0.1]])
    >>> rows = sl.open_rows("part-*.npy")
    >>> rows
    FileRows(3 × 2 float64, in 2 files)
    >>> sl.deduplicate(rows, radius=0.5).kept
    array([0, 1])

    Parquet files need pyarrow.

    >>> import pyarrow as pa
    >>> import pyarrow.parquet as pq
    >>> table = pa.table({"id": [7, 8], "embedding": [[0.0, 1.0], [2.0, 3.0]]})
    >>> pq.write_table(table, "items.parquet")
    >>> sl.open_rows("items.parquet", column="embedding")
    FileRows(2 × 2 float64, in column 'embedding' of 1 file)
    """
    files, root_depth = find_files(paths)
    return FileRows(files, column, root_depth)


@public
class FileRows:
    """A read-only array of shape (n, d) whose rows are in files. Create one with `open_rows`.

    Indexing by row number, slice, list of numbers or Boolean mask reads those rows, and gives a
    NumPy array. A pickle holds the paths and not the rows. Reading a file that has changed since it
    was opened raises `ValueError`.

    Attributes
    ----------
    shape : tuple of int
        The number of rows in all files together, and the number of values in a row. For columns
        that are loaded whole, each cell counts as one value.
    dtype : numpy.dtype
        The type of the values. If the files differ, it is the type to which NumPy promotes them,
        and reading a value that it would round raises `ValueError`.
    ndim : int
        Always 2.
    paths : tuple of pathlib.Path
        The files, in order.
    column : str, list of str or None
        The Parquet columns that are read. None if none was named and no Parquet file has rows.

    Examples
    --------
    >>> import numpy as np
    >>> import sublinear as sl
    >>> np.save("a.npy", [[0.0, 1.0], [2.0, 3.0]])
    >>> np.save("b.npy", [[4.0, 5.0]])
    >>> rows = sl.open_rows(["a.npy", "b.npy"])
    >>> rows.shape
    (3, 2)
    >>> rows[[2, 0]]
    array([[4., 5.],
           [0., 1.]])
    """

    ndim = 2

    def __init__(
        self,
        paths: Iterable[StrPath],
        column: str | Sequence[str] | None = None,
        _root_depth: int | None = None,  # of the folder that was opened
    ) -> None:
        self.paths = tuple(map(Path, paths))
        self.column = _as_column(column)
        self._root_depth = common_depth(self.paths) if _root_depth is None else _root_depth
        checksum_bytes = max(_CHECKSUM_BYTES // max(len(self.paths), 1), _MIN_CHECKSUM_BYTES)
        partitions: list[dict[str, Any]] = [{}] * len(self.paths)
        if self.column:
            partitions = partition_values(self.paths, self._root_depth)
        parts = []
        for path, values in zip(self.paths, partitions, strict=True):
            part = _open_part(path, checksum_bytes, self.column, values)
            parts.append(part)
            # The first Parquet file with rows chooses the column for all later files.
            self.column = self.column or (part.column if part.n else None)
        self._signatures = np.array([part.signature() for part in parts], "<u4")
        self._all_parts = parts
        # Drop the empty files. If all are empty, the first supplies the width and the dtype.
        self._parts = [part for part in parts if part.n] or parts[:1]
        self._offsets = np.cumsum([0, *(part.n for part in self._parts)])  # first rows, and n
        self._dtypes = sorted({part.dtype.name for part in self._parts})
        self._whole: WholeColumns | None = None
        if all(part.is_matrix for part in self._parts):
            width = _common_width(*self._parts)
            self.dtype = np.result_type(*{part.dtype for part in self._parts})
        else:
            self._whole = WholeColumns(self._parts)
            width = len(self._whole.schema)
            self.dtype = self._whole.dtype
        self.shape = int(self._offsets[-1]), width
        self._row_bytes = max(self.shape[1], 1) * self.dtype.itemsize
        self._batch_size = max(1, _BATCH_BYTES // self._row_bytes)

    def __reduce__(self) -> tuple[Any, ...]:
        # Do not change these arguments of `__init__` or these keys: users' pickles hold them.
        state = {"shape": self.shape, "crc": self._signatures.tobytes()}
        return FileRows, (list(map(str, self.paths)), self.column, self._root_depth), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Compare the files' contents, so that a copy will do, and times only in the same inode."""
        if state["shape"] != self.shape:
            raise ValueError(
                f"the files from {self.paths[0]} on had shape {state['shape']} when they were "
                f"pickled, and now have {self.shape}; call open_rows again"
            )
        # Older pickles have the depth here, and the oldest have only the shape.
        self._root_depth = state.get("depth", self._root_depth)
        pickled = np.frombuffer(state.get("crc", self._signatures), "<u4").reshape(-1, 3)
        same_checksum, same_inode, same_time = (pickled == self._signatures).T
        has_changed = ~same_checksum | (same_inode & ~same_time)
        if has_changed.any():
            raise ValueError(
                f"{self.paths[has_changed.argmax()]} has been changed since it was opened and "
                "pickled; call open_rows again"
            )

    @property
    def _load_arrow(self) -> Any:
        """For `frames.py`: a function that loads the columns, or None if read in chunks."""
        if not (whole := self._whole):
            return None
        return (lambda: whole.table()[0]) if isinstance(self.column, str) else whole.table

    def _value_batches(self, batch_size: int) -> Iterator[list[Any]]:
        """Yield the Python values of one Parquet column, without loading it whole."""
        if self._whole and isinstance(self.column, str):
            for part in self._whole.parts:
                yield from part.value_batches(batch_size)
        elif len(self):
            raise TypeError(f"{self} is not one column of text: name that in open_rows(column=)")
        self._check_unchanged(always_checksum=True)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        column = f"column {self.column!r} of " if self.column else ""
        files = "1 file" if len(self.paths) == 1 else f"{len(self.paths):,} files"
        return f"FileRows({len(self):,} × {self.shape[1]:,} {self.dtype}, in {column}{files})"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError("rows in files cannot become an array without a copy")
        return np.asarray(self[:], dtype)

    def __iter__(self) -> Iterator[NDArray[Any]]:
        for batch in self._batches(0, len(self), self._batch_size):
            yield from batch

    def __getitem__(self, key: Any) -> Any:
        """Read rows by number, slice, list of numbers or mask. A second index selects columns."""
        row_key, *others = key if isinstance(key, tuple) and key else (key,)
        if isinstance(row_key, slice):
            start, end, stride = row_key.indices(len(self))
            if stride == 1:
                end = max(start, end)
                batches = self._batches(start, end, self._batch_size)
                rows = next_rows(batches, end - start, self.shape[1], self.dtype)
            else:
                rows = self[np.arange(start, end, stride)]
            return rows[:, *others]
        ids = self._row_numbers(row_key)
        if ids.ndim == 0 and len(self) * self._row_bytes <= DEFAULT_MEMORY // 3:
            self._parts[self._offsets.searchsorted(ids, "right") - 1].check_unchanged()
            return self._all_rows[[ids]][0, *others]  # a copy, which the caller may modify
        unique_ids, inverse = np.unique(ids, return_inverse=True)
        return self._take(unique_ids)[inverse.reshape(ids.shape), *others]

    def _row_numbers(self, key: Any) -> Indices:
        """A number, a list of numbers or a mask, as an array of numbers from 0 to `n - 1`."""
        n_rows = len(self)
        ids = np.asarray(key)
        if ids.dtype == bool and ids.shape == (n_rows,):
            return np.flatnonzero(ids)
        is_empty_list = ids.size == 0 and ids.dtype != bool and not isinstance(key, tuple)
        if not is_empty_list and (
            ids.dtype.kind not in "iu" or ids.min() < -n_rows or ids.max() >= n_rows
        ):
            raise IndexError(f"rows are numbered from 0 to {n_rows - 1}, not {key!r}")
        return ids.astype(np.int64) % max(n_rows, 1)  # negative numbers count from the end

    @cached_property
    def _all_rows(self) -> NDArray[Any]:
        """A cache for small data sets, since a user's metric reads single rows over and over."""
        return self._whole.array() if self._whole else self[:]

    def _check_unchanged(self, *, always_checksum: bool = False) -> None:
        for part in self._parts:
            part.check_unchanged(always_checksum=always_checksum)

    def locate(self, row: int) -> tuple[Path, int]:
        """Find the file that holds a row.

        Parameters
        ----------
        row : int
            The number of a row among those of all files, from 0 to `len(self) - 1`.

        Returns
        -------
        path : pathlib.Path
            The file.
        row_in_file : int
            The number of the row within that file.

        Examples
        --------
        >>> import numpy as np
        >>> import sublinear as sl
        >>> np.save("a.npy", np.zeros((3, 2)))
        >>> np.save("b.npy", np.ones((3, 2)))
        >>> path, row_in_file = sl.open_rows(["a.npy", "b.npy"]).locate(4)
        >>> path.name, row_in_file
        ('b.npy', 1)
        """
        row = operator.index(row)
        if not 0 <= row < len(self):
            raise IndexError(f"rows are numbered from 0 to {len(self) - 1}, not {row}")
        k = np.searchsorted(self._offsets, row, "right") - 1
        return self._parts[k].path, row - int(self._offsets[k])

    def to_dask(self) -> Any:
        """Make a Dask array of the rows, with chunks that follow the files and their row groups.

        The workers read the files themselves, so they must see them at the same paths. Computing a
        chunk with a NaN or an infinity raises `ValueError`, which names the file. Only a column of
        vectors or of plain numbers can become a Dask array.

        Returns
        -------
        array : dask.array.Array
            A lazy array of the same shape and dtype. Small row groups of a file are merged into
            chunks of up to about 64 MiB, and very large ones are split.

        Examples
        --------
        >>> import numpy as np
        >>> import sublinear as sl
        >>> np.save("a.npy", np.zeros((3, 2)))
        >>> np.save("b.npy", np.ones((5, 2)))
        >>> sl.open_rows(["a.npy", "b.npy"]).to_dask().chunks
        ((3, 5), (2,))
        """
        import dask.array as da

        if self._whole:
            raise TypeError(
                f"column {self.column!r} is not one column of vectors or numbers, so it is loaded "
                "whole: pass these rows themselves, without to_dask"
            )
        chunk_height = _DASK_CHUNK_BYTES // self._row_bytes + 1
        spans = self._spans(chunk_height, split_above_bytes=4 * _DASK_CHUNK_BYTES)
        if not spans:
            return da.zeros(self.shape, dtype=self.dtype)
        # `DaskReader` reads the files' own dtypes from the name.
        name = f"open-rows-{'+'.join(self._dtypes)}-{uuid.uuid4().hex}"
        tasks = {}
        for k, span in enumerate(spans):
            part, start, end = next(self._part_ranges(*span))  # a span lies within one file
            block = _Block(part=part, start=start, end=end, dtype=self.dtype, step=self._batch_size)
            tasks[name, k, 0] = (block.read,)
        chunks = tuple(end - start for start, end in spans), (self.shape[1],)
        return da.Array(tasks, name, chunks, meta=np.empty((0, 0), self.dtype))

    def write(
        self,
        kept: Any,
        folder: StrPath,
        *,
        memory: int | str | None = None,
        workers: int | None = None,
    ) -> list[Path]:
        """Write selected rows, in order and with all their columns, to new Parquet files.

        Reading the output gives what reading the input and filtering it gives. Each input file with
        a selected row becomes one `part-N.parquet`, under the same `key=value` partition folders,
        with the same schema, metadata and compression. A pandas `RangeIndex` becomes a column if
        the selected labels are no range. The rows of .npy files become a column named `embedding`.
        Either all the files appear in `folder`, or none does. This needs pyarrow 20 or later.

        Parameters
        ----------
        kept : array-like or Deduplication
            The rows to write: a mask of Booleans or of 0 and 1, row numbers that do not repeat, or
            a result that has a `mask`.
        folder : str or path-like
            The output folder, which must be new or empty.
        memory : int or str, default=None
            The memory budget, in bytes or as text such as "512 MB". None means 256 MiB.
        workers : int, default=None
            The number of threads, each of which writes one file at a time. None or -1 means one
            for each core.

        Returns
        -------
        paths : list of pathlib.Path
            The new files, in order. A partition with no selected row gets an empty file.

        Examples
        --------
        >>> import numpy as np
        >>> import sublinear as sl
        >>> np.save("points.npy", [[0.0, 0.0], [0.0, 0.1], [5.0, 5.0]])
        >>> rows = sl.open_rows("points.npy")
        >>> paths = rows.write(sl.deduplicate(rows, radius=0.5), "kept")
        >>> [path.name for path in paths]
        ['part-00000.parquet']
        >>> sl.open_rows("kept")[:]
        array([[0., 0.],
               [5., 5.]])
        """
        mask = as_mask(kept, len(self))
        folder = Path(folder).expanduser().resolve()
        memory = memory_size(memory) or DEFAULT_MEMORY
        return write_folder(self._all_parts, mask, self._root_depth, folder, memory, workers)

    def _spans(self, span_size: int, split_above_bytes: float = np.inf) -> list[tuple[int, int]]:
        """Ranges `(start, end)` within single files, with row groups merged up to `span_size` rows.

        A .npy file is split at that size. A row group is split only above `split_above_bytes`, and
        into larger spans, because each of them has to decode it from its start.
        """
        boundaries = [0]
        for part, offset in zip(self._parts, self._offsets.tolist(), strict=False):
            for start, end in pairwise((offset + part.edges).tolist()):
                if end - boundaries[-1] > span_size and start > boundaries[-1]:
                    boundaries.append(start)
                if part.random_access:
                    boundaries += range(start + span_size, end, span_size)
                elif (end - start) * self._row_bytes > split_above_bytes:
                    boundaries += range(start + 4 * span_size, end, 4 * span_size)
            boundaries.append(offset + part.n)
        return [(start, end) for start, end in pairwise(boundaries) if start < end]

    def _part_ranges(self, start: int, end: int) -> Iterator[tuple[Part, int, int]]:
        """Split a range of rows by file, into `(part, start, end)` in that file's row numbers."""
        while start < end:
            k = np.searchsorted(self._offsets, start, "right") - 1
            offset, next_offset = self._offsets[k : k + 2].tolist()
            yield self._parts[k], start - offset, min(end, next_offset) - offset
            start = next_offset

    def _batches(self, start: int, end: int, batch_size: int) -> Iterator[NDArray[Any]]:
        for part, part_start, part_end in self._part_ranges(start, end):
            if not self._whole:
                for batch in part.batches(part_start, part_end, batch_size):
                    yield _promoted(batch, self.dtype, part)
            else:
                part.check_unchanged()
                yield self._all_rows[start : start + part_end - part_start].copy()
                start += part_end - part_start

    def _take(self, ids: Indices) -> NDArray[Any]:
        """The rows of ascending `ids`. Row groups that hold none of them are not read."""
        if self._whole:
            self._check_unchanged()
            return self._all_rows[ids]
        splits = np.searchsorted(ids, self._offsets)

        def take_from(k: int) -> NDArray[Any]:
            part = self._parts[k]
            rows = part.take(ids[splits[k] : splits[k + 1]] - self._offsets[k], self._batch_size)
            return _promoted(rows, self.dtype, part)

        rows_by_part = map(take_from, np.flatnonzero(np.diff(splits)).tolist())
        return next_rows(rows_by_part, len(ids), self.shape[1], self.dtype)


@dataclass
class _Block:
    """A Dask task that reads one chunk. Users' pickles name this class, its fields and `read`."""

    part: Part
    start: int  # in the part's own row numbers, as is `end`
    end: int
    dtype: np.dtype[Any]
    step: int  # the batch size

    def read(self) -> NDArray[Any]:
        batches = self.part.batches(self.start, self.end, self.step)
        batches = (_promoted(batch, self.dtype, self.part) for batch in batches)
        rows = next_rows(batches, self.end - self.start, self.part.width, self.dtype)
        check_finite(rows, str(self.part.path), range(self.start, self.end))
        return rows


def _as_column(column: Any) -> str | list[str] | None:
    """Validate the argument `column`. A list of one name stands for that name."""
    if isinstance(column, str | None):
        return column
    is_ordered = isinstance(column, Iterable) and not isinstance(column, set | frozenset)
    names = list(column) if is_ordered else []
    if not names or not all(isinstance(name, str) for name in names) or len({*names}) < len(names):
        raise TypeError(f"column must be a name or a list of different names, not {column!r}")
    return list(map(str, names)) if len(names) > 1 else str(names[0])


def _open_part(
    path: Path, checksum_bytes: int, column: str | list[str] | None, partitions: dict[str, Any]
) -> Part:
    file_format = format_of(path)
    if file_format is None:
        raise ValueError(f"{path} is neither a Parquet nor a .npy file, or it is damaged")
    if file_format == "parquet":
        return ParquetPart(path, checksum_bytes, column, partitions)
    if isinstance(column, list):
        raise TypeError(f"{path} has no named columns, so leave out column={column!r}")
    if column in partitions:
        raise TypeError(
            f"partition columns are read only for Parquet files, and {path} is none; give the "
            f"values of {column!r} as an array"
        )
    return NpyPart(path, checksum_bytes)


def _common_width(first: Part, *others: Part) -> int:
    for part in others:
        if part.width != first.width:
            raise ValueError(
                f"the files disagree in width: row 0 of {part.path} has {part.width} values, "
                f"and row 0 of {first.path} has {first.width}"
            )
    return first.width


def _promoted(rows: NDArray[Any], dtype: np.dtype[Any], part: Part) -> NDArray[Any]:
    """Rows of `part` in the common dtype of all files. It is an error if that may round them."""
    if dtype.kind == "f" and has_large_integers(rows):
        raise ValueError(
            f"{part.path} has {rows.dtype} values beyond 2**53, and the other files' types would "
            f"have them rounded to {dtype}; save all files as int64, or all as uint64"
        )
    return rows.astype(dtype, copy=False)
