"""The algorithms of the paper, with its own constants, on the package's kernels.

Mahabadi, Roghani, Tarnawski and Vakilian, "Sublinear Metric Steiner Forest via Maximal
Independent Set". They are here to be studied: the calls of `sublinear` itself are far cheaper.

=======================  ================================
In the paper             Function
=======================  ================================
Algorithms 1 and 2       `oracle`
Algorithm 3 (AlgAddMul)  `alg_add_mul`
Algorithm 4 (AlgMul)     `alg_mul`
Theorem 1.3              `race`
Section 2, Theorem 1.2   `level_sum`
Lemmas 2.2 to 2.4        `build_forest`
Lemma 2.5                `instance_i1` and `instance_i2`
=======================  ================================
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
