"""Answers the oracle's scans of many rows in memory by passes, as if the rows were stored.

An estimate asks about a few thousand vertices. If those fit in hash tables, then a few passes over
the rows cost far less than an index of them all.
"""

from typing import Any

import numpy as np

from sublinear._data.items.source import Source
from sublinear._scan.batches import exact_scanner
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.layouts import Layout
from sublinear._scan.protocols import Costs, Neighbours, Outlook, RankIndex, Recursion, flat_costs
from sublinear._support.arrays import Floats, Indices, Masks
from sublinear._support.permutations import OrderLike
from sublinear._support.run import Run
from sublinear_kernels.distance.spaces import Bits, Dense
from sublinear_kernels.structures.witnesses import Witnesses

from .passes import IndexFactory, InMemoryReader
from .query_tables import COLLISION_COST, BucketKeys, keys_for
from .scanner import StreamingRankIndex

MIN_ROWS_FOR_PASSES = 2**21  # with fewer, an index of all rows is about as cheap

_MAX_PASSES = 16  # so many cost about as much as an index of all rows
_MAX_SPATIAL_DEGREE = 4  # at a higher mean degree, the recursion takes too many passes
_FEW_REQUESTS = 32  # a flat index answers fewer than this faster than a pass does


def scanner_for(
    source: Source, layout: Layout, radii: Floats, witnesses: Witnesses, n_ranks: int
) -> InMemoryScanner:
    """The scanner for an order of `n_ranks` of the source's items."""
    is_large = n_ranks >= max(MIN_ROWS_FOR_PASSES, source.n // 4)
    if is_large and isinstance(source.space, Dense | Bits):
        if keys := keys_for(source, float(radii[-1])):
            return PassScanner(source, layout, radii, witnesses, keys)
    return exact_scanner(source, layout, radii, witnesses)


class PassScanner(InMemoryScanner):
    """An `InMemoryScanner` whose `rank_index` makes passes."""

    def __init__(
        self, source: Source, layout: Layout, radii: Floats, witnesses: Witnesses, keys: BucketKeys
    ) -> None:
        super().__init__(source, layout, radii, witnesses)
        self.keys = keys
        self.traits = self.traits._replace(in_passes=True)

    def costs(self, outlook: Outlook) -> Costs:
        if self.traits.constant_time:
            return super().costs(outlook)
        return flat_costs(outlook, self.keys.collision_rate * COLLISION_COST)

    def rank_index(self, order: OrderLike, maybe: Masks, run: Run) -> "_PassesThenIndex":
        return _PassesThenIndex(self, order, maybe)


class _PassesThenIndex:
    """A `RankIndex` that makes passes, until those have cost as much as indexing all the rows."""

    def __init__(self, scanner: PassScanner, order: OrderLike, maybe: Masks) -> None:
        self._scanner = scanner
        self._maybe = maybe
        self._reader = InMemoryReader(scanner.source, order)
        factory = IndexFactory(self._reader.template, scanner.layout, scanner.radii)
        self._lists = StreamingRankIndex(self._reader, factory, scanner.keys, maybe)
        self._index: RankIndex[Any] | None = None

    def next_neighbours(
        self, ranks: Indices, start: Indices, pending: Masks, state: Recursion[Any], run: Run
    ) -> Neighbours:
        if not self._index_is_faster(len(ranks), state, run):
            return self._lists.next_neighbours(ranks, start, pending, state, run)
        if self._index is None:
            order = self._reader.order
            self._index = InMemoryScanner.rank_index(self._scanner, order, self._maybe, run)
        return self._index.next_neighbours(ranks, start, pending, state, run)

    def _index_is_faster(self, n_requests: int, state: Recursion[Any], run: Run) -> bool:
        """A heuristic, from the passes so far and the mean degree that the prefix suggests."""
        n = len(self._maybe)
        n_removed = state.prefix - np.count_nonzero(state.sure[: state.prefix])
        degree = 2 * n * n_removed / max(state.prefix, 1) ** 2
        index_is_due = self._index is not None or self._reader.passes >= _MAX_PASSES
        if self._scanner.traits.constant_time:
            # A pass that runs out of queries yields nothing, and a cell index needs very few.
            return bool(index_is_due or degree > _MAX_SPATIAL_DEGREE or run.queries_left < n // 16)
        selects_many_rows = 32 * n_requests * degree > n
        return bool(selects_many_rows or (index_is_due and n_requests < _FEW_REQUESTS))
