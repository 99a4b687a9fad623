"""Brings checked rows into the form in which a metric's kernel reads them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import blocks, check_finite, native
from sublinear._data.containers.integers import is_long
from sublinear._support.arrays import frozen
from sublinear_kernels.distance.metrics import GREAT_CIRCLE
from sublinear_kernels.distance.spaces import Bits, Dense

from .metrics import Metric


def check_shape(shape: tuple[int, ...], name: str = "X") -> None:
    """Refuse a shape that is not rows of columns."""
    if len(shape) not in (1, 2) or (shape[0] and 0 in shape):
        raise ValueError(f"{name} must have shape (n,) or (n, d) with d at least 1, not {shape}")


def kernel_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The nearest type that kernels read as floats."""
    dtype = dtype.newbyteorder("=")
    if dtype in (np.bool_, np.uint8, np.int8, np.float16, np.float32):
        return dtype
    return np.dtype(np.float32 if dtype.itemsize == 2 else np.float64)


def for_kernels(array: NDArray[Any]) -> NDArray[Any]:
    """The same numbers in a type that kernels read: float16 as its bits, and no other uint16."""
    values = frozen(array, kernel_type(array.dtype))
    return values.view(f"u{values.itemsize}") if values.dtype in (np.bool_, np.float16) else values


def array_space(
    array: NDArray[Any], metric: Metric, rows: Any = None, *, check: bool = True
) -> Dense | Bits:
    """The space of a two-dimensional array. `rows` gives the caller's row numbers for errors.

    Its form depends on the array's type and never on its values, and nothing here warns.
    """
    array = native(array)
    if check:
        check_rows(array, metric, "X", rows)
    if takes_bits(metric, array.dtype):
        return bit_space(*packed(array, metric), metric)
    if metric.uses_differences and is_long(array.dtype):
        values = frozen(array, array.dtype.newbyteorder("="))
    else:
        values = for_kernels(array)
    return Dense(metric.formula, values, values)


def check_rows(array: NDArray[Any], metric: Metric, name: str, rows: Any = None) -> None:
    """Refuse values that the metric cannot measure."""
    check_finite(array, name, rows)
    if array.dtype.itemsize > 8:
        check_finite(for_kernels(array), f"{name}, as float64,", rows)
    if not len(array):
        return
    if metric.rows == "sphere":
        _check_places(array, metric, name, rows)
    if metric.rows == "packed" and array.dtype.kind == "f":
        raise TypeError(
            f"{name} must hold packed unsigned or signed integers for a bit_ metric, not "
            f"{array.dtype}; use 'jaccard' or 'hamming' for one column a bit"
        )
    if metric.rows == "counts" and array.dtype.kind in "if" and array.min() < 0:
        at = int((array < 0).any(axis=1).argmax())
        raise negative_count(name, at if rows is None else rows[at])


def negative_count(name: str, row: int) -> ValueError:
    """The error for a count below zero."""
    return ValueError(
        f"{name} has a negative value in row {row}, but 'weighted_jaccard' takes counts"
    )


def takes_bits(metric: Metric, dtype: np.dtype[Any]) -> bool:
    """Whether rows of this type are measured as packed bits."""
    return metric.rows in ("sets", "packed") or (metric.packs and dtype == np.bool_)


def packed(array: NDArray[Any], metric: Metric) -> tuple[NDArray[np.uint8], int]:
    """The rows as bytes, and their width in bits."""
    if metric.rows == "packed" and array.dtype != bool:
        return frozen(array).view(np.uint8), 8 * array.itemsize * array.shape[1]
    octets = np.empty((len(array), -(-array.shape[1] // 8)), np.uint8)
    for block in blocks(array):
        octets[block] = np.packbits(array[block] != 0, axis=1)
    return octets, array.shape[1]


def bit_space(octets: NDArray[np.uint8], width: int, metric: Metric) -> Bits:
    """The space of rows of `width` bits."""
    if spare := -octets.shape[1] % 8:
        octets = np.pad(octets, ((0, 0), (0, spare)))
    words = frozen(frozen(octets).view(np.uint64))
    return Bits(metric.formula, words, words, width)


def _check_places(array: NDArray[Any], metric: Metric, name: str, rows: Any) -> None:
    if array.shape[1] != 2:
        raise ValueError(
            f"{name} must have shape (n, 2), latitude then longitude, or columns of those names, "
            f"not {array.shape}"
        )
    degrees = metric.formula == GREAT_CIRCLE
    pole = 90.0 if degrees else float(np.float32(np.pi / 2))  # float32 rounds it up
    unit = "90 degrees" if degrees else "pi/2: 'haversine' takes radians, 'great_circle' degrees"
    limits = (("latitude", pole, unit), ("longitude", 400 * pole, "100 turns"))
    for column, (what, limit, bound) in zip(array.T, limits, strict=True):
        if max(float(column.max()), -float(column.min())) > limit:
            at = (np.abs(column.astype(np.float64)) > limit).argmax()
            row = at if rows is None else rows[at]
            raise ValueError(
                f"{name} has {what} {column[at]} in row {row}, which is beyond {bound}"
            )
