"""The two instances of Lemma 2.5, which show that the O(log k) factor of `level_sum` is tight."""

from dataclasses import dataclass

import numpy as np

from sublinear._support import public
from sublinear._support.arrays import Floats, Indices
from sublinear._support.checks import integer


@public
@dataclass(frozen=True, eq=False, repr=False)
class Instance:
    """A Euclidean Steiner forest problem whose optimum is known.

    Attributes
    ----------
    X : ndarray of shape (n, d)
        The points.
    pairs : ndarray of shape (k, 2)
        The terminal pairs, as row numbers of `X`.
    optimum : float
        The cost of the cheapest forest that connects each pair.

    Examples
    --------
    >>> import sublinear as sl
    >>> sl.paper.instance_i1(3)
    Instance(7 points, 3 pairs, OPT 12)
    """

    X: Floats
    pairs: Indices
    optimum: float

    def __repr__(self) -> str:
        return f"Instance({len(self.X):,} points, {len(self.pairs):,} pairs, OPT {self.optimum:,g})"


def _checked_levels(levels: int) -> int:
    levels = integer(levels, "levels", minimum=2)
    if levels > 30:
        raise ValueError(f"levels must be at most 30, as there are 2**levels points, not {levels}")
    return levels


@public
def instance_i1(levels: int) -> Instance:
    """Build the instance I_1, on which the sum over levels exceeds the optimum by a log factor.

    It has ``2**levels - 1`` points on a line, 2 apart. Each but the middle one is paired with the
    point half the line away. All pairs are active at every level, so the ratio of the sum to the
    optimum is proportional to `levels`.

    Parameters
    ----------
    levels : int
        The paper's L, from 2 to 30.

    Returns
    -------
    instance : Instance
        The points, the pairs and the optimum.

    Examples
    --------
    >>> import sublinear as sl
    >>> line = sl.paper.instance_i1(3)
    >>> line.X.ravel().tolist()
    [0.0, 2.0, 4.0, 6.0, 8.0, 10.0, 12.0]
    >>> line.pairs.tolist()
    [[0, 4], [1, 5], [2, 6]]
    """
    n = 2 ** _checked_levels(levels) - 1
    first_half = np.arange(n // 2)
    pairs = np.column_stack([first_half, first_half + n // 2 + 1])
    return Instance(X=2.0 * np.arange(n)[:, None], pairs=pairs, optimum=2.0 * (n - 1))


@public
def instance_i2(levels: int) -> Instance:
    """Build the instance I_2, on which the sum over levels is within a constant of the optimum.

    It has distant parallel lines i = 1, ..., `levels`. Line i has ``2**(levels - i)`` points that
    are ``2**(i + 1)`` apart, and consecutive points are paired off. Every line but the last, which
    is a single point, adds the same cost to the optimum.

    Parameters
    ----------
    levels : int
        The paper's L, from 2 to 30.

    Returns
    -------
    instance : Instance
        The points, the pairs and the optimum.

    Examples
    --------
    >>> import sublinear as sl
    >>> lines = sl.paper.instance_i2(3)
    >>> lines.pairs.tolist()
    [[0, 1], [2, 3], [4, 5]]
    >>> lines.optimum
    16.0
    """
    levels = _checked_levels(levels)
    line_spacing = 2.0 ** (levels + 4)  # over 8 times the length of any line
    lines = []
    for i in range(1, levels + 1):
        x = 2.0 ** (i + 1) * np.arange(2 ** (levels - i))
        lines.append(np.column_stack([x, np.full(len(x), i * line_spacing)]))
    pairs = np.arange(2**levels - 2).reshape(-1, 2)
    return Instance(X=np.concatenate(lines), pairs=pairs, optimum=(levels - 1) * 2.0**levels)
