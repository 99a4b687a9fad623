"""Input validation for the MIS calls: their graphs, what pickles of those hold, and their orders.

A pickle holds plain values under a version, and no private class. A change to those values takes a
new version, and a step that brings the older ones up to it.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from sublinear._data.containers.frames import is_graph, is_sparse
from sublinear._data.containers.labelled import align_by_label
from sublinear._data.guessing import guessing
from sublinear._data.items.functions import Batched, PythonFunction, adjacency_function
from sublinear._data.items.metrics import ADJACENCY, METRICS, USER_METRIC
from sublinear._data.items.precomputed import adjacency_matrix
from sublinear._data.items.source import Source, as_source
from sublinear._data.networks.lists import AdjacencyLists, SparseDistances, as_lists
from sublinear._data.networks.network import Network, Weight, network_of
from sublinear._data.networks.nodes import Nodes, as_permutation
from sublinear._storage.concatenated import ConcatenatedRows
from sublinear._storage.detect import as_stored, is_stored
from sublinear._storage.stored import StoredRows
from sublinear._support import public
from sublinear._support.arrays import Indices, frozen
from sublinear._support.checks import integer, memory_size
from sublinear._support.permutations import Order, random_order
from sublinear._support.run import Run
from sublinear_kernels.distance import spaces

from .data import Input, Items, Keep, MetricLike, RadiusLike, Vertices, as_input
from .duplicates import order_to_keep

VERSION = 2

GraphData = Source | StoredRows | Network | AdjacencyLists | SparseDistances

_METRICS = METRICS | {"given": USER_METRIC, "adjacency": ADJACENCY}

# For each kind of space: its class, and the keys under which its attributes are stored.
_SPACES: dict[str, tuple[Any, list[str]]] = {
    "dense": (spaces.Dense, ["left"]),
    "bits": (spaces.Bits, ["left", "width"]),
    "sparse": (spaces.SparseRows, ["indptr", "indices", "data", "width"]),
    "table": (spaces.Precomputed, ["values", "n", "condensed", "against"]),
    "compiled metric": (spaces.JittedMetric, ["function", "rows", "against"]),
    "compiled adjacency": (spaces.JittedAdjacency, ["function", "args"]),
    "function": (PythonFunction, ["function", "items", "args", "batched", "against", "doubted"]),
}
# The keys whose attributes have other names.
_RENAMED = {"left": "query_rows", "against": "n_reference", "doubted": "similarity_checked"}

_MAX_VERTICES = 2**48


def check_version(saved: dict[str, Any]) -> None:
    """Refuse what a later release wrote."""
    if saved.get("version", 1) > VERSION:
        raise ValueError(
            f"this pickle has version {saved['version']}, and this release reads up to {VERSION}: "
            "upgrade sublinear-graph"
        )


def _pack(data: GraphData) -> dict[str, Any]:
    """A graph's data as a dictionary, whose "kind" says what the other entries are."""
    if isinstance(data, AdjacencyLists):
        return {"kind": "lists", "indptr": data.indptr, "indices": data.indices}
    if isinstance(data, Network):
        return {"kind": "network", "edges": (data.tails, data.heads, data.weights)}
    if isinstance(data, SparseDistances):
        return _pack(data.network) | {"kind": "distances"}
    if not isinstance(data, Source):
        return {"kind": "stored", "metric": data.metric.name, "array": data.array}
    kind = next(name for name, (known, _) in _SPACES.items() if type(data.space) is known)
    _, keys = _SPACES[kind]
    fields = {key: getattr(data.space, _RENAMED.get(key, key)) for key in keys}
    return {"kind": kind, "metric": data.metric.name, "fields": fields}


