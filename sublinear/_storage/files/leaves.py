"""Reads the leaf columns of a Parquet file one at a time, as their physical types.

pyarrow is given a footer without logical types, so it converts no value: a date stays an integer,
and a UUID stays 16 bytes. Writing such an array encodes the same values, with the same repetition
and definition levels, and so the source's schema describes the copy too.

fastparquet takes a dictionary page as the categories of a column, but pyarrow preserves only the
dictionaries of byte arrays. So categories of any other type, such as integers, are encoded as byte
arrays, and their lengths are then taken out of the dictionary page.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from . import thrift
from .parquet import ParquetPart
from .part import LEVEL_BYTES, is_list, storage_type
from .thrift import FileMetaData, PageHeader, SchemaElement, Struct, encode

GroupMasks = dict[int, NDArray[np.bool_]]  # the kept rows of each of some row groups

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
        fields = thrift.decode(encoded).items()
        element = {field: value for field, value in fields if field <= SchemaElement.NUM_CHILDREN}
        if element.get(SchemaElement.TYPE) == _INT96:  # which is encoded like any 12 bytes
            element[SchemaElement.TYPE] = _FIXED_LEN_BYTE_ARRAY
            element[SchemaElement.TYPE_LENGTH] = _VALUE_BYTES["INT96"]
        elements.append(encode(element))
    physical = footer | {FileMetaData.SCHEMA: (thrift.STRUCT, elements)}
    physical.pop(FileMetaData.KEY_VALUE_METADATA, None)
    return pq.read_metadata(pa.BufferReader(thrift.MAGIC + thrift.footer_bytes(physical)))


def leaf_types(arrow_type: Any) -> list[Any]:
    """The types of the leaf columns that an Arrow type is stored in, in the file's order."""
    arrow_type = storage_type(arrow_type)
    children = [arrow_type.field(k).type for k in range(arrow_type.num_fields)]
    return [leaf for child in children for leaf in leaf_types(child)] or [arrow_type]


