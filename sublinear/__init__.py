"""Greedy independent set sizes and Steiner forest costs, without comparing all pairs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._curve import MISCurve, mis_curve
from ._graphs import implicit_graph, radius_graph
from ._mis import MISEstimate, MISOracle, estimate_mis, greedy_mis
from ._radius_search import RadiusEstimate, radius_for_size

if TYPE_CHECKING:
    from . import paper
    from ._forest import ForestEstimate, SteinerForest, estimate_steiner_forest, steiner_forest
    from ._stp import SteinerInstance, read_stp

__all__ = [
    "ForestEstimate",
    "MISCurve",
    "MISEstimate",
    "MISOracle",
    "RadiusEstimate",
    "SteinerForest",
    "SteinerInstance",
    "estimate_mis",
    "estimate_steiner_forest",
    "greedy_mis",
    "implicit_graph",
    "mis_curve",
    "paper",
    "radius_for_size",
    "radius_graph",
    "read_stp",
    "steiner_forest",
]


def __getattr__(name: str) -> Any:
    """The forest half of the package loads on first use, which keeps the import short."""
    if name not in __all__:
        raise AttributeError(f"module 'sublinear' has no attribute {name!r}")
    if name == "paper":
        return import_module(".paper", __name__)
    home = "._stp" if name in ("SteinerInstance", "read_stp") else "._forest"
    return getattr(import_module(home, __name__), name)


def __dir__() -> list[str]:
    return __all__
