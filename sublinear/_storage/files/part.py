"""The interface of one file of a data set, which `NpyPart` and `ParquetPart` implement."""

import os
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Indices

LEVEL_BYTES = 4  # Parquet decodes a 16-bit definition level and repetition level for each value

_CHECKSUM_BLOCK_BYTES = 2**16


class Part(ABC):
    """A file of `n` rows of `width` numbers. Each read opens it anew, so any thread may read it.

    Its checksum covers the whole file if that has at most `checksum_bytes`, and else that many.
    """

    # Users' pickles of `FileRows.to_dask()` hold parts. So do not rename the subclasses or any
    # instance attribute, `path` and `_stamp` included.
    n: int
    width: int
    dtype: np.dtype[Any]
    edges: Indices  # the boundaries of the row groups, from 0 to `n`
    column: str | list[str] | None = None
    random_access = False  # whether a read can start at any row, and not only at a row group
    is_matrix = True  # False if the rows are other than `width` numbers, and are read with Arrow
    checksum: int | None = None  # None in older pickles

    def __init__(self, path: Path, checksum_bytes: int) -> None:
        self.path = path
        status = path.stat()
        self._stamp = status.st_size, status.st_mtime_ns
        self._inode = status.st_ino, status.st_ctime_ns
        self._checksum_bytes = checksum_bytes
        self.checksum = self._read_checksum()

    def _read_checksum(self) -> int:
        """The CRC-32 of the size and of evenly spaced blocks. Pickles hold it: keep the formula."""
        with self.path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            n_blocks = -(-min(size, self._checksum_bytes) // _CHECKSUM_BLOCK_BYTES)  # rounded up
            last_start = max(size - _CHECKSUM_BLOCK_BYTES, 0)
            checksum = zlib.crc32(str(size).encode())
            for k in range(n_blocks):
                file.seek(last_start * k // max(n_blocks - 1, 1))
                checksum = zlib.crc32(file.read(_CHECKSUM_BLOCK_BYTES), checksum)
        return checksum

    def signature(self) -> tuple[int, int, int]:
        """For a pickle: the checksum, the inode, and the time if the checksum leaves bytes out."""
        size, mtime_ns = self._stamp
        inode, _ = self._inode
        mtime = zlib.crc32(str(mtime_ns).encode()) if size > self._checksum_bytes else 0
        return self.checksum or 0, inode % 2**32, mtime

    def check_unchanged(self, *, always_checksum: bool = False) -> None:
        """Raise if the file has changed, since passes over different rows give a wrong result.

        A new inode or status change time may mean new contents, or only a `chmod` or a copy on
        another machine, so then the checksum decides. A write through a memory map may change no
        time at all, which only `always_checksum` detects.
        """
        status = self.path.stat()
        inode = status.st_ino, status.st_ctime_ns
        is_same = (status.st_size, status.st_mtime_ns) == self._stamp
        if is_same and self.checksum is not None and (always_checksum or inode != self._inode):
            is_same = self._read_checksum() == self.checksum
        if not is_same:
            raise ValueError(
                f"{self.path} has been changed or truncated since it was opened; "
                "call open_rows again"
            )
        self._inode = inode

    @abstractmethod
    def batches(self, start: int, end: int, batch_size: int) -> Iterator[NDArray[Any]]:
        """Yield the rows from `start` up to `end`, at most `batch_size` at a time."""

    @abstractmethod
    def take(self, ids: Indices, batch_size: int) -> NDArray[Any]:
        """The rows of ascending `ids`. At most `batch_size` other rows are decoded at a time."""

    @abstractmethod
    def schema(self) -> Any:
        """The Arrow schema of the whole file."""


def next_rows(
    batches: Iterator[NDArray[Any]], n_rows: int, width: int, dtype: np.dtype[Any]
) -> NDArray[Any]:
    """Join the next batches, which must add up to `n_rows`. A single one need not be copied."""
    rows = np.empty((0, width), dtype)
    n_filled = 0
    while n_filled < n_rows:
        batch = next(batches)
        if len(batch) == n_rows:
            return batch.astype(dtype, copy=False)
        if n_filled == 0:
            rows = np.empty((n_rows, width), dtype)
        rows[n_filled : n_filled + len(batch)] = batch
        n_filled += len(batch)
    return rows


def import_pyarrow() -> Any:
    """The optional dependency pyarrow, with its Parquet and compute modules loaded."""
    try:
        import pyarrow.compute
        import pyarrow.parquet
    except ImportError as error:
        raise ImportError(
            "Parquet files need pyarrow: pip install 'sublinear-graph[parquet]'"
        ) from error
    return pyarrow


def storage_type(arrow_type: Any) -> Any:
    """The storage type of an extension type, such as a tensor. Any other type is its own."""
    return getattr(arrow_type, "storage_type", arrow_type)


def is_list(arrow_type: Any) -> bool:
    """Whether this is any of Arrow's list types."""
    return hasattr(arrow_type, "value_field") and not import_pyarrow().types.is_map(arrow_type)
