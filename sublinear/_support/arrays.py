"""Type aliases for the arrays that pass between layers, and helpers that prepare them for Numba."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]
Floats = NDArray[np.float64]
Masks = NDArray[np.uint32]  # radius masks: bit k stands for radius k
Rows = NDArray[Any]  # a two-dimensional array, in the layout that kernels read
Zeros = Callable[[tuple[int, ...], type[np.generic]], NDArray[Any]]  # an allocator, like `aligned`

_CACHE_LINE = 64  # bytes


def frozen(array: Any, dtype: Any = None) -> NDArray[Any]:
    """A read-only, C-contiguous and aligned view of an array, or a copy where one is needed.

    Numba compiles a kernel again for each layout and writability of its arguments. This gives all
    input the same ones, and protects the caller's data from writes.
    """
    view = np.require(np.asarray(array), dtype, ["C", "A"]).view()
    view.flags.writeable = False
    return view


def aligned(shape: tuple[int, ...], dtype: type[np.generic]) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no SIMD vector or short row straddles two lines."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(n_bytes + _CACHE_LINE, np.uint8)
    offset = -buffer.ctypes.data % _CACHE_LINE
    return buffer[offset : offset + n_bytes].view(dtype).reshape(shape)
