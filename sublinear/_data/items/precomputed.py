"""Inputs that hold every pair: adjacency matrices and precomputed distances."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import as_array, blocks, check_finite
from sublinear._data.containers.labelled import aligned
from sublinear_kernels.distance.metrics import ADJACENCY, ROUNDING, USER_METRIC
from sublinear_kernels.distance.spaces import Precomputed

from .diagnostics import sample, warn_if_similarity_matrix
from .rows import for_kernels, kernel_type

_FULL_CHECK = 4096  # rows; a larger matrix is checked for symmetry on a sample
_WIDEST_MARGIN = 0.5  # below zero, since -1 often marks a missing distance


def adjacency_matrix(graph: Any) -> Precomputed:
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
    return Precomputed(ADJACENCY, for_kernels(matrix).ravel(), len(matrix), False)


def distance_matrix(X: Any, *, symmetric: bool) -> Precomputed:
    """A square or condensed matrix of distances. `symmetric` asks to refuse one that is not."""
    values, n = _distances(X, symmetric)
    return Precomputed(USER_METRIC, for_kernels(values).ravel(), n, values.ndim == 1)


def distance_matrix_with_reference(against: Any, X: Any) -> Precomputed:
    """The distances from each row of `X` to the columns of `against`, and then to those of `X`."""
    (own, n), others = _distances(X, True), as_array(against, "against")
    others = others if others.size or (others.ndim == 2 and len(others) == n) else np.empty((n, 0))
    if others.ndim != 2 or len(others) != n:
        raise ValueError(
            f"against must have shape ({n}, m) for 'precomputed', with a row of distances for "
            f"each row of X, not {others.shape}"
        )
    if not (m := others.shape[1]):
        return Precomputed(USER_METRIC, for_kernels(own).ravel(), n, own.ndim == 1)
    check_finite(others, "against")
    _check_sign(others, "against")
    values = np.zeros((n, m + n), kernel_type(np.result_type(own, others)))
    values[:, :m] = others
    if own.ndim == 2:
        values[:, m:] = own
    else:  # a table that lacks rows is read below its diagonal only
        for i in range(n - 1):
            values[i + 1 :, m + i] = own[i * (2 * n - i - 1) // 2 :][: n - 1 - i]
    return Precomputed(USER_METRIC, for_kernels(values).ravel(), m + n, False, m)


def below_rounding(values: NDArray[Any]) -> bool:
    """Whether some distance is further below zero than rounding explains."""
    if (least := float(values.min(initial=0))) == 0 or values.dtype.kind != "f":
        return least < 0
    return -least > _rounding(values)


def negative_distance(name: str, value: float, row: int) -> ValueError:
    """The error for such a distance."""
    return ValueError(
        f"{name} has the negative distance {value} in row {row}; "
        "if it holds similarities, give 1 minus them"
    )


def _rounding(values: NDArray[Any]) -> float:
    some = sample(values)
    precision = max(ROUNDING, 4 * float(np.finfo(values.dtype).eps))
    margin = min(precision * max(1.0, float(np.median(some))), _WIDEST_MARGIN)
    was_bfloat16 = some.dtype == np.float32 and not (some.view(np.uint32) & 0xFFFF).any()
    return max(margin, 2.0**-6) if was_bfloat16 else margin


def _check_sign(values: NDArray[Any], name: str) -> None:
    if below_rounding(values):
        where = np.unravel_index(values.argmin(), values.shape)
        raise negative_distance(name, values[where], int(where[0]))


def _distances(X: Any, symmetric: bool) -> tuple[NDArray[Any], int]:
    values = as_array(aligned(X, "X")[0], "X")
    condensed = values.ndim == 1
    n = (1 + math.isqrt(1 + 8 * values.size)) // 2 if condensed else math.isqrt(values.size)
    if values.shape != ((n * (n - 1) // 2,) if condensed else (n, n)):
        raise ValueError(
            f"X must be a square or condensed matrix of distances, not of shape {values.shape}"
        )
    check_finite(values, "X")
    _check_sign(values, "X")
    if symmetric and not condensed:
        _check_symmetry(values, "X")
    if not condensed:
        warn_if_similarity_matrix(values.diagonal(), values)
    return values, n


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
        larger = np.maximum(across, down)
        odd = np.abs(across - down) > 1e-5 * larger + 1e-7 * np.abs(across).mean()
        odd &= across != down
        if odd.any() and matrix.dtype.kind == "f":  # one of the two may have been rounded below 0
            odd &= (np.minimum(across, down) >= 0) | (larger > _rounding(matrix))
        if odd.any():
            k, j = np.argwhere(odd)[0]
            raise ValueError(
                f"{name} must be symmetric, but row {some[k]}, column {j} is {across[k, j]:g} "
                f"and row {j}, column {some[k]} is {down[k, j]:g}"
            )
