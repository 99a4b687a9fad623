"""Graphs that list their neighbours: adjacency lists, and sparse matrices of distances.

A pair that such a matrix does not store is beyond any radius.
"""

from array import array
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.frames import is_instance, is_sparse
from sublinear._data.guessing import guess, refuse_if_guessing, suspicion
from sublinear._data.items.mistakes import refuse_similarities
from sublinear._data.items.precomputed import check_non_negative
from sublinear._data.items.rows import canonical_csr, checked_csr, stores_padding_zeros
from sublinear._support.arrays import frozen

from .network import Network, as_network, edges_of, network_of, nodes_of
from .nodes import Nodes

_DIAGONAL_SAMPLE = 256  # rows whose diagonal entry is checked for signs of a similarity matrix


class AdjacencyLists(NamedTuple):
    """Adjacency lists in CSR form. An entry in either direction makes an undirected edge."""

    indptr: NDArray[np.integer]
    indices: NDArray[np.integer]


def as_lists(graph: Any) -> tuple[AdjacencyLists, Nodes]:
    """Validate a sparse adjacency matrix, or a graph of networkx, rustworkx or igraph."""
    if is_sparse(graph):
        return _matrix_lists(graph), Nodes(graph.shape[0])
    nodes = nodes_of(graph)
    if not is_instance(graph, "networkx", "Graph"):
        network = network_of(nodes.n, *edges_of(graph, nodes, weight=None))
        return AdjacencyLists(network.indptr, network.neighbours), nodes
    number_of = nodes.numbers.__getitem__  # reading the lists themselves gains 1.8 times
    indptr = array("q", [0])
    indices = array("q")
    for node in graph:
        indices.extend(map(number_of, graph.adj[node]))
        indptr.append(len(indices))
    return AdjacencyLists(frozen(indptr, np.int64), frozen(indices, np.int64)), nodes


def _matrix_lists(matrix: Any) -> AdjacencyLists:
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


@guess
def _refuse_stored_distances(matrix: Any) -> None:
    """Whether zeros are stored off the diagonal, and not as the edges removed from 0 and 1."""
    if stores_padding_zeros(matrix):
        return
    entries = matrix.tocoo(copy=False)
    values = entries.data[entries.row != entries.col]
    if values.all() or (values.max() == 1 and np.isin(values, (0, 1)).all()):
        return
    raise suspicion(
        "graph stores zeros off its diagonal, which would be no edges: if it holds distances, use "
        "radius_graph(graph, radius, 'precomputed'), and if not, call graph.eliminate_zeros()"
    )


@dataclass(frozen=True, eq=False)
class SparseDistances:
    """Each stored distance is an edge of `network`. Longer paths do not count as distances."""

    network: Network

    def subset(self, is_kept: NDArray[np.bool_]) -> "SparseDistances":
        """Only the distances of the network's edges that this mask selects."""
        network = self.network
        edges = network.tails[is_kept], network.heads[is_kept], network.weights[is_kept]
        return SparseDistances(network_of(network.n, *edges))

    def within(self, radius: float) -> AdjacencyLists:
        """The adjacency lists of the pairs that are at most `radius` apart."""
        near = self.network.lengths <= radius
        indptr = np.concatenate([[0], np.cumsum(near)])[self.network.indptr]
        return AdjacencyLists(frozen(indptr), frozen(self.network.neighbours[near]))


def distance_network(X: Any) -> Network:
    """Validate a square sparse matrix. If it stores `X[i, j]` and `X[j, i]`, the smaller counts."""
    if X.ndim != 2 or X.shape[0] != X.shape[1]:
        raise ValueError(f"X must be a square matrix of distances, not of shape {X.shape}")
    csr = distance_csr(X, "X")
    refuse_similarities(csr[:_DIAGONAL_SAMPLE].diagonal(), csr.data)
    return as_network(csr)


def distance_csr(matrix: Any, name: str) -> Any:
    """Validate sparse distances of any shape, as a canonical CSR array with its stored zeros."""
    csr = canonical_csr(checked_csr(matrix, name), keep_zeros=not stores_padding_zeros(matrix))
    may_repeat = matrix.format in ("coo", "csr", "csc")
    if may_repeat and np.count_nonzero(matrix.data[: matrix.nnz]) > np.count_nonzero(csr.data):
        refuse_if_guessing(
            f"{name} stores a pair more than once, and its distances would add up: list each pair "
            "once, or at most once in each direction"
        )
    check_non_negative(csr, name)
    if csr.data.min(initial=0) < 0:  # negative only by rounding
        csr = type(csr)((np.maximum(csr.data, 0), csr.indices, csr.indptr), csr.shape)
    return csr
