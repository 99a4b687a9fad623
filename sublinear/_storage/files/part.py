"""The interface of one file of a data set, which `NpyPart` and `ParquetPart` implement."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Indices


class Part(ABC):
    """A file of `n` rows of `width` numbers. Each read opens it anew, so any thread may read it."""

    # Users' pickles of `FileRows.to_dask()` hold parts. So do not rename the subclasses or any
    # instance attribute, `path` and `_stamp` included.
    n: int
    width: int
    dtype: np.dtype[Any]
    edges: Indices  # the boundaries of the row groups, from 0 to `n`
    column: str | None = None
    random_access = False  # whether a read can start at any row, and not only at a row group

    def __init__(self, path: Path) -> None:
        self.path = path
        self._stamp = self._size_and_mtime()

    def _size_and_mtime(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def check_unchanged(self) -> None:
        """Raise if the file has changed, since passes over different rows give a wrong result."""
        if self._size_and_mtime() != self._stamp:
            raise ValueError(
                f"{self.path} has been changed or truncated since it was opened; "
                "call open_rows again"
            )

    @abstractmethod
    def batches(self, start: int, end: int, batch_size: int) -> Iterator[NDArray[Any]]:
        """Yield the rows from `start` up to `end`, at most `batch_size` at a time."""

    @abstractmethod
    def take(self, ids: Indices, batch_size: int) -> NDArray[Any]:
        """The rows of ascending `ids`. At most `batch_size` other rows are decoded at a time."""

    @abstractmethod
    def schema(self) -> Any:
        """The Arrow schema of `record_batches`."""

    @abstractmethod
    def record_batches(self, mask: NDArray[np.bool_], batch_bytes: int) -> Iterator[Any]:
        """Yield the rows in `mask` with all columns, reading about `batch_bytes` at a time."""


def import_pyarrow() -> Any:
    """The optional dependency pyarrow, with its Parquet module loaded."""
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise ImportError(
            "Parquet files need pyarrow: pip install 'sublinear-graph[parquet]'"
        ) from error
    return pyarrow
