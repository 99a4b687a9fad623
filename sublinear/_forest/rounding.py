"""Turns a bound that was computed in float64 into a claim. docs/forest-bounds.md has the rules."""

import math

import numpy as np

from sublinear._data.containers.integers import MAX_EXACT_INTEGER
from sublinear._support.arrays import Floats

EPS = 2.0**-52  # twice the relative error of one operation
MAX_TOLERANCE = 1e-13  # relative; no larger gap between a bound and a cost is put down to rounding

_BATCH = 2**15  # values, so that their temporary arrays stay in the cache
_NEGLIGIBLE = 2.0**-10  # an error of this fraction of the lightest edge cannot hide an edge


def common_unit(values: Floats) -> float:
    """The largest power of two that divides all these non-negative values, or infinity."""
    unit = math.inf
    for start in range(0, len(values), _BATCH):
        mantissas, exponents = np.frexp(values[start : start + _BATCH])
        integers = (mantissas * MAX_EXACT_INTEGER).astype(np.int64)
        lowest_bits = np.ldexp((integers & -integers) / MAX_EXACT_INTEGER, exponents)
        unit = float(lowest_bits.min(where=integers > 0, initial=unit))
    return unit


def sum_error(total: float, n_steps: int, unit: float) -> float:
    """A bound on the error of adding and subtracting multiples of `unit` that stay below `total`.

    Up to 2**53 units, float64 holds every such number, and so there is no error.
    """
    return 0.0 if total < MAX_EXACT_INTEGER * unit else n_steps * EPS * total


def round_up(bound: float, unit: float) -> float:
    """The least multiple of a power of two that is at least `bound`."""
    return math.ceil(bound / unit) * unit if 0 < bound < MAX_EXACT_INTEGER * unit else bound


def reaches_cost(bound: float, lengths: Floats, max_gap: float = math.inf) -> bool:
    """Whether a bound equals the sum of a forest's lengths, but for the rounding of the two sums.

    That proves nothing if the rounding could hide one of the edges or, among whole numbers, a
    difference of 1. The answer is then False.
    """
    cost = float(lengths.sum())
    tolerance = min((3 + len(lengths) / 4) * EPS, MAX_TOLERANCE) * cost
    if cost - bound > min(tolerance, max_gap):
        return False
    are_whole = (lengths == np.floor(lengths)).all() and lengths.max() <= MAX_EXACT_INTEGER
    resolution = 1.0 if are_whole else lengths[lengths > 0].min()
    return bool(tolerance <= _NEGLIGIBLE * resolution)


def has_same_lengths(first: Floats, second: Floats) -> bool:
    """Whether two lists differ only in order and in zeros, so that their exact sums are equal."""
    first = first[first > 0]
    second = second[second > 0]
    return len(first) == len(second) and np.array_equal(np.sort(first), np.sort(second))


def clamp_to_cost(bound: float, lengths: Floats) -> float:
    """A proved bound, but at most a forest's cost, and at least the half that its moats prove."""
    cost = float(lengths.sum())
    return min(max(float(bound), cost - cost / 2), cost)