@dataclass
class Leaf:
    """One leaf column of some row groups, which is held about `max_bytes` at a time."""

    part: ParquetPart  # with the true metadata
    files: tuple[Any, Any]  # with `physical_metadata`; the second reads byte arrays as dictionaries
    index: int
    masks: GroupMasks
    is_categorical: bool
    max_bytes: int

    def __post_init__(self) -> None:
        column = self.part.footer.schema.column(self.index)
        self.name: str = column.path
        self.levels = column.max_repetition_level, column.max_definition_level
        self._type = column.physical_type
        self._is_repeated = column.max_repetition_level > 0
        self._is_byte_array = self._type == "BYTE_ARRAY"
        fixed_bytes = _VALUE_BYTES.get(self._type, column.length)
        self._value_bytes = _OFFSET_BYTES if self._is_byte_array else fixed_bytes
        chunks = [self.part.footer.row_group(group).column(self.index) for group in self.masks]
        self._codec = max(chunks, key=lambda chunk: chunk.total_compressed_size).compression
        self._encodings = {encoding for chunk in chunks for encoding in chunk.encodings}
        self._has_dictionary = bool(self._encodings & _DICTIONARY_ENCODINGS)
        self._encoded_bytes = sum(chunk.total_uncompressed_size for chunk in chunks)
        self._n_values = sum(chunk.num_values for chunk in chunks)
        # The decoded size of all rows, unless byte arrays are dictionary- or delta-encoded.
        self.nbytes = self._n_values * (self._value_bytes + LEVEL_BYTES)
        self.nbytes += self._encoded_bytes if self._is_byte_array else 0
        is_flat = not self._is_repeated and column.path == column.name
        self.category_bytes = 0  # of each category, if they are only encoded as byte arrays
        if self.is_categorical and is_flat and self._has_dictionary and not self._is_byte_array:
            self.category_bytes = self._value_bytes
        self.is_categorical &= self._is_byte_array or self.category_bytes > 0
        # Whether readers can rely on the minimum and maximum of the rows that were read so far.
        self.has_bounds = _sorts_as_physical_type(column) and not self.category_bytes
        # How many times its size an array takes in the writer, where each value also has levels.
        # That matters only for Booleans, which take one bit each.
        self._expansion = 8 * LEVEL_BYTES if self._type == "BOOLEAN" else 1
        # A small dictionary may stand for far more bytes, so it is best left encoded.
        max_distinct = min(self._n_values, self._encoded_bytes // (2 * _OFFSET_BYTES))
        has_small_dictionary = (
            self._is_byte_array
            and self._has_dictionary
            and is_flat
            and not self._encodings & _COMPACT_ENCODINGS
            and self._encoded_bytes + max_distinct * _HASH_ENTRY_BYTES <= 2 * self.max_bytes
        )
        self._as_dictionary = self.is_categorical or has_small_dictionary
        self._reader = self.files[self._as_dictionary].reader
        (field,) = self._reader.read_row_groups([], [self.index], use_threads=False).schema
        if self.category_bytes:
            field = field.with_type(pa.dictionary(pa.int32(), pa.binary()))
        self.schema = pa.schema([_with_required_items(field)])
        self._categories: list[Any] = []  # at most one array, of no rows but with all categories

    def writer_options(self) -> dict[str, Any]:
        """The options of `ParquetWriter` that give the source's compression and encoding."""
        plain_bytes = self._n_values * self._value_bytes
        saves_space = self._is_byte_array or self._encoded_bytes < plain_bytes
        use_dictionary = self._as_dictionary or (self._has_dictionary and saves_space)
        compact_encoding = min(self._encodings & _COMPACT_ENCODINGS, default=None)
        page_bytes = min(self.max_bytes // 8, _MAX_PAGE_BYTES)
        return {
            "compression": _CODECS.get(self._codec, "lz4"),
            "use_dictionary": use_dictionary,
            "column_encoding": None if use_dictionary else compact_encoding,
            "dictionary_pagesize_limit": 2**31 - 1 if self._as_dictionary else page_bytes,
            "data_page_size": page_bytes,
        }

    def kept_arrays(self) -> Iterator[Any]:
        if self.is_categorical:  # the categories of removed rows count too
            for group in self.masks:
                for array in chain(self._stored_categories(group), self._read(group)):
                    self._categories = [_concatenate([*self._categories, array[:0]])]
        for group, mask in self.masks.items():
            row = 0
            for array in self._read(group) if mask.any() else ():
                kept = array.filter(mask[row : row + len(array)])
                # pyarrow leaves NaN out of the bounds, but DuckDB takes it as the greatest number.
                if self.has_bounds and self._type in ("FLOAT", "DOUBLE"):
                    self.has_bounds = not _leaf_values(kept).is_nan().true_count
                yield kept
                row += len(array)
            if row not in (0, len(mask)):
                raise ValueError("the row group is not as long as the footer says")

    def _stored_categories(self, group: int) -> Iterator[Any]:
        """Yield the values of a row group's dictionary page, if `_read` would not preserve it."""
        chunk = self.part.footer.row_group(group).column(self.index)
        if self.category_bytes and chunk.dictionary_page_offset:
            with self.part.path.open("rb") as file:
                file.seek(chunk.dictionary_page_offset)
                values = _decompressed(*thrift.read_dictionary_page(file), chunk.compression)
            n_values = len(values) // self.category_bytes
            buffers = [None, pa.py_buffer(values)]
            array = pa.Array.from_buffers(pa.binary(self.category_bytes), n_values, buffers)
            yield self._as_written(array)

    def _as_written(self, array: Any) -> Any:
        """Rows that were read, as a dictionary of byte arrays if `category_bytes` says so."""
        if not self.category_bytes:
            return array
        return array.view(pa.binary(self.category_bytes)).cast(pa.binary()).dictionary_encode()

    def without_lengths(self, file: BinaryIO) -> tuple[bytes, int]:
        """The next dictionary page of `file` without lengths, and the uncompressed bytes saved."""
        header, data = thrift.read_dictionary_page(file)
        old_size = len(encode(header)) + header[PageHeader.UNCOMPRESSED_PAGE_SIZE]
        octets = np.frombuffer(_decompressed(header, data, self._codec), np.uint8)
        values = octets.reshape(-1, _OFFSET_BYTES + self.category_bytes)[:, _OFFSET_BYTES:]
        data = values.tobytes()
        if self._codec != "UNCOMPRESSED":
            data = pa.compress(data, _CODECS.get(self._codec, "lz4_raw"), True)
        header[PageHeader.UNCOMPRESSED_PAGE_SIZE] = values.size
        header[PageHeader.COMPRESSED_PAGE_SIZE] = len(data)
        header[PageHeader.CRC] = int(np.uint32(zlib.crc32(data)).view(np.int32))
        return encode(header) + data, old_size - len(encode(header)) - values.size

    def _read(self, group: int) -> Iterator[Any]:
        """Yield all rows of a row group, about a quarter of `max_bytes` at a time."""
        target_bytes = self.max_bytes // 4
        is_fixed_size = not self._is_repeated and (self._as_dictionary or not self._is_byte_array)
        may_expand = self._is_byte_array and not self._as_dictionary
        may_expand &= self._has_dictionary or "DELTA_BYTE_ARRAY" in self._encodings
        is_bounded = is_fixed_size or (self.nbytes <= self.max_bytes and not may_expand)
        bounded_size = max(1, target_bytes // (self._value_bytes + LEVEL_BYTES))
        batches = self._reader.iter_batches(
            bounded_size if is_bounded else 1, [group], [self.index], use_threads=False
        )
        pending = []
        pending_bytes = 0
        for batch in batches:
            pending.append(self._as_written(batch.column(0)))
            batch_bytes = batch.get_total_buffer_size() * self._expansion + _BATCH_OVERHEAD_BYTES
            pending_bytes += batch_bytes
            if not is_bounded:  # the next rows may be far longer than these
                n_like_these = target_bytes * len(batch) // batch_bytes
                n_long = self.max_bytes // _LONG_ROW_BYTES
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
        return (len(array) + len(_leaf_values(array))) * _OFFSET_BYTES

    def chunk(self, arrays: list[Any]) -> Any:
        """Consecutive `kept_arrays` as the values of one column chunk."""
        arrow_type = self.schema.field(0).type
        if not self._as_dictionary:
            return pa.chunked_array([_view(array, arrow_type) for array in arrays])
        array = _concatenate([*self._categories, *arrays])
        if self.is_categorical:
            return _view(array, arrow_type)
        # The writer stores a dictionary whole, so drop the values of removed rows.
        used = array.indices.unique().drop_null()
        indices = pc.index_in(array.indices, used)
        return pa.DictionaryArray.from_arrays(indices, array.dictionary.take(used))


def _sorts_as_physical_type(column: Any) -> bool:
    """Whether the minimum and maximum of the physical values are those of the logical ones."""
    if column.physical_type.endswith("BYTE_ARRAY"):
        return column.logical_type.type in _SORTED_AS_BYTES
    return not column.converted_type.startswith("UINT") and column.physical_type != "INT96"


def _with_required_items(field: Any) -> Any:
    """The same field, with lists whose items are never null, as a repeated field never is.

    Arrow makes the items nullable when it leaves out other leaves, which adds a definition level.
    """
    if not field.type.num_fields:
        return field
    child = _with_required_items(field.type.field(0))
    if pa.types.is_struct(field.type):
        return field.with_type(pa.struct([child]))
    return field.with_type(pa.list_(child.with_nullable(False)))


def _view(array: Any, arrow_type: Any) -> Any:
    """Like `Array.view`, which refuses the nulls that a required list has within a null struct."""
    if not arrow_type.num_fields:
        return array
    field = arrow_type.field(0)
    if pa.types.is_struct(arrow_type):
        child = _view(array.field(0), field.type)
        mask = array.is_null() if array.null_count else None
        return pa.StructArray.from_arrays([child], fields=[field], mask=mask)
    children = [_view(array.values, field.type)]
    buffers = array.buffers()[:2]  # of validity and offsets
    return pa.Array.from_buffers(arrow_type, len(array), buffers, -1, array.offset, children)


def _leaf_values(array: Any) -> Any:
    while array.type.num_fields:
        array = array.flatten() if is_list(array.type) else array.field(0)
    return array


def _decompressed(header: Struct, data: bytes, codec: str) -> bytes:
    if codec == "UNCOMPRESSED":
        return data
    size = header[PageHeader.UNCOMPRESSED_PAGE_SIZE]
    if codec not in _CODECS:  # Hadoop's form of LZ4 starts with both sizes
        data = data.removeprefix(size.to_bytes(4) + abs(len(data) - 8).to_bytes(4))
    return pa.decompress(data, size, _CODECS.get(codec, "lz4_raw"), asbytes=True)


def _concatenate(arrays: list[Any]) -> Any:
    """One array. Dictionaries are merged, with their values in the order of first appearance."""
    return arrays[0] if len(arrays) == 1 else pa.concat_arrays(arrays)
