"""Reads the leaf columns of a Parquet file one at a time, as their physical types.

pyarrow is given a footer without logical types, so it converts no value: a date stays an integer,
and a UUID stays 16 bytes. Writing such an array encodes the same values, with the same repetition
and definition levels, and so the source's schema describes the copy too.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .part import LEVEL_BYTES, import_pyarrow, is_list, storage_type
from .thrift import MAGIC, STRUCT, FileMetaData, SchemaElement, Struct, decode, encode, footer_bytes

_INT96 = 3  # in Parquet's enum of physical types, as is the next
_FIXED_LEN_BYTE_ARRAY = 7
_VALUE_BYTES = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "INT64": 8, "DOUBLE": 8, "INT96": 12}
_OFFSET_BYTES = 4  # of a byte array's offset, or of its index in a dictionary
_BATCH_OVERHEAD_BYTES = 2**10
_HASH_ENTRY_BYTES = 128  # for each value of a dictionary, in the hash tables that build it
_MAX_PAGE_BYTES = 2**20
_LONG_ROW_BYTES = 2**18  # a row whose size the footer does not bound is taken to be this long

_CODECS = {  # any other that pyarrow can read is a form of LZ4
    "UNCOMPRESSED": "none",
    "SNAPPY": "snappy",
    "GZIP": "gzip",
    "BROTLI": "brotli",
    "ZSTD": "zstd",
}
_DICTIONARY_ENCODINGS = {"PLAIN_DICTIONARY", "RLE_DICTIONARY"}
_COMPACT_ENCODINGS = {
    "BYTE_STREAM_SPLIT",
    "DELTA_BINARY_PACKED",
    "DELTA_BYTE_ARRAY",
    "DELTA_LENGTH_BYTE_ARRAY",
}
_SORTED_AS_BYTES = {"NONE", "STRING", "ENUM", "JSON", "BSON", "UUID"}  # logical types


def physical_metadata(footer: Struct) -> Any:
    """pyarrow's `FileMetaData` for a footer, without its logical types and key-value metadata."""
    elements = []
    for encoded in footer[FileMetaData.SCHEMA][1]:
        fields = decode(encoded).items()
        element = {field: value for field, value in fields if field <= SchemaElement.NUM_CHILDREN}
        if element.get(SchemaElement.TYPE) == _INT96:  # which is encoded like any 12 bytes
            element[SchemaElement.TYPE] = _FIXED_LEN_BYTE_ARRAY
            element[SchemaElement.TYPE_LENGTH] = _VALUE_BYTES["INT96"]
        elements.append(encode(element))
    physical = footer | {FileMetaData.SCHEMA: (STRUCT, elements)}
    physical.pop(FileMetaData.KEY_VALUE_METADATA, None)
    pa = import_pyarrow()
    return pa.parquet.read_metadata(pa.BufferReader(MAGIC + footer_bytes(physical)))


def leaf_types(arrow_type: Any) -> list[Any]:
    """The types of the leaf columns that an Arrow type is stored in, in the file's order."""
    arrow_type = storage_type(arrow_type)
    children = [arrow_type.field(k).type for k in range(arrow_type.num_fields)]
    return [leaf for child in children for leaf in leaf_types(child)] or [arrow_type]


