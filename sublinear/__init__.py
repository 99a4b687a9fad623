"""Greedy independent set sizes and Steiner forest costs, without comparing all pairs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _old_pickles
from ._input.graphs import Graph, implicit_graph, radius_graph
from ._support import InputWarning

if TYPE_CHECKING:
    from . import paper
    from ._data.networks.stp import SteinerInstance, read_stp
    from ._dedup.calls import cluster_duplicates, deduplicate, estimate_duplicates
    from ._dedup.results import Deduplication, DuplicateClusters, DuplicateEstimate
    from ._forest.calls import estimate_steiner_forest, steiner_forest
    from ._forest.levels import Level
    from ._forest.results import ForestEstimate, SteinerForest
    from ._mis.calls import MISEstimate, MISOracle, estimate_mis, greedy_mis
    from ._mis.curve import MISCurve, mis_curve
    from ._mis.radius_search import RadiusEstimate, radius_for_size
    from ._storage.files.rows import FileRows, open_rows
    from ._text.shingles import shingles

__version__ = "0.2.0"

__all__ = [
    "Deduplication",
    "DuplicateClusters",
    "DuplicateEstimate",
    "FileRows",
    "ForestEstimate",
    "Graph",
    "InputWarning",
    "Level",
    "MISCurve",
    "MISEstimate",
    "MISOracle",
    "RadiusEstimate",
    "SteinerForest",
    "SteinerInstance",
    "cluster_duplicates",
    "deduplicate",
    "estimate_duplicates",
    "estimate_mis",
    "estimate_steiner_forest",
    "greedy_mis",
    "implicit_graph",
    "mis_curve",
    "open_rows",
    "paper",
    "radius_for_size",
    "radius_graph",
    "read_stp",
    "shingles",
    "steiner_forest",
]

# These modules load on first use, which keeps the import short.
_LAZY_MODULES = {
    "._dedup.calls": "cluster_duplicates deduplicate estimate_duplicates",
    "._dedup.results": "Deduplication DuplicateClusters DuplicateEstimate",
    "._forest.calls": "ForestEstimate SteinerForest estimate_steiner_forest steiner_forest",
    "._forest.levels": "Level",
    "._data.networks.stp": "SteinerInstance read_stp",
    "._storage.files.rows": "FileRows open_rows",
    "._mis.calls": "MISEstimate MISOracle estimate_mis greedy_mis",
    "._mis.curve": "MISCurve mis_curve",
    "._mis.radius_search": "RadiusEstimate radius_for_size",
    "._text.shingles": "shingles",
}


def __getattr__(name: str) -> Any:
    if name == "paper":
        return import_module(".paper", __name__)
    for module, names in _LAZY_MODULES.items():
        if name in names.split():
            return getattr(import_module(module, __name__), name)
    raise AttributeError(f"module 'sublinear' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


_old_pickles.install(lambda name: globals().get(name) or __getattr__(name))
