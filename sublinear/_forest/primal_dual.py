"""The Goemans-Williamson primal-dual algorithm (moat growing) on a graph.

It gives a Steiner forest, and a dual solution that proves it within twice the optimum. Here too is
`BuiltForest`, the result that the builders on graphs and on points have in common.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sublinear._data.networks.network import Network
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.run import Run
from sublinear_kernels.forest import moats

from .local_search import INTERRUPTIBLE_SIZE, compact_groups, pruned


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
