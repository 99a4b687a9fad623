"""Copies the kept rows of one Parquet file to another, with the source's schema and metadata.

pyarrow encodes one leaf column at a time, from physical values (see `leaves.py`), into a temporary
file. The column chunks are then put in order, under a footer with the source's schema and key-value
metadata. So no type is lost that Arrow lacks, and memory does not grow with the number of columns.
Each struct of the footer is built from the fields that are known to hold for the kept rows.

A pandas `RangeIndex` exists only as metadata. If the kept labels are still a range, the metadata
says so. Otherwise they become a last column, as when pandas itself writes a filtered frame.
"""

import base64
import json
import os
import tempfile
from bisect import bisect_right, insort
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._support.run import Run

from .leaves import Leaf, leaf_types, physical_metadata
from .parquet import ParquetPart
from .part import Part, import_pyarrow
from .thrift import (
    MAGIC,
    STRUCT,
    ColumnChunk,
    ColumnMetaData,
    FileMetaData,
    KeyValue,
    RowGroup,
    SchemaElement,
    Statistics,
    Struct,
    decode,
    encode,
    footer_bytes,
    read_footer,
)

_INT64 = 2  # in Parquet's enum of physical types
_OPTIONAL = 1  # in its enum of repetition types
_BATCH_SIZE = 2**13

_COPY_BYTES = 2**18
_INHERITED = (
    FileMetaData.VERSION,
    FileMetaData.SCHEMA,
    FileMetaData.KEY_VALUE_METADATA,
    FileMetaData.CREATED_BY,  # from which Hive, Impala and Spark infer the zone of INT96 times
)


def forget_removed_rows(footer: Struct) -> None:
    """Delete what GeoParquet and Hugging Face say of all rows, from the footer of only some."""

    def edit_geo(geo: Any) -> None:
        for column in geo["columns"].values():
            column.pop("bbox", None)
            if len(column.get("geometry_types", ())) > 1 or not footer[FileMetaData.NUM_ROWS]:
                column["geometry_types"] = []  # which means unknown

    _edit_json(footer, b"geo", edit_geo)
    # The fingerprint names the cached results of a dataset's transforms.
    _edit_json(footer, b"huggingface", lambda dataset: dataset.pop("fingerprint", None))


def _edit_json(footer: Struct, key: bytes, edit: Callable[[Any], None]) -> None:
    """Let `edit` modify the JSON under a key, unless it is absent or has another structure."""
    _, entries = footer.get(FileMetaData.KEY_VALUE_METADATA, (STRUCT, []))
    values = {entry[KeyValue.KEY]: entry.get(KeyValue.VALUE, b"") for entry in map(decode, entries)}
    try:
        value = json.loads(values[key])
        edit(value)
    except (AttributeError, KeyError, TypeError, ValueError):
        return
    if value != json.loads(values[key]):
        _set_json(footer, key, value)


def _set_json(footer: Struct, key: bytes, value: Any, new_column: str | None = None) -> None:
    """Replace the value of a key, also in the Arrow schema, which gains any `new_column`."""
    pa = import_pyarrow()
    text = json.dumps(value).encode()
    entries = list(map(decode, footer[FileMetaData.KEY_VALUE_METADATA][1]))
    for entry in entries:
        if entry[KeyValue.KEY] == key:
            entry[KeyValue.VALUE] = text
        elif entry[KeyValue.KEY] == b"ARROW:schema":  # which repeats the fields and metadata
            schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(entry[KeyValue.VALUE])))
            schema = schema.with_metadata((schema.metadata or {}) | {key: text})
            if new_column:
                schema = schema.append(pa.field(new_column, pa.int64()))
            entry[KeyValue.VALUE] = base64.b64encode(schema.serialize())
    footer[FileMetaData.KEY_VALUE_METADATA] = STRUCT, list(map(encode, entries))


def pandas_categoricals(schema: Any) -> set[str]:
    """The names of the columns that pandas' metadata calls categorical."""
    try:
        columns = schema.pandas_metadata["columns"]
        categoricals = [column for column in columns if column["pandas_type"] == "categorical"]
        return {column.get("field_name") or column["name"] for column in categoricals}
    except (KeyError, TypeError, ValueError):
        return set()


