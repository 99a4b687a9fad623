"""Evenly spaced samples, with which the cost of a check does not grow with the number of rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

SAMPLE_SIZE = 2**13  # in values
_MIN_ROWS = 16


def sample_step(n_rows: int, width: int, size: int = SAMPLE_SIZE) -> int:
    """The stride that selects about `size` values of these rows, but at least 16 rows."""
    return max(1, n_rows // max(_MIN_ROWS, size // max(width, 1)))


def sample_rows(values: NDArray[Any], size: int = SAMPLE_SIZE) -> NDArray[Any]:
    """A view of evenly spaced rows, which hold about `size` values."""
    return values[:: sample_step(len(values), values[:1].size, size)]


def sample_median(values: NDArray[Any]) -> float:
    """The median of a sample of the rows, or 0 if there are no values."""
    return float(np.median(sample_rows(values).astype(np.float64))) if values.size else 0.0
