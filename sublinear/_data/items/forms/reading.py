"""Decides which form of rows an input takes, and reads rows of plain numbers."""

from collections import deque
from collections.abc import ValuesView
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import RaggedError, as_array, column_arrays
from sublinear._data.containers.frames import Frame, unwrap, unwrap_single_column
from sublinear._data.containers.geometry import are_lat_lon, geometry_of, select_lat_lon
from sublinear._data.containers.labelled import align_series
from sublinear._data.containers.libraries import is_sparse
from sublinear._data.guesses.columns import refuse_edge_list, refuse_misread_columns
from sublinear._data.guesses.sampling import sample_step
from sublinear._data.items.metrics import Metric
from sublinear._data.items.rows import check_rows, check_shape, guess_rows
from sublinear._support.arrays import Indices

from .kinds import Columns, Form
from .matrices import sparse_rows
from .objects import object_rows, point_rows, refuse_places


def read_rows(X: Any, metric: Metric, name: str) -> Form:
    """Validate `X` for a named metric and return its rows. Errors call it `name`."""
    if is_sparse(X) and metric.row_kind not in ("packed", "sphere"):
        return sparse_rows(X, metric, name)
    if (geometries := geometry_of(X)) is not None:
        return point_rows(geometries, metric, name)
    X, name = unwrap_single_column(X.toarray() if is_sparse(X) else X, name)
    if isinstance(X, deque | ValuesView):
        X = list(X)
    X = align_series(X)
    if metric.row_kind == "sphere":
        X = select_lat_lon(X, name)
    if (form := object_rows(X, metric, name)) is not None:
        if isinstance(form, Columns) and metric.row_kind == "packed":  # lists of integers
            _guess_values(form, metric, name)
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
    _guess_columns(form, X, metric, name)
    _guess_values(form, metric, name)
    return form


def _guess_columns(form: Columns, X: Any, metric: Metric, name: str) -> None:
    """Refuse columns whose names, in a frame or in named tuples, contradict the reading."""
    parts = form.parts
    names = form.names or []
    if isinstance(X, list | tuple) and len(X) and len(getattr(X[0], "_fields", ())) > 1:
        names = list(X[0]._fields)
        parts = np.hsplit(parts[0], parts[0].shape[1])
    if len(names) < 2:
        return
    if metric.is_default:
        refuse_edge_list(parts, names, name)
    refuse_misread_columns(parts, names, metric.name, name)
    if metric.is_default and are_lat_lon(names):
        refuse_places(name)


def _guess_values(form: Columns, metric: Metric, name: str) -> None:
    def sample() -> tuple[Indices, NDArray[Any]]:
        ids = np.arange(0, form.shape[0], sample_step(*form.shape))
        return ids, np.column_stack([part[ids] for part in form.parts])

    dtype = np.result_type(*{part.dtype for part in form.parts})
    guess_rows(sample, form.shape, dtype, metric, name)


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
    return Columns([array[:, None] if array.ndim == 1 else array for array in arrays], names)
