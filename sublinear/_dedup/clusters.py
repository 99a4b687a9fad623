"""The connected components of a corpus's radius graph, within each key if there are keys."""

import numpy as np

from sublinear._data.items.source import Source
from sublinear._data.networks.distances import SparseDistances
from sublinear._data.networks.network import Network
from sublinear._input.duplicates import Corpus
from sublinear._scan.protocols import NO_WITNESSES
from sublinear._support.arrays import Indices
from sublinear._support.run import Run

from .by_key import KeyPartition
from .engines import Task
from .linking import link, link_ranges, merge, roots


def find_clusters(corpus: Corpus, task: Task, run: Run) -> tuple[Indices, bool]:
    """The smallest row in each row's component, and whether that is guaranteed."""
    data = corpus.data
    parents = np.arange(corpus.rows.n)
    certain = True
    if corpus.keys:
        certain = _link_by_key(KeyPartition(corpus, task), parents, task, run)
    elif isinstance(data, Source):
        certain = link(data, task.order, parents, task, run)
    else:  # a path within the radius has only edges within the radius
        assert isinstance(data, Network | SparseDistances)
        network = data if isinstance(data, Network) else data.network
        near = network.weights <= task.radius
        merge(parents, network.tails[near], network.heads[near])
        run.count(len(near))
    return roots(parents, task.order), certain


def _link_by_key(partition: KeyPartition, parents: Indices, task: Task, run: Run) -> bool:
    if len(partition.small_ids):
        scanner = partition.small_key_scanner(task.radius, NO_WITNESSES, run)
        link_ranges(scanner, partition.small_ids, partition.small_starts, parents, run)
    certain = True
    for ids in partition.large_ids:
        if isinstance(partition.data, Network):
            _link_nodes(partition.data, ids, task.radius, parents, run)
        else:
            certain &= link(partition.data, ids, parents, task, run)
    return certain


def _link_nodes(
    network: Network, nodes: Indices, radius: float, parents: Indices, run: Run
) -> None:
    """Merge some nodes of a graph, wherever a path within the radius joins two of them.

    It is enough to test the edges between the Voronoi regions of those nodes (Mehlhorn, 1988).
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    arcs = network.lengths, network.neighbours, network.indptr
    distances, _, nearest = dijkstra(
        csr_array(arcs, (network.n, network.n)),
        indices=nodes,
        limit=radius,
        min_only=True,
        return_predecessors=True,
    )
    near = distances[network.tails] + network.weights + distances[network.heads] <= radius
    merge(parents, nearest[network.tails[near]], nearest[network.heads[near]])
    run.count(len(near))
