"""Input validation for the radius: its unit, its rounding, and whether it suits the data."""

import math
from datetime import timedelta
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from sublinear._data.containers import times
from sublinear._data.containers.arrays import is_64_bit_integer
from sublinear._data.guessing import guess, suspicion
from sublinear._data.items.metrics import CONTAINMENT, METRICS
from sublinear._data.items.mistakes import sample_rows
from sublinear._data.items.source import Source
from sublinear._storage.stored import StoredRows
from sublinear._support.checks import real
from sublinear._support.run import Run
from sublinear_kernels.distance.spaces import Dense

_METRICS_ON_TIMES = (None, "euclidean", "manhattan", "cityblock", "chebyshev")
_SIMILARITIES = ("cosine", "hamming", "jaccard", "weighted_jaccard", "bit_jaccard", *CONTAINMENT)
_N_MEASURED_ROWS = 64  # of which all pairs are measured, if a radius is suspicious
_MIN_SIMILARITY = 0.75  # a lower threshold is as likely to be meant as a distance
_EARTH_RADII_IN_METRES = (6_371_000, 6_371_008.8, 6_378_000, 6_378_137)  # those in common use
_MIN_PAIRS = 45  # to tell how far apart unrelated rows are


class Radius(NamedTuple):
    """A radius in the kernels' unit. Times are counted in ticks, and reported in seconds."""

    value: float
    ticks_per_second: float = 1.0


def as_radius(radius: Any, metric: Any, X: Any, against: Any) -> tuple[Radius, Any, Any]:
    """Validate `radius`. Also returns `X` and `against`, as integers if it is a duration."""
    if not isinstance(radius, times.Duration):
        if real(radius, "radius") < 0:
            raise ValueError(f"radius must not be negative, but is {radius}")
        return Radius(undo_rounding(radius, metric)), X, against
    if metric not in _METRICS_ON_TIMES:
        raise TypeError(f"radius is a duration, which needs 'euclidean' and not {metric!r}")
    inputs = {"X": X} if against is None else {"X": X, "against": against}
    columns = {name: times.unwrap_times(values, name) for name, values in inputs.items()}
    columns = {name: values for name, values in columns.items() if not _is_empty(values)}
    if not columns:
        return Radius(_seconds(radius)), [], None
    dtypes = [values.dtype for values in columns.values() if times.holds_times(values)]
    if len(dtypes) < len(columns) or dtypes[0].kind != dtypes[-1].kind:
        raise TypeError(
            f"radius is a duration, so {' and '.join(inputs)} must be one column of times, or one "
            "of durations; for numbers, give the radius as a number in their unit"
        )
    times.refuse_mixed_zones(columns)
    dtype = np.result_type(*dtypes, f"{dtypes[0].kind}8[s]")  # seconds, or a finer unit
    unit, _ = np.datetime_data(dtype)
    ticks_per_second = np.timedelta64(1, "s") / np.timedelta64(1, unit)  # type: ignore[call-overload]
    ticks = {name: times.as_ticks(values, dtype, name) for name, values in columns.items()}
    value = float(_seconds(radius) * int(ticks_per_second))
    return Radius(value, ticks_per_second), ticks.get("X", []), ticks.get("against")


def _is_empty(values: Any) -> bool:
    return isinstance(values, list | tuple | np.ndarray) and np.iterable(values) and not len(values)


