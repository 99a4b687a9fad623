"""Reads the selected columns of Parquet files: vectors a batch at a time, and others whole.

Hashes, sets, times and places become Arrow data, which the calls read exactly as they read a table
in memory. Partition columns are parsed from the names of folders.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Indices, distinct, in_range

from . import thrift
from .part import Part, import_pyarrow, is_list, next_rows, storage_type
from .paths import partition_path

_BUFFER_BYTES = 2**16  # without a read buffer, Arrow reads a whole column chunk at once
_N_INSPECTED_ROWS = 256  # of a column of integer lists, to tell vectors from sets of ids
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class ParquetPart(Part):
    """A column of vectors or of plain numbers. Any other columns are left to `read_table`.

    A column may also be a field of a struct, as in "a.b", or a key of `partitions`.
    """

    _partitions: Mapping[str, Any] = {}  # which older pickles lack

    def __init__(
        self,
        path: Path,
        checksum_bytes: int,
        column: str | list[str] | None,
        partitions: Mapping[str, Any],
    ) -> None:
        super().__init__(path, checksum_bytes)
        # Do not rename any attribute, even `_footer`: they are in users' pickles.
        self._footer: Any = None  # the file's metadata, which `open` then need not parse again
        with self.open() as file:
            self._footer = file.metadata
            schema = file.schema_arrow
        self._partitions = {key: partitions[key] for key in partitions if key not in schema.names}
        row_groups = map(self._footer.row_group, range(self._footer.num_row_groups))
        self.edges = np.cumsum([0, *(group.num_rows for group in row_groups)])
        self.n = int(self.edges[-1])
        self.width = 1
        self.dtype = np.dtype(np.float32)
        try:
            self.column = self._choose_column(schema, column)
        except ValueError:
            if self.n:
                raise
            return  # an empty file may have any schema, since its writer had to guess the types
        column_type = self._field(schema, _as_names(self.column)[0]).type
        if isinstance(self.column, str) and _numeric_type(column_type):
            self._inspect_numbers(storage_type(column_type))
        else:
            self.is_matrix = False

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the footer, which every Dask task on this file would otherwise carry."""
        return vars(self) | {"_footer": None}

    @property
    def footer(self) -> Any:
        """The file's `pyarrow.parquet.FileMetaData`."""
        return self._footer

    def raw_footer(self) -> thrift.Struct:
        """The same, for editing. Raises if a column is encrypted, on which pyarrow would abort."""
        with self.reading(), self.path.open("rb") as file:
            footer = thrift.read_footer(file)
        if thrift.FileMetaData.ENCRYPTION_ALGORITHM in footer:
            raise self._encrypted_error()
        return footer

    def _choose_column(self, schema: Any, column: str | list[str] | None) -> str | list[str]:
        """Validate `column`. It defaults to the only column of vectors, or to the only column."""
        if column is None:
            vector_columns = [
                field.name
                for field in schema
                if is_list(storage_type(field.type)) and _numeric_type(field.type)
            ]
            if len(vector_columns) != 1 and len(schema) != 1:
                raise ValueError(
                    f"{self.path} has {len(vector_columns)} columns of vectors, so name one or "
                    f"several columns with column=; its columns are {self._listing(schema)}"
                )
            column = (vector_columns or schema.names)[0]
        for name in _as_names(column):
            self._field(schema, name)
        return column

    def _field(self, schema: Any, name: str) -> Any:
        """The Arrow field of a column. Raises unless exactly one has that name."""
        if name in self._partitions:
            return import_pyarrow().field(name, self._partitions[name].type)
        paths = _paths_to(name, schema)
        if len(paths) != 1:
            what = f"{len(paths)} columns" if paths else "no column"
            raise ValueError(
                f"{self.path} has {what} {name!r}; its columns are {self._listing(schema)}"
            )
        return paths[0][-1].with_name(name)

    def _listing(self, schema: Any) -> str:
        fields = [*schema, *(self._field(schema, key) for key in self._partitions)]
        return ", ".join(f"{field.name!r} ({field.type})" for field in fields)

    def _values(self, table: Any, name: str) -> Any:
        """A column of a table or batch that was read. The fields of a null struct are null."""
        pa = import_pyarrow()
        if name in self._partitions:
            return pa.repeat(self._partitions[name], table.num_rows)
        ((outermost, *inner),) = _paths_to(name, table.schema)
        values = table[outermost.name]
        for field in inner:
            values = pa.compute.struct_field(values, [field.name])
        return values

    def _inspect_numbers(self, column_type: Any) -> None:
        """Set the dtype and the width, for a column of numbers or of lists of numbers."""
        no_values = import_pyarrow().array([], _numeric_type(column_type))
        self.dtype = no_values.to_numpy(zero_copy_only=False).dtype
        self.width = getattr(column_type, "list_size", 1)
        if self.n and is_list(column_type) and not hasattr(column_type, "list_size"):
            # The lists have no fixed size, so the first one sets the width.
            may_be_sets = self.dtype.kind in "iu"
            n_rows = min(self.n, _N_INSPECTED_ROWS if may_be_sets else 1)
            lengths: list[int] = []
            for start, batch in self._read_batches(self._row_groups(0, n_rows), n_rows):
                lists = getattr(batch, "storage", batch)
                if not start:
                    self._check_no_nulls(lists[:1], start)
                lengths += lists.value_lengths().drop_null().to_pylist()
                if start + len(lists) >= n_rows:
                    break
            self.width = lengths[0]
            self.is_matrix = not (may_be_sets and (len(set(lengths)) > 1 or not self.width))
        if self.n and self.is_matrix and not self.width:
            raise ValueError(f"{self.path} has an empty vector in row 0")

    @contextmanager
    def reading(self, where: str | None = None) -> Iterator[None]:
        """A context that names the file in errors, and checks that it is the same throughout."""
        self.check_unchanged()
        try:
            yield
        except (MemoryError, PermissionError):
            raise
        except (import_pyarrow().ArrowException, OSError, ValueError) as error:
            self.check_unchanged()
            if isinstance(error, OSError) and "decrypt" in str(error):
                raise self._encrypted_error() from error
            if isinstance(error, NotImplementedError) or "Not yet implemented" in str(error):
                raise TypeError(
                    f"pyarrow cannot read {self.path}: {error}; write it with types that Arrow has"
                ) from error
            problem = f"cannot be read {where}, so it may be" if where else "is truncated or"
            raise ValueError(f"{self.path} {problem} damaged: {error}") from error
        self.check_unchanged()

    def _encrypted_error(self) -> ValueError:
        return ValueError(
            f"{self.path} is encrypted; read it with pyarrow and its keys, and filter that table"
        )

    def open(
        self,
        metadata: Any = None,
        read_dictionary: Iterable[int] | None = None,
        int96_unit: str = "us",  # nanoseconds overflow before 1677 and after 2262
    ) -> Any:
        """The `pyarrow.parquet.ParquetFile`. `metadata` stands in for the file's own footer."""
        pa = import_pyarrow()
        with self.reading():
            return pa.parquet.ParquetFile(
                self.path,
                metadata=self._footer if metadata is None else metadata,
                read_dictionary=read_dictionary,
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
                coerce_int96_timestamp_unit=int96_unit,
                page_checksum_verification=True,
            )

    def _row_groups(self, start: int, end: int) -> Indices:
        """The row groups that hold any of the rows from `start` up to `end`."""
        return np.flatnonzero(np.minimum(self.edges[1:], end) > np.maximum(self.edges[:-1], start))

    def _read_batches(self, row_groups: Indices, batch_size: int) -> Iterator[tuple[int, Any]]:
        """Yield `(first row, Arrow array)` for the column in these row groups."""
        with self.open() as file:
            for group in row_groups.tolist():
                row, end = self.edges[group : group + 2].tolist()
                batches = file.iter_batches(batch_size, [group], [self.column], use_threads=False)
                while row < end:
                    with self.reading(f"from row {row} to row {min(row + batch_size, end) - 1}"):
                        batch = next(batches, None)
                        if batch is None or row + len(batch) > end:
                            raise ValueError("the row group is not as long as the footer says")
                    yield row, self._values(batch, str(self.column))
                    row += len(batch)

    def _check_no_nulls(self, array: Any, start: int, entries_per_row: int = 1) -> None:
        if array.null_count:
            row = start + np.asarray(array.is_null()).argmax() // entries_per_row
            raise ValueError(f"{self.path} has a null in row {row} of column {self.column!r}")

    def _to_numpy(self, vectors: Any, start: int) -> NDArray[Any]:
        """Vectors as a matrix, with no copy if Arrow allows. Errors number rows from `start`."""
        vectors = getattr(vectors, "storage", vectors)  # of an extension array
        self._check_no_nulls(vectors, start)
        values = vectors
        if is_list(vectors.type):
            if not hasattr(vectors.type, "list_size"):
                lengths = vectors.value_lengths().to_numpy()
                pos = (lengths != self.width).argmax()  # of the first ragged vector, if any
                if lengths[pos] != self.width:
                    hint = "; if they are sets of ids, load the column and give each as a set"
                    raise ValueError(
                        f"{self.path} is ragged: row {start + pos} has {lengths[pos]} values, "
                        f"and row 0 has {self.width}{hint if self.dtype.kind in 'iu' else ''}"
                    )
            values = vectors.flatten()
            self._check_no_nulls(values, start, entries_per_row=self.width)
        return values.to_numpy(zero_copy_only=False).reshape(len(vectors), self.width)

    def batches(self, start: int, end: int, batch_size: int) -> Iterator[NDArray[Any]]:
        for batch_start, batch in self._read_batches(self._row_groups(start, end), batch_size):
            low = max(start, batch_start)
            high = min(end, batch_start + len(batch))
            if low < high:
                yield self._to_numpy(batch[low - batch_start : high - batch_start], low)
            if high == end:
                return

    def value_batches(self, batch_size: int) -> Iterator[list[Any]]:
        """Yield all rows of a single column of any type, as Python values."""
        for start, batch in self._read_batches(self._row_groups(0, self.n), batch_size):
            with self.reading(f"from row {start} on"):
                values = batch.to_pylist()
            yield values

    def take(self, ids: Indices, batch_size: int) -> NDArray[Any]:
        row_groups = distinct(np.searchsorted(self.edges, ids, "right") - 1)
        rows_by_batch = (
            self._to_numpy(batch, start)[batch_ids - start]
            for start, batch in self._read_batches(row_groups, batch_size)
            if (batch_ids := in_range(ids, start, start + len(batch))) is not None
        )
        return next_rows(rows_by_batch, len(ids), self.width, self.dtype)

    def schema(self, int96_unit: str = "us") -> Any:
        with self.open(int96_unit=int96_unit) as file:
            return file.schema_arrow

    def selected_schema(self, int96_unit: str = "us") -> Any:
        """The Arrow schema of `read_table`."""
        schema = self.schema(int96_unit)
        return import_pyarrow().schema(self._field(schema, name) for name in _as_names(self.column))

    def read_table(self, int96_unit: str = "us") -> Any:
        """All rows of the selected columns, as an Arrow table."""
        names = _as_names(self.column)
        with self.open(int96_unit=int96_unit) as file, self.reading(f"in column {self.column!r}"):
            table = file.read(names)
        for field in table.schema:
            is_point = (field.metadata or {}).get(b"ARROW:extension:name") == b"geoarrow.point"
            if is_point and field.name in names:
                raise TypeError(
                    f"column {field.name!r} of {self.path} holds points with a CRS; read it with "
                    f"geopandas.read_parquet, or name '{field.name}.x' and '{field.name}.y'"
                )
        return import_pyarrow().table({name: self._values(table, name) for name in names})


