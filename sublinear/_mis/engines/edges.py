"""The engines for graphs that list their edges. The oracle on lists is the paper's Algorithm 1."""

import secrets
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.networks.lists import AdjacencyLists
from sublinear._data.networks.network import Network
from sublinear._scan.protocols import Costs
from sublinear._support.arrays import Floats, Indices, Masks, frozen
from sublinear._support.permutations import OrderLike
from sublinear._support.run import Run
from sublinear_kernels.mis import lists
from sublinear_kernels.mis.paths import GREEDY, PASSIVE, REFERENCE, greedy_on_paths

from .engine import PLAIN, Engine, EngineOptions, Enough

_LONG_RUNNING_SIZE = 2**21  # entries and vertices, above which kernels must be open to Ctrl-C
_ENTRIES_PER_THREAD = 2**19
_LONG_RUNNING_ARCS = 2**16  # list entries, above which the kernel must be open to Ctrl-C


class ListEngine(Engine):
    """An engine on adjacency lists, at one radius.

    The greedy MIS reads each list at most once, and even the oracle has to check them all for
    symmetry. The estimator therefore samples only when a query budget forces it to.
    """

    def __init__(
        self, graph: AdjacencyLists, order: OrderLike, options: EngineOptions = PLAIN
    ) -> None:
        super().__init__(order[:], options=options)
        self.graph = graph.indptr, graph.indices
        self._long_running = len(graph.indices) + self.n > _LONG_RUNNING_SIZE
        self._state = np.zeros(len(graph.indptr) - 1, np.uint8)
        self._symmetric: lists.Lists | None = None  # the oracle's lists, found on first use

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
        matrix = self._matrix(float)
        is_member = np.zeros(self.n)
        is_member[self.order[member_ranks]] = 1
        n_adjacent_members = matrix @ is_member + matrix.T @ is_member
        later = self.order[member_ranks[-1] + 1 :]
        active = later[n_adjacent_members[later] == 0]
        subgraph = matrix[active][:, active]
        active_lists = AdjacencyLists(frozen(subgraph.indptr), frozen(subgraph.indices))
        return ListEngine(active_lists, order=np.arange(len(active)))

    def _matrix(self, dtype: type) -> Any:
        from scipy.sparse import csr_array

        indptr, indices = self.graph
        n_entries = indptr[-1]
        return csr_array((np.ones(n_entries, dtype), indices[:n_entries], indptr), (self.n, self.n))

    def _symmetric_lists(self, run: Run) -> lists.Lists:
        """The lists as they are, if each edge is in both directions. That spares a transpose."""
        key = np.uint64(secrets.randbits(64))
        rows_per_thread = _ENTRIES_PER_THREAD * self.n // (len(self.graph[1]) + self.n + 1) + 1
        sums = run.split(
            lambda rows: lists.asymmetry(self.graph, rows.start, rows.stop, key),
            self.n,
            rows_per_thread,
        )
        if sum(sums) % 2**64 == 0:
            return self.graph
        matrix = self._matrix(bool)
        matrix = matrix + matrix.T
        return frozen(matrix.indptr), frozen(matrix.indices)

    def resolve(self, ranks: Indices, asked: Masks, run: Run, enough: Enough | None = None) -> None:
        self.run_oracle(ranks[self.unknown(ranks) != 0], run, memoise=True)

    def run_oracle(
        self, ranks: Indices, run: Run, *, memoise: bool
    ) -> tuple[NDArray[np.bool_], int]:
        """Algorithm 1. Returns whether each rank is a member, and the number of calls."""
        self._symmetric = self._symmetric or self._symmetric_lists(run)
        rank_of = self.ranks(run)
        heaps = np.empty(len(self._symmetric[1]) + 1, rank_of.dtype)
        answers = np.zeros(len(ranks), bool)
        n_evals, finished, n_calls = run.call(
            lists.oracle_on_lists,
            graph=self._symmetric,
            order=frozen(self.order[:]),
            ranks=rank_of,
            state=self._state,
            roots=ranks,
            memo=self.memo.by_slot,
            memoise=memoise,
            calls=lists.Calls(np.empty((self.n, 3), np.int64), heaps),
            answers=answers,
            max_evals=run.queries_left,
            long=self._long_running or not memoise,  # without a memo, the time can be exponential
        )
        run.charge(n_evals, finished)
        return answers, n_calls


class PathEngine(Engine):
    """An engine under shortest-path distance, at one radius.

    One call of an oracle could cost as much as the whole greedy MIS, so there is no oracle:
    `resolve` extends the prefix instead.
    """

    def __init__(
        self, network: Network, radius: float, order: OrderLike, options: EngineOptions = PLAIN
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
            long=len(network.neighbours) > _LONG_RUNNING_ARCS,
        )
        return joined[:n_decided], n_evals
