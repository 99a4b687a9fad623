"""Reads sparse matrices as rows."""

from typing import Any

from sublinear._data.diagnostics.sampling import sample_rows
from sublinear._data.diagnostics.table import warn_if_suspicious
from sublinear._data.items.metrics import Metric
from sublinear._data.items.rows import SET_SAMPLE_SIZE, check_shape, negative_count_error
from sublinear._data.items.sparse import canonical_csr, checked_csr, row_of

from .kinds import Sparse


def sparse_rows(X: Any, metric: Metric, name: str) -> Sparse:
    """Validate a scipy.sparse matrix, and convert it to canonical CSR form."""
    check_shape(X.shape, name)
    csr = canonical_csr(checked_csr(X, name))
    if metric.row_kind == "counts" and csr.data.min(initial=0) < 0:
        raise negative_count_error(name, row_of(csr, (csr.data < 0).argmax()))
    sample = sample_rows(csr.data, SET_SAMPLE_SIZE)
    warn_if_suspicious("set members", metric.name, name=name, values=sample)
    warn_if_suspicious("sparse rows", metric.name, name=name, csr=csr)
    return Sparse(csr)
