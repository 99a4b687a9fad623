"""Turns a computed lower bound into a claim about the optimum: Steiner ratios, and rounding.

Only proved ratios are used. `docs/forest-bounds.md` lists them, and the rules for rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from sublinear._data.containers.arrays import MAX_EXACT_INTEGER
from sublinear._data.items.source import Source
from sublinear._support.arrays import Floats
from sublinear_kernels.distance import metrics as formula

_GENERAL_RATIO = 0.5  # in any metric
_EUCLIDEAN_RATIO = 1 / math.sqrt(3)  # Graham and Hwang, in any dimension
_PLANE_RATIOS = {
    formula.EUCLIDEAN: 0.824,  # Chung and Graham
    formula.MANHATTAN: 2 / 3,  # Hwang
    formula.CHEBYSHEV: 2 / 3,  # the Manhattan plane, turned by 45 degrees and scaled
}
_SPHERE_RADII = {
    formula.HAVERSINE: 1.0,
    formula.GREAT_CIRCLE: formula.EARTH_RADIUS,
    formula.ANGULAR: 1.0,
}

EPS = 2.0**-52  # twice the relative error of one operation
MAX_TOLERANCE = 1e-13  # relative; no larger gap between a bound and a cost is put down to rounding

_BATCH = 2**15  # values, so that their temporary arrays stay in the cache
_NEGLIGIBLE = 2.0**-10  # an error of this fraction of the lightest edge cannot hide an edge


class SteinerRatio(NamedTuple):
    """Any tree costs at least `ratio` times the minimum spanning tree of the terminals in it.

    On a sphere, that spanning tree is measured by its chords.
    """

    ratio: float
    sphere_radius: float | None = None

    def lower_bound(self, lengths: Floats) -> float:
        """A lower bound on the optimum, if every forest on the terminals has edges this long."""
        return self.ratio * float(self._chords(lengths).sum())

    def priced_bound(self, widths: Floats, pair_distances: Floats) -> float:
        """The best bound from root prices, given the width up to which each terminal is a leader.

        As a function of the price factor, the bound rises and then falls.
        """
        widths = self._chords(widths)
        best = 0.0
        for factor in 0.5 ** np.arange(0, 30, 0.5):
            bound = self.less_prices(np.minimum(widths, factor * pair_distances).sum(), factor)
            if bound < best:
                break
            best = bound
        return best

    def less_prices(self, area: float, factor: float) -> float:
        """A lower bound on the optimum, if every forest and its root prices cost `area`."""
        return float(area / (1 / self.ratio + factor))

    def _chords(self, lengths: Floats) -> Floats:
        if self.sphere_radius is None:
            return lengths
        return 2 * self.sphere_radius * np.sin(lengths / (2 * self.sphere_radius))

    def chord_slope(self, widths: Floats) -> Floats:
        """The derivative of a chord's length by its arc's, at each width. Off a sphere it is 1."""
        return np.cos(widths / (2 * (self.sphere_radius or math.inf)))


ON_TERMINALS = SteinerRatio(1.0)  # for bounds on a forest whose edges join terminals only


def steiner_ratio(source: Source) -> SteinerRatio:
    """The best ratio that is proved for a source's metric and dimension."""
    metric = source.metric.formula
    if metric in _SPHERE_RADII:
        return SteinerRatio(_EUCLIDEAN_RATIO, _SPHERE_RADII[metric])
    if metric in _PLANE_RATIOS and source.n_columns <= 2:
        return SteinerRatio(_PLANE_RATIOS[metric] if source.n_columns == 2 else 1.0)
    return SteinerRatio(_EUCLIDEAN_RATIO if metric == formula.EUCLIDEAN else _GENERAL_RATIO)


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