def _seconds(radius: times.Duration) -> Any:
    """A duration in seconds, as an exact fraction."""
    if type(radius) is timedelta and radius.days >= 0:  # which NumPy may be too narrow for
        return Fraction(radius // timedelta(microseconds=1), 10**6)
    duration = times.numpy_time(radius)
    unit, multiple = np.datetime_data(duration.dtype)
    if unit in ("generic", "Y", "M") or not duration >= np.timedelta64(0):
        raise ValueError(f"radius must be a fixed duration that is not negative, not {radius!r}")
    nanoseconds = np.timedelta64(multiple, unit) / np.timedelta64(1, "ns")  # type: ignore[call-overload]
    return int(duration.astype(np.int64)) * Fraction(nanoseconds) / 10**9


def undo_rounding(radius: Any, metric: Any) -> float:
    """The radius as a float. If it is `1 - s` for a simple fraction `s`, it is not below that.

    In floating point, `1 - 0.8` is below 0.2, and would lose the pairs of similarity exactly 0.8.
    The same goes for a number of bits. Metrics of length take the radius as it is.
    """
    value = float(radius)
    named = METRICS.get(metric) if isinstance(metric, str) else None
    if metric == "bit_hamming" and math.isclose(value, round(value), rel_tol=1e-12):
        return max(value, float(round(value)))  # such as `10 * (1 - 0.8)`
    if not 0 < value < 1 or metric in (None, "shortest_path"):
        return value
    if named is not None and named.name not in _SIMILARITIES:
        return value
    is_float32 = str(getattr(radius, "dtype", "")).endswith("float32")
    rounded: Any = np.float32 if is_float32 else float
    similarity = Fraction(1 - value).limit_denominator(1000 if is_float32 else 10**6)
    exact = float(1 - similarity)
    is_complement = value in (1 - rounded(similarity), rounded(exact))
    return max(value, exact) if is_complement else value


def _space(data: Source | StoredRows) -> Any:
    """A space with the type and the width of the rows. It reads none of those that are stored."""
    return data.space if isinstance(data, Source) else data.template.zero_row


def _in_memory(data: Source | StoredRows) -> Source:
    return data if isinstance(data, Source) else data.first_rows()


@guess
def refuse_wrong_unit(data: Source | StoredRows, radius: float) -> None:
    """Whether the radius looks as if it had another unit than the metric."""
    metric = data.metric.name
    n_bits = getattr(_space(data), "width", 0) if metric == "bit_hamming" else 0
    max_distance = n_bits or data.metric.max_distance
    if radius >= max_distance:
        raise suspicion(
            f"radius {radius:g} joins every pair, since no distance under this metric exceeds "
            f"{max_distance:g}: {data.metric.unit_hint}"
        )
    if metric == "bit_hamming" and 0 < radius < 1 and radius != 0.5:
        raise suspicion(
            f"radius {radius:g} joins only equal rows, since 'bit_hamming' counts bits: give the "
            "number of bits that may differ"
        )
    if metric == "haversine" and radius in (1, 2, 3):
        raise suspicion(
            f"radius {radius:g} is in radians, each of which is 6,371 km on the Earth: for "
            "kilometres, divide it by 6371"
        )
    if metric == "angular" and radius in (2, 3):
        raise suspicion(
            f"radius {radius:g} is in radians, and exceeds a right angle: for degrees, give "
            f"math.radians({radius:g})"
        )
    if metric == "great_circle" and _is_in_radians(radius):
        raise suspicion(
            f"radius {radius:g} looks like radians, but 'great_circle' takes kilometres: do not "
            "divide it by the radius of the Earth"
        )


def _is_in_radians(radius: float) -> bool:
    """Whether a radius is a whole number of metres, divided by the radius of the Earth."""
    if not 0 < radius < 0.2 or round(radius, 9) == radius:
        return False
    metres = radius * np.array(_EARTH_RADII_IN_METRES)
    return bool(np.isclose(metres, metres.round(), rtol=1e-12, atol=0).any())


@guess
def refuse_similarity(data: Source | StoredRows, radius: float) -> None:
    """Whether a usual threshold for similarity would join most rows to rows unlike them.

    The distances of unrelated rows are taken to be normal, so the nearest of `n` is about
    `sqrt(2 ln n)` standard deviations below their median.
    """
    if data.metric.name not in _SIMILARITIES or not _MIN_SIMILARITY <= radius <= 1:
        return
    typed = round(radius, 4)  # the radii of `radius_for_size` have many digits
    is_typed = math.isclose(radius, typed, rel_tol=1e-12) or radius == float(np.float32(typed))
    if not is_typed or (source := _in_memory(data)).n < 3:
        return
    ids = np.linspace(0, source.n - 1, min(source.n, _N_MEASURED_ROWS)).astype(np.int64)
    first, second = np.triu_indices(len(ids), 1)
    distances = source.measure((ids[first], ids[second]), Run.nested())
    low, median = np.quantile(distances, [0.16, 0.5])
    nearest_unrelated = median - math.sqrt(2 * math.log(data.n)) * (median - low)
    joins_unrelated = len(distances) >= _MIN_PAIRS and median > 0 and radius >= nearest_unrelated
    n_unlike = np.count_nonzero((distances > 0.5) & (distances <= radius))
    if joins_unrelated or n_unlike**2 > 2 * len(distances):  # about two for each sampled row
        raise suspicion(
            f"radius {radius:g} looks like a similarity, since it joins rows that have little in "
            f"common: a radius is a distance, so give 1 - {radius:g}"
        )


@guess
def refuse_hashes(data: Source | StoredRows, radius: float) -> None:
    """Whether a radius that suits bits is applied to hashes that would be read as numbers."""
    space = _space(data)
    if not isinstance(space, Dense) or not 0 < radius <= 64:
        return
    is_hamming = data.metric.name == "hamming" and space.query_rows.shape[1] == 1
    are_words = data.metric.is_default and is_64_bit_integer(space.query_rows.dtype)
    if not (is_hamming or are_words):
        return
    if not len(values := sample_rows(_space(_in_memory(data)).query_rows)):
        return
    if is_hamming:
        are_hashes = np.abs(values.astype(np.float64)).max() > 2**24
    else:  # random words are spread over the dtype's range, and half their adjacent bits differ
        words = values.view(np.uint64)
        is_spread = int(values.max()) - int(values.min()) > 2**61
        are_hashes = is_spread and np.median(np.bitwise_count(words ^ (words >> 1))) >= 24
    if are_hashes:
        raise suspicion(
            "X looks like hashes, but they would be compared as whole numbers: use 'bit_hamming', "
            "with a radius in bits"
        )
