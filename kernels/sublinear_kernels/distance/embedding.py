"""Embeds items as plain vectors, so that one prefilter or spatial index serves several metrics.

Cosine and angular rows become unit vectors, and latitudes and longitudes become points on the unit
sphere. Other dense rows keep their coordinates. Two items within `radius` of each other have
embeddings within `embedded_radius`, in the metric's own norm (Euclidean for angles and spheres).
The same holds for any leading part of the vectors. Converting 64-bit integers to float64, and
combining the columns of sparse rows, may each move an embedding, by up to `rounding_error` in all.
If the space has an `origin`, integers are not rounded, but shifted and clipped.

Under `weighted_jaccard`, columns are added up in groups. That keeps each row's total, and never
increases the Manhattan distance between two rows.
"""

import math

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import prefetch
from sublinear_kernels.compiler.jit import Array, generic, helper, inline, lean_kernel, vectorised

from .metrics import (
    ANGULAR,
    CHEBYSHEV,
    COSINE,
    EARTH_RADIUS,
    EUCLIDEAN,
    GREAT_CIRCLE,
    MANHATTAN,
    WEIGHTED_JACCARD,
    on_sphere,
    radians,
    scaling_factor,
)
from .spaces import Bits, Dense, RowSpace, SparseRows, as_float64, conversion_error, offset_from

FIBONACCI_MULTIPLIER = 0x9E3779B97F4A7C15  # 2**64 over the golden ratio, for hashing integers

_BURST = 8  # rows that are prefetched together


@helper
def embedded_radius(metric: int, radius: float, slack: float) -> float:
    """Convert a radius to a distance between embeddings, rounded up (`slack` 1) or down (-1)."""
    if metric == GREAT_CIRCLE:
        radius /= EARTH_RADIUS
    if metric == ANGULAR or on_sphere(metric):
        radius = 2 * math.sin(min(radius, math.pi) / 2)  # the chord of that angle
    if metric == COSINE:
        radius = math.sqrt(2 * radius)
    if metric == COSINE or metric == ANGULAR:
        radius += slack * 1e-5  # covers the square root of a cosine's rounding error
    if on_sphere(metric):
        radius += slack * 1e-11
    return radius * (1 + slack * 1e-11)


@inline
def difference_norm(metric: int, x: float, y: float, z: float) -> float:
    """The norm of the difference (x, y, z) of two embeddings; squared if it is Euclidean."""
    if metric == MANHATTAN:
        return abs(x) + abs(y) + abs(z)
    if metric == CHEBYSHEV:
        return max(abs(x), abs(y), abs(z))
    return x * x + y * y + z * z


@inline
def hash_to_range(key: int, size: int) -> int:
    """Hash an integer into `range(size)`, by Fibonacci hashing and then a multiply and shift."""
    mixed = np.uint64(key) * np.uint64(FIBONACCI_MULTIPLIER) >> np.uint64(32)
    return np.int64(mixed * np.uint64(size) >> np.uint64(32))  # type: ignore[return-value]


@vectorised
def _sum_of_squares(row: Array, scale: float) -> float:
    total = 0.0
    for k in range(len(row)):
        scaled = _strict_product(as_float64(row[k]), scale)
        total += scaled * scaled
    return total


@inline
def _strict_product(a: float, b: float) -> float:
    """A product that a vectorised caller cannot reassociate, which could make it overflow."""
    return a * b


@helper
def unit_scales(row: Array) -> tuple[float, float]:
    """Two factors that, applied in turn, normalise a row. A row of zeros stays zero.

    There are two because their product might not fit in a float64.
    """
    total = _sum_of_squares(row, 1.0)
    scale = scaling_factor(total)
    if scale != 1.0:
        total = _sum_of_squares(row, scale)
    return scale, 1 / math.sqrt(total) if total > 0 else 0.0


@inline
def _sincos(angle: float) -> tuple[float, float]:
    """The sine and cosine to within 1e-14, with no branch to mispredict on the usual angles.

    Sums the Taylor series at a quarter of the angle, and applies the double-angle formulas twice.
    """
    if abs(angle) > 7:
        return math.sin(angle), math.cos(angle)
    x = (angle - 2 * math.pi * np.rint(angle * (0.5 / math.pi))) / 4
    sinc = 1.0  # sin(x) / x
    cos = 1.0
    square = x * x
    for k in range(14, 0, -2):
        sinc = 1 - sinc * (square * (1 / (k * (k + 1))))
        cos = 1 - cos * (square * (1 / (k * (k - 1))))
    sin_half = 2 * x * sinc * cos
    cos_half = 1 - 2 * (x * sinc) * (x * sinc)
    return 2 * sin_half * cos_half, 1 - 2 * sin_half * sin_half


