"""Keeps the key-value metadata of a Parquet file true of the rows that are kept.

A pandas `RangeIndex` exists only as metadata. If the kept labels are still a range, the metadata
says so. Otherwise they become a last column, as when pandas itself writes a filtered frame.
"""

import base64
import json
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .part import Part, import_pyarrow
from .thrift import STRUCT, FileMetaData, KeyValue, SchemaElement, Struct, decode, encode

_INT64 = 2  # in Parquet's enum of physical types
_OPTIONAL = 1  # in its enum of repetition types
_BATCH_SIZE = 2**13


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
