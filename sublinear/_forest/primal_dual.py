"""A forest of given edges: the Goemans-Williamson algorithm, then pruning and local search.

Moat growing gives a Steiner forest, and a dual solution that proves it within twice the optimum.

Each start of the local search is a forest from the shortest-path heuristic. A descent then applies
node insertion, key node elimination and key path exchange until they gain nothing. The result never
costs more than the forest that was given, and the work is linear in the number of edges.

Throughout, `groups` has the group of each terminal and -1 for any other node, and a forest is an
array of edge numbers.
"""

import math
from dataclasses import dataclass, replace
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
        """The sum of the lengths."""
        return float(self.lengths.sum())


EMPTY_FOREST = BuiltForest(
    ends=np.empty((0, 2), np.int64), lengths=np.empty(0), lower=0.0, terminal_lower=0.0
)


@dataclass(frozen=True, eq=False)
class Moats:
    """A run of moat growing. Components `0` to `n - 1` are the nodes; merge `i` makes `n + i`."""

    edges: Indices  # of the pruned forest
    dual: float  # the sum of the widths, a lower bound on the optimum
    children: Indices  # (n_merges, 2): the components that each merge joined
    widths: Floats  # the dual variables; those that an edge crosses add up to at most its weight


def grow_moats(network: Network, groups: Indices, run: Run) -> Moats:
    """Connect each group, at a cost of at most twice the dual. A non-terminal's group is -1."""
    groups = compact_groups(groups)
    state = moats.initial_state(groups, network.weights)
    n_merges = run.call(
        moats.grow, network.adjacency, state, long=len(network.weights) >= INTERRUPTIBLE_SIZE
    )
    if state.terminals["n_cut_links"].any():  # a component ran out of edges while still active
        raise Disconnected
    widths = state.widths[: network.n + n_merges]
    return Moats(
        edges=pruned(network, groups, state.bought[:n_merges]),
        dual=math.fsum(widths[widths > 0].tolist()),
        children=state.children[:n_merges],
        widths=widths,
    )


def reweighted(network: Network, weights: Floats) -> Network:
    """The same edges with other weights."""
    return replace(network, weights=frozen(weights), lengths=frozen(weights[network.edge_of]))


class DualSolution(NamedTuple):
    """What dual ascent tells the search."""

    reduced_costs: Floats  # by edge; good forests tend to use edges where this is small
    lower_bound: float  # a forest that costs no more is optimal, up to rounding


def cost_of(network: Network, edges: Indices) -> float:
    """The total weight of some edges, rounded only once."""
    return math.fsum(network.weights[edges].tolist())


def cheapest(network: Network, *forests: Indices | None) -> Indices:
    """The cheapest of the forests that are not None, or the first of them in a tie."""
    return min((edges for edges in forests if edges is not None), key=partial(cost_of, network))


def compact_groups(groups: Indices) -> Indices:
    """The same groups with numbers below `len(groups)`, in the form that kernels take."""
    groups = np.array(groups, np.int64)
    if groups.max(initial=-1) >= len(groups):
        groups[groups >= 0] = np.unique(groups[groups >= 0], return_inverse=True)[1]
    return frozen(groups)


def components(network: Network, edges: Indices | slice) -> Indices:
    """For each node, the number of its connected component in the subgraph of these edges."""
    return component_labels(network.n, network.tails[edges], network.heads[edges])


def pruned(network: Network, groups: Indices, edges: Indices) -> Indices:
    """A forest among `edges` that connects the same groups, and needs every one of its edges."""
    return _prune(network, groups, edges)[0]


def parent_edges(network: Network, groups: Indices) -> Indices:
    """In a network that is a forest, each node's edge to its parent, or -1 for a root."""
    return _prune(network, groups, np.arange(len(network.weights)))[1]["edge"]


def improve(
    network: Network, groups: Indices, edges: Indices, run: Run, dual: DualSolution | None = None
) -> Indices:
    """A pruned forest that costs no more than `edges`, which must connect each group."""
    groups = compact_groups(groups)
    initial = pruned(network, groups, edges)
    lower_bound = dual.lower_bound if dual else 0
    if network.weights[initial].sum() <= lower_bound:
        return np.sort(initial)
    best = _LocalSearch(network, groups, run).best_from(initial, dual)
    return np.sort(cheapest(network, best, initial))


def forest_from_dual(
    network: Network, groups: Indices, run: Run, dual: DualSolution
) -> Indices | None:
    """Search with no initial forest. None if a group is disconnected or the budget is too small."""
    search = _LocalSearch(network, compact_groups(groups), run)
    search.budget += EXTRA_WORK_PER_EDGE * len(network.weights)
    best = search.best_from(None, dual)
    return None if best is None else np.sort(best)


