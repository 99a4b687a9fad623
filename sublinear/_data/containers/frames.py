"""Recognises other libraries' objects, and unwraps their tables, columns and tensors.

It imports no library that the caller has not. It reads by way of Narwhals, Arrow and DLPack.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np
from numpy.typing import NDArray

# DLPack's device types that the CPU can read: CPU, CUDA host, ROCm host and CUDA managed memory.
_HOST_DEVICES = (1, 3, 11, 13)


def is_instance(value: Any, module: str, *names: str) -> bool:
    """Whether `value` is of one of a module's named classes. False if that was never imported."""
    for name in names:
        if isinstance(value, getattr(sys.modules.get(module), name, ())):
            return True
    return False


def is_sparse(value: Any) -> bool:
    return is_instance(value, "scipy.sparse", "sparray", "spmatrix")


def is_fingerprint(value: Any) -> bool:
    return is_instance(value, "rdkit.DataStructs", "ExplicitBitVect", "SparseBitVect")


def is_networkx_view(value: Any) -> bool:
    """Whether this is a view of a networkx graph's nodes, edges or degrees."""
    return type(value).__module__ == "networkx.classes.reportviews"


def is_graph(value: Any) -> bool:
    return (
        is_instance(value, "networkx", "Graph")
        or is_instance(value, "igraph", "Graph")
        or is_instance(value, "rustworkx", "PyGraph", "PyDiGraph")
    )


@dataclass(frozen=True)
class Frame:
    """The named columns of any table. Each is unwrapped when read, so unused ones may be bad."""

    names: list[Any]
    columns: list[Any]
    n_rows: int
    index: Any = None  # the row labels, if the library has them

    def column(self, k: int, name: str) -> tuple[Any, str]:
        """Column `k`, unwrapped, and its name for error messages. `name` is that of the frame."""
        column_name = f"column {self.names[k]!r} of {name}"
        return unwrap(self.columns[k], column_name), column_name

    def select(self, positions: list[int]) -> "Frame":
        names = [self.names[k] for k in positions]
        columns = [self.columns[k] for k in positions]
        return Frame(names, columns, self.n_rows, self.index)


def unwrap(X: Any, name: str) -> Any:
    """Convert a table to a `Frame`, and a column or tensor to an array. Others are unchanged.

    `X` may be a stream that can be read only once, so callers must go on with the result.
    """
    if isinstance(X, np.ndarray):
        fields = list(X.dtype.names or ()) if X.ndim == 1 else []
        return Frame(fields, [X[field] for field in fields], len(X)) if fields else X
    if is_instance(X, "datasets", "Dataset", "Column"):
        X = dataset_values(X)
    if is_instance(X, "datasets.table", "Table"):
        X = X.table
    if is_instance(X, "pandas", "MultiIndex"):
        X = X.to_numpy()
    if is_instance(X, "pandas", "DataFrame"):  # read directly, as Narwhals refuses repeated names
        return Frame(list(X.columns), [column for _, column in X.items()], len(X), X.index)
    if is_instance(X, "pandas", "Series") and not hasattr(X.dtype, "pyarrow_dtype"):
        _refuse_missing(X.isna(), name)
        return X.to_numpy()
    if is_instance(X, "pandas", "Series") or is_instance(X, "pyarrow", "ChunkedArray"):
        return _from_arrow(X, name)
    if (wrapped := _as_narwhals(X)) is not None:
        return _from_narwhals(wrapped, name)
    if is_arrow(X):
        return _from_arrow(X, name)
    return _from_tensor(X, name) if hasattr(type(X), "__dlpack__") else X


def unwrap_single_column(X: Any, name: str) -> tuple[Any, str]:
    """Unwrap `X`, and replace a frame of one column by that column. Also returns its name."""
    X = unwrap(X, name)
    if isinstance(X, Frame) and len(X.names) == 1:
        return unwrap_single_column(*X.column(0, name))
    return X, name


def column_batches(X: Any, name: str, n_rows: int) -> Iterator[list[Any]] | None:
    """The Python values of a column, or of a table's only column, `n_rows` at a time.

    Missing values are left in. Returns None unless `X` is another library's column or table.
    """
    if is_instance(X, "datasets", "Column"):
        X = dataset_values(X)
    if is_instance(X, "pandas", "Series"):
        return (X.iloc[k : k + n_rows].tolist() for k in range(0, len(X), n_rows))
    if hasattr(series := _as_narwhals(X), "to_list"):
        return (series[k : k + n_rows].to_list() for k in range(0, len(series), n_rows))
    if series is None and not is_instance(X, "pandas", "DataFrame") and is_arrow(X):
        X = _arrow_column(X, name)
        if (fields := _struct_fields(X)) is None:
            return (X[k : k + n_rows].to_pylist() for k in range(0, len(X), n_rows))
        X = fields
    if isinstance(X, np.ndarray) and X.shape[1:] == (1,):
        return (X[k : k + n_rows, 0].tolist() for k in range(0, len(X), n_rows))
    if not isinstance(frame := unwrap(X, name), Frame):
        return None
    if len(frame.names) != 1:
        raise ValueError(f"{name} must be one column: select it from {frame.names!r:.200}")
    (column,) = frame.columns
    column = column[:, None] if isinstance(column, np.ndarray) else column
    return column_batches(column, name, n_rows)


