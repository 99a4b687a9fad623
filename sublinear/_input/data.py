"""The checked forms that `X` becomes. Behind the door there are no others."""

from typing import Any

from .items.source import Source, as_source
from .networks.distances import SparseDistances
from .networks.lists import Lists
from .networks.network import Network
from .stored.detect import as_stored, is_stored
from .stored.protocol import Stored

Items = Source | Stored
Data = Items | Network | Lists | SparseDistances


def is_path(metric: Any) -> bool:
    """Whether the distance is that of shortest paths in a graph."""
    return isinstance(metric, str) and metric == "shortest_path"


def as_items(X: Any, metric: Any, batched: bool = False, *, symmetric: bool = True) -> Items:
    """Items with a distance: checked now if they are in memory, and else as they are read."""
    if is_stored(X, metric):
        return as_stored(X, metric)
    return as_source(X, metric, batched, symmetric=symmetric)
