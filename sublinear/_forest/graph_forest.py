"""A Steiner forest of a graph's own edges, and the better of two bounds on the optimum."""

import math

import numpy as np

from sublinear._data.networks.demands import Demands
from sublinear._data.networks.network import Network
from sublinear._support.arrays import Indices
from sublinear._support.run import Run

from .dual_ascent import ROUNDING, DualAscent
from .primal_dual import NOTHING, Built, Disconnected, grow_moats, no_path, proved
from .search import cheapest, cost_of, guided, improve

_CLOSE = 1.05  # a cost / bound at which moats are not worth their time on a large graph


def forest_on(network: Network, demands: Demands, run: Run) -> Built:
    """The forest, between node numbers."""
    if not len(demands.terminals):
        return NOTHING
    labels = np.full(network.n, -1, np.int64)
    labels[demands.terminals] = demands.groups
    dual = DualAscent(network, labels, run)
    try:
        edges = _search(dual) if dual.small or demands.groups.any() else _large_tree(dual)
    except Disconnected:
        raise no_path(network, demands.terminals[demands.pairs]) from None
    unproved = dual.bound * (1 + ROUNDING) < cost_of(network, edges)
    if dual.small and demands.groups.any() and unproved:
        edges = cheapest(network, edges, _parted(dual))
    weights = network.weights[edges]
    dual.aim_at(float(weights.sum()))
    lower = proved(dual.bound, weights, ROUNDING)
    if (network.weights == np.floor(network.weights)).all():  # then so is the optimum
        lower = float(math.ceil(lower))
    ends = np.column_stack([network.tails[edges], network.heads[edges]])
    return Built(ends, weights, lower, lower)


def _moats(dual: DualAscent) -> Indices:
    """The forest of moat growing, whose bound goes into the dual's."""
    grown = grow_moats(dual.network, dual.labels, dual.run)
    dual.bound = max(dual.bound, grown.dual)
    return grown.edges


def _search(dual: DualAscent) -> Indices:
    edges = _moats(dual)
    return improve(dual.network, dual.labels, edges, dual.run, dual.attempt())


def _large_tree(dual: DualAscent) -> Indices:
    """Moats take as long as all the rest, so they grow only if that leaves a gap."""
    network, labels, run = dual.network, dual.labels, dual.run
    edges = guided(network, labels, run, dual.attempt())
    if edges is not None and cost_of(network, edges) <= _CLOSE * dual.bound:
        return edges
    grown = _moats(dual)
    if edges is None or cost_of(network, grown) < cost_of(network, edges):
        return improve(network, labels, grown, run)
    return edges


def _parted(dual: DualAscent) -> Indices | None:
    """A forest with the trees that the bounds favour, unless those cannot be connected."""
    network, parts, run = dual.network, dual.part(), dual.run
    try:
        edges = _search(DualAscent(network, parts, run))
    except Disconnected:
        return None
    return improve(network, dual.labels, edges, run)
