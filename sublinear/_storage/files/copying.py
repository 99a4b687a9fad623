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
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from sublinear._support.run import Run

from . import thrift
from .leaves import GroupMasks, Leaf, leaf_types, physical_metadata
from .parquet import ParquetPart
from .part import Part
from .thrift import STRUCT, ColumnChunk, ColumnMetaData, FileMetaData, KeyValue, RowGroup, Struct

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


def _forget_removed_rows(footer: Struct) -> None:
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
    entries = thrift.decode_list(footer, FileMetaData.KEY_VALUE_METADATA)
    values = {entry[KeyValue.KEY]: entry.get(KeyValue.VALUE, b"") for entry in entries}
    try:
        value = json.loads(values[key])
        edit(value)
    except (AttributeError, KeyError, TypeError, ValueError):
        return
    if value != json.loads(values[key]):
        _set_json(footer, key, value)


def _set_json(footer: Struct, key: bytes, value: Any, new_column: str | None = None) -> None:
    """Replace the value of a key, also in the Arrow schema, which gains any `new_column`."""
    text = json.dumps(value).encode()
    entries = thrift.decode_list(footer, FileMetaData.KEY_VALUE_METADATA)
    for entry in entries:
        if entry[KeyValue.KEY] == key:
            entry[KeyValue.VALUE] = text
        elif entry[KeyValue.KEY] == b"ARROW:schema":  # which repeats the fields and metadata
            schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(entry[KeyValue.VALUE])))
            schema = schema.with_metadata((schema.metadata or {}) | {key: text})
            if new_column:
                schema = schema.append(pa.field(new_column, pa.int64()))
            entry[KeyValue.VALUE] = base64.b64encode(schema.serialize())
    footer[FileMetaData.KEY_VALUE_METADATA] = STRUCT, list(map(thrift.encode, entries))


def _pandas_categoricals(schema: Any) -> set[str]:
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
        (index,) = self.pandas["index_columns"]
        if not self.field_name:
            bounds = {key: getattr(self.labels, key) for key in ("start", "stop", "step")}
            _set_json(footer, b"pandas", self.pandas | {"index_columns": [index | bounds]})
            return
        column = {
            "name": index["name"],
            "field_name": self.field_name,
            "pandas_type": "int64",
            "numpy_type": "int64",
            "metadata": None,
        }
        changes = {"index_columns": [self.field_name], "columns": [*self.pandas["columns"], column]}
        _set_json(footer, b"pandas", self.pandas | changes, self.field_name)
        encoded_root, *elements = footer[FileMetaData.SCHEMA][1]
        root = thrift.decode(encoded_root)
        root[thrift.SchemaElement.NUM_CHILDREN] += 1
        element = {
            thrift.SchemaElement.TYPE: _INT64,
            thrift.SchemaElement.REPETITION_TYPE: _OPTIONAL,
            thrift.SchemaElement.NAME: self.field_name.encode(),
        }
        elements = [thrift.encode(root), *elements, thrift.encode(element)]
        footer[FileMetaData.SCHEMA] = STRUCT, elements


class IndexColumn:
    """The kept labels among some rows, with the members of `Leaf` that are needed to write them."""

    has_bounds = True
    levels = 0, 1

    def __init__(self, index: KeptIndex, mask: NDArray[np.bool_], rows: slice) -> None:
        self._labels = index.labels[rows]
        self._mask = mask[rows]
        self.name = index.field_name
        self.schema = pa.schema({self.name: pa.int64()})
        self.nbytes = 8 * len(self._mask)
        self.chunk = pa.chunked_array

    def writer_options(self) -> dict[str, Any]:
        return {"use_dictionary": False}  # and no deltas, which fastparquet misreads if large

    def kept_arrays(self) -> Iterator[Any]:
        for start in range(0, len(self._mask), _BATCH_SIZE):
            rows = start + np.flatnonzero(self._mask[start : start + _BATCH_SIZE])
            yield pa.array(self._labels.start + self._labels.step * rows)

    def size_of(self, array: Any) -> int:
        return array.nbytes


Column = Leaf | IndexColumn


def kept_indexes(
    parts: list[Part], masks: list[NDArray[np.bool_]], schemas: list[Any]
) -> list[KeptIndex | None]:
    """The index of each file's copy, or None where the source's metadata is right as it is."""
    if all(mask.all() for mask in masks):
        return [None] * len(parts)
    n_rows = sum(part.n for part in parts)
    indexes = [_range_index(schemas[k], part.n, n_rows) for k, part in enumerate(parts)]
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

    column: Column
    start: int
    row_groups: list[bytes]
    order: bytes  # by which the encoder computed the statistics


