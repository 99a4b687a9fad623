"""The five forms that validation gives to `X`. No code after it sees any other.

They are in-memory items (`Source`), stored rows, a weighted graph (`Network`), adjacency lists,
and sparse distances.
"""

from typing import Any

from sublinear._data.containers.libraries import is_graph, is_sparse
from sublinear._data.diagnostics.table import warn_if_suspicious
from sublinear._data.items.metrics import is_precomputed
from sublinear._data.items.source import Source, as_source, refuse_batched
from sublinear._data.networks.distances import SparseDistances, sparse_distances
from sublinear._data.networks.lists import AdjacencyLists
from sublinear._data.networks.network import Network, Weight, as_network
from sublinear._storage.detect import as_stored, is_stored
from sublinear._storage.protocol import StoredRows

Data = Source | StoredRows | Network | AdjacencyLists | SparseDistances


def uses_shortest_paths(X: Any, metric: Any) -> bool:
    """Whether the distance is that of shortest paths, as it is by default in a graph object."""
    if callable(metric) and _is_sequence(X):
        return False
    name = metric if isinstance(metric, str) else None
    if is_graph(X) and name not in ("euclidean", "shortest_path"):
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
        warn_of_ignored_options(batched=batched)
        return as_network(X, weight)
    if not _is_default_weight(weight):
        raise TypeError(f"weight={weight!r:.80} applies to a graph, not to {type(X).__name__}")
    if is_precomputed(metric) and is_sparse(X):
        refuse_batched(metric, batched)
        if weight is None:
            warn_if_suspicious("ignored option", option="weight=None", needed="'shortest_path'")
        return sparse_distances(X)
    return as_items(X, metric, batched, symmetric=symmetric)


def _is_default_weight(weight: Weight) -> bool:
    return weight is None or (isinstance(weight, str) and weight == "weight")


def warn_of_ignored_options(batched: bool = False, weight: Weight = "weight") -> None:
    """Warn if options that the input has no use for are not at their defaults."""
    if batched:
        warn_if_suspicious(
            "ignored option", option="batched=True", needed="a function as the metric"
        )
    if not _is_default_weight(weight):
        warn_if_suspicious("ignored option", option=f"weight={weight!r:.80}", needed="a graph as X")


def as_items(
    X: Any, metric: Any, batched: bool = False, *, symmetric: bool = True
) -> Source | StoredRows:
    """Validate items in memory now. Stored rows are validated later, as they are read."""
    if is_stored(X, metric):
        warn_of_ignored_options(batched=batched)
        return as_stored(X, metric)
    return as_source(X, metric, batched, symmetric=symmetric)
