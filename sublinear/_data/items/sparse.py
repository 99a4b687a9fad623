"""Checks SciPy's sparse matrices, so that each means the same in every format."""

from typing import Any

import numpy as np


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
        raise ValueError(
            f"{name} has NaN or infinity in row {row_of(csr, np.isfinite(csr.data).argmin())}"
        )
    return csr


def summed(csr: Any, *, zeros: bool = False) -> Any:
    """The matrix with its repeated entries added up, and with its stored `zeros` or without."""
    if not (csr.has_canonical_format and (zeros or csr.data.all())):
        csr = csr.copy()
        csr.sum_duplicates()
        if not zeros:
            csr.eliminate_zeros()
    return csr


def pads(matrix: Any) -> bool:
    """Whether the format stores zeros of its own accord."""
    return bool(matrix.format == "dia" or (matrix.format == "bsr" and matrix.blocksize != (1, 1)))


def row_of(csr: Any, entry: Any) -> int:
    """The row that holds an entry."""
    return int(np.searchsorted(csr.indptr, entry, "right")) - 1