@dataclass
class ParquetCopy:
    """Writes the rows of `part` that are in `mask` to `out`, holding a few times `max_bytes`."""

    part: ParquetPart
    mask: NDArray[np.bool_]
    index: KeptIndex | None
    out: BinaryIO
    max_bytes: int
    run: Run

    def write(self) -> None:
        """Write the whole file, unless the run is stopped."""
        source = self.part.raw_footer()
        footer = {field: source[field] for field in _INHERITED if field in source}
        schema = self.part.schema()
        categoricals = _pandas_categoricals(schema)
        is_categorical = [  # for each leaf column
            field.name in categoricals or pa.types.is_dictionary(leaf_type)
            for field in schema
            for leaf_type in leaf_types(field.type)
        ]
        metadata = physical_metadata(source)
        row_groups: list[bytes] = []
        self.out.write(thrift.MAGIC)
        with (
            self.part.open(metadata) as file,
            self.part.open(metadata, range(metadata.num_columns)) as with_dictionaries,
        ):
            for masks in self._merged_row_groups():
                with tempfile.TemporaryFile(dir=Path(self.out.name).parent) as temp:
                    columns = self._columns((file, with_dictionaries), is_categorical, masks)
                    encoded = self._encode_all(columns, masks, temp)
                    if self.run.stop[0]:
                        return
                    first_kept = next(k for k in masks if masks[k].any())
                    source_group = thrift.decode(source[FileMetaData.ROW_GROUPS][1][first_kept])
                    row_groups += self._append(encoded, source_group, temp)
                    footer[FileMetaData.COLUMN_ORDERS] = STRUCT, [each.order for each in encoded]
        footer[FileMetaData.ROW_GROUPS] = STRUCT, row_groups
        self._write_footer(footer)

    def _write_footer(self, footer: Struct) -> None:
        footer[FileMetaData.NUM_ROWS] = int(np.count_nonzero(self.mask))
        # fastparquet reads its own files by shortcuts that fail on the pages of other encoders.
        if b"fastparquet" in footer.get(FileMetaData.CREATED_BY, b""):
            footer[FileMetaData.CREATED_BY] = f"parquet-cpp-arrow version {pa.cpp_version}".encode()
        if not self.mask.all():
            _forget_removed_rows(footer)
        if self.index:
            self.index.describe_in(footer)
        self.out.write(thrift.footer_bytes(footer))

    def _merged_row_groups(self) -> list[GroupMasks]:
        """Sequences of row groups with a kept row. Small ones merge, unless declared sorted."""
        sequences: list[GroupMasks] = [{}]
        n_bytes = 0
        previous = None  # the last row group with a kept row
        for group, mask in enumerate(np.split(self.mask, self.part.edges[1:-1])):
            if not len(mask):
                continue
            row_group = self.part.footer.row_group(group)
            n_bytes += row_group.total_byte_size
            if mask.any():
                is_sorted = previous and (previous.sorting_columns or row_group.sorting_columns)
                if is_sorted or (previous and n_bytes > self.max_bytes):
                    sequences.append({})
                    n_bytes = row_group.total_byte_size
                previous = row_group
            sequences[-1][group] = mask
        return [] if previous is None else sequences

    def _columns(
        self, files: tuple[Any, Any], is_categorical: list[bool], masks: GroupMasks
    ) -> list[Column]:
        columns: list[Column] = [
            Leaf(self.part, files, k, masks, is_categorical[k], self.max_bytes)
            for k in range(len(is_categorical))
        ]
        if self.index and self.index.field_name:
            rows = slice(self.part.edges[min(masks)], self.part.edges[max(masks) + 1])
            columns.append(IndexColumn(self.index, self.mask, rows))
        return columns

    def _encode_all(self, columns: list[Column], masks: GroupMasks, temp: Any) -> list[_Encoded]:
        """Encode all columns with the same row groups, which the one that looks largest sets.

        If another needs smaller ones, the columns before it are encoded again.
        """
        ends = [sum(map(np.count_nonzero, masks.values()))]
        encoded: dict[int, _Encoded] = {}
        outdated = sorted(range(len(columns)), key=lambda k: -columns[k].nbytes)
        while outdated and not self.run.stop[0]:
            for k in outdated:
                max_bytes = 2 * self.max_bytes if encoded else self.max_bytes
                tables = self._chunks(columns[k], ends, max_bytes)
                encoded[k] = _encode(tables, columns[k], temp)
            outdated = [k for k in encoded if len(encoded[k].row_groups) < len(ends)]
        return [encoded[k] for k in sorted(encoded)]

    def _chunks(self, column: Column, ends: list[int], max_bytes: int) -> Iterator[Any]:
        """Yield a table up to each of `ends`, in kept rows. Reaching `max_bytes` adds an end."""
        pending = []
        pending_bytes = 0
        row = 0
        with self.part.reading(f"in column {column.name!r}"):
            for array in column.kept_arrays():
                while len(array) and not self.run.stop[0]:
                    end = ends[bisect_right(ends, row)]
                    head = array[: end - row]
                    array = array[len(head) :]
                    row += len(head)
                    pending.append(head)
                    pending_bytes += column.size_of(head)
                    if row < end:
                        if pending_bytes < max_bytes:
                            continue
                        insort(ends, row)
                    yield pa.table([column.chunk(pending)], schema=column.schema)
                    pending = []
                    pending_bytes = 0
                if self.run.stop[0]:
                    return

    def _append(self, encoded: list[_Encoded], source: Struct, temp: Any) -> Iterator[bytes]:
        """Move the column chunks to the output, and yield the footer's entry for each row group.

        `source` is the first row group that their rows come from.
        """
        source_columns = _column_metadata(source)
        for entries in zip(*(column.row_groups for column in encoded), strict=True):
            start = self.out.tell()
            n_bytes = 0
            chunks = []
            for k, entry in enumerate(entries):
                (metadata,) = _column_metadata(thrift.decode(entry))
                self._move_pages(metadata, encoded[k], temp)
                if not encoded[k].column.has_bounds:
                    _drop_bounds(metadata)
                if k < len(source_columns):  # and so not the column for a pandas index
                    metadata |= _type_fields(source_columns[k])
                chunk = {ColumnChunk.FILE_OFFSET: 0, ColumnChunk.META_DATA: thrift.encode(metadata)}
                chunks.append(thrift.encode(chunk))
                n_bytes += metadata[ColumnMetaData.TOTAL_UNCOMPRESSED_SIZE]
            row_group = {
                RowGroup.COLUMNS: (STRUCT, chunks),
                RowGroup.NUM_ROWS: thrift.decode(entries[0])[RowGroup.NUM_ROWS],
                RowGroup.FILE_OFFSET: start,
                RowGroup.TOTAL_BYTE_SIZE: n_bytes,
                RowGroup.TOTAL_COMPRESSED_SIZE: self.out.tell() - start,
            }
            if RowGroup.SORTING_COLUMNS in source:
                row_group[RowGroup.SORTING_COLUMNS] = source[RowGroup.SORTING_COLUMNS]
            yield thrift.encode(row_group)

    def _move_pages(self, metadata: Struct, encoded: _Encoded, temp: Any) -> None:
        """Copy a column chunk of a file in `temp`, and update its offsets and sizes."""
        page_offsets = {ColumnMetaData.DICTIONARY_PAGE_OFFSET, ColumnMetaData.DATA_PAGE_OFFSET}
        page_offsets &= metadata.keys()
        first_page = min(metadata[field] for field in page_offsets)
        for field in page_offsets:
            metadata[field] += self.out.tell() - first_page
        end = temp.seek(encoded.start + first_page) + metadata[ColumnMetaData.TOTAL_COMPRESSED_SIZE]
        if isinstance(encoded.column, Leaf) and encoded.column.category_bytes:
            page, n_saved = encoded.column.without_lengths(temp)
            self.out.write(page)
            metadata[ColumnMetaData.DATA_PAGE_OFFSET] = self.out.tell()
            metadata[ColumnMetaData.TOTAL_COMPRESSED_SIZE] = len(page) + end - temp.tell()
            metadata[ColumnMetaData.TOTAL_UNCOMPRESSED_SIZE] -= n_saved
            metadata.pop(ColumnMetaData.SIZE_STATISTICS, None)
        for pos in range(temp.tell(), end, _COPY_BYTES):
            self.out.write(temp.read(min(_COPY_BYTES, end - pos)))