class KeptIndex(NamedTuple):
    """The index of one output file."""

    pandas: dict[str, Any]  # the source's metadata
    labels: range  # of all the source's rows if there is a `field_name`, and else of the kept rows
    field_name: str | None = None  # of the column that holds the kept labels

    def describe_in(self, footer: Struct) -> None:
        """Update a footer that has the source's schema and key-value metadata."""
        _set_json(footer, b"pandas", self._metadata(), self.field_name)
        if self.field_name:
            encoded_root, *elements = footer[FileMetaData.SCHEMA][1]
            root = decode(encoded_root)
            root[SchemaElement.NUM_CHILDREN] += 1
            column = {
                SchemaElement.TYPE: _INT64,
                SchemaElement.REPETITION_TYPE: _OPTIONAL,
                SchemaElement.NAME: self.field_name.encode(),
            }
            footer[FileMetaData.SCHEMA] = STRUCT, [encode(root), *elements, encode(column)]

    def _metadata(self) -> dict[str, Any]:
        (index,) = self.pandas["index_columns"]
        if not self.field_name:
            bounds = {key: getattr(self.labels, key) for key in ("start", "stop", "step")}
            return self.pandas | {"index_columns": [index | bounds]}
        column = {
            "name": index["name"],
            "field_name": self.field_name,
            "pandas_type": "int64",
            "numpy_type": "int64",
            "metadata": None,
        }
        columns = [*self.pandas["columns"], column]
        return self.pandas | {"index_columns": [self.field_name], "columns": columns}


class IndexColumn:
    """The kept labels among some rows, with the members of `Leaf` that are needed to write them."""

    has_bounds = True

    def __init__(self, index: KeptIndex, mask: NDArray[np.bool_], rows: range) -> None:
        pa = import_pyarrow()
        self._labels = index.labels[rows.start : rows.stop]
        self._mask = mask[rows.start : rows.stop]
        self.name = index.field_name
        self.schema = pa.schema({self.name: pa.int64()})
        self.levels = 0, 1
        self.nbytes = 8 * len(rows)
        self.chunk = pa.chunked_array

    def writer_options(self) -> dict[str, Any]:
        return {"use_dictionary": False}  # and no deltas, which fastparquet misreads if large

    def kept_arrays(self) -> Iterator[Any]:
        for start in range(0, len(self._mask), _BATCH_SIZE):
            rows = start + np.flatnonzero(self._mask[start : start + _BATCH_SIZE])
            yield import_pyarrow().array(self._labels.start + self._labels.step * rows)

    def size_of(self, array: Any) -> int:
        return array.nbytes


def kept_indexes(
    parts: list[Part], masks: list[NDArray[np.bool_]], schemas: list[Any]
) -> list[KeptIndex | None]:
    """The index of each file's copy, or None where the source's metadata is right as it is."""
    if all(mask.all() for mask in masks):
        return [None] * len(parts)
    n_rows = sum(part.n for part in parts)
    indexes = [
        _range_index(schema, part.n, n_rows) for part, schema in zip(parts, schemas, strict=True)
    ]
    if len(parts) == 1 and indexes[0] and (rows := _as_slice(masks[0])):
        return [indexes[0]._replace(labels=indexes[0].labels[rows])]
    all_labels = None
    if indexes[0] and len(indexes[0].labels) == n_rows:  # as when a frame is written in partitions
        all_labels = indexes[0].labels
    elif all(index.labels == range(len(index.labels)) for index in indexes if index):
        all_labels = range(n_rows)  # pandas numbers the rows of the whole data set
    taken = {name for k, index in enumerate(indexes) if index for name in schemas[k].names}
    offset = 0
    for k, index in enumerate(indexes):
        if index:
            labels = all_labels[offset : offset + parts[k].n] if all_labels else index.labels
            indexes[k] = KeptIndex(index.pandas, labels, _field_name(index.pandas, taken))
        offset += parts[k].n
    return indexes


def _range_index(schema: Any, n_rows: int, n_all_rows: int) -> KeptIndex | None:
    """The index of a file or of all files as pandas reads it, if the metadata gives a range."""
    try:
        pandas = schema.pandas_metadata
        (index,) = pandas["index_columns"]
        labels = range(index["start"], index["stop"], index["step"])
    except (KeyError, TypeError, ValueError):
        return None
    if len(labels) in (n_rows, n_all_rows):
        return KeptIndex(pandas, labels)
    # pandas ignores a range of another length, such as one that outlived a filter in Arrow.
    return KeptIndex(pandas | {"index_columns": [index | {"name": None}]}, range(n_rows))


