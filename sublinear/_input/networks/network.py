"""A weighted graph from scipy.sparse or networkx, checked and brought to one form."""

import contextlib
import decimal
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sublinear._input.containers.libraries import is_instance, is_sparse
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear_kernels.structures.adjacency import Adjacency, fill_arcs, lightest_edges

from .nodes import Nodes

Weight = str | Callable[..., Any] | None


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
    """Check a weighted scipy.sparse matrix or networkx graph."""
    if is_sparse(X):
        nodes, tails, heads, weights = _sparse_entries(X)
    elif is_instance(X, "networkx", "Graph"):
        nodes, tails, heads, weights = _networkx_entries(X, weight)
    else:
        raise TypeError(
            'metric="shortest_path" needs a weighted scipy.sparse matrix or a networkx graph, '
            f'not {type(X).__name__}; for a dense table of distances use metric="precomputed"'
        )
    bad = ~((weights >= 0) & (weights < np.inf)) & (tails != heads)
    if bad.any():
        at = bad.argmax()
        tail, head = nodes.name([tails[at], heads[at]]).tolist()
        raise _bad_weight(tail, head, weights[at].item())
    network = network_of(nodes.n, tails, heads, weights, nodes)
    with np.errstate(over="ignore"):
        if not np.isfinite(4 * network.weights.sum()):
            raise ValueError("the edge weights are too large to add up in float64: scale them down")
    return network


def network_of(n: int, tails: Any, heads: Any, weights: Any, nodes: Nodes | None = None) -> Network:
    """The graph of trusted arrays. The lightest of parallel edges counts, and no self-loop does."""
    tails, heads = frozen(tails, np.int64), frozen(heads, np.int64)
    weights = frozen(weights, np.float64)
    first, best = np.full((2, n), -1, np.int64)
    after, kept = np.empty((2, len(tails)), np.int64)
    kept = kept[: lightest_edges(tails, heads, weights, first, after, best, kept)]
    tails, heads, weights = tails[kept], heads[kept], weights[kept]
    tails, heads = frozen(np.minimum(tails, heads)), frozen(np.maximum(tails, heads))
    indptr = np.zeros(n + 1, np.int64)
    neighbours, edge_of = np.empty((2, 2 * len(kept)), np.int64)
    fill_arcs(tails, heads, indptr, neighbours, edge_of)
    graph = Adjacency(tails, heads, weights, indptr, neighbours, weights[edge_of], edge_of)
    arrays = {name: frozen(array) for name, array in graph._asdict().items()}
    return Network(n=n, nodes=nodes or Nodes(n), **arrays)


def _sparse_entries(X: Any) -> tuple[Nodes, Indices, Indices, Floats]:
    if X.ndim != 2 or X.shape[0] != X.shape[1]:
        raise ValueError(f"a sparse graph must be a square matrix, not of shape {X.shape}")
    entries = X.tocoo(copy=False)
    tails, heads, weights = entries.row, entries.col, entries.data
    if X.format == "dia" or (X.format == "bsr" and X.blocksize != (1, 1)):
        real = weights != 0  # these formats pad with zeros
        tails, heads, weights = tails[real], heads[real], weights[real]
    if weights.dtype.kind not in "biuf":
        for at in np.flatnonzero(tails != heads)[:1]:
            raise _bad_weight(int(tails[at]), int(heads[at]), weights.item(at))
        weights = np.zeros(len(tails))
    if len(tails) and not all(0 <= end.min() and end.max() < X.shape[0] for end in (tails, heads)):
        raise ValueError(f"the sparse graph has an index outside its shape {X.shape}")
    with np.errstate(over="ignore"):
        return Nodes(X.shape[0]), tails, heads, weights.astype(np.float64, copy=False)


def _networkx_entries(X: Any, name: Weight) -> tuple[Nodes, Indices, Indices, Floats]:
    place = {label: at for at, label in enumerate(X)}
    tails, heads, weights = [], [], []
    for tail, head, weight in X.edges(data=name, default=1):
        if place[tail] != place[head]:
            tails.append(place[tail])
            heads.append(place[head])
            weights.append(weight if type(weight) is float else _as_float(tail, head, weight))
    ends = np.array([tails, heads], np.int64)
    return Nodes(len(place), place), ends[0], ends[1], np.array(weights, np.float64)


def _as_float(tail: Any, head: Any, weight: Any) -> float:
    if isinstance(weight, int | numbers.Real | decimal.Decimal | np.bool_):
        with contextlib.suppress(OverflowError, ValueError):
            if 0 <= float(weight) < math.inf:
                return float(weight)
    raise _bad_weight(tail, head, weight)


def _bad_weight(tail: Any, head: Any, weight: Any) -> ValueError:
    return ValueError(
        f"the edge ({tail!r}, {head!r}) has weight {weight!r}, "
        "but a weight must be a finite real number that is not negative"
    )
