"""Inputs that hold every pair: adjacency matrices and precomputed distances."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._input.containers.arrays import as_array, blocks, check_finite
from sublinear._input.containers.libraries import is_sparse
from sublinear_kernels.distance.metrics import ADJACENCY, GIVEN
from sublinear_kernels.distance.spaces import Table

from .rows import for_kernels

_FULL_CHECK = 4096  # rows; a larger matrix is checked for symmetry on a sample


def adjacency_table(graph: Any) -> Table:
    """A symmetric matrix of zeros and ones. The diagonal is ignored."""
    matrix = as_array(graph, "graph")
    matrix = matrix.reshape(0, 0) if matrix.shape == (0,) else matrix
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"graph must be a square adjacency matrix, not of shape {matrix.shape}; "
            "for points, use radius_graph(X, radius)"
        )
    check_finite(matrix, "graph")
    for block in blocks(matrix) if matrix.dtype != bool else ():
        odd = (matrix[block] != 0) & (matrix[block] != 1)
        np.fill_diagonal(odd[:, block], False)
        if odd.any():
            row, column = np.argwhere(odd)[0] + (block.start, 0)
            raise ValueError(
                f"graph must hold 0 or 1, but has {matrix[row, column]} in row {row}, column "
                f"{column}; for distances, use radius_graph(X, radius, metric='precomputed')"
            )
    _check_symmetry(matrix, "graph")
    return Table(ADJACENCY, for_kernels(matrix).ravel(), len(matrix), False)


def distance_table(X: Any, *, symmetric: bool) -> Table:
    """A square or condensed matrix of distances. `symmetric` asks to refuse one that is not."""
    if is_sparse(X):
        raise TypeError("X must be dense for 'precomputed'; a sparse graph needs 'shortest_path'")
    values = as_array(X, "X")
    condensed = values.ndim == 1
    n = (1 + math.isqrt(1 + 8 * values.size)) // 2 if condensed else math.isqrt(values.size)
    if values.shape != ((n * (n - 1) // 2,) if condensed else (n, n)):
        raise ValueError(
            f"X must be a square or condensed matrix of distances, not of shape {values.shape}"
        )
    check_finite(values, "X")
    if values.min(initial=0) < 0:
        where = np.unravel_index(values.argmin(), values.shape)
        raise ValueError(f"X has the negative distance {values[where]} in row {where[0]}")
    if symmetric and not condensed:
        _check_symmetry(values, "X")
    return Table(GIVEN, for_kernels(values).ravel(), n, condensed)


def _check_symmetry(matrix: NDArray[Any], name: str) -> None:
    """Differences of the size of rounding errors pass."""
    n = len(matrix)
    rows = np.arange(n) if n <= _FULL_CHECK else np.linspace(0, n - 1, 256).astype(np.int64)
    for at in range(0, len(rows), 64):
        some = rows[at : at + 64]
        across, down = matrix[some], matrix[:, some].T
        if np.array_equal(across, down):
            continue
        across, down = across.astype(np.float64), down.astype(np.float64)
        odd = np.abs(across - down) > 1e-5 * np.maximum(across, down) + 1e-7 * across.mean()
        if odd.any():
            k, j = np.argwhere(odd)[0]
            raise ValueError(
                f"{name} must be symmetric, but row {some[k]}, column {j} is {across[k, j]:g} "
                f"and row {j}, column {some[k]} is {down[k, j]:g}"
            )
