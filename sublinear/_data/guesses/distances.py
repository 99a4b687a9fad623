"""Guesses that the distances in a user's matrix, or from a function, are something else."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Floats, Indices
from sublinear_kernels.distance.metrics import NEGATIVE_TOLERANCE

from .sampling import sample_rows, sample_step
from .switch import guess

_MIN_ITEMS = 4  # in a smaller matrix, no pattern is telling
_MIN_CONDENSED_ITEMS = 6  # with fewer, either order may fit the triangle inequality by chance
_N_CLOSEST_PAIRS = 32
_N_SEARCHED_PAIRS = 2**20  # for the closest ones
_N_THIRD_ITEMS = 256  # that make triangles with those pairs


def _are_self_similarities(own: Floats, typical: float) -> bool:
    """Whether the values of items with themselves are 1 or 100, or vary as dot products do.

    Any other constant is taken to have been set high, so that no item is its own neighbour.
    """
    is_top = any(np.allclose(np.median(own), top, rtol=0.02) for top in (1, 100))
    return is_top or bool(np.ptp(own) > 0.02 * own.min() > 0.02 * typical > 0)


@guess
def refuse_similarities(diagonal: NDArray[Any], values: NDArray[Any]) -> str | None:
    """`values` is a dense square matrix, or the entries of a sparse one."""
    if not values.size:
        return None
    own = sample_rows(diagonal).astype(np.float64)
    typical = float(np.quantile(sample_rows(values).astype(np.float64), 0.25))
    if _are_self_similarities(own, typical):
        return (
            f"X looks like a matrix of similarities, since its diagonal holds {own[0]:g} and not "
            "0: 'precomputed' takes distances, such as 1 - X"
        )
    return None


def similarity_message(self_distances: Iterator[Any], typical: Callable[[], Any]) -> str | None:
    """The error, if a function's values for some items and themselves are similarities.

    They are evaluated only if needed, so a true distance costs a single call.
    """
    own = []
    try:
        for value in self_distances:
            own.append(float(value))
            if not NEGATIVE_TOLERANCE < own[-1] < np.inf:
                return None
        if not _are_self_similarities(np.array(own), typical()):
            return None
    except Exception:  # a function need not be defined on an item and itself
        return None
    return (
        f"metric looks like a similarity, since it puts an item at {own[0]:g} from itself and not "
        "at 0: it must return a distance, such as 1 minus the similarity"
    )


def _entries(values: NDArray[Any], n: int, i: Indices, j: Indices, lower: bool = False) -> Floats:
    """Entries of a square matrix, or of its upper or `lower` triangle, stored row by row."""
    if values.ndim == 2:
        return values[i, j].astype(np.float64)
    low = np.minimum(i, j)
    high = np.maximum(i, j)
    positions = high * (high - 1) // 2 + low if lower else low * (2 * n - low - 3) // 2 + high - 1
    return np.where(i == j, 0.0, values[np.where(i == j, 0, positions)])


@guess
def refuse_zeros_for_far_pairs(values: NDArray[Any], n: int) -> str | None:
    """Whether a square or condensed matrix is mostly zeros that equal items cannot explain.

    Items at distance 0 have equal rows, so two of them have their zeros in the same columns.
    """
    if n < _MIN_ITEMS:
        return None
    columns = np.arange(n)
    is_zero = _entries(values, n, columns[:: sample_step(n, n), None], columns) == 0
    if is_zero.mean() <= 0.5:
        return None
    for twins in is_zero.argmax(axis=1), n - 1 - is_zero[:, ::-1].argmax(axis=1):
        differs = (_entries(values, n, twins[:, None], columns) == 0) != is_zero
        if differs[is_zero.any(axis=1)].any():
            return (
                "X looks like an adjacency or connectivity matrix, but each 0 would be read as a "
                "distance: give the distances of neighbours as a sparse matrix, or the edges to "
                "greedy_mis"
            )
    return None


@guess
def refuse_lower_triangle(values: NDArray[Any], n: int) -> str | None:
    """Whether the closest pairs of a condensed matrix break fewer triangles in RDKit's order."""
    if n < _MIN_CONDENSED_ITEMS:
        return None
    step = len(values) // _N_SEARCHED_PAIRS + 1
    n_closest = min(n, _N_CLOSEST_PAIRS)
    closest = step * np.argpartition(values[::step], n_closest)[:n_closest, None]
    rows = np.arange(n)
    thirds = rows[:: n // _N_THIRD_ITEMS + 1]

    def excess(lower: bool) -> float:
        starts = rows * (rows - 1) // 2 if lower else rows * (2 * n - rows - 1) // 2
        i = np.searchsorted(starts, closest, "right") - 1
        j = closest - starts[i] + (0 if lower else i + 1)
        gaps = _entries(values, n, i, thirds, lower) - _entries(values, n, j, thirds, lower)
        return float(np.maximum(np.abs(gaps) - values[closest], 0).mean())

    typical = float(np.median(sample_rows(values)))
    if excess(lower=False) > 8 * excess(lower=True) + 1e-5 * typical:
        return (
            "X looks like the lower triangle of a matrix, as RDKit lists it, but would be read as "
            "the upper one, as SciPy does: give "
            f"numpy.asarray(X)[numpy.lexsort(numpy.tril_indices({n}, -1))]"
        )
    return None


@guess
def refuse_connectivity(values: NDArray[Any], radius: float, name: str) -> str | None:
    """Whether the stored distances are all 1, at a radius that therefore joins nothing.

    Making such a matrix symmetric leaves halves or twos.
    """
    sample = sample_rows(values)
    if not (len(sample) and 0 < radius < sample.min()):
        return None
    if (sample == 1).all() or (len(sample) >= 8 and np.isin(sample, (0.5, 1, 2)).all()):
        return (
            f"{name} holds no distances, but only marks such as 1, like a connectivity matrix: "
            "build it with mode='distance', or give a radius of 1"
        )
    return None


@guess
def refuse_neighbour_graph(csr: Any, name: str) -> str | None:
    """Whether a square sparse matrix is symmetric, or has the pattern of a graph without loops."""
    from scipy.sparse import tril

    if csr.shape[0] != csr.shape[1] or csr.shape[0] < _MIN_ITEMS:
        return None
    pattern = csr.astype(bool)
    n_loops = np.count_nonzero(pattern.diagonal())
    n_edges = pattern.nnz - n_loops
    if n_loops:
        is_graph = not (csr != csr.T).nnz
    else:
        is_triangular = tril(pattern).nnz in (0, n_edges) and n_edges >= 2 * _MIN_ITEMS
        is_graph = is_triangular or 4 * pattern.multiply(pattern.T).nnz > n_edges
    if n_edges and is_graph:
        return (
            f"{name} looks like a graph of neighbours, but each row would be read as a point: "
            "name the metric, such as 'precomputed' or 'shortest_path'"
        )
    return None


@guess
def refuse_non_metric(distances: Floats, rows: Indices) -> str | None:
    """The worst asymmetry among these rows, or else the worst broken triangle, beyond rounding."""
    if not distances.size:
        return None
    tolerance = 2e-3 * distances + 1e-3 * distances.mean()
    fix = "so no lower bound would hold: give a metric, such as the lengths of shortest paths"
    asymmetry = distances - distances.T - tolerance
    if asymmetry.max() > 0:
        i, j = np.unravel_index(asymmetry.argmax(), distances.shape)
        a, b = rows[[i, j]]
        return (
            f"the distances are not symmetric, as d({a}, {b}) = {distances[i, j]:g} but "
            f"d({b}, {a}) = {distances[j, i]:g}, {fix}"
        )
    tolerance += _last_digit(distances)
    # excess[i, j, k] = d(i, k) - d(i, j) - d(j, k), less the tolerance.
    excess = (distances - tolerance)[:, None, :] - distances[:, :, None] - distances[None, :, :]
    if excess.max() <= 0:
        return None
    i, j, k = np.unravel_index(excess.argmax(), excess.shape)
    a, b, c = rows[[i, j, k]]
    return (
        f"the triple ({a}, {b}, {c}) breaks the triangle inequality, as d({a}, {c}) = "
        f"{distances[i, k]:g} exceeds d({a}, {b}) + d({b}, {c}) = {distances[i, j]:g} + "
        f"{distances[j, k]:g}, {fix}"
    )


def _last_digit(distances: Floats) -> float:
    """The unit that the distances were rounded to, if any, and it is at most a tenth of them."""
    for unit in 1.0, 0.1, 0.01, 0.001:
        is_multiple = np.abs((distances + unit / 2) % unit - unit / 2) < 1e-3 * unit
        if is_multiple.all():
            return unit if 10 * unit <= distances.max() else 0.0
    return 0.0
