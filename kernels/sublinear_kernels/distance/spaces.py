"""The kinds of input, called spaces, and the exact distance between two items of each.

In `distance(space, i, j)`, `i` is the query point and `j` the database point. They index
`query_rows` and `db_rows`, which are one array unless the data is streamed.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import (
    bits_float,
    call_python,
    count_common,
    popcount,
    stopped,
)
from sublinear_kernels.compiler.jit import (
    Array,
    allocating,
    by_type,
    generic,
    helper,
    inline,
    lean_kernel,
    vectorised,
)

from .metrics import (
    ADJACENCY,
    ANGULAR,
    COSINE,
    EUCLIDEAN,
    JACCARD,
    NEGATIVE_TOLERANCE,
    SINE,
    Sums,
    empty_distance,
    finish,
    finish_sine,
    nearly_parallel,
    on_sphere,
    safe_scales,
    sphere_distance,
    step,
)


class Dense(NamedTuple):
    """Rows of coordinates. They are 64-bit integers only if the metric uses only differences."""

    metric: int
    query_rows: Array
    db_rows: Array
    origin: Array = np.empty(0, np.uint64)  # if not empty, the bits of a row that `embed` subtracts


class Bits(NamedTuple):
    """Rows of `width` bits, packed in uint64."""

    metric: int
    query_rows: Array
    db_rows: Array
    width: int


class SparseRows(NamedTuple):
    """Rows in canonical CSR form."""

    metric: int
    indptr: Array
    indices: Array
    data: Array
    width: int


class Precomputed(NamedTuple):
    """A flat square matrix, or its upper triangle as `scipy.spatial.distance.pdist` gives it.

    A square matrix may lack its first `n_reference` rows. Those reference rows count as infinitely
    far from each other.
    """

    metric: int
    values: Array
    n: int
    condensed: bool
    n_reference: int = 0


class JittedMetric(NamedTuple):
    """A compiled `function(a, b)` on rows."""

    metric: int
    function: Any
    rows: Array
    n_reference: int = 0  # the leading rows that came from `against`, for error messages


class JittedAdjacency(NamedTuple):
    """A compiled `function(i, j, *args)`."""

    metric: int
    function: Any
    args: tuple[Any, ...]


class Callback(NamedTuple):
    """A plain Python function, called on batches of pairs that have the same database point.

    The object at `address` is called with a count. For each `i` in `query_ids[:count]`, it puts the
    distance from `i` to `db_id[0]` in `distances[i]`.
    """

    metric: int
    address: int
    query_ids: Array
    db_id: Array
    distances: Array


class Unmeasured(NamedTuple):
    """Stands for items that are measured elsewhere. Until then, every pair is within any radius."""

    metric: int


RowSpace = Dense | Bits | SparseRows
Space = RowSpace | Precomputed | JittedMetric | JittedAdjacency | Callback | Unmeasured


def as_float64(stored: Any) -> float:
    """A stored number as float64. Numba has no float16, so those arrive as their uint16 bits."""
    raise NotImplementedError


@by_type(as_float64)
def _as_float64(stored):  # type: ignore[no-untyped-def]
    if stored != types.uint16:
        return lambda stored: np.float64(stored)

    def from_float16(stored):  # type: ignore[no-untyped-def]
        magnitude = np.uint32(stored & 0x7FFF)
        # A float32 has 13 more bits of mantissa, and the bias of its exponent is larger by 112.
        normal = bits_float(np.uint32(np.uint32(magnitude << 13) + np.uint32(112 << 23)))
        subnormal = np.float32(np.int32(magnitude)) * np.float32(2.0**-24)
        number = subnormal if magnitude < 0x400 else normal
        return np.float64(-number if stored & 0x8000 else number)

    return from_float16


def operands(a: Any, b: Any) -> tuple[float, float]:
    """Two stored numbers as floats for `step`.

    64-bit integers become their absolute difference and 0, since converting each could round that
    difference away.
    """
    raise NotImplementedError


@by_type(operands)
def _operands(a, b):  # type: ignore[no-untyped-def]
    if a in (types.int64, types.uint64):
        return lambda a, b: (np.float64(np.uint64(max(a, b)) - np.uint64(min(a, b))), 0.0)
    return lambda a, b: (as_float64(a), as_float64(b))


def offset_from(stored: Any, origin: np.uint64) -> float:
    """A 64-bit integer less the one with the bits `origin`, clipped to where float64 is exact."""
    raise NotImplementedError


@by_type(offset_from)
def _offset_from(stored, origin):  # type: ignore[no-untyped-def]
    own_type = np.int64 if stored == types.int64 else np.uint64

    def of_integers(stored, origin):  # type: ignore[no-untyped-def]
        magnitude = min(operands(stored, own_type(origin))[0], 2.0**53)
        return magnitude if stored > own_type(origin) else -magnitude

    return of_integers if stored in (types.int64, types.uint64) else lambda stored, origin: np.nan


def conversion_error(row: Array) -> float:
    """A bound on the total error of `as_float64` over a row. Only 64-bit integers have any."""
    raise NotImplementedError


@by_type(conversion_error)
def _conversion_error(row):  # type: ignore[no-untyped-def]
    def of_integers(row):  # type: ignore[no-untyped-def]
        total = 0.0
        for k in range(len(row)):
            magnitude = abs(as_float64(row[k]))
            total += magnitude * 2.0**-53 if magnitude >= 2.0**53 else 0.0
        return total

    return of_integers if row.dtype in (types.int64, types.uint64) else lambda row: 0.0


@generic
def accumulate(space: Dense, metric: int, i: int, j: int, scales: tuple[float, float]) -> Sums:
    """Run a metric's `step` along two rows."""
    sums = (0.0, 0.0, 0.0)
    a = space.query_rows[i]
    b = space.db_rows[j]
    for k in range(len(a)):
        x, y = operands(a[k], b[k])
        sums = step(metric, sums, x, y, scales)
    return sums


