"""What one file offers, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Indices


class Part(ABC):
    """A file of `n` vectors. It is open only while it is read, so any thread may read it."""

    n: int
    width: int
    dtype: np.dtype[Any]
    edges: Indices  # of its row groups, from 0 to `n`; a read has to begin at one
    column: str | None = None
    random_access = False  # whether a read may begin at any row after all

    def __init__(self, path: Path) -> None:
        self.path = path
        self._stamp = self._stamp_now()

    def _stamp_now(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def check_unchanged(self) -> None:
        """Passes over different contents would give a wrong result."""
        if self._stamp_now() != self._stamp:
            raise ValueError(
                f"{self.path} has been changed or truncated since it was opened; "
                "call open_rows again"
            )

    @abstractmethod
    def batches(self, start: int, end: int, step: int) -> Iterator[NDArray[Any]]:
        """A range of rows, at most `step` at a time."""

    @abstractmethod
    def pick(self, ids: Indices, step: int) -> NDArray[Any]:
        """The rows of ascending `ids`, with at most `step` others in memory."""

    @abstractmethod
    def schema(self) -> Any:
        """The Arrow schema of `records`."""

    @abstractmethod
    def records(self, mask: NDArray[np.bool_], size: int) -> Iterator[Any]:
        """The rows in `mask` with all their columns, as Arrow batches of about `size` bytes."""


def arrow() -> Any:
    """pyarrow, with its Parquet module loaded."""
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise ImportError(
            "Parquet files need pyarrow: pip install 'sublinear-graph[parquet]'"
        ) from error
    return pyarrow
