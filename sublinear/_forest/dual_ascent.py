"""A lower bound on a graph by dual ascent, within a budget of work that is linear in the edges.

Each label has a root, and the roots are in order. Direct each tree of the optimum away from its
earliest root. An arc then enters every cut that holds a terminal, but neither that terminal's
root nor an earlier one.
"""

import numpy as np

from sublinear._data.networks.network import Network
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run
from sublinear_kernels.forest import ascent

from .primal_dual import grow_moats, reweighted
from .search import LONG, SMALL, Guide

ROUNDING = 1e-13  # the share by which a bound may be off
SMALL_WORK = 3_000_000  # arcs read; a small graph gets these too
WORK_PER_EDGE = 50
FEW_LABELS = 7  # up to here, each way to part them into trees may be bounded by itself
PARTING_WORK = 30_000_000
ATTEMPT_WORK = 100_000  # the overhead of one in Python


class DualAscent:
    """Attempts from random roots. `bound` is the best so far."""

    def __init__(self, network: Network, labels: Indices, run: Run) -> None:
        self.network, self.labels, self.run = network, labels, run
        self.small = network.n <= SMALL
        self.budget = self.small * SMALL_WORK + WORK_PER_EDGE * len(network.weights)
        self.bound, self.attempts, self.random = 0.0, 0, np.random.default_rng(0)

    def attempt(self) -> Guide:
        """Ascend once. Good forests use the edges of which little is left.

        No cut grows around a root. With several labels, every other attempt therefore starts
        with a moat around each later root, and all end with moats on what is left.
        """
        network, labels, bound = self.network, self.labels, 0.0
        terminals = self.random.permutation(np.flatnonzero(labels >= 0))
        first = np.full(network.n, len(terminals))
        np.minimum.at(first, labels[terminals], np.arange(len(terminals)))
        ranks = first[labels[terminals]]
        roots = terminals[ranks == np.arange(len(terminals))]
        if len(roots) > 1 and self.attempts % 2 == 0:
            network, bound = _moats_around(network, labels, roots[1:])
        left, raised = self._ascend(network, terminals, ranks)
        if len(roots) > 1:
            raised += grow_moats(reweighted(network, left), labels, self.run).dual
        self.bound, self.attempts = max(self.bound, bound + raised), self.attempts + 1
        return Guide(left, self.bound * (1 + ROUNDING))

    def aim_at(self, cost: float) -> None:
        """On a small graph, try again until the bound meets this cost or the budget is spent."""
        while self.small and self.bound < cost * (1 - ROUNDING) and self.budget > 0:
            self.attempt()

    def part(self) -> Indices:
        """Bound each way to part a few labels into trees. Returns labels for the most promising.

        The optimum is one of those ways, so the least bound holds. Many labels go into one tree.
        Sets of labels are bit masks, and a tree costs at least as much as one on fewer labels.
        """
        kinds, parts = int(self.labels.max()) + 1, np.minimum(self.labels, 0)
        if kinds > FEW_LABELS:
            return parts
        masks = np.where(self.labels >= 0, 1 << np.maximum(self.labels, 0), 0)
        count, budget = 1 << kinds, self.budget
        trees, forests = [0.0] * count, [(0.0, 0)] * count  # a forest's bound, and one of its trees
        for some in range(1, count):
            terminals = self.random.permutation(np.flatnonzero(masks & some))
            self.budget = PARTING_WORK // count
            raised = self._ascend(self.network, terminals, np.zeros(len(terminals), np.int64))[1]
            trees[some] = max(raised, *(trees[some & ~(1 << k)] for k in range(kinds)))
            subsets = (tree for tree in range(1, some + 1) if tree & some == tree)
            forests[some] = min((trees[tree] + forests[some ^ tree][0], tree) for tree in subsets)
        self.budget, self.bound, rest = budget, max(self.bound, forests[-1][0]), count - 1
        while rest:
            tree = forests[rest][1]
            parts[masks & tree != 0], rest = self.labels[masks & tree != 0].min(), rest ^ tree
        return parts

    def _ascend(self, network: Network, terminals: Indices, ranks: Indices) -> tuple[Floats, float]:
        """A label's rank is the place of its root in `terminals`."""
        state = ascent.start(network.lengths, network.n, 1.25 if self.small else 4.0)
        is_root = ranks == np.arange(len(ranks))
        state.nodes["rank"][terminals] = ranks
        state.nodes["root"][terminals[is_root]] = ranks[is_root]
        args = network.adjacency, state, terminals[~is_root], self.budget
        self.run.call(ascent.ascend, *args, long=len(network.weights) >= LONG)
        self.budget -= ATTEMPT_WORK + int(state.tally["work"][0])
        left = network.weights.copy()
        np.minimum.at(left, network.edge_of, state.reduced)
        return left, float(state.tally["bound"][0])


def _moats_around(network: Network, labels: Indices, roots: Indices) -> tuple[Network, float]:
    """What is left beyond a moat around each root, and their sum. A terminal keeps half an edge."""
    room, widths = np.full(network.n, np.inf), np.zeros(network.n)
    for here, there in (network.tails, network.heads), (network.heads, network.tails):
        np.minimum.at(room, here, network.weights / (1 + (labels[there] >= 0)))
    widths[roots] = room[roots]
    left = network.weights - widths[network.tails] - widths[network.heads]
    return reweighted(network, np.maximum(left, 0)), float(widths.sum())