@accumulate.of(SparseRows)
def _accumulate_sparse(
    space: SparseRows, metric: int, i: int, j: int, scales: tuple[float, float]
) -> Sums:
    """Merge the two sorted lists of columns."""
    sums = (0.0, 0.0, 0.0)
    zero = space.data.dtype.type(0)
    pos_a = space.indptr[i]
    pos_b = space.indptr[j]
    while pos_a < space.indptr[i + 1] or pos_b < space.indptr[j + 1]:
        column_a = space.indices[pos_a] if pos_a < space.indptr[i + 1] else space.width
        column_b = space.indices[pos_b] if pos_b < space.indptr[j + 1] else space.width
        a = space.data[pos_a] if column_a <= column_b else zero
        b = space.data[pos_b] if column_b <= column_a else zero
        x, y = operands(a, b)
        sums = step(metric, sums, x, y, scales)
        pos_a += column_a <= column_b  # branch-free, since the outcome is unpredictable
        pos_b += column_b <= column_a
    return sums


@helper
def _row_distance(space: Dense | SparseRows, i: int, j: int, width: int) -> float:
    """The distance between two rows. The sums are recomputed if they have lost accuracy."""
    sums = accumulate(space, space.metric, i, j, (1.0, 1.0))
    scales = safe_scales(space.metric, sums)
    if scales[0] != 1.0 or scales[1] != 1.0:
        sums = accumulate(space, space.metric, i, j, scales)
    if nearly_parallel(space.metric, sums):
        inverse_norm_a = scales[0] / math.sqrt(sums[0])
        inverse_norm_b = scales[1] / math.sqrt(sums[1])
        if max(inverse_norm_a, inverse_norm_b) < np.inf:  # false only if a whole row is subnormal
            unit_scales = inverse_norm_a, math.copysign(inverse_norm_b, sums[2])
            sine_sums = accumulate(space, SINE, i, j, unit_scales)
            return finish_sine(space.metric, sine_sums, sums[2] < 0)
    return finish(space.metric, sums, width, scales)


@generic
def distance(space: Dense, i: int, j: int) -> float:
    """The exact distance between two different items."""
    a = space.query_rows[i]
    b = space.db_rows[j]
    if on_sphere(space.metric):
        return sphere_distance(
            space.metric, as_float64(a[0]), as_float64(a[1]), as_float64(b[0]), as_float64(b[1])
        )
    if a[0] == b[0]:  # exact copies are common, and this loop is much faster than `accumulate`
        differ = False
        for k in range(len(a)):
            differ |= a[k] != b[k]
        if not differ and as_float64(a[0]) != 0:  # two empty rows are not at distance 0
            return 0.0
    return _row_distance(space, i, j, space.query_rows.shape[1])


