"""Aligns the columns of a square data frame, such as a distance matrix, with its rows by label."""

from typing import Any

import numpy as np

from .frames import Frame, unwrap


def align_by_label(X: Any, name: str) -> tuple[Any, list[Any] | None]:
    """Unwrap `X`, and put the columns of a square frame in the order of its rows.

    The row labels are the frame's index, or an extra first or last column, which is then dropped.
    Returns the data and those labels. If the column names do not match the labels, the columns
    stay as they are and the labels are None.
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
            if isinstance(labels, np.ndarray):
                if matched := _match_labels(square, labels.tolist()):
                    return matched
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
