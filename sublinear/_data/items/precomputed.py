"""Validates dense inputs with an entry for every pair: adjacency and distance matrices."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import as_array, check_finite, row_slices
from sublinear._data.containers.labelled import align_by_label
from sublinear._data.diagnostics.sampling import sample_rows
from sublinear._data.diagnostics.table import warn_if_suspicious
from sublinear_kernels.distance.metrics import ADJACENCY, NEGATIVE_TOLERANCE, USER_METRIC
from sublinear_kernels.distance.spaces import Precomputed

from .rows import as_kernel_array, kernel_dtype

_MAX_ROWS_FULL_CHECK = 4096  # a larger matrix is checked for symmetry on a sample of rows
_SYMMETRY_SAMPLE_ROWS = 256
_SYMMETRY_BATCH_ROWS = 64
_SYMMETRY_RTOL = 1e-5  # relative to the larger of two mirrored entries
_SYMMETRY_ATOL = 1e-7  # relative to the mean entry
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
            "for points, use radius_graph(X, radius), and for a list of edges networkx.Graph(edges)"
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


def distance_matrix(X: Any, *, symmetric: bool) -> Precomputed:
    """Validate a square or condensed distance matrix. If `symmetric`, asymmetry is an error."""
    distances, n = _validate_distances(X, symmetric=symmetric)
    return _distance_space(distances, n)


def distance_matrix_with_reference(against: Any, X: Any) -> Precomputed:
    """Combine the distances among the `n` rows of `X` with their distances to the reference rows.

    `against` has shape `(n, n_reference)`. The result holds the last `n` rows of the square matrix
    on all the items, in which the reference rows come first.
    """
    distances, n = _validate_distances(X, symmetric=True)
    to_reference = as_array(against, "against")
    if to_reference.ndim != 2 or len(to_reference) != n:
        if not to_reference.size:  # such as [], which means that there are no reference rows
            return _distance_space(distances, n)
        raise ValueError(
            f"against must have shape ({n}, m) for 'precomputed', with a row of distances for "
            f"each row of X, not {to_reference.shape}"
        )
    n_reference = to_reference.shape[1]
    if not n_reference:
        return _distance_space(distances, n)
    check_finite(to_reference, "against")
    _check_non_negative(to_reference, "against")
    values = np.zeros((n, n_reference + n), kernel_dtype(np.result_type(distances, to_reference)))
    values[:, :n_reference] = to_reference
    if distances.ndim == 2:
        values[:, n_reference:] = distances
    else:  # with reference rows, kernels read only the lower triangle
        for i in range(n - 1):
            start = i * (2 * n - i - 1) // 2  # of row `i` in the condensed matrix
            values[i + 1 :, n_reference + i] = distances[start : start + n - 1 - i]
    return Precomputed(
        metric=USER_METRIC,
        values=as_kernel_array(values).ravel(),
        n=n_reference + n,
        condensed=False,
        n_reference=n_reference,
    )


def _distance_space(distances: NDArray[Any], n: int) -> Precomputed:
    values = as_kernel_array(distances).ravel()
    return Precomputed(USER_METRIC, values, n, condensed=distances.ndim == 1)


def has_negative_distance(values: NDArray[Any]) -> bool:
    """Whether some distance is further below zero than a rounding error can explain."""
    lowest = float(values.min(initial=0))
    if lowest == 0 or values.dtype.kind != "f":
        return lowest < 0
    return -lowest > _negative_tolerance(values)


def negative_distance_error(name: str, value: float, row: int) -> ValueError:
    """The error for a distance that `has_negative_distance` detects."""
    return ValueError(
        f"{name} has the negative distance {value} in row {row}; "
        "if it holds similarities, give 1 minus them"
    )


def _negative_tolerance(values: NDArray[Any]) -> float:
    """How far below zero rounding may have put a distance, given the dtype and the median."""
    sample = sample_rows(values).ravel()
    precision = max(NEGATIVE_TOLERANCE, 4 * float(np.finfo(values.dtype).eps))
    scale = max(1.0, float(np.median(sample)))
    tolerance = min(precision * scale, _MAX_NEGATIVE_TOLERANCE)
    # By now bfloat16 has been converted to float32, which leaves the low 16 bits zero.
    was_bfloat16 = sample.dtype == np.float32 and not (sample.view(np.uint32) & 0xFFFF).any()
    return max(tolerance, _BFLOAT16_TOLERANCE) if was_bfloat16 else tolerance


def _check_non_negative(values: NDArray[Any], name: str) -> None:
    if has_negative_distance(values):
        where = np.unravel_index(values.argmin(), values.shape)
        raise negative_distance_error(name, values[where], int(where[0]))


def _validate_distances(X: Any, *, symmetric: bool) -> tuple[NDArray[Any], int]:
    """A square or condensed distance matrix as an array, and its number of items."""
    X, _ = align_by_label(X, "X")
    values = as_array(X, "X")
    condensed = values.ndim == 1
    if condensed:
        n = (1 + math.isqrt(1 + 8 * values.size)) // 2  # solves n * (n - 1) / 2 == size
    else:
        n = math.isqrt(values.size)
    expected_shape = (n * (n - 1) // 2,) if condensed else (n, n)
    if values.shape != expected_shape:
        raise ValueError(
            f"X must be a square or condensed matrix of distances, not of shape {values.shape}"
        )
    check_finite(values, "X")
    _check_non_negative(values, "X")
    if not condensed:
        if symmetric:
            _check_symmetry(values, "X")
        warn_if_suspicious("distances", diagonal=values.diagonal(), values=values)
    return values, n


def _check_symmetry(matrix: NDArray[Any], name: str) -> None:
    """Refuse a matrix that differs from its transpose by more than rounding errors."""
    n = len(matrix)
    if n <= _MAX_ROWS_FULL_CHECK:
        row_ids = np.arange(n)
    else:
        row_ids = np.linspace(0, n - 1, _SYMMETRY_SAMPLE_ROWS).astype(np.int64)
    for start in range(0, len(row_ids), _SYMMETRY_BATCH_ROWS):
        batch = row_ids[start : start + _SYMMETRY_BATCH_ROWS]
        rows = matrix[batch]
        columns = matrix[:, batch].T
        if np.array_equal(rows, columns):
            continue
        rows = rows.astype(np.float64)
        columns = columns.astype(np.float64)
        larger = np.maximum(rows, columns)
        tolerance = _SYMMETRY_RTOL * larger + _SYMMETRY_ATOL * np.abs(rows).mean()
        differs = np.abs(rows - columns) > tolerance
        differs &= rows != columns  # negative entries can make the tolerance negative
        if differs.any() and matrix.dtype.kind == "f":
            # Accept two entries near zero if one of them was rounded to below zero.
            differs &= (np.minimum(rows, columns) >= 0) | (larger > _negative_tolerance(matrix))
        if differs.any():
            k, j = np.argwhere(differs)[0]
            raise ValueError(
                f"{name} must be symmetric, but row {batch[k]}, column {j} is {rows[k, j]:g} "
                f"and row {j}, column {batch[k]} is {columns[k, j]:g}"
            )
