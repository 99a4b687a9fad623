"""Input validation for the forest calls: a graph or points, and the demands to connect."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.labelled import index_of
from sublinear._data.containers.libraries import is_instance, is_sparse
from sublinear._data.guesses.switch import is_guessing, refuse_if_guessing
from sublinear._data.items.metrics import METRICS, is_precomputed
from sublinear._data.items.rows import array_space, guess_rows
from sublinear._data.items.source import Source
from sublinear._data.networks.demands import (
    Demands,
    as_demands,
    as_links,
    check_connected,
    demands_of,
)
from sublinear._data.networks.distances import SparseDistances
from sublinear._data.networks.network import (
    Network,
    Weight,
    checked_network,
    component_labels,
    read_edges,
)
from sublinear._data.networks.nodes import Nodes
from sublinear._data.networks.objects import edge_keys, is_directed
from sublinear._storage.chunked_reader import N_GUESSED_ROWS
from sublinear._storage.protocol import StoredRows
from sublinear._support.arrays import Floats, Indices
from sublinear._support.checks import DEFAULT_MEMORY, memory_size
from sublinear._support.sorted_sets import pair_keys
from sublinear._support.warning import warn
from sublinear_kernels.structures.adjacency import Edges

from .data import as_data, implied_metric, uses_shortest_paths


class NetworkProblem(NamedTuple):
    """Demands between the nodes of a weighted graph, in which existing links are contracted."""

    network: Network
    demands: Demands
    graph: Any  # the caller's `X`
    nodes: Nodes  # of that graph
    entries: Edges  # its edges as they are stored
    node_of: Indices  # for each of its nodes, the node of `network`

    def stored_edges(self, ends: Indices, lengths: Floats) -> tuple[Any, NDArray[Any] | None]:
        """Edges of the network as the caller's graph has them: their ends, and their keys.

        Of several that are equally light, the first counts, with those from a lower node first.
        """
        n = self.network.n
        tails, heads, weights = self.entries
        is_used = np.zeros(n, bool)
        is_used[ends] = True
        is_used = is_used[self.node_of]
        entries = np.flatnonzero(is_used[tails] & is_used[heads])
        entry_keys = pair_keys(self.node_of[np.column_stack([tails[entries], heads[entries]])], n)
        keys = pair_keys(ends, n)
        order = np.argsort(keys)
        edges = order.take(np.searchsorted(keys[order], entry_keys), mode="clip")
        matches = (keys[edges] == entry_keys) & (lengths[edges] == weights[entries])
        preference = entries + len(tails) * (tails[entries] > heads[entries])
        best = np.full(len(ends), 2 * len(tails))
        np.minimum.at(best, edges[matches], preference[matches])
        best %= max(len(tails), 1)
        stored_ends = np.column_stack([tails[best], heads[best]])
        return self.nodes.to_labels(stored_ends), edge_keys(self.graph, best)


class PointProblem(NamedTuple):
    """Demands between points.

    Terminal `i` is row `demands.terminals[i]` of the caller's `X`, and item `ids[i]` of `source`.
    The two differ for stored rows, of which `source` holds only the terminals.
    """

    source: Source
    ids: Indices
    demands: Demands


def as_problem(
    X: Any,
    pairs: Any,
    groups: Any,
    metric: Any,
    existing: Any = None,
    batched: bool = False,
    memory: Any = None,
    weight: Weight = "weight",
) -> NetworkProblem | PointProblem:
    """Check the arguments of a forest call. Of stored rows, only the terminals are read.

    Sparse distances are the edges of a network, since no forest can use a pair that is missing.
    """
    budget = memory_size(memory) or DEFAULT_MEMORY
    metric = implied_metric(X, metric)
    if isinstance(metric, str) and METRICS.get(metric) is METRICS["cosine"]:
        raise ValueError("metric 'cosine' breaks the triangle inequality; use 'angular'")
    if uses_shortest_paths(X, metric):
        return _network_problem(X, *read_edges(X, weight), pairs, groups, existing)
    if metric is None and is_sparse(X) and X.ndim == 2 and X.shape[0] == X.shape[1]:
        refuse_if_guessing(
            "X is a square sparse matrix, but each row would be read as a point: name the metric, "
            "'shortest_path' for a graph or 'euclidean' for points"
        )
    data = as_data(X, metric, batched, weight, symmetric=is_guessing())
    assert not isinstance(data, Network)
    if isinstance(data, SparseDistances):
        network = data.network
        entries = Edges(network.tails, network.heads, network.weights)
        return _network_problem(X, network.nodes, entries, pairs, groups, existing)
    nodes = Nodes(data.n, index=index_of(X))
    demands = as_demands(pairs, groups, nodes).with_links(as_links(existing, nodes))
    ids = demands.terminals
    if not isinstance(data, Source):
        data = _read_terminals(data, ids, budget)
        ids = np.arange(len(ids))
    return PointProblem(data, ids, demands)


def _network_problem(
    X: Any, nodes: Nodes, entries: Edges, pairs: Any, groups: Any, existing: Any
) -> NetworkProblem:
    demands = as_demands(pairs, groups, nodes)
    links = as_links(existing, nodes, has_keys=is_instance(X, "networkx", "MultiGraph"))
    node_of = np.arange(nodes.n)
    if len(links):
        node_of = component_labels(nodes.n, *links.T)
        contracted = Edges(node_of[entries.tails], node_of[entries.heads], entries.weights)
        network = checked_network(Nodes(int(node_of.max()) + 1), contracted)
    else:
        network = checked_network(nodes, entries)
    component_of = component_labels(network.n, network.tails, network.heads)
    check_connected(demands, component_of[node_of], nodes)
    if len(links):
        contracted_pairs = node_of[demands.terminals[demands.pairs]]
        demands = replace(demands_of(contracted_pairs), given=demands.given)
    if is_directed(X):
        warn(
            "the graph is directed, but a forest may use each edge both ways, at the least weight "
            "between its ends: if that is right, give an undirected copy or ignore this warning"
        )
    return NetworkProblem(network, demands, X, nodes, entries, node_of)


def as_point_problem(X: Any, pairs: Any, groups: Any, metric: Any) -> PointProblem:
    """`as_problem`, for the calls that take no graph."""
    if uses_shortest_paths(X, metric) or (is_precomputed(metric) and is_sparse(X)):
        raise ValueError(
            "graphs ('shortest_path') and sparse distances are not available in sublinear.paper: "
            "give all distances, with metric='precomputed'"
        )
    problem = as_problem(X, pairs, groups, metric)
    assert isinstance(problem, PointProblem)
    return problem


def _read_terminals(stored: StoredRows, rows: Indices, memory: int) -> Source:
    n_bytes = len(rows) * stored.row_bytes
    if n_bytes > memory:
        raise ValueError(
            f"the rows of the {len(rows):,} terminals take {n_bytes:,} bytes, "
            f"which exceeds memory={memory:,}"
        )
    if not len(rows):
        return Source.of_rows(stored.template, stored.metric)
    values = stored.rows(rows).reshape(len(rows), -1)
    space = array_space(values, stored.metric, rows)
    sample = rows[:N_GUESSED_ROWS], values[:N_GUESSED_ROWS]
    guess_rows(lambda: sample, (stored.n, values.shape[1]), values.dtype, stored.metric, "X")
    return Source.of_rows(space, stored.metric)
