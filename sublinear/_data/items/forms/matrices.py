"""Reads sparse matrices as rows."""

from typing import Any

import numpy as np

from sublinear._data.guesses.distances import refuse_neighbour_graph
from sublinear._data.guesses.sampling import sample_step
from sublinear._data.items.metrics import Metric
from sublinear._data.items.rows import check_shape, guess_rows, negative_count_error
from sublinear._data.items.sparse import canonical_csr, checked_csr, row_of

from .kinds import Sparse


def sparse_rows(X: Any, metric: Metric, name: str) -> Sparse:
    """Validate a scipy.sparse matrix, and convert it to canonical CSR form."""
    check_shape(X.shape, name)
    csr = canonical_csr(checked_csr(X, name))
    if metric.row_kind == "counts" and csr.data.min(initial=0) < 0:
        raise negative_count_error(name, row_of(csr, (csr.data < 0).argmax()))
    if metric.is_default:
        refuse_neighbour_graph(csr, name)
    elif csr.shape[1] == 1 or csr.nnz > 0.9 * csr.shape[0] * csr.shape[1]:  # dense in all but name
        ids = np.arange(0, csr.shape[0], sample_step(*csr.shape))
        guess_rows(lambda: (ids, csr[ids].toarray()), csr.shape, csr.dtype, metric, name)
    return Sparse(csr)
