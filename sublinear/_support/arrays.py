"""Array types, layouts for Numba, and sorted sets, which are far faster than NumPy's hashing."""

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
    array = np.asarray(array, dtype, order="C")
    view = array.view() if array.flags.aligned else array.copy()
    view.flags.writeable = False
    return view


def aligned(shape: tuple[int, ...], dtype: type[np.generic]) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no SIMD vector or short row straddles two lines."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(n_bytes + _CACHE_LINE, np.uint8)
    offset = -buffer.ctypes.data % _CACHE_LINE
    return buffer[offset : offset + n_bytes].view(dtype).reshape(shape)


def distinct(*arrays: Any) -> Indices:
    """The distinct values of all these arrays, ascending."""
    values = np.sort(np.concatenate(arrays, axis=None))
    differs_from_previous = values[1:] != values[:-1]
    return np.concatenate([values[:1], values[1:][differs_from_previous]])


def contained(values: Indices, ascending: Indices) -> NDArray[np.bool_]:
    """Whether each value occurs in the sorted array `ascending`, like `np.isin`."""
    if not len(ascending):
        return np.zeros(len(values), bool)
    return ascending.take(np.searchsorted(ascending, values), mode="clip") == values


def without(values: Indices, ascending: Indices) -> Indices:
    """The distinct values that are not in the sorted array `ascending`, like `np.setdiff1d`."""
    return distinct(values[~contained(values, ascending)])


def in_range(ids: Indices, start: int, end: int) -> Indices | None:
    """The part of the sorted array `ids` that lies in `range(start, end)`, or None if empty."""
    part = ids[np.searchsorted(ids, start) : np.searchsorted(ids, end)]
    return part if len(part) else None


def first_positions(codes: Indices) -> Indices:
    """For each of some small non-negative numbers, the position at which it first occurs."""
    firsts = np.full(codes.max(initial=0) + 1, len(codes))
    np.minimum.at(firsts, codes, np.arange(len(codes)))
    return firsts[codes]


def pair_keys(pairs: Indices, n: int) -> Indices:
    """A number for each row of two values below `n`, whichever of them comes first."""
    first, second = pairs.T
    return np.asarray(np.minimum(first, second) * n + np.maximum(first, second))
