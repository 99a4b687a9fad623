"""The kinds of input, and the exact distance between two items of each.

In `distance(space, i, j)`, `i` is the item that asks and `j` the one scanned. They index
`query_rows` and `db_rows`, which are one array unless the data is streamed.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import bits_float, call_python, popcount, stopped
from sublinear_kernels.compiler.jit import (
    Array,
    allocating,
    by_type,
    generic,
    helper,
    lean_kernel,
    vectorised,
)

from .metrics import (
    ADJACENCY,
    ANGULAR,
    COSINE,
    EUCLIDEAN,
    ROUNDING,
    SINE,
    Sums,
    arc,
    finish,
    finish_sine,
    nearly_parallel,
    on_sphere,
    safe_scales,
    step,
)


class Dense(NamedTuple):
    """Rows of coordinates. They are 64-bit integers only if the metric reads nothing but gaps."""

    metric: int
    query_rows: Array
    db_rows: Array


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

    A square matrix may lack its first `n_reference` rows. Those items are far from each other.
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
    n_reference: int = 0  # how many of the rows an error counts as those of `against`


class JittedAdjacency(NamedTuple):
    """A compiled `function(i, j, *args)`."""

    metric: int
    function: Any
    args: tuple[Any, ...]


class Callback(NamedTuple):
    """A Python function, asked in batches.

    The object at `address` is called with a count. For that many `query_ids`, it puts the distance
    to `db_id[0]` in `answers[asker]`.
    """

    metric: int
    address: int
    query_ids: Array
    db_id: Array
    answers: Array


RowSpace = Dense | Bits | SparseRows
Space = RowSpace | Precomputed | JittedMetric | JittedAdjacency | Callback


def value(stored: Any) -> float:
    """A stored number as float64. Numba has no float16, so those arrive as their uint16 bits."""
    raise NotImplementedError


@by_type(value)
def _value(stored):  # type: ignore[no-untyped-def]
    if stored != types.uint16:
        return lambda stored: np.float64(stored)

    def half(stored):  # type: ignore[no-untyped-def]
        size = np.uint32(stored & 0x7FFF)
        normal = bits_float(np.uint32(np.uint32(size << 13) + np.uint32(112 << 23)))
        tiny = np.float32(np.int32(size)) * np.float32(2.0**-24)
        number = tiny if size < 0x400 else normal
        return np.float64(-number if stored & 0x8000 else number)

    return half


def operands(a: Any, b: Any) -> tuple[float, float]:
    """Two stored numbers for `step`. 64-bit integers become their gap and 0, which loses less."""
    raise NotImplementedError


@by_type(operands)
def _operands(a, b):  # type: ignore[no-untyped-def]
    if a in (types.int64, types.uint64):
        return lambda a, b: (np.float64(np.uint64(max(a, b)) - np.uint64(min(a, b))), 0.0)
    return lambda a, b: (value(a), value(b))


def rounding(row: Array) -> float:
    """A bound on all that `value` rounds off the numbers of a row."""
    raise NotImplementedError


@by_type(rounding)
def _rounding(row):  # type: ignore[no-untyped-def]
    def of_integers(row):  # type: ignore[no-untyped-def]
        total = 0.0
        for k in range(len(row)):
            size = abs(value(row[k]))
            total += size * 2.0**-53 if size >= 2.0**53 else 0.0
        return total

    return of_integers if row.dtype in (types.int64, types.uint64) else lambda row: 0.0


@generic
def fold(space: Dense, metric: int, i: int, j: int, scales: tuple[float, float]) -> Sums:
    """Run a metric's `step` along two rows."""
    sums = (0.0, 0.0, 0.0)
    a, b = space.query_rows[i], space.db_rows[j]
    for k in range(len(a)):
        x, y = operands(a[k], b[k])
        sums = step(metric, sums, x, y, scales)
    return sums


@fold.of(SparseRows)
def _fold_sparse(
    space: SparseRows, metric: int, i: int, j: int, scales: tuple[float, float]
) -> Sums:
    sums, zero = (0.0, 0.0, 0.0), space.data.dtype.type(0)
    p, q = space.indptr[i], space.indptr[j]
    while p < space.indptr[i + 1] or q < space.indptr[j + 1]:
        first = space.indices[p] if p < space.indptr[i + 1] else space.width
        second = space.indices[q] if q < space.indptr[j + 1] else space.width
        a = space.data[p] if first <= second else zero
        b = space.data[q] if second <= first else zero
        x, y = operands(a, b)
        sums = step(metric, sums, x, y, scales)
        p += first <= second
        q += second <= first
    return sums


@helper
def _folded(space: Dense | SparseRows, i: int, j: int, width: int) -> float:
    sums = fold(space, space.metric, i, j, (1.0, 1.0))
    scales = safe_scales(space.metric, sums)
    if scales[0] != 1.0 or scales[1] != 1.0:
        sums = fold(space, space.metric, i, j, scales)
    if nearly_parallel(space.metric, sums):
        units = scales[0] / math.sqrt(sums[0]), scales[1] / math.sqrt(sums[1])
        if max(units[0], units[1]) < np.inf:  # as it is, unless a whole row is subnormal
            units = units[0], math.copysign(units[1], sums[2])
            return finish_sine(space.metric, fold(space, SINE, i, j, units), sums[2] < 0)
    return finish(space.metric, sums, width, scales)


