"""Converts sparse matrices and graph objects to unweighted adjacency lists."""

from array import array
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.libraries import is_instance
from sublinear._data.guesses.switch import guess
from sublinear._data.items.sparse import canonical_csr, checked_csr, stores_padding_zeros
from sublinear._support.arrays import frozen

from .network import network_of
from .nodes import Nodes
from .objects import edges_of


class AdjacencyLists(NamedTuple):
    """Adjacency lists in CSR form. An entry in either direction makes an undirected edge."""

    indptr: NDArray[np.integer]
    indices: NDArray[np.integer]


def neighbour_lists(matrix: Any) -> AdjacencyLists:
    """The non-zero entries of a square sparse matrix, once repeated entries have been added up."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"graph must be a square adjacency matrix, not of shape {matrix.shape}; "
            "for sparse rows, use radius_graph(X, radius)"
        )
    matrix = matrix.T if matrix.format == "csc" else matrix
    if matrix.format == "coo" and matrix.dtype.kind in "iu" and matrix.dtype.itemsize < 4:
        # Conversion to CSR adds up repeated entries, and narrow integers could wrap round to zero.
        matrix = type(matrix)((matrix.data.astype(np.int64), matrix.coords), matrix.shape)
    csr = checked_csr(matrix, "graph")
    if not (csr.data.min(initial=1) > 0):  # an entry is zero, or repeated entries might cancel
        _refuse_stored_distances(matrix)
        csr = canonical_csr(csr)
    return AdjacencyLists(frozen(csr.indptr), frozen(csr.indices))


def object_lists(graph: Any, nodes: Nodes) -> AdjacencyLists:
    """The adjacency lists of a networkx, rustworkx or igraph graph, by node number."""
    if not is_instance(graph, "networkx", "Graph"):
        network = network_of(nodes.n, *edges_of(graph, nodes, weight=None))
        return AdjacencyLists(network.indptr, network.neighbours)
    number_of = nodes.numbers.__getitem__
    indptr = array("q", [0])
    indices = array("q")
    for node in graph:
        indices.extend(map(number_of, graph.adj[node]))
        indptr.append(len(indices))
    return AdjacencyLists(frozen(indptr, np.int64), frozen(indices, np.int64))


@guess
def _refuse_stored_distances(matrix: Any) -> str | None:
    """Whether zeros are stored off the diagonal, and not as the edges removed from 0 and 1."""
    if stores_padding_zeros(matrix):
        return None
    entries = matrix.tocoo(copy=False)
    values = entries.data[entries.row != entries.col]
    if values.all() or (values.max() == 1 and np.isin(values, (0, 1)).all()):
        return None
    return (
        "graph stores zeros off its diagonal, which would be no edges: if it holds distances, use "
        "radius_graph(graph, radius, 'precomputed'), and if not, call graph.eliminate_zeros()"
    )
