"""Reads any object that offers the Arrow C interface. Numbers in one chunk are not copied."""

from typing import Any

from numpy.typing import NDArray


def is_loaded_whole(X: Any) -> bool:
    """Whether `X` is a `FileRows` whose columns are to be loaded, and then read as Arrow data."""
    return hasattr(type(X), "_load_arrow") and X._load_arrow is not None


def is_arrow(X: Any) -> bool:
    """Whether `X` should be read as an Arrow stream or array.

    N-dimensional arrays are excluded, since their stream may have another shape: that of xarray
    is a table with one row for each value.
    """
    if hasattr(type(X), "ndim") and hasattr(type(X), "__array__"):
        return is_loaded_whole(X)
    return hasattr(type(X), "__arrow_c_stream__") or hasattr(type(X), "__arrow_c_array__")


def arrow_column(X: Any, name: str) -> Any:
    """`X` as a `pyarrow.ChunkedArray`, with an extension or dictionary type decoded.

    A table becomes one column of structs.
    """
    try:
        import pyarrow as pa
    except ImportError:
        raise TypeError(f"{name} is Arrow data: install pyarrow to have it read") from None
    X = X._load_arrow() if is_loaded_whole(X) else X
    column = pa.chunked_array(X if hasattr(X, "__arrow_c_stream__") else [pa.array(X)])
    if isinstance(column.type, pa.BaseExtensionType):
        chunks = [chunk.storage for chunk in column.chunks]
        return pa.chunked_array(chunks, column.type.storage_type)
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def arrow_fields(column: Any) -> tuple[list[str], list[Any]] | None:
    """The names and the columns of the fields of a struct column, or None for any other type."""
    import pyarrow as pa

    if not pa.types.is_struct(column.type):
        return None
    return [field.name for field in column.type], column.flatten()


def arrow_values(column: Any) -> NDArray[Any]:
    """The column as an array. Numeric lists of equal length become rows, with NaN for a null."""
    import pyarrow as pa
    import pyarrow.compute as pc

    inner = getattr(column.type, "value_type", pa.null())  # the type of a list's elements
    if pa.types.is_floating(inner) or pa.types.is_integer(inner) or pa.types.is_boolean(inner):
        shortest, longest = pc.min_max(pc.list_value_length(column)).as_py().values()
        if shortest == longest:
            return pc.list_flatten(column).to_numpy().reshape(len(column), longest or 0)
    return column.to_numpy()
