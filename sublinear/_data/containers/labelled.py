"""Square frames, whose columns bear the labels of their rows."""

from typing import Any

import numpy as np

from .frames import Frame, unwrapped


def aligned(X: Any, name: str) -> tuple[Any, list[Any] | None]:
    """`X` unwrapped, with its columns in the order of its rows; and their labels, if they match.

    The rows' labels are the index, or one more column. Labels also match as text, since the
    header of a CSV file is text.
    """
    frame = unwrapped(X, name)
    if not isinstance(frame, Frame):
        return frame, None
    if len(frame.names) == frame.n and frame.index is not None:
        return _matched(frame, frame.index.tolist()) or (frame, None)
    if len(frame.names) == frame.n + 1:
        for k in (0, frame.n):
            labels = frame.column(k, name)[0]
            others = frame.select([other for other in range(frame.n + 1) if other != k])
            if isinstance(labels, np.ndarray) and (found := _matched(others, labels.tolist())):
                return found
    return frame, None


def _matched(frame: Frame, labels: list[Any]) -> tuple[Frame, list[Any]] | None:
    for key in (lambda label: label, str):
        place = {key(column): k for k, column in enumerate(frame.names)}
        ks = [place.get(key(label), -1) for label in labels if not isinstance(label, list)]
        if len(set(ks) - {-1}) == frame.n:
            return frame.select(ks), labels
    return None
