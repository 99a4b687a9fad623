"""Warnings about input that can be measured, but looks meant for another metric.

Each looks at a sample of bounded size, so its cost does not grow with the input.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import native
from sublinear._support.warning import warn
from sublinear_kernels.distance.metrics import BIT_HAMMING, ROUNDING

from .metrics import Metric

_SAMPLE = 2**13  # values
_SPARSE_SAMPLE = 2**18  # values, where most may be zero
_NOISE = 0.02  # of a usual distance: an item may be this far from itself by rounding alone


def sample(values: NDArray[Any], size: int = _SAMPLE) -> NDArray[Any]:
    """About `size` values, or more, of evenly spread rows."""
    rows = max(8, size * len(values) // max(values.size, 1))
    return values[:: max(1, len(values) // rows)].ravel()


def warn_if_misread_values(values: NDArray[Any], metric: Metric, name: str) -> None:
    """Warn of numbers that a metric on sets or bits would misread."""
    if metric.rows not in ("sets", "packed") or values.dtype == bool or not values.size:
        return
    some = native(sample(values, _SPARSE_SAMPLE if metric.rows == "sets" else _SAMPLE))
    low, high = some.min(), some.max()
    if metric.rows == "packed":
        several = values.ndim == 2 and values.shape[1] > 1
        if (
            several
            and some.dtype.kind == "i"
            and some.itemsize > 1
            and -128 <= low < 0 <= 127 - high
        ):
            warn(
                f"{name} looks like signed bytes held as {some.dtype}, where each sign counts as "
                f"{8 * some.itemsize - 7} bits: convert it to int8"
            )
        return
    if np.count_nonzero((some == 0) | (some == (high or low))) == len(some):
        return  # a mask
    one_set = values.ndim == 2 and some.all()
    if not one_set and (some != np.floor(some)).any():
        return  # weights, whose non-zero columns may well be meant
    warn(
        f"{name} has values from {low} to {high}, but 'jaccard' and 'tanimoto' only ask which "
        "columns are not zero. Use 'weighted_jaccard' for counts, 'hamming' for MinHash "
        f"signatures, and 'bit_jaccard' for packed bytes; or give sets, or {name} != 0"
    )


def warn_if_radius_joins_all(
    radius: float, metric: Metric, columns: int, *, ends_range: bool = False
) -> None:
    """Warn of a radius that joins every pair. One that `ends_range` may be the largest distance."""
    largest = columns if metric.formula == BIT_HAMMING and columns else metric.largest
    if radius > largest or (radius == largest and not ends_range):
        warn(
            f"radius {radius:g} joins every pair, since no distance under this metric exceeds "
            f"{largest:g}: {metric.unit}"
        )


def warn_if_similarity_matrix(diagonal: NDArray[Any], values: NDArray[Any]) -> None:
    """Warn if most items are not at 0 from themselves, as measured by the other `values`."""
    if not len(diagonal):
        return
    own = float(np.median(sample(diagonal).astype(np.float64)))
    if own > ROUNDING and own > _NOISE * np.median(sample(values).astype(np.float64)):
        warn(
            f"X looks like a matrix of similarities, since its diagonal holds {own:g} and not 0: "
            "'precomputed' takes distances, such as 1 - X"
        )


def warn_if_similarity_function(
    to_itself: Callable[[Any], Any], pair: tuple[Any, Any], apart: Callable[[], Any]
) -> None:
    """Warn if neither item of a pair is at 0 from itself. A distance is asked only once."""
    try:
        own = math.inf
        for item in pair:
            if not (own := min(float(to_itself(item)), own)) > ROUNDING:
                return
        if not own > _NOISE * apart():
            return
    except Exception:  # a function need not be defined on an item and itself
        return
    warn(
        f"metric looks like a similarity, since it puts an item at {own:g} from itself and not "
        "at 0: it must return a distance, such as 1 minus the similarity"
    )