def _prune(network: Network, groups: Indices, edges: Indices) -> tuple[Indices, np.ndarray]:
    """The needed edges, and each node's record in a depth-first search of all of `edges`."""
    n = network.n
    # Bytes of -1 make every integer field -1.
    dfs_nodes = np.full(n * prune.DFS_NODE.itemsize, -1, np.int8).view(prune.DFS_NODE)
    kept = np.empty(n, np.int64)
    n_kept = prune.keep_needed(
        graph=network.adjacency,
        groups=frozen(groups),
        edges=np.array(edges, np.int64),
        nodes=dfs_nodes,
        group_ranges=np.full((n, 2), -1, np.int64),
        next_half_edge=np.empty(2 * len(edges), np.int64),
        preorder=np.empty(n, np.int64),
        kept=kept,
    )
    return kept[:n_kept], dfs_nodes


class _LocalSearch:
    """The working memory and the budget of one search."""

    def __init__(self, network: Network, groups: Indices, run: Run) -> None:
        n = network.n
        n_edges = len(network.weights)
        self.network = network
        self.graph = network.adjacency
        self.groups = groups
        self.run = run
        self.long = n + n_edges >= INTERRUPTIBLE_SIZE
        self.n_groups = int(np.count_nonzero(np.bincount(groups[groups >= 0])))
        n_budgeted_groups = min(self.n_groups, MAX_BUDGETED_GROUPS)
        self.budget = WORK_PER_GROUP * n_budgeted_groups + WORK_PER_EDGE * n_edges
        self.start_overhead = 4 * CALL_OVERHEAD + n + n_edges
        self.rng = np.random.default_rng(0)
        self.forest = rooted_forest.Forest(
            nodes=np.zeros(n, rooted_forest.NODE),
            journal=np.empty(8 * n, rooted_forest.CHANGE),  # a move that could overflow it stops
            counters=np.zeros(1, rooted_forest.COUNTERS),
            weights=network.weights,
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

        Returns None if there is neither.
        """
        weights = self.network.weights
        groups = self.groups
        reduced_costs = dual.reduced_costs if dual else 0.0
        lower_bound = dual.lower_bound if dual else 0.0
        patience = PATIENCE
        if dual and self.network.n <= SMALL_GRAPH_NODES:
            self.budget += SMALL_GRAPH_WORK
            patience = SMALL_GRAPH_PATIENCE

        start = self._heuristic_forest(groups, weights + REDUCED_COST_WEIGHT * reduced_costs)
        if start is None and edges is not None and self.n_groups > 1:
            # Fewer groups need fewer searches, so make one group of the terminals of each tree.
            groups = frozen(np.where(groups >= 0, components(self.network, edges), -1))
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
        return best

    def _heuristic_forest(self, groups: Indices, costs: Floats) -> Indices | None:
        """The shortest-path heuristic from random roots, or None if it fails. Changes `costs`."""
        self.work += self.start_overhead
        budget = 3 * (self.budget - int(self.work[0])) // 4  # a quarter is left for the descent
        terminals = self.rng.permutation(np.flatnonzero(groups >= 0))
        root_of_group = np.empty(self.network.n, np.int64)
        root_of_group[groups[terminals]] = terminals  # the last terminal of each group stays
        roots = terminals[root_of_group[groups[terminals]] == terminals]
        bought = np.zeros(len(costs), bool)
        connected, budget_left = self.run.call(
            shortest_paths.connect_groups,
            graph=self.graph,
            groups=groups,
            roots=roots,
            group_sizes=np.bincount(groups[terminals])[groups[roots]],
            costs=costs,
            bought=bought,
            nodes=np.zeros(self.network.n, shortest_paths.NODE),
            heap_distances=self.scratch.heap_distances,
            heap_nodes=self.scratch.heap_nodes,
            budget=budget,
            long=self.long,
        )
        self.work += budget - budget_left
        return pruned(self.network, self.groups, np.flatnonzero(bought)) if connected else None

    def _descend(self, edges: Indices) -> Indices:
        """Make moves on a pruned forest until they gain nothing, or the budget runs out."""
        local_search.load_forest(
            self.forest, self.groups, dfs_nodes=_prune(self.network, self.groups, edges)[1]
        )
        min_gain = MIN_RELATIVE_GAIN * self.network.weights[edges].sum()
        while self.work[0] < self.budget:
            gain = sum(self._try_moves(move) for move in (INSERT, ELIMINATE, EXCHANGE))
            if gain <= min_gain:
                break
        parent_edges = self.forest.nodes["edge"]
        return pruned(self.network, self.groups, parent_edges[parent_edges >= 0])

    def _try_moves(self, move: int) -> float:
        """Try one kind of move at every node. Returns the gain."""
        self.work += CALL_OVERHEAD
        gain = self.run.call(
            local_search.try_moves,
            graph=self.graph,
            forest=self.forest,
            scratch=self.scratch,
            move=move,
            budget=self.budget,
            long=self.long,
        )
        return float(gain)
