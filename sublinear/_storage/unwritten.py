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
_MAX_READ_BYTES = 2**26
_NO_CHUNK = 2**64 - 1  # in the index of a shard


@guess
def refuse_unwritten_rows(X: Any, metric: Metric, name: str) -> str | None:
    """Inspect `X` if it is such an array, or a Dask array of as many rows that is made from one."""
    if is_instance(X, "dask.array", "Array"):
        layers = X.dask.layers  # those named "original-..." hold the arrays that Dask wraps
        originals = [layers[key] for key in layers if str(key).startswith("original-")]
        for source in (source for layer in originals for source in layer.values()):
            if getattr(source, "shape", ())[:1] == X.shape[:1]:
                refuse_unwritten_rows(source, metric, name)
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
        row_bytes = X.nbytes // X.shape[0]
        is_cheap = not X.chunks or step * row_bytes <= _MAX_READ_BYTES
        if row_bytes >= _MIN_ROW_BYTES and is_cheap and (X[-2:] == fill_value).all():
            rows = f"up to {X.shape[0] - 1}"
    if not rows:
        return None
    return (
        f"{name} seems to lack the rows {rows}{' and more' * (len(ranges) > _MAX_RANGES_SHOWN)}, "
        f"which read as {fill_value}: write them, or resize the array"
    )


def _stored_in_zarr(array: Any) -> tuple[int, list[bool]]:
    """The rows of a chunk, and for each range of so many, whether the store has a chunk of it."""
    from zarr.core.sync import collect_aiterator

    prefix = f"{array.path}/" if array.path else ""
    stored_keys = set(collect_aiterator(array.store.list_prefix(prefix)))
    key_shape = array.shards or array.chunks  # a sharded array has one key for each shard
    grid = [range(-(-size // step)) for size, step in zip(array.shape, key_shape, strict=True)]
    step = array.chunks[0]
    is_stored = np.zeros((len(grid[0]), key_shape[0] // step), bool)
    for coords in product(*grid):
        key = prefix + array.metadata.encode_chunk_key(coords)
        if key in stored_keys and not is_stored[coords[0]].all():
            is_stored[coords[0]] |= _stored_in_shard(array, key) if array.shards else True
    return step, is_stored.ravel()[: -(-array.shape[0] // step)].tolist()


def _stored_in_shard(array: Any, key: str) -> Any:
    """The same for one shard, whose index has an offset and a size for each of its chunks."""
    from zarr.abc.store import RangeByteRequest, SuffixByteRequest
    from zarr.core.buffer import default_buffer_prototype
    from zarr.core.sync import sync

    (codec,) = array.metadata.codecs
    counts = np.array(array.shards) // array.chunks
    n_words = 2 * int(counts.prod())
    n_bytes = 8 * n_words + 4 * (len(codec.index_codecs) - 1)  # with its checksum
    is_first = codec.to_dict()["configuration"]["index_location"] == "start"
    request = RangeByteRequest(0, n_bytes) if is_first else SuffixByteRequest(n_bytes)
    index = sync(array.store.get(key, default_buffer_prototype(), request)).to_bytes()
    words = np.frombuffer(index, np.uint64, n_words).reshape(counts[0], -1)
    return (words != _NO_CHUNK).any(axis=1)


def _stored_in_hdf5(dataset: Any) -> tuple[int, list[bool]]:
    """The same for HDF5. A dataset without chunks is allocated whole, at its first write."""
    n_rows = dataset.shape[0]
    if dataset.chunks is None:
        return n_rows, [dataset.is_virtual or dataset.id.get_storage_size() > 0]
    starts: set[int] = set()
    dataset.id.chunk_iter(lambda chunk: starts.add(chunk.chunk_offset[0]))
    return dataset.chunks[0], [start in starts for start in range(0, n_rows, dataset.chunks[0])]
