"""The tests that `table.py` applies to a radius. They read the sample only if they must."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Floats

_MIN_SIMILARITY = 0.75  # a lower threshold is as likely to be meant as a distance
_EARTH_RADII_IN_METRES = (6_371_000, 6_371_008.8, 6_378_000, 6_378_137)  # those in common use
_MIN_FRACTION_OF_GLOBE = 1 / 401  # just under 50 km, or 0.008 radians


class Sample(Protocol):
    """Some rows of `X`."""

    is_spread: bool  # whether they are evenly spaced, and not just the first

    def values(self) -> NDArray[Any]:
        """The rows as the kernels read them. It is empty unless they are dense numbers."""

    def distances(self) -> Floats:
        """The distances of all pairs of a few of the rows."""


def _is_round(radius: float) -> bool:
    """Whether a person may have typed the radius. Those of `radius_for_size` have many digits."""
    return round(radius, 4) == radius


def reaches_max_distance(radius: float, max_distance: float, is_single: bool, **_: Any) -> bool:
    """Whether every pair is adjacent, whatever the data. A sweep may end at just that radius."""
    return radius > max_distance or (radius == max_distance and is_single)


def exceeds_extent(
    radius: float, max_distance: float, is_single: bool, sample: Sample, **_: Any
) -> bool:
    """Whether a long radius joins three or more distinct places, and all the others sampled."""
    is_long = radius >= _MIN_FRACTION_OF_GLOBE * max_distance
    if not (is_single and is_long and _is_round(radius) and sample.is_spread):
        return False
    distances = sample.distances()
    return bool(np.count_nonzero(distances) >= 3 and distances.max() < radius)


def is_in_radians(radius: float, **_: Any) -> bool:
    """Whether a small radius is a whole number of metres, divided by the radius of the Earth."""
    if not 0 < radius < 0.02 or round(radius, 9) == radius:
        return False
    metres = radius * np.array(_EARTH_RADII_IN_METRES)
    return bool(np.isclose(metres, metres.round(), rtol=1e-12, atol=0).any())


def is_similarity(radius: float, is_single: bool, sample: Sample, **_: Any) -> bool:
    """Whether a usual threshold for similarity joins pairs that are more unlike than alike."""
    if not (is_single and _MIN_SIMILARITY <= radius <= 1 and _is_round(radius)):
        return False
    distances = sample.distances()
    n_unlike = np.count_nonzero((distances > 0.5) & (distances <= radius))
    # Some models put all their embeddings in a narrow cone, where no pair is unlike.
    joins_all = len(distances) >= 45 and 0 < np.median(distances) and distances.max() <= radius
    return bool(n_unlike >= 2 or joins_all)


def is_fraction(radius: float, is_single: bool, **_: Any) -> bool:
    """Whether a radius below one bit reads as a fraction of the bits, or as a similarity."""
    return is_single and (0 < radius <= 1 - _MIN_SIMILARITY or _MIN_SIMILARITY <= radius < 1)


def is_for_packed_bits(radius: float, metric: str, sample: Sample, **_: Any) -> bool:
    """Whether the radius allows for differing bits, and the rows are random words or bytes."""
    if not (radius > 0 if metric == "hamming" else radius in range(2, 65)):
        return False
    values = sample.values()
    if len(values) < 2:
        return False
    width = values.shape[1]
    is_integer = values.dtype.kind in "iu"
    if metric != "hamming":
        return is_integer and width == 1 and int(values.max()) - int(values.min()) > 2**61
    if is_integer and values.itemsize == 1 and width > 1:
        counts = np.bincount(values.view(np.uint8).ravel(), minlength=256)
        is_uniform = 4 * counts.max() < values.size < 4 * counts[128:].sum()
        return bool(is_uniform and np.count_nonzero(counts) >= min(128, values.size / 3))
    # A radius far below one column joins only equal rows, so it was meant for parts of a column.
    return radius * width < 0.5 and max(float(values.max()), -float(values.min())) > 2**24
