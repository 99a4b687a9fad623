"""The connected components of a corpus's radius graph, within each key if there are keys."""

from itertools import product

import numpy as np

from sublinear._data.items.source import Source
from sublinear._data.networks.distances import SparseDistances
from sublinear._data.networks.network import Network
from sublinear._input.duplicates import Corpus
from sublinear._support.arrays import Floats, Indices
from sublinear._support.run import Run
from sublinear_kernels.structures.witnesses import NO_WITNESSES

from .by_key import ItemsByKey
from .engines import Subset, Task
from .linking import link, link_ranges, merge, roots


def find_components(corpus: Corpus, task: Task, run: Run) -> tuple[Indices, bool]:
    """The smallest row in each row's component, and whether that is guaranteed."""
    data = corpus.data
    parents = np.arange(corpus.n_rows)
    certain = True
    if corpus.keys:
        certain = _link_by_key(ItemsByKey(corpus, task, run), parents, task, run)
    elif isinstance(data, Source):
        certain = link(data, Subset.whole(corpus, task, run).ids, parents, task, run)
    else:  # a path within the radius has only edges within the radius
        assert isinstance(data, Network | SparseDistances)
        network = data if isinstance(data, Network) else data.network
        near = network.weights <= task.radius
        merge(parents, network.tails[near], network.heads[near])
        run.count(len(near))
    return roots(parents, task.order), certain


def _link_by_key(by_key: ItemsByKey, parents: Indices, task: Task, run: Run) -> bool:
    if len(by_key.small_ids):
        scanner = by_key.small_key_scanner(task.radius, NO_WITNESSES, run)
        link_ranges(scanner, by_key.small_ids, by_key.small_starts, parents, run)
    certain = True
    for ids in by_key.large_ids:
        if isinstance(by_key.data, Network):
            _link_nodes(by_key.data, ids, task.radius, parents, run)
        else:
            certain &= link(by_key.data, ids, parents, task, run)
    return certain


def _link_nodes(
    network: Network, nodes: Indices, radius: float, parents: Indices, run: Run
) -> None:
    """Merge some nodes of a graph, wherever a path within the radius joins two of them.

    It is enough to test the edges between the Voronoi regions of those nodes (Mehlhorn, 1988).
    That adds up a path from both ends at once, whereas a distance is a sum from either end. Where
    rounding could make them differ, searches from the ends decide.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    graph = csr_array((network.lengths, network.neighbours, network.indptr), (network.n, network.n))

    def nearest_of(sources: Indices) -> tuple[Floats, Indices]:
        run.count(len(network.weights))
        distances, _, nearest = dijkstra(
            graph, indices=sources, limit=radius, min_only=True, return_predecessors=True
        )
        return distances, nearest

    distances, nearest = nearest_of(nodes)
    lengths = distances[network.tails] + network.weights + distances[network.heads]
    ends = nearest[np.array([network.tails, network.heads])]
    sums_are_exact = radius < 2**53 and not (network.weights % 1).any()
    margin = 0.0 if sums_are_exact else radius * network.n * 2.0**-51
    merge(parents, *ends[:, lengths <= radius - margin])
    ends = ends[:, np.abs(lengths - radius) <= margin].astype(np.int64)
    tail_roots, head_roots = (roots(parents, side) for side in ends)
    doubtful = np.array([tail_roots, head_roots])[:, tail_roots != head_roots]
    nodes = nodes[np.isin(roots(parents, nodes), doubtful)]

    # Any two components differ in some bit of their numbers, so one of these searches runs from
    # the one to the other. It merges the second with some component, and each round halves them.
    has_merged = len(nodes) > 0
    while has_merged:
        has_merged = False
        components, codes = np.unique(roots(parents, nodes), return_inverse=True)
        for bit, side in product(range((len(components) - 1).bit_length()), (0, 1)):
            is_source = codes >> bit & 1 == side
            _, nearest = nearest_of(nodes[is_source])
            reached = nodes[~is_source & (nearest[nodes] >= 0)]
            merge(parents, reached, nearest[reached])
            has_merged |= len(reached) > 0