def is_column(X: Any) -> bool:
    """Whether `X` is a Series of pandas, or of another library that Narwhals supports."""
    return is_instance(X, "pandas", "Series") or hasattr(_as_narwhals(X), "is_null")


def factorize_strings(X: Any) -> tuple[NDArray[np.int64], list[str]] | None:
    """Each row's code and the distinct strings, if Narwhals reads `X` as strings without nulls.

    The column's own library does the work, which gains a call 2.5 times over Python strings.
    """
    if not is_column(X):
        return None
    import narwhals.stable.v2 as nw

    series = _as_narwhals(X)
    if series.dtype not in (nw.String, nw.Categorical, nw.Enum) or series.null_count():
        return None
    values = series.unique(maintain_order=True).to_list()
    if not values or not isinstance(values[0], str):  # Arrow's categories may be of any type
        return None
    codes = series.cast(nw.String).replace_strict(values, range(len(values)), return_dtype=nw.Int64)
    return codes.to_numpy().copy(), values


def category_ranks(X: Any, name: str) -> Any:
    """Each row's rank among the ordered categories of one column. Other input is passed on."""
    import narwhals.stable.v2 as nw

    X = X._load_arrow() if is_loaded_whole(X) else X
    if is_instance(X, "pandas", "Categorical", "CategoricalIndex"):
        X = sys.modules["pandas"].Series(X)
    if is_instance(X, "pyarrow", "DictionaryArray"):
        X = sys.modules["pyarrow"].chunked_array([X])
    if not is_column(X):
        X = unwrap(X, name)
        is_one_column = isinstance(X, Frame) and len(X.columns) == 1
        return category_ranks(X.columns[0], name) if is_one_column else X
    series = _as_narwhals(X)
    if not nw.is_ordered_categorical(series):
        return X
    _refuse_missing(series.is_null().to_numpy(), name)
    ranks = {category: rank for rank, category in enumerate(series.cat.get_categories().to_list())}
    return np.fromiter(map(ranks.__getitem__, series.to_list()), np.int64, len(series))


def _as_narwhals(X: Any) -> Any:
    """`X` as a Narwhals DataFrame or Series, or None. A pandas DataFrame also gives None."""
    if not hasattr(type(X), "to_numpy") or is_instance(X, "pandas", "DataFrame"):
        return None
    import narwhals.stable.v2 as nw

    wrapped = nw.from_native(X, allow_series=True, pass_through=True)
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def _from_narwhals(X: Any, name: str) -> Frame | NDArray[Any]:
    import narwhals.stable.v2 as nw

    if isinstance(X, nw.DataFrame):
        return Frame(X.columns, [column.to_native() for column in X.iter_columns()], len(X))
    if X.null_count():
        _refuse_missing(X.is_null().to_numpy(), name)
    dtype = X.dtype
    if isinstance(dtype, nw.Struct):
        fields = [field.name for field in dtype.fields]
        return Frame(fields, [X.struct.field(field).to_native() for field in fields], len(X))
    if isinstance(dtype, nw.List) and (dtype.inner.is_numeric() or dtype.inner == nw.Boolean):
        lengths = X.list.len()
        if len(X) and 0 < lengths.min() == lengths.max():
            X = X.cast(nw.Array(dtype.inner, lengths.max()))  # which converts to a 2-D array
    if dtype in (nw.Int128, nw.UInt128):  # NumPy has no such dtypes
        return np.array(X.to_list(), object)
    return mark_zone(X.to_numpy(), getattr(dtype, "time_zone", None))


def _from_arrow(X: Any, name: str) -> Frame | NDArray[Any]:
    """Numeric lists of equal length become rows, with NaN for a null within one."""
    column = _arrow_column(X, name)  # first, since it reports a missing pyarrow
    import pyarrow as pa
    import pyarrow.compute as pc

    if column.null_count:
        _refuse_missing(column.is_null(), name)
    if (fields := _struct_fields(column)) is not None:
        return fields
    inner = getattr(column.type, "value_type", pa.null())  # the type of a list's elements
    if pa.types.is_floating(inner) or pa.types.is_integer(inner) or pa.types.is_boolean(inner):
        shortest, longest = pc.min_max(pc.list_value_length(column)).as_py().values()
        if shortest == longest:
            return pc.list_flatten(column).to_numpy().reshape(len(column), longest or 0)
    return mark_zone(column.to_numpy(), getattr(column.type, "tz", None))


