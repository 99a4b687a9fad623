"""Warns if chunks of a Zarr array are missing from its store.

Zarr reads such chunks as the fill value, so their rows would silently look like duplicates.
"""

from itertools import product
from typing import Any

import numpy as np

from sublinear._data.containers.libraries import is_instance
from sublinear._data.diagnostics.table import warn_if_suspicious

_MAX_RANGES_SHOWN = 5


def warn_if_unwritten_chunks(X: Any, name: str) -> None:
    """Inspect `X` if it is a Zarr array, or a Dask array that only wraps one."""
    if is_instance(X, "dask.array", "Array"):
        # Such a task graph has two layers: "original-..." holds the array, and the other slices it.
        layers = X.dask.layers
        originals = [layers[key] for key in layers if str(key).startswith("original-")]
        sources = [source for layer in originals for source in layer.values()]
        X = sources[0] if sources and len(layers) == 2 else None
    if not (is_instance(X, "zarr", "Array") and getattr(X.store, "supports_listing", False)):
        return
    ranges = _unwritten_ranges(X) if X.size else []
    if ranges:
        shown = ", ".join(f"{start} to {end - 1}" for start, end in ranges[:_MAX_RANGES_SHOWN])
        n_hidden = len(ranges) - _MAX_RANGES_SHOWN
        more = f" and {n_hidden} more ranges" if n_hidden > 0 else ""
        warn_if_suspicious(
            "unwritten chunks", name=name, rows=shown + more, fill_value=X.fill_value
        )


def _unwritten_ranges(array: Any) -> list[list[int]]:
    """The maximal ranges `[start, end]` of rows for which a chunk or shard is not in the store."""
    from zarr.core.sync import collect_aiterator

    prefix = f"{array.path}/" if array.path else ""
    stored_keys = set(collect_aiterator(array.store.list_prefix(prefix)))
    chunk_shape = array.shards or array.chunks  # a sharded array has one key for each shard
    grid = [range(-(-size // step)) for size, step in zip(array.shape, chunk_shape, strict=True)]
    is_incomplete = [
        any(
            prefix + array.metadata.encode_chunk_key(coords) not in stored_keys
            for coords in product([grid_row], *grid[1:])
        )
        for grid_row in grid[0]
    ]
    # The flag changes at the start and at the end of each range.
    boundaries = np.flatnonzero(np.diff([False, *is_incomplete, False])) * chunk_shape[0]
    return np.minimum(boundaries, array.shape[0]).reshape(-1, 2).tolist()
