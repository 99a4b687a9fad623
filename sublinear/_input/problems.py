"""The door of the forest calls: a network or points, and what must be connected."""

from typing import Any, NamedTuple

import numpy as np

from sublinear._support.arrays import Indices
from sublinear._support.checks import DEFAULT_MEMORY, memory_size

from .data import as_items, is_path
from .items.metrics import METRICS
from .items.rows import array_space
from .items.source import Source
from .networks.demands import Demands, as_demands
from .networks.network import Network, Weight, as_network
from .networks.nodes import Nodes
from .stored.protocol import Stored


class NetworkProblem(NamedTuple):
    """The terminals are nodes."""

    network: Network
    demands: Demands


class PointProblem(NamedTuple):
    """Terminal `i` is row `demands.terminals[i]` of the caller's, and item `ids[i]` of `source`."""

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
    """Check the arguments of a forest call. Of stored rows, only the terminals are read."""
    if is_path(metric):
        network = as_network(X, weight)
        return NetworkProblem(network, as_demands(pairs, groups, network.nodes.number))
    return as_point_problem(X, pairs, groups, metric, batched, memory)


def as_point_problem(
    X: Any, pairs: Any, groups: Any, metric: Any, batched: bool = False, memory: Any = None
) -> PointProblem:
    """`as_problem`, for the calls that take no graph."""
    budget = memory_size(memory) or DEFAULT_MEMORY
    if isinstance(metric, str) and METRICS.get(metric) is METRICS["cosine"]:
        raise ValueError("metric 'cosine' breaks the triangle inequality; use 'angular'")
    if is_path(metric):
        raise ValueError("metric 'shortest_path' is not available in sublinear.paper")
    items = as_items(X, metric, batched, symmetric=False)
    demands = as_demands(pairs, groups, Nodes(items.n).number)
    rows = demands.terminals
    if isinstance(items, Source):
        return PointProblem(items, rows, demands)
    return PointProblem(_read_terminals(items, rows, budget), np.arange(len(rows)), demands)


def _read_terminals(stored: Stored, rows: Indices, memory: int) -> Source:
    if (needed := len(rows) * stored.row_bytes) > memory:
        raise ValueError(
            f"the rows of the {len(rows):,} terminals take {needed:,} bytes, "
            f"which exceeds memory={memory:,}"
        )
    if not len(rows):
        return Source.of_rows(stored.blank, stored.metric)
    space = array_space(stored.rows(rows).reshape(len(rows), -1), stored.metric, rows)
    return Source.of_rows(space, stored.metric)