@vectorised
def _unordered_sums(metric: int, a: Array, b: Array) -> Sums:
    """The sums of `step` for the Euclidean metric or else the cosine, added in any order."""
    xx = 0.0
    yy = 0.0
    xy = 0.0
    if metric == EUCLIDEAN:
        for k in range(len(a)):
            x, y = operands(a[k], b[k])
            xx += (x - y) * (x - y)
    else:
        for k in range(len(a)):
            x = as_float64(a[k])
            y = as_float64(b[k])
            xx += x * x
            yy += y * y
            xy += x * y
    return xx, yy, xy


@generic
def distance_bounds(space: Space, i: int, j: int) -> tuple[float, float]:
    """A cheap lower and upper bound on `distance`, or NaN twice if there is none."""
    return np.nan, np.nan


@distance_bounds.of(Dense)
def _distance_bounds_dense(space: Dense, i: int, j: int) -> tuple[float, float]:
    """The margins cover the rounding of up to a million terms, added in any order."""
    metric = space.metric
    width = space.query_rows.shape[1]
    if 16 <= width <= 10**6 and (metric == EUCLIDEAN or metric == COSINE or metric == ANGULAR):
        sums = _unordered_sums(metric, space.query_rows[i], space.db_rows[j])
        if safe_scales(metric, sums) == (1.0, 1.0):
            dist = finish(metric, sums, width, (1.0, 1.0))
            if metric == EUCLIDEAN:
                margin = 1e-9 * dist
            else:  # near 0, an angle's error is about the square root of its cosine's
                margin = 1e-9 if metric == COSINE else 1e-4
            return dist - margin, dist + margin
    return np.nan, np.nan


@distance_bounds.of(SparseRows)
def _distance_bounds_sparse(space: SparseRows, i: int, j: int) -> tuple[float, float]:
    """Sets of very different sizes are far apart. The prefilter cannot tell for a large set."""
    size_i = space.indptr[i + 1] - space.indptr[i]
    size_j = space.indptr[j + 1] - space.indptr[j]
    if space.metric == JACCARD and size_i != size_j:
        return abs(size_i - size_j) / max(size_i, size_j), np.inf
    return np.nan, np.nan


@helper
def _n_common_columns(space: SparseRows, i: int, j: int) -> int:
    """Merge the two sorted lists of columns, eight at a time while both have that many left."""
    columns = space.indices
    pos_a = space.indptr[i]
    pos_b = space.indptr[j]
    n_common = 0
    for stride in (8, 1):
        while pos_a + stride <= space.indptr[i + 1] and pos_b + stride <= space.indptr[j + 1]:
            last_a = columns[np.uint64(pos_a + stride - 1)]
            last_b = columns[np.uint64(pos_b + stride - 1)]
            n_common += count_common(columns, pos_a, pos_b) if stride == 8 else last_a == last_b
            pos_a += stride * (last_a <= last_b)
            pos_b += stride * (last_b <= last_a)
    return n_common


@distance.of(SparseRows)
def _distance_sparse(space: SparseRows, i: int, j: int) -> float:
    if space.metric == JACCARD:
        n_common = _n_common_columns(space, i, j)
        n_entries = space.indptr[i + 1] - space.indptr[i] + space.indptr[j + 1] - space.indptr[j]
        sums = (np.float64(n_entries - 2 * n_common), np.float64(n_entries - n_common), 0.0)
        return finish(JACCARD, sums, space.width, (1.0, 1.0))
    return _row_distance(space, i, j, space.width)


@distance.of(Bits)
def _distance_bits(space: Bits, i: int, j: int) -> float:
    a = space.query_rows[i]
    b = space.db_rows[j]
    n_differing = 0
    n_union = 0
    for k in range(len(a)):
        n_differing += popcount(a[k] ^ b[k])
        n_union += popcount(a[k] | b[k])
    sums = (np.float64(n_differing), np.float64(n_union), 0.0)
    return finish(space.metric, sums, space.width, (1.0, 1.0))


@inline
def condensed_offset(n: int, low: Any, high: Any) -> Any:
    """The offset of a pair `low < high` in the upper triangle of an `n` by `n` matrix."""
    return low * (2 * n - low - 3) // 2 + high - 1


