"""Precomputed distances of which only some are given. The others are beyond any radius."""

from dataclasses import dataclass

import numpy as np

from sublinear._support.arrays import frozen

from .lists import Lists
from .network import Network


@dataclass(frozen=True, eq=False)
class SparseDistances:
    """Each given distance is an edge of `network`. Paths mean nothing."""

    network: Network

    def within(self, radius: float) -> Lists:
        """The pairs that are at most `radius` apart."""
        near = self.network.lengths <= radius
        before = np.concatenate([[0], np.cumsum(near)])
        return Lists(frozen(before[self.network.indptr]), frozen(self.network.neighbours[near]))
