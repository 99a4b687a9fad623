"""Greedy independent set sizes and Steiner forest costs, without comparing all pairs."""

from . import paper
from ._curve import MISCurve, mis_curve
from ._forest import ForestEstimate, SteinerForest, estimate_steiner_forest, steiner_forest
from ._graphs import implicit_graph, radius_graph
from ._mis import MISEstimate, MISOracle, estimate_mis, greedy_mis
from ._radius_search import RadiusEstimate, radius_for_size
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
