"""Steiner ratios: what routing through other points can save at most. Only proved ones count."""

import math
from typing import NamedTuple

import numpy as np

from sublinear._data.items.source import Source
from sublinear._support.arrays import Floats
from sublinear_kernels.distance import metrics as formula

_EUCLIDEAN = 1 / math.sqrt(3)  # Graham and Hwang, in any dimension
_PLANES = {
    formula.EUCLIDEAN: 0.824,  # Chung and Graham
    formula.MANHATTAN: 2 / 3,  # Hwang
    formula.CHEBYSHEV: 2 / 3,  # the same plane, turned by 45 degrees
}
_SPHERES = {
    formula.HAVERSINE: 1.0,
    formula.GREAT_CIRCLE: formula.EARTH_RADIUS,
    formula.ANGULAR: 1.0,
}


class SteinerRatio(NamedTuple):
    """Any tree costs at least `ratio` times the minimum spanning tree of the terminals in it.

    On a sphere, that spanning tree is measured by its chords.
    """

    ratio: float
    sphere: float | None = None  # its radius

    def of(self, lengths: Floats) -> float:
        """The bound on the optimum, if each forest on the terminals has edges this long."""
        if self.sphere is not None:
            lengths = 2 * self.sphere * np.sin(lengths / (2 * self.sphere))
        return self.ratio * float(lengths.sum())

    def slope(self, widths: Floats) -> Floats:
        """How fast a chord grows with its arc, at each of these lengths."""
        return np.cos(widths / (2 * (self.sphere or math.inf)))


def steiner_ratio(source: Source) -> SteinerRatio:
    """The best ratio that is known to hold for a source."""
    metric, columns = source.metric.formula, source.columns
    if metric in _SPHERES:
        return SteinerRatio(_EUCLIDEAN, _SPHERES[metric])
    if metric in _PLANES and columns <= 2:
        return SteinerRatio(_PLANES[metric] if columns == 2 else 1.0)
    return SteinerRatio(_EUCLIDEAN if metric == formula.EUCLIDEAN else 0.5)
