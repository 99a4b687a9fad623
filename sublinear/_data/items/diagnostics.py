"""Warnings about input that is valid, but looks as if it was meant for another metric.

The checks on values read only a sample, so their cost does not grow with the number of rows.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import as_builtin_dtype
from sublinear._support.warning import warn
from sublinear_kernels.distance.metrics import BIT_HAMMING, NEGATIVE_TOLERANCE

from .metrics import Metric

_SAMPLE_SIZE = 2**13  # in values
_SET_SAMPLE_SIZE = 2**18  # larger, since most values in the rows of sets may be zero
# An item's distance to itself is put down to rounding up to this fraction of a typical distance.
_SELF_DISTANCE_TOLERANCE = 0.02


def sample_values(values: NDArray[Any], size: int = _SAMPLE_SIZE) -> NDArray[Any]:
    """The values of evenly spaced rows, flattened: about `size` values, but at least 8 rows."""
    n_rows = max(8, size * len(values) // max(values.size, 1))
    step = max(1, len(values) // n_rows)
    return values[::step].ravel()


def warn_if_misread_values(values: NDArray[Any], metric: Metric, name: str) -> None:
    """Warn of numbers that a metric on sets or on packed bits would misread."""
    if metric.row_kind not in ("sets", "packed") or values.dtype == bool or not values.size:
        return
    sample_size = _SET_SAMPLE_SIZE if metric.row_kind == "sets" else _SAMPLE_SIZE
    sample = as_builtin_dtype(sample_values(values, sample_size))
    low = sample.min()
    high = sample.max()
    if metric.row_kind == "packed":
        several_columns = values.ndim == 2 and values.shape[1] > 1
        wider_than_int8 = sample.dtype.kind == "i" and sample.itemsize > 1
        if several_columns and wider_than_int8 and -128 <= low < 0 and high <= 127:
            warn(
                f"{name} looks like signed bytes held as {sample.dtype}, where each sign counts as "
                f"{8 * sample.itemsize - 7} bits: convert it to int8"
            )
        return
    if np.count_nonzero((sample == 0) | (sample == (high or low))) == len(sample):
        return  # a mask, which has only one value other than zero
    all_rows_same_set = values.ndim == 2 and sample.all()
    if not all_rows_same_set and (sample != np.floor(sample)).any():
        return  # fractional weights, where the user may well mean the sets of non-zero columns
    warn(
        f"{name} has values from {low} to {high}, but 'jaccard' and 'tanimoto' only ask which "
        "columns are not zero. Use 'weighted_jaccard' for counts, 'hamming' for MinHash "
        f"signatures, and 'bit_jaccard' for packed bytes; or give sets, or {name} != 0"
    )


def warn_if_radius_joins_all(
    radius: float, metric: Metric, columns: int, *, is_largest_of_several: bool = False
) -> None:
    """Warn of a radius that makes every pair adjacent, whatever the data.

    `columns` is the width of a row, or 0 if that is unknown. The largest of several radii may
    equal the metric's largest distance without a warning.
    """
    max_distance = columns if metric.formula == BIT_HAMMING and columns else metric.max_distance
    if radius > max_distance or (radius == max_distance and not is_largest_of_several):
        warn(
            f"radius {radius:g} joins every pair, since no distance under this metric exceeds "
            f"{max_distance:g}: {metric.unit_hint}"
        )


def warn_if_similarity_matrix(diagonal: NDArray[Any], values: NDArray[Any]) -> None:
    """Warn if the median of a matrix's diagonal is clearly above 0, relative to its `values`."""
    if not len(diagonal):
        return
    self_dist = _sample_median(diagonal)
    if self_dist > NEGATIVE_TOLERANCE and self_dist > _SELF_DISTANCE_TOLERANCE * _sample_median(
        values
    ):
        warn(
            f"X looks like a matrix of similarities, since its diagonal holds {self_dist:g} and "
            "not 0: 'precomputed' takes distances, such as 1 - X"
        )


def _sample_median(values: NDArray[Any]) -> float:
    return float(np.median(sample_values(values).astype(np.float64)))


def warn_if_similarity_function(
    self_distance: Callable[[Any], Any], pair: tuple[Any, Any], pair_distance: Callable[[], Any]
) -> None:
    """Warn if a function puts both items of `pair` clearly above 0 from themselves.

    The distances are passed as functions so that they are evaluated only if needed: a true
    distance costs a single call, `self_distance(pair[0])`.
    """
    try:
        self_dist = math.inf
        for item in pair:
            self_dist = min(float(self_distance(item)), self_dist)
            if not self_dist > NEGATIVE_TOLERANCE:  # negated so that NaN returns too
                return
        if not self_dist > _SELF_DISTANCE_TOLERANCE * pair_distance():
            return
    except Exception:  # a function need not be defined on an item and itself
        return
    warn(
        f"metric looks like a similarity, since it puts an item at {self_dist:g} from itself and "
        "not at 0: it must return a distance, such as 1 minus the similarity"
    )
