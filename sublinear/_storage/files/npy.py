"""Reads one .npy file, through a memory map that each read makes anew."""

import math
from collections.abc import Iterator
from pathlib import Path
from tokenize import TokenError
from typing import Any, Literal

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from sublinear._support.arrays import Indices

from .part import Part, import_pyarrow


class NpyPart(Part):
    """An array of shape (n, d), or (n,) for points on a line. It counts as one row group."""

    random_access = True

    def __init__(self, path: Path, checksum_bytes: int) -> None:
        super().__init__(path, checksum_bytes)
        # Do not rename any attribute, even `_fortran` or `_offset`: they are in users' pickles.
        with path.open("rb") as file:
            try:
                is_v1 = npy.read_magic(file) == (1, 0)
                read_header = npy.read_array_header_1_0 if is_v1 else npy.read_array_header_2_0
                shape, self._fortran, self.dtype = read_header(file)
            except (ValueError, SyntaxError, TokenError) as error:
                raise ValueError(f"{path} is truncated or damaged: {error}") from error
            self._offset = file.tell()
        if self.dtype.kind not in "biuf":
            raise TypeError(f"{path} must hold real numbers, not {self.dtype}")
        if len(shape) not in (1, 2) or (shape[0] and 0 in shape):
            raise ValueError(f"{path} must have shape (n,) or (n, d), d at least 1, not {shape}")
        self.n = shape[0]
        self.width = math.prod(shape[1:])
        self.edges = np.array([0, self.n])
        file_bytes, _ = self._stamp
        n_values = (file_bytes - self._offset) // self.dtype.itemsize
        n_missing = self.n * self.width - n_values
        if n_missing > 0:
            # The first incomplete row. In Fortran order, the last column loses its values first.
            row = max(self.n - n_missing, 0) if self._fortran else n_values // self.width
            raise ValueError(f"{path} is truncated: it ends in row {row} of {self.n}")

    def mapped(self) -> NDArray[Any]:
        """The whole array, memory-mapped read-only."""
        self.check_unchanged()
        shape = self.n, self.width
        order: Literal["C", "F"] = "F" if self._fortran else "C"
        return np.asarray(np.memmap(self.path, self.dtype, "r", self._offset, shape, order))

    def batches(self, start: int, end: int, batch_size: int) -> Iterator[NDArray[Any]]:
        for batch_start in range(start, end, batch_size):
            rows = self.mapped()[batch_start : min(batch_start + batch_size, end)].copy()
            self.check_unchanged()
            yield rows

    def take(self, ids: Indices, batch_size: int) -> NDArray[Any]:
        rows = self.mapped()[ids]
        self.check_unchanged()
        return rows

    def schema(self) -> Any:
        pa = import_pyarrow()
        if self.dtype.itemsize > 8:
            raise TypeError(
                f"the column 'embedding' cannot hold the {self.dtype} of {self.path}, as Parquet "
                "has no long double; save the array as float64, or use np.save on the kept rows"
            )
        value_type = pa.from_numpy_dtype(self.dtype.newbyteorder("="))
        return pa.schema({"embedding": pa.list_(value_type, self.width)})