def mark_zone(times: NDArray[Any], zone: Any) -> NDArray[Any]:
    """NumPy's times have no zone, so the dtype's metadata notes that these were in one."""
    return times.view(np.dtype(times.dtype, metadata={"zoned": True})) if zone else times


def _from_tensor(X: Any, name: str) -> NDArray[Any]:
    if X.__dlpack_device__()[0] not in _HOST_DEVICES and hasattr(X, "cpu"):
        raise TypeError(f"{name} is not in main memory: give {name}.cpu()")
    if "sparse" in str(getattr(X, "layout", "")):
        raise TypeError(f"{name} is a sparse tensor: give a scipy.sparse matrix, or a dense tensor")
    if getattr(X, "requires_grad", False):
        X = X.detach()
    if hasattr(X, "resolve_neg"):  # PyTorch may negate lazily, and DLPack would lose that sign
        X = X.resolve_neg()
    try:
        return np.from_dlpack(X)
    except (BufferError, RuntimeError, TypeError):  # a dtype that NumPy lacks, such as bfloat16
        return np.from_dlpack(X.float()) if hasattr(X, "float") else np.asarray(X)


def _refuse_missing(is_missing: Any, name: str) -> None:
    is_missing = np.asarray(is_missing)
    if is_missing.any():
        raise ValueError(f"{name} has a missing value (NaN or null) in row {is_missing.argmax()}")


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


def _arrow_column(X: Any, name: str) -> Any:
    """A `ChunkedArray`, with an extension or dictionary type decoded. A table gives structs."""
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


def _struct_fields(column: Any) -> Frame | None:
    import pyarrow as pa

    if not pa.types.is_struct(column.type):
        return None
    return Frame([field.name for field in column.type], column.flatten(), len(column))


def dataset_values(X: Any) -> Any:
    """The values of a dataset or column, as Arrow data where possible.

    If the dataset has a custom transform, or the column is nested inside a list or is encoded as
    JSON, the library itself must produce the values.
    """
    dataset = X
    path: list[str] = []  # the names that lead to a nested column, as in `dataset["a"]["b"]`
    while is_instance(dataset, "datasets", "Column"):
        path.insert(0, dataset.column_name)
        dataset = dataset.source
    if not is_instance(dataset, "datasets", "Dataset") or dataset.format["type"] == "custom":
        return X[:]
    table = _arrow_table(dataset, path[:1] or dataset.format["columns"])
    for name in path[:-1]:
        if not hasattr(table[name].type, "fields"):  # not a struct
            return X[:]
        table = type(table).from_struct_array(table[name])
    if path:
        column = table[path[-1]]
        return _decoded(dataset, path) if _holds_json(column.type) else column
    encoded = [field.name for field in table.schema if _holds_json(field.type)]
    if not encoded:
        return table
    import pandas as pd  # which `datasets` requires

    frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    return frame.assign(**{name: pd.Series(_decoded(dataset, [name])) for name in encoded})


def _holds_json(arrow_type: Any) -> bool:
    return "extension<arrow.json>" in str(arrow_type)  # at any depth


def _decoded(dataset: Any, path: list[str]) -> list[Any]:
    """The Python values of a column, whatever the dataset's format."""
    return reduce(getitem, path, dataset.with_format(None))[:]


def _arrow_table(dataset: Any, names: list[str]) -> Any:
    """The named columns as an Arrow table.

    A shuffled or filtered dataset keeps a list of row indices, and the library would fetch those
    rows one by one. A `take` from each chunk is faster, and one from all would copy them all first.
    """
    if (row_indices := getattr(dataset, "_indices", None)) is not None:
        table = dataset.data.table.select(names)
        batches = table.to_batches()
        rows, inverse = np.unique(row_indices.column(0).to_numpy(), return_inverse=True)
        starts = np.cumsum([0, *map(len, batches)])
        rows_by_batch = np.split(rows.astype(np.int64), np.searchsorted(rows, starts[1:]))
        try:
            taken = [batch.take(rows_by_batch[k] - starts[k]) for k, batch in enumerate(batches)]
            return table.from_batches(taken, table.schema).take(inverse)
        except ValueError:  # too many values for the offsets of one Arrow array
            pass
    return dataset.with_format("arrow", names)[:]
