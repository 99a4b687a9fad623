"""Aligns by label: a square frame's columns with its rows, and pandas objects with `X`."""

from typing import Any

import numpy as np

from sublinear._data.guessing import guess, refuse_if_guessing, suspicion
from sublinear._support.arrays import Indices
from sublinear._support.display import FRAME_LIBRARIES

from .frames import Frame, is_instance, unwrap


def align_by_label(X: Any, name: str) -> tuple[Any, list[Any] | None]:
    """Unwrap `X`, and put the columns of a square frame in the order of its rows.

    Also returns the row labels: the index, or an extra first or last column, which is dropped. If
    the column names do not match them, the columns stay as they are and the labels are None.
    """
    frame = unwrap(X, name)
    if not isinstance(frame, Frame):
        return frame, None
    n = frame.n_rows
    if len(frame.names) == n and frame.index is not None:
        return _match_labels(frame, frame.index.tolist()) or (frame, None)
    if len(frame.names) == n + 1:
        for label_column in (0, n):
            labels, _ = frame.column(label_column, name)
            square = frame.select([k for k in range(n + 1) if k != label_column])
            if isinstance(labels, np.ndarray) and (found := _match_labels(square, labels.tolist())):
                return found
    return frame, None


def _match_labels(frame: Frame, labels: list[Any]) -> tuple[Frame, list[Any]] | None:
    """The frame with its columns in the order of `labels`, and `labels`; None if they differ.

    Labels are compared as they are, and then as text, since the header of a CSV file is text.
    """
    for key in (lambda label: label, str):
        position = {key(column): k for k, column in enumerate(frame.names)}
        order = [position.get(key(label), -1) for label in labels if not isinstance(label, list)]
        if len(set(order) - {-1}) == frame.n_rows:
            return frame.select(order), labels
    return None


def index_of(X: Any) -> Any:
    return X.index if is_instance(X, "pandas", "Series", "DataFrame") else None


def library_of(X: Any) -> str | None:
    """The library of a frame or a column, if results can be tabulated in it."""
    library = "pandas" if index_of(X) is not None else type(X).__module__.partition(".")[0]
    return library if library in FRAME_LIBRARIES else None


def align_rows(values: Any, labels: Any, name: str) -> Any:
    """Put a pandas object, which has an entry for each row of `X`, in the order of X's `labels`.

    That needs the same labels in both. An index from 0 to `n - 1` may be only pandas' default, and
    then says nothing. So other labels are matched by position, and the same ones in another order
    are ambiguous if they repeat, or if one index is that default.
    """
    index = index_of(values)
    if index is None or labels is None or len(index) != len(labels):
        return values
    import pandas as pd

    wanted = labels if isinstance(labels, pd.Index) else pd.Index(labels, tupleize_cols=False)
    if index.equals(wanted):
        return values
    index = index.to_flat_index()
    wanted = wanted.to_flat_index()
    if not (index.isin(wanted).all() and wanted.isin(index).all()):
        return values
    default = pd.RangeIndex(len(index))
    has_default = index.equals(default) or wanted.equals(default)
    if index.is_unique and wanted.is_unique and not has_default:
        return values.iloc[index.get_indexer(wanted)]
    refuse_if_guessing(
        f"{name} has the index labels of its rows in another order, so it is unclear how to match "
        "them: give its .loc[X.index] to match by label, or its .to_numpy() to match by position"
    )
    return values


def align_series(rows: Any) -> Any:
    """Make a frame of a list of pandas Series with the same labels, in whichever order."""
    is_list = isinstance(rows, list | tuple) and len(rows) > 0
    if not (is_list and all(is_instance(row, "pandas", "Series") for row in rows)):
        return rows
    import pandas as pd

    labels = set(rows[0].index)
    are_alike = all(len(row) == len(labels) and set(row.index) == labels for row in rows)
    return pd.DataFrame(rows) if are_alike else rows


@guess
def refuse_labels_as_row_numbers(values: Any, ids: Indices, index: Any, name: str) -> None:
    """Whether the row numbers `ids` came as a pandas object, and are other rows in `index`."""
    is_pandas = is_instance(values, "pandas", "Series", "DataFrame", "Index")
    if index is None or not (is_pandas and index.dtype.kind in "iu" and ids.size):
        return
    ids = ids.ravel()
    if (index[ids] != ids).any() and index.unique().get_indexer(ids).min() >= 0:
        raise suspicion(
            f"{name} may hold labels of the index of X, but would be read as row numbers: convert "
            "labels with X.index.get_indexer, or give row numbers as a NumPy array"
        )
