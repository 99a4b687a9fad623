"""Graphs without weights that list their edges."""

from array import array
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.libraries import is_instance
from sublinear._data.items.sparse import checked_csr, pads, summed
from sublinear._support.arrays import frozen
from sublinear._support.warning import warn

from .network import network_of
from .nodes import Nodes
from .objects import edges_of


class Lists(NamedTuple):
    """Compressed rows. An entry in either direction is an edge."""

    indptr: NDArray[np.integer]
    indices: NDArray[np.integer]


def neighbour_lists(matrix: Any) -> Lists:
    """The non-zero entries of a square sparse matrix. Repeated entries are added up."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"graph must be a square adjacency matrix, not of shape {matrix.shape}; "
            "for sparse rows, use radius_graph(X, radius)"
        )
    matrix = matrix.T if matrix.format == "csc" else matrix
    if matrix.format == "coo" and matrix.dtype.kind in "iu" and matrix.dtype.itemsize < 4:
        matrix = type(matrix)(
            (matrix.data.astype(np.int64), matrix.coords), matrix.shape
        )  # or sums wrap
    csr = checked_csr(matrix, "graph")
    if not (csr.data.min(initial=1) > 0):  # else nothing is zero, and nothing cancels
        _doubt_zeros(matrix)
        csr = summed(csr)
    return Lists(frozen(csr.indptr), frozen(csr.indices))


def object_lists(graph: Any, nodes: Nodes) -> Lists:
    """The edges of a graph object, between the numbers of its nodes."""
    if not is_instance(graph, "networkx", "Graph"):
        network = network_of(nodes.n, *edges_of(graph, nodes, None))
        return Lists(network.indptr, network.neighbours)
    number, indptr, columns = nodes.numbers.__getitem__, array("q", [0]), array("q")
    for node in graph:
        columns.extend(map(number, graph.adj[node]))
        indptr.append(len(columns))
    return Lists(frozen(indptr, np.int64), frozen(columns, np.int64))


def _doubt_zeros(matrix: Any) -> None:
    if pads(matrix) or (matrix.format in ("csr", "coo") and matrix.data.all()):
        return
    entries = matrix.tocoo(copy=False)
    if count := np.count_nonzero((entries.data == 0) & (entries.row != entries.col)):
        warn(
            f"graph stores {count:,} zeros off its diagonal, which are no edges. If it holds "
            "distances, use radius_graph(graph, radius, 'precomputed'); if not, call "
            "graph.eliminate_zeros()"
        )