def _column_metadata(row_group: Struct) -> list[Struct]:
    chunks = thrift.decode_list(row_group, RowGroup.COLUMNS)
    return [thrift.decode(chunk[ColumnChunk.META_DATA]) for chunk in chunks]


def _type_fields(metadata: Struct) -> Struct:
    """The fields of a column chunk that describe its type, and not its rows."""
    fields = {key: metadata[key] for key in (ColumnMetaData.TYPE, ColumnMetaData.PATH_IN_SCHEMA)}
    for entry in metadata.get(ColumnMetaData.KEY_VALUE_METADATA, (STRUCT, []))[1]:
        if thrift.decode(entry)[KeyValue.KEY] == b"label_dtype":  # of fastparquet's categories
            fields[ColumnMetaData.KEY_VALUE_METADATA] = STRUCT, [entry]
    return fields


def _drop_bounds(metadata: Struct) -> None:
    """Leave only the number of nulls in the statistics of a column chunk."""
    statistics = thrift.decode(metadata.pop(ColumnMetaData.STATISTICS, thrift.encode({})))
    if (n_nulls := statistics.get(thrift.Statistics.NULL_COUNT)) is not None:
        metadata[ColumnMetaData.STATISTICS] = thrift.encode({thrift.Statistics.NULL_COUNT: n_nulls})


def _encode(tables: Iterator[Any], column: Column, temp: Any) -> _Encoded:
    """Append a Parquet file to `temp`, with one row group for each table."""
    start = temp.seek(0, os.SEEK_END)
    footers: list[Any] = []
    with pq.ParquetWriter(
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
    footer = thrift.read_footer(temp)
    _, row_groups = footer[FileMetaData.ROW_GROUPS]
    return _Encoded(column, start, row_groups, order=footer[FileMetaData.COLUMN_ORDERS][1][0])
