"""Loads Parquet columns that are no matrix of numbers, such as hashes, sets, times and places.

They become Arrow data, which the calls read exactly as they read a table in memory. Partition
columns are parsed here too, from the names of folders.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from .parquet import ParquetPart
from .part import Part, import_pyarrow, is_list, storage_type
from .paths import partition_path

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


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


def common_schema(parts: list[Part]) -> Any:
    """The types in which to load the columns. Raises unless all files hold the same kinds."""
    first, *others = [part.selected_schema() for part in parquet_only(parts)]
    fields = []
    for k, field in enumerate(first):
        types = [schema.field(k).type for schema in others]
        for part, other in zip(parts[1:], types, strict=True):
            if _widest(other) != _widest(field.type):
                raise TypeError(
                    f"column {field.name!r} is {field.type} in {parts[0].path}, but {other} in "
                    f"{part.path}; give it one type in all files"
                )
        is_uniform = all(other == field.type for other in types)
        fields.append((field.name, field.type if is_uniform else _widest(field.type)))
    return import_pyarrow().schema(fields)


def parquet_only(parts: list[Part]) -> list[ParquetPart]:
    """The same parts, after a check that all are Parquet files."""
    for part in parts:
        if not isinstance(part, ParquetPart):
            raise TypeError(
                f"{part.path} holds vectors, but another file does not; open them apart"
            )
    return [part for part in parts if isinstance(part, ParquetPart)]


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


def load_table(parts: list[Part], schema: Any) -> Any:
    """The selected columns of all files, as one table of `common_schema`.

    INT96 times are in nanoseconds instead of microseconds, if they need those and fit in them.
    """
    pa = import_pyarrow()
    files = parquet_only(parts)
    tables = []
    for part in files:
        table = part.read_table()
        try:
            tables.append(table.cast(schema))
        except pa.ArrowException as error:
            raise TypeError(
                f"{part.path} has values that the other files' types cannot hold: {error}; "
                "give each column one type in all files"
            ) from error
    table = pa.concat_tables(tables)
    if any(part.selected_schema("ns") != part.selected_schema() for part in files):
        exact_tables = [part.read_table("ns") for part in files]
        for k, field in enumerate(schema):
            if pa.types.is_timestamp(field.type):
                unit = pa.timestamp("ns", field.type.tz)
                with suppress(pa.ArrowInvalid):  # a time is out of range
                    chunks = [chunk for each in exact_tables for chunk in each[k].cast(unit).chunks]
                    if (exact := pa.chunked_array(chunks, unit)) != table[k].cast(unit):
                        table = table.set_column(k, field.name, exact)
    return table


def array_dtype(schema: Any) -> np.dtype[Any]:
    """The dtype of `as_array`: that of the columns if they are all numbers of one type."""
    types = import_pyarrow().types
    first, *others = schema.types
    is_number = types.is_integer(first) or types.is_floating(first)
    is_uniform = all(other == first for other in others)
    return np.dtype(first.to_pandas_dtype() if is_number and is_uniform else object)


def as_array(table: Any) -> NDArray[Any]:
    """A table as an array with one entry for each cell."""
    array = np.empty(table.shape, array_dtype(table.schema))
    for k, column in enumerate(table.columns):
        if array.dtype == object:
            array[:, k] = np.fromiter(column.to_pylist(), object, len(column))
        elif column.null_count:
            row = np.asarray(column.is_null()).argmax()
            raise ValueError(f"column {table.column_names[k]!r} has a null in row {row}")
        else:
            array[:, k] = column.to_numpy()
    return array
