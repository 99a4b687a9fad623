"""Two inputs as one: the rows of `against`, and then those of `X`."""

from typing import Any

from sublinear._data.containers.libraries import is_graph, is_sparse
from sublinear._data.containers.places import geometry_of

from .forms.reading import read_rows
from .functions import metric_function
from .joining import row_space
from .metrics import USER_METRIC, is_precomputed, metric_named
from .precomputed import distance_matrix_with_reference
from .source import Source, refuse_batched


def stacked_source(against: Any, X: Any, metric: Any, batched: bool) -> tuple[Source, int]:
    """The items of both, and how many of them come from `against`.

    For `precomputed`, `against` has a row of distances for each row of `X`.
    """
    inputs = {"against": against, "X": X}
    for name, given in inputs.items():
        if is_graph(given) or (is_sparse(given) and is_precomputed(metric)):
            raise TypeError(f"against needs rows or dense distances, but {name} lists edges")
    if callable(metric):
        space, (m, n) = metric_function(inputs, metric, batched)
        return Source(m + n, USER_METRIC, space), m
    refuse_batched(metric, batched)
    if is_precomputed(metric):
        table = distance_matrix_with_reference(against, X)
        return Source(table.n, USER_METRIC, table), table.n_reference
    named = metric_named(metric)
    first, second = (getattr(geometry_of(given), "crs", None) for given in inputs.values())
    if named.rows != "sphere" and first and second and first != second:
        raise ValueError("against has another CRS than X: give against.to_crs(X.crs)")
    forms = {name: read_rows(given, named, name) for name, given in inputs.items()}
    return Source.of_rows(row_space(forms, named), named, X), forms["against"].shape[0]