def _as_names(column: Any) -> list[str]:
    return [column] if isinstance(column, str) else column


def _paths_to(name: str, fields: Any) -> list[list[Any]]:
    """For each field with this dotted name, the structs that hold it and then the field itself.

    If a field's own name has dots, it hides any field within a struct.
    """
    return [[field] for field in fields if field.name == name] or [
        [field, *path]
        for field in fields
        if name.startswith(f"{field.name}.") and import_pyarrow().types.is_struct(field.type)
        for path in _paths_to(name.removeprefix(f"{field.name}."), field.type)
    ]


def _numeric_type(column_type: Any) -> Any:
    """The type of the numbers in a column of numbers or of lists of numbers, or else None."""
    types = import_pyarrow().types
    column_type = storage_type(column_type)
    scalar = column_type.value_type if is_list(column_type) else column_type
    is_real = types.is_floating(scalar) or types.is_integer(scalar) or types.is_boolean(scalar)
    return scalar if is_real else None


def partition_values(paths: Sequence[Path], root_depth: int) -> list[dict[str, Any]]:
    """For each file, the value of each partition column, as an Arrow scalar.

    As in pyarrow, a column is int32 if all its values are such, and otherwise it is text. It is
    null in a file that has no folder for it.
    """
    decode = partial(unquote, errors="backslashreplace")
    texts = []
    for path in paths:
        pairs = (name.split("=", 1) for name in partition_path(path, root_depth).parts)
        texts.append({decode(key): decode(value) for key, value in pairs})
    arrays = {}
    for key in dict.fromkeys(key for of_file in texts for key in of_file):
        pa = import_pyarrow()
        values = [of_file.get(key, _NULL_PARTITION) for of_file in texts]
        arrays[key] = pa.array([None if v == _NULL_PARTITION else v for v in values], pa.string())
        with suppress(pa.ArrowInvalid):
            arrays[key] = arrays[key].cast(pa.int32())
    return [{key: array[k] for key, array in arrays.items()} for k in range(len(paths))]


