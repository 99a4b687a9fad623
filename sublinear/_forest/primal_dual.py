"""A Steiner forest on a graph, with a dual solution that proves it within twice the optimum."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sublinear._data.networks.network import Network
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.run import Run
from sublinear_kernels.forest import moats

from .search import LONG, compact_labels, components, pruned


class Disconnected(ValueError):
    """Two nodes that must be connected have no path between them."""


class Built(NamedTuple):
    """A forest, with the bounds of `SteinerForest`."""

    ends: Indices  # (e, 2)
    lengths: Floats
    lower: float
    terminal_lower: float

    @property
    def cost(self) -> float:
        """The sum of the lengths."""
        return float(self.lengths.sum())


NOTHING = Built(np.empty((0, 2), np.int64), np.empty(0), 0.0, 0.0)


def proved(bound: float, lengths: Floats, rounding: float) -> float:
    """A bound that may be off by a share `rounding`: lowered by that, unless it meets the cost."""
    cost = float(lengths.sum())
    half = cost - cost / 2  # the moats are above it, unless subnormal widths were lost
    return cost if bound >= cost * (1 - rounding) else max(float(bound) * (1 - 2 * rounding), half)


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
        raise no_path(network, pairs)
    widths = state.widths[: network.n + merges]
    edges = pruned(network, labels, state.bought[:merges])
    return Moats(edges, math.fsum(widths[widths > 0].tolist()), state.children[:merges], widths)


def reweighted(network: Network, weights: Floats) -> Network:
    """The same edges with other weights."""
    return replace(network, weights=frozen(weights), lengths=frozen(weights[network.edge_of]))


def no_path(network: Network, pairs: Indices) -> Disconnected:
    """The error that names the first of these pairs to lie in two components."""
    parts = components(network, slice(None))
    apart = pairs[parts[pairs[:, 0]] != parts[pairs[:, 1]]]
    source, target = network.nodes.name(apart[0]).tolist()
    return Disconnected(f"the graph has no path between the pair ({source!r}, {target!r})")
