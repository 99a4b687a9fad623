"""Make a Steiner forest cheaper: pruning, new starts and local moves, within a budget of work."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from sublinear._data.networks.network import Network
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.run import Run
from sublinear_kernels.forest import local_search, prune, rooted_forest, shortest_paths
from sublinear_kernels.forest.local_search import ELIMINATE, EXCHANGE, INSERT

# Work is counted in arcs read, never in time, so that the result is repeatable.
BASE_WORK = 120_000  # for each label, since each needs a search of its own
MOST_SHARES = 16  # labels that add to the budget
WORK_PER_EDGE = 40
SPARED_WORK = 60  # more for each edge, where no moats were grown
CALL_WORK = 1_500  # the overhead of a step in Python
SOURCES = 6  # a search for a new path starts from this many nodes next to the cut
NOISE = 0.3  # a random start makes each edge cheaper by up to this fraction
KEEP = 0.7  # and the best forest's edges by this factor
PATIENCE = 20  # random starts in a row that may gain nothing
LONG = 100_000  # with this many edges, kernels run where Ctrl-C can reach them
SMALL = 2_500  # nodes; such a graph takes milliseconds, and can afford much more work
SMALL_WORK = 10_000_000
SMALL_PATIENCE = 80


class Guide(NamedTuple):
    """What a dual solution tells the search."""

    left: Floats  # of each edge
    enough: float  # no forest is cheaper


def cost_of(network: Network, edges: Indices) -> float:
    """The weight of some edges, rounded only once."""
    return math.fsum(network.weights[edges].tolist())


def cheapest(network: Network, *forests: Indices | None) -> Indices:
    """The first of the cheapest among those that there are."""
    return min((edges for edges in forests if edges is not None), key=partial(cost_of, network))


def compact_labels(labels: Indices) -> Indices:
    """The same groups with labels below `len(labels)`, in the form that kernels take."""
    labels = np.array(labels, np.int64)
    if labels.max(initial=-1) >= len(labels):
        labels[labels >= 0] = np.unique(labels[labels >= 0], return_inverse=True)[1]
    return frozen(labels)


def components(network: Network, edges: Indices | slice) -> Indices:
    """For each node, the number of its component among these edges."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = network.tails[edges], network.heads[edges]
    links = coo_array((np.ones(len(ends[0]), bool), ends), (network.n, network.n))
    return connected_components(links, directed=False)[1].astype(np.int64)


def pruned(network: Network, labels: Indices, edges: Indices) -> Indices:
    """A forest among `edges` that connects the same labels, and has no edge to spare."""
    return _prune(network, labels, edges)[0]


def improve(
    network: Network, labels: Indices, edges: Indices, run: Run, guide: Guide | None = None
) -> Indices:
    """A pruned forest that costs no more than `edges`, which must connect each label."""
    labels = compact_labels(labels)
    first = pruned(network, labels, edges)
    if network.weights[first].sum() <= (guide.enough if guide else 0):
        return np.sort(first)
    best = _Search(network, labels, run).best_from(first, guide)
    return np.sort(cheapest(network, best, first))


def guided(network: Network, labels: Indices, run: Run, guide: Guide) -> Indices | None:
    """A pruned forest from the guide alone, unless a label is disconnected or takes too long."""
    search = _Search(network, compact_labels(labels), run)
    search.budget += SPARED_WORK * len(network.weights)
    best = search.best_from(None, guide)
    return None if best is None else np.sort(best)


def _prune(network: Network, labels: Indices, edges: Indices) -> tuple[Indices, np.ndarray]:
    """The needed edges, and the parent of each node among all of `edges`."""
    n = network.n
    visits = np.full(n * prune.VISIT.itemsize, -1, np.int8).view(prune.VISIT)
    spans, after = np.full((n, 2), -1, np.int64), np.empty(2 * len(edges), np.int64)
    order, kept = np.empty(n, np.int64), np.empty(n, np.int64)
    edges = np.array(edges, np.int64)
    count = prune.keep_needed(network.adjacency, labels, edges, visits, spans, after, order, kept)
    return kept[:count], visits


