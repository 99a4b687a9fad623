"""The two instances that show that the sum over levels is tight."""

from dataclasses import dataclass

import numpy as np

from sublinear._support.arrays import Floats, Indices
from sublinear._support.checks import whole
from sublinear._support.public import public


@public
@dataclass(frozen=True, eq=False, repr=False)
class Instance:
    """Euclidean points, pairs of their row numbers, and the cost of the best forest."""

    X: Floats
    pairs: Indices
    optimum: float

    def __repr__(self) -> str:
        return f"Instance({len(self.X):,} points, {len(self.pairs):,} pairs, OPT {self.optimum:,g})"


def _checked(levels: int) -> int:
    if (levels := whole(levels, "levels", least=2)) > 30:
        raise ValueError(f"levels must be at most 30, as there are 2**levels points, not {levels}")
    return levels


@public
def instance_i1(levels: int) -> Instance:
    """`2**levels - 1` points on a line, 2 apart, each paired with the one half the line away.

    Every level sees the whole line, so the sum is about `levels` times the optimum.
    """
    n = 2 ** _checked(levels) - 1
    first = np.arange(n // 2)
    pairs = np.column_stack([first, first + n // 2 + 1])
    return Instance(2.0 * np.arange(n)[:, None], pairs, 2.0 * (n - 1))


@public
def instance_i2(levels: int) -> Instance:
    """Distant lines i = 1 ... levels, of `2**(levels - i)` points `2**(i + 1)` apart.

    Neighbours are paired off. Each line costs the same, so the sum is about the optimum.
    """
    levels = _checked(levels)
    lines = []
    for i in range(1, levels + 1):
        along = 2.0 ** (i + 1) * np.arange(2 ** (levels - i))
        lines.append(np.column_stack([along, np.full(len(along), i * 2.0 ** (levels + 4))]))
    pairs = np.arange(2**levels - 2).reshape(-1, 2)
    return Instance(np.concatenate(lines), pairs, (levels - 1) * 2.0**levels)
