"""The metrics by name, and what speeds each one up. Their formulas are in the kernels."""

import math
from dataclasses import dataclass
from typing import Literal

from sublinear_kernels.distance import metrics as formula
from sublinear_kernels.scan import sieve


@dataclass(frozen=True)
class Metric:
    """A formula is all that a metric needs. The rest makes it faster, or its input safer."""

    formula: int
    rows: Literal["numbers", "sets", "counts", "packed", "sphere"] = "numbers"
    sieves: tuple[int, ...] = ()  # those that never reject a neighbour; the 8-bit one first
    cells: bool = False  # whether a grid on the embedding finds all neighbours
    packs: bool = False  # whether Boolean rows give the same distance as packed bits
    gaps: bool = False  # whether it reads only differences, and so 64-bit integers exactly
    largest: float = math.inf  # no distance is larger
    unit: str = ""  # what to tell a caller whose radius is beyond that


_ROUND = (sieve.DOT8, sieve.SQUARE32)
_SHARE = "it is a share of the union, and 1 minus the similarity"

METRICS = {
    "euclidean": Metric(formula.EUCLIDEAN, sieves=_ROUND, cells=True, gaps=True),
    "manhattan": Metric(formula.MANHATTAN, sieves=(sieve.SUM8, sieve.SUM32), cells=True, gaps=True),
    "chebyshev": Metric(formula.CHEBYSHEV, sieves=(sieve.MAX8, sieve.MAX32), cells=True, gaps=True),
    "cosine": Metric(formula.COSINE, sieves=_ROUND, largest=2, unit="it is 1 minus the cosine"),
    "angular": Metric(formula.ANGULAR, sieves=_ROUND, largest=math.pi, unit="it is in radians"),
    "hamming": Metric(
        formula.HAMMING,
        sieves=(sieve.DIFFER8,),
        packs=True,
        gaps=True,
        largest=1,
        unit="it is a share, so divide by the number of columns, or count bits with 'bit_hamming'",
    ),
    "jaccard": Metric(formula.JACCARD, "sets", (sieve.XOR,), packs=True, largest=1, unit=_SHARE),
    "weighted_jaccard": Metric(
        formula.WEIGHTED_JACCARD, "counts", (sieve.COUNT8,), packs=True, largest=1, unit=_SHARE
    ),
    "bit_jaccard": Metric(
        formula.JACCARD, "packed", (sieve.XOR,), largest=1, unit=f"{_SHARE}; 'bit_hamming' counts"
    ),
    "bit_hamming": Metric(formula.BIT_HAMMING, "packed", (sieve.XOR,), unit="it counts bits"),
    "haversine": Metric(
        formula.HAVERSINE,
        "sphere",
        (sieve.SQUARE32,),
        cells=True,
        largest=math.pi,
        unit="it is in radians, and 'great_circle' takes degrees and gives kilometres",
    ),
    "great_circle": Metric(
        formula.GREAT_CIRCLE,
        "sphere",
        (sieve.SQUARE32,),
        cells=True,
        largest=math.pi * formula.EARTH_RADIUS,
        unit="it is in kilometres, not metres",
    ),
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


def is_precomputed(metric: object) -> bool:
    """Whether the input holds the distances themselves."""
    return isinstance(metric, str) and metric == "precomputed"
