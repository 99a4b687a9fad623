"""Decodes and encodes the footer of a Parquet file, which pyarrow can read but not edit.

The footer is a struct in Thrift's compact protocol. A struct is decoded one level at a time, so
the structs within it stay bytes. Fields that are not edited, known or not, are encoded unchanged.
"""

import os
from typing import Any, BinaryIO

MAGIC = b"PAR1"  # at both ends of a Parquet file
_MAX_HEADER_BYTES = 256  # of a dictionary page, whose header holds only a few numbers

# Thrift's type codes. A Boolean field has no value: its code is _TRUE or _FALSE.
_TRUE, _FALSE, _BYTE, _I16, I32, I64, _DOUBLE, BINARY, LIST, _SET, _MAP, STRUCT = range(1, 13)
_LONG_LIST = 15  # in the header of a list, says that the length follows
_RAW_BYTES = {_TRUE: 1, _FALSE: 1, _BYTE: 1, _DOUBLE: 8}  # of values that are kept as bytes

# A field is its number and its type code. The value of a list is (type code, items).
Field = tuple[int, int]
Struct = dict[Field, Any]


# The fields that are used here, under their names in the format's parquet.thrift.
class FileMetaData:
    VERSION = 1, I32
    SCHEMA = 2, LIST
    NUM_ROWS = 3, I64
    ROW_GROUPS = 4, LIST
    KEY_VALUE_METADATA = 5, LIST
    CREATED_BY = 6, BINARY
    COLUMN_ORDERS = 7, LIST
    ENCRYPTION_ALGORITHM = 8, STRUCT


class SchemaElement:
    """The fields after `NUM_CHILDREN` are the logical type and the field id."""

    TYPE = 1, I32
    TYPE_LENGTH = 2, I32
    REPETITION_TYPE = 3, I32
    NAME = 4, BINARY
    NUM_CHILDREN = 5, I32


class KeyValue:
    KEY = 1, BINARY
    VALUE = 2, BINARY


class RowGroup:
    COLUMNS = 1, LIST
    TOTAL_BYTE_SIZE = 2, I64
    NUM_ROWS = 3, I64
    SORTING_COLUMNS = 4, LIST
    FILE_OFFSET = 5, I64
    TOTAL_COMPRESSED_SIZE = 6, I64


class ColumnChunk:
    FILE_OFFSET = 2, I64
    META_DATA = 3, STRUCT


class ColumnMetaData:
    TYPE = 1, I32
    PATH_IN_SCHEMA = 3, LIST
    TOTAL_UNCOMPRESSED_SIZE = 6, I64
    TOTAL_COMPRESSED_SIZE = 7, I64
    KEY_VALUE_METADATA = 8, LIST
    DATA_PAGE_OFFSET = 9, I64
    DICTIONARY_PAGE_OFFSET = 11, I64
    STATISTICS = 12, STRUCT
    SIZE_STATISTICS = 16, STRUCT


class Statistics:
    NULL_COUNT = 3, I64


class PageHeader:
    UNCOMPRESSED_PAGE_SIZE = 2, I32
    COMPRESSED_PAGE_SIZE = 3, I32
    CRC = 4, I32


def read_footer(file: BinaryIO) -> Struct:
    """The `FileMetaData` at the end of an open file."""
    file.seek(-8, os.SEEK_END)
    length = int.from_bytes(file.read(4), "little")
    file.seek(-8 - length, os.SEEK_END)
    return decode(file.read(length))


def read_dictionary_page(file: BinaryIO) -> tuple[Struct, bytes]:
    """The `PageHeader` and the compressed values of the dictionary page that is next in a file."""
    start = file.tell()
    header, length = _read_struct(file.read(_MAX_HEADER_BYTES), 0)
    file.seek(start + length)
    return header, file.read(header[PageHeader.COMPRESSED_PAGE_SIZE])


def footer_bytes(metadata: Struct) -> bytes:
    """The end of a file with this `FileMetaData`."""
    encoded = encode(metadata)
    return encoded + len(encoded).to_bytes(4, "little") + MAGIC


def decode(data: bytes) -> Struct:
    return _read_struct(data, 0)[0]


def decode_list(struct: Struct, field: Field) -> list[Struct]:
    """The structs in a field that is a list of them, or is absent."""
    return list(map(decode, struct[field][1])) if field in struct else []


def encode(struct: Struct) -> bytes:
    out = bytearray()
    previous = 0
    for (number, code), value in sorted(struct.items()):
        if 0 < number - previous < 16:
            out.append((number - previous) << 4 | code)
        else:
            out += bytes([code]) + _encode_value(_I16, number)
        if code not in (_TRUE, _FALSE):
            out += _encode_value(code, value)
        previous = number
    return bytes(out) + b"\0"


def _read_struct(data: bytes, pos: int) -> tuple[Struct, int]:
    """The struct at `pos`, and the position after it. The other readers return the same pair."""
    struct: Struct = {}
    number = 0
    while data[pos]:
        step, code = divmod(data[pos], 16)
        number, pos = (number + step, pos + 1) if step else _read_value(data, pos + 1, _I16)
        value, pos = (None, pos) if code in (_TRUE, _FALSE) else _read_value(data, pos, code)
        struct[number, code] = value
    return struct, pos + 1


def _read_value(data: bytes, pos: int, code: int) -> tuple[Any, int]:
    if code in (_I16, I32, I64):
        zigzag, pos = _read_varint(data, pos)
        return (zigzag >> 1) ^ -(zigzag & 1), pos
    if code == LIST:
        length, item_code = divmod(data[pos], 16)
        length, pos = _read_varint(data, pos + 1) if length == _LONG_LIST else (length, pos + 1)
        items = []
        for _ in range(length):
            item, pos = _read_value(data, pos, item_code)
            items.append(item)
        return (item_code, items), pos
    if code == STRUCT:
        _, end = _read_struct(data, pos)
    elif code == BINARY:
        length, pos = _read_varint(data, pos)
        end = pos + length
    elif code in _RAW_BYTES:
        end = pos + _RAW_BYTES[code]
    else:
        raise ValueError(f"the footer has a value of Thrift type {code}, which Parquet never uses")
    return data[pos:end], end


def _read_varint(data: bytes, pos: int) -> tuple[int, int]:
    value = 0
    shift = 0
    while data[pos] >= 128:
        value |= (data[pos] - 128) << shift
        shift += 7
        pos += 1
    return value | data[pos] << shift, pos + 1


def _encode_value(code: int, value: Any) -> bytes:
    if code in (_I16, I32, I64):
        return _encode_varint((value << 1) ^ (value >> 63))
    if code == LIST:
        item_code, items = value
        header = bytes([min(len(items), _LONG_LIST) << 4 | item_code])
        length = _encode_varint(len(items)) if len(items) >= _LONG_LIST else b""
        return header + length + b"".join(_encode_value(item_code, item) for item in items)
    return _encode_varint(len(value)) + value if code == BINARY else value


def _encode_varint(value: int) -> bytes:
    out = bytearray()
    while value >= 128:
        out.append(value & 127 | 128)
        value >>= 7
    return bytes([*out, value])
