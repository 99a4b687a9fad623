"""Refuses a Zarr or HDF5 array with rows that were never written.

Such rows read as the fill value, so they would be removed as duplicates of each other.
"""

from itertools import product
from typing import Any

import numpy as np

from sublinear._data.containers.libraries import is_instance
from sublinear._data.guesses.switch import guess
from sublinear._data.items.metrics import Metric

_MAX_RANGES_SHOWN = 5
_MIN_ROW_BYTES = 32  # shorter rows may well hold only the fill value


@guess
def refuse_unwritten_rows(X: Any, metric: Metric, name: str) -> str | None:
    """Inspect `X` if it is such an array, or a Dask array that only wraps one."""
    if is_instance(X, "dask.array", "Array"):
        # Such a task graph has two layers: "original-..." holds the array, and the other slices it.
        layers = X.dask.layers
        originals = [layers[key] for key in layers if str(key).startswith("original-")]
        sources = [source for layer in originals for source in layer.values()]
        X = sources[0] if sources and len(layers) == 2 else None
    is_zarr = is_instance(X, "zarr", "Array") and getattr(X.store, "supports_listing", False)
    if not ((is_zarr or is_instance(X, "h5py", "Dataset")) and X.size and X.ndim):
        return None
    fill_value = X.fill_value if is_zarr else X.fillvalue
    step, is_stored = _stored_in_zarr(X) if is_zarr else _stored_in_hdf5(X)
    # The flag changes at the start and at the end of each range.
    boundaries = np.flatnonzero(np.diff([True, *is_stored, True])) * step
    ranges = np.minimum(boundaries, X.shape[0]).reshape(-1, 2)
    rows = ", ".join(f"{start} to {end - 1}" for start, end in ranges[:_MAX_RANGES_SHOWN])
    # Storage does not show how much of a chunk, or of an array without chunks, was written.
    if not rows and (metric.uses_differences or metric.name == "bit_hamming") and X.shape[0] > 2:
        if X.nbytes >= _MIN_ROW_BYTES * X.shape[0] and (X[-2:] == fill_value).all():
            rows = f"up to {X.shape[0] - 1}"
    if not rows:
        return None
    return (
        f"{name} seems to lack the rows {rows}{' and more' * (len(ranges) > _MAX_RANGES_SHOWN)}, "
        f"which read as {fill_value}: write them, or resize the array"
    )


def _stored_in_zarr(array: Any) -> tuple[int, list[bool]]:
    """The rows of a chunk or shard, and for each range of so many, whether any is in the store."""
    from zarr.core.sync import collect_aiterator

    prefix = f"{array.path}/" if array.path else ""
    stored_keys = set(collect_aiterator(array.store.list_prefix(prefix)))
    chunk_shape = array.shards or array.chunks  # a sharded array has one key for each shard
    grid = [range(-(-size // step)) for size, step in zip(array.shape, chunk_shape, strict=True)]
    return chunk_shape[0], [
        any(
            prefix + array.metadata.encode_chunk_key(coords) in stored_keys
            for coords in product([grid_row], *grid[1:])
        )
        for grid_row in grid[0]
    ]


def _stored_in_hdf5(dataset: Any) -> tuple[int, list[bool]]:
    """The same for HDF5. A dataset without chunks is allocated whole, at its first write."""
    n_rows = dataset.shape[0]
    if dataset.chunks is None:
        return n_rows, [dataset.is_virtual or dataset.id.get_storage_size() > 0]
    starts: set[int] = set()
    dataset.id.chunk_iter(lambda chunk: starts.add(chunk.chunk_offset[0]))
    return dataset.chunks[0], [start in starts for start in range(0, n_rows, dataset.chunks[0])]
