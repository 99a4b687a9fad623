"""Input validation for the forest calls: a graph or points, and the demands to connect."""

from typing import Any, NamedTuple

import numpy as np

from sublinear._data.containers.labelled import index_of
from sublinear._data.containers.libraries import is_sparse
from sublinear._data.diagnostics.table import warn_if_suspicious
from sublinear._data.items.metrics import METRICS, is_precomputed
from sublinear._data.items.rows import array_space, warn_if_rows_are_suspicious
from sublinear._data.items.source import Source
from sublinear._data.networks.demands import Demands, as_demands
from sublinear._data.networks.distances import SparseDistances
from sublinear._data.networks.network import Network, Weight
from sublinear._data.networks.nodes import Nodes
from sublinear._storage.protocol import StoredRows
from sublinear._support.arrays import Indices
from sublinear._support.checks import DEFAULT_MEMORY, memory_size

from .data import as_data, uses_shortest_paths


class NetworkProblem(NamedTuple):
    """Demands between the nodes of a weighted graph."""

    network: Network
    demands: Demands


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
    batched: bool = False,
    memory: Any = None,
    weight: Weight = "weight",
) -> NetworkProblem | PointProblem:
    """Check the arguments of a forest call. Of stored rows, only the terminals are read.

    Sparse distances are the edges of a network, since no forest can use a pair that is missing.
    """
    budget = memory_size(memory) or DEFAULT_MEMORY
    if isinstance(metric, str) and METRICS.get(metric) is METRICS["cosine"]:
        raise ValueError("metric 'cosine' breaks the triangle inequality; use 'angular'")
    data = as_data(X, metric, batched, weight, symmetric=False)
    if isinstance(data, SparseDistances):
        data = data.network
        warn_if_suspicious("sparse distances", name="X", radius=np.inf, values=data.weights)
    if isinstance(data, Network):
        return NetworkProblem(data, as_demands(pairs, groups, data.nodes.to_ids))
    demands = as_demands(pairs, groups, Nodes(data.n, index=index_of(X)).to_ids)
    rows = demands.terminals
    if isinstance(data, Source):
        return PointProblem(data, rows, demands)
    return PointProblem(_read_terminals(data, rows, budget), np.arange(len(rows)), demands)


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
    warn_if_rows_are_suspicious([values], stored.metric, "X", n_rows=stored.n)
    return Source.of_rows(space, stored.metric)
