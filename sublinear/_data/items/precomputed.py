"""Validates dense inputs with an entry for every pair: adjacency and distance matrices."""

import math
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import as_array, check_finite, row_slices
from sublinear._data.containers.frames import is_sparse
from sublinear._data.containers.labelled import align_by_label
from sublinear_kernels.distance.metrics import ADJACENCY, NEGATIVE_TOLERANCE, USER_METRIC
from sublinear_kernels.distance.spaces import Precomputed

from . import mistakes
from .rows import as_kernel_array, kernel_dtype, row_of

_TILE_SIZE = 512  # a square of this size and its mirror image stay in the CPU's cache
_SYMMETRY_RTOL = 1e-5  # relative to the larger of two mirrored entries
_SYMMETRY_ATOL = 1e-7  # relative to the mean entry of a row nearby
_MAX_NEGATIVE_TOLERANCE = 0.5  # so that -1, which often marks a missing distance, is refused
_BFLOAT16_TOLERANCE = 2.0**-6  # twice the machine epsilon of bfloat16


def adjacency_matrix(graph: Any) -> Precomputed:
    """Validate a symmetric matrix of zeros and ones. The diagonal may hold any finite values."""
    matrix = as_array(graph, "graph")
    if matrix.shape == (0,):
        matrix = matrix.reshape(0, 0)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"graph must be a square adjacency matrix, not of shape {matrix.shape}; "
            "for points, use radius_graph(X, radius), and for a list of edges among n vertices, "
            "scipy.sparse.coo_array((np.ones(len(edges)), np.transpose(edges)), shape=(n, n))"
        )
    check_finite(matrix, "graph")
    if matrix.dtype != bool:
        _check_binary(matrix)
    _check_symmetry(matrix, "graph")
    return Precomputed(ADJACENCY, as_kernel_array(matrix).ravel(), len(matrix), condensed=False)


def _check_binary(matrix: NDArray[Any]) -> None:
    for rows in row_slices(matrix):
        invalid = (matrix[rows] != 0) & (matrix[rows] != 1)
        np.fill_diagonal(invalid[:, rows], False)
        if invalid.any():
            row, column = np.argwhere(invalid)[0] + (rows.start, 0)
            raise ValueError(
                f"graph must hold 0 or 1, but has {matrix[row, column]} in row {row}, column "
                f"{column}; for distances, use radius_graph(X, radius, metric='precomputed')"
            )


def distance_matrix(X: Any, against: Any, *, symmetric: bool) -> Precomputed:
    """Validate a square or condensed distance matrix. If `symmetric`, asymmetry is an error.

    `against` is None, or has shape `(n, n_reference)`. The result then holds the last `n` rows of
    the square matrix on all the items, in which the reference rows come first.
    """
    distances = as_array(align_by_label(X, "X")[0], "X")
    condensed = distances.ndim == 1
    size = distances.size  # which is n * (n - 1) / 2 if condensed
    n = (1 + math.isqrt(1 + 8 * size)) // 2 if condensed else math.isqrt(size)
    expected_shape = (math.comb(n, 2),) if condensed else (n, n)
    if distances.shape != expected_shape:
        raise ValueError(
            f"X must be a square or condensed matrix of distances, not of shape {distances.shape}"
        )
    check_finite(distances, "X")
    check_non_negative(distances, "X")
    if symmetric and not condensed:
        _check_symmetry(distances, "X")
    mistakes.refuse_zeros_for_far_pairs(distances, n)
    if condensed:
        mistakes.refuse_lower_triangle(distances, n)
    else:
        mistakes.refuse_similarities(distances.diagonal(), distances)
    to_reference = np.empty((n, 0)) if against is None else _validate_against(against, n)
    if n_reference := to_reference.shape[1]:
        distances = _prepend_columns(to_reference, distances)
    values = as_kernel_array(distances).ravel()
    return Precomputed(USER_METRIC, values, n_reference + n, distances.ndim == 1, n_reference)


