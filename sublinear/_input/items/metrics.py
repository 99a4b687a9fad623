"""The metrics by name, and what speeds each one up. Their formulas are in the kernels."""

from dataclasses import dataclass
from typing import Literal

from sublinear_kernels.distance import metrics as formula
from sublinear_kernels.scan import sieve


@dataclass(frozen=True)
class Metric:
    """A formula is all that a metric needs. The other fields only make it faster."""

    formula: int
    rows: Literal["numbers", "sets", "packed", "sphere"] = "numbers"
    sieves: tuple[int, ...] = ()  # those that never reject a neighbour; the 8-bit one first
    cells: bool = False  # whether a grid on the embedding finds all neighbours
    packs: bool = False  # whether Boolean rows give the same distance as packed bits


_ROUND = (sieve.DOT8, sieve.SQUARE32)

METRICS = {
    "euclidean": Metric(formula.EUCLIDEAN, sieves=_ROUND, cells=True),
    "manhattan": Metric(formula.MANHATTAN, sieves=(sieve.SUM8, sieve.SUM32), cells=True),
    "chebyshev": Metric(formula.CHEBYSHEV, sieves=(sieve.MAX8, sieve.MAX32), cells=True),
    "cosine": Metric(formula.COSINE, sieves=_ROUND),
    "angular": Metric(formula.ANGULAR, sieves=_ROUND),
    "hamming": Metric(formula.HAMMING, sieves=(sieve.DIFFER8,), packs=True),
    "jaccard": Metric(formula.JACCARD, "sets", (sieve.XOR,), packs=True),
    "bit_jaccard": Metric(formula.JACCARD, "packed", (sieve.XOR,)),
    "bit_hamming": Metric(formula.BIT_HAMMING, "packed", (sieve.XOR,)),
    "haversine": Metric(formula.HAVERSINE, "sphere", (sieve.SQUARE32,), cells=True),
    "great_circle": Metric(formula.GREAT_CIRCLE, "sphere", (sieve.SQUARE32,), cells=True),
}
METRICS |= {"cityblock": METRICS["manhattan"], "tanimoto": METRICS["jaccard"]}

GIVEN = Metric(formula.GIVEN)
ADJACENCY = Metric(formula.ADJACENCY)


def metric_named(name: object) -> Metric:
    """The metric of this name, among those that work on rows."""
    if isinstance(name, str) and name in METRICS:
        return METRICS[name]
    known = ", ".join(sorted([*METRICS, "precomputed", "shortest_path"]))
    error = ValueError if isinstance(name, str) else TypeError
    raise error(f"metric {name!r} is unknown: give a function, or one of {known}")
