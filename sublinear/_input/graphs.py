"""The door of the MIS calls: every kind of graph that they take, and its order."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from sublinear._data.containers.indices import permutation
from sublinear._data.containers.labelled import aligned
from sublinear._data.containers.libraries import is_graph, is_sparse
from sublinear._data.items.diagnostics import warn_if_radius_joins_all
from sublinear._data.items.functions import adjacency_function
from sublinear._data.items.metrics import ADJACENCY
from sublinear._data.items.precomputed import adjacency_matrix
from sublinear._data.items.source import Source
from sublinear._data.networks.distances import SparseDistances
from sublinear._data.networks.lists import Lists, neighbour_lists, object_lists
from sublinear._data.networks.network import Network, Weight
from sublinear._data.networks.nodes import Nodes
from sublinear._data.networks.objects import nodes_of
from sublinear._support.arrays import Floats, Indices
from sublinear._support.checks import memory_size, non_negative, whole
from sublinear._support.public import public

from . import state
from .argument_types import Items, Keep, MetricLike, Vertices
from .data import Data, as_data
from .duplicates import order_to_keep


@public
class Graph:
    """A graph on `n` vertices that is never built. Pass it to the MIS calls."""

    def __init__(self, data: Data, radius: float, nodes: Nodes, memory: Any = None) -> None:
        self._data, self._radius, self._nodes = data, radius, nodes
        self._memory = memory_size(memory)

    @property
    def n(self) -> int:
        """The number of vertices."""
        return self._nodes.n

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": state.VERSION,
            "data": state.pack(self._data),
            "radius": self._radius,
            "n": self.n,
            "labels": self._nodes.labels,
            "aliases": self._nodes.aliases,
            "memory": self._memory,
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        state.check_version(saved)
        self._nodes = Nodes(saved["n"], saved["labels"], saved.get("aliases"))
        self._data = state.unpack(saved["data"], self._nodes)
        self._radius, self._memory = saved["radius"], saved["memory"]

    def __repr__(self) -> str:
        return f"Graph(n={self.n:,}, radius={self._radius:g})"


GraphLike: TypeAlias = Graph | Items
"""`graph`: a `Graph`, a dense or sparse adjacency matrix, or another library's graph."""


@public
def radius_graph(
    X: Items,
    radius: float,
    metric: MetricLike = "euclidean",
    *,
    batched: bool = False,
    weight: Weight = "weight",
    memory: int | str | None = None,
) -> Graph:
    """The graph in which items `i` and `j` of `X` are adjacent if their distance is <= `radius`.

    `metric` is a name or a function `metric(a, b)`. A `batched` function takes two batches of
    items and returns a distance for each position. `memory` is the working budget if `X` is a
    memory map or a chunked array. The graph refers to `X`, which must not change while in use.

    If `X` is a graph object, the distance is that of shortest paths. `weight` is then the name of
    an edge attribute, a function of an edge, or None to count edges.
    """
    radius = non_negative(radius, "radius")
    data = as_data(X, metric, batched, weight)
    if isinstance(data, Network | SparseDistances):
        return Graph(data, radius, (data if isinstance(data, Network) else data.network).nodes)
    if not isinstance(data, Source):
        data.warn_if_first_rows_misread()
    graph = Graph(data, radius, Nodes(data.n), memory)
    warn_if_radii_join_all(graph, np.array([radius]))
    return graph


def warn_if_radii_join_all(graph: Graph, radii: Floats) -> None:
    """Warn if a radius joins every pair. A range of them may end at the largest distance."""
    data = graph._data
    if len(radii) and not isinstance(data, Network | SparseDistances | Lists):
        columns = data.columns if isinstance(data, Source) else getattr(data.blank, "width", 0)
        warn_if_radius_joins_all(
            radii.max(), data.metric, columns, ends_range=radii.min() < radii.max()
        )


@public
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
    """A `Graph`, a dense or sparse adjacency matrix, or a graph object."""
    if isinstance(graph, Graph):
        return graph
    if is_graph(graph):
        nodes = nodes_of(graph)
        return Graph(object_lists(graph, nodes), 0.0, nodes)
    if is_sparse(graph):
        return Graph(neighbour_lists(graph), 0.0, Nodes(graph.shape[0]))
    matrix, labels = aligned(graph, "graph")
    table = adjacency_matrix(matrix)
    return Graph(Source(table.n, ADJACENCY, table), 0.0, Nodes(table.n, aliases=labels))


def order_for(
    graph: Graph, order: Vertices | None, rng: np.random.Generator, keep: Keep | None = None
) -> Indices:
    """The order in vertex numbers: the caller's, the one that `keep` sets, or else a random one."""
    if keep is not None:
        if order is not None:
            raise ValueError("order and keep both set the order of the rows; give only one")
        return order_to_keep(keep, graph.n, rng)
    if order is None:
        return rng.permutation(graph.n).astype(np.int64, copy=False)
    if isinstance(order, set | frozenset):
        raise TypeError("order must be a sequence, but a set has no order")
    nodes = graph._nodes
    return permutation(
        nodes.number(order, "order") if nodes.labels or nodes.aliases else order, graph.n
    )
