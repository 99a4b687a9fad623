"""The engine for the nodes of a weighted graph, adjacent if a path within the radius joins them."""

import numpy as np

from sublinear._data.networks.network import Network
from sublinear._scan.costs import Costs
from sublinear._support.arrays import Floats, Indices, Masks
from sublinear._support.run import Run
from sublinear_kernels.mis.paths import GREEDY, PASSIVE, REFERENCE, greedy_on_paths

from .engine import PLAIN, Engine, EngineOptions

_LONG_RUNNING_SIZE = 2**16  # list entries, above which the kernel must be open to Ctrl-C


class PathEngine(Engine):
    """An engine under shortest-path distance, at one radius.

    One call of an oracle could cost as much as the whole greedy MIS, so there is no oracle:
    `resolve` extends the prefix instead.
    """

    def __init__(
        self, network: Network, radius: float, order: Indices, options: EngineOptions = PLAIN
    ) -> None:
        super().__init__(order, options=options)
        self._network = network
        self._radius = radius
        # Each node's distance to a member, if within the radius.
        self.member_dist: Floats | None = None

    def costs(self, n_members: int, uncovered_fraction: float, n_later_members: float) -> Costs:
        return Costs(vertex=1.0, sample=np.inf, setup=np.inf)

    def grow(self, end: int, run: Run) -> None:
        member_dist = self.member_dist
        # An interrupted search leaves it incomplete, and the next call restarts.
        self.member_dist = None
        if member_dist is None:
            member_dist = np.full(len(self._network.indptr) - 1, np.inf)
            self.prefix = 0
            if len(self.reference_ids):
                joined, n_evals = self._greedy(self.reference_ids, REFERENCE, member_dist, run)
                run.charge(n_evals, finished=len(joined) == len(self.reference_ids))
        vertices = self.order[self.prefix : end]
        role = GREEDY if self.within else PASSIVE
        joined, n_evals = self._greedy(vertices, role, member_dist, run)
        self._append_to_prefix(joined)
        finished = len(joined) == len(vertices)
        if not finished:  # the later vertices that are covered already tighten the upper bound
            later = slice(self.prefix + 1, None)
            self.memo.maybe[later] &= member_dist[self.order[later]] > self._radius
        run.charge(n_evals, finished)
        self.member_dist = member_dist

    def _greedy(
        self, vertices: Indices, role: int, member_dist: Floats, run: Run
    ) -> tuple[Masks, int]:
        """Whether each vertex joined, for as many as the budget allowed, and the edges read."""
        network = self._network
        joined = np.empty(len(vertices), np.uint32)
        n_decided, n_evals = run.call(
            greedy_on_paths,
            graph=(network.indptr, network.neighbours, network.lengths),
            radius=self._radius,
            vertices=vertices,
            role=role,
            member_dist=member_dist,
            joined=joined,
            witnesses=(self.witnesses.items, self.witnesses.distances),
            max_evals=run.queries_left,
            long=len(network.neighbours) > _LONG_RUNNING_SIZE,
        )
        return joined[:n_decided], n_evals
