"""Reads a `numpy.memmap`, and pickles a large one as a reference to its file."""

import contextlib
import mmap
import os
import zlib
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.typing import NDArray

from sublinear._data.containers.arrays import as_builtin_dtype
from sublinear._support.arrays import Indices
from sublinear._support.run import Run

from .chunked_reader import StoredRows

# A reference to a mapped file is a dict, which holds the path under this key. Such dicts are in
# users' pickles, so none of their keys or values may change.
MEMMAP_KEY = "memory map"
_MAX_PICKLED_BYTES = 2**24  # a map up to this size is pickled with its rows


class MemmapReader(StoredRows):
    """Checks the file's length before each read, since reading past its end kills the process."""

    random_access = True

    @property
    def array(self) -> Any:
        """A reference to the file, or the rows if they are few or the file cannot restore them."""
        self._check_length()
        array = self._array
        is_copy_on_write = array.mode == "c"
        if array.nbytes > _MAX_PICKLED_BYTES and array.filename and not is_copy_on_write:
            # The string of an added dtype, such as bfloat16, says only how large it is.
            dtype = array.dtype.str if array.dtype == self.dtype else array.dtype
            reference = {
                MEMMAP_KEY: os.fspath(array.filename),
                "layout": (array.shape, dtype, self._file_offset(array.ctypes.data)),
                "strides": array.strides,
                "digest": _digest(array),
            }
            with contextlib.suppress(ValueError):  # the file has been deleted or replaced
                reopen_memmap(reference)
                return reference
        return np.asarray(array)

    def _mapped(self) -> NDArray[Any] | None:
        return self.read(0, self.n) if self._array.dtype == self.dtype else None

    def read(self, start: int, end: int) -> NDArray[Any]:
        self._check_length()
        return as_builtin_dtype(np.asarray(self._array[start:end]))

    def rows(self, ids: Indices) -> NDArray[Any]:
        self._check_length()
        return as_builtin_dtype(np.asarray(self._array)[ids])

    def take(self, ids: Indices, check: bool, memory: int, run: Run) -> NDArray[Any]:
        if check or not len(ids):
            return super().take(ids, check, memory, run)
        return self.converter.space(self.rows(ids), check=False).query_rows

    def _file_offset(self, address: int) -> int:
        """The offset in the file of the byte that is mapped at `address`."""
        array = self._array
        # NumPy starts the mapping at the last multiple of the granularity up to `array.offset`.
        mapping_offset = array.offset - array.offset % mmap.ALLOCATIONGRANULARITY
        mapping_address = np.frombuffer(array._mmap, np.uint8).ctypes.data
        return address - mapping_address + mapping_offset

    def _check_length(self) -> None:
        """Raise if the map is closed, or if the file no longer holds all the rows."""
        array = self._array
        if array._mmap.closed:
            raise ValueError(f"{self.name} is a memory map that has been closed")
        if array.size and self._file_offset(byte_bounds(array)[1]) > array._mmap.size():
            first_row_end = self._file_offset(byte_bounds(array[:1])[1])
            bytes_after_first_row = array._mmap.size() - first_row_end
            row = max(0, bytes_after_first_row // abs(array.strides[0]) + 1)
            raise ValueError(
                f"{self.name} is truncated: the file {array.filename} ends in row {row}"
            )


def reopen_memmap(reference: dict[str, Any]) -> Any:
    """Map the file of a reference from `MemmapReader.array` again, read-only."""
    path = reference[MEMMAP_KEY]
    shape, dtype, offset = reference["layout"]
    try:
        file: Any = np.memmap(path, mode="r")
        view: Any = np.ndarray(shape, dtype, file, offset=offset, strides=reference["strides"])
        array = view.view(np.memmap)
        if _digest(array) != reference["digest"]:
            raise ValueError("its rows have changed")
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(
            f"this pickle needs the memory-mapped file {path} as it was, at that path: {error}"
        ) from error
    vars(array).update(vars(file))  # the view lacks `_mmap`, `filename`, `offset` and `mode`
    return array


def _digest(array: NDArray[Any]) -> int:
    """A checksum of 64 evenly spaced rows. Unlike a timestamp, it survives copying the file.

    Users' pickles hold its values, so the formula must not change.
    """
    ids = np.linspace(0, len(array) - 1, 64).astype(int)
    return zlib.crc32(np.asarray(array)[ids].tobytes())
