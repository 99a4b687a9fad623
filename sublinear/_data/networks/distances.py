"""A sparse matrix of precomputed distances. A pair that it does not store is beyond any radius."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.guesses.distances import refuse_similarities
from sublinear._data.guesses.switch import refuse_if_guessing
from sublinear._data.items.precomputed import check_non_negative
from sublinear._data.items.sparse import canonical_csr, checked_csr, stores_padding_zeros
from sublinear._support.arrays import frozen

from .lists import AdjacencyLists
from .network import Network, as_network, network_of

_DIAGONAL_SAMPLE = 256  # rows whose diagonal entry is checked for signs of a similarity matrix


@dataclass(frozen=True, eq=False)
class SparseDistances:
    """Each stored distance is an edge of `network`. Longer paths do not count as distances."""

    network: Network

    def subset(self, is_kept: NDArray[np.bool_]) -> "SparseDistances":
        """Only the distances of the network's edges that this mask selects."""
        network = self.network
        edges = network.tails[is_kept], network.heads[is_kept], network.weights[is_kept]
        return SparseDistances(network_of(network.n, *edges))

    def within(self, radius: float) -> AdjacencyLists:
        """The adjacency lists of the pairs that are at most `radius` apart."""
        near = self.network.lengths <= radius
        n_near_before = np.concatenate([[0], np.cumsum(near)])
        return AdjacencyLists(
            indptr=frozen(n_near_before[self.network.indptr]),
            indices=frozen(self.network.neighbours[near]),
        )


def sparse_distances(X: Any) -> SparseDistances:
    """Validate a square sparse matrix. If it stores `X[i, j]` and `X[j, i]`, the smaller counts."""
    if X.ndim != 2 or X.shape[0] != X.shape[1]:
        raise ValueError(f"X must be a square matrix of distances, not of shape {X.shape}")
    csr = distance_csr(X, "X")
    refuse_similarities(csr[:_DIAGONAL_SAMPLE].diagonal(), csr.data)
    return SparseDistances(as_network(csr))


def distance_csr(matrix: Any, name: str) -> Any:
    """Validate sparse distances of any shape, as a canonical CSR array with its stored zeros."""
    csr = canonical_csr(checked_csr(matrix, name), keep_zeros=not stores_padding_zeros(matrix))
    may_repeat = matrix.format in ("coo", "csr", "csc")
    if may_repeat and np.count_nonzero(matrix.data[: matrix.nnz]) > np.count_nonzero(csr.data):
        refuse_if_guessing(
            f"{name} stores a pair more than once, and its distances would add up: list each pair "
            "once, or at most once in each direction"
        )
    check_non_negative(csr, name)
    if csr.data.min(initial=0) < 0:  # negative only by rounding
        csr = type(csr)((np.maximum(csr.data, 0), csr.indices, csr.indptr), csr.shape)
    return csr
