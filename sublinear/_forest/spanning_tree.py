"""The minimum spanning tree of the terminals, in linear memory.

Kruskal's algorithm runs on the edges to nearest neighbours. A search then looks for overlaps: pairs
that are shorter than the tree allows. They become edges too, until there is none.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.source import Source
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run
from sublinear_kernels.forest import dendrogram

from .neighbours import Dendrogram, NeighbourSearch, dendrogram_of
from .primal_dual import INTERRUPTIBLE_SIZE

_N_NEIGHBOURS = 8  # the sparse graph starts with edges to this many nearest of each terminal


class TerminalPairs(NamedTuple):
    """Pairs of terminals, and their distances."""

    tails: Indices
    heads: Indices
    lengths: Floats

    def take(self, selection: Indices | NDArray[np.bool_]) -> "TerminalPairs":
        return TerminalPairs(self.tails[selection], self.heads[selection], self.lengths[selection])


def concatenate(*edge_lists: TerminalPairs) -> TerminalPairs:
    return TerminalPairs(*map(np.concatenate, zip(*edge_lists, strict=True)))


def kruskal(n: int, tails: Indices, heads: Indices, run: Run) -> tuple[Indices, Indices]:
    """The edges that close no cycle with those before them, and the clusters that they join."""
    children = np.empty((n, 2), np.int64)
    bought = np.empty(n, np.int64)
    parents = np.arange(2 * n)
    long = len(tails) >= INTERRUPTIBLE_SIZE
    n_merges = run.call(dendrogram.kruskal, tails, heads, parents, children, bought, long=long)
    return bought[:n_merges], children[:n_merges]


def group_trees(source: Source, ids: Indices, groups: Indices, run: Run) -> TerminalPairs:
    """A minimum spanning tree of each group, by Prim's algorithm on all the groups in step.

    Terminal `i` is item `ids[i]`, and is left out if `groups[i]` is -1. Each pair within a group is
    evaluated once.
    """
    outside = np.flatnonzero(groups >= 0)
    outside = outside[np.argsort(groups[outside], kind="stable")]
    # For each terminal outside its group's tree, the shortest edge to that tree.
    links = TerminalPairs(outside, outside, np.full(len(outside), np.inf))
    bought = [links.take(outside[:0])]
    newest = np.empty(len(groups), np.int64)  # by group, the terminal that joined its tree last
    joining = np.diff(groups[outside], prepend=-1) != 0
    while not joining.all():
        newest[groups[links.tails[joining]]] = links.tails[joining]
        links = links.take(~joining)
        link_groups = groups[links.tails]
        heads = newest[link_groups]
        lengths = source.measure((ids[links.tails], ids[heads]), run)
        np.copyto(links.heads, heads, where=lengths <= links.lengths)
        np.minimum(links.lengths, lengths, out=links.lengths)
        starts = np.flatnonzero(np.diff(link_groups, prepend=-1))
        least = np.minimum.reduceat(links.lengths, starts)
        ties = np.flatnonzero(links.lengths == least.repeat(np.diff(starts, append=len(heads))))
        joining = np.zeros(len(heads), bool)
        joining[ties[np.searchsorted(ties, starts)]] = True
        bought.append(links.take(joining))
    return concatenate(*bought)


def knn_edges(search: NeighbourSearch, radius: float) -> TerminalPairs:
    """The edges to each terminal's nearest neighbours, up to a length of `radius`."""
    n = len(search.ids)
    k = _N_NEIGHBOURS + 1  # a terminal finds itself too
    heads, distances = search.nearest(np.arange(n), n, k, radius)
    kth_distances = reduce(np.maximum, distances.T)  # faster than `max` along short rows
    tails = np.arange(n)[:, None]
    # Take an edge from its lower end, and from its higher only if the lower may lack it.
    keep = (heads > tails) | ((heads < tails) & (distances >= kth_distances[heads]))
    kept = np.flatnonzero(keep & (distances <= radius))
    return TerminalPairs(kept // k, heads.take(kept), distances.take(kept))


def spanning_forest(
    n: int, edges: TerminalPairs, search: NeighbourSearch | None, longest: float, run: Run
) -> tuple[TerminalPairs, Dendrogram, Floats]:
    """The edges of a minimum spanning tree that are no longer than `longest`, ascending.

    `edges` are the first candidates, and without a `search` the only ones. Also returns the
    dendrogram and the widths of Kruskal's moats, which are those of moat growing if every cluster
    is always active.
    """
    previous_lengths = np.empty(0)
    while True:
        edges = edges.take(np.argsort(edges.lengths))
        bought, children = kruskal(n, edges.tails, edges.heads, run)
        tree = edges.take(bought[edges.lengths[bought] <= longest])
        children = children[: len(tree.lengths)]
        # A cluster lasts from the edge length that creates it to the one that merges it.
        created = np.append(np.zeros(n), tree.lengths)
        is_connected = len(children) == n - 1
        merged = np.full(len(created), created[-1] if is_connected else longest)
        merged[children] = tree.lengths[:, None]
        widths = (merged - created) / 2
        moats = dendrogram_of(children, widths)
        if search is None or np.array_equal(tree.lengths, previous_lengths):
            return tree, moats, widths
        # All terminals are equally deep. With their depth as the origin, the moats between two
        # of them add up to exactly the length of an edge, however much longer other edges are.
        depths = np.full(len(moats.depths), -longest / 2)
        depths[: len(created)] = -created / 2
        shrunk = len(previous_lengths) > 0
        tails, heads = search.overlaps(moats._replace(depths=depths), shrunk, strict=True)
        if not len(tails):
            return tree, moats, widths
        edges = concatenate(tree, TerminalPairs(tails, heads, search.measure(tails, heads)))
        previous_lengths = tree.lengths
