"""Finds the exact copies among items, by hashing."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.keys import factorize, factorize_objects
from sublinear._data.items.functions import PythonFunction
from sublinear._data.items.source import Source
from sublinear._input.keys import Keys
from sublinear._support.arrays import Indices, frozen
from sublinear._support.run import Run
from sublinear_kernels.distance.spaces import JittedMetric, Precomputed, RowSpace, SparseRows
from sublinear_kernels.hashing.equality import hash_rows

_ROWS_PER_THREAD = 8192  # that are worth hashing on it
_SAMPLE_RATIO = 16  # of the items to the sample that shows whether any has many copies
_MIN_SAMPLE = 512
_FREQUENT = 3  # copies in that sample
_PLAIN_TYPES = {str, bytes, int, float}


def without_frequent_copies(source: Source, ids: Indices, keys: Keys | None, run: Run) -> Indices:
    """Ascending `ids` without the later copies, of the same key, of the items that have many."""
    if isinstance(source.space, Precomputed):  # whose input is as large as any search
        return ids
    # The seed is fixed, so that the count of queries is repeatable. No guarantee rests on it.
    size = min(max(len(ids) // _SAMPLE_RATIO, _MIN_SAMPLE), len(ids))
    sample = ids[np.random.default_rng(0).choice(len(ids), size, replace=False, shuffle=False)]
    counts = np.bincount(first_copies(source, sample, run, keys))
    if counts.max() < _FREQUENT:
        return ids
    offsets = np.arange(len(ids))
    if isinstance(source.space, RowSpace):  # a Bloom filter spares most rows the hash table
        slot_mask = np.uint64(2 ** len(sample).bit_length() - 1)
        is_repeated = np.zeros(slot_mask + 1, bool)
        is_repeated[_hashes(source, sample[np.flatnonzero(counts > 1)], run) & slot_mask] = True
        offsets = offsets[is_repeated[_hashes(source, ids, run) & slot_mask]]
    firsts = offsets[first_copies(source, ids[offsets], run, keys)]
    return np.delete(ids, offsets[firsts != offsets])


def first_copies(source: Source, ids: Indices, run: Run, keys: Keys | None = None) -> Indices:
    """For each item, the offset in `ids` of its first copy with the same key, which may be itself.

    Under a named metric, a copy has the same hash and is at distance 0.
    """
    space = source.space
    key_codes = keys.codes[ids] if keys else np.zeros(len(ids), np.int64)
    if isinstance(space, PythonFunction | JittedMetric):
        items = space.items if isinstance(space, PythonFunction) else space.rows
        values = [_contents(items[i]) or i for i in ids.tolist()]
        codes, firsts = factorize(key_codes * len(ids) + factorize_objects(values).codes)
        return firsts[codes]
    codes, firsts = factorize(_hashes(source, ids, run) + key_codes.view(np.uint64))
    firsts = firsts[codes]
    copies = np.flatnonzero(firsts != np.arange(len(ids)))
    differ = source.measure((ids[copies], ids[firsts[copies]]), run) != 0
    differ |= key_codes[copies] != key_codes[firsts[copies]]
    firsts[copies[differ]] = copies[differ]
    return firsts


def _contents(item: Any) -> tuple[Any, ...] | None:
    """All that a function can see of a plain value, an array or a flat collection; else None."""
    if isinstance(item, np.ndarray | np.generic) and not item.dtype.hasobject:
        return item.dtype, item.shape, item.tobytes()
    if type(item) in _PLAIN_TYPES:
        return type(item), item
    if type(item) in (tuple, list, set, frozenset) and _PLAIN_TYPES.issuperset(map(type, item)):
        return type(item), *item
    return None


def _hashes(source: Source, ids: Indices, run: Run) -> NDArray[np.uint64]:
    space = source.rows
    if isinstance(space, SparseRows):
        arrays = [space.indices, space.data]
        starts = space.indptr[ids].astype(np.int64)
        ends = space.indptr[ids + 1].astype(np.int64)
    else:
        arrays = [space.query_rows.ravel()]
        starts = ids * space.query_rows.shape[1]
        ends = starts + space.query_rows.shape[1]
    hashes = np.zeros(len(ids), np.uint64)

    def hash_slice(part: slice) -> None:
        for array in arrays:
            words = frozen(array.view(f"u{array.itemsize}"))
            hash_rows(words, starts[part], ends[part], hashes[part])

    run.split(hash_slice, len(ids), _ROWS_PER_THREAD)
    return hashes
