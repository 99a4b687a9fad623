"""Warns of the chunks that a Zarr array lacks, which it reads as its fill value."""

from itertools import product
from typing import Any

import numpy as np

from sublinear._data.containers.libraries import is_instance
from sublinear._support.warning import warn

_SHOWN = 5  # ranges of rows


def warn_of_unwritten(X: Any, name: str) -> None:
    """Look at `X`, or at the Zarr array of which a Dask array is a plain view."""
    if is_instance(X, "dask.array", "Array"):
        layers = X.dask.layers
        sources = [v for k in layers if str(k).startswith("original-") for v in layers[k].values()]
        X = sources[0] if sources and len(layers) == 2 else None
    if not (is_instance(X, "zarr", "Array") and getattr(X.store, "supports_listing", False)):
        return
    if X.size and len(gaps := _gaps(X)):
        shown = ", ".join(f"{start} to {end - 1}" for start, end in gaps[:_SHOWN])
        more = f" and {len(gaps) - _SHOWN} more ranges" if len(gaps) > _SHOWN else ""
        warn(
            f"{name} lacks chunks in rows {shown}{more}, which read as {X.fill_value}: they were "
            "never written, or held only that value. Write them, with write_empty_chunks if needed"
        )


def _gaps(array: Any) -> list[list[int]]:
    """The ranges of rows in which a chunk, or a shard, is not in the store."""
    from zarr.core.sync import collect_aiterator

    prefix = f"{array.path}/" if array.path else ""
    stored = set(collect_aiterator(array.store.list_prefix(prefix)))
    unit = array.shards or array.chunks
    grid = [range(-(-size // step)) for size, step in zip(array.shape, unit, strict=True)]
    lacking = [
        any(
            prefix + array.metadata.encode_chunk_key(at) not in stored
            for at in product([k], *grid[1:])
        )
        for k in grid[0]
    ]
    edges = np.flatnonzero(np.diff([False, *lacking, False])) * unit[0]
    return np.minimum(edges, array.shape[0]).reshape(-1, 2).tolist()
