"""The algorithms of the paper, with its own constants, on the package's kernels.

Mahabadi, Roghani, Tarnawski and Vakilian, "Sublinear Metric Steiner Forest via Maximal
Independent Set". They are here to be studied: the calls of `sublinear` itself are far cheaper.
"""

from ._forest import LevelSum, PaperForest, build_forest, level_sum
from ._instances import Instance, instance_i1, instance_i2
from ._mis import OracleCalls, PaperEstimate, alg_add_mul, alg_mul, oracle, race

__all__ = [
    "Instance",
    "LevelSum",
    "OracleCalls",
    "PaperEstimate",
    "PaperForest",
    "alg_add_mul",
    "alg_mul",
    "build_forest",
    "instance_i1",
    "instance_i2",
    "level_sum",
    "oracle",
    "race",
]
