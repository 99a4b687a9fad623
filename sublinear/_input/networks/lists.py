"""Graphs without weights that list their edges."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._input.items.rows import checked_csr
from sublinear._support.arrays import frozen


class Lists(NamedTuple):
    """Compressed rows. An entry in either direction is an edge."""

    indptr: NDArray[np.integer]
    indices: NDArray[np.integer]


def neighbour_lists(matrix: Any) -> Lists:
    """The non-zero entries of a square sparse matrix."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"graph must be a square adjacency matrix, not of shape {matrix.shape}; "
            "for sparse rows, use radius_graph(X, radius)"
        )
    csr = checked_csr(matrix.T if matrix.format == "csc" else matrix, "graph")
    if np.count_nonzero(csr.data) < len(csr.data):
        csr = csr.copy()
        csr.eliminate_zeros()
    return Lists(frozen(csr.indptr), frozen(csr.indices))


def networkx_lists(graph: Any) -> Lists:
    """The edges of a networkx graph, between the positions of its nodes."""
    from scipy.sparse import csr_array

    number = {node: at for at, node in enumerate(graph)}
    rows = [graph.adj[node] for node in graph]
    indptr = np.cumsum([0, *map(len, rows)])
    columns = np.fromiter((number[node] for row in rows for node in row), np.int64, indptr[-1])
    entries = np.ones(len(columns), bool), columns, indptr
    return neighbour_lists(csr_array(entries, (len(rows), len(rows))))
