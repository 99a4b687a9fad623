"""Validates a weighted graph, and converts it to a `Network`: an edge list with CSR adjacency.

Long loops over the edges run in batches, so that Python can handle Ctrl-C between them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sublinear._data.containers.arrays import as_array
from sublinear._data.containers.labelled import align_by_label
from sublinear._data.containers.libraries import is_graph, is_sparse
from sublinear._data.items.sparse import stores_padding_zeros
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.formatting import shown
from sublinear_kernels.structures import adjacency
from sublinear_kernels.structures.adjacency import Adjacency, Edges

from .nodes import Nodes
from .objects import Weight as Weight
from .objects import bad_weight, edges_of, nodes_of

_BATCH_SIZE = 2**19  # entries to process between two checks for Ctrl-C


@dataclass(frozen=True, eq=False)
class Network:
    """An undirected graph with no self-loops and no parallel edges. Its arrays are read-only."""

    n: int
    tails: Indices  # each edge once, with tail < head
    heads: Indices
    weights: Floats
    indptr: Indices  # CSR row pointers into the arcs; each edge makes one arc in each direction
    neighbours: Indices  # the node that each arc leads to
    lengths: Floats  # each arc's weight
    edge_of: Indices  # each arc's edge
    nodes: Nodes

    @property
    def adjacency(self) -> Adjacency:
        """The arrays, as kernels take them."""
        return Adjacency(*(getattr(self, name) for name in Adjacency._fields))


def as_network(X: Any, weight: Weight = "weight") -> Network:
    """Validate a graph object, a scipy.sparse matrix or a labelled adjacency frame."""
    return checked_network(*read_edges(X, weight))


def read_edges(X: Any, weight: Weight) -> tuple[Nodes, Edges]:
    """The nodes of such a graph, and its edges as stored, parallel ones and self-loops too."""
    if not (weight is None or isinstance(weight, str) or callable(weight)):
        raise TypeError(
            f"weight must be an attribute's name, a function or None, not {shown(weight)}"
        )
    if is_graph(X):
        nodes = nodes_of(X)
        tails, heads, weights = edges_of(X, nodes, weight)
    else:
        if weight not in ("weight", None):
            raise TypeError(f"weight={weight!r} needs a graph object; a matrix holds its weights")
        nodes, (tails, heads, weights) = _sparse_entries(X) if is_sparse(X) else _frame_entries(X)
        if weight is None:
            weights = np.ones(len(tails))
    for start, end in _batches(len(weights)):
        batch = slice(start, end)
        valid = (weights[batch] >= 0) & (weights[batch] < np.inf)
        bad = ~valid & (tails[batch] != heads[batch])  # a self-loop's weight is ignored
        if bad.any():
            edge = start + bad.argmax()
            tail, head = nodes.to_labels([tails[edge], heads[edge]]).tolist()
            raise bad_weight(tail, head, weights[edge].item())
    return nodes, Edges(tails, heads, weights)


def checked_network(nodes: Nodes, entries: Edges) -> Network:
    """`network_of`, if the weights can be added up."""
    network = network_of(nodes.n, *entries, nodes)
    with np.errstate(over="ignore"):
        if not np.isfinite(4 * network.weights.sum()):  # with a safety factor for later sums
            raise ValueError("the edge weights are too large to add up in float64: scale them down")
    return network


def network_of(n: int, tails: Any, heads: Any, weights: Any, nodes: Nodes | None = None) -> Network:
    """Build a network from edge arrays that are known to be valid.

    Self-loops are dropped, and of parallel edges only the lightest is kept.
    """
    entries = Edges(_cast(tails, np.int64), _cast(heads, np.int64), _cast(weights, np.float64))
    edges = _lightest_edges(n, entries)
    del entries  # frees any copies before the arcs are allocated
    n_edges = len(edges.tails)
    neighbours, edge_of = np.empty((2, 2 * n_edges), np.int64)
    graph = Adjacency(
        tails=edges.tails,
        heads=edges.heads,
        weights=edges.weights,
        indptr=np.zeros(n + 1, np.int64),
        neighbours=neighbours,
        lengths=np.empty(2 * n_edges),
        edge_of=edge_of,
    )
    # A counting sort of the arcs by node. Filling backwards moves each entry of `indptr` from the
    # end of its node's arcs to their start.
    for start, end in _batches(n_edges):
        adjacency.count_arcs(graph, start, end)
    np.cumsum(graph.indptr, out=graph.indptr)
    for start, end in reversed(_batches(n_edges)):
        adjacency.fill_arcs(graph, start, end)
    for start, end in _batches(2 * n_edges):  # in its default mode, `take` would buffer `out`
        edges.weights.take(edge_of[start:end], out=graph.lengths[start:end], mode="clip")
    arrays = {name: frozen(array) for name, array in graph._asdict().items()}
    return Network(n=n, nodes=nodes or Nodes(n), **arrays)


def component_labels(n: int, tails: Indices, heads: Indices) -> Indices:
    """For each of `n` nodes, the number of its connected component under these edges."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(tails), bool), (tails, heads)), (n, n))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _batches(count: int) -> list[tuple[int, int]]:
    """The `(start, end)` of each batch of `range(count)`."""
    return [(start, min(start + _BATCH_SIZE, count)) for start in range(0, count, _BATCH_SIZE)]


