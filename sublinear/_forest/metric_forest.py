"""Moat growing on the complete graph of the terminals, in memory linear in their number.

Moats are grown on a sparse graph of short edges. A search then looks for pairs that those moats
overlap on. These become edges, and the moats are grown again, until there are none: then the
dual is feasible for the complete graph. The minimum spanning tree is found in the same way.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.networks.network import Network, network_of
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run
from sublinear._support.sorted_sets import contained
from sublinear_kernels.forest import dendrogram
from sublinear_kernels.forest.overlaps import TOLERANCE

from .neighbours.kd_tree import TreeFinder
from .neighbours.protocol import Dendrogram, dendrogram_of
from .primal_dual import NOTHING, Built, grow_moats, proved, reweighted
from .ratios import steiner_ratio
from .search import LONG, components, improve, pruned
from .terminals import Terminals

_NEAR = 8  # edges for each terminal, to begin with
_TIE = 1e-12
_MANY = 50_000  # terminals; from here on, work that rarely gains anything is left out
_LOCAL = 16  # a label that reaches this many times further than a terminal's nearest is not local


class Edges(NamedTuple):
    """Pairs of terminals, and their distances."""

    tails: Indices
    heads: Indices
    lengths: Floats

    def take(self, which: Indices | NDArray[np.bool_]) -> "Edges":
        """Some of the edges."""
        return Edges(self.tails[which], self.heads[which], self.lengths[which])


def _joined(*lists: Edges) -> Edges:
    return Edges(*map(np.concatenate, zip(*lists, strict=True)))


def _edges_of(network: Network) -> Edges:
    return Edges(network.tails, network.heads, network.weights)


def forest_among(terminals: Terminals, run: Run) -> Built:
    """A forest on the terminals, between the caller's row numbers."""
    if len(terminals.ids) == 0:
        return NOTHING
    builder = _Builder(terminals, run)
    near = builder.near_edges()
    tree, moats, widths = builder.spanning_forest(_joined(near, builder.pairs))
    links = builder.links(tree)
    lower = max(steiner_ratio(terminals.source).of(links), terminals.longest)
    if len(terminals.label_reach) == 1:  # all moats grow until the last merge
        forest, dual = tree, (tree.lengths.sum() + tree.lengths.max()) / 2
    elif (found := builder.pruned_tree(tree, moats, widths, lower)) is not None:
        forest, dual = found
    else:
        del moats, widths
        forest, dual = builder.forest(_joined(builder.local(near), builder.pairs, tree))
    lower = max(lower, dual)
    bounds = (proved(b, forest.lengths, TOLERANCE) for b in (lower, max(lower, links.sum())))
    ends = builder.rows[np.column_stack([forest.tails, forest.heads])]
    return Built(np.sort(ends, axis=1), forest.lengths, *bounds)


