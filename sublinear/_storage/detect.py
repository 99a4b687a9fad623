"""Tells stored arrays from those in memory, and picks the reader for each."""

from typing import Any

import numpy as np

from sublinear._data.containers.arrow import is_loaded_whole
from sublinear._data.containers.frames import is_column
from sublinear._data.containers.libraries import is_instance, is_sparse
from sublinear._data.items.metrics import metric_named

from .chunked_reader import StoredRows
from .conversion import RowConverter
from .memmap_reader import MEMMAP_KEY, MemmapReader, reopen_memmap
from .unwritten import refuse_unwritten_rows


def is_stored(X: Any, metric: Any) -> bool:
    """Whether `X` is to be read in chunks, which only the named metrics on rows support."""
    if not isinstance(metric, str | None) or metric == "precomputed" or is_loaded_whole(X):
        return False
    if isinstance(X, dict):  # a large memory map is pickled as a dict that refers to its file
        return MEMMAP_KEY in X
    if isinstance(X, np.ndarray):  # a copy of a memory map is still an `np.memmap`, without a file
        return isinstance(X, np.memmap) and getattr(X, "_mmap", None) is not None
    return (
        hasattr(X, "shape")
        and hasattr(X, "__getitem__")
        and isinstance(getattr(X, "dtype", None), np.dtype)
        and not (is_sparse(X) or is_column(X) or isinstance(X, np.generic) or X.dtype.kind == "O")
    )


def as_stored(X: Any, metric: Any, name: str = "X") -> StoredRows:
    """The reader for `X`. The shape and dtype are validated now, and the values when read."""
    X = reopen_memmap(X) if isinstance(X, dict) else X
    converter = RowConverter(metric_named(metric), name)
    refuse_unwritten_rows(X, converter.metric, name)
    # Classes are looked up by name, so that their modules are imported only if they are in use.
    if is_instance(X, f"{__package__}.files.rows", "FileRows"):
        from .file_reader import FileReader

        return FileReader(X, converter)
    if is_instance(X, "dask.array", "Array"):
        from .dask_reader import DaskReader

        return DaskReader(X, converter)
    if isinstance(X, np.memmap):
        return MemmapReader(X, converter)
    return StoredRows(X, converter)
