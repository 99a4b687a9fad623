"""The five forms that validation gives to `X`. No code after it sees any other.

They are in-memory items (`Source`), stored rows, a weighted graph (`Network`), adjacency lists,
and sparse distances.
"""

from typing import Any

from sublinear._data.containers.libraries import is_graph, is_sparse
from sublinear._data.items.metrics import is_precomputed, refuse_containment
from sublinear._data.items.shingle_options import shingle_arguments
from sublinear._data.items.source import Source, as_source, refuse_batched
from sublinear._data.networks.distances import SparseDistances, sparse_distances
from sublinear._data.networks.lists import AdjacencyLists
from sublinear._data.networks.network import Network, Weight, as_network
from sublinear._storage.detect import as_stored, is_stored
from sublinear._storage.protocol import StoredRows
from sublinear._support.formatting import shown

Data = Source | StoredRows | Network | AdjacencyLists | SparseDistances


def implied_metric(X: Any, metric: Any, *, allow_containment: bool = False) -> Any:
    """The metric, or "jaccard" if none is named and `X` has a width that `shingles` gives."""
    if not allow_containment:
        refuse_containment(metric)
    are_shingles = metric is None and is_sparse(X) and shingle_arguments(X.shape[-1])
    return "jaccard" if are_shingles else metric


def uses_shortest_paths(X: Any, metric: Any) -> bool:
    """Whether the distance is that of shortest paths, as it is by default in a graph object."""
    if callable(metric) and _is_sequence(X):
        return False
    name = metric if isinstance(metric, str) else None
    if is_graph(X) and metric is not None and name != "shortest_path":
        raise TypeError(
            f"X is a graph, whose metric is 'shortest_path' and not {metric!r}; "
            "to measure its nodes in another way, give an array or a list of them"
        )
    return name == "shortest_path" or is_graph(X)


def _is_sequence(X: Any) -> bool:
    """Whether `X` is a graph whose `X[0]` to `X[n - 1]` can be passed to a metric function.

    They are neighbourhoods in networkx, and node payloads in rustworkx.
    """
    return is_graph(X) and hasattr(X, "has_node") and all(map(X.has_node, range(len(X))))


def as_data(
    X: Any, metric: Any, batched: bool = False, weight: Weight = "weight", *, symmetric: bool = True
) -> Source | StoredRows | Network | SparseDistances:
    """Validate any `X` that has a metric. `symmetric=False` lets a matrix be asymmetric."""
    if uses_shortest_paths(X, metric):
        return as_network(X, weight)
    refuse_weight(weight, X)
    if is_precomputed(metric) and is_sparse(X):
        refuse_batched(metric, batched)
        return sparse_distances(X)
    return as_items(X, metric, batched, symmetric=symmetric)


def refuse_weight(weight: Weight, X: Any) -> None:
    """Refuse a weight's name or function. Callers have found that `X` is no graph."""
    if not (weight is None or (isinstance(weight, str) and weight == "weight")):
        raise TypeError(
            f"weight={shown(weight)} applies to a graph, not to {type(X).__name__}: leave it out, "
            "and give any scores of the rows as keep="
        )


def as_items(
    X: Any, metric: Any, batched: bool = False, *, symmetric: bool = True
) -> Source | StoredRows:
    """Validate items in memory now. Stored rows are validated later, as they are read."""
    if is_stored(X, metric):
        return as_stored(X, metric)
    return as_source(X, metric, batched, symmetric=symmetric)