@distance.of(Precomputed)
def _distance_precomputed(space: Precomputed, i: int, j: int) -> float:
    offset = i * space.n + j
    low = min(i, j)
    high = max(i, j)
    if space.condensed:
        offset = condensed_offset(space.n, low, high)
    elif space.n_reference:
        if high < space.n_reference:
            return np.inf
        offset = (high - space.n_reference) * space.n + low
    entry = as_float64(space.values[offset])
    return np.float64(entry == 0) if space.metric == ADJACENCY else max(entry, 0.0)


@allocating
def _call_user_function(function: Any, a: Any, b: Any, args: Any) -> Any:
    return function(a, b, *args)


class BadDistance(Exception):
    """A user's metric returned an invalid distance. `args` is `(i, j, result, n_reference)`."""


@distance.of(JittedMetric)
def _distance_jitted(space: JittedMetric, i: int, j: int) -> float:
    result = np.float64(_call_user_function(space.function, space.rows[i], space.rows[j], ()))
    if not -NEGATIVE_TOLERANCE <= result < np.inf:
        _raise_bad_distance(i, j, result, space.n_reference)
    return max(result, 0.0)


@allocating
def _raise_bad_distance(i: int, j: int, result: float, n_reference: int) -> None:
    raise BadDistance(i, j, result, n_reference)


@distance.of(JittedAdjacency)
def _distance_adjacency(space: JittedAdjacency, i: int, j: int) -> float:
    return 0.0 if _call_user_function(space.function, i, j, space.args) else 1.0


@distance.of(Callback)
def _distance_callback(space: Callback, i: int, j: int) -> float:
    return space.distances[i]


@distance.of(Unmeasured)
def _distance_unmeasured(space: Unmeasured, i: int, j: int) -> float:
    return 0.0


@inline
def _all_zero(values: Array) -> bool:
    k = 0
    while k < len(values) and as_float64(values[k]) == 0:
        k += 1
    return k == len(values)


@generic
def is_isolated(space: Space, i: int, radius: float) -> bool:
    """Whether the query point `i` is an empty row, and `radius` too small to give it neighbours."""
    return False


@is_isolated.of(Dense, Bits)
def _is_isolated_dense(space: Dense | Bits, i: int, radius: float) -> bool:
    return radius < empty_distance(space.metric) and _all_zero(space.query_rows[i])


@is_isolated.of(SparseRows)
def _is_isolated_sparse(space: SparseRows, i: int, radius: float) -> bool:
    values = space.data[space.indptr[i] : space.indptr[i + 1]]
    return radius < empty_distance(space.metric) and _all_zero(values)


@lean_kernel
def mark_isolated(space: RowSpace, radius: float, out: Array) -> None:
    """`out[i] = is_isolated(space, i, radius)`."""
    for i in range(len(out)):
        out[i] = is_isolated(space, i, radius)


@generic
def is_callback(space: Space) -> bool:
    """Whether `distance` only reads back what `enqueue_pair` and `evaluate_pairs` have computed.

    For all other spaces those two do nothing.
    """
    return False


@is_callback.of(Callback)
def _is_callback(space: Callback) -> bool:
    return True


@generic
def enqueue_pair(space: Space, slot: int, i: int) -> None:
    """Put the query point `i` at `slot` in the batch for the next `evaluate_pairs`."""


@enqueue_pair.of(Callback)
def _enqueue_pair(space: Callback, slot: int, i: int) -> None:
    space.query_ids[slot] = i


@generic
def evaluate_pairs(space: Space, count: int, j: int) -> None:
    """Compute the distances from the first `count` enqueued query points to `j`."""


@evaluate_pairs.of(Callback)
def _evaluate_pairs(space: Callback, count: int, j: int) -> None:
    if count:
        space.db_id[0] = j
        call_python(space.address, count)


@lean_kernel
def measure(space: Space, first: Array, second: Array, out: Array, stop: Array) -> None:
    """`out[k] = distance(first[k], second[k])`, and 0 from an item to itself."""
    for k in range(len(out)):
        if stopped(stop):
            return
        out[k] = 0.0 if first[k] == second[k] else distance(space, first[k], second[k])
