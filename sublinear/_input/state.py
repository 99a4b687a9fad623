"""What pickles of graphs and oracles hold: plain values under a version, and no private class.

A change to these values takes a new version, and a step that brings the older ones up to it.
"""

from typing import Any

import numpy as np

from sublinear._support.arrays import frozen
from sublinear_kernels.distance import spaces

from .data import Data, as_items
from .items.functions import PythonFunction
from .items.metrics import ADJACENCY, GIVEN, METRICS, Metric
from .items.source import Source
from .networks.distances import SparseDistances
from .networks.lists import Lists
from .networks.network import Network, network_of
from .networks.nodes import Nodes

VERSION = 2

_METRICS = METRICS | {"given": GIVEN, "adjacency": ADJACENCY}
_SPACES: dict[str, Any] = {
    "dense": spaces.Dense,
    "bits": spaces.Bits,
    "sparse": spaces.SparseRows,
    "table": spaces.Table,
    "compiled metric": spaces.JittedMetric,
    "compiled adjacency": spaces.JittedAdjacency,
    "function": PythonFunction,
}


def check_version(saved: dict[str, Any]) -> None:
    """Refuse what a later release wrote."""
    if saved.get("version", 1) > VERSION:
        raise ValueError(
            f"this pickle has version {saved['version']}, and this release reads up to {VERSION}: "
            "upgrade sublinear-graph"
        )


def pack(data: Data) -> dict[str, Any]:
    """A graph's data as a dictionary, whose "kind" says what the other entries are."""
    if isinstance(data, Lists):
        return {"kind": "lists", "indptr": data.indptr, "indices": data.indices}
    if isinstance(data, Network):
        return {"kind": "network", "edges": (data.tails, data.heads, data.weights)}
    if isinstance(data, SparseDistances):
        return pack(data.network) | {"kind": "distances"}
    if not isinstance(data, Source):
        return {"kind": "stored", "metric": _name_of(data.metric), "array": data.array}
    space = data.space
    kind = next(name for name, known in _SPACES.items() if type(space) is known)
    fields = vars(space) if isinstance(space, PythonFunction) else space._asdict()
    fields = {name: value for name, value in fields.items() if name not in ("metric", "right")}
    return {"kind": kind, "metric": _name_of(data.metric), "fields": fields}


def unpack(packed: dict[str, Any], nodes: Nodes) -> Data:
    """The inverse of `pack`."""
    kind = packed["kind"]
    if kind == "lists":
        return Lists(frozen(packed["indptr"]), frozen(packed["indices"]))
    if kind in ("network", "distances"):
        tails, heads, weights = packed["edges"]
        network = network_of(nodes.n, tails, heads, weights, nodes)
        return network if kind == "network" else SparseDistances(network)
    if kind == "stored":
        return as_items(packed["array"], packed["metric"])
    metric, fields = _METRICS[packed["metric"]], dict(packed["fields"])
    for name, value in fields.items():
        if isinstance(value, np.ndarray) and kind != "compiled metric":  # which may need to write
            fields[name] = frozen(value)
    if "left" in fields:
        fields["right"] = fields["left"]
    if kind != "function":
        fields["metric"] = metric.formula
    return Source(nodes.n, metric, _SPACES[kind](**fields))


def _name_of(metric: Metric) -> str:
    return next(name for name, known in _METRICS.items() if known == metric)
