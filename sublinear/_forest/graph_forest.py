"""A Steiner forest of a graph's own edges, with a lower bound by Wong's dual ascent.

Moat growing gives a forest and a lower bound. Dual ascent gives a second lower bound, with work
that is linear in the edges, and its reduced costs guide a local search on the forest.
docs/forest-bounds.md tells how the ascent extends from one tree to a forest.
"""

from contextlib import suppress

import numpy as np

from sublinear._data.networks.demands import Demands
from sublinear._data.networks.network import Network
from sublinear._support.arrays import Floats, Indices, first_positions
from sublinear._support.run import Run
from sublinear_kernels.forest import ascent

from . import primal_dual
from .bounds import MAX_TOLERANCE, clamp_to_cost, common_unit, reaches_cost, round_up, sum_error
from .levels import DISTANCE_ERROR, group_diameter_bounds
from .primal_dual import EMPTY_FOREST, BuiltForest, DualSolution, Moats, SteinerGraph

MAX_GROUPS_TO_PARTITION = 7  # up to this many, every subset of the groups gets an ascent

# Work is counted in arcs read.
WORK_PER_EDGE = 50
SMALL_GRAPH_WORK = 3_000_000  # added to the budget of a small graph
PARTITION_WORK = 30_000_000  # for all subsets of the groups together
ASCENT_OVERHEAD = 100_000  # the cost of the Python code around one ascent

# A larger factor makes a terminal's turns in the kernel longer and fewer.
SMALL_GRAPH_GROWTH_FACTOR = 1.25
LARGE_GRAPH_GROWTH_FACTOR = 4.0

_GOOD_ENOUGH_RATIO = 1.05  # of cost to bound; a tree this good on a large graph needs no moats
_SCALE_UP = 2.0**128  # makes the smallest subnormal weight large enough to be halved many times