class Leaf:
    """One leaf column of some row groups, which is held about `max_bytes` at a time.

    `files` are the open file with `physical_metadata`, and the same with byte arrays read as
    dictionaries. `footer` is the true metadata.
    """

    def __init__(
        self,
        files: tuple[Any, Any],
        footer: Any,
        index: int,
        masks: dict[int, NDArray[np.bool_]],
        is_categorical: bool,
        max_bytes: int,
    ) -> None:
        self._index = index
        self._masks = masks  # the kept rows of each row group
        self._max_bytes = max_bytes
        self._column = footer.schema.column(index)
        self.name: str = self._column.path
        chunks = [footer.row_group(group).column(index) for group in masks]
        self._codec = max(chunks, key=lambda chunk: chunk.total_compressed_size).compression
        self._encodings = {encoding for chunk in chunks for encoding in chunk.encodings}
        self._has_dictionary = bool(self._encodings & _DICTIONARY_ENCODINGS)
        self._encoded_bytes = sum(chunk.total_uncompressed_size for chunk in chunks)
        self._n_values = sum(chunk.num_values for chunk in chunks)
        self.levels = self._column.max_repetition_level, self._column.max_definition_level
        self._is_repeated = self._column.max_repetition_level > 0
        self._is_byte_array = self._column.physical_type == "BYTE_ARRAY"
        self._is_categorical = is_categorical and self._is_byte_array
        self._value_bytes = _VALUE_BYTES.get(
            self._column.physical_type,
            _OFFSET_BYTES if self._is_byte_array else self._column.length,
        )
        # How many times its size an array takes in the writer, where each value also has levels.
        # That matters only for Booleans, which take one bit each.
        self._expansion = 8 * LEVEL_BYTES if self._column.physical_type == "BOOLEAN" else 1
        # A small dictionary may stand for far more bytes, so it is best left encoded.
        max_distinct = min(self._n_values, self._encoded_bytes // (2 * _OFFSET_BYTES))
        has_small_dictionary = (
            self._is_byte_array
            and self._has_dictionary
            and not self._is_repeated
            and self._column.path == self._column.name  # and so not within a struct
            and not self._encodings & _COMPACT_ENCODINGS
            and self._encoded_bytes + max_distinct * _HASH_ENTRY_BYTES <= 2 * max_bytes
        )
        self._as_dictionary = self._is_categorical or has_small_dictionary
        self._reader = files[self._as_dictionary].reader
        (field,) = self._reader.read_row_groups([], [index], use_threads=False).schema
        self.schema = import_pyarrow().schema([_with_required_items(field)])
        self._categories: list[Any] = []  # at most one array, of no rows but with all categories

    @property
    def nbytes(self) -> int:
        """The decoded size of all rows, unless byte arrays are dictionary- or delta-encoded."""
        byte_array_bytes = self._encoded_bytes if self._is_byte_array else 0
        return self._n_values * (self._value_bytes + LEVEL_BYTES) + byte_array_bytes

    def writer_options(self) -> dict[str, Any]:
        """The options of `ParquetWriter` that give the source's compression and encoding."""
        plain_bytes = self._n_values * self._value_bytes
        saves_space = self._is_byte_array or self._encoded_bytes < plain_bytes
        use_dictionary = self._as_dictionary or (self._has_dictionary and saves_space)
        compact_encoding = min(self._encodings & _COMPACT_ENCODINGS, default=None)
        page_bytes = min(self._max_bytes // 8, _MAX_PAGE_BYTES)
        return {
            "compression": _CODECS.get(self._codec, "lz4"),
            "use_dictionary": use_dictionary,
            "column_encoding": None if use_dictionary else compact_encoding,
            "dictionary_pagesize_limit": 2**31 - 1 if self._as_dictionary else page_bytes,
            "data_page_size": page_bytes,
            "write_statistics": self._sorts_as_physical_type(),
        }

    def _sorts_as_physical_type(self) -> bool:
        """Whether the minimum and maximum of the physical values are those of the logical ones."""
        logical_type = self._column.logical_type
        if self._column.physical_type.endswith("BYTE_ARRAY"):
            return logical_type.type in _SORTED_AS_BYTES
        is_unsigned = self._column.converted_type.startswith("UINT")
        return not is_unsigned and self._column.physical_type != "INT96"

    def kept_arrays(self) -> Iterator[Any]:
        """Yield the kept rows, in order."""
        if self._is_categorical:  # the categories of removed rows count too
            for group in self._masks:
                for array in self._read(group):
                    self._categories = [_concatenate([*self._categories, array[:0]])]
        for group, mask in self._masks.items():
            row = 0
            for array in self._read(group) if mask.any() else ():
                yield array.filter(mask[row : row + len(array)])
                row += len(array)
            if row not in (0, len(mask)):
                raise ValueError("the row group is not as long as the footer says")

    def _read(self, group: int) -> Iterator[Any]:
        """Yield all rows of a row group, about a quarter of `max_bytes` at a time."""
        target_bytes = self._max_bytes // 4
        is_fixed_size = not self._is_repeated and (self._as_dictionary or not self._is_byte_array)
        may_expand = self._is_byte_array and not self._as_dictionary
        may_expand &= self._has_dictionary or "DELTA_BYTE_ARRAY" in self._encodings
        is_bounded = is_fixed_size or (self.nbytes <= self._max_bytes and not may_expand)
        bounded_size = max(1, target_bytes // (self._value_bytes + LEVEL_BYTES))
        batches = self._reader.iter_batches(
            bounded_size if is_bounded else 1, [group], [self._index], use_threads=False
        )
        pending = []
        pending_bytes = 0
        for batch in batches:
            pending.append(batch.column(0))
            batch_bytes = batch.get_total_buffer_size() * self._expansion + _BATCH_OVERHEAD_BYTES
            pending_bytes += batch_bytes
            if not is_bounded:  # the next rows may be far longer than these
                n_like_these = target_bytes * len(batch) // batch_bytes
                n_long = self._max_bytes // _LONG_ROW_BYTES
                self._reader.set_batch_size(max(1, min(n_like_these, n_long)))
            if pending_bytes >= target_bytes or is_bounded:
                yield _concatenate(pending)
                pending = []
                pending_bytes = 0
        if pending:
            yield _concatenate(pending)

    def size_of(self, array: Any) -> int:
        """The bytes that it takes to write an array, without those of a dictionary."""
        if not self._as_dictionary:
            return array.nbytes * self._expansion
        n_rows = len(array)
        while array.type.num_fields:
            array = array.flatten() if is_list(array.type) else array.field(0)
        return (n_rows + len(array)) * _OFFSET_BYTES

    def chunk(self, arrays: list[Any]) -> Any:
        """Consecutive `kept_arrays` as the values of one column chunk."""
        pa = import_pyarrow()
        arrow_type = self.schema.field(0).type
        if not self._as_dictionary:
            return pa.chunked_array([array.view(arrow_type) for array in arrays])
        array = _concatenate([*self._categories, *arrays])
        if self._is_categorical:
            return array.view(arrow_type)
        # The writer stores a dictionary whole, so drop the values of removed rows.
        used = array.indices.unique().drop_null()
        indices = pa.compute.index_in(array.indices, used)
        return pa.DictionaryArray.from_arrays(indices, array.dictionary.take(used))


def _with_required_items(field: Any) -> Any:
    """The same field, with lists whose items are never null, as a repeated field never is.

    Arrow makes the items nullable when it leaves out other leaves, which adds a definition level.
    """
    pa = import_pyarrow()
    if not field.type.num_fields:
        return field
    child = _with_required_items(field.type.field(0))
    is_struct = pa.types.is_struct(field.type)
    return field.with_type(
        pa.struct([child]) if is_struct else pa.list_(child.with_nullable(False))
    )


def _concatenate(arrays: list[Any]) -> Any:
    """One array. Dictionaries are merged, with their values in the order of first appearance."""
    return arrays[0] if len(arrays) == 1 else import_pyarrow().concat_arrays(arrays)
