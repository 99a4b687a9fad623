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
        if self.sphere_radius is not None:
            lengths = 2 * self.sphere_radius * np.sin(lengths / (2 * self.sphere_radius))
        return self.ratio * float(lengths.sum())

    def chord_slope(self, widths: Floats) -> Floats:
        """The derivative of a chord's length by its arc's, at each width. Off a sphere it is 1."""
        return np.cos(widths / (2 * (self.sphere_radius or math.inf)))


def steiner_ratio(source: Source) -> SteinerRatio:
    """The best ratio that is proved for a source's metric and dimension."""
    metric = source.metric.formula
    if metric in _SPHERE_RADII:
        return SteinerRatio(_EUCLIDEAN_RATIO, _SPHERE_RADII[metric])
    if metric in _PLANE_RATIOS and source.n_columns <= 2:
        return SteinerRatio(_PLANE_RATIOS[metric] if source.n_columns == 2 else 1.0)
    return SteinerRatio(_EUCLIDEAN_RATIO if metric == formula.EUCLIDEAN else _GENERAL_RATIO)