class DualAscent:
    """Repeated ascents from random roots, within one budget.

    `bound` is the best so far as it was computed, and `proved` the best less its rounding error.
    """

    def __init__(self, graph: SteinerGraph, run: Run) -> None:
        self.graph = graph
        self.groups = graph.groups
        self.run = run
        self.is_small = graph.network.n <= primal_dual.SMALL_GRAPH_NODES
        self.budget = WORK_PER_EDGE * len(graph.weights)
        if self.is_small:
            self.budget += SMALL_GRAPH_WORK
        self._initial_budget = self.budget
        self.bound = 0.0
        self.proved = 0.0
        self._unit = common_unit(graph.weights)  # the optimum is a multiple of it too
        self._max_turns = 0  # of any one ascent
        self.n_attempts = 0
        self.rng = np.random.default_rng(0)

    def attempt(self) -> DualSolution:
        """Ascend once from new roots. Returns the ascent's reduced costs, and the best bound.

        The ascent raises no set around a root. With several groups, every other attempt therefore
        starts with a moat around each root but the first, and every attempt ends with moat growing
        on the reduced costs. Together these dual variables stay feasible, so their sums add.
        """
        graph = self.graph
        terminals = self.rng.permutation(np.flatnonzero(self.groups >= 0))
        ranks = first_positions(self.groups[terminals])  # each group's first terminal is its root
        roots = terminals[ranks == np.arange(len(terminals))]
        root_moats = 0.0
        unit = self._unit
        if len(roots) > 1 and self.n_attempts % 2 == 0:
            graph, root_moats = _subtract_root_moats(graph, roots[1:])
            unit /= 2
        arc_costs, dual, work = self._ascend(graph, terminals, ranks, self.budget)
        self.budget -= ASCENT_OVERHEAD + work
        reduced_costs = graph.weights.copy()  # by edge: the smaller of its two arcs'
        np.minimum.at(reduced_costs, graph.network.edge_of, arc_costs)
        if len(roots) > 1:
            moats = graph.reweighted(reduced_costs).grow_moats(self.run)
            dual += moats.dual
            unit = _unit_of_moats(moats, unit)
        self._record(root_moats + dual, unit)
        self.n_attempts += 1
        gap = min(self.bound - self.proved, MAX_TOLERANCE * self.bound)
        return DualSolution(reduced_costs, self.bound + gap)

    def attempt_with_prices(self, distances: Floats, factor: float) -> None:
        """Ascend once, on a budget of its own, with a price on each root.

        `distances` has for each group a cost that any tree which connects it must reach. The roots
        are ranked by descending distance, and a root's price is `factor` times its distance.
        """
        terminals = self.rng.permutation(np.flatnonzero(self.groups >= 0))
        terminals = terminals[np.argsort(-distances[self.groups[terminals]], kind="stable")]
        prices = factor * distances[self.groups[terminals]]
        ranks = first_positions(self.groups[terminals])
        _, dual, _ = self._ascend(self.graph, terminals, ranks, self._initial_budget, prices)
        self._record(dual / (1 + factor), unit=0.0)

    def moat_forest(self) -> Indices:
        """The forest of moat growing alone, whose dual is a bound too."""
        moats = self.graph.grow_moats(self.run)
        self._record(moats.dual, _unit_of_moats(moats, self._unit))
        return moats.edges

    def _record(self, bound: float, unit: float) -> None:
        """Take a bound that was computed on multiples of `unit`.

        Each turn of an ascent rounds the bound and the reduced costs. Each node may add an error
        in a path, in a nest of moats, or in a sum of moats.
        """
        n_steps = 2 * self._max_turns + 2 * self.graph.network.n + 8
        self.bound = max(self.bound, bound)
        self.proved = max(self.proved, bound - sum_error(bound, n_steps, unit))

    def lower_bound(self, forest: Indices) -> float:
        """The bound to report beside a forest. It is its cost if that is optimal."""
        weights = self.graph.weights[forest]
        if reaches_cost(self.bound, weights, max_gap=self.bound - self.proved):
            return float(weights.sum())
        return clamp_to_cost(round_up(self.proved, self._unit), weights)

    def proves_optimal(self, forest: Indices) -> bool:
        return bool(self.lower_bound(forest) == self.graph.weights[forest].sum())

    def best_partition(self) -> Indices:
        """Bound every partition of the groups into trees, by dynamic programming over subsets.

        The optimum forms one of these partitions, so the least of their bounds holds for it.
        Returns coarser groups, one for each tree of the partition with that least bound.
        """
        n_groups = int(self.groups.max()) + 1
        group_bits = np.where(self.groups >= 0, 1 << np.maximum(self.groups, 0), 0)

        # These lists are indexed by a subset of the groups, as a bit mask.
        n_subsets = 1 << n_groups
        tree_bounds = [0.0] * n_subsets  # on one tree that connects the whole subset
        forest_bounds = [0.0] * n_subsets  # the least sum of tree bounds over its partitions
        first_trees = [0] * n_subsets  # one part of the partition that has that sum
        for subset in range(1, n_subsets):
            terminals = self.rng.permutation(np.flatnonzero(group_bits & subset))
            ranks = np.zeros(len(terminals), np.int64)  # all share one root
            _, dual, _ = self._ascend(self.graph, terminals, ranks, PARTITION_WORK // n_subsets)
            # A tree costs at least as much as a tree on fewer groups.
            smaller_bounds = (tree_bounds[subset & ~(1 << group)] for group in range(n_groups))
            tree_bounds[subset] = max(dual, *smaller_bounds)
            trees = (tree for tree in range(1, subset + 1) if tree & subset == tree)
            forest_bounds[subset], first_trees[subset] = min(
                (tree_bounds[tree] + forest_bounds[subset ^ tree], tree) for tree in trees
            )
        self._record(forest_bounds[-1], self._unit)

        merged_groups = self.groups.copy()
        remaining = n_subsets - 1
        while remaining:
            in_tree = (group_bits & first_trees[remaining]) != 0
            merged_groups[in_tree] = self.groups[in_tree].min()
            remaining ^= first_trees[remaining]
        return merged_groups

    def _ascend(
        self,
        graph: SteinerGraph,
        terminals: Indices,
        ranks: Indices,
        budget: int,
        prices: Floats | float = 0.0,
    ) -> tuple[Floats, float, int]:
        """One ascent. `ranks[i]` is the position in `terminals` of the root of `terminals[i]`.

        Returns each arc's reduced cost, the sum of the dual variables, and the work done.
        """
        network = graph.network
        growth_factor = SMALL_GRAPH_GROWTH_FACTOR if self.is_small else LARGE_GRAPH_GROWTH_FACTOR
        state = ascent.initial_state(network.lengths, network.n, growth_factor)
        is_root = ranks == np.arange(len(ranks))
        state.nodes["group_rank"][terminals] = ranks
        state.nodes["root_rank"][terminals[is_root]] = ranks[is_root]
        state.prices[terminals] = prices
        active = terminals[~is_root | (prices > 0)]
        long = len(graph.weights) >= primal_dual.INTERRUPTIBLE_SIZE
        self.run.call(ascent.ascend, network.adjacency, state, active, budget, long=long)
        self._max_turns = max(self._max_turns, int(state.scalars["turn"][0]))
        return state.reduced_costs, float(state.scalars["bound"][0]), int(state.scalars["work"][0])


def _unit_of_moats(moats: Moats, weight_unit: float) -> float:
    """The `unit` for the `sum_error` of moats that grew on multiples of `weight_unit`.

    An event is late by fewer than 8 roundings. If those add up to less than the common unit of the
    weights and the widths, then the moats that an edge crosses cannot exceed its weight at all.
    """
    return min(weight_unit, common_unit(moats.widths)) / 8


def _subtract_root_moats(graph: SteinerGraph, roots: Indices) -> tuple[SteinerGraph, float]:
    """Put a moat around each root alone. Returns the graph of reduced costs, and the moats' sum.

    A moat is as wide as the root's edges allow, but takes at most half of an edge to a terminal.
    """
    network = graph.network
    max_widths = np.full(network.n, np.inf)
    for ends, other_ends in (network.tails, network.heads), (network.heads, network.tails):
        divisors = np.where(graph.groups[other_ends] >= 0, 2, 1)
        np.minimum.at(max_widths, ends, network.weights / divisors)
    widths = np.zeros(network.n)
    widths[roots] = max_widths[roots]
    reduced_costs = network.weights - widths[network.tails] - widths[network.heads]
    return graph.reweighted(np.maximum(reduced_costs, 0)), float(widths.sum())


def build_graph_forest(network: Network, demands: Demands, run: Run) -> BuiltForest:
    """Connect groups that each lie within one component. The forest's `ends` are node numbers."""
    if not len(demands.terminals):
        return EMPTY_FOREST
    groups = np.full(network.n, -1, np.int64)
    groups[demands.terminals] = demands.groups
    graph = SteinerGraph(network, groups)
    has_tiny_weights = ((graph.weights > 0) & (graph.weights < 1e-280)).any()
    scale = _SCALE_UP if has_tiny_weights and graph.weights.sum() < 1e260 else 1.0
    if scale != 1:
        graph = graph.reweighted(graph.weights * scale)
    ascent = DualAscent(graph, run)
    edges = _first_forest(ascent)
    if demands.groups.any() and not ascent.proves_optimal(edges):
        edges = _forest_for_several_groups(ascent, edges)
        if not ascent.proves_optimal(edges):
            _bound_by_prices(ascent, demands, graph.cost(edges))
    while ascent.is_small and ascent.budget > 0 and not ascent.proves_optimal(edges):
        ascent.attempt()
    lower = ascent.lower_bound(edges) / scale
    ends = np.column_stack([network.tails[edges], network.heads[edges]])
    return BuiltForest(ends, graph.weights[edges] / scale, lower, terminal_lower=lower)


def _first_forest(ascent: DualAscent) -> Indices:
    """The forest of moat growing, after a local search that one ascent guides."""
    if ascent.is_small or ascent.groups.max() > 0:
        edges = ascent.moat_forest()
        return ascent.graph.improve(edges, ascent.run, ascent.attempt())
    return _tree_on_large_graph(ascent)


def _tree_on_large_graph(ascent: DualAscent) -> Indices:
    """A tree for one group. Moat growing is only a fallback, which gains 1.3 times."""
    graph = ascent.graph
    dual = ascent.attempt()
    edges = primal_dual.LocalSearch(graph, ascent.run).best_from(None, dual)
    if edges is not None and graph.cost(edges) <= _GOOD_ENOUGH_RATIO * ascent.bound:
        return edges
    moat_edges = ascent.moat_forest()
    if edges is None or graph.cost(moat_edges) < graph.cost(edges):
        return graph.improve(moat_edges, ascent.run)
    return edges


def _forest_for_several_groups(ascent: DualAscent, edges: Indices) -> Indices:
    """The cheapest of a forest, the pruned tree on all terminals, and the best partition's forest.

    The tree is the one that a single group of all the terminals gets, in each component.
    """
    graph = ascent.graph
    run = ascent.run

    def first_forest_for(groups: Indices) -> Indices:
        return _first_forest(DualAscent(SteinerGraph(graph.network, groups), run))

    is_terminal = graph.groups >= 0
    merged_groups = graph.groups.copy()
    component_of = graph.components(slice(None))[is_terminal]
    merged_groups[is_terminal] = np.unique(component_of, return_inverse=True)[1]
    tree = graph.pruned(first_forest_for(merged_groups))
    forests = [edges]
    if ascent.is_small or graph.cost(tree) < graph.cost(edges):
        forests.append(graph.improve(tree, run))
    if ascent.is_small and graph.groups.max() < MAX_GROUPS_TO_PARTITION:
        with suppress(primal_dual.Disconnected):  # the partition may merge groups across components
            forests.append(graph.improve(first_forest_for(ascent.best_partition()), run))
    return min(forests, key=graph.cost)


def _bound_by_prices(ascent: DualAscent, demands: Demands, cost: float) -> None:
    """Raise the bound by an ascent with root prices, given the cost of a good forest.

    The price factor is an empirical fit: it grows with the cost of a terminal, relative to the
    distances of the pairs. A small graph also gets half and twice that factor.
    """
    with Run(workers=1) as uncounted:  # a graph's edges count once, however often they are read
        distances = group_diameter_bounds(ascent.graph.network, demands, uncounted)
    distances *= 1 - DISTANCE_ERROR
    if distances.any():
        factor = 0.6 * (cost / distances[demands.groups].sum()) ** (2 / 3)
        for multiple in (0.5, 1, 2) if ascent.is_small else (1,):
            ascent.attempt_with_prices(distances, min(multiple * factor, 1.0))
