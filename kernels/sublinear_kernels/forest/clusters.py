"""Classifies a sample `(v, w)` by Prim's algorithm among the terminals nearest to `v`.

Terminals are named by rank, and *earlier* means of lower rank than `v`. The *cluster* of `v` at
width `w` is its single-linkage cluster: all that `v` reaches by edges of length at most `w`. It is
*open* if it holds some, but not all, of a group. An edge is *allowed* if it is no longer than the
class limits of both its ends, and F is the minimum spanning forest of the allowed edges.

docs/forest-bounds.md derives the bounds from the flags below. Samples that cannot be decided among
the nearest terminals go on to `expand.py`.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, helper, inline, lean_kernel
from sublinear_kernels.distance.cached import n_guesses, pivot_bound
from sublinear_kernels.distance.spaces import Space, distance

# Proved flags. A flag that is set is true; one that is not set says nothing.
JOINED = 1  # allowed edges of at most w lead to an earlier terminal
ROOT = 2  # no allowed edges do, at any width: v is the earliest terminal of its tree in F
MOAT = 4  # the cluster is open, and holds no earlier terminal
LINKED = 8  # edges of at most w, and free moves within groups, lead to an earlier terminal
HAS_EARLIER = 16  # the cluster holds an earlier terminal
# Heuristic flags, which enter only the point estimate.
BUYS_EDGE = 32  # in a good forest, the cluster buys an edge longer than w
UNKNOWN = 64  # the nearest terminals were too few to decide BUYS_EDGE
REUSES_PATH = 128  # v reaches an earlier terminal along paths that shorter pairs have bought
GUESSED = 256  # the other flags rest on a guessed distance, and are void; see `distance/cached.py`

_JUST_BELOW_ONE = 1 - 1e-9  # keeps a strict comparison of distances safe from rounding

# The rules for which edges Prim's algorithm may take; see `_edge_key`.
_ALLOWED_EDGES, _ALL_EDGES, _REUSED_PATHS, _USEFUL_EDGES = range(4)


class RankedTerminals(NamedTuple):
    """The terminals by descending class limit, with a linked list of each group's members."""

    # By rank:
    ids: Array
    class_limits: Array  # the max pair distance of the terminal's group, rounded up
    groups: Array
    next_in_group: Array  # a later rank, or -1
    # By group:
    first_in_group: Array  # the least rank
    group_sizes: Array
    max_pair_distances: Array


class Neighbourhood(NamedTuple):
    """One thread's working memory: `v` at index 0, and then the terminals nearest to it."""

    ranks: Array
    ids: Array
    groups: Array
    class_limits: Array
    max_pair_distances: Array
    distances: Array  # a square matrix, with NaN for the pairs not yet evaluated
    keys: Array  # Prim's: the cheapest edge from the tree, or -1 for a terminal in the tree
    n_evals: Array  # one counter


class _PrimResult(NamedTuple):
    """The tree that Prim's algorithm had grown from `v` when it stopped."""

    found_earlier: bool  # it stopped because it reached an earlier terminal
    group_has_earlier: bool  # one of its groups has an earlier terminal
    closed: bool  # it holds each of its groups whole
    size: int
    radius: float  # the greatest distance from v
    longest_edge: float


@lean_kernel
def link_groups(ranked: RankedTerminals) -> None:
    """Build the linked lists. `first_in_group` must start as -1, and `group_sizes` as 0."""
    for rank in range(len(ranked.ids) - 1, -1, -1):
        group = ranked.groups[rank]
        ranked.next_in_group[rank] = ranked.first_in_group[group]
        ranked.first_in_group[group] = rank
        ranked.group_sizes[group] += 1


def next_members(ranked: RankedTerminals, ranks: Array) -> Array:
    """The next terminal in the group of each rank, wrapping round from the last to the first."""
    following = ranked.next_in_group[ranks]
    return np.where(following < 0, ranked.first_in_group[ranked.groups[ranks]], following)


