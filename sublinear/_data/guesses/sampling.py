"""Evenly spaced samples, with which the cost of a guess does not grow with the number of rows."""

from typing import Any

from numpy.typing import NDArray

SAMPLE_SIZE = 2**13  # in values
_MIN_ROWS = 16


def sample_step(n_rows: int, width: int, size: int = SAMPLE_SIZE) -> int:
    """The stride that selects about `size` values of these rows, but at least 16 rows."""
    return max(1, n_rows // max(_MIN_ROWS, size // max(width, 1)))


def sample_rows(values: NDArray[Any], size: int = SAMPLE_SIZE) -> NDArray[Any]:
    """A view of evenly spaced rows, which hold about `size` values."""
    return values[:: sample_step(len(values), values[:1].size, size)]
