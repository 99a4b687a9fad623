"""The metrics by name, and what speeds each one up. Their formulas are in the kernels."""

import math
from dataclasses import dataclass
from typing import Literal

from sublinear_kernels.distance import metrics as formula
from sublinear_kernels.scan import prefilter


@dataclass(frozen=True)
class Metric:
    """A formula is all that a metric needs. The rest makes it faster, or its input safer."""

    formula: int
    rows: Literal["numbers", "sets", "counts", "packed", "sphere"] = "numbers"
    prefilters: tuple[int, ...] = ()  # those that never reject a neighbour; the 8-bit one first
    cells: bool = False  # whether a grid on the embedding finds all neighbours
    packs: bool = False  # whether Boolean rows give the same distance as packed bits
    uses_differences: bool = (
        False  # whether it reads only differences, and so 64-bit integers exactly
    )
    largest: float = math.inf  # no distance is larger
    unit: str = ""  # what to tell a caller whose radius is beyond that


_ROUND = (prefilter.DOT8, prefilter.SQUARE32)
_SHARE = "it is a share of the union, and 1 minus the similarity"

METRICS = {
    "euclidean": Metric(formula.EUCLIDEAN, prefilters=_ROUND, cells=True, uses_differences=True),
    "manhattan": Metric(
        formula.MANHATTAN,
        prefilters=(prefilter.SUM8, prefilter.SUM32),
        cells=True,
        uses_differences=True,
    ),
    "chebyshev": Metric(
        formula.CHEBYSHEV,
        prefilters=(prefilter.MAX8, prefilter.MAX32),
        cells=True,
        uses_differences=True,
    ),
    "cosine": Metric(formula.COSINE, prefilters=_ROUND, largest=2, unit="it is 1 minus the cosine"),
    "angular": Metric(formula.ANGULAR, prefilters=_ROUND, largest=math.pi, unit="it is in radians"),
    "hamming": Metric(
        formula.HAMMING,
        prefilters=(prefilter.DIFFER8,),
        packs=True,
        uses_differences=True,
        largest=1,
        unit="it is a share, so divide by the number of columns, or count bits with 'bit_hamming'",
    ),
    "jaccard": Metric(
        formula.JACCARD, "sets", (prefilter.XOR,), packs=True, largest=1, unit=_SHARE
    ),
    "weighted_jaccard": Metric(
        formula.WEIGHTED_JACCARD, "counts", (prefilter.COUNT8,), packs=True, largest=1, unit=_SHARE
    ),
    "bit_jaccard": Metric(
        formula.JACCARD,
        "packed",
        (prefilter.XOR,),
        largest=1,
        unit=f"{_SHARE}; 'bit_hamming' counts",
    ),
    "bit_hamming": Metric(formula.BIT_HAMMING, "packed", (prefilter.XOR,), unit="it counts bits"),
    "haversine": Metric(
        formula.HAVERSINE,
        "sphere",
        (prefilter.SQUARE32,),
        cells=True,
        largest=math.pi,
        unit="it is in radians, and 'great_circle' takes degrees and gives kilometres",
    ),
    "great_circle": Metric(
        formula.GREAT_CIRCLE,
        "sphere",
        (prefilter.SQUARE32,),
        cells=True,
        largest=math.pi * formula.EARTH_RADIUS,
        unit="it is in kilometres, not metres",
    ),
}
METRICS |= {"cityblock": METRICS["manhattan"], "tanimoto": METRICS["jaccard"]}

USER_METRIC = Metric(formula.USER_METRIC)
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
