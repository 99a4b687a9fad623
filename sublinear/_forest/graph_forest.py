"""A Steiner forest of a graph's own edges, within twice the optimum.

The Goemans-Williamson primal-dual algorithm (moat growing) gives a forest and a lower bound. Wong's
dual ascent gives a second lower bound, and its reduced costs guide a local search on the forest.
"""

import numpy as np

from sublinear._data.networks.demands import Demands
from sublinear._data.networks.network import Network
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run

from .dual_ascent import MAX_GROUPS_TO_PARTITION, DualAscent
from .levels import DISTANCE_ERROR, group_diameter_bounds
from .local_search import cheapest, components, cost_of, forest_from_dual, improve, pruned
from .primal_dual import EMPTY_FOREST, BuiltForest, Disconnected, reweighted

_GOOD_ENOUGH_RATIO = 1.05  # of cost to bound; a tree this good on a large graph needs no moats
_SCALE_UP = 2.0**128  # makes the smallest subnormal weight large enough to be halved many times


def build_graph_forest(network: Network, demands: Demands, run: Run) -> BuiltForest:
    """Build a forest that connects the demands. Its `ends` are node numbers.

    Each group must lie within one component of the graph.
    """
    if not len(demands.terminals):
        return EMPTY_FOREST
    groups = np.full(network.n, -1, np.int64)
    groups[demands.terminals] = demands.groups
    scale = _weight_scale(network.weights)
    if scale != 1:
        network = reweighted(network, network.weights * scale)
    ascent = DualAscent(network, groups, run)
    edges = _first_forest(ascent)
    if demands.groups.any() and not ascent.proves_optimal(network.weights[edges]):
        edges = _forest_for_several_groups(ascent, edges)
        if not ascent.proves_optimal(network.weights[edges]):
            _bound_by_prices(ascent, demands, cost_of(network, edges))
    weights = network.weights[edges]
    ascent.raise_bound_towards(weights)
    lower = ascent.lower_bound(weights) / scale
    ends = np.column_stack([network.tails[edges], network.heads[edges]])
    return BuiltForest(ends=ends, lengths=weights / scale, lower=lower, terminal_lower=lower)


def _weight_scale(weights: Floats) -> float:
    """A power of two that takes the weights away from the subnormal numbers, if any come near."""
    has_tiny = ((weights > 0) & (weights < 1e-280)).any()
    return _SCALE_UP if has_tiny and weights.sum() < 1e260 else 1.0


def _first_forest(ascent: DualAscent) -> Indices:
    if ascent.is_small or ascent.groups.max() > 0:
        return _improved_moat_forest(ascent)
    return _tree_on_large_graph(ascent)


def _improved_moat_forest(ascent: DualAscent) -> Indices:
    """The forest of moat growing, after a local search that one ascent guides."""
    edges = ascent.moat_forest()
    return improve(ascent.network, ascent.groups, edges, ascent.run, dual=ascent.attempt())


def _tree_on_large_graph(ascent: DualAscent) -> Indices:
    """A tree for one group. Moat growing takes as long as all the rest, so it is a fallback."""
    network = ascent.network
    edges = forest_from_dual(network, ascent.groups, ascent.run, dual=ascent.attempt())
    if edges is not None and cost_of(network, edges) <= _GOOD_ENOUGH_RATIO * ascent.bound:
        return edges
    moat_edges = ascent.moat_forest()
    if edges is None or cost_of(network, moat_edges) < cost_of(network, edges):
        return improve(network, ascent.groups, moat_edges, ascent.run)
    return edges


def _forest_for_several_groups(ascent: DualAscent, edges: Indices) -> Indices:
    """The cheapest of a forest, the pruned tree on all terminals, and the best partition's forest.

    The tree is the one that a single group of all the terminals gets, in each component.
    """
    network = ascent.network
    groups = ascent.groups
    is_terminal = groups >= 0
    merged_groups = groups.copy()
    component_of = components(network, slice(None))[is_terminal]
    merged_groups[is_terminal] = np.unique(component_of, return_inverse=True)[1]
    tree = pruned(network, groups, _first_forest(DualAscent(network, merged_groups, ascent.run)))
    if ascent.is_small or cost_of(network, tree) < cost_of(network, edges):
        edges = cheapest(network, edges, improve(network, groups, tree, ascent.run))
    if ascent.is_small and groups.max() < MAX_GROUPS_TO_PARTITION:
        return cheapest(network, edges, _forest_from_best_partition(ascent))
    return edges


def _bound_by_prices(ascent: DualAscent, demands: Demands, cost: float) -> None:
    """Raise the bound by an ascent with root prices, given the cost of a good forest.

    The price factor is an empirical fit: it grows with the cost of a terminal, relative to the
    distances of the pairs. A small graph also gets half and twice that factor.
    """
    with Run(workers=1) as uncounted:  # a graph's edges count once, however often they are read
        distances = group_diameter_bounds(ascent.network, demands, uncounted)
    distances *= 1 - DISTANCE_ERROR
    if distances.any():
        factor = 0.6 * (cost / distances[demands.groups].sum()) ** (2 / 3)
        for multiple in (0.5, 1, 2) if ascent.is_small else (1,):
            ascent.attempt_with_prices(distances, min(multiple * factor, 1.0))


def _forest_from_best_partition(ascent: DualAscent) -> Indices | None:
    """Search again, with the groups merged by `best_partition`; None if those are disconnected."""
    merged_groups = ascent.best_partition()
    try:
        edges = _improved_moat_forest(DualAscent(ascent.network, merged_groups, ascent.run))
    except Disconnected:
        return None
    return improve(ascent.network, ascent.groups, edges, ascent.run)
