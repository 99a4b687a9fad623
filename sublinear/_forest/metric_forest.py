"""Moat growing on the complete graph of the terminals, in memory linear in their number.

Moats are grown on a sparse graph of short edges. A scan then looks for pairs that those moats
overlap on. These become edges, and the moats are grown again, until there are none: then the
dual is feasible for the complete graph.
"""

import numpy as np

from sublinear._input.networks.demands import Demands
from sublinear._input.networks.network import Network, network_of
from sublinear._scan.layouts import StripLayout
from sublinear._scan.nearest import nearest_of_many
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run
from sublinear._support.sorted_sets import contained
from sublinear_kernels.forest.dendrogram import lay_out_merges

from .primal_dual import Moats, grow_moats
from .search import components, improve, pruned
from .terminals import Terminals

_NEAR = 8  # edges for each terminal, to begin with
_BATCH = 2**16
_TOLERANCE = 1e-11

Edges = tuple[Indices, Indices, Floats]


def forest_among(
    terminals: Terminals, layout: StripLayout, run: Run
) -> tuple[Indices, Floats, float]:
    """A forest's edges as `(e, 2)` row numbers, their lengths, and a bound on the optimum."""
    demands, m = terminals.demands, len(terminals.ids)
    if m == 0:
        return np.empty((0, 2), np.int64), np.empty(0), 0.0
    network = network_of(m, demands.pairs[:, 0], demands.pairs[:, 1], terminals.lengths)
    network = _with_edges(network, _near_edges(terminals, layout, run))
    while True:
        moats = grow_moats(network, demands.labels, run)
        larger = _with_edges(network, _overlaps(terminals, moats, layout, run))
        if np.array_equal(larger.weights, network.weights):
            break
        network = larger
    edges = improve(network, demands.labels, _or_direct(network, demands, moats.edges), run)
    lengths = network.weights[edges]
    cost = float(lengths.sum())
    lower = min(max(moats.dual * (1 - 2 * _TOLERANCE), terminals.longest), cost)
    ends = np.column_stack([network.tails[edges], network.heads[edges]])
    return demands.terminals[ends], lengths, lower


def _or_direct(network: Network, demands: Demands, edges: Indices) -> Indices:
    """Replace each tree by its pairs' own edges, where that is cheaper, as in high dimensions."""
    m, pairs = network.n, demands.pairs
    own = contained(
        network.tails * m + network.heads, np.sort(pairs.min(axis=1) * m + pairs.max(axis=1))
    )
    direct = pruned(network, demands.labels, np.flatnonzero(own))
    tree = components(network, edges)[network.tails]
    shared, alone = (np.bincount(tree[some], network.weights[some], m) for some in (edges, direct))
    better = (alone < shared)[tree]
    return np.concatenate([edges[~better[edges]], direct[better[direct]]])


def _with_edges(network: Network, edges: Edges) -> Network:
    old = network.tails, network.heads, network.weights
    tails, heads, weights = map(np.concatenate, zip(old, edges, strict=True))
    return network_of(network.n, tails, heads, weights)


def _near_edges(terminals: Terminals, layout: StripLayout, run: Run) -> Edges:
    m = len(terminals.ids)
    shuffled = np.random.default_rng(0).permutation(m)  # so that few targets enter each heap
    shelf = terminals.shelf(terminals.ids[shuffled], layout, run)
    places, gaps = nearest_of_many(shelf, terminals.ids, m, run, _NEAR + 1, 2 * terminals.reach)
    found = places >= 0
    return np.nonzero(found)[0], shuffled[places[found]], gaps[found]


def _one_tree(moats: Moats) -> tuple[Indices, Floats]:
    """The history of merges, continued at no width until one cluster is left."""
    count = len(moats.widths)
    roots = np.flatnonzero(np.bincount(moats.children.ravel(), minlength=count) == 0)
    queue = np.concatenate([roots, np.arange(count, count + len(roots) - 1)])
    children = np.concatenate([moats.children, queue[:-1].reshape(-1, 2)])
    return children, np.concatenate([moats.widths, np.zeros(len(roots) - 1)])


def _overlaps(terminals: Terminals, moats: Moats, layout: StripLayout, run: Run) -> Edges:
    """Pairs that are shorter than the moats between them.

    Two terminals are separated by their moats up to the merge that joins them. At each merge,
    each terminal of the smaller side asks for its worst overlap with the larger side.
    """
    m = len(terminals.ids)
    children, widths = _one_tree(moats)
    sizes, starts = np.empty((2, len(widths)), np.int64)
    depths, deepest = np.empty((2, len(widths)))
    lay_out_merges(children, widths, sizes, starts, depths, deepest)
    at_place = np.argsort(starts[:m])
    ids, depth_at = terminals.ids[at_place], depths[at_place]
    shelf = terminals.shelf(ids, layout, run)
    swapped = sizes[children[:, 0]] > sizes[children[:, 1]]
    small, large = np.where(swapped[:, None], children[:, ::-1], children).T
    offsets = np.cumsum(sizes[small])
    found = []
    for at in range(0, int(offsets[-1]), _BATCH):
        numbers = np.arange(at, min(at + _BATCH, offsets[-1]))
        merge = np.searchsorted(offsets, numbers, "right")
        asker, side = starts[small[merge]] + offsets[merge] - 1 - numbers, large[merge]
        moat = depth_at[asker] + deepest[side] - 2 * depths[m + merge]
        radius = moat * (1 - _TOLERANCE) - 1e-14 * deepest[side]
        asker, side, radius = (array[radius > 0] for array in (asker, side, radius))
        span, handicap = (starts[side], starts[side] + sizes[side]), (deepest[side], depth_at)
        places = shelf.nearest(ids[asker], *span, run, 1, radius, handicap)[0].ravel()
        found.append(np.array([asker[places >= 0], places[places >= 0]]))
    first, second = np.concatenate(found, axis=1)
    lengths = terminals.source.measure((ids[first], ids[second]), run)
    return at_place[first], at_place[second], lengths
