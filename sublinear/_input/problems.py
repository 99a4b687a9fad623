"""Input validation for the forest calls: a graph or points, and the demands to connect."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.rows import array_space, guess_rows
from sublinear._data.items.source import Source
from sublinear._data.networks.demands import (
    Demands,
    as_demands,
    as_links,
    check_connected,
    demands_of,
)
from sublinear._data.networks.network import (
    Network,
    checked_network,
    component_labels,
)
from sublinear._data.networks.nodes import Nodes
from sublinear._storage.concatenated import ConcatenatedRows
from sublinear._storage.stored import N_GUESSED_ROWS, StoredRows
from sublinear._support import InputWarning
from sublinear._support.arrays import Floats, Indices, pair_keys
from sublinear._support.checks import DEFAULT_MEMORY, memory_size
from sublinear_kernels.structures.adjacency import Edges

from .data import Input, StoredEdges, as_input


class NetworkProblem(NamedTuple):
    """Demands between the nodes of a weighted graph, in which existing links are contracted."""

    network: Network
    demands: Demands
    nodes: Nodes  # of the caller's graph
    edges: StoredEdges
    node_of: Indices  # for each of its nodes, the node of `network`

    def stored_edges(self, ends: Indices, lengths: Floats) -> tuple[Any, NDArray[Any] | None]:
        """Edges of the network as the caller's graph has them: their ends, and their keys.

        Of several that are equally light, the first counts, with those from a lower node first.
        """
        n = self.network.n
        tails, heads, weights = self.edges.entries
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
        return self.nodes.to_labels(stored_ends), self.edges.keys_at(best)


class PointProblem(NamedTuple):
    """Demands between points.

    Terminal `i` is row `demands.terminals[i]` of the caller's `X`, and item `ids[i]` of `source`.
    The two differ for stored rows, of which `source` holds only the terminals.
    """

    source: Source
    ids: Indices
    demands: Demands


def as_problem(
    given: Input, pairs: Any, groups: Any, existing: Any = None, memory: Any = None
) -> NetworkProblem | PointProblem:
    """Check the demands of a forest call. Of stored rows, only the terminals are read."""
    budget = memory_size(memory) or DEFAULT_MEMORY
    demands = as_demands(pairs, groups, given.rows)
    links = as_links(existing, given.rows, has_keys=bool(given.edges and given.edges.is_multigraph))
    if given.edges:
        return _network_problem(given, given.edges, demands, links)
    demands = demands.with_links(links)
    ids = demands.terminals
    if isinstance(given.data, Source):
        return PointProblem(given.data, ids, demands)
    assert isinstance(given.data, ConcatenatedRows)
    return PointProblem(_read_terminals(given.data.X, ids, budget), np.arange(len(ids)), demands)


def _network_problem(
    given: Input, edges: StoredEdges, demands: Demands, links: Indices
) -> NetworkProblem:
    nodes = given.rows
    network = given.data
    node_of = component_labels(nodes.n, *links.T) if len(links) else np.arange(nodes.n)
    if len(links) or not isinstance(network, Network):
        tails, heads, weights = edges.entries
        contracted = Edges(node_of[tails], node_of[heads], weights)
        network = checked_network(Nodes(int(node_of.max(initial=-1)) + 1), contracted)
    component_of = component_labels(network.n, network.tails, network.heads)
    check_connected(demands, component_of[node_of], nodes)
    if len(links):
        contracted_pairs = node_of[demands.terminals[demands.pairs]]
        demands = replace(demands_of(contracted_pairs), given=demands.given)
    if edges.is_directed:
        warnings.warn(
            "the graph is directed, but a forest may use each edge both ways, at the least weight "
            "between its ends: if that is right, give an undirected copy or ignore this warning",
            InputWarning,
            stacklevel=4,  # the caller of the public function
        )
    return NetworkProblem(network, demands, nodes, edges, node_of)


def as_point_problem(X: Any, pairs: Any, groups: Any, metric: Any) -> PointProblem:
    """The whole validation of a call that takes no graph."""
    given = as_input(X, metric, "forest")
    if given.edges:
        raise ValueError(
            "graphs ('shortest_path') and sparse distances are not available in sublinear.paper: "
            "give all distances, with metric='precomputed'"
        )
    problem = as_problem(given, pairs, groups)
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
        return Source.of_rows(stored.template.zero_row, stored.metric)
    values = stored.rows(rows).reshape(len(rows), -1)
    space = array_space(values, stored.metric, rows)
    sample = rows[:N_GUESSED_ROWS], values[:N_GUESSED_ROWS]
    guess_rows(lambda: sample, (stored.n, values.shape[1]), values.dtype, stored.metric, "X")
    return Source.of_rows(space, stored.metric)
