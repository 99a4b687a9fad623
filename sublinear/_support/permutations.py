"""The order of the vertices: draws it, holds it in little memory, and finds ranks in it."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear_kernels.structures.permutation import deal, invert, select_marked, shuffle

from .arrays import Indices, contained, frozen
from .run import Run

_MIN_TO_DEAL = 2**21  # items; a shorter order fits in the cache, and is NumPy's
_MAX_INT32 = 2**31
_BUCKET_SIZE = 2**17  # items, which fit in the cache
_MAX_BUCKETS = 2**12
_CHUNK = 2**20  # items that one task deals or searches
_BITS_PER_ITEM = 64  # of the bitmap of the items whose ranks are sought


def _dtype_for(n: int) -> type[np.integer[Any]]:
    return np.int32 if n <= _MAX_INT32 else np.int64


class Order:
    """Items by rank, as an array of any integers or as a range. Indexing gives int64."""

    def __init__(self, values: "NDArray[Any] | range | Order") -> None:
        self.values: NDArray[Any] | range = values.values if isinstance(values, Order) else values

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, ranks: NDArray[np.integer] | slice) -> Indices:
        values = self.values
        if not isinstance(values, range):
            return values[ranks].astype(np.int64, copy=False)
        if isinstance(ranks, slice):
            values = values[ranks]
            return np.arange(values.start, values.stop, values.step)
        return values.start + values.step * ranks.astype(np.int64, copy=False)

    def ranks_of(self, ids: Indices, run: Run) -> NDArray[Any]:
        """The ranks of a few ascending items, or -1. One pass over the order needs no inverse."""
        values = self.values
        if isinstance(values, range):  # which has all items
            return ((ids - values.start) // values.step).astype(_dtype_for(len(values)))
        is_marked = np.zeros(1 << (len(ids) * _BITS_PER_ITEM // 8).bit_length(), np.uint8)
        np.bitwise_or.at(is_marked, (ids >> 3) % len(is_marked), (1 << (ids & 7)).astype(np.uint8))
        ranks = np.full(len(ids), -1, _dtype_for(len(values)))

        def search(start: int) -> None:
            items = frozen(values[start : start + _CHUNK])
            found = np.empty(len(items), np.int64)
            found = found[: select_marked(items, is_marked, found)]
            found = found[np.argsort(items[found])]
            found = found[contained(items[found], ids)]
            ranks[ids.searchsorted(items[found])] = start + found

        run.map(search, range(0, len(values), _CHUNK), long=len(values) > _CHUNK, empty=len(values))
        return ranks


OrderLike = Indices | Order  # both have a length, and `order[:]` is an array of int64


def random_order(n: int, rng: np.random.Generator, run: Run) -> Order:
    """A uniform permutation of `range(n)`. It does not depend on the number of threads."""
    if n < _MIN_TO_DEAL:
        return Order(rng.permutation(n))
    order = np.empty(n, _dtype_for(n))
    n_buckets = min(1 << (n // _BUCKET_SIZE).bit_length(), _MAX_BUCKETS)
    deal_key, *shuffle_keys = rng.integers(2**64, size=1 + n_buckets, dtype=np.uint64)
    starts = range(0, n, _CHUNK)
    offsets = np.zeros((len(starts), n_buckets), np.int64)

    def deal_chunk(k: int, out: NDArray[Any]) -> None:
        deal(deal_key, starts[k], min(starts[k] + _CHUNK, n), offsets[k], out)

    # These compile the kernels on this thread, where Ctrl-C works.
    deal(deal_key, 0, 0, offsets[0], order)
    shuffle(deal_key, order[:0])
    run.map(partial(deal_chunk, out=order[:0]), range(len(starts)), long=True)
    edges = np.append(0, offsets.sum(axis=0).cumsum())
    offsets[:] = edges[:-1] + offsets.cumsum(axis=0) - offsets
    run.map(partial(deal_chunk, out=order), range(len(starts)), long=True)
    buckets = zip(shuffle_keys, (order[start:end] for start, end in pairwise(edges)), strict=True)
    run.map(lambda bucket: shuffle(*bucket), buckets, long=True)
    return Order(order)


def ranks_by_item(order: Indices, n_items: int, run: Run) -> NDArray[Any]:
    """Each item's rank in the order, or -1 if it is not in the order."""
    dtype = _dtype_for(n_items)
    ranks = np.empty(n_items, dtype) if len(order) == n_items else np.full(n_items, -1, dtype)
    order = frozen(order)
    run.split(lambda part: invert(order, part.start, part.stop, ranks), len(order), grain=2**18)
    return ranks