def _cast(values: Any, dtype: type) -> Any:
    """Like `frozen(values, dtype)`, but it converts one batch at a time."""
    values = np.asarray(values)
    if values.dtype == dtype:
        return frozen(values)
    converted: Any = np.empty(len(values), dtype)
    for start, end in _batches(len(values)):
        converted[start:end] = values[start:end]
    return frozen(converted)


def _lightest_edges(n: int, entries: Edges) -> Edges:
    """The lightest entry between each two distinct nodes, as edges with tail < head.

    The entries are first put in linked lists, one for each lower endpoint. Walking one list then
    finds its parallel entries, since `edge_to[v]` holds the last edge that was kept with head `v`.
    """
    n_entries = len(entries.tails)
    first_entry, edge_to = np.full((2, n), -1, np.int64)
    next_entry = np.empty(n_entries, np.int64)
    for start, end in reversed(_batches(n_entries)):
        adjacency.chain_entries(entries, first_entry, next_entry, start, end)
    kept = Edges(np.empty(n_entries, np.int64), np.empty(n_entries, np.int64), np.empty(n_entries))
    next_node = 0
    n_kept = 0
    while next_node < n:
        next_node, n_kept = adjacency.lightest_edges(
            entries=entries,
            first_entry=first_entry,
            next_entry=next_entry,
            edge_to=edge_to,
            kept=kept,
            low=next_node,
            n_kept=n_kept,
            steps_left=_BATCH_SIZE,
        )
    return Edges(*(array[:n_kept] for array in kept))


def _sparse_entries(X: Any) -> tuple[Nodes, Edges]:
    """The stored entries of a sparse matrix. A zero is an edge of weight 0, except as padding."""
    if X.ndim != 2 or X.shape[0] != X.shape[1]:
        raise ValueError(f"a sparse graph must be a square matrix, not of shape {X.shape}")
    entries = X.tocoo(copy=False)
    kept = entries.data != 0 if stores_padding_zeros(X) else slice(None)
    tails = entries.row[kept]
    heads = entries.col[kept]
    weights = entries.data[kept]
    if weights.dtype.kind not in "biuf":  # not real numbers, which only self-loops may have
        for edge in np.flatnonzero(tails != heads)[:1]:
            raise bad_weight(int(tails[edge]), int(heads[edge]), weights.item(edge))
        weights = np.zeros(len(tails))
    if len(tails) and not all(0 <= ids.min() and ids.max() < X.shape[0] for ids in (tails, heads)):
        raise ValueError(f"the sparse graph has an index outside its shape {X.shape}")
    with np.errstate(over="ignore"):
        return Nodes(X.shape[0]), Edges(tails, heads, _cast(weights, np.float64))


def _frame_entries(X: Any) -> tuple[Nodes, Edges]:
    """The non-zero entries of a square frame whose rows and columns have the same labels."""
    frame, labels = align_by_label(X, "X")
    if labels is None:
        raise TypeError(
            'metric="shortest_path" needs a weighted scipy.sparse matrix, a graph object or a '
            f"labelled adjacency frame, not {type(X).__name__}; for a dense table of distances "
            'use metric="precomputed"'
        )
    matrix = as_array(frame, "X")
    tails, heads = np.nonzero(matrix)
    return Nodes(len(labels), labels), Edges(tails, heads, matrix[tails, heads].astype(np.float64))
