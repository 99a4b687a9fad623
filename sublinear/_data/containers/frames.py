"""Takes off the wrapping of other libraries, by way of Narwhals, Arrow and DLPack."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrow import arrow_column, arrow_fields, arrow_values, is_arrow
from .hugging_face import dataset_values
from .libraries import is_instance

_HOST_DEVICES = (1, 3, 11, 13)  # DLPack's codes for memory that the CPU can read


@dataclass(frozen=True)
class Frame:
    """Named columns of `n` rows. They are still wrapped, so one that is not used does no harm."""

    names: list[Any]
    columns: list[Any]
    n: int
    index: Any = None  # the labels of the rows, if the library has such

    def column(self, k: int, name: str) -> tuple[Any, str]:
        """Column `k`, unwrapped, and what to call it in a frame of this `name`."""
        title = f"column {self.names[k]!r} of {name}"
        return unwrapped(self.columns[k], title), title

    def select(self, ks: list[int]) -> "Frame":
        """These columns, in this order."""
        return Frame([self.names[k] for k in ks], [self.columns[k] for k in ks], self.n, self.index)


def unwrapped(X: Any, name: str) -> Any:
    """A table as a `Frame`, and a column or tensor as an array. Anything else stays as it is.

    `X` may be a stream, so only the result can be read again.
    """
    if isinstance(X, np.ndarray):
        fields = list(X.dtype.names or ()) if X.ndim == 1 else []
        return Frame(fields, [X[field] for field in fields], len(X)) if fields else X
    if is_instance(X, "datasets", "Dataset") or is_instance(X, "datasets", "Column"):
        X = dataset_values(X)
    if is_instance(X, "datasets.table", "Table"):
        X = X.table
    if is_instance(X, "pandas", "MultiIndex"):
        X = X.to_numpy()
    if is_instance(X, "pandas", "DataFrame"):  # Narwhals refuses repeated names
        return Frame(list(X.columns), [column for _, column in X.items()], len(X), X.index)
    if is_instance(X, "pandas", "Series") and not hasattr(X.dtype, "pyarrow_dtype"):
        _refuse_missing(X.isna(), name)
        return X.to_numpy()
    if is_instance(X, "pandas", "Series") or is_instance(X, "pyarrow", "ChunkedArray"):
        return _of_arrow(X, name)
    if (wrapped := _narwhals(X)) is not None:
        return _of_narwhals(wrapped, name)
    if is_arrow(X):
        return _of_arrow(X, name)
    return _of_tensor(X, name) if hasattr(type(X), "__dlpack__") else X


def sole_column(X: Any, name: str) -> tuple[Any, str]:
    """`X` unwrapped, or its column if it has only one; and what to call that."""
    X = unwrapped(X, name)
    return (
        sole_column(*X.column(0, name)) if isinstance(X, Frame) and len(X.names) == 1 else (X, name)
    )


def is_column(X: Any) -> bool:
    """Whether this is a Series of some library of frames."""
    return is_instance(X, "pandas", "Series") or hasattr(_narwhals(X), "is_null")


def _narwhals(X: Any) -> Any:
    if not hasattr(type(X), "to_numpy") or is_instance(X, "pandas", "DataFrame"):
        return None
    import narwhals.stable.v2 as nw

    wrapped = nw.from_native(X, allow_series=True, pass_through=True)
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def _of_narwhals(X: Any, name: str) -> Frame | NDArray[Any]:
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
        sizes = X.list.len()
        if len(X) and 0 < sizes.min() == sizes.max():
            X = X.cast(nw.Array(dtype.inner, sizes.max()))
    if dtype in (nw.Int128, nw.UInt128):  # NumPy has no such types
        return np.array(X.to_list(), object)
    values: NDArray[Any] = X.to_numpy()
    return values


def _of_arrow(X: Any, name: str) -> Frame | NDArray[Any]:
    column = arrow_column(X, name)
    if column.null_count:
        _refuse_missing(column.is_null(), name)
    fields = arrow_fields(column)
    return arrow_values(column) if fields is None else Frame(*fields, len(column))


def _of_tensor(X: Any, name: str) -> NDArray[Any]:
    if X.__dlpack_device__()[0] not in _HOST_DEVICES and hasattr(X, "cpu"):
        raise TypeError(f"{name} is not in main memory: give {name}.cpu()")
    if "sparse" in str(getattr(X, "layout", "")):
        raise TypeError(f"{name} is a sparse tensor: give a scipy.sparse matrix, or a dense tensor")
    X = X.detach() if getattr(X, "requires_grad", False) else X
    X = X.resolve_neg() if hasattr(X, "resolve_neg") else X  # DLPack drops a pending sign
    try:
        return np.from_dlpack(X)
    except (BufferError, RuntimeError, TypeError):  # a type that NumPy lacks, such as bfloat16
        return np.from_dlpack(X.float()) if hasattr(X, "float") else np.asarray(X)


def _refuse_missing(missing: Any, name: str) -> None:
    if (missing := np.asarray(missing)).any():
        raise ValueError(f"{name} has a missing value (NaN or null) in row {missing.argmax()}")
