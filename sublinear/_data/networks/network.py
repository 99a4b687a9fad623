"""A weighted graph, checked and brought to one form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sublinear._data.containers.arrays import as_array
from sublinear._data.containers.labelled import aligned
from sublinear._data.containers.libraries import is_graph, is_sparse
from sublinear._data.items.sparse import pads
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear_kernels.structures import adjacency
from sublinear_kernels.structures.adjacency import Adjacency, Edges

from .nodes import Nodes
from .objects import Weight as Weight
from .objects import bad_weight, edges_of, nodes_of

_STEP = 2**19  # entries to work on between two looks at Ctrl-C


@dataclass(frozen=True, eq=False)
class Network:
    """An undirected graph with no self-loops and no parallel edges. Its arrays are read-only."""

    n: int
    tails: Indices  # each edge once, with tail < head
    heads: Indices
    weights: Floats
    indptr: Indices  # each edge in both directions, as compressed rows
    neighbours: Indices
    lengths: Floats
    edge_of: Indices  # the edge of each entry of `neighbours`
    nodes: Nodes

    @property
    def adjacency(self) -> Adjacency:
        """The arrays, as kernels take them."""
        return Adjacency(*(getattr(self, name) for name in Adjacency._fields))


def as_network(X: Any, weight: Weight = "weight") -> Network:
    """Check a graph object, a scipy.sparse matrix or a labelled adjacency frame."""
    if not (weight is None or isinstance(weight, str) or callable(weight)):
        raise TypeError(
            f"weight must be an attribute's name, a function or None, not {weight!r:.80}"
        )
    if is_graph(X):
        nodes = nodes_of(X)
        tails, heads, weights = edges_of(X, nodes, weight)
    else:
        if weight not in ("weight", None):
            raise TypeError(f"weight={weight!r} needs a graph object; a matrix holds its weights")
        nodes, (tails, heads, weights) = _sparse_entries(X) if is_sparse(X) else _frame_entries(X)
        weights = np.ones(len(tails)) if weight is None else weights
    for start, end in _steps(len(weights)):
        part = slice(start, end)
        bad = ~((weights[part] >= 0) & (weights[part] < np.inf)) & (tails[part] != heads[part])
        if bad.any():
            at = start + bad.argmax()
            tail, head = nodes.name([tails[at], heads[at]]).tolist()
            raise bad_weight(tail, head, weights[at].item())
    network = network_of(nodes.n, tails, heads, weights, nodes)
    with np.errstate(over="ignore"):
        if not np.isfinite(4 * network.weights.sum()):
            raise ValueError("the edge weights are too large to add up in float64: scale them down")
    return network


def network_of(n: int, tails: Any, heads: Any, weights: Any, nodes: Nodes | None = None) -> Network:
    """The graph of trusted arrays. The lightest of parallel edges counts, and no self-loop does."""
    entries = Edges(_as(tails, np.int64), _as(heads, np.int64), _as(weights, np.float64))
    kept = _lightest(n, entries)
    del entries
    count = len(kept.tails)
    neighbours, edge_of = np.empty((2, 2 * count), np.int64)
    graph = Adjacency(*kept, np.zeros(n + 1, np.int64), neighbours, np.empty(2 * count), edge_of)
    for start, end in _steps(count):
        adjacency.count_arcs(graph, start, end)
    np.cumsum(graph.indptr, out=graph.indptr)
    for start, end in reversed(_steps(count)):
        adjacency.fill_arcs(graph, start, end)
    for start, end in _steps(2 * count):
        kept.weights.take(edge_of[start:end], out=graph.lengths[start:end], mode="clip")
    arrays = {name: frozen(array) for name, array in graph._asdict().items()}
    return Network(n=n, nodes=nodes or Nodes(n), **arrays)


def _steps(count: int) -> list[tuple[int, int]]:
    return [(start, min(start + _STEP, count)) for start in range(0, count, _STEP)]


def _as(values: Any, dtype: type) -> Any:
    """`frozen`, a step at a time."""
    if (values := np.asarray(values)).dtype != dtype:
        given, values = values, np.empty(len(values), dtype)
        for start, end in _steps(len(values)):
            values[start:end] = given[start:end]
    return frozen(values)


def _lightest(n: int, entries: Edges) -> Edges:
    size = len(entries.tails)
    (first, best), after = np.full((2, n), -1, np.int64), np.empty(size, np.int64)
    for start, end in reversed(_steps(size)):
        adjacency.chain_entries(entries, first, after, start, end)
    kept = Edges(np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size))
    low = count = 0
    while low < n:
        low, count = adjacency.lightest_edges(entries, first, after, best, kept, low, count, _STEP)
    return Edges(*(array[:count] for array in kept))


def _sparse_entries(X: Any) -> tuple[Nodes, Edges]:
    if X.ndim != 2 or X.shape[0] != X.shape[1]:
        raise ValueError(f"a sparse graph must be a square matrix, not of shape {X.shape}")
    entries = X.tocoo(copy=False)
    tails, heads, weights = entries.row, entries.col, entries.data
    if pads(X):
        real = weights != 0
        tails, heads, weights = tails[real], heads[real], weights[real]
    if weights.dtype.kind not in "biuf":
        for at in np.flatnonzero(tails != heads)[:1]:
            raise bad_weight(int(tails[at]), int(heads[at]), weights.item(at))
        weights = np.zeros(len(tails))
    if len(tails) and not all(0 <= end.min() and end.max() < X.shape[0] for end in (tails, heads)):
        raise ValueError(f"the sparse graph has an index outside its shape {X.shape}")
    with np.errstate(over="ignore"):
        return Nodes(X.shape[0]), Edges(tails, heads, _as(weights, np.float64))


def _frame_entries(X: Any) -> tuple[Nodes, Edges]:
    frame, labels = aligned(X, "X")
    if labels is None:
        raise TypeError(
            'metric="shortest_path" needs a weighted scipy.sparse matrix, a graph object or a '
            f"labelled adjacency frame, not {type(X).__name__}; for a dense table of distances "
            'use metric="precomputed"'
        )
    matrix = as_array(frame, "X")
    tails, heads = np.nonzero(matrix)
    return Nodes(len(labels), labels), Edges(tails, heads, matrix[tails, heads].astype(np.float64))
