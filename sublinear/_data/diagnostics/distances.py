"""The tests that `table.py` applies to distances that the user gives, as a matrix or a function."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear_kernels.distance.metrics import NEGATIVE_TOLERANCE

from .sampling import sample_median, sample_rows

# An item's distance to itself is put down to rounding up to this fraction of a typical distance.
_SELF_DISTANCE_TOLERANCE = 0.02
_MIN_ITEMS = 4  # in a smaller matrix, no pattern is telling


def is_adjacency_matrix(diagonal: NDArray[Any], values: NDArray[Any], **_: Any) -> bool:
    """Whether a dense matrix is mostly 0, or binary, with zeros that equal items cannot explain.

    Items at distance 0 have equal rows, so two of them have their zeros in the same columns.
    """
    if values.ndim != 2 or len(diagonal) < _MIN_ITEMS:
        return False
    sample = sample_rows(values)
    is_zero = sample == 0
    if is_zero.mean() <= 0.5 and not (is_zero | (sample == 1)).all():
        return False
    first_twins = values[is_zero.argmax(axis=1)]
    last_twins = values[-1 - is_zero[:, ::-1].argmax(axis=1)]
    differs = ((first_twins == 0) != is_zero) | ((last_twins == 0) != is_zero)
    return bool(differs[is_zero.any(axis=1)].any())


def positive_diagonal(diagonal: NDArray[Any], values: NDArray[Any], **_: Any) -> float | None:
    """The median of the diagonal, if it is clearly above 0."""
    self_dist = sample_median(diagonal)
    if self_dist <= NEGATIVE_TOLERANCE:
        return None
    return self_dist if self_dist > _SELF_DISTANCE_TOLERANCE * sample_median(values) else None


def are_connectivity(values: NDArray[Any], radius: float, **_: Any) -> bool:
    """Whether all stored distances are 1. At radius 1, that gives the graph that was meant.

    Making such a matrix symmetric leaves halves or twos, which count if the radius joins nothing.
    """
    sample = sample_rows(values)
    if not len(sample) or radius == 1:
        return False
    is_symmetrised = len(sample) >= 8 and np.isin(sample, (0.5, 1, 2)).all()
    return bool((sample == 1).all() or (is_symmetrised and radius < sample.min()))


def is_neighbour_graph(csr: Any, **_: Any) -> bool:
    """Whether a square matrix has an empty diagonal, and stores many entries both ways round."""
    n_rows, n_columns = csr.shape
    if n_rows != n_columns or n_rows < _MIN_ITEMS or csr.diagonal().any():
        return False
    pattern = csr.astype(bool)
    return 4 * pattern.multiply(pattern.T).nnz > csr.nnz


def positive_self_distance(
    self_distances: Iterator[Any], pair_distance: Callable[[], Any], **_: Any
) -> float | None:
    """The least of some items' distances to themselves, if all are clearly above 0.

    The distances are evaluated only if needed, so a true distance costs a single call.
    """
    least = math.inf
    try:
        for self_dist in self_distances:
            least = min(float(self_dist), least)
            if not least > NEGATIVE_TOLERANCE:  # negated so that NaN returns too
                return None
        return least if least > _SELF_DISTANCE_TOLERANCE * pair_distance() else None
    except Exception:  # a function need not be defined on an item and itself
        return None
