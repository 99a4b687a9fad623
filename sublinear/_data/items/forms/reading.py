"""Decides which form of rows an input takes, and reads rows of plain numbers."""

from collections import deque
from collections.abc import ValuesView
from typing import Any

import numpy as np

from sublinear._data.containers.arrays import RaggedError, as_array, column_arrays
from sublinear._data.containers.frames import Frame, unwrap, unwrap_single_column
from sublinear._data.containers.geometry import are_lat_lon, geometry_of, select_lat_lon
from sublinear._data.containers.labelled import align_series
from sublinear._data.containers.libraries import is_sparse
from sublinear._data.diagnostics.table import warn_if_suspicious
from sublinear._data.items.metrics import Metric
from sublinear._data.items.rows import check_rows, check_shape, warn_if_rows_are_suspicious

from .kinds import Columns, Form
from .matrices import sparse_rows
from .objects import object_rows, point_rows


def read_rows(X: Any, metric: Metric, name: str) -> Form:
    """Validate `X` for a named metric and return its rows. Errors and warnings call it `name`."""
    if is_sparse(X) and metric.row_kind not in ("packed", "sphere"):
        return sparse_rows(X, metric, name)
    if (geometries := geometry_of(X)) is not None:
        return point_rows(geometries, metric, name)
    X, name = unwrap_single_column(X.toarray() if is_sparse(X) else X, name)
    if isinstance(X, deque | ValuesView):
        X = list(X)
    X = align_series(X)
    if metric.row_kind == "sphere":
        X = select_lat_lon(X, metric.name, name)
    if (form := object_rows(X, metric, name)) is not None:
        return form
    try:
        form = numeric_rows(X, name)
    except RaggedError as error:
        hint = "; if the rows list their members, give each as a set"
        raise ValueError(
            f"{error}{hint if metric.row_kind in ('sets', 'counts') else ''}"
        ) from None
    if metric.row_kind == "sphere" and len(form.parts) > 1:
        form = Columns([np.column_stack(form.parts)])
    for part in form.parts:
        check_rows(part, metric, name)
    if form.names is None or len(form.names) == form.shape[1]:  # no column holds vectors
        if form.names and are_lat_lon(form.names):
            warn_if_suspicious("geographic coordinates", metric.name, name=name)
        warn_if_rows_are_suspicious(form.parts, metric, name, form.names or ())
    return form


def numeric_rows(X: Any, name: str) -> Columns:
    """Convert `X` to rows of numbers. A flat array becomes one column.

    The caller must still validate the values, as `check_rows` does.
    """
    X = unwrap(X, name)
    names = X.names if isinstance(X, Frame) and X.names else None
    arrays = column_arrays(X, name) if names else [as_array(X, name)]
    # A model that is given one item at a time returns batches of one vector.
    arrays = [array[:, 0] if array.ndim == 3 and array.shape[1] == 1 else array for array in arrays]
    for array in arrays:
        check_shape(array.shape, name)
    ndims = [array.ndim for array in arrays]
    if names and len(set(ndims)) > 1:  # such as a column of ids beside a column of embeddings
        scalars = [repr(column) for column, ndim in zip(names, ndims, strict=True) if ndim == 1]
        vectors = repr(names[ndims.index(2)])
        warn_if_suspicious(
            "scalars beside vectors", name=name, scalars=", ".join(scalars[:8]), vectors=vectors
        )
    return Columns([array[:, None] if array.ndim == 1 else array for array in arrays], names)