@generic
def embed(space: Dense, i: int, out: Array) -> None:
    """Write an embedding of item `i` in `len(out)` coordinates to `out`."""
    row = space.query_rows[i]
    metric = space.metric
    if on_sphere(metric):
        sin_lat, cos_lat = _sincos(radians(metric, as_float64(row[0])))
        sin_lon, cos_lon = _sincos(radians(metric, as_float64(row[1])))
        out[0] = cos_lat * cos_lon
        out[1] = cos_lat * sin_lon
        out[2] = sin_lat
        return
    if metric == WEIGHTED_JACCARD:
        for k in range(len(out)):
            out[k] = 0.0
        for start in range(0, len(row), len(out)):
            part = row[start : start + len(out)]
            for k in range(len(part)):
                out[k] += as_float64(part[k])
        return
    if len(space.origin):
        for k in range(len(out)):
            out[k] = offset_from(row[k], space.origin[k])
        return
    scale, inverse_norm = unit_scales(row) if metric == COSINE or metric == ANGULAR else (1.0, 1.0)
    for k in range(len(out)):
        out[k] = as_float64(row[k]) * scale * inverse_norm


@embed.of(SparseRows)
def _embed_sparse(space: SparseRows, i: int, out: Array) -> None:
    """Unless all columns fit, hash them into groups and take the norm of each group.

    By the reverse triangle inequality, that never increases the distance between two rows.
    """
    metric = space.metric
    start = space.indptr[i]
    row = space.data[start : space.indptr[i + 1]]
    scale, inverse_norm = unit_scales(row) if metric == COSINE or metric == ANGULAR else (1.0, 1.0)
    for k in range(len(out)):
        out[k] = 0.0
    for k in range(len(row)):
        x = row[k] * scale * inverse_norm
        column = space.indices[start + k]
        group = hash_to_range(column, len(out))
        if space.width == len(out):
            out[column] = x
        elif metric == MANHATTAN or metric == WEIGHTED_JACCARD:
            out[group] += abs(x)
        elif metric == CHEBYSHEV:
            out[group] = max(out[group], abs(x))
        else:
            out[group] = math.hypot(out[group], x)


@embed.of(Bits)
def _embed_bits(space: Bits, i: int, out: Array) -> None:
    """Packed bits have no embedding. `scan/codes.py` encodes them directly."""


@generic
def rounding_error(space: Bits, i: int, dims: int) -> float:
    """A bound, in any norm, on how far rounding moves item `i`'s embedding in `dims` coordinates.

    Unit vectors are off by so little that `embedded_radius` covers it.
    """
    return 0.0


@rounding_error.of(Dense)
def _rounding_error_dense(space: Dense, i: int, dims: int) -> float:
    return 0.0 if len(space.origin) else conversion_error(space.query_rows[i])


@rounding_error.of(SparseRows)
def _rounding_error_sparse(space: SparseRows, i: int, dims: int) -> float:
    """The norm of a group is rounded once for each entry, and so may lose its small entries."""
    row = space.data[space.indptr[i] : space.indptr[i + 1]]
    manhattan_norm = 0.0
    if space.width != dims and (space.metric == EUCLIDEAN or space.metric == MANHATTAN):
        for k in range(len(row)):
            manhattan_norm += abs(as_float64(row[k]))
    return conversion_error(row) + manhattan_norm * (len(row) * 2.0**-52)


@generic
def prefetch_row(space: RowSpace, ids: Array, pos: int) -> None:
    """Prefetch rows that a loop over `ids`, now at position `pos`, will soon need."""


@prefetch_row.of(Dense, Bits)
def _prefetch_row(space: Dense | Bits, ids: Array, pos: int) -> None:
    """Rows are fetched in bursts, so that their misses of the TLB overlap."""
    if pos % _BURST:
        return
    width = space.query_rows.shape[1]
    first = pos + (4 * _BURST if width < 8 else _BURST)  # short rows take less time each
    burst = ids[first : first + _BURST]
    line = 64 // space.query_rows.itemsize
    for column in range(0, min(width, 1024) + line - 1, line):
        for k in range(len(burst)):
            prefetch(space.query_rows, burst[k] * width + min(column, width - 1))


@lean_kernel
def embed_all(space: RowSpace, ids: Array, dims: int, out: Array) -> None:
    """Embed each of `ids` in the first `dims` columns of a row of `out`."""
    for pos in range(len(ids)):
        prefetch_row(space, ids, pos)
        embed(space, ids[pos], out[pos][:dims])
