"""Validates the demands of a Steiner forest problem, and the links that exist already."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sublinear._data.containers.arrays import as_list
from sublinear._data.containers.frames import is_arrow, is_column, is_graph, is_networkx_view
from sublinear._support.arrays import Indices

from .network import component_labels, edge_ends
from .nodes import MaskError, Nodes

_MAX_TABLE_RATIO = 8  # `_compact` sorts if a lookup table would be this much longer than its input


@dataclass(frozen=True)
class Demands:
    """The terminals, and the pairs to connect. A group becomes a star around its first point."""

    terminals: Indices  # row numbers, ascending
    pairs: Indices  # shape (k, 2): positions in `terminals`; no pair joins a terminal to itself
    groups: Indices  # each terminal's connected component under the pairs, numbered from 0
    # Those of the pairs that are linked already, at no cost.
    existing: Indices = field(default_factory=lambda: np.empty((0, 2), np.int64))
    # The caller's pairs of rows, with those that join a terminal to itself.
    given: Indices = field(default_factory=lambda: np.empty((0, 2), np.int64))

    def with_links(self, links: Indices) -> "Demands":
        """Add pairs of rows that are linked already, which every solution therefore connects."""
        if not len(links) or not len(self.pairs):
            return self
        demands = demands_of(np.concatenate([links, self.terminals[self.pairs]]))
        return replace(demands, existing=demands.pairs[: len(links)], given=self.given)


def as_demands(pairs: Any, groups: Any, nodes: Nodes) -> Demands:
    """Validate `pairs` or `groups`."""
    if (pairs is None) == (groups is None):
        raise TypeError("give either pairs or groups, and not both")
    try:
        row_pairs = _as_pairs(pairs, "pairs", nodes) if groups is None else _stars(groups, nodes)
    except (TypeError, ValueError) as error:
        if not _is_flat_list(pairs if groups is None else groups, nodes):
            raise
        fix = "to connect a flat list of terminals, give groups=[terminals]"
        raise type(error)(f"{error}: {fix}") from None
    return replace(demands_of(row_pairs), given=row_pairs)


def as_links(existing: Any, nodes: Nodes, has_keys: bool) -> Indices:
    """Validate `existing`, as pairs of distinct rows. If the graph `has_keys`, so may the links."""
    if is_networkx_view(existing) and "Edge" not in type(existing).__name__:
        raise TypeError(
            f"existing is a {type(existing).__name__}, which holds no links. Pass graph.edges."
        )
    if is_graph(existing):
        existing = edge_ends(existing, nodes)
    elif is_networkx_view(existing) or (has_keys and isinstance(existing, list | set | tuple)):
        existing = [edge[:2] if isinstance(edge, tuple) else edge for edge in existing]
    return _without_loops(_as_pairs([] if existing is None else existing, "existing", nodes))


def demands_of(row_pairs: Indices) -> Demands:
    """The demands to connect these pairs of rows."""
    terminals, pairs = _compact(_without_loops(row_pairs))
    return Demands(terminals, pairs, _groups(pairs, len(terminals)))


def _without_loops(pairs: Indices) -> Indices:
    return pairs.compress(pairs[:, 0] != pairs[:, 1], axis=0)


def _groups(pairs: Indices, n_terminals: int) -> Indices:
    """Each terminal's connected component in the graph whose edges are the pairs."""
    first, second = pairs.T
    is_centre = np.zeros(n_terminals, bool)
    is_centre[first] = True
    # Every terminal is in some pair. So this count holds only if each terminal that is no centre
    # is the second of exactly one pair, and no centre is. The pairs then form disjoint stars, as
    # disjoint groups and disjoint pairs do. With `_compact`, this gains a call 1.5 times.
    if np.count_nonzero(is_centre) + len(pairs) == n_terminals:
        groups = np.cumsum(is_centre, dtype=np.int64) - 1
        groups[second] = groups[first]
        return groups
    return component_labels(n_terminals, first, second)


def _as_pairs(pairs: Any, name: str, nodes: Nodes) -> Indices:
    rows = nodes.to_ids(pairs, name, paired=True)
    if rows.shape == (0,):
        return rows.reshape(0, 2)
    if rows.ndim != 2 or rows.shape[1] != 2:
        raise ValueError(f"{name} must have shape (k, 2), not {rows.shape}")
    return rows


def _stars(groups: Any, nodes: Nodes) -> Indices:
    """Pair the first point of each group with every point of that group, itself included."""
    if is_column(groups) or (is_arrow(groups) and not hasattr(groups, "columns")):
        groups = as_list(groups, "groups")
    if isinstance(groups, str | dict) or not np.iterable(groups):
        raise TypeError(f"groups must be a list of sets of points, not {type(groups).__name__}")
    stars = [np.empty((0, 2), np.int64)]
    for i, group in enumerate(groups):
        rows = nodes.subset(group, f"groups[{i}]")
        stars.append(np.column_stack([rows[:1].repeat(len(rows)), rows]))
    return np.concatenate(stars)


def _is_flat_list(values: Any, nodes: Nodes) -> bool:
    """Whether invalid demands would be a valid group. A mask gets its own error."""
    try:
        ids = nodes.to_ids(values, "the list of terminals")
    except MaskError:
        raise
    except (TypeError, ValueError):
        return False
    return ids.ndim == 1 and len(ids) > 0


def _compact(rows: Indices) -> tuple[Indices, Indices]:
    """Like `np.unique(rows, return_inverse=True)`, but by a lookup table where that is small."""
    table_size = int(rows.max(initial=-1)) + 1
    if table_size > _MAX_TABLE_RATIO * rows.size:
        terminals, positions = np.unique(rows, return_inverse=True)
        return terminals, positions.reshape(rows.shape)
    used = np.zeros(table_size, bool)
    used[rows] = True
    if used.all():
        return np.arange(table_size), rows
    return np.flatnonzero(used), (np.cumsum(used) - 1)[rows]
