"""The engine for graphs that come as adjacency lists. Its oracle is the paper's Algorithm 1."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sublinear._data.networks.lists import AdjacencyLists
from sublinear._scan.costs import Costs
from sublinear._support.arrays import Indices, Masks, frozen
from sublinear._support.run import Run
from sublinear_kernels.mis import lists

from .engine import PLAIN, Engine, EngineOptions

_LONG_RUNNING_SIZE = 2**21  # entries and vertices, above which kernels must be open to Ctrl-C


class ListEngine(Engine):
    """An engine on adjacency lists, at one radius.

    The greedy MIS reads each list at most once, which is cheaper than sorting the lists for the
    oracle. The estimator therefore samples only when a query budget forces it to.
    """

    def __init__(
        self, graph: AdjacencyLists, order: Indices, options: EngineOptions = PLAIN
    ) -> None:
        super().__init__(order, options=options)
        self.graph = graph.indptr, graph.indices
        self._long_running = len(graph.indices) + self.n > _LONG_RUNNING_SIZE
        self._state = np.zeros(len(graph.indptr) - 1, np.uint8)
        self._earlier: lists.Lists | None = None  # the oracle's sorted lists, made on first use

    def costs(self, n_members: int, uncovered_fraction: float, n_later_members: float) -> Costs:
        sample = np.inf if len(self.reference_ids) else 1.0  # the oracle ignores reference rows
        return Costs(vertex=1.0, sample=sample, setup=np.inf)

    def grow(self, end: int, run: Run) -> None:
        vertices = self.order[self.prefix : end]
        n_reference = 0 if self.prefix else len(self.reference_ids)
        if n_reference:  # no edge joins two reference rows, so all of them become members
            vertices = np.concatenate([self.reference_ids, vertices])
        joined = np.empty(len(vertices), np.uint32)
        n_decided, n_evals = run.call(
            lists.greedy_on_lists,
            graph=self.graph,
            vertices=vertices,
            state=self._state,
            joined=joined,
            witnesses=self.witnesses.items,
            max_evals=run.queries_left,
            long=self._long_running,
        )
        self._append_to_prefix(joined[n_reference:n_decided])
        run.charge(n_evals, finished=n_decided == len(joined))

    def remainder(self, member_ranks: Indices, run: Run) -> "ListEngine":
        """Lines 16 and 17 of Algorithm 4: an engine on the later vertices that stay uncovered."""
        from scipy.sparse import csr_array

        indptr, indices = self.graph
        n_entries = indptr[-1]
        matrix = csr_array((np.ones(n_entries), indices[:n_entries], indptr), (self.n, self.n))
        is_member = np.zeros(self.n)
        is_member[self.order[member_ranks]] = 1
        n_adjacent_members = matrix @ is_member + matrix.T @ is_member
        later = self.order[member_ranks[-1] + 1 :]
        active = later[n_adjacent_members[later] == 0]
        subgraph = matrix[active][:, active]
        active_lists = AdjacencyLists(frozen(subgraph.indptr), frozen(subgraph.indices))
        return ListEngine(active_lists, order=np.arange(len(active)))

    def resolve(
        self, ranks: Indices, asked: Masks, run: Run, enough: Callable[[], bool] | None = None
    ) -> None:
        self.run_oracle(ranks[self.unknown(ranks) != 0], run, memoise=True)

    def run_oracle(
        self, ranks: Indices, run: Run, *, memoise: bool
    ) -> tuple[NDArray[np.bool_], int]:
        """Algorithm 1. Returns whether each rank is a member, and the number of calls."""
        if self._earlier is None:
            rank_of = np.empty(self.n, np.int64)
            rank_of[self.order] = np.arange(self.n)
            self._earlier = run.call(
                lists.earlier_neighbours, self.graph, rank_of, long=self._long_running
            )
        stack = np.empty((self.n, 2), np.int64)
        answers = np.zeros(len(ranks), bool)
        n_evals, finished, n_calls = run.call(
            lists.oracle_on_lists,
            earlier=self._earlier,
            roots=ranks,
            memo=self.memo,
            memoise=memoise,
            stack=stack,
            answers=answers,
            max_evals=run.queries_left,
            long=self._long_running or not memoise,  # without a memo, the time can be exponential
        )
        run.charge(n_evals, finished)
        return answers, n_calls
