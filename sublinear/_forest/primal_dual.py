"""A forest of given edges: the Goemans-Williamson algorithm, then pruning and local search.

Moat growing gives a Steiner forest, and a dual solution that proves it within twice the optimum.

Each start of the local search is a forest from the shortest-path heuristic. A descent then applies
node insertion, key node elimination and key path exchange until they gain nothing. The result never
costs more than the forest that was given, and the work is linear in the number of edges.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sublinear._data.networks.network import Network, component_labels
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.run import Run
from sublinear_kernels.forest import local_search, moats, prune, rooted_forest, shortest_paths
from sublinear_kernels.forest.local_search import ELIMINATE, EXCHANGE, INSERT

INTERRUPTIBLE_SIZE = 100_000  # edges; from here on, kernels run where Ctrl-C can stop them
SMALL_GRAPH_NODES = 2_500  # such a graph takes milliseconds, and can afford much more work

# Work is counted in arcs read, never in time, so that the result is repeatable.
WORK_PER_GROUP = 120_000  # since each group needs a shortest-path search of its own
MAX_BUDGETED_GROUPS = 16  # further groups add nothing to the budget
WORK_PER_EDGE = 40
EXTRA_WORK_PER_EDGE = 60  # where moat growing was skipped
SMALL_GRAPH_WORK = 10_000_000  # added on a small graph that has a dual solution
CALL_OVERHEAD = 1_500  # the cost of one kernel call from Python

N_SOURCES = 6  # a search for a new path starts from this many nodes next to the removed one
REDUCED_COST_WEIGHT = 3  # the first start adds this multiple of its reduced cost to each edge
PERTURBATION = 0.3  # a restart makes each edge cheaper by a random fraction up to this
BEST_FOREST_FACTOR = 0.7  # most restarts also multiply the best forest's weights by this
PATIENCE = 20  # restarts in a row that may gain nothing
SMALL_GRAPH_PATIENCE = 80
MIN_RELATIVE_GAIN = 1e-12  # a round of moves that gains no more than this ends a descent


class Disconnected(ValueError):
    """Two nodes that must be connected have no path between them."""


class BuiltForest(NamedTuple):
    """A forest, with the lower bounds of `SteinerForest`."""

    ends: Indices  # (n_edges, 2)
    lengths: Floats
    lower: float
    terminal_lower: float

    @property
    def cost(self) -> float:
        return float(self.lengths.sum())


EMPTY_FOREST = BuiltForest(np.empty((0, 2), np.int64), np.empty(0), lower=0.0, terminal_lower=0.0)


class Moats(NamedTuple):
    """A run of moat growing. Components `0` to `n - 1` are the nodes; merge `i` makes `n + i`."""

    edges: Indices  # of the pruned forest
    dual: float  # the sum of the widths, a lower bound on the optimum
    children: Indices  # (n_merges, 2): the components that each merge joined
    widths: Floats  # the dual variables; those that an edge crosses add up to at most its weight


class DualSolution(NamedTuple):
    """What dual ascent tells the search."""

    reduced_costs: Floats  # by edge; good forests tend to use edges where this is small
    lower_bound: float  # a forest that costs no more is optimal, up to rounding


class SteinerGraph:
    """A network whose `groups` must each be connected. A forest is an array of its edge numbers.

    `groups` has each terminal's group, below the number of nodes, and -1 for any other node.
    """

    def __init__(self, network: Network, groups: Indices) -> None:
        self.network = network
        self.weights = network.weights
        self.groups = frozen(groups, np.int64)

    def reweighted(self, weights: Floats) -> "SteinerGraph":
        lengths = frozen(weights[self.network.edge_of])
        network = replace(self.network, weights=frozen(weights), lengths=lengths)
        return SteinerGraph(network, self.groups)

    def cost(self, edges: Indices) -> float:
        """The total weight of some edges, rounded only once."""
        return math.fsum(self.weights[edges].tolist())

    def components(self, edges: Indices | slice) -> Indices:
        """For each node, the number of its connected component in the subgraph of these edges."""
        network = self.network
        return component_labels(network.n, network.tails[edges], network.heads[edges])

    def grow_moats(self, run: Run) -> Moats:
        """Connect each group, at a cost of at most twice the dual."""
        state = moats.initial_state(self.groups, self.weights)
        long = len(self.weights) >= INTERRUPTIBLE_SIZE
        n_merges = run.call(moats.grow, self.network.adjacency, state, long=long)
        if state.terminals["n_cut_links"].any():  # a component ran out of edges while still active
            raise Disconnected
        widths = state.widths[: self.network.n + n_merges]
        edges = self.pruned(state.bought[:n_merges])
        dual = math.fsum(widths[widths > 0].tolist())
        return Moats(edges, dual, state.children[:n_merges], widths)

    def pruned(self, edges: Indices) -> Indices:
        """A forest among `edges` that connects the groups, and needs every one of its edges."""
        return self.depth_first_search(edges)[0]

    def parent_edges(self) -> Indices:
        """If the graph is a forest, each node's edge to its parent, or -1 for a root."""
        return self.depth_first_search(np.arange(len(self.weights)))[1]["edge"]

    def depth_first_search(self, edges: Indices) -> tuple[Indices, np.ndarray]:
        """The pruned forest, and each node's record in a search of all of `edges`."""
        n = self.network.n
        # Bytes of -1 make every integer field -1.
        dfs_nodes = np.full(n * prune.DFS_NODE.itemsize, -1, np.int8).view(prune.DFS_NODE)
        kept = np.empty(n, np.int64)
        n_kept = prune.keep_needed(
            graph=self.network.adjacency,
            groups=self.groups,
            edges=np.array(edges, np.int64),
            nodes=dfs_nodes,
            group_ranges=np.full((n, 2), -1, np.int64),
            next_half_edge=np.empty(2 * len(edges), np.int64),
            preorder=np.empty(n, np.int64),
            kept=kept,
        )
        return kept[:n_kept], dfs_nodes

    def improve(self, edges: Indices, run: Run, dual: DualSolution | None = None) -> Indices:
        """A pruned forest that costs no more than `edges`, which must connect each group."""
        edges = self.pruned(edges)
        if self.weights[edges].sum() > (dual.lower_bound if dual else 0):
            best = LocalSearch(self, run).best_from(edges, dual)
            if best is not None and self.cost(best) <= self.cost(edges):
                return best
        return np.sort(edges)


