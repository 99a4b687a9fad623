"""Every kind of graph that the MIS calls take, and the engine that serves each."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ._checks import Floats, Indices, is_instance, is_sparse, non_negative, whole
from ._engine import Engine
from ._functions import adjacency_function
from ._list_engine import ListEngine, neighbour_lists
from ._metrics import ADJACENCY
from ._network import Network, as_network
from ._nodes import Nodes
from ._path_engine import PathEngine
from ._run import Run
from ._scan_engine import ScanEngine
from ._shelf import MOST_RADII, Scanner
from ._source import Source, as_source
from ._stored import DEFAULT_MEMORY, Stored, as_stored, is_stored, memory_size
from ._stream import StreamScanner
from ._tables import adjacency_table
from ._tuning import choose_layout


class Graph:
    """A graph on `n` vertices that is never built. Pass it to the MIS calls."""

    def __init__(self, data: Any, radius: float, nodes: Nodes, memory: Any = None) -> None:
        self._data, self._radius, self._nodes = data, radius, nodes
        self._memory = memory_size(memory)

    @property
    def n(self) -> int:
        """The number of vertices."""
        return self._nodes.n

    def __repr__(self) -> str:
        return f"Graph(n={self.n:,}, radius={self._radius:g})"


def radius_graph(
    X: Any,
    radius: float,
    metric: str | Callable[..., Any] = "euclidean",
    *,
    batched: bool = False,
    memory: int | str | None = None,
) -> Graph:
    """The graph in which items `i` and `j` of `X` are adjacent if their distance is <= `radius`.

    `metric` is a name or a function `metric(a, b)`. A `batched` function takes two batches of
    items and returns a distance for each position. `memory` is the working budget if `X` is a
    memory map or a chunked array. The graph refers to `X`, which must not change while in use.
    """
    radius = non_negative(radius, "radius")
    if isinstance(metric, str) and metric == "shortest_path":
        network = as_network(X)
        return Graph(network, radius, network.nodes)
    data = as_stored(X, metric) if is_stored(X, metric) else as_source(X, metric, batched)
    return Graph(data, radius, Nodes(data.n), memory)


def implicit_graph(
    n: int, adjacent: Callable[..., Any], args: tuple[Any, ...] = (), *, batched: bool = False
) -> Graph:
    """The graph on `range(n)` whose edges `adjacent(i, j, *args)` tells. It must be symmetric.

    A function compiled by Numba runs inside the kernels, on all threads. A `batched` function
    takes two arrays of vertices and returns a truth value for each position.
    """
    n = whole(n, "n", least=0)
    return Graph(Source(n, ADJACENCY, adjacency_function(adjacent, args, batched)), 0.0, Nodes(n))


def as_graph(graph: Any) -> Graph:
    """A `Graph`, a dense or sparse adjacency matrix, or a networkx graph."""
    if isinstance(graph, Graph):
        return graph
    if is_instance(graph, "networkx", "Graph"):
        nodes = Nodes(len(graph), graph)
        return Graph(neighbour_lists(_adjacency(graph)), 0.0, nodes)
    if is_sparse(graph):
        return Graph(neighbour_lists(graph), 0.0, Nodes(graph.shape[0]))
    table = adjacency_table(graph)
    return Graph(Source(table.n, ADJACENCY, table), 0.0, Nodes(table.n))


def _adjacency(graph: Any) -> Any:
    from scipy.sparse import csr_array

    number = {node: at for at, node in enumerate(graph)}
    rows = [graph.adj[node] for node in graph]
    indptr = np.cumsum([0, *map(len, rows)])
    columns = np.fromiter((number[node] for row in rows for node in row), np.int64, indptr[-1])
    return csr_array((np.ones(len(columns), bool), columns, indptr), (len(rows), len(rows)))


def with_memory(graph: Graph, memory: Any = None) -> Graph:
    """The graph under a memory budget. Stored data that fits is read now."""
    data, budget = graph._data, memory_size(memory) or graph._memory or DEFAULT_MEMORY
    if isinstance(data, Stored) and data.fits(budget):
        data = data.load()
    return Graph(data, graph._radius, graph._nodes, budget)


def engine_for(graph: Graph, order: Indices, run: Run, memory: Any = None) -> Engine:
    """The engine at the graph's own radius."""
    return next(engines_for(with_memory(graph, memory), order, np.array([graph._radius]), run))


def engines_for(graph: Graph, order: Indices, radii: Floats, run: Run) -> Iterator[Engine]:
    """Engines for ascending radii, each serving as many of the next ones as it can."""
    data, budget = graph._data, graph._memory or DEFAULT_MEMORY
    while len(radii):
        count = 1
        if isinstance(data, Network):
            yield PathEngine(data, float(radii[0]), order)
        elif isinstance(data, Stored):
            yield ScanEngine(StreamScanner(data, order, radii[:1], budget, run), order)
        elif isinstance(data, Source):
            count = MOST_RADII
            layout = choose_layout(data, order, radii[:count], run)
            yield ScanEngine(Scanner(data, layout, radii[:count]), order)
        else:
            yield ListEngine(data, order)
        radii = radii[count:]