@inline
def _edge_key(
    nearby: Neighbourhood, rule: int, i: int, j: int, new_length: float, width: float
) -> float:
    """Prim's key for the edge from `i` to `j`, or infinity if the rule forbids that edge.

    An edge is *useful* if the groups of both ends might buy it: it is shorter than the max pair
    distance of both, or equally long and within one group. Under `_REUSED_PATHS`, useful edges of
    at most `width` are free, and other edges add to `new_length`, the length still to be bought.
    """
    dist = nearby.distances[i, j]
    if rule == _ALL_EDGES:
        return dist
    if rule == _ALLOWED_EDGES:
        return dist if dist <= min(nearby.class_limits[i], nearby.class_limits[j]) else np.inf
    limit = min(nearby.max_pair_distances[i], nearby.max_pair_distances[j])
    useful = dist < _JUST_BELOW_ONE * limit or (
        dist <= limit and nearby.groups[i] == nearby.groups[j]
    )
    if rule == _USEFUL_EDGES:
        return dist if useful else np.inf
    return new_length if useful and dist <= width else new_length + dist


@helper
def _prim(
    space: Space, ranked: RankedTerminals, nearby: Neighbourhood, size: int, rule: int, width: float
) -> _PrimResult:
    """Grow a tree from `v` among the first `size` terminals, by edges with keys up to `width`.

    It stops at the first earlier terminal. Under `_USEFUL_EDGES`, a closed tree takes no edge
    longer than its longest so far.
    """
    keys = nearby.keys
    groups = nearby.groups
    v = nearby.ranks[0]
    for k in range(size):
        keys[k] = np.inf
    current = 0
    tree_size = 0
    n_missing = 0  # the members of the tree's groups that are outside it
    radius = 0.0
    longest_edge = 0.0
    new_length = 0.0
    group_has_earlier = False
    while True:
        # Add `current` to the tree.
        group_in_tree = False
        for k in range(size):  # branch-free
            group_in_tree |= (keys[k] < 0) & (groups[k] == groups[current])
        n_missing += -1 if group_in_tree else ranked.group_sizes[groups[current]] - 1
        group_has_earlier |= ranked.first_in_group[groups[current]] < v
        keys[current] = -1.0
        tree_size += 1
        radius = max(radius, nearby.distances[0, current])

        # Relax its edges, and find the cheapest edge that leaves the tree.
        row = nearby.distances[current]
        closest = -1
        min_key = np.inf
        for k in range(size):
            if keys[k] < 0:
                continue
            ends = nearby.ids[k], nearby.ids[current]
            max_length = width if rule == _REUSED_PATHS else min(width, keys[k])
            if np.isnan(row[k]) and not pivot_bound(space, *ends) > max_length:
                row[k] = distance(space, *ends)
                nearby.n_evals[0] += 1
            if not np.isnan(row[k]):
                keys[k] = min(keys[k], _edge_key(nearby, rule, current, k, new_length, width))
            if keys[k] < min_key:
                closest = k
                min_key = keys[k]
        max_key = longest_edge if rule == _USEFUL_EDGES and not n_missing else width
        if closest < 0 or min_key > max_key:
            return _PrimResult(
                found_earlier=False,
                group_has_earlier=group_has_earlier,
                closed=not n_missing,
                size=tree_size,
                radius=radius,
                longest_edge=longest_edge,
            )

        current = closest
        longest_edge = max(longest_edge, min_key)
        # `new_length` restarts at each terminal whose max pair distance is at least the width.
        new_length = min_key if nearby.max_pair_distances[closest] < width else 0.0
        if nearby.ranks[current] < v:
            return _PrimResult(
                found_earlier=True,
                group_has_earlier=group_has_earlier,
                closed=False,
                size=tree_size,
                radius=radius,
                longest_edge=longest_edge,
            )


