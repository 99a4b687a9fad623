"""What must be connected: `pairs` or `groups`, checked and brought to one form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sublinear._data.containers.arrays import listed
from sublinear._data.containers.arrow import is_arrow
from sublinear._data.containers.frames import is_column
from sublinear._support.arrays import Indices


@dataclass(frozen=True)
class Demands:
    """Terminals, and the pairs among them. A group is a star of pairs about its first point."""

    terminals: Indices  # their row numbers, ascending
    pairs: Indices  # (k, 2) places in `terminals`, with no s == t
    groups: Indices  # for each terminal, a number from 0: equal labels must end up connected


def as_demands(pairs: Any, groups: Any, number: Callable[[Any, str], Indices]) -> Demands:
    """Check the arguments. `number(values, name)` turns a caller's points into row numbers."""
    if (pairs is None) == (groups is None):
        raise TypeError("give either pairs or groups, and not both")
    rows = _checked_pairs(pairs, number) if groups is None else _stars(groups, number)
    rows = rows.compress(rows[:, 0] != rows[:, 1], axis=0)
    terminals, places = _compact(rows)
    return Demands(terminals, places, _labels(places, len(terminals)))


def _labels(pairs: Indices, m: int) -> Indices:
    """The components. Disjoint stars, as most groups and lone pairs are, need no search."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    (first, second), centres = pairs.T, np.zeros(m, bool)
    centres[first] = True
    if np.count_nonzero(centres) + len(pairs) == m:  # each other terminal ends exactly one pair
        groups = np.cumsum(centres, dtype=np.int64) - 1
        groups[second] = groups[first]
        return groups
    links = coo_array((np.ones(len(pairs), bool), (first, second)), (m, m))
    return connected_components(links, directed=False)[1].astype(np.int64)


def _checked_pairs(pairs: Any, number: Callable[[Any, str], Indices]) -> Indices:
    rows = number(pairs, "pairs")
    if rows.shape == (0,):
        return rows.reshape(0, 2)
    if rows.ndim != 2 or rows.shape[1] != 2:
        raise ValueError(f"pairs must have shape (k, 2), not {rows.shape}")
    return rows


def _stars(groups: Any, number: Callable[[Any, str], Indices]) -> Indices:
    groups = (
        listed(groups, "groups")
        if is_column(groups) or (is_arrow(groups) and not hasattr(groups, "columns"))
        else groups
    )
    if isinstance(groups, str | dict) or not np.iterable(groups):
        raise TypeError(f"groups must be a list of sets of points, not {type(groups).__name__}")
    stars = [np.empty((0, 2), np.int64)]
    for at, group in enumerate(groups):
        rows = number(group, f"groups[{at}]")
        if rows.ndim != 1:
            raise ValueError(f"groups[{at}] must be a flat set of points, not shape {rows.shape}")
        stars.append(np.column_stack([rows[:1].repeat(len(rows)), rows]))
    return np.concatenate(stars)


def _compact(rows: Indices) -> tuple[Indices, Indices]:
    """The distinct numbers, and each entry's place among them."""
    top = int(rows.max(initial=-1)) + 1
    if top > 8 * rows.size:
        terminals, places = np.unique(rows, return_inverse=True)
        return terminals, places.reshape(rows.shape)
    used = np.zeros(top, bool)
    used[rows] = True
    return np.flatnonzero(used), (np.cumsum(used) - 1)[rows]
