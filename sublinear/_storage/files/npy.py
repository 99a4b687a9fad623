"""One .npy file, mapped for the length of a read."""

import math
from collections.abc import Iterator
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from sublinear._support.arrays import Indices

from .part import Part, arrow


class NpyPart(Part):
    """An array of shape (n, d), or (n,) for points on a line."""

    random_access = True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            try:
                first = npy.read_magic(file) == (1, 0)
                header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
                shape, self._fortran, self.dtype = header(file)
            except (ValueError, SyntaxError, TokenError) as error:
                raise ValueError(f"{path} is truncated or damaged: {error}") from error
            self._offset = file.tell()
        if self.dtype.kind not in "biuf":
            raise TypeError(f"{path} must hold real numbers, not {self.dtype}")
        if len(shape) not in (1, 2) or (shape[0] and 0 in shape):
            raise ValueError(f"{path} must have shape (n,) or (n, d), d at least 1, not {shape}")
        self.n, self.width = shape[0], math.prod(shape[1:])
        self.edges = np.array([0, self.n])
        values = (self._stamp[0] - self._offset) // self.dtype.itemsize
        if (missing := self.n * self.width - values) > 0:
            row = max(self.n - missing, 0) if self._fortran else values // self.width
            raise ValueError(f"{path} is truncated: it ends in row {row} of {self.n}")

    def mapped(self) -> NDArray[Any]:
        """The whole array."""
        self.check_unchanged()
        shape = self.n, self.width
        return np.asarray(
            np.memmap(
                self.path, self.dtype, "r", self._offset, shape, "F" if self._fortran else "C"
            )
        )

    def batches(self, start: int, end: int, step: int) -> Iterator[NDArray[Any]]:
        for at in range(start, end, step):
            yield self.mapped()[at : min(at + step, end)]

    def pick(self, ids: Indices, step: int) -> NDArray[Any]:
        return self.mapped()[ids]

    def schema(self) -> Any:
        pa = arrow()
        number = pa.from_numpy_dtype(self.dtype.newbyteorder("="))
        return pa.schema({"embedding": pa.list_(number, self.width)})

    def records(self, mask: NDArray[np.bool_], size: int) -> Iterator[Any]:
        pa, step = arrow(), max(1, size // (self.width * self.dtype.itemsize))
        for at in range(0, self.n, step):
            rows = self.pick(at + np.flatnonzero(mask[at : at + step]), step)
            values = rows.astype(self.dtype.newbyteorder("="), copy=False).ravel()
            vectors = pa.FixedSizeListArray.from_arrays(pa.array(values), self.width)
            yield pa.record_batch([vectors], schema=self.schema())
