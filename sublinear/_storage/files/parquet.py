"""One column of one Parquet file, decoded a batch at a time however large its row groups are."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Indices
from sublinear._support.sorted_sets import among, distinct

from .part import Part, arrow

_BUFFER = 2**16  # without one, Arrow reads a row group's whole column at once
_MOST_RECORDS = 4096  # in a batch, since the footer does not tell their decoded size


class ParquetPart(Part):
    """A column of lists of numbers, or of numbers for points on a line."""

    def __init__(self, path: Path, column: str | None) -> None:
        super().__init__(path)
        self._footer: Any = None
        with self._open() as file:
            self._footer, schema = file.metadata, file.schema_arrow
        groups = map(self._footer.row_group, range(self._footer.num_row_groups))
        self.edges = np.cumsum([0, *(group.num_rows for group in groups)])
        self.n, self.width, self.dtype = int(self.edges[-1]), 1, np.dtype(np.float32)
        try:
            self.column = self._chosen(schema, column)
        except (TypeError, ValueError):
            if self.n:
                raise
            return  # writers have to guess the types of an empty file
        kind = _plain(schema.field(self.column).type)
        self.dtype = arrow().array([], _number(kind)).to_numpy(zero_copy_only=False).dtype
        self.width = getattr(kind, "list_size", 1)
        if self.n and _is_list(kind) and not hasattr(kind, "list_size"):
            first = next(self._decoded(self._groups(0, 1), 1, [self.column]))[1][self.column]
            self._refuse_nulls(first, 0)
            self.width = len(first[0].as_py())
        if self.n and not self.width:
            raise ValueError(f"{path} has an empty vector in row 0")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_footer": None}

    def _chosen(self, schema: Any, column: str | None) -> str:
        there = ", ".join(f"{field.name!r} ({field.type})" for field in schema)
        if column is None:
            lists = [f.name for f in schema if _is_list(_plain(f.type)) and _number(f.type)]
            if len(lists) != 1 and len(schema) != 1:
                raise ValueError(
                    f"{self.path} has {len(lists)} columns of vectors, so name one with column=; "
                    f"its columns are {there}"
                )
            column = (lists or schema.names)[0]
        if (count := schema.names.count(column)) != 1:
            what = f"{count} columns" if count else "no column"
            raise ValueError(f"{self.path} has {what} {column!r}; its columns are {there}")
        if not _number(schema.field(column).type):
            raise TypeError(
                f"column {column!r} of {self.path} must hold lists of real numbers; "
                f"the columns are {there}"
            )
        return column

    def _open(self) -> Any:
        self.check_unchanged()
        pa = arrow()
        try:
            return pa.parquet.ParquetFile(
                self.path,
                metadata=self._footer,
                buffer_size=_BUFFER,
                pre_buffer=False,
                page_checksum_verification=True,
            )
        except (MemoryError, PermissionError):
            raise
        except (pa.ArrowException, OSError, ValueError) as error:
            raise ValueError(f"{self.path} is truncated or damaged: {error}") from error

    def _groups(self, start: int, end: int) -> Indices:
        """The row groups that hold some of a range of rows."""
        return np.flatnonzero(np.minimum(self.edges[1:], end) > np.maximum(self.edges[:-1], start))

    def _decoded(
        self, groups: Indices, step: int, columns: list[Any] | None
    ) -> Iterator[tuple[int, Any]]:
        """The Arrow batches of these row groups, each with the number of its first row."""
        with self._open() as file:
            for group in groups.tolist():
                at, end = self.edges[group : group + 2].tolist()
                try:
                    for batch in file.iter_batches(step, [group], columns, use_threads=False):
                        yield at, batch
                        at += len(batch)
                    if at != end:
                        raise ValueError("the row group is not as long as the footer says")
                except MemoryError:
                    raise
                except (arrow().ArrowException, OSError, ValueError) as error:
                    raise ValueError(
                        f"{self.path} cannot be read from row {at} to row "
                        f"{min(at + step, end) - 1}, so it may be damaged: {error}"
                    ) from error

    def _refuse_nulls(self, vectors: Any, start: int, width: int = 1) -> None:
        if vectors.null_count:
            row = start + np.asarray(vectors.is_null()).argmax() // width
            raise ValueError(f"{self.path} has a null in row {row} of column {self.column!r}")

    def _matrix(self, vectors: Any, start: int) -> NDArray[Any]:
        """The vectors of the rows from `start` on, as a view of Arrow's buffer."""
        values = vectors = getattr(vectors, "storage", vectors)
        self._refuse_nulls(vectors, start)
        if _is_list(vectors.type):
            if not hasattr(vectors.type, "list_size"):
                lengths = np.diff(vectors.offsets.to_numpy())
                if lengths[at := (lengths != self.width).argmax()] != self.width:
                    raise ValueError(
                        f"{self.path} is ragged: row {start + at} has {lengths[at]} values, "
                        f"and row 0 has {self.width}"
                    )
            values = vectors.flatten()
            self._refuse_nulls(values, start, self.width)
        return values.to_numpy(zero_copy_only=False).reshape(len(vectors), self.width)

    def batches(self, start: int, end: int, step: int) -> Iterator[NDArray[Any]]:
        for at, batch in self._decoded(self._groups(start, end), step, [self.column]):
            low, high = max(start, at), min(end, at + len(batch))
            if low < high:
                yield self._matrix(batch[self.column][low - at : high - at], low)
            if high == end:
                return

    def pick(self, ids: Indices, step: int) -> NDArray[Any]:
        rows, done = np.empty((len(ids), self.width), self.dtype), 0
        groups = distinct(np.searchsorted(self.edges, ids, "right") - 1)
        for at, batch in self._decoded(groups, step, [self.column]):
            if (some := among(ids, at, at + len(batch))) is not None:
                rows[done : done + len(some)] = self._matrix(batch[self.column], at)[some - at]
                done += len(some)
            if done == len(ids):
                break
        return rows

    def schema(self) -> Any:
        with self._open() as file:
            return file.schema_arrow

    def records(self, mask: NDArray[np.bool_], size: int) -> Iterator[Any]:
        for group in self._groups(0, self.n):
            start, end = self.edges[group : group + 2]
            if mask[start:end].any():
                encoded = self._footer.row_group(group).total_byte_size // (end - start)
                row_bytes = encoded + self.width * (self.dtype.itemsize + 4)
                step = int(min(max(1, size // row_bytes), _MOST_RECORDS))
                for at, batch in self._decoded(np.array([group]), step, None):
                    yield batch.filter(mask[at : at + len(batch)])


def _plain(kind: Any) -> Any:
    """The type beneath an extension type, such as a tensor's."""
    return getattr(kind, "storage_type", kind)


def _is_list(kind: Any) -> bool:
    types = arrow().types
    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def _number(kind: Any) -> Any:
    """The type of a column's numbers, or None if it holds something else."""
    types, kind = arrow().types, _plain(kind)
    kind = kind.value_type if _is_list(kind) else kind
    real = types.is_floating(kind) or types.is_integer(kind) or types.is_boolean(kind)
    return kind if real else None
