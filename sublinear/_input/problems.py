"""Input validation for the forest calls: a graph or points, and the demands to connect."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.frames import is_instance
from sublinear._data.items.source import Source
from sublinear._data.networks.demands import Demands, as_demands, as_links, demands_of
from sublinear._data.networks.network import Network, component_labels, edge_keys, network_of
from sublinear._data.networks.nodes import Nodes
from sublinear._storage.concatenated import ConcatenatedRows
from sublinear._support import InputWarning
from sublinear._support.arrays import Floats, Indices, pair_keys
from sublinear._support.checks import DEFAULT_MEMORY, memory_size
from sublinear_kernels.structures.adjacency import Edges

from .data import Input, as_input

_MAX_LISTED = 4  # components in an error message, and terminals in each


class NetworkProblem(NamedTuple):
    """Demands between the nodes of a weighted graph, in which existing links are contracted."""

    network: Network
    demands: Demands
    nodes: Nodes  # of the caller's graph
    node_of: Indices  # for each of those, the node of `network`
    edges: Edges  # this and the next are those of `Input`
    graph: Any

    def stored_edges(self, ends: Indices, lengths: Floats) -> tuple[Any, NDArray[Any] | None]:
        """Edges of the network as the caller's graph has them: their ends, and their keys.

        Of several that are equally light, the first counts, with those from a lower node first.
        """
        n = self.network.n
        tails, heads, weights = self.edges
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
    given: Input, pairs: Any, groups: Any, existing: Any = None, memory: Any = None
) -> NetworkProblem | PointProblem:
    """Check the demands of a forest call. Of stored rows, only the terminals are read."""
    budget = memory_size(memory) or DEFAULT_MEMORY
    demands = as_demands(pairs, groups, given.rows)
    has_keys = is_instance(given.graph, "networkx", "MultiGraph")
    links = as_links(existing, given.rows, has_keys)
    if given.edges:
        return _on_network(given, given.edges, demands, links)
    demands = demands.with_links(links)
    ids = demands.terminals
    if isinstance(given.data, Source):
        return PointProblem(given.data, ids, demands)
    assert isinstance(given.data, ConcatenatedRows)
    stored = given.data.X
    if (n_bytes := len(ids) * stored.row_bytes) > budget:
        raise ValueError(
            f"the rows of the {len(ids):,} terminals take {n_bytes:,} bytes, "
            f"which exceeds memory={budget:,}"
        )
    return PointProblem(stored.load_rows(ids), np.arange(len(ids)), demands)


def _on_network(given: Input, edges: Edges, demands: Demands, links: Indices) -> NetworkProblem:
    nodes = given.rows
    network = given.data
    node_of = component_labels(nodes.n, *links.T) if len(links) else np.arange(nodes.n)
    if len(links) or not isinstance(network, Network):
        n_nodes = int(node_of.max(initial=-1)) + 1
        network = network_of(n_nodes, node_of[edges.tails], node_of[edges.heads], edges.weights)
    component_of = component_labels(network.n, network.tails, network.heads)
    _check_connected(demands, component_of[node_of], nodes)
    if len(links):
        contracted_pairs = node_of[demands.terminals[demands.pairs]]
        demands = replace(demands_of(contracted_pairs), given=demands.given)
    if _is_directed(given.graph):
        warnings.warn(
            "the graph is directed, but a forest may use each edge both ways, at the least weight "
            "between its ends: if that is right, give an undirected copy or ignore this warning",
            InputWarning,
            stacklevel=4,  # the caller of the public function
        )
    return NetworkProblem(network, demands, nodes, node_of, edges, given.graph)


def _check_connected(demands: Demands, component_of: Indices, nodes: Nodes) -> None:
    """Refuse demands that no edges can meet. `component_of` has each node's component."""
    components = component_of[demands.terminals]
    is_split = components[demands.pairs[:, 0]] != components[demands.pairs[:, 1]]
    if not is_split.any():
        return
    in_split_group = np.isin(demands.groups, demands.groups[demands.pairs[is_split, 0]])
    terminals = demands.terminals[in_split_group]
    components = components[in_split_group]
    # A terminal is out of reach if it is not in the component that has most of its group.
    parts, part_sizes = np.unique(
        demands.groups[in_split_group] * nodes.n + components, return_counts=True
    )
    largest_parts = np.zeros(len(demands.groups), np.int64)
    np.maximum.at(largest_parts, parts // nodes.n, part_sizes)
    n_nodes = np.bincount(component_of)
    involved = np.unique(components)
    listed = []
    for component in involved[np.argsort(-n_nodes[involved], kind="stable")][:_MAX_LISTED]:
        members = terminals[components == component]
        names = ", ".join(map(repr, nodes.to_labels(members[:_MAX_LISTED]).tolist()))
        more = f" and {len(members) - _MAX_LISTED:,} more" if len(members) > _MAX_LISTED else ""
        listed.append(f"one of size {n_nodes[component]:,} has {names}{more}")
    source, target = nodes.to_labels(demands.terminals[demands.pairs[is_split.argmax()]]).tolist()
    raise ValueError(
        f"{len(terminals) - largest_parts.sum():,} of the {len(demands.terminals):,} terminals "
        f"cannot be reached: for example, the graph has no path between the pair ({source!r}, "
        f"{target!r}). Their groups are split among {len(involved):,} of the graph's "
        f"{len(n_nodes):,} components: {'; '.join(listed)}. Leave out those terminals, or join "
        "the components by edges or by existing="
    )


def _is_directed(graph: Any) -> bool:
    if is_instance(graph, "networkx", "Graph") or is_instance(graph, "igraph", "Graph"):
        return bool(graph.is_directed())
    return is_instance(graph, "rustworkx", "PyDiGraph")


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
