"""Guesses that a radius is in another unit than its metric's, or meant for another metric."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Floats

from .switch import guess

SIMILARITY_METRICS = (
    "cosine",
    "hamming",
    "jaccard",
    "weighted_jaccard",
    "bit_jaccard",
    "contained_in",
    "contains",
)

_MIN_SIMILARITY = 0.75  # a lower threshold is as likely to be meant as a distance
_EARTH_RADII_IN_METRES = (6_371_000, 6_371_008.8, 6_378_000, 6_378_137)  # those in common use
_MIN_PAIRS = 45  # to tell how far apart unrelated rows are


@guess
def refuse_wrong_unit(radius: float, metric: str, max_distance: float, hint: str) -> str | None:
    """`hint` says what the metric's unit is."""
    if radius >= max_distance:
        return (
            f"radius {radius:g} joins every pair, since no distance under this metric exceeds "
            f"{max_distance:g}: {hint}"
        )
    if metric == "bit_hamming" and 0 < radius < 1 and radius != 0.5:
        return (
            f"radius {radius:g} joins only equal rows, since 'bit_hamming' counts bits: give the "
            "number of bits that may differ"
        )
    if metric == "haversine" and radius in (1, 2, 3):
        return (
            f"radius {radius:g} is in radians, each of which is 6,371 km on the Earth: for "
            "kilometres, divide it by 6371"
        )
    if metric == "angular" and radius in (2, 3):
        return (
            f"radius {radius:g} is in radians, and exceeds a right angle: for degrees, give "
            f"math.radians({radius:g})"
        )
    if metric == "great_circle" and _is_in_radians(radius):
        return (
            f"radius {radius:g} looks like radians, but 'great_circle' takes kilometres: do not "
            "divide it by the radius of the Earth"
        )
    return None


def _is_in_radians(radius: float) -> bool:
    """Whether a radius is a whole number of metres, divided by the radius of the Earth."""
    if not 0 < radius < 0.2 or round(radius, 9) == radius:
        return False
    metres = radius * np.array(_EARTH_RADII_IN_METRES)
    return bool(np.isclose(metres, metres.round(), rtol=1e-12, atol=0).any())


@guess
def refuse_similarity(radius: float, n_rows: int, measure: Callable[[], Floats]) -> str | None:
    """Whether a usual threshold for similarity would join most rows to rows unlike them.

    `measure` gives the distances of all pairs in a sample. Those of unrelated rows are taken to be
    normal, so the nearest of `n` is about `sqrt(2 ln n)` standard deviations below their median.
    """
    if not _MIN_SIMILARITY <= radius <= 1:
        return None
    typed = round(radius, 4)  # the radii of `radius_for_size` have many digits
    is_typed = math.isclose(radius, typed, rel_tol=1e-12) or radius == float(np.float32(typed))
    if not is_typed or len(distances := measure()) < 3:
        return None
    low, median = np.quantile(distances, [0.16, 0.5])
    nearest_unrelated = median - math.sqrt(2 * math.log(n_rows)) * (median - low)
    joins_unrelated = len(distances) >= _MIN_PAIRS and median > 0 and radius >= nearest_unrelated
    n_unlike = np.count_nonzero((distances > 0.5) & (distances <= radius))
    if joins_unrelated or n_unlike**2 > 2 * len(distances):  # about two for each sampled row
        return (
            f"radius {radius:g} looks like a similarity, since it joins rows that have little in "
            f"common: a radius is a distance, so give 1 - {radius:g}"
        )
    return None


@guess
def refuse_hashes(
    radius: float, is_hamming: bool, sample: Callable[[], NDArray[Any]]
) -> str | None:
    """Whether a radius that suits bits is applied to whole hashes. `sample` gives dense rows."""
    if not 0 < radius <= 64 or not len(values := sample()):
        return None
    if is_hamming:
        are_hashes = values.shape[1] == 1 and np.abs(values.astype(np.float64)).max() > 2**24
    else:  # random words are spread over the dtype's range, and half their adjacent bits differ
        words = values.view(np.uint64)
        is_spread = int(values.max()) - int(values.min()) > 2**61
        are_hashes = is_spread and np.median(np.bitwise_count(words ^ (words >> 1))) >= 24
    if are_hashes:
        return (
            "X looks like hashes, but they would be compared as whole numbers: use 'bit_hamming', "
            "with a radius in bits"
        )
    return None
