"""Steiner ratios, which turn a lower bound for forests on the terminals into one for the optimum.

Only proved ratios are used. docs/forest-bounds.md lists them.
"""

import math
from typing import NamedTuple

import numpy as np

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
