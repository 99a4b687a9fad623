"""The engine for the nodes of a network, adjacent when a short path joins them."""

from collections.abc import Callable

import numpy as np

from sublinear._data.networks.network import Network
from sublinear._support.arrays import Floats, Indices, Masks
from sublinear._support.run import Run
from sublinear_kernels.mis.paths import GREEDY, PASSIVE, REFERENCE, greedy_on_paths

from .engine import PLAIN, Costs, DedupOptions, Engine


class PathEngine(Engine):
    """One question can cost as much as the whole greedy MIS, so the prefix is the only oracle."""

    in_queries = False

    def __init__(
        self, network: Network, radius: float, order: Indices, options: DedupOptions = PLAIN
    ) -> None:
        super().__init__(order, 1, options)
        self._graph = network.indptr, network.neighbours, network.lengths
        self._radius = radius
        self.cover: Floats | None = None  # by node: how far the nearest member is

    def costs(self, members: int, uncovered_fraction: float, more: float) -> Costs:
        return Costs(1.0, np.inf, np.inf)

    def grow(self, end: int, run: Run) -> None:
        cover, self.cover = self.cover, None  # a search that is cut short spoils it
        if cover is None:
            cover, self.prefix = np.full(len(self._graph[0]) - 1, np.inf), 0
            if len(self.reference_ids):
                joined, queries = self._take(self.reference_ids, REFERENCE, cover, run)
                run.charge(queries, len(joined) == len(self.reference_ids))
        vertices = self.order[self.prefix : end]
        joined, queries = self._take(vertices, GREEDY if self.within else PASSIVE, cover, run)
        self.extend_prefix(joined)
        if len(joined) < len(vertices):  # cut short: keep what the members have covered
            self.memo.maybe[self.prefix + 1 :] &= (
                cover[self.order[self.prefix + 1 :]] > self._radius
            )
        run.charge(queries, len(joined) == len(vertices))
        self.cover = cover

    def _take(self, vertices: Indices, role: int, cover: Floats, run: Run) -> tuple[Masks, int]:
        """Whether each vertex joined, as far as the budget went, and the queries."""
        joined = np.empty(len(vertices), np.uint32)
        args = self._graph, self._radius, vertices, role, cover, joined, tuple(self.witnesses)
        long = len(self._graph[1]) > 2**16
        done, queries = run.call(greedy_on_paths, *args, run.queries_left, long=long)
        return joined[:done], queries

    def resolve(
        self, ranks: Indices, asked: Masks, run: Run, enough: Callable[[], bool] | None = None
    ) -> None:
        if self.unknown(ranks).any():
            self.grow(int(ranks[-1]) + 1, run)
