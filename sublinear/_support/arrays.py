"""The types of arrays that pass between layers, and the one form in which kernels take them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]
Floats = NDArray[np.float64]
Masks = NDArray[np.uint32]  # sets of radii, a bit for each
Rows = NDArray[Any]  # two-dimensional, as kernels read them
Zeros = Callable[[tuple[int, ...], type[np.generic]], NDArray[Any]]  # such as `aligned`


def frozen(array: Any, dtype: Any = None) -> NDArray[Any]:
    """A read-only, contiguous, aligned view or copy: one type for Numba, and safe from writes."""
    view = np.require(np.asarray(array), dtype, ["C", "A"]).view()
    view.flags.writeable = False
    return view


def aligned(shape: tuple[int, ...], dtype: type[np.generic]) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no vector or short row straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.zeros(size + 64, np.uint8)
    return spare[-spare.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
