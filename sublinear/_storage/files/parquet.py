"""Reads one column of one Parquet file, a batch at a time, however large its row groups are."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Indices
from sublinear._support.sorted_sets import distinct, in_range

from .part import Part, import_pyarrow

LEVEL_BYTES = 4  # Parquet decodes a 16-bit definition level and repetition level for each value

_BUFFER_BYTES = 2**16  # without a read buffer, Arrow reads a whole column chunk at once
_MAX_RECORD_BATCH_SIZE = 4096  # in rows, since the footer does not give their decoded size


class ParquetPart(Part):
    """A column of lists of numbers, or of plain numbers for points on a line."""

    def __init__(self, path: Path, column: str | None) -> None:
        super().__init__(path)
        # Do not rename any attribute, even `_footer`: they are in users' pickles.
        self._footer: Any = None  # the file's metadata, which `_open` then need not parse again
        with self._open() as file:
            self._footer = file.metadata
            schema = file.schema_arrow
        row_groups = map(self._footer.row_group, range(self._footer.num_row_groups))
        self.edges = np.cumsum([0, *(group.num_rows for group in row_groups)])
        self.n = int(self.edges[-1])
        self.width = 1
        self.dtype = np.dtype(np.float32)
        try:
            self.column = self._choose_column(schema, column)
        except (TypeError, ValueError):
            if self.n:
                raise
            return  # an empty file may have any schema, since its writer had to guess the types
        column_type = _storage_type(schema.field(self.column).type)
        no_values = import_pyarrow().array([], _numeric_type(column_type))
        self.dtype = no_values.to_numpy(zero_copy_only=False).dtype
        self.width = getattr(column_type, "list_size", 1)
        if self.n and _is_list(column_type) and not hasattr(column_type, "list_size"):
            # The lists have no fixed size, so the first one sets the width.
            first_group = self._row_groups(0, 1)
            _, batch = next(self._read_batches(first_group, batch_size=1, columns=[self.column]))
            self._check_no_nulls(batch[self.column], start=0)
            self.width = len(batch[self.column][0].as_py())
        if self.n and not self.width:
            raise ValueError(f"{path} has an empty vector in row 0")

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the footer, which every Dask task on this file would otherwise carry."""
        return vars(self) | {"_footer": None}

    def _choose_column(self, schema: Any, column: str | None) -> str:
        """Validate `column`. It defaults to the only column of vectors, or to the only column."""
        listing = ", ".join(f"{field.name!r} ({field.type})" for field in schema)
        if column is None:
            vector_columns = [
                field.name
                for field in schema
                if _is_list(_storage_type(field.type)) and _numeric_type(field.type)
            ]
            if len(vector_columns) != 1 and len(schema) != 1:
                raise ValueError(
                    f"{self.path} has {len(vector_columns)} columns of vectors, so name one with "
                    f"column=; its columns are {listing}"
                )
            column = (vector_columns or schema.names)[0]
        if (count := schema.names.count(column)) != 1:
            what = f"{count} columns" if count else "no column"
            raise ValueError(f"{self.path} has {what} {column!r}; its columns are {listing}")
        if not _numeric_type(schema.field(column).type):
            raise TypeError(
                f"column {column!r} of {self.path} must hold lists of real numbers; "
                f"the columns are {listing}"
            )
        return column

    def _open(self) -> Any:
        self.check_unchanged()
        pa = import_pyarrow()
        try:
            return pa.parquet.ParquetFile(
                self.path,
                metadata=self._footer,
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
                page_checksum_verification=True,
            )
        except (MemoryError, PermissionError):
            raise
        except (pa.ArrowException, OSError, ValueError) as error:
            raise ValueError(f"{self.path} is truncated or damaged: {error}") from error

    def _row_groups(self, start: int, end: int) -> Indices:
        """The row groups that hold any of the rows from `start` up to `end`."""
        return np.flatnonzero(np.minimum(self.edges[1:], end) > np.maximum(self.edges[:-1], start))

    def _read_batches(
        self, row_groups: Indices, batch_size: int, columns: list[Any] | None
    ) -> Iterator[tuple[int, Any]]:
        """Yield `(first row, Arrow record batch)` for these row groups. None means all columns."""
        with self._open() as file:
            for group in row_groups.tolist():
                row, end = self.edges[group : group + 2].tolist()
                try:
                    for batch in file.iter_batches(batch_size, [group], columns, use_threads=False):
                        yield row, batch
                        row += len(batch)
                    if row != end:
                        raise ValueError("the row group is not as long as the footer says")
                except MemoryError:
                    raise
                except (import_pyarrow().ArrowException, OSError, ValueError) as error:
                    raise ValueError(
                        f"{self.path} cannot be read from row {row} to row "
                        f"{min(row + batch_size, end) - 1}, so it may be damaged: {error}"
                    ) from error

    def _check_no_nulls(self, array: Any, start: int, entries_per_row: int = 1) -> None:
        if array.null_count:
            row = start + np.asarray(array.is_null()).argmax() // entries_per_row
            raise ValueError(f"{self.path} has a null in row {row} of column {self.column!r}")

    def _to_numpy(self, vectors: Any, start: int) -> NDArray[Any]:
        """An Arrow array of vectors as a matrix, without a copy where Arrow allows that.

        Nulls and ragged vectors are errors, which number the rows from `start`.
        """
        vectors = getattr(vectors, "storage", vectors)  # unwraps an extension array
        self._check_no_nulls(vectors, start)
        values = vectors
        if _is_list(vectors.type):
            if not hasattr(vectors.type, "list_size"):
                lengths = np.diff(vectors.offsets.to_numpy())
                pos = (lengths != self.width).argmax()  # of the first ragged vector, if any
                if lengths[pos] != self.width:
                    raise ValueError(
                        f"{self.path} is ragged: row {start + pos} has {lengths[pos]} values, "
                        f"and row 0 has {self.width}"
                    )
            values = vectors.flatten()
            self._check_no_nulls(values, start, entries_per_row=self.width)
        return values.to_numpy(zero_copy_only=False).reshape(len(vectors), self.width)

    def batches(self, start: int, end: int, batch_size: int) -> Iterator[NDArray[Any]]:
        row_groups = self._row_groups(start, end)
        for batch_start, batch in self._read_batches(row_groups, batch_size, [self.column]):
            low = max(start, batch_start)
            high = min(end, batch_start + len(batch))
            if low < high:
                yield self._to_numpy(
                    batch[self.column][low - batch_start : high - batch_start], low
                )
            if high == end:
                return

    def take(self, ids: Indices, batch_size: int) -> NDArray[Any]:
        out = np.empty((len(ids), self.width), self.dtype)
        n_filled = 0
        row_groups = distinct(np.searchsorted(self.edges, ids, "right") - 1)
        for start, batch in self._read_batches(row_groups, batch_size, [self.column]):
            batch_ids = in_range(ids, start, start + len(batch))
            if batch_ids is not None:
                filled = slice(n_filled, n_filled + len(batch_ids))
                out[filled] = self._to_numpy(batch[self.column], start)[batch_ids - start]
                n_filled += len(batch_ids)
            if n_filled == len(ids):
                break
        return out

    def schema(self) -> Any:
        with self._open() as file:
            return file.schema_arrow

    def record_batches(self, mask: NDArray[np.bool_], batch_bytes: int) -> Iterator[Any]:
        for group in self._row_groups(0, self.n):
            start, end = self.edges[group : group + 2]
            if mask[start:end].any():
                # Estimate a row's size as that of all its columns encoded, plus its vector decoded.
                encoded_bytes = self._footer.row_group(group).total_byte_size // (end - start)
                row_bytes = encoded_bytes + self.width * (self.dtype.itemsize + LEVEL_BYTES)
                batch_size = int(min(max(1, batch_bytes // row_bytes), _MAX_RECORD_BATCH_SIZE))
                for row, batch in self._read_batches(np.array([group]), batch_size, columns=None):
                    yield batch.filter(mask[row : row + len(batch)])


def _storage_type(arrow_type: Any) -> Any:
    """The storage type of an extension type, such as a tensor. Any other type is its own."""
    return getattr(arrow_type, "storage_type", arrow_type)


def _is_list(arrow_type: Any) -> bool:
    types = import_pyarrow().types
    return (
        types.is_list(arrow_type)
        or types.is_large_list(arrow_type)
        or types.is_fixed_size_list(arrow_type)
    )


def _numeric_type(column_type: Any) -> Any:
    """The type of the numbers in a column of numbers or of lists of numbers, or else None."""
    types = import_pyarrow().types
    column_type = _storage_type(column_type)
    scalar = column_type.value_type if _is_list(column_type) else column_type
    is_real = types.is_floating(scalar) or types.is_integer(scalar) or types.is_boolean(scalar)
    return scalar if is_real else None
