"""Tells stored arrays from those in memory, refuses unfinished ones, and picks the reader.

Rows that were never written to Zarr or HDF5 read as the fill value, so they would be removed as
duplicates of each other.
"""

from typing import Any

import numpy as np

from sublinear._data.containers.frames import is_column, is_instance, is_loaded_whole, is_sparse
from sublinear._data.guessing import guess, suspicion
from sublinear._data.items.metrics import Metric, metric_named

from .chunks import RowConverter
from .stored import MEMMAP_KEY, FileReader, MemmapReader, StoredRows, reopen_memmap

_MAX_RANGES_SHOWN = 5
_MIN_ROW_BYTES = 32  # shorter rows may well hold only the fill value
_MAX_READ_BYTES = 2**26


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
        return FileReader(X, converter)
    if is_instance(X, "dask.array", "Array"):
        from .dask_reader import DaskReader

        return DaskReader(X, converter)
    if isinstance(X, np.memmap):
        return MemmapReader(X, converter)
    return StoredRows(X, converter)


@guess
def refuse_unwritten_rows(X: Any, metric: Metric, name: str) -> None:
    """Inspect `X` if it is such an array, or a Dask array of as many rows that is made from one."""
    if is_instance(X, "dask.array", "Array"):
        leaves = (layer for layer in X.dask.layers.values() if len(layer) == 1)
        for source in (source for layer in leaves for source in layer.values()):
            if getattr(source, "shape", ())[:1] == X.shape[:1]:
                refuse_unwritten_rows(source, metric, name)
    is_zarr = is_instance(X, "zarr", "Array") and getattr(X.store, "supports_listing", False)
    if not ((is_zarr or is_instance(X, "h5py", "Dataset")) and X.size and X.ndim):
        return
    fill_value = X.fill_value if is_zarr else X.fillvalue
    step, is_stored = _stored_in_zarr(X) if is_zarr else _stored_in_hdf5(X)
    # The flag changes at the start and at the end of each range.
    boundaries = np.flatnonzero(np.diff([True, *is_stored, True])) * step
    ranges = np.minimum(boundaries, X.shape[0]).reshape(-1, 2)
    rows = ", ".join(f"{start} to {end - 1}" for start, end in ranges[:_MAX_RANGES_SHOWN])
    # Storage does not show how much of a chunk, or of an array without chunks, was written.
    if not rows and (metric.uses_differences or metric.name == "bit_hamming") and X.shape[0] > 2:
        row_bytes = X.nbytes // X.shape[0]
        is_cheap = not X.chunks or step * row_bytes <= _MAX_READ_BYTES
        if row_bytes >= _MIN_ROW_BYTES and is_cheap and (X[-2:] == fill_value).all():
            rows = f"up to {X.shape[0] - 1}"
    if rows:
        more = " and more" if len(ranges) > _MAX_RANGES_SHOWN else ""
        raise suspicion(
            f"{name} seems to lack the rows {rows}{more}, which read as {fill_value}: write them, "
            "or resize the array"
        )


def _stored_in_zarr(array: Any) -> tuple[int, list[bool]]:
    """The rows of a chunk, and for each range of so many, whether any of it was written.

    Zarr only counts its chunks. If some lack, the rows show which. It counts a shard as full, so
    there a sample is read in any case.
    """
    step = array.chunks[0]
    starts = range(0, array.shape[0], step)
    is_stored = [True] * len(starts)
    stride = 1
    if array.nchunks_initialized >= array.nchunks:
        if not array.shards:
            return step, is_stored
        stride += array.nbytes // _MAX_READ_BYTES
    for k in range(len(starts) - 1, -1, -stride):
        parts = slice(starts[k], starts[k] + 1), slice(starts[k], starts[k] + step)
        is_stored[k] = any((array[rows] != array.fill_value).any() for rows in parts)
    return step, is_stored


def _stored_in_hdf5(dataset: Any) -> tuple[int, list[bool]]:
    """The same for HDF5. A dataset without chunks is allocated whole, at its first write."""
    n_rows = dataset.shape[0]
    if dataset.chunks is None:
        return n_rows, [dataset.is_virtual or dataset.id.get_storage_size() > 0]
    starts: set[int] = set()
    dataset.id.chunk_iter(lambda chunk: starts.add(chunk.chunk_offset[0]))
    return dataset.chunks[0], [start in starts for start in range(0, n_rows, dataset.chunks[0])]
