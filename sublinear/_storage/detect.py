"""Tells stored arrays from those in memory, and picks the reader for each."""

from typing import Any

import numpy as np

from sublinear._data.containers.arrays import is_column
from sublinear._data.containers.libraries import is_instance, is_sparse
from sublinear._data.items.metrics import metric_named

from .chunked_reader import ChunkedReader
from .conversion import RowConverter
from .memmap_reader import MAP, MemmapReader, reopened
from .unwritten import warn_of_unwritten


def is_stored(X: Any, metric: Any) -> bool:
    """Whether `X` is to be read in chunks. Only metrics on rows can do so."""
    if not isinstance(metric, str) or metric == "precomputed":
        return False
    if isinstance(X, dict):
        return MAP in X
    if isinstance(X, np.ndarray):
        return isinstance(X, np.memmap) and getattr(X, "_mmap", None) is not None
    slices = all(hasattr(X, name) for name in ("shape", "__getitem__"))
    return (
        slices
        and isinstance(getattr(X, "dtype", None), np.dtype)
        and not (is_sparse(X) or is_column(X) or isinstance(X, np.generic) or X.dtype.kind == "O")
    )


def as_stored(X: Any, metric: Any, name: str = "X") -> ChunkedReader:
    """Check what can be checked without reading."""
    X = reopened(X) if isinstance(X, dict) else X
    reading = RowConverter(metric_named(metric), name)
    warn_of_unwritten(X, name)
    if is_instance(X, f"{__package__}.files.rows", "FileRows"):
        from .file_reader import FileReader

        return FileReader(X, reading)
    if is_instance(X, "dask.array", "Array"):
        from .dask_reader import DaskReader

        return DaskReader(X, reading)
    return (MemmapReader if isinstance(X, np.memmap) else ChunkedReader)(X, reading)
