"""Brings checked rows into the form in which a metric's kernel reads them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._input.containers.arrays import (
    as_array,
    blocks,
    check_finite,
    is_column,
    is_fingerprint,
)
from sublinear._input.containers.libraries import is_sparse
from sublinear._support.arrays import frozen
from sublinear_kernels.distance.metrics import GREAT_CIRCLE
from sublinear_kernels.distance.spaces import Bits, Dense, SparseRows

from .metrics import Metric


def as_rows(X: Any) -> NDArray[Any]:
    """A two-dimensional array. A flat one is points on a line."""
    array = as_array(X, "X")
    check_shape(array.shape)
    return array[:, None] if array.ndim == 1 else array


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse a shape that is not rows of columns."""
    if len(shape) not in (1, 2) or (shape[0] and 0 in shape):
        raise ValueError(f"X must have shape (n,) or (n, d) with d at least 1, not {shape}")


def for_kernels(array: NDArray[Any]) -> NDArray[Any]:
    """The same numbers in a type that kernels read: float16 as its bits, and no other uint16."""
    dtype = array.dtype.newbyteorder("=")
    if dtype in (np.bool_, np.float16):
        return frozen(array, dtype).view(f"u{dtype.itemsize}")
    if dtype in (np.uint8, np.int8, np.float32):
        return frozen(array, dtype)
    return frozen(array, np.float32 if dtype.itemsize == 2 else np.float64)


def row_space(X: Any, metric: Metric) -> Dense | Bits | SparseRows:
    """The space of the rows of `X` under a named metric."""
    if is_sparse(X) and metric.rows in ("numbers", "sets"):
        return _sparse_space(X, metric)
    items = X.to_list() if is_column(X) and str(X.dtype).lower() == "object" else X
    if isinstance(items, list | tuple | np.ndarray) and np.iterable(items) and len(items):
        if is_fingerprint(items[0]) and (metric.packs or metric.rows == "packed"):
            return _bit_space(_fingerprints(items), len(items[0]), metric)
    return array_space(as_rows(X.toarray() if is_sparse(X) else X), metric)


def array_space(
    array: NDArray[Any], metric: Metric, rows: Any = None, *, check: bool = True
) -> Dense | Bits:
    """The space of a two-dimensional array. `rows` gives the caller's row numbers for errors."""
    if check:
        check_finite(array, "X", rows)
    if metric.rows == "packed" and array.dtype != bool:
        packed = _unsigned(array, rows)
        return _bit_space(packed, 8 * packed.shape[1], metric)
    if metric.rows in ("sets", "packed") or (metric.packs and array.dtype == bool):
        packed = np.empty((len(array), -(-array.shape[1] // 8)), np.uint8)
        for block in blocks(array):
            packed[block] = np.packbits(array[block] != 0, axis=1)
        return _bit_space(packed, array.shape[1], metric)
    if metric.rows == "sphere" and check:
        array = _on_sphere(array, metric, rows)
    values = for_kernels(array)
    if array.dtype.itemsize > 8:
        check_finite(values, "X, as float64,", rows)
    return Dense(metric.formula, values, values)


def _bit_space(packed: NDArray[np.uint8], width: int, metric: Metric) -> Bits:
    if spare := -packed.shape[1] % 8:
        packed = np.pad(packed, ((0, 0), (0, spare)))
    words = frozen(packed.view(np.uint64))
    return Bits(metric.formula, words, words, width)


def _unsigned(array: NDArray[Any], rows: Any) -> NDArray[np.uint8]:
    """The bytes of packed integers."""
    if array.dtype.kind == "f" and array.size:
        raise TypeError(
            f"X must hold packed unsigned integers for a bit_ metric, not {array.dtype}; "
            "use 'jaccard' or 'hamming' for one column a bit"
        )
    if array.dtype.kind == "i" and array.min(initial=0) < 0:
        row = (array < 0).any(axis=1).argmax()
        row = row if rows is None else rows[row]
        raise ValueError(f"X must hold packed unsigned integers, but row {row} is negative")
    return frozen(array).view(np.uint8)


def _fingerprints(items: Any) -> NDArray[np.uint8]:
    """RDKit bit vectors, packed without a byte for each bit in between."""
    from rdkit import DataStructs

    kind, width = type(items[0]), len(items[0])
    if width > 2**20:
        raise ValueError(f"X has fingerprints of {width} bits; fold them, or give sparse rows")
    for at, item in enumerate(items):
        if type(item) is not kind:
            raise ValueError(f"X has {item!r} in row {at}, among {kind.__name__} fingerprints")
        if len(item) != width:
            raise ValueError(f"X is ragged: row {at} has {len(item)} bits, and row 0 has {width}")
    packed = b"".join(map(DataStructs.BitVectToBinaryText, items))
    return np.frombuffer(packed, np.uint8).reshape(len(items), -1)


def _on_sphere(array: NDArray[Any], metric: Metric, rows: Any) -> NDArray[Any]:
    if len(array) == 0:
        return np.empty((0, 2))
    if array.shape[1] != 2:
        raise ValueError(f"X must have shape (n, 2), latitude then longitude, not {array.shape}")
    degrees = metric.formula == GREAT_CIRCLE
    pole = 90.0 if degrees else float(np.float32(np.pi / 2))  # float32 rounds it up
    unit = "90 degrees" if degrees else "pi/2: 'haversine' takes radians, 'great_circle' degrees"
    limits = (("latitude", pole, unit), ("longitude", 400 * pole, "100 turns"))
    for column, (what, limit, bound) in zip(array.T, limits, strict=True):
        if max(float(column.max()), -float(column.min())) > limit:
            at = (np.abs(column.astype(np.float64)) > limit).argmax()
            row = at if rows is None else rows[at]
            raise ValueError(f"X has {what} {column[at]} in row {row}, which is beyond {bound}")
    return array


def checked_csr(matrix: Any, name: str) -> Any:
    """A CSR array whose indices are safe for kernels. It may share memory with `matrix`."""
    from scipy.sparse import csr_array

    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {matrix.dtype}")
    if matrix.format in ("csr", "csc"):
        indptr, columns = matrix.indptr, matrix.indices
        top = matrix.shape[-1 if matrix.format == "csr" else 0]
        if (np.diff(indptr) < 0).any() or indptr[0] or indptr[-1] > len(columns):
            raise ValueError(f"{name} is a damaged sparse matrix: indptr is out of order")
        if len(columns) and columns.view(f"u{columns.itemsize}").max() >= top:
            raise ValueError(f"{name} is a damaged sparse matrix: an index is out of range")
    csr = csr_array(matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix)
    if csr.dtype.kind == "f" and not np.isfinite(csr.data).all():
        row = np.searchsorted(csr.indptr, np.isfinite(csr.data).argmin(), "right") - 1
        raise ValueError(f"{name} has NaN or infinity in row {row}")
    return csr


def _sparse_space(X: Any, metric: Metric) -> SparseRows:
    check_shape(X.shape)
    csr = checked_csr(X, "X")
    if not (csr.has_canonical_format and csr.data.all()):
        csr = csr.copy()
        csr.sum_duplicates()
        csr.eliminate_zeros()
    index = np.int32 if csr.shape[1] < 2**31 else np.int64
    arrays = frozen(csr.indptr, np.int64), frozen(csr.indices, index), frozen(csr.data, np.float64)
    return SparseRows(metric.formula, *arrays, int(csr.shape[1]))
