"""Guesses from the names of a frame's columns: ids, edges, and scalars beside vectors."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .sampling import sample_rows
from .switch import guess

_ID_NAME = re.compile(
    r"(?i:|unnamed: ?\d+|\.*\d*_*index(_level_\d+)?_*|level_\d+|row_?(nr|no|num|number|index)"
    r"|(.*[\W_])?(id|idx|pk|key|(u|uu|gu|o|f|row|object|doc|user|item)id)|id[\W_].*)|.*[a-z]I[dD]"
)
_MAX_CODE = 16  # a column of repeated numbers below this holds categories, as `class_id` does
_EDGE_ENDS = [("source", "target"), ("src", "dst"), ("from", "to"), ("node1", "node2")]
# These also name the components of a vector and the cells of a grid, so they need a weight too.
_SHORT_EDGE_ENDS = [("u", "v"), ("i", "j"), ("row", "col")]
_EDGE_WEIGHTS = {"weight", "length", "distance", "dist", "cost"}
_MIN_VECTOR_COLUMNS = 8


def _are_whole(values: NDArray[Any]) -> bool:
    return values.dtype.kind in "iu" or (values.dtype.kind == "f" and not (values % 1).any())


@guess
def refuse_misread_columns(
    parts: list[NDArray[Any]], names: list[Any], metric: str, name: str
) -> str | None:
    """`parts` has a two-dimensional array for each of two or more columns with these `names`."""
    samples = [sample_rows(part) for part in parts]
    vectors = [label for label, part in zip(names, parts, strict=True) if part.shape[1] > 1]
    scalars = [label for label, part in zip(names, parts, strict=True) if part.shape[1] == 1]
    if vectors and scalars:
        return (
            f"{name} has {scalars!r:.200} beside the vectors in {vectors[0]!r}, and all would "
            f"count as coordinates: to compare the vectors alone, give {name}[{vectors[0]!r}]"
        )
    if vectors or len(parts[0]) < 2:
        return None
    for label, sample in zip(names, samples, strict=True):
        if isinstance(label, str) and _ID_NAME.fullmatch(label) and _holds_ids(sample, metric):
            return (
                f"column {label!r} of {name} looks like an id or an index, but would count as a "
                "coordinate: select the other columns"
            )
    if metric in ("cosine", "angular") and (label := _dominant_scalar(samples, names)):
        return (
            f"column {label} of {name} stands beside the numbered columns of a vector, and would "
            "decide every angle: select the numbered columns"
        )
    return None


def _holds_ids(sample: NDArray[Any], metric: str) -> bool:
    """Whether these are whole numbers, and no codes of categories, which "hamming" compares."""
    if not _are_whole(sample):
        return False
    are_codes = metric == "hamming" or sample.max() < _MAX_CODE
    return not are_codes or 2 * len(np.unique(sample)) > len(sample)


def _dominant_scalar(samples: list[NDArray[Any]], names: list[Any]) -> str | None:
    """A column without a number in its name, that is far longer than all those with one."""
    is_numbered = np.array([str(label)[-1:].isdigit() for label in names])
    if is_numbered.all() or np.count_nonzero(is_numbered) < _MIN_VECTOR_COLUMNS:
        return None
    sizes = np.array([np.abs(sample.astype(np.float64)).max() for sample in samples])
    dominates = sizes / 10 > sizes[is_numbered].max()
    return repr(names[dominates.argmax()]) if dominates.any() else None


@guess
def refuse_edge_list(parts: list[NDArray[Any]], names: list[Any], name: str) -> str | None:
    """Whether two columns of whole numbers are named as the ends of edges are."""
    keys = [re.sub(r"^_|[\W_]?(?<!^)(node|id)s?$|[\W_]", "", str(label).lower()) for label in names]
    has_weights = not _EDGE_WEIGHTS.isdisjoint(keys)
    for ends in _EDGE_ENDS + _SHORT_EDGE_ENDS * has_weights:
        columns = [keys.index(end) for end in ends if end in keys]
        if len(columns) == 2 and all(_are_whole(sample_rows(parts[k])) for k in columns):
            return (
                f"{name} looks like a list of edges, but each row would be read as a point: make "
                "a graph of it with networkx.from_pandas_edgelist, or name a metric"
            )
    return None