def _as_slice(mask: NDArray[np.bool_]) -> slice | None:
    """The slice that selects the same rows, if they are evenly spaced."""
    n_kept = int(np.count_nonzero(mask))
    first = int(mask.argmax())
    step = int(mask[first + 1 :].argmax()) + 1 if n_kept > 1 else 1
    rows = slice(first, first + n_kept * step, step)
    return rows if np.count_nonzero(mask[rows]) == n_kept else None


def _field_name(pandas: dict[str, Any], taken: set[str]) -> str:
    """The name of the index if that is free, and otherwise the name that pandas would choose."""
    name = pandas["index_columns"][0]["name"]
    if isinstance(name, str) and name and name not in taken:
        return name
    return next(name for k in count() if (name := f"__index_level_{k}__") not in taken)


class _Encoded(NamedTuple):
    """A Parquet file of one leaf column, somewhere within the temporary file."""

    column: Leaf | IndexColumn
    start: int
    footer: Struct

    @property
    def row_groups(self) -> list[bytes]:
        return self.footer[FileMetaData.ROW_GROUPS][1]


class ParquetCopy:
    """Writes the rows of `part` that are in `mask` to `out`, holding a few times `max_bytes`."""

    def __init__(
        self,
        part: ParquetPart,
        mask: NDArray[np.bool_],
        index: KeptIndex | None,
        out: BinaryIO,
        max_bytes: int,
        run: Run,
    ) -> None:
        self._part = part
        self._mask = mask
        self._index = index
        self._out = out
        self._max_bytes = max_bytes
        self._run = run
        with part.reading(), part.path.open("rb") as file:
            self._source = read_footer(file)
        schema = part.schema()
        categoricals = pandas_categoricals(schema)
        self._is_categorical = [  # for each leaf column
            field.name in categoricals or import_pyarrow().types.is_dictionary(leaf_type)
            for field in schema
            for leaf_type in leaf_types(field.type)
        ]
        self._row_groups: list[bytes] = []  # the footer's entries for those written so far
        self._column_orders: list[bytes] = []  # by which the encoder computed the statistics

    def write(self) -> None:
        """Write the whole file, unless the run is stopped."""
        part = self._part
        metadata = physical_metadata(self._source)
        self._out.write(MAGIC)
        with ExitStack() as stack:
            files = (
                stack.enter_context(part.open(metadata)),
                stack.enter_context(part.open(metadata, range(metadata.num_columns))),
            )
            for masks in self._merged_row_groups():
                with tempfile.TemporaryFile(dir=Path(self._out.name).parent) as temp:
                    encoded = self._encode_all(self._columns(files, masks), masks, temp)
                    if self._run.stop[0]:
                        return
                    self._append(encoded, next(k for k in masks if masks[k].any()), temp)
        self._out.write(footer_bytes(self._footer()))

    def _footer(self) -> Struct:
        footer = {field: self._source[field] for field in _INHERITED if field in self._source}
        # fastparquet reads its own files by shortcuts that fail on the pages of other encoders.
        if b"fastparquet" in footer.get(FileMetaData.CREATED_BY, b""):
            version = import_pyarrow().cpp_version
            footer[FileMetaData.CREATED_BY] = f"parquet-cpp-arrow version {version}".encode()
        footer[FileMetaData.NUM_ROWS] = int(np.count_nonzero(self._mask))
        footer[FileMetaData.ROW_GROUPS] = STRUCT, self._row_groups
        if self._column_orders:
            footer[FileMetaData.COLUMN_ORDERS] = STRUCT, self._column_orders
        if not self._mask.all():
            forget_removed_rows(footer)
        if self._index:
            self._index.describe_in(footer)
        return footer

    def _merged_row_groups(self) -> list[dict[int, NDArray[np.bool_]]]:
        """Divide the row groups into sequences that are copied together, each with a kept row.

        Each maps its row groups to their masks. Small row groups are merged, unless one of them is
        declared to be sorted.
        """
        sequences: list[dict[int, NDArray[np.bool_]]] = [{}]
        n_bytes = 0
        previous = None  # the last row group with a kept row
        for group, mask in enumerate(np.split(self._mask, self._part.edges[1:-1])):
            if not len(mask):
                continue
            row_group = self._part.footer.row_group(group)
            n_bytes += row_group.total_byte_size
            if mask.any():
                if previous is not None and (
                    n_bytes > self._max_bytes
                    or previous.sorting_columns
                    or row_group.sorting_columns
                ):
                    sequences.append({})
                    n_bytes = row_group.total_byte_size
                previous = row_group
            sequences[-1][group] = mask
        return [] if previous is None else sequences

    def _columns(
        self, files: tuple[Any, Any], masks: dict[int, NDArray[np.bool_]]
    ) -> list[Leaf | IndexColumn]:
        """The leaf columns to write for these row groups."""
        part = self._part
        columns: list[Leaf | IndexColumn] = [
            Leaf(files, part, k, masks, is_categorical, self._max_bytes)
            for k, is_categorical in enumerate(self._is_categorical)
        ]
        if self._index and self._index.field_name:
            rows = range(part.edges[min(masks)], part.edges[max(masks) + 1])
            columns.append(IndexColumn(self._index, self._mask, rows))
        return columns

    def _encode_all(
        self, columns: list[Leaf | IndexColumn], masks: dict[int, NDArray[np.bool_]], temp: Any
    ) -> list[_Encoded]:
        """Encode all columns with the same row groups, which are small enough for each of them.

        The column that looks largest goes first, and sets the row groups. If another needs smaller
        ones, the columns before it are encoded again.
        """
        ends = [sum(map(np.count_nonzero, masks.values()))]
        encoded: dict[int, _Encoded] = {}
        outdated = sorted(range(len(columns)), key=lambda k: -columns[k].nbytes)
        while outdated and not self._run.stop[0]:
            for k in outdated:
                max_bytes = 2 * self._max_bytes if encoded else self._max_bytes
                tables = self._chunks(columns[k], ends, max_bytes)
                encoded[k] = _encode(tables, columns[k], temp)
            outdated = [k for k in encoded if len(encoded[k].row_groups) < len(ends)]
        return [encoded[k] for k in sorted(encoded)]

    def _chunks(self, column: Leaf | IndexColumn, ends: list[int], max_bytes: int) -> Iterator[Any]:
        """Yield a table of the column for each row group. `ends` are where those end, in kept rows.

        Where a table reaches `max_bytes` sooner, a new end is inserted in `ends`.
        """
        pending = []
        pending_bytes = 0
        row = 0
        with self._part.reading(f"in column {column.name!r}"):
            for array in column.kept_arrays():
                while len(array) and not self._run.stop[0]:
                    end = ends[bisect_right(ends, row)]
                    head = array[: end - row]
                    array = array[len(head) :]
                    row += len(head)
                    pending.append(head)
                    pending_bytes += column.size_of(head)
                    if row < end and pending_bytes < max_bytes:
                        continue
                    if row < end:
                        insort(ends, row)
                    yield import_pyarrow().table([column.chunk(pending)], schema=column.schema)
                    pending = []
                    pending_bytes = 0
                if self._run.stop[0]:
                    return

    def _append(self, encoded: list[_Encoded], source_group: int, temp: Any) -> None:
        """Move the column chunks to the output, row group by row group.

        `source_group` is the first row group that their rows come from.
        """
        source = decode(self._source[FileMetaData.ROW_GROUPS][1][source_group])
        source_columns = _column_metadata(source)
        for entries in zip(*(column.row_groups for column in encoded), strict=True):
            row_group = {
                RowGroup.NUM_ROWS: decode(entries[0])[RowGroup.NUM_ROWS],
                RowGroup.FILE_OFFSET: self._out.tell(),
                RowGroup.TOTAL_BYTE_SIZE: 0,
            }
            chunks = []
            for k, entry in enumerate(entries):
                (metadata,) = _column_metadata(decode(entry))
                self._move_pages(metadata, encoded[k], temp)
                if not encoded[k].column.has_bounds:
                    _drop_bounds(metadata)
                if k < len(source_columns):  # and so not the column for a pandas index
                    metadata |= _type_fields(source_columns[k])
                chunks.append({ColumnChunk.FILE_OFFSET: 0, ColumnChunk.META_DATA: encode(metadata)})
                n_bytes = metadata[ColumnMetaData.TOTAL_UNCOMPRESSED_SIZE]
                row_group[RowGroup.TOTAL_BYTE_SIZE] += n_bytes
            row_group[RowGroup.COLUMNS] = STRUCT, list(map(encode, chunks))
            n_written = self._out.tell() - row_group[RowGroup.FILE_OFFSET]
            row_group[RowGroup.TOTAL_COMPRESSED_SIZE] = n_written
            if RowGroup.SORTING_COLUMNS in source:
                row_group[RowGroup.SORTING_COLUMNS] = source[RowGroup.SORTING_COLUMNS]
            self._row_groups.append(encode(row_group))
        self._column_orders = [each.footer[FileMetaData.COLUMN_ORDERS][1][0] for each in encoded]

    def _move_pages(self, metadata: Struct, encoded: _Encoded, temp: Any) -> None:
        """Copy a column chunk of a file in `temp`, and update its offsets and sizes."""
        page_offsets = {ColumnMetaData.DICTIONARY_PAGE_OFFSET, ColumnMetaData.DATA_PAGE_OFFSET}
        page_offsets &= metadata.keys()
        first_page = min(metadata[field] for field in page_offsets)
        for field in page_offsets:
            metadata[field] += self._out.tell() - first_page
        end = temp.seek(encoded.start + first_page) + metadata[ColumnMetaData.TOTAL_COMPRESSED_SIZE]
        if isinstance(encoded.column, Leaf) and encoded.column.category_bytes:
            page, n_saved = encoded.column.without_lengths(temp)
            self._out.write(page)
            metadata[ColumnMetaData.DATA_PAGE_OFFSET] = self._out.tell()
            metadata[ColumnMetaData.TOTAL_COMPRESSED_SIZE] = len(page) + end - temp.tell()
            metadata[ColumnMetaData.TOTAL_UNCOMPRESSED_SIZE] -= n_saved
            metadata.pop(ColumnMetaData.SIZE_STATISTICS, None)
        n_bytes = end - temp.tell()
        for n_copied in range(0, n_bytes, _COPY_BYTES):
            self._out.write(temp.read(min(_COPY_BYTES, n_bytes - n_copied)))


