"""Validates scipy.sparse matrices of any format, and converts them to canonical CSR form."""

from typing import Any

import numpy as np


def checked_csr(matrix: Any, name: str) -> Any:
    """Convert to a CSR array of finite values, which may share memory with `matrix`.

    The index arrays are checked as well, because kernels check no bounds.
    """
    from scipy.sparse import csr_array

    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {matrix.dtype}")
    if matrix.format in ("csr", "csc"):
        indptr = matrix.indptr
        indices = matrix.indices
        index_limit = matrix.shape[-1 if matrix.format == "csr" else 0]
        if (np.diff(indptr) < 0).any() or indptr[0] != 0 or indptr[-1] > len(indices):
            raise ValueError(f"{name} is a damaged sparse matrix: indptr is out of order")
        # Viewed as unsigned, a negative index is huge, so one pass checks both bounds.
        if len(indices) and indices.view(f"u{indices.itemsize}").max() >= index_limit:
            raise ValueError(f"{name} is a damaged sparse matrix: an index is out of range")
    csr = csr_array(matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix)
    if csr.dtype.kind == "f" and not np.isfinite(csr.data).all():
        row = row_of(csr, np.isfinite(csr.data).argmin())
        raise ValueError(f"{name} has NaN or infinity in row {row}")
    return csr


def canonical_csr(csr: Any, *, keep_zeros: bool = False) -> Any:
    """Sum duplicate entries, and drop stored zeros unless `keep_zeros`. `csr` is unchanged."""
    if not (csr.has_canonical_format and (keep_zeros or csr.data.all())):
        csr = csr.copy()
        csr.sum_duplicates()
        if not keep_zeros:
            csr.eliminate_zeros()
    return csr


def stores_padding_zeros(matrix: Any) -> bool:
    """Whether the format stores zeros as padding, so that a stored zero means nothing."""
    return bool(matrix.format == "dia" or (matrix.format == "bsr" and matrix.blocksize != (1, 1)))


def row_of(csr: Any, entry: Any) -> int:
    """The row that holds `csr.data[entry]`."""
    return int(np.searchsorted(csr.indptr, entry, "right")) - 1
