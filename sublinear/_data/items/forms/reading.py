"""Tells which form an input takes, and reads rows of numbers."""

from collections import deque
from collections.abc import ValuesView
from typing import Any

import numpy as np

from sublinear._data.containers import places
from sublinear._data.containers.arrays import RaggedError, as_array, as_parts
from sublinear._data.containers.frames import Frame, sole_column, unwrapped
from sublinear._data.containers.libraries import is_sparse
from sublinear._data.items.diagnostics import warn_if_misread_values
from sublinear._data.items.metrics import Metric
from sublinear._data.items.rows import check_rows, check_shape
from sublinear._support.warning import warn

from .kinds import Columns, Form
from .matrices import sparse_rows
from .objects import object_rows, point_rows


def read_rows(X: Any, metric: Metric, name: str) -> Form:
    """The rows of `X`. Errors and warnings call it `name`."""
    if is_sparse(X) and metric.rows not in ("packed", "sphere"):
        return sparse_rows(X, metric, name)
    if (geometry := places.geometry_of(X)) is not None:
        return point_rows(geometry, metric, name)
    X, name = sole_column(X.toarray() if is_sparse(X) else X, name)
    if isinstance(X, deque | ValuesView):
        X = list(X)
    if metric.rows == "sphere":
        X = places.named_places(X, name)
    if (form := object_rows(X, metric, name)) is not None:
        return form
    try:
        form = numeric_rows(X, name)
    except RaggedError as error:
        fix = "; if the rows list their members, give each as a set"
        raise ValueError(f"{error}{fix if metric.rows in ('sets', 'counts') else ''}") from None
    if metric.rows == "sphere" and len(form.parts) > 1:
        form = Columns([np.column_stack(form.parts)])
    for part in form.parts:
        check_rows(part, metric, name)
    if metric.rows == "sets" or len(form.parts) == 1:
        step = 1 if len(form.parts) == 1 else max(1, form.shape[0] // 256)
        some = [part[::step] for part in form.parts]
        warn_if_misread_values(some[0] if len(some) == 1 else np.column_stack(some), metric, name)
    return form


def numeric_rows(X: Any, name: str) -> Columns:
    """Rows of numbers, with their values not yet checked. A flat array is points on a line."""
    X = unwrapped(X, name)
    names = X.names if isinstance(X, Frame) and X.names else None
    arrays = as_parts(X, name) if names else [as_array(X, name)]
    for array in arrays:
        check_shape(array.shape, name)
    if names and len({array.ndim for array in arrays}) > 1:
        flat = [repr(column) for column, a in zip(names, arrays, strict=True) if a.ndim == 1]
        vectors = repr(names[[array.ndim for array in arrays].index(2)])
        warn(
            f"{name} has {', '.join(flat[:8])} beside the vectors in {vectors}, and all count as "
            f"coordinates: to compare the vectors alone, give {name}[{vectors}]"
        )
    return Columns([array[:, None] if array.ndim == 1 else array for array in arrays], names)