@helper
def _classify(
    space: Space,
    ranked: RankedTerminals,
    nearby: Neighbourhood,
    size: int,
    knn_radius: float,
    width: float,
) -> int:
    """The flags of one sample. `nearby` holds every terminal closer to `v` than `knn_radius`."""
    # The rules are cast, or else `_prim` would be compiled once for each literal.
    cluster = _prim(space, ranked, nearby, size, np.int64(_ALL_EDGES), width)
    flags = 0
    if cluster.found_earlier:
        if _prim(space, ranked, nearby, size, np.int64(_ALLOWED_EDGES), width).found_earlier:
            return JOINED
        if _prim(space, ranked, nearby, size, np.int64(_REUSED_PATHS), width).found_earlier:
            return HAS_EARLIER
        flags = HAS_EARLIER
    elif cluster.radius + width < _JUST_BELOW_ONE * knn_radius and not cluster.closed:
        # By the triangle inequality, no edge of at most `width` leaves the neighbourhood.
        if cluster.group_has_earlier:
            return MOAT | LINKED | BUYS_EDGE
        flags = MOAT

    # The rest is heuristic. The cluster buys an edge if it grows on to an earlier terminal.
    tree = _prim(space, ranked, nearby, size, np.int64(_USEFUL_EDGES), np.inf)
    if tree.found_earlier:
        return flags | (BUYS_EDGE if tree.longest_edge > width else 0)
    if tree.closed or knn_radius == np.inf:
        return flags
    # A cluster that fills half the neighbourhood probably has an earlier terminal beyond it.
    is_large = 2 * _prim(space, ranked, nearby, size, np.int64(_ALLOWED_EDGES), width).size >= size
    is_large &= flags != MOAT
    if is_large or width >= nearby.max_pair_distances[0]:
        return flags | UNKNOWN
    return flags | UNKNOWN | BUYS_EDGE


def empty_neighbourhood(n_neighbours: int) -> Neighbourhood:
    """Allocate a neighbourhood for `v` and `n_neighbours` other terminals."""
    size = n_neighbours + 1
    return Neighbourhood(
        ranks=np.empty(size, np.int64),
        ids=np.empty(size, np.int64),
        groups=np.empty(size, np.int64),
        class_limits=np.empty(size),
        max_pair_distances=np.empty(size),
        distances=np.empty((size, size)),
        keys=np.empty(size),
        n_evals=np.zeros(1, np.int64),
    )


@lean_kernel
def classify_samples(
    space: Space,
    ranked: RankedTerminals,
    ranks: Array,
    widths: Array,
    knn_rows: Array,
    knn_ranks: Array,
    knn_distances: Array,
    nearby: Neighbourhood,
    flags: Array,
    stop: Array,
) -> int:
    """Set the flags of each sample `(ranks[i], widths[i])`. Returns the pairs evaluated.

    Row `knn_rows[i]` of `knn_ranks` and `knn_distances` lists the terminals nearest to sample `i`,
    padded with -1 and infinity. Consecutive samples of one terminal share evaluated distances.
    """
    size = np.int64(0)
    knn_radius = 0.0
    n_guesses_before = 0
    for i in range(len(ranks)):
        if stopped(stop):
            break
        row = knn_rows[i]
        if i == 0 or row != knn_rows[i - 1]:
            n_guesses_before = n_guesses(space)
            nearby.ranks[0] = ranks[i]
            nearby.distances[0, 0] = 0.0
            size = np.int64(1)
            knn_radius = 0.0
            for k in range(knn_ranks.shape[1]):
                knn_radius = max(knn_radius, knn_distances[row, k])
                if knn_ranks[row, k] >= 0 and knn_ranks[row, k] != ranks[i]:
                    nearby.ranks[size] = knn_ranks[row, k]
                    nearby.distances[0, size] = knn_distances[row, k]
                    size += 1
            for k in range(size):
                rank = nearby.ranks[k]
                nearby.ids[k] = ranked.ids[rank]
                nearby.class_limits[k] = ranked.class_limits[rank]
                nearby.groups[k] = ranked.groups[rank]
                nearby.max_pair_distances[k] = ranked.max_pair_distances[nearby.groups[k]]
                for j in range(size if k else 0):  # row 0 is known already
                    nearby.distances[k, j] = np.nan
        flags[i] = _classify(space, ranked, nearby, size, knn_radius, widths[i])
        flags[i] |= GUESSED if n_guesses(space) > n_guesses_before else 0
    return nearby.n_evals[0]
