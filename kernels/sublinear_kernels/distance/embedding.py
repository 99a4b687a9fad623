"""Maps items to plain vectors, so that one filter or index serves several metrics.

Items within `radius` of each other are mapped to vectors within `embedded_radius`, in
the metric's own norm (Euclidean for angles and spheres). The same holds for any leading part
of the vectors. Only 64-bit integers land beside their true place, by at most `rounding_error`.

Counts under `weighted_jaccard` are added up in groups, which keeps their total and never widens
the Manhattan distance.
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
    GREAT_CIRCLE,
    MANHATTAN,
    WEIGHTED_JACCARD,
    on_sphere,
    radians,
    rescale,
)
from .spaces import Bits, Dense, RowSpace, SparseRows, rounding, value

AHEAD = 8  # rows are fetched from memory this many items before they are needed


@helper
def embedded_radius(metric: int, radius: float, slack: float) -> float:
    """A radius between embedded vectors, rounded outward (`slack` 1) or inward (-1)."""
    if metric == GREAT_CIRCLE:
        radius /= EARTH_RADIUS
    if metric == ANGULAR or on_sphere(metric):
        radius = 2 * math.sin(min(radius, math.pi) / 2)
    if metric == COSINE:
        radius = math.sqrt(2 * radius)
    if metric == COSINE or metric == ANGULAR:
        radius += slack * 1e-5  # the root of the rounding error of a cosine
    if on_sphere(metric):
        radius += slack * 1e-11
    return radius * (1 + slack * 1e-11)


@inline
def step_size(metric: int, x: float, y: float, z: float) -> float:
    """The norm of a step in three embedded dimensions; squared if that norm is Euclidean."""
    if metric == MANHATTAN:
        return abs(x) + abs(y) + abs(z)
    if metric == CHEBYSHEV:
        return max(abs(x), abs(y), abs(z))
    return x * x + y * y + z * z


@inline
def scatter(column: int, size: int) -> int:
    """A hash of a column number, below `size`."""
    mixed = np.uint64(column) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)
    return np.int64(mixed * np.uint64(size) >> np.uint64(32))  # type: ignore[return-value]


@vectorised
def _squares(row: Array, scale: float) -> float:
    total = 0.0
    for k in range(len(row)):
        scaled = _times(value(row[k]), scale)
        total += scaled * scaled
    return total


@inline
def _times(a: float, b: float) -> float:
    """A product that a caller's reordering cannot pull apart."""
    return a * b


@helper
def unit_scales(row: Array) -> tuple[float, float]:
    """Two factors that, applied in turn, give a row length 1. A zero row stays zero."""
    total = _squares(row, 1.0)
    scale = rescale(total)
    if scale != 1.0:
        total = _squares(row, scale)
    return scale, 1 / math.sqrt(total) if total > 0 else 0.0


@inline
def _turn(angle: float) -> tuple[float, float]:
    """The sine and cosine, to 1e-14, without a branch to mispredict: a series, doubled twice."""
    if abs(angle) > 7:
        return math.sin(angle), math.cos(angle)
    x = (angle - 2 * math.pi * np.rint(angle * (0.5 / math.pi))) / 4
    s, c, square = 1.0, 1.0, x * x
    for k in range(14, 0, -2):
        s, c = 1 - s * (square * (1 / (k * (k + 1)))), 1 - c * (square * (1 / (k * (k - 1))))
    s, c = 2 * x * s * c, 1 - 2 * (x * s) * (x * s)
    return 2 * s * c, 1 - 2 * s * s


@generic
def embed(space: Dense, i: int, out: Array) -> None:
    """Write the leading `len(out)` coordinates of item `i`."""
    row, metric = space.query_rows[i], space.metric
    if on_sphere(metric):
        up, ring = _turn(radians(metric, value(row[0])))
        east, front = _turn(radians(metric, value(row[1])))
        out[0], out[1], out[2] = ring * front, ring * east, up
        return
    if metric == WEIGHTED_JACCARD:
        for k in range(len(out)):
            out[k] = 0.0
        for start in range(0, len(row), len(out)):
            part = row[start : start + len(out)]
            for k in range(len(part)):
                out[k] += value(part[k])
        return
    first, second = unit_scales(row) if metric == COSINE or metric == ANGULAR else (1.0, 1.0)
    for k in range(len(out)):
        out[k] = value(row[k]) * first * second


@embed.of(SparseRows)
def _embed_sparse(space: SparseRows, i: int, out: Array) -> None:
    """Columns are hashed into groups, and each group gives its norm: that never stretches."""
    metric, start = space.metric, space.indptr[i]
    row = space.data[start : space.indptr[i + 1]]
    first, second = unit_scales(row) if metric == COSINE or metric == ANGULAR else (1.0, 1.0)
    for k in range(len(out)):
        out[k] = 0.0
    for k in range(len(row)):
        x, column = row[k] * first * second, space.indices[start + k]
        at = scatter(column, len(out))
        if space.width == len(out):
            out[column] = x
        elif metric == MANHATTAN or metric == WEIGHTED_JACCARD:
            out[at] += abs(x)
        elif metric == CHEBYSHEV:
            out[at] = max(out[at], abs(x))
        else:
            out[at] = math.hypot(out[at], x)


@embed.of(Bits)
def _embed_bits(space: Bits, i: int, out: Array) -> None:
    """Bits are folded instead; see `codes`."""


@generic
def rounding_error(space: Dense | Bits, i: int) -> float:
    """How far `embed` may put item `i` from its true place, in any norm."""
    return rounding(space.query_rows[i])


@rounding_error.of(SparseRows)
def _blur_sparse(space: SparseRows, i: int) -> float:
    """Norms of groups round as well, once for each entry."""
    row = space.data[space.indptr[i] : space.indptr[i + 1]]
    return rounding(row) * (1 + 2 * len(row))


@generic
def prefetch_row(space: RowSpace, ids: Array, at: int) -> None:
    """Start fetching a row that a loop over `ids` will soon need."""


@prefetch_row.of(Dense, Bits)
def _warm_row(space: Dense | Bits, ids: Array, at: int) -> None:
    width = space.query_rows.shape[1]
    row = ids[min(at + AHEAD * (1 + 3 * (width < 8)), len(ids) - 1)] * width
    for k in range(0, min(width, 1024), 64 // space.query_rows.itemsize):
        prefetch(space.query_rows, row + k)
    prefetch(space.query_rows, row + width - 1)


@lean_kernel
def embed_all(space: RowSpace, ids: Array, dims: int, out: Array) -> None:
    """Embed each of `ids` in the first `dims` columns of a row of `out`."""
    for at in range(len(ids)):
        prefetch_row(space, ids, at)
        embed(space, ids[at], out[at][:dims])
