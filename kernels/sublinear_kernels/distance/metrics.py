"""Each metric, once, in float64. These formulas define the graph; all else only filters.

A metric on coordinates is a fold: `step` adds one pair of coordinates to three running sums,
in column order, and `finish` turns the sums into the distance. A pair of zeros must add
nothing, so that sparse rows can skip it.
"""

import math

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.jit import helper, inline

(
    EUCLIDEAN,
    MANHATTAN,
    CHEBYSHEV,
    COSINE,
    ANGULAR,
    HAMMING,
    JACCARD,
    BIT_HAMMING,
    HAVERSINE,
    GREAT_CIRCLE,
    USER_METRIC,  # the input holds or computes the distances
    ADJACENCY,  # the input says whether two vertices are adjacent: distance 0, or else 1
    WEIGHTED_JACCARD,
    SINE,  # no metric: the second fold of two rows that are nearly parallel
) = range(14)

EARTH_RADIUS = 6371.0088  # km
ROUNDING = 1e-5  # a given distance this far below zero counts as zero
_NEARLY_ONE = 1 - 1e-6  # a larger cosine has lost too many digits of its angle
_LEAST_SINE = 2.0**-50  # a smaller one may be nothing but the rounding of the unit vectors

Sums = tuple[float, float, float]


@inline
def step(metric: int, sums: Sums, a: float, b: float, scales: tuple[float, float]) -> Sums:
    """Add the coordinates `a` and `b`. `scales` is (1, 1) unless squares would leave float64."""
    x, y, z = sums
    if metric == EUCLIDEAN:
        gap = (a - b) * scales[0]
        return x + gap * gap, y, z
    if metric == COSINE or metric == ANGULAR:
        a, b = a * scales[0], b * scales[1]
        return x + a * a, y + b * b, z + a * b
    if metric == MANHATTAN:
        return x + abs(a - b), y, z
    if metric == CHEBYSHEV:
        return max(x, abs(a - b)), y, z
    if metric == JACCARD:
        return x + ((a != 0) != (b != 0)), y + ((a != 0) | (b != 0)), z
    if metric == WEIGHTED_JACCARD:
        return x + abs(a - b) * scales[0], y + max(a, b) * scales[0], z
    if metric == SINE:
        gap = a * scales[0] - b * scales[1]
        return x + gap * gap, y + gap * (a * scales[0]), z
    return x + (a != b), y, z


@inline
def _cosine(sums: Sums) -> float:
    x, y, z = sums
    norms = math.sqrt(x * y) if 1e-280 < x * y < 1e280 else math.sqrt(x) * math.sqrt(y)
    if x == y:
        norms = x
    return min(max(z / norms, -1.0), 1.0) if norms > 0 else 0.0


@inline
def finish(metric: int, sums: Sums, width: int, scales: tuple[float, float]) -> float:
    """The distance between two rows of `width` columns."""
    x, y, _ = sums
    if metric == EUCLIDEAN:
        return math.sqrt(x) if scales[0] == 1 else math.sqrt(x) / scales[0]
    if metric == COSINE or metric == ANGULAR:
        return 1.0 - _cosine(sums) if metric == COSINE else math.acos(_cosine(sums))
    if metric == JACCARD or metric == WEIGHTED_JACCARD:
        return x / y if y > 0 else 0.0
    if metric == HAMMING:
        return x / width
    return x


@inline
def nearly_parallel(metric: int, sums: Sums) -> bool:
    """Whether the distance is an angle that takes a fold of `SINE` to be accurate."""
    return (metric == COSINE or metric == ANGULAR) and abs(_cosine(sums)) > _NEARLY_ONE


@inline
def finish_sine(metric: int, sums: Sums, opposite: bool) -> float:
    """The distance from the gap of two unit vectors. Its part across the first is the sine."""
    square = sums[0] - sums[1] * sums[1]
    square = square if square > _LEAST_SINE * _LEAST_SINE else 0.0
    if metric == COSINE:
        near = square / (1 + math.sqrt(1 - square))
        return 2 - near if opposite else near
    near = math.asin(math.sqrt(square))
    return math.pi - near if opposite else near


@inline
def rescale(squares: float) -> float:
    """A power of two that brings the terms of a sum of squares back into range."""
    return 2.0**600 if squares < 1e-280 else 2.0**-600 if squares > 1e280 else 1.0


@inline
def safe_scales(metric: int, sums: Sums) -> tuple[float, float]:
    """The scales with which a fold that gave these sums neither overflows nor underflows."""
    if metric == EUCLIDEAN:
        return rescale(sums[0]), 1.0
    if metric == COSINE or metric == ANGULAR:
        return rescale(sums[0]), rescale(sums[1])
    if metric == WEIGHTED_JACCARD:
        return rescale(sums[1]), 1.0
    return 1.0, 1.0


@inline
def on_sphere(metric: int) -> bool:
    """Whether rows are (latitude, longitude)."""
    return metric == HAVERSINE or metric == GREAT_CIRCLE


@inline
def radians(metric: int, angle: float) -> float:
    """A latitude or longitude in radians."""
    return angle * (math.pi / 180) if metric == GREAT_CIRCLE else angle


@helper
def arc(metric: int, lat1: float, lon1: float, lat2: float, lon2: float) -> float:
    """The haversine formula."""
    lat1, lon1 = radians(metric, lat1), radians(metric, lon1)
    lat2, lon2 = radians(metric, lat2), radians(metric, lon2)
    north, east = math.sin((lat1 - lat2) / 2), math.sin((lon1 - lon2) / 2)
    half = north * north + math.cos(lat1) * math.cos(lat2) * (east * east)
    angle = 2 * math.asin(math.sqrt(min(max(half, 0.0), 1.0)))
    return angle * EARTH_RADIUS if metric == GREAT_CIRCLE else angle