class _Search:
    """The working memory and the budget of one search."""

    def __init__(self, network: Network, labels: Indices, run: Run) -> None:
        n, m = network.n, len(network.weights)
        self.network, self.graph, self.labels, self.run = network, network.adjacency, labels, run
        self.long = n + m >= LONG
        self.groups = int(np.count_nonzero(np.bincount(labels[labels >= 0])))
        self.budget = BASE_WORK * min(self.groups, MOST_SHARES) + WORK_PER_EDGE * m
        self.start_work = 4 * CALL_WORK + n + m
        self.random = np.random.default_rng(0)
        self.forest = rooted_forest.Forest(
            np.zeros(n, rooted_forest.NODE),
            np.empty(8 * n, rooted_forest.CHANGE),
            np.zeros(1, rooted_forest.TALLY),
            network.weights,
        )
        self.work = self.forest.tally["work"]
        room = 3 * m + 2 * n
        self.scratch = local_search.Scratch(
            np.empty(room), *(np.empty(size, np.int64) for size in (room, n, SOURCES))
        )

    def best_from(self, edges: Indices | None, guide: Guide | None) -> Indices | None:
        """Descend from this forest or a cheaper start, then from random starts near the best."""
        weights, groups = self.network.weights, self.labels
        left, enough = guide or (0.0, 0.0)
        patience = PATIENCE
        if guide and self.network.n <= SMALL:
            self.budget, patience = self.budget + SMALL_WORK, SMALL_PATIENCE
        start = self._start(groups, weights + 3 * left)
        if start is None and edges is not None and self.groups > 1:
            groups = self._trees(edges)
            start = self._start(groups, weights + 3 * left)
        if edges is None or (start is not None and weights[start].sum() < weights[edges].sum()):
            edges = start
        if edges is None:
            return None
        best, stale = self._descend(edges), 0
        while stale < patience and self.work[0] + self.start_work < self.budget:
            if weights[best].sum() <= enough:
                break
            costs = weights * self.random.uniform(1 - NOISE, 1, len(weights))
            costs[best] *= KEEP if stale % 4 < 3 else 1
            if (start := self._start(groups, costs)) is None:
                break
            edges = self._descend(start)
            change = weights[edges].sum() - weights[best].sum()
            best, stale = edges if change <= 0 else best, 0 if change < 0 else stale + 1
        return best

    def _trees(self, edges: Indices) -> Indices:
        """Labels that group the terminals by tree: few groups need few searches."""
        return frozen(np.where(self.labels >= 0, components(self.network, edges), -1))

    def _start(self, groups: Indices, costs: Floats) -> Indices | None:
        """The shortest-path heuristic from random roots, or None if it takes too much work."""
        self.work += self.start_work
        allowed = 3 * (self.budget - int(self.work[0])) // 4  # leave some for the descent
        terminals = self.random.permutation(np.flatnonzero(groups >= 0))
        root_of = np.empty(self.network.n, np.int64)
        root_of[groups[terminals]] = terminals
        roots = terminals[root_of[groups[terminals]] == terminals]
        sizes = np.bincount(groups[terminals])[groups[roots]]
        bought, reach = np.zeros(len(costs), bool), np.zeros(self.network.n, shortest_paths.REACH)
        arguments = (self.graph, groups, roots, sizes, costs, bought, reach, *self.scratch[:2])
        done, left = self.run.call(shortest_paths.join_groups, *arguments, allowed, long=self.long)
        self.work += allowed - left
        return pruned(self.network, self.labels, np.flatnonzero(bought)) if done else None

    def _descend(self, edges: Indices) -> Indices:
        """Make moves on a pruned forest until they gain nothing, or the budget runs out."""
        local_search.plant(self.forest, self.labels, _prune(self.network, self.labels, edges)[1])
        noise = 1e-12 * self.network.weights[edges].sum()
        while self.work[0] < self.budget:
            if sum(map(self._try, (INSERT, ELIMINATE, EXCHANGE))) <= noise:
                break
        edges = self.forest.nodes["edge"]
        return pruned(self.network, self.labels, edges[edges >= 0])

    def _try(self, move: int) -> float:
        self.work += CALL_WORK
        arguments = (self.graph, self.forest, self.scratch, move, self.budget)
        return float(self.run.call(local_search.try_moves, *arguments, long=self.long))