def _unpack(packed: dict[str, Any], nodes: Nodes) -> GraphData:
    """The inverse of `_pack`."""
    kind = packed["kind"]
    if kind == "lists":
        return AdjacencyLists(frozen(packed["indptr"]), frozen(packed["indices"]))
    if kind in ("network", "distances"):
        tails, heads, weights = packed["edges"]
        network = network_of(nodes.n, tails, heads, weights, nodes)
        return network if kind == "network" else SparseDistances(network)
    if kind == "stored":
        read: Any = as_stored if is_stored(packed["array"], packed["metric"]) else as_source
        return read(packed["array"], packed["metric"])
    metric = _METRICS[packed["metric"]]
    space_class, _ = _SPACES[kind]
    fields = {_RENAMED.get(key, key): value for key, value in packed["fields"].items()}
    for name, value in fields.items():
        # A user's compiled function may have a signature that takes only writable arrays.
        if isinstance(value, np.ndarray) and kind != "compiled metric":
            fields[name] = frozen(value)
    if "query_rows" in fields:
        fields["db_rows"] = fields["query_rows"]
    if kind != "function":
        fields["metric"] = metric.formula
    return Source(nodes.n, metric, space_class(**fields))


@public
class Graph:
    """A graph whose edges are evaluated on demand, and never stored.

    Make one with `radius_graph` or `implicit_graph`, and pass it to `estimate_mis`, `greedy_mis` or
    `MISOracle`.

    Attributes
    ----------
    n : int
        The number of vertices.

    Examples
    --------
    >>> import sublinear as sl
    >>> sl.radius_graph([0.0, 0.1, 5.0], 0.5)
    Graph(n=3, radius=0.5)
    """

    def __init__(self, data: GraphData, radius: float, nodes: Nodes, memory: Any = None) -> None:
        self._data = data
        self._radius = radius
        self._nodes = nodes
        self._memory = memory_size(memory)

    @property
    def n(self) -> int:
        """The number of vertices."""
        return self._nodes.n

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            "data": _pack(self._data),
            "radius": self._radius,
            "n": self.n,
            "labels": self._nodes.labels,
            "aliases": self._nodes.aliases,
            "memory": self._memory,
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        check_version(saved)
        self._nodes = Nodes(saved["n"], saved["labels"], saved.get("aliases"))
        self._data = _unpack(saved["data"], self._nodes)
        self._radius = saved["radius"]
        self._memory = saved["memory"]

    def __repr__(self) -> str:
        return f"Graph(n={self.n:,}, radius={self._radius:g})"


GraphLike: TypeAlias = Graph | Items
"""`graph`: a `Graph`, a dense or sparse adjacency matrix, or another library's graph."""


@public
def radius_graph(
    X: Items,
    radius: RadiusLike,
    metric: MetricLike | None = None,
    *,
    batched: Batched = False,
    weight: Weight = "weight",
    memory: int | str | None = None,
    check: bool = True,
) -> Graph:
    """The graph in which two items are adjacent if their distance is at most `radius`.

    The graph refers to `X`, which must not change while the graph is in use.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame, FileRows, sequence or graph
        The n items, one a row. They may be a memory map or a chunked array, a matrix of distances
        for "precomputed", or the nodes of a weighted graph.
    radius : float or timedelta
        The largest distance at which two items are adjacent. It is a distance, not a similarity: a
        cosine similarity of 0.9 is a radius of 0.1. For a column of times, it is a timedelta.
    metric : str or callable, optional
        A function ``metric(a, b)``, or a name: "euclidean", "manhattan", "chebyshev", "cosine",
        "angular", "hamming", "jaccard", "weighted_jaccard", "bit_hamming", "bit_jaccard",
        "haversine", "great_circle", "precomputed" or "shortest_path". By default, "euclidean" for
        coordinates, "jaccard" for `shingles`, and "shortest_path" for a graph object.
    batched : bool or "cdist", default=False
        Whether a callable `metric` takes two batches of items. With True it returns a distance for
        each position, and with "cdist" the matrix of all their distances.
    weight : str, callable or None, default="weight"
        A graph object's edge lengths: an attribute, a function of an edge, or None to count edges.
    memory : int or str, default="256 MiB"
        The working memory for stored rows, in bytes or as text such as "2 GB".
    check : bool, default=True
        Whether to refuse input that looks like a mistake. With False, it is read literally.

    Returns
    -------
    graph : Graph
        Its vertices are the row numbers of `X`, or the node labels of a graph object.

    Examples
    --------
    >>> import sublinear as sl
    >>> graph = sl.radius_graph([[0, 0], [0, 1], [5, 5]], radius=1.5)
    >>> sl.greedy_mis(graph, order=[0, 1, 2])
    array([0, 2])
    """
    with guessing(check, radius):
        given = as_input(X, metric, "mis", radius=radius, batched=batched, weight=weight)
    return graph_of(given, memory)


