"""Reads whatever offers the Arrow C interface. Values are not copied unless they are chunked."""

from typing import Any

from numpy.typing import NDArray


def is_arrow(X: Any) -> bool:
    """Whether `X` is best read as an Arrow stream or array.

    An array with axes of its own is not: xarray's stream has a line for each value.
    """
    if hasattr(type(X), "ndim") and hasattr(type(X), "__array__"):
        return False
    return hasattr(type(X), "__arrow_c_stream__") or hasattr(type(X), "__arrow_c_array__")


def arrow_column(X: Any, name: str) -> Any:
    """A `pyarrow.ChunkedArray` of a plain type. That of a table is a struct."""
    try:
        import pyarrow as pa
    except ImportError:
        raise TypeError(f"{name} is Arrow data: install pyarrow to have it read") from None
    column = pa.chunked_array(X if hasattr(X, "__arrow_c_stream__") else [pa.array(X)])
    if isinstance(column.type, pa.BaseExtensionType):
        return pa.chunked_array([part.storage for part in column.chunks], column.type.storage_type)
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def arrow_fields(column: Any) -> tuple[list[str], list[Any]] | None:
    """The names and columns of a struct."""
    import pyarrow as pa

    if not pa.types.is_struct(column.type):
        return None
    return [field.name for field in column.type], column.flatten()


def arrow_values(column: Any) -> NDArray[Any]:
    """The values. Lists of numbers that are all as long become rows, with NaN for a null."""
    import pyarrow as pa
    import pyarrow.compute as pc

    inner = getattr(column.type, "value_type", pa.null())
    if pa.types.is_floating(inner) or pa.types.is_integer(inner) or pa.types.is_boolean(inner):
        shortest, longest = pc.min_max(pc.list_value_length(column)).as_py().values()
        if shortest == longest:
            return pc.list_flatten(column).to_numpy().reshape(len(column), longest or 0)
    return column.to_numpy()
