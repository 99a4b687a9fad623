"""A Steiner forest of a graph's own edges, within twice the optimum.

The Goemans-Williamson primal-dual algorithm (moat growing) gives a forest and a lower bound. Wong's
dual ascent gives a second lower bound, and its reduced costs guide a local search on the forest.
"""

import numpy as np

from sublinear._data.networks.demands import Demands
from sublinear._data.networks.network import Network
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run

from .dual_ascent import DualAscent
from .local_search import cheapest, cost_of, forest_from_dual, improve
from .primal_dual import EMPTY_FOREST, BuiltForest, Disconnected, no_path_error, reweighted

_GOOD_ENOUGH_RATIO = 1.05  # of cost to bound; a tree this good on a large graph needs no moats
_SCALE_UP = 2.0**128  # makes the smallest subnormal weight large enough to be halved many times


def build_graph_forest(network: Network, demands: Demands, run: Run) -> BuiltForest:
    """Build a forest that connects the demands. Its `ends` are node numbers."""
    if not len(demands.terminals):
        return EMPTY_FOREST
    groups = np.full(network.n, -1, np.int64)
    groups[demands.terminals] = demands.groups
    several_groups = demands.groups.any()
    scale = _weight_scale(network.weights)
    if scale != 1:
        network = reweighted(network, network.weights * scale)
    ascent = DualAscent(network, groups, run)
    try:
        if ascent.is_small or several_groups:
            edges = _improved_moat_forest(ascent)
        else:
            edges = _tree_on_large_graph(ascent)
    except Disconnected:
        raise no_path_error(network, demands.terminals[demands.pairs]) from None
    if ascent.is_small and several_groups and not ascent.proves_optimal(network.weights[edges]):
        edges = cheapest(network, edges, _forest_from_best_partition(ascent))
    weights = network.weights[edges]
    ascent.raise_bound_towards(weights)
    lower = ascent.lower_bound(weights) / scale
    ends = np.column_stack([network.tails[edges], network.heads[edges]])
    return BuiltForest(ends=ends, lengths=weights / scale, lower=lower, terminal_lower=lower)


def _weight_scale(weights: Floats) -> float:
    """A power of two that takes the weights away from the subnormal numbers, if any come near."""
    has_tiny = ((weights > 0) & (weights < 1e-280)).any()
    return _SCALE_UP if has_tiny and weights.sum() < 1e260 else 1.0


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


def _forest_from_best_partition(ascent: DualAscent) -> Indices | None:
    """Search again, with the groups merged by `best_partition`; None if those are disconnected."""
    merged_groups = ascent.best_partition()
    try:
        edges = _improved_moat_forest(DualAscent(ascent.network, merged_groups, ascent.run))
    except Disconnected:
        return None
    return improve(ascent.network, ascent.groups, edges, ascent.run)
