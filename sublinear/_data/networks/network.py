"""Reads a weighted graph, from a matrix or from networkx, rustworkx or igraph, as a `Network`.

Long loops over the edges run in batches, so that Python can handle Ctrl-C between them.
"""

import contextlib
import decimal
import inspect
import math
import numbers
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import as_array
from sublinear._data.containers.frames import is_graph, is_instance, is_sparse
from sublinear._data.containers.labelled import align_by_label
from sublinear._data.guessing import refuse_if_guessing
from sublinear._data.items.rows import stores_padding_zeros
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.checks import shown
from sublinear_kernels.structures import adjacency, union_find
from sublinear_kernels.structures.adjacency import Adjacency, Edges

from .nodes import Nodes

_BATCH_SIZE = 2**19  # entries to process between two checks for Ctrl-C

Weight = str | Callable[..., Any] | None

_MISSING = object()  # the weight of an edge that lacks the attribute
_LEFT_OUT = object()  # the weight of an edge for which a function returns None
_NUMBERS = int | numbers.Real | decimal.Decimal | np.bool_
_ATTRIBUTE_SAMPLE = 1000  # edges that are searched for attributes to suggest in a message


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

    @cached_property
    def adjacency(self) -> Adjacency:
        """The arrays, as kernels take them."""
        return Adjacency(*(getattr(self, name) for name in Adjacency._fields))


def as_network(X: Any) -> Network:
    """Validate a graph object, a scipy.sparse matrix or a labelled adjacency frame."""
    return read_network(X, "weight")[0]


def read_network(X: Any, weight: Weight) -> tuple[Network, Edges]:
    """`as_network`, and the edges as they are stored, with parallel ones and self-loops."""
    if not (weight is None or isinstance(weight, str) or callable(weight)):
        raise TypeError(
            f"weight must be an attribute's name, a function or None, not {shown(weight)}"
        )
    if is_graph(X):
        nodes = nodes_of(X)
        entries = edges_of(X, nodes, weight)
    elif weight in ("weight", None):
        nodes, entries = _sparse_entries(X) if is_sparse(X) else _frame_entries(X)
        if weight is None:
            entries = entries._replace(weights=np.ones(len(entries.tails)))
    else:
        raise TypeError(f"weight={weight!r} needs a graph object; a matrix holds its weights")
    for start, end in _batches(len(entries.tails)):
        tails, heads, weights = (column[start:end] for column in entries)
        is_valid = (weights >= 0) & (weights < np.inf)
        for edge in np.flatnonzero(~is_valid & (tails != heads))[:1]:  # a self-loop's is ignored
            tail, head = nodes.to_labels([tails[edge], heads[edge]]).tolist()
            raise _bad_weight(tail, head, weights[edge].item())
    network = network_of(nodes.n, *entries, nodes)
    with np.errstate(over="ignore"):
        if not np.isfinite(4 * network.weights.sum()):  # with a safety factor for later sums
            raise ValueError("the edge weights are too large to add up in float64: scale them down")
    return network, entries


def network_of(n: int, tails: Any, heads: Any, weights: Any, nodes: Nodes | None = None) -> Network:
    """The network of valid edges, without self-loops, and with the lightest of parallel edges."""
    entries = Edges(_cast(tails, np.int64), _cast(heads, np.int64), _cast(weights, np.float64))
    edges = _lightest_edges(n, entries)
    del entries  # frees any copies before the arcs are allocated
    n_edges = len(edges.tails)
    indptr = np.zeros(n + 1, np.int64)
    neighbours, edge_of = np.empty((2, 2 * n_edges), np.int64)
    lengths = np.empty(2 * n_edges)
    graph = Adjacency(*edges, indptr, neighbours, lengths, edge_of)
    # A counting sort of the arcs by node. Filling backwards moves each entry of `indptr` from the
    # end of its node's arcs to their start.
    for start, end in _batches(n_edges):
        adjacency.count_arcs(graph, start, end)
    np.cumsum(indptr, out=indptr)
    for start, end in reversed(_batches(n_edges)):
        adjacency.fill_arcs(graph, start, end)
    for start, end in _batches(2 * n_edges):  # in its default mode, `take` would buffer `out`
        edges.weights.take(edge_of[start:end], out=lengths[start:end], mode="clip")
    arrays = {name: frozen(array) for name, array in graph._asdict().items()}
    return Network(n=n, nodes=nodes or Nodes(n), **arrays)


def merge(parents: Indices, first: Indices, second: Indices) -> None:
    """In a union-find structure, merge the sets of `first[k]` and `second[k]`, for each `k`."""
    union_find.union_pairs(parents, frozen(first, np.int64), frozen(second, np.int64))


def roots(parents: Indices, elements: Indices) -> Indices:
    """The smallest element in the set of each of these."""
    found = np.empty(len(elements), np.int64)
    union_find.find_all(parents, frozen(elements), found)
    return found