class LocalSearch:
    """The working memory and the budget of one search."""

    def __init__(self, graph: SteinerGraph, run: Run) -> None:
        n = graph.network.n
        n_edges = len(graph.weights)
        self.graph = graph
        self.run = run
        self.long = n + n_edges >= INTERRUPTIBLE_SIZE
        self.n_groups = int(np.count_nonzero(np.bincount(graph.groups[graph.groups >= 0])))
        n_budgeted_groups = min(self.n_groups, MAX_BUDGETED_GROUPS)
        self.budget = WORK_PER_GROUP * n_budgeted_groups + WORK_PER_EDGE * n_edges
        self.start_overhead = 4 * CALL_OVERHEAD + n + n_edges
        self.rng = np.random.default_rng(0)
        self.forest = rooted_forest.Forest(
            nodes=np.zeros(n, rooted_forest.NODE),
            journal=np.empty(8 * n, rooted_forest.CHANGE),  # a move that could overflow it stops
            counters=np.zeros(1, rooted_forest.COUNTERS),
            weights=graph.weights,
        )
        self.work = self.forest.counters["work"]  # a view of one number, which kernels add to
        heap_capacity = 3 * n_edges + 2 * n
        self.scratch = local_search.ExchangeBuffers(
            heap_distances=np.empty(heap_capacity),
            heap_nodes=np.empty(heap_capacity, np.int64),
            piece_roots=np.empty(n, np.int64),
            sources=np.empty(N_SOURCES, np.int64),
        )

    def best_from(self, edges: Indices | None, dual: DualSolution | None) -> Indices | None:
        """Descend from the cheaper of `edges` and the heuristic's forest, and then restart.

        Returns None if there is neither: a group is disconnected, or the budget is too small.
        """
        weights = self.graph.weights
        groups = self.graph.groups
        reduced_costs = dual.reduced_costs if dual else 0.0
        lower_bound = dual.lower_bound if dual else 0.0
        patience = PATIENCE
        if edges is None:
            self.budget += EXTRA_WORK_PER_EDGE * len(weights)
        if dual and self.graph.network.n <= SMALL_GRAPH_NODES:
            self.budget += SMALL_GRAPH_WORK
            patience = SMALL_GRAPH_PATIENCE

        start = self._heuristic_forest(groups, weights + REDUCED_COST_WEIGHT * reduced_costs)
        if start is None and edges is not None and self.n_groups > 1:
            # Fewer groups need fewer searches, so make one group of the terminals of each tree.
            groups = frozen(np.where(groups >= 0, self.graph.components(edges), -1))
            start = self._heuristic_forest(groups, weights + REDUCED_COST_WEIGHT * reduced_costs)
        if edges is None or (start is not None and weights[start].sum() < weights[edges].sum()):
            edges = start
        if edges is None:
            return None

        best = self._descend(edges)
        n_failures = 0  # restarts since the last gain
        while n_failures < patience and self.work[0] + self.start_overhead < self.budget:
            if weights[best].sum() <= lower_bound:
                break
            costs = weights * self.rng.uniform(1 - PERTURBATION, 1, len(weights))
            if n_failures % 4 < 3:  # three restarts in four stay near the best forest
                costs[best] *= BEST_FOREST_FACTOR
            start = self._heuristic_forest(groups, costs)
            if start is None:
                break
            edges = self._descend(start)
            cost_change = weights[edges].sum() - weights[best].sum()
            if cost_change <= 0:
                best = edges
            n_failures = 0 if cost_change < 0 else n_failures + 1
        return np.sort(best)

    def _heuristic_forest(self, groups: Indices, costs: Floats) -> Indices | None:
        """The shortest-path heuristic from random roots, or None if it fails. Changes `costs`."""
        self.work += self.start_overhead
        budget = 3 * (self.budget - int(self.work[0])) // 4  # a quarter is left for the descent
        terminals = self.rng.permutation(np.flatnonzero(groups >= 0))
        root_of_group = np.empty(len(groups), np.int64)
        root_of_group[groups[terminals]] = terminals  # the last terminal of each group stays
        roots = terminals[root_of_group[groups[terminals]] == terminals]
        bought = np.zeros(len(costs), bool)
        connected, budget_left = self.run.call(
            shortest_paths.connect_groups,
            graph=self.graph.network.adjacency,
            groups=groups,
            roots=roots,
            group_sizes=np.bincount(groups[terminals])[groups[roots]],
            costs=costs,
            bought=bought,
            nodes=np.zeros(len(groups), shortest_paths.NODE),
            heap_distances=self.scratch.heap_distances,
            heap_nodes=self.scratch.heap_nodes,
            budget=budget,
            long=self.long,
        )
        self.work += budget - budget_left
        return self.graph.pruned(np.flatnonzero(bought)) if connected else None

    def _descend(self, edges: Indices) -> Indices:
        """Make moves on a pruned forest until they gain nothing, or the budget runs out."""
        graph = self.graph
        local_search.load_forest(self.forest, graph.groups, graph.depth_first_search(edges)[1])
        arguments = graph.network.adjacency, self.forest, self.scratch
        try_moves = partial(self.run.call, local_search.try_moves, *arguments, long=self.long)
        min_gain = MIN_RELATIVE_GAIN * graph.weights[edges].sum()
        while self.work[0] < self.budget:
            gains = []
            for move in INSERT, ELIMINATE, EXCHANGE:
                self.work += CALL_OVERHEAD
                gains.append(try_moves(move, self.budget))
            if sum(gains) <= min_gain:
                break
        parent_edges = self.forest.nodes["edge"]
        return graph.pruned(parent_edges[parent_edges >= 0])
