"""Memory maps, and how they pickle."""

import mmap
import os
import zlib
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.typing import NDArray

from sublinear._support.arrays import Indices
from sublinear._support.run import Run

from .chunked_reader import ChunkedReader

MAP = "memory map"  # the key that marks a reference to a mapped file
_LARGEST_COPY = 2**24  # bytes


class MemmapReader(ChunkedReader):
    """A `numpy.memmap`. Touching a page beyond the file's end would kill the process."""

    random_access = True

    @property
    def array(self) -> Any:
        """A large map is a reference to its file. One that is small, or that its file would not
        bring back, is its rows."""
        self._check_length()
        array = self._array
        if array.nbytes > _LARGEST_COPY and array.filename and array.mode != "c":
            reference = {
                MAP: os.fspath(array.filename),
                "layout": (array.shape, array.dtype.str, self._place(array.ctypes.data)),
                "strides": array.strides,
                "digest": _digest(array),
            }
            try:
                reopened(reference)
                return reference
            except ValueError:
                pass
        return np.asarray(array)

    def _mapped(self) -> NDArray[Any]:
        return self.read(0, self.n)

    def read(self, start: int, end: int) -> NDArray[Any]:
        self._check_length()
        return np.asarray(self._array[start:end])

    def rows(self, ids: Indices) -> NDArray[Any]:
        self._check_length()
        return np.asarray(self._array)[ids]

    def take(self, ids: Indices, check: bool, memory: int, run: Run) -> NDArray[Any]:
        if check or not len(ids):
            return super().take(ids, check, memory, run)
        return self.reading.space(self.rows(ids), check=False).query_rows

    def _place(self, address: int) -> int:
        """Where in the file an address is."""
        array = self._array
        mapped_at = array.offset - array.offset % mmap.ALLOCATIONGRANULARITY
        return address - np.frombuffer(array._mmap, np.uint8).ctypes.data + mapped_at

    def _check_length(self) -> None:
        array, mapping = self._array, self._array._mmap
        if mapping.closed:
            raise ValueError(f"{self.name} is a memory map that has been closed")
        if array.size and self._place(byte_bounds(array)[1]) > mapping.size():
            beyond_first = mapping.size() - self._place(byte_bounds(array[:1])[1])
            row = max(0, beyond_first // abs(array.strides[0]) + 1)
            raise ValueError(
                f"{self.name} is truncated: the file {array.filename} ends in row {row}"
            )


def reopened(reference: dict[str, Any]) -> Any:
    """The read-only map that `MemmapReader.array` refers to."""
    path, (shape, dtype, offset) = reference[MAP], reference["layout"]
    try:
        file: Any = np.memmap(path, mode="r")
        array: Any = np.ndarray(shape, dtype, file, offset, reference["strides"]).view(np.memmap)
        if _digest(array) != reference["digest"]:
            raise ValueError("its rows have changed")
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(
            f"this pickle needs the memory-mapped file {path} as it was, at that path: {error}"
        ) from error
    vars(array).update(vars(file))
    return array


def _digest(array: NDArray[Any]) -> int:
    """A checksum of a few rows. Unlike a date, it survives a copy of the file."""
    return zlib.crc32(np.asarray(array)[np.linspace(0, len(array) - 1, 64).astype(int)].tobytes())
