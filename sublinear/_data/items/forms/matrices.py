"""Reads sparse matrices as rows."""

from typing import Any

from sublinear._data.items.diagnostics import warn_if_misread_values
from sublinear._data.items.metrics import Metric
from sublinear._data.items.rows import check_shape, negative_count_error
from sublinear._data.items.sparse import canonical_csr, checked_csr, row_of

from .kinds import Sparse


def sparse_rows(X: Any, metric: Metric, name: str) -> Sparse:
    """Validate a scipy.sparse matrix, and convert it to canonical CSR form."""
    check_shape(X.shape, name)
    csr = canonical_csr(checked_csr(X, name))
    if metric.row_kind == "counts" and csr.data.min(initial=0) < 0:
        raise negative_count_error(name, row_of(csr, (csr.data < 0).argmax()))
    warn_if_misread_values(csr.data, metric, name)
    return Sparse(csr)
