"""The formula of each metric, in float64. They define the graph; other code only filters.

A metric on coordinates is a reduction over the columns of two rows, in order. `step` adds one pair
of coordinates `a`, `b` to the running sums `x`, `y`, `z`, and `finish` turns the sums into the
distance. A pair of zeros must add nothing, so that sparse rows can skip it.

    metric             x                  y                 z
    EUCLIDEAN          (a - b)**2
    MANHATTAN          abs(a - b)
    CHEBYSHEV          max of abs(a - b)
    COSINE, ANGULAR    a * a              b * b             a * b
    HAMMING            a != b
    JACCARD            in just one set    in either set
    WEIGHTED_JACCARD   abs(a - b)         max(a, b)
    SINE               (a - b)**2         (a - b) * a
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
    SINE,  # not a metric: a second, more accurate reduction for nearly parallel rows
) = range(14)

EARTH_RADIUS = 6371.0088  # km
NEGATIVE_TOLERANCE = 1e-5  # a user-supplied distance up to this far below zero counts as zero
_NEARLY_ONE = 1 - 1e-6  # a larger cosine has lost too many digits of its angle
_MIN_SINE = 2.0**-50  # a smaller sine may be nothing but the rounding of the unit vectors

Sums = tuple[float, float, float]


@inline
def step(metric: int, sums: Sums, a: float, b: float, scales: tuple[float, float]) -> Sums:
    """Add the coordinates `a` and `b` to the sums. `scales` multiplies them; see `safe_scales`."""
    x, y, z = sums
    if metric == EUCLIDEAN:
        difference = (a - b) * scales[0]
        return x + difference * difference, y, z
    if metric == COSINE or metric == ANGULAR:
        a = a * scales[0]
        b = b * scales[1]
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
        difference = a * scales[0] - b * scales[1]
        return x + difference * difference, y + difference * (a * scales[0]), z
    return x + (a != b), y, z


@inline
def _product_of_norms(sums: Sums) -> float:
    x, y, _ = sums
    if x == y:  # avoid rounding, so that equal rows have a cosine of exactly 1
        return x
    return math.sqrt(x * y) if 1e-280 < x * y < 1e280 else math.sqrt(x) * math.sqrt(y)


@inline
def _cosine(sums: Sums) -> float:
    """The cosine of the angle between two rows, or 0 if either is all zeros."""
    norms = _product_of_norms(sums)
    return min(max(sums[2] / norms, -1.0), 1.0) if norms > 0 else 0.0


@inline
def finish(metric: int, sums: Sums, width: int, scales: tuple[float, float]) -> float:
    """The distance between two rows of `width` columns."""
    x, y, z = sums
    if metric == EUCLIDEAN:
        return math.sqrt(x) if scales[0] == 1 else math.sqrt(x) / scales[0]
    if metric == COSINE:  # dividing last makes a cosine of 7 / 10 give 0.3, which 1 - 0.7 exceeds
        norms = _product_of_norms(sums)
        return min(max((norms - z) / norms, 0.0), 2.0) if norms > 0 else 1.0
    if metric == ANGULAR:
        return math.acos(_cosine(sums))
    if metric == JACCARD or metric == WEIGHTED_JACCARD:
        return x / y if y > 0 else 1.0
    if metric == HAMMING:
        return x / width
    return x


@inline
def empty_distance(metric: int) -> float:
    """The distance from a row of zeros to every other row, or 0 if it depends on that row.

    Such a row is *empty*: it has no direction, or no member, and so resembles nothing.
    """
    if metric == ANGULAR:
        return math.pi / 2
    return 1.0 if metric == COSINE or metric == JACCARD or metric == WEIGHTED_JACCARD else 0.0


@inline
def nearly_parallel(metric: int, sums: Sums) -> bool:
    """Whether the angle is so near 0 or pi that an accurate distance needs the sums of `SINE`."""
    return (metric == COSINE or metric == ANGULAR) and abs(_cosine(sums)) > _NEARLY_ONE


@inline
def finish_sine(metric: int, sums: Sums, opposite: bool) -> float:
    """The cosine or angular distance, from the `SINE` sums of two unit vectors u and v.

    The sine of their angle is the length of the part of u - v that is orthogonal to u. If the rows
    point in `opposite` directions, the caller has negated v.
    """
    sine_squared = sums[0] - sums[1] * sums[1]
    sine_squared = sine_squared if sine_squared > _MIN_SINE * _MIN_SINE else 0.0
    if metric == COSINE:
        dist = sine_squared / (1 + math.sqrt(1 - sine_squared))  # 1 - cosine, without cancellation
        return 2 - dist if opposite else dist
    dist = math.asin(math.sqrt(sine_squared))
    return math.pi - dist if opposite else dist


@inline
def scaling_factor(squares: float) -> float:
    """A power of two by which to scale a row whose sum of squares nears the limits of float64."""
    if squares < 1e-280:
        return 2.0**600
    return 2.0**-600 if squares > 1e280 else 1.0


@inline
def safe_scales(metric: int, sums: Sums) -> tuple[float, float]:
    """The scales with which to recompute these sums, so that none overflows or underflows."""
    if metric == EUCLIDEAN:
        return scaling_factor(sums[0]), 1.0
    if metric == COSINE or metric == ANGULAR:
        return scaling_factor(sums[0]), scaling_factor(sums[1])
    if metric == WEIGHTED_JACCARD:
        return scaling_factor(sums[1]), 1.0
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
def sphere_distance(metric: int, lat1: float, lon1: float, lat2: float, lon2: float) -> float:
    """The haversine formula: in kilometres for `GREAT_CIRCLE`, and otherwise in radians."""
    lat1 = radians(metric, lat1)
    lon1 = radians(metric, lon1)
    lat2 = radians(metric, lat2)
    lon2 = radians(metric, lon2)
    sin_lat = math.sin((lat1 - lat2) / 2)
    sin_lon = math.sin((lon1 - lon2) / 2)
    haversine = sin_lat * sin_lat + math.cos(lat1) * math.cos(lat2) * (sin_lon * sin_lon)
    angle = 2 * math.asin(math.sqrt(min(max(haversine, 0.0), 1.0)))
    return angle * EARTH_RADIUS if metric == GREAT_CIRCLE else angle