def graph_of(given: Input, memory: Any) -> Graph:
    """The radius graph of checked data."""
    data = given.data.X if isinstance(given.data, ConcatenatedRows) else given.data
    return Graph(data, given.radius.value, given.rows, memory)


@public
def implicit_graph(
    n: int, adjacent: Callable[..., Any], args: tuple[Any, ...] = (), *, batched: Batched = False
) -> Graph:
    """The graph on ``range(n)`` whose edges a function defines.

    Parameters
    ----------
    n : int
        The number of vertices.
    adjacent : callable
        ``adjacent(i, j, *args)`` is true if there is an edge. It must be symmetric. If Numba has
        compiled it, it runs inside the kernels, on all threads.
    args : tuple, default=()
        Further arguments of `adjacent`.
    batched : bool or "cdist", default=False
        Whether `adjacent` takes two arrays of vertices. With True it returns a truth value for each
        position, and with "cdist" the matrix of all their pairs.

    Returns
    -------
    graph : Graph
        Self-loops are ignored.

    Examples
    --------
    >>> import sublinear as sl
    >>> path = sl.implicit_graph(5, lambda i, j: abs(i - j) == 1)
    >>> sl.greedy_mis(path, order=[0, 1, 2, 3, 4])
    array([0, 2, 4])
    """
    n = integer(n, "n", minimum=0)
    if n > _MAX_VERTICES:
        raise ValueError(f"n must be at most 2**48, as its order is held in memory, not {n:.3g}")
    source = Source(n, ADJACENCY, adjacency_function(adjacent, args, batched))
    return Graph(source, 0.0, Nodes(n))


def as_graph(graph: Any) -> Graph:
    """Validate a `GraphLike`."""
    if isinstance(graph, Graph):
        return graph
    if is_graph(graph) or is_sparse(graph):
        lists, nodes = as_lists(graph)
        return Graph(lists, 0.0, nodes)
    matrix, labels = align_by_label(graph, "graph")
    space = adjacency_matrix(matrix)
    return Graph(Source(space.n, ADJACENCY, space), 0.0, Nodes(space.n, aliases=labels))


def order_or_keep(
    graph: Graph, order: Vertices | None, keep: Keep | None, rng: np.random.Generator, run: Run
) -> Indices:
    """The caller's order, or else the one that `deduplicate` takes for this `keep`, or for none."""
    if order is None:
        return order_to_keep("first" if keep is None else keep, graph._nodes, rng, run)[:]
    if keep is not None:
        raise ValueError("order and keep both set the order of the rows; give only one")
    return order_for(graph, order, rng, run)[:]


def order_for(graph: Graph, order: Vertices | None, rng: np.random.Generator, run: Run) -> Order:
    """The order in vertex numbers: the caller's, or else a random one."""
    if order is None:
        return random_order(graph.n, rng, run)
    if isinstance(order, set | frozenset):
        raise TypeError("order must be a sequence, but a set has no order")
    if isinstance(order, Iterator):  # which may be endless
        order = list(islice(order, graph.n + 1))
    nodes = graph._nodes
    if nodes.labels or nodes.aliases or nodes.index is not None:
        order = nodes.to_ids(order, "order")
    return Order(as_permutation(order, graph.n))