def component_labels(n: int, tails: Indices, heads: Indices) -> Indices:
    """For each of `n` nodes, the number of its connected component under these edges."""
    parents = np.arange(n)
    merge(parents, tails, heads)
    root_of = roots(parents, np.arange(n))
    return (np.cumsum(root_of == np.arange(n)) - 1)[root_of]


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

    The entries are put in a linked list for each lower endpoint, which has all parallel ones.
    """
    n_entries = len(entries.tails)
    first_entry, edge_to = np.full((2, n), -1, np.int64)
    next_entry = np.empty(n_entries, np.int64)
    for start, end in reversed(_batches(n_entries)):
        adjacency.chain_entries(entries, first_entry, next_entry, start, end)
    kept = Edges(np.empty(n_entries, np.int64), np.empty(n_entries, np.int64), np.empty(n_entries))
    low = 0
    n_kept = 0
    while low < n:
        low, n_kept = adjacency.lightest_edges(
            entries, first_entry, next_entry, edge_to, kept, low, n_kept, steps_left=_BATCH_SIZE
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
            raise _bad_weight(int(tails[edge]), int(heads[edge]), weights.item(edge))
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


def nodes_of(graph: Any) -> Nodes:
    """The nodes, under the library's own labels. igraph's vertex names become aliases."""
    if is_instance(graph, "networkx", "Graph"):
        return Nodes(len(graph), graph)
    if is_instance(graph, "igraph", "Graph"):
        named = "name" in graph.vs.attributes()
        return Nodes(graph.vcount(), aliases=graph.vs["name"] if named else None)
    labels = list(graph.node_indices())  # in rustworkx, removed nodes leave unused indices
    has_unused_indices = labels and labels[-1] >= len(labels)
    return Nodes(len(labels), labels if has_unused_indices else None)


def edges_of(graph: Any, nodes: Nodes, weight: Weight) -> Edges:
    """The edges between node numbers, in the library's order. A missing weight counts as 1.

    An edge that a function leaves out becomes a self-loop, and self-loops have weight 0.
    """
    number_of = range(nodes.n) if nodes.labels is None else nodes.numbers
    tails = array("q")
    heads = array("q")
    weights = array("d")
    n_missing = 0
    for tail, head, value in _weighted_edges(graph, weight):
        tail_id = number_of[tail]
        head_id = number_of[head]
        if tail_id == head_id or value is _LEFT_OUT:
            head_id = tail_id
            value = 0.0
        elif value is _MISSING:
            value = 1.0
            n_missing += 1
        tails.append(tail_id)
        heads.append(head_id)
        is_valid_float = type(value) is float and 0 <= value < math.inf  # the fast path
        weights.append(value if is_valid_float else _checked_weight(tail, head, value))
    edges = Edges(np.asarray(tails), np.asarray(heads), np.asarray(weights))
    if n_missing:
        _report_missing_weights(graph, weight, n_missing, int((edges.tails != edges.heads).sum()))
    return edges


def edge_ends(graph: Any, nodes: Nodes) -> list[tuple[Any, Any]]:
    """The ends of each edge of the graph `existing`, by the labels that `nodes` has for them."""
    own = nodes_of(graph)
    ends = [(tail, head) for tail, head, _ in _edges_with_data(graph)]
    if own.aliases:
        return [(own.aliases[tail], own.aliases[head]) for tail, head in ends]
    if own.n != nodes.n and not is_instance(graph, "networkx", "Graph"):
        raise ValueError(
            f"existing has {own.n:,} nodes, and X has {nodes.n:,}, so they may be numbered "
            "differently: give the links as pairs of the nodes of X"
        )
    return ends


def edge_keys(graph: Any, positions: Indices) -> NDArray[Any] | None:
    """What tells these of the `edges_of` a graph from parallel ones: keys, or edge indices."""
    if is_instance(graph, "networkx", "MultiGraph"):
        keys = [key for _, _, key in graph.edges(keys=True)]
        return Nodes(len(keys), keys).to_labels(positions)  # integers if all are, as for labels
    if is_instance(graph, "networkx", "Graph") or not is_graph(graph):
        return None
    if is_instance(graph, "igraph", "Graph"):
        return positions
    return np.array(graph.edge_indices(), np.int64)[positions]


def _bad_weight(tail: Any, head: Any, weight: Any) -> ValueError:
    fix = ": convert it, or pass a function as weight=" if isinstance(weight, str) else ""
    return ValueError(
        f"the edge ({tail!r}, {head!r}) has weight {shown(weight)}, "
        f"but a weight must be a finite real number that is not negative{fix}"
    )


def _edges_with_data(graph: Any) -> Iterable[tuple[Any, Any, Any]]:
    """Each edge as `(tail, head, data)`, with its attributes or its rustworkx payload."""
    if is_instance(graph, "networkx", "Graph"):
        return iter(graph.edges(data=True))
    if is_instance(graph, "igraph", "Graph"):
        return ((*edge.tuple, edge.attributes()) for edge in graph.es)
    return graph.weighted_edge_list()


def _weighted_edges(graph: Any, weight: Weight) -> Iterable[tuple[Any, Any, Any]]:
    """Each edge as `(tail, head, weight)`. The weight is not yet checked, and may be `_MISSING`."""
    if callable(weight):
        return _weighted_by_function(graph, weight)
    if is_instance(graph, "igraph", "Graph"):
        values = graph.es[weight] if weight in graph.es.attributes() else repeat(None)
        default = 1.0 if weight is None else _MISSING
        edges = zip(graph.get_edgelist(), values, strict=False)
        return ((tail, head, default if value is None else value) for (tail, head), value in edges)
    if weight is None:
        return ((tail, head, 1.0) for tail, head, _ in _edges_with_data(graph))
    if is_instance(graph, "networkx", "Graph"):
        return graph.edges(data=weight, default=_MISSING)
    return (
        (tail, head, _payload_weight(data, weight)) for tail, head, data in _edges_with_data(graph)
    )


def _payload_weight(data: Any, name: str) -> Any:
    """The key or attribute `name` of a rustworkx payload. A bare number counts as its "weight"."""
    if isinstance(data, float | _NUMBERS) or getattr(data, "shape", None) == ():
        return data if name == "weight" else _MISSING
    return data.get(name, _MISSING) if isinstance(data, Mapping) else getattr(data, name, _MISSING)


def _weighted_by_function(graph: Any, weight: Callable[..., Any]) -> Iterator[tuple[Any, Any, Any]]:
    """The function takes `(u, v, data)`, as in networkx, or only `data`, as in rustworkx."""
    try:
        inspect.signature(weight).bind(None)
        takes_ends = False
    except (TypeError, ValueError) as error:  # ValueError: a builtin without a signature
        takes_ends = isinstance(error, TypeError)
    for tail, head, data in _edges_with_data(graph):
        value = weight(tail, head, data) if takes_ends else weight(data)
        yield tail, head, _LEFT_OUT if value is None else value


def _checked_weight(tail: Any, head: Any, weight: Any) -> float:
    weight = _scalar(weight)
    if isinstance(weight, _NUMBERS):
        with contextlib.suppress(OverflowError, ValueError):
            if 0 <= float(weight) < math.inf:
                return float(weight)
    raise _bad_weight(tail, head, weight)


def _scalar(value: Any) -> Any:
    """The number in a zero-dimensional array or tensor. Anything else is returned unchanged."""
    return value.item() if getattr(value, "shape", None) == () else value


def _report_missing_weights(graph: Any, name: Weight, n_missing: int, n_edges: int) -> None:
    """Refuse edges that lack the attribute `name`, unless the graph is unweighted."""
    candidates = ", ".join(map(repr, _numeric_attributes(graph)))
    if n_missing == n_edges and name != "weight":
        raise ValueError(
            f"no edge has the attribute {name!r}; the numeric ones are: {candidates or 'none'}"
        )
    if n_missing < n_edges:
        refuse_if_guessing(
            f"{n_missing:,} of the graph's {n_edges:,} edges have no {name!r}, and would count as "
            "1: give each edge one, or pass a function as weight="
        )
    elif candidates:
        refuse_if_guessing(
            f"the graph's edges have no 'weight', so each would count as 1, but they have "
            f"{candidates}: name the length with weight=, or pass weight=None to count edges"
        )


def _numeric_attributes(graph: Any) -> list[Any]:
    """The names of the edge attributes that could be weights, in order of first appearance."""
    if is_instance(graph, "igraph", "Graph") and not graph.es.attributes():
        return []
    records = filter(None, (_attributes(data) for _, _, data in _edges_with_data(graph)))
    items = chain.from_iterable(record.items() for record in islice(records, _ATTRIBUTE_SAMPLE))
    return list(dict.fromkeys(name for name, value in items if _is_numeric(value)))


def _attributes(data: Any) -> Mapping[Any, Any]:
    """An edge's data by name. The items of a plain tuple or list are named by their positions."""
    if isinstance(data, Mapping):
        return data
    if names := getattr(data, "_fields", None) or getattr(data, "__slots__", None):
        return {name: getattr(data, name, None) for name in names}
    if isinstance(data, tuple | list):
        return {f"data[{i}]": value for i, value in enumerate(data)}
    return getattr(data, "__dict__", {})


def _is_numeric(value: Any) -> bool:
    """Whether this is a number, or text such as "12.5", as lengths read from GraphML often are."""
    value = _scalar(value)
    if isinstance(value, str):
        return bool(re.fullmatch(r"\d+\.\d+", value))
    return isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool)