def _widest(arrow_type: Any) -> Any:
    """The type that holds the values of this and of similar types, with the same meaning.

    An integer type is similar to no other, since its width is the number of bits in a hash.
    """
    pa = import_pyarrow()
    arrow_type = storage_type(arrow_type)
    if pa.types.is_dictionary(arrow_type):
        return _widest(arrow_type.value_type)
    if is_list(arrow_type):
        return pa.large_list(_widest(arrow_type.value_type))
    if pa.types.is_struct(arrow_type):
        return pa.struct([(field.name, _widest(field.type)) for field in arrow_type])
    if pa.types.is_floating(arrow_type):
        return pa.float64()
    if pa.types.is_timestamp(arrow_type):
        return pa.timestamp("ns", arrow_type.tz and "UTC")
    if arrow_type in (pa.string(), pa.string_view()):
        return pa.large_string()
    if arrow_type in (pa.binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(arrow_type):
        return pa.large_binary()
    return arrow_type


class WholeColumns:
    """The selected columns of all files, if they are loaded whole and not read in chunks."""

    def __init__(self, parts: list[Part]) -> None:
        self.parts = [part for part in parts if isinstance(part, ParquetPart)]
        if len(self.parts) < len(parts):
            path = next(part.path for part in parts if part not in self.parts)
            raise TypeError(f"{path} holds vectors, but another file does not; open them apart")
        schemas = [part.selected_schema() for part in self.parts]
        self.schema = import_pyarrow().schema(map(self._common_field, *schemas))
        types = import_pyarrow().types
        first, *others = self.schema.types
        is_number = types.is_integer(first) or types.is_floating(first)
        is_uniform = all(other == first for other in others)
        self.dtype = np.dtype(first.to_pandas_dtype() if is_number and is_uniform else object)

    def _common_field(self, first: Any, *others: Any) -> tuple[str, Any]:
        """A column's name and type, from its field in each file. All must be of one kind."""
        for part, other in zip(self.parts[1:], others, strict=True):
            if _widest(other.type) != _widest(first.type):
                raise TypeError(
                    f"column {first.name!r} is {first.type} in {self.parts[0].path}, but "
                    f"{other.type} in {part.path}; give it one type in all files"
                )
        is_uniform = all(other.type == first.type for other in others)
        return first.name, first.type if is_uniform else _widest(first.type)

    def table(self) -> Any:
        """All rows. INT96 times are in microseconds, unless they need nanoseconds and fit them."""
        pa = import_pyarrow()
        tables = []
        for part in self.parts:
            table = part.read_table()
            try:
                tables.append(table.cast(self.schema))
            except pa.ArrowException as error:
                raise TypeError(
                    f"{part.path} has values that the other files' types cannot hold: {error}; "
                    "give each column one type in all files"
                ) from error
        table = pa.concat_tables(tables)
        if all(part.selected_schema("ns") == part.selected_schema() for part in self.parts):
            return table
        exact_tables = [part.read_table("ns") for part in self.parts]
        for k, field in enumerate(self.schema):
            if pa.types.is_timestamp(field.type):
                unit = pa.timestamp("ns", field.type.tz)
                with suppress(pa.ArrowInvalid):  # a time is out of range
                    chunks = [chunk for each in exact_tables for chunk in each[k].cast(unit).chunks]
                    if (exact := pa.chunked_array(chunks, unit)) != table[k].cast(unit):
                        table = table.set_column(k, field.name, exact)
        return table

    def array(self) -> NDArray[Any]:
        """All rows, with one entry for each cell."""
        table = self.table()
        array = np.empty(table.shape, self.dtype)
        for k, column in enumerate(table.columns):
            if array.dtype == object:
                array[:, k] = np.fromiter(column.to_pylist(), object, len(column))
            elif column.null_count:
                row = np.asarray(column.is_null()).argmax()
                raise ValueError(f"column {table.column_names[k]!r} has a null in row {row}")
            else:
                array[:, k] = column.to_numpy()
        return array
