"""Precomputed distances of which only some are given. The others are beyond any radius."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sublinear._data.items.diagnostics import warn_if_similarity_matrix
from sublinear._data.items.precomputed import below_rounding, negative_distance
from sublinear._data.items.sparse import checked_csr, pads, row_of, summed
from sublinear._support.arrays import frozen

from .lists import Lists
from .network import Network, as_network


@dataclass(frozen=True, eq=False)
class SparseDistances:
    """Each given distance is an edge of `network`. Paths mean nothing."""

    network: Network

    def within(self, radius: float) -> Lists:
        """The pairs that are at most `radius` apart."""
        near = self.network.lengths <= radius
        before = np.concatenate([[0], np.cumsum(near)])
        return Lists(frozen(before[self.network.indptr]), frozen(self.network.neighbours[near]))


def sparse_distances(X: Any) -> SparseDistances:
    """Check a square sparse matrix. Of two directions that differ, the smaller counts."""
    if X.ndim != 2 or X.shape[0] != X.shape[1]:
        raise ValueError(f"X must be a square matrix of distances, not of shape {X.shape}")
    csr = summed(checked_csr(X, "X"), zeros=not pads(X))
    if below_rounding(csr.data):
        raise negative_distance("X", csr.data.min(), row_of(csr, csr.data.argmin()))
    if csr.data.min(initial=0) < 0:
        csr = type(csr)((np.maximum(csr.data, 0), csr.indices, csr.indptr), csr.shape)
    warn_if_similarity_matrix(csr[:256].diagonal(), csr.data)
    return SparseDistances(as_network(csr))
