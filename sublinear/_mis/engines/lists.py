"""The engine for graphs that come as neighbour lists."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sublinear._data.networks.lists import Lists
from sublinear._support.arrays import Indices, Masks, frozen
from sublinear._support.run import Run
from sublinear_kernels.mis import lists

from .engine import PLAIN, Costs, DedupOptions, Engine

_LONG = 2**21  # entries


class ListEngine(Engine):
    """The greedy MIS reads each list at most once, so it is cheaper than sorting the lists for
    the oracle. The estimator therefore samples only when a query budget demands it."""

    in_queries = False

    def __init__(self, graph: Lists, order: Indices, options: DedupOptions = PLAIN) -> None:
        super().__init__(order, 1, options)
        self.graph = graph.indptr, graph.indices
        self._long = len(graph[1]) + self.n > _LONG
        self._state = np.zeros(len(graph.indptr) - 1, np.uint8)
        self._earlier: lists.Lists | None = None

    def costs(self, members: int, uncovered_fraction: float, more: float) -> Costs:
        return Costs(1.0, np.inf if len(self.reference_ids) else 1.0, np.inf)

    def grow(self, end: int, run: Run) -> None:
        first = 0 if self.prefix else len(self.reference_ids)  # no list joins two given items
        vertices = self.order[self.prefix : end]
        vertices = np.concatenate([self.reference_ids, vertices]) if first else vertices
        joined = np.empty(len(vertices), np.uint32)
        args = self.graph, vertices, self._state, joined, self.witnesses.items, run.queries_left
        done, queries = run.call(lists.greedy_on_lists, *args, long=self._long)
        self.extend_prefix(joined[first:done])
        run.charge(queries, done == len(joined))

    def remainder(self, members: Indices, run: Run) -> "ListEngine":
        """An engine on the later vertices that have no neighbour among the first `members`."""
        from scipy.sparse import csr_array

        indptr, indices = self.graph
        matrix = csr_array((np.ones(indptr[-1]), indices[: indptr[-1]], indptr), (self.n, self.n))
        chosen, later = np.zeros(self.n), self.order[members[-1] + 1 :]
        chosen[self.order[members]] = 1
        active = later[(matrix @ chosen + matrix.T @ chosen)[later] == 0]
        rest = matrix[active][:, active]
        return ListEngine(Lists(frozen(rest.indptr), frozen(rest.indices)), np.arange(len(active)))

    def resolve(
        self, ranks: Indices, asked: Masks, run: Run, enough: Callable[[], bool] | None = None
    ) -> None:
        self.ask(ranks[self.unknown(ranks) != 0], run, remember=True)

    def ask(self, ranks: Indices, run: Run, *, remember: bool) -> tuple[NDArray[np.bool_], int]:
        """Algorithm 1: whether each rank is a member, and the calls made."""
        if self._earlier is None:
            rank_of = np.empty(self.n, np.int64)
            rank_of[self.order] = np.arange(self.n)
            self._earlier = run.call(lists.earlier_neighbours, self.graph, rank_of, long=self._long)
        stack, answers = np.empty((self.n, 2), np.int64), np.zeros(len(ranks), bool)
        args = self._earlier, ranks, self.memo, remember, stack, answers, run.queries_left
        queries, finished, calls = run.call(lists.ask_lists, *args, long=self._long or not remember)
        run.charge(queries, finished)
        return answers, calls
