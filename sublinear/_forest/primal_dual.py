"""A Steiner forest on a graph, with a dual solution that proves it within twice the optimum."""

import math
from dataclasses import dataclass

import numpy as np

from sublinear._input.networks.demands import Demands
from sublinear._input.networks.network import Network
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run
from sublinear_kernels.forest import moats

from .search import LONG, compact_labels, components, cost_of, improve, pruned


class Disconnected(ValueError):
    """Two nodes that must be connected have no path between them."""


@dataclass(frozen=True, eq=False)
class Moats:
    """Clusters `0` to `n - 1` are the nodes, and merge `i` makes cluster `n + i`."""

    edges: Indices  # of the pruned forest
    dual: float  # the sum of the widths
    children: Indices  # (merges, 2) the clusters that each merge joined
    widths: Floats  # by cluster: those that an edge leaves add up to at most its weight


def grow_moats(network: Network, labels: Indices, run: Run) -> Moats:
    """Connect the nodes of equal label, at a cost of at most twice the dual. Others have -1."""
    labels = compact_labels(labels)
    state = moats.start(labels, network.weights)
    merges = run.call(moats.grow, network.adjacency, state, long=len(network.weights) >= LONG)
    if state.terminals["open"].any():
        terminals, partners = np.flatnonzero(labels >= 0), state.terminals["right"]
        pairs = np.column_stack([terminals, terminals[partners]])[partners >= 0]
        raise _no_path(network, pairs)
    widths = state.widths[: network.n + merges]
    edges = pruned(network, labels, state.bought[:merges])
    return Moats(edges, math.fsum(widths[widths > 0].tolist()), state.children[:merges], widths)


def forest_on(network: Network, demands: Demands, run: Run) -> tuple[Indices, Floats, float]:
    """A forest's edges as `(e, 2)` node numbers, their weights, and a bound on the optimum."""
    labels = np.full(network.n, -1, np.int64)
    labels[demands.terminals] = demands.labels
    try:
        grown = grow_moats(network, labels, run)
    except Disconnected:
        raise _no_path(network, demands.terminals[demands.pairs]) from None
    edges = improve(network, labels, grown.edges, run)
    weights = network.weights[edges]
    sums = cost_of(network, edges), float(weights.sum())  # they may differ in the last place
    half = max(sums) - max(sums) / 2  # the dual is above it, unless subnormal widths were lost
    lower = min(max(grown.dual, half), *sums)
    return np.column_stack([network.tails[edges], network.heads[edges]]), weights, lower


def _no_path(network: Network, pairs: Indices) -> Disconnected:
    """The error that names the first of these pairs to lie in two components."""
    parts = components(network, slice(None))
    apart = pairs[parts[pairs[:, 0]] != parts[pairs[:, 1]]]
    source, target = network.nodes.name(apart[0]).tolist()
    return Disconnected(f"the graph has no path between the pair ({source!r}, {target!r})")
