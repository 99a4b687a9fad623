"""What pickles of graphs and oracles hold: plain values under a version, and no private class.

A change to these values takes a new version, and a step that brings the older ones up to it.
"""

from typing import Any

import numpy as np

from sublinear._data.items.functions import PythonFunction
from sublinear._data.items.metrics import ADJACENCY, METRICS, USER_METRIC
from sublinear._data.items.source import Source, as_source
from sublinear._data.networks.distances import SparseDistances
from sublinear._data.networks.lists import AdjacencyLists
from sublinear._data.networks.network import Network, network_of
from sublinear._data.networks.nodes import Nodes
from sublinear._storage.chunked_reader import StoredRows
from sublinear._storage.detect import as_stored, is_stored
from sublinear._support.arrays import frozen
from sublinear_kernels.distance import spaces

VERSION = 2

GraphData = Source | StoredRows | Network | AdjacencyLists | SparseDistances

_METRICS = METRICS | {"given": USER_METRIC, "adjacency": ADJACENCY}

# For each kind of space: its class, and the attribute that each stored key holds.
_SPACES: dict[str, tuple[Any, dict[str, str]]] = {
    "dense": (spaces.Dense, {"left": "query_rows"}),
    "bits": (spaces.Bits, {"left": "query_rows", "width": "width"}),
    "sparse": (
        spaces.SparseRows,
        {"indptr": "indptr", "indices": "indices", "data": "data", "width": "width"},
    ),
    "table": (
        spaces.Precomputed,
        {"values": "values", "n": "n", "condensed": "condensed", "against": "n_reference"},
    ),
    "compiled metric": (
        spaces.JittedMetric,
        {"function": "function", "rows": "rows", "against": "n_reference"},
    ),
    "compiled adjacency": (spaces.JittedAdjacency, {"function": "function", "args": "args"}),
    "function": (
        PythonFunction,
        {
            "function": "function",
            "items": "items",
            "args": "args",
            "batched": "batched",
            "against": "n_reference",
            "doubted": "similarity_checked",
        },
    ),
}


def check_version(saved: dict[str, Any]) -> None:
    """Refuse what a later release wrote."""
    if saved.get("version", 1) > VERSION:
        raise ValueError(
            f"this pickle has version {saved['version']}, and this release reads up to {VERSION}: "
            "upgrade sublinear-graph"
        )


def pack(data: GraphData) -> dict[str, Any]:
    """A graph's data as a dictionary, whose "kind" says what the other entries are."""
    if isinstance(data, AdjacencyLists):
        return {"kind": "lists", "indptr": data.indptr, "indices": data.indices}
    if isinstance(data, Network):
        return {"kind": "network", "edges": (data.tails, data.heads, data.weights)}
    if isinstance(data, SparseDistances):
        return pack(data.network) | {"kind": "distances"}
    if not isinstance(data, Source):
        return {"kind": "stored", "metric": data.metric.name, "array": data.array}
    kind = next(name for name, (known, _) in _SPACES.items() if type(data.space) is known)
    _, attributes = _SPACES[kind]
    fields = {key: getattr(data.space, attribute) for key, attribute in attributes.items()}
    return {"kind": kind, "metric": data.metric.name, "fields": fields}


def unpack(packed: dict[str, Any], nodes: Nodes) -> GraphData:
    """The inverse of `pack`."""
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
    space_class, attributes = _SPACES[kind]
    fields = {attributes[key]: value for key, value in packed["fields"].items()}
    for name, value in fields.items():
        # A user's compiled function may have a signature that takes only writable arrays.
        if isinstance(value, np.ndarray) and kind != "compiled metric":
            fields[name] = frozen(value)
    if "query_rows" in fields:
        fields["db_rows"] = fields["query_rows"]
    if kind != "function":
        fields["metric"] = metric.formula
    return Source(nodes.n, metric, space_class(**fields))
