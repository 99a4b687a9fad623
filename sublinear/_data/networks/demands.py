"""Validates the demands of a Steiner forest problem, given as `pairs` or as `groups`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sublinear._data.containers.arrays import as_list
from sublinear._data.containers.arrow import is_arrow
from sublinear._data.containers.frames import is_column
from sublinear._support.arrays import Indices

_MAX_TABLE_RATIO = 8  # `_compact` sorts if a lookup table would be this much longer than its input


@dataclass(frozen=True)
class Demands:
    """The terminals, and the pairs of them that must be connected.

    A group that the caller gave becomes a star of pairs, centred on its first point.
    """

    terminals: Indices  # row numbers, ascending
    pairs: Indices  # shape (k, 2): positions in `terminals`; no pair joins a terminal to itself
    groups: Indices  # each terminal's connected component under the pairs, numbered from 0


def as_demands(pairs: Any, groups: Any, number: Callable[[Any, str], Indices]) -> Demands:
    """Validate `pairs` or `groups`. `number(values, name)` maps a caller's points to their rows."""
    if (pairs is None) == (groups is None):
        raise TypeError("give either pairs or groups, and not both")
    row_pairs = _checked_pairs(pairs, number) if groups is None else _star_pairs(groups, number)
    row_pairs = row_pairs.compress(row_pairs[:, 0] != row_pairs[:, 1], axis=0)
    terminals, terminal_pairs = _compact(row_pairs)
    return Demands(terminals, terminal_pairs, _components(terminal_pairs, len(terminals)))


def _components(pairs: Indices, n_terminals: int) -> Indices:
    """Each terminal's connected component in the graph whose edges are the pairs."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    first, second = pairs.T
    is_centre = np.zeros(n_terminals, bool)
    is_centre[first] = True
    # Every terminal is in some pair. So this count holds only if each terminal that is no centre
    # is the second of exactly one pair, and no centre is. The pairs then form disjoint stars, as
    # disjoint groups and disjoint pairs do, and need no graph search.
    if np.count_nonzero(is_centre) + len(pairs) == n_terminals:
        groups = np.cumsum(is_centre, dtype=np.int64) - 1
        groups[second] = groups[first]
        return groups
    graph = coo_array((np.ones(len(pairs), bool), (first, second)), (n_terminals, n_terminals))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _checked_pairs(pairs: Any, number: Callable[[Any, str], Indices]) -> Indices:
    rows = number(pairs, "pairs")
    if rows.shape == (0,):
        return rows.reshape(0, 2)
    if rows.ndim != 2 or rows.shape[1] != 2:
        raise ValueError(f"pairs must have shape (k, 2), not {rows.shape}")
    return rows


def _star_pairs(groups: Any, number: Callable[[Any, str], Indices]) -> Indices:
    """Pair the first point of each group with every point of that group, itself included."""
    if is_column(groups) or (is_arrow(groups) and not hasattr(groups, "columns")):
        groups = as_list(groups, "groups")
    if isinstance(groups, str | dict) or not np.iterable(groups):
        raise TypeError(f"groups must be a list of sets of points, not {type(groups).__name__}")
    stars = [np.empty((0, 2), np.int64)]
    for i, group in enumerate(groups):
        rows = number(group, f"groups[{i}]")
        if rows.ndim != 1:
            raise ValueError(f"groups[{i}] must be a flat set of points, not shape {rows.shape}")
        stars.append(np.column_stack([rows[:1].repeat(len(rows)), rows]))
    return np.concatenate(stars)


def _compact(rows: Indices) -> tuple[Indices, Indices]:
    """Like `np.unique(rows, return_inverse=True)`, but by a lookup table where that is small."""
    table_size = int(rows.max(initial=-1)) + 1
    if table_size > _MAX_TABLE_RATIO * rows.size:
        terminals, positions = np.unique(rows, return_inverse=True)
        return terminals, positions.reshape(rows.shape)
    used = np.zeros(table_size, bool)
    used[rows] = True
    return np.flatnonzero(used), (np.cumsum(used) - 1)[rows]