class _Builder:
    """The terminals, numbered anew in the order that suits their finder."""

    def __init__(self, terminals: Terminals, run: Run) -> None:
        self.terminals, self.run, self.m = terminals, run, len(terminals.ids)
        demands, order = terminals.demands, np.random.default_rng(0).permutation(self.m)
        self.finder = terminals.finder(terminals.ids[order], run)
        if isinstance(self.finder, TreeFinder):
            order = order[self.finder.renumber()]
        number = np.empty(self.m, np.int64)
        number[order] = np.arange(self.m)
        self.rows, self.labels = demands.terminals[order], demands.groups[order]
        tails, heads = demands.pairs.T
        self.pairs = Edges(number[tails], number[heads], terminals.lengths)

    def near_edges(self) -> Edges:
        """The edges to each terminal's nearest. One that both ends list is taken from the lower."""
        radius, everyone = self.terminals.longest, np.arange(self.m)
        places, gaps = self.finder.nearest(everyone, self.m, _NEAR + 1, radius)
        rim, tails = gaps.max(axis=1), everyone[:, None]
        new = (places > tails) | ((places < tails) & (gaps >= rim[places]))
        new &= gaps <= radius
        return Edges(everyone.repeat(new.sum(axis=1)), places[new], gaps[new])

    def local(self, near: Edges) -> Edges:
        """The near edges around labels that may close early.

        Where none does, moats merge along the spanning tree, and other edges only take time.
        """
        if self.m < _MANY or not self.finder.spatial:
            return near
        reach = self.terminals.label_reach[self.labels]
        short = np.minimum(reach[near.tails], reach[near.heads]) <= _LOCAL * near.lengths
        around = np.zeros(self.m, bool)
        around[near.tails[short]] = around[near.heads[short]] = True
        return near.take(around[near.tails] | around[near.heads])

    def _overlaps(self, moats: Dendrogram, shrunk: bool = False) -> Edges:
        tails, heads = self.finder.overlaps(moats, shrunk)
        ids = self.finder.ids
        return Edges(
            tails, heads, self.terminals.source.measure((ids[tails], ids[heads]), self.run)
        )

    def _kruskal(self, tails: Indices, heads: Indices) -> tuple[Indices, Indices]:
        """The edges that close no cycle with those before them, and the clusters that they join."""
        children, bought = np.empty((self.m, 2), np.int64), np.empty(self.m, np.int64)
        args = tails, heads, np.arange(2 * self.m), children, bought
        merges = self.run.call(dendrogram.kruskal, *args, long=len(tails) >= LONG)
        return bought[:merges], children[:merges]

    def spanning_forest(self, edges: Edges) -> tuple[Edges, Dendrogram, Floats]:
        """The edges of a minimum spanning tree that are no longer than the longest pair, ascending.

        With them come Kruskal's moats, in which every cluster grows, and their widths.
        """
        longest, before = self.terminals.longest, np.empty(0)
        while True:
            edges = edges.take(np.argsort(edges.lengths))
            bought, children = self._kruskal(edges.tails, edges.heads)
            tree = edges.take(bought[edges.lengths[bought] <= longest])
            children, born = (
                children[: len(tree.lengths)],
                np.append(np.zeros(self.m), tree.lengths),
            )
            ended = np.full(len(born), born[-1] if len(children) == self.m - 1 else longest)
            ended[children] = tree.lengths[:, None]
            moats = dendrogram_of(children, widths := (ended - born) / 2)
            if np.array_equal(tree.lengths, before):
                return tree, moats, widths
            if not len((missed := self._overlaps(moats, shrunk=len(before) > 0)).lengths):
                return tree, moats, widths
            edges, before = _joined(tree, missed), tree.lengths

    def links(self, tree: Edges) -> Floats:
        """The lengths that the spanning forest loses if equal labels are joined for nothing."""
        kept = self._kruskal(self.labels[tree.tails], self.labels[tree.heads])[0]
        return np.delete(tree.lengths, kept)

    def pruned_tree(
        self, tree: Edges, moats: Dendrogram, widths: Floats, lower: float
    ) -> tuple[Edges, float] | None:
        """Where hardly a cluster closes before the end, moat growing would only repeat Kruskal's.

        If so, this is the pruned tree and the moats of its open clusters. Random numbers that
        cancel within each label tell those apart; a coincidence could only lower the bound.
        """
        spanning = tree.lengths.sum()
        if self.m < _MANY or 4 * spanning > self.terminals.direct_cost:
            return None
        keys = np.random.default_rng(0).integers(2**64, size=len(self.pairs.tails), dtype=np.uint64)
        sums = np.zeros(self.m + 1, np.uint64)
        np.add.at(sums, moats.starts[self.pairs.tails] + 1, keys)
        np.subtract.at(sums, moats.starts[self.pairs.heads] + 1, keys)
        sums, starts = np.cumsum(sums), moats.starts[: len(widths)]
        dual = float(widths[sums[starts] != sums[starts + moats.sizes[: len(widths)]]].sum())
        if spanning > 2.002 * dual:
            return None
        network = network_of(self.m, *tree)
        forest = _edges_of(network).take(pruned(network, self.labels, np.arange(len(tree.lengths))))
        return (forest, dual) if forest.lengths.sum() <= 2 * max(dual, lower) else None

    def forest(self, edges: Edges) -> tuple[Edges, float]:
        """A good forest, and the sum of moats that overlap on no pair.

        A few huge trees are all but minimum spanning trees already, and get no local search.
        """
        network, labels, run = network_of(self.m, *edges), self.labels, self.run
        while True:
            within = labels[network.tails] == labels[network.heads]  # these win ties, as on a grid
            moats = grow_moats(
                reweighted(network, network.weights * (1 - _TIE * within)), labels, run
            )
            missed = self._overlaps(dendrogram_of(moats.children, moats.widths))
            if not len(missed.lengths):
                break
            larger = network_of(self.m, *_joined(_edges_of(network), missed))
            if np.array_equal(larger.weights, network.weights):
                break
            network = larger
        best = moats.edges
        if self.m < _MANY or 1000 * (self.m - len(best)) > self.m:
            best = improve(network, labels, self._or_direct(network, best), run)
        elif network.weights[best].sum() > self.terminals.direct_cost / 4:
            best = self._or_direct(network, best)
        return _edges_of(network).take(best), moats.dual

    def _or_direct(self, network: Network, edges: Indices) -> Indices:
        """Replace each tree by its pairs' own edges if that is cheaper, as in high dimensions."""
        m, (tails, heads, _) = self.m, self.pairs
        keys = np.sort(np.minimum(tails, heads) * m + np.maximum(tails, heads))
        own = contained(network.tails * m + network.heads, keys)
        direct = pruned(network, self.labels, np.flatnonzero(own))
        tree = components(network, edges)[network.tails]
        shared, alone = (np.bincount(tree[e], network.weights[e], m) for e in (edges, direct))
        better = (alone < shared)[tree]
        return np.concatenate([edges[~better[edges]], direct[better[direct]]])