def _validate_against(against: Any, n: int) -> NDArray[Any]:
    to_reference = as_array(against, "against")
    if to_reference.ndim != 2 or len(to_reference) != n:
        if not to_reference.size:  # such as [], which means that there are no reference rows
            return np.empty((n, 0))
        raise ValueError(
            f"against must have shape ({n}, m) for 'precomputed', with a row of distances for "
            f"each row of X, not {to_reference.shape}"
        )
    check_finite(to_reference, "against")
    check_non_negative(to_reference, "against")
    return to_reference


def _prepend_columns(to_reference: NDArray[Any], distances: NDArray[Any]) -> NDArray[Any]:
    """Put the columns of `to_reference` before those of a square or condensed matrix."""
    n, n_reference = to_reference.shape
    values = np.zeros((n, n_reference + n), kernel_dtype(np.result_type(distances, to_reference)))
    values[:, :n_reference] = to_reference
    if distances.ndim == 2:
        values[:, n_reference:] = distances
    else:  # with reference rows, kernels read only the lower triangle
        for i in range(n - 1):
            start = i * (2 * n - i - 1) // 2  # of row `i` in the condensed matrix
            values[i + 1 :, n_reference + i] = distances[start : start + n - 1 - i]
    return values


def check_non_negative(matrix: Any, name: str) -> None:
    """Refuse a dense or CSR matrix with a value further below zero than rounding can explain."""
    values = matrix.data if is_sparse(matrix) else matrix
    lowest = float(values.min(initial=0))
    if lowest < 0 and (values.dtype.kind != "f" or -lowest > _negative_tolerance(values)):
        where = np.unravel_index(values.argmin(), values.shape)
        row = row_of(matrix, where[0]) if is_sparse(matrix) else where[0]
        raise ValueError(
            f"{name} has the negative distance {values[where]} in row {row}; "
            "if it holds similarities, give 1 minus them"
        )


def _negative_tolerance(values: NDArray[Any]) -> float:
    """How far below zero rounding may have put a distance, given the dtype and the median."""
    sample = mistakes.sample_rows(values).ravel()
    precision = max(NEGATIVE_TOLERANCE, 4 * float(np.finfo(values.dtype).eps))
    scale = max(1.0, float(np.median(sample)))
    tolerance = min(precision * scale, _MAX_NEGATIVE_TOLERANCE)
    # By now bfloat16 has been converted to float32, which leaves the low 16 bits zero.
    was_bfloat16 = sample.dtype == np.float32 and not (sample.view(np.uint32) & 0xFFFF).any()
    return max(tolerance, _BFLOAT16_TOLERANCE) if was_bfloat16 else tolerance


def _check_symmetry(matrix: NDArray[Any], name: str) -> None:
    """Refuse a matrix that differs from its transpose by more than rounding errors."""
    for top, left in combinations_with_replacement(range(0, len(matrix), _TILE_SIZE), 2):
        rows = matrix[top : top + _TILE_SIZE, left : left + _TILE_SIZE]
        columns = matrix[left : left + _TILE_SIZE, top : top + _TILE_SIZE].copy().T
        if np.array_equal(rows, columns):
            continue
        rows = rows.astype(np.float64)
        columns = columns.astype(np.float64)
        larger = np.maximum(rows, columns)
        scale = np.abs(matrix[top], dtype=np.float64).mean()  # a tile may hold only near copies
        tolerance = _SYMMETRY_RTOL * larger + _SYMMETRY_ATOL * scale
        differs = np.abs(rows - columns) > tolerance
        differs &= rows != columns  # negative entries can make the tolerance negative
        if differs.any() and matrix.dtype.kind == "f":
            # Accept two entries near zero if one of them was rounded to below zero.
            differs &= (np.minimum(rows, columns) >= 0) | (larger > _negative_tolerance(matrix))
        if differs.any():
            i, j = np.argwhere(differs)[0] + (top, left)
            raise ValueError(
                f"{name} must be symmetric, but row {i}, column {j} is {matrix[i, j]:g} and row "
                f"{j}, column {i} is {matrix[j, i]:g}: take its maximum or mean with its transpose"
            )