@generic
def distance(space: Dense, i: int, j: int) -> float:
    """The exact distance between two different items."""
    a, b = space.query_rows[i], space.db_rows[j]
    if on_sphere(space.metric):
        return arc(space.metric, value(a[0]), value(a[1]), value(b[0]), value(b[1]))
    if a[0] == b[0]:  # copies are common, and this loop is much faster than a fold
        differ = False
        for k in range(len(a)):
            differ |= a[k] != b[k]
        if not differ and value(a[0]) != 0:
            return 0.0
    return _folded(space, i, j, space.query_rows.shape[1])


@vectorised
def _loose_sums(metric: int, a: Array, b: Array) -> Sums:
    """The sums of `step` for the Euclidean metric or else the cosine, added in any order."""
    xx = yy = xy = 0.0
    if metric == EUCLIDEAN:
        for k in range(len(a)):
            x, y = operands(a[k], b[k])
            xx += (x - y) * (x - y)
    else:
        for k in range(len(a)):
            x = value(a[k])
            y = value(b[k])
            xx += x * x
            yy += y * y
            xy += x * y
    return xx, yy, xy


@generic
def distance_bounds(space: Space, i: int, j: int) -> tuple[float, float]:
    """Bounds on `distance` that are much cheaper than it, or NaN if there are none."""
    return np.nan, np.nan


@distance_bounds.of(Dense)
def _roughly_dense(space: Dense, i: int, j: int) -> tuple[float, float]:
    """In any order, the sums of up to a million terms stay within these margins."""
    metric, width = space.metric, space.query_rows.shape[1]
    if 16 <= width <= 10**6 and (metric == EUCLIDEAN or metric == COSINE or metric == ANGULAR):
        sums = _loose_sums(metric, space.query_rows[i], space.db_rows[j])
        if safe_scales(metric, sums) == (1.0, 1.0):
            gap = finish(metric, sums, width, (1.0, 1.0))
            margin = 1e-9 * gap if metric == EUCLIDEAN else 1e-9 if metric == COSINE else 1e-4
            return gap - margin, gap + margin
    return np.nan, np.nan


@distance.of(SparseRows)
def _between_sparse(space: SparseRows, i: int, j: int) -> float:
    return _folded(space, i, j, space.width)


@distance.of(Bits)
def _between_bits(space: Bits, i: int, j: int) -> float:
    a, b = space.query_rows[i], space.db_rows[j]
    differ = union = 0
    for k in range(len(a)):
        differ += popcount(a[k] ^ b[k])
        union += popcount(a[k] | b[k])
    return finish(
        space.metric, (np.float64(differ), np.float64(union), 0.0), space.width, (1.0, 1.0)
    )


@distance.of(Precomputed)
def _look_up(space: Precomputed, i: int, j: int) -> float:
    at, low, high = i * space.n + j, min(i, j), max(i, j)
    if space.condensed:
        at = low * (2 * space.n - low - 3) // 2 + high - 1
    elif space.n_reference:
        if high < space.n_reference:
            return np.inf
        at = (high - space.n_reference) * space.n + low
    entry = value(space.values[at])
    return np.float64(entry == 0) if space.metric == ADJACENCY else max(entry, 0.0)


@allocating
def _call(function: Any, a: Any, b: Any, args: Any) -> Any:
    return function(a, b, *args)


class BadDistance(Exception):
    """A user's metric gave no distance for the two rows in `args`."""


@distance.of(JittedMetric)
def _call_metric(space: JittedMetric, i: int, j: int) -> float:
    result = np.float64(_call(space.function, space.rows[i], space.rows[j], ()))
    if not -ROUNDING <= result < np.inf:
        _refuse(i, j, result, space.n_reference)
    return max(result, 0.0)


@allocating
def _refuse(i: int, j: int, result: float, n_reference: int) -> None:
    raise BadDistance(i, j, result, n_reference)


@distance.of(JittedAdjacency)
def _call_adjacent(space: JittedAdjacency, i: int, j: int) -> float:
    return 0.0 if _call(space.function, i, j, space.args) else 1.0


@distance.of(Callback)
def _read_answer(space: Callback, i: int, j: int) -> float:
    return space.answers[i]


@generic
def is_callback(space: Space) -> bool:
    """Whether pairs must be announced, one target at a time, before their `distance` is read."""
    return False


@is_callback.of(Callback)
def _callback_lockstep(space: Callback) -> bool:
    return True


@generic
def enqueue_pair(space: Space, slot: int, i: int) -> None:
    """Make `i` the asker number `slot` of the next `evaluate_pairs`."""


@enqueue_pair.of(Callback)
def _announce(space: Callback, slot: int, i: int) -> None:
    space.query_ids[slot] = i


@generic
def evaluate_pairs(space: Space, count: int, j: int) -> None:
    """Evaluate the announced askers against `j`."""


@evaluate_pairs.of(Callback)
def _flush(space: Callback, count: int, j: int) -> None:
    if count:
        space.db_id[0] = j
        call_python(space.address, count)


@helper
def distances_to(space: Space, ids: Array, wanted: Array, j: int, out: Array) -> int:
    """Put in `out` the distance to `j` from each of `ids` that is `wanted`. Returns how many."""
    count = 0
    for k in range(len(ids)):
        if wanted[k]:
            enqueue_pair(space, count, ids[k])
            count += 1
    evaluate_pairs(space, count, j)
    for k in range(len(ids)):
        if wanted[k]:
            out[k] = distance(space, ids[k], j)
    return count


@lean_kernel
def measure(space: Space, first: Array, second: Array, out: Array, stop: Array) -> None:
    """`out[k] = distance(first[k], second[k])`, and 0 from an item to itself."""
    for k in range(len(out)):
        if stopped(stop):
            return
        out[k] = 0.0 if first[k] == second[k] else distance(space, first[k], second[k])