def _column_metadata(row_group: Struct) -> list[Struct]:
    chunks = map(decode, row_group[RowGroup.COLUMNS][1])
    return [decode(chunk[ColumnChunk.META_DATA]) for chunk in chunks]


def _type_fields(metadata: Struct) -> Struct:
    """The fields of a column chunk that describe its type, and not its rows."""
    fields = {key: metadata[key] for key in (ColumnMetaData.TYPE, ColumnMetaData.PATH_IN_SCHEMA)}
    for entry in metadata.get(ColumnMetaData.KEY_VALUE_METADATA, (STRUCT, []))[1]:
        if decode(entry)[KeyValue.KEY] == b"label_dtype":  # of fastparquet's categories
            fields[ColumnMetaData.KEY_VALUE_METADATA] = STRUCT, [entry]
    return fields


def _drop_bounds(metadata: Struct) -> None:
    """Leave only the number of nulls in the statistics of a column chunk."""
    statistics = decode(metadata.pop(ColumnMetaData.STATISTICS, encode({})))
    if (n_nulls := statistics.get(Statistics.NULL_COUNT)) is not None:
        metadata[ColumnMetaData.STATISTICS] = encode({Statistics.NULL_COUNT: n_nulls})


def _encode(tables: Iterator[Any], column: Leaf | IndexColumn, temp: Any) -> _Encoded:
    """Append a Parquet file to `temp`, with one row group for each table."""
    start = temp.seek(0, os.SEEK_END)
    footers: list[Any] = []
    with import_pyarrow().parquet.ParquetWriter(
        temp,
        column.schema,
        data_page_version="1.0",  # which every reader supports
        store_schema=False,
        write_page_checksum=True,
        write_page_index=True,  # which is not copied, but keeps statistics out of the page headers
        metadata_collector=footers,
        **column.writer_options(),
    ) as writer:
        for table in tables:
            writer.write_table(table, row_group_size=len(table))
            del table  # free it before the next is read
    written = footers[0].schema.column(0)
    if (written.max_repetition_level, written.max_definition_level) != column.levels:
        raise TypeError(
            f"column {column.name!r} is nested in a way that pyarrow does not write; filter these "
            "files with the library that wrote them"
        )
    return _Encoded(column, start, read_footer(temp))
