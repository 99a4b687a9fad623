"""Classifies samples whose clusters are large, by single-linkage growth through a spatial tree.

The terms and the flags are those of `clusters.py`. The tree holds all `m` terminals. A *part* is
either one terminal, numbered by its position in the tree, or a node, numbered `m + node`. A node
whose radius is within the width is connected, so the cluster absorbs it whole.

As in a dual-tree search, every pair of a terminal inside the cluster and one outside is covered by
a pair of parts. These pairs wait in a heap, keyed by a lower bound on their distance. So the
cluster is complete at any width below the least key, and can go on from there to a larger width.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, generic, helper, inline, lean_kernel
from sublinear_kernels.distance.cached import n_guesses, pivot_bound
from sublinear_kernels.distance.spaces import Space, distance
from sublinear_kernels.scan.kd_search import (
    Box,
    KDTree,
    box_rdist,
    node_box,
    point_box,
    rdist_to_dist,
)
from sublinear_kernels.structures.heap import pop, push

from .clusters import (
    BUYS_EDGE,
    GUESSED,
    HAS_EARLIER,
    JOINED,
    LINKED,
    MOAT,
    REUSES_PATH,
    ROOT,
    UNKNOWN,
    RankedTerminals,
)

# The modes of an expansion: the edges that it takes, and the flags that it decides.
FOREST_MODE = 0  # allowed edges: JOINED, ROOT and BUYS_EDGE
REUSE_MODE = 1  # edges among terminals whose class limit is at least w / 3: REUSES_PATH
MOAT_MODE = 2  # all edges: HAS_EARLIER and MOAT, and with a moat perhaps LINKED
LINK_MODE = 3  # all edges, and free moves within groups: LINKED
_FLAG_IF_EARLIER = JOINED, REUSES_PATH, HAS_EARLIER, LINKED  # by mode
_REUSE_FACTOR = 3.0  # the divisor in `REUSE_MODE`

_COMPLETE, _FOUND_EARLIER, _GAVE_UP = range(3)  # how the growth at one width ends
_RADIUS_MARGIN = 1 + 1e-9  # for rounding
_CAPACITY = 2**17  # of the heap, the stack and the list of parts

_SCALARS = np.dtype(
    [
        ("mode", "i8"),
        ("v", "i8"),
        ("nearest_earlier", "i8"),  # the earlier terminal that is nearest to v
        ("epoch", "i8"),  # the number of the current expansion
        ("heap_size", "i8"),
        ("stack_size", "i8"),
        ("n_parts", "i8"),
        ("n_parts_counted", "i8"),  # by `_count_groups`
        ("n_missing", "i8"),  # the members of the cluster's groups that are outside it
        ("work", "i8"),  # a unit of work evaluates at most one pair
        ("max_work", "i8"),
        ("n_evals", "i8"),
        ("width", "f8"),
        ("max_width", "f8"),  # longer edges are ignored
        ("group_has_earlier", "?"),  # one of the cluster's groups has an earlier terminal
        ("exact", "?"),  # no allowed edge has been skipped, so ROOT can be proved
    ],
    align=True,
)


class BallTree(NamedTuple):
    """A tree in any metric. Its nodes are `kd_tree.NODE`, bounded by their radii alone."""

    nodes: Array
    items: Array  # by position
    positions: Array  # by item


Tree = KDTree | BallTree


class Samples(NamedTuple):
    """Samples `(v, w)`, sorted by rank and then by width."""

    ranks: Array
    widths: Array
    caps: Array  # the cap of each sample's terminal
    nearest_earlier: Array  # the earlier terminal that is nearest to it


class ExpansionState(NamedTuple):
    """One thread's working memory. A pair of parts is stored as `inside << 32 | outside`."""

    scalars: Array  # one record of `_SCALARS`
    heap_keys: Array
    heap_pairs: Array
    stack: Array  # the pairs that may be within the width, and must be split
    parts: Array  # those that the cluster has absorbed
    # An entry below is set if it equals `epoch`, so a new expansion need not clear them.
    absorbed: Array  # by part
    terminal_counted: Array  # by position
    group_counted: Array  # by group


def empty_state(tree: Tree, ranked: RankedTerminals, mode: int) -> ExpansionState:
    """Allocate a state that serves any number of expansions in turn."""
    m = len(tree.items)
    scalars = np.zeros(1, _SCALARS)
    scalars["mode"] = mode
    return ExpansionState(
        scalars=scalars,
        heap_keys=np.empty(_CAPACITY),
        heap_pairs=np.empty(_CAPACITY, np.int64),
        stack=np.empty(_CAPACITY, np.int64),
        parts=np.empty(_CAPACITY, np.int64),
        absorbed=np.zeros(m + len(tree.nodes), np.int32),
        terminal_counted=np.zeros(m, np.int32),
        group_counted=np.zeros(len(ranked.group_sizes), np.int32),
    )


@inline
def _describe(tree: Tree, part: int) -> tuple[int, int, float]:
    """A part's least rank, its greatest rank, and its radius about the least."""
    if part < len(tree.items):
        return tree.items[part], tree.items[part], 0.0
    node = tree.nodes[part - len(tree.items)]
    return node.first, node.last, node.radius


@inline
def _child_range(tree: Tree, part: int) -> tuple[int, int]:
    """The range of the parts that a node splits into: its two children, or a leaf's terminals."""
    m = len(tree.items)
    node = tree.nodes[part - m]
    return (node.start, node.end) if node.child < 0 else (m + node.child, m + node.child + 2)


@helper
def _rank_distance(
    space: Space, ranked: RankedTerminals, state: ExpansionState, rank_a: int, rank_b: int
) -> float:
    """Evaluate and count the distance between two terminals."""
    if rank_a == rank_b:
        return 0.0
    state.scalars[0].n_evals += 1
    return distance(space, ranked.ids[rank_a], ranked.ids[rank_b])


@inline
def _part_box(tree: KDTree, part: int) -> Box:
    m = len(tree.items)
    return point_box(tree, part) if part < m else node_box(tree, part - m)


@generic
def _lower_bound(
    tree: BallTree, space: Space, ranked: RankedTerminals, state: ExpansionState, a: int, b: int
) -> tuple[float, float]:
    """A lower bound on the distance between two parts, and that between their first terminals.

    The second is NaN if the bound was found without it.
    """
    first_a, _, radius_a = _describe(tree, a)
    first_b, _, radius_b = _describe(tree, b)
    radii = (radius_a + radius_b) * _RADIUS_MARGIN
    bound = pivot_bound(space, ranked.ids[first_a], ranked.ids[first_b])
    if not np.isnan(bound):
        return bound - radii, np.nan
    dist = _rank_distance(space, ranked, state, first_a, first_b)
    return dist - radii, dist


@_lower_bound.of(KDTree)
def _box_lower_bound(
    tree: KDTree, space: Space, ranked: RankedTerminals, state: ExpansionState, a: int, b: int
) -> tuple[float, float]:
    rdist = box_rdist(tree.metric, _part_box(tree, a), _part_box(tree, b))
    return rdist_to_dist(tree.metric, rdist, -1.0), np.nan


@inline
def _connected_ancestor(tree: Tree, part: int, leaf: int, width: float) -> int:
    """Go up from a part for as long as the parent's radius is within the width.

    A single terminal does not record its parent, so `leaf` gives it, or is -1 if it is unknown.
    """
    m = len(tree.items)
    parent = leaf if part < m else tree.nodes[part - m].parent
    while parent >= 0 and tree.nodes[parent].radius <= width:
        part = m + parent
        parent = tree.nodes[parent].parent
    return part


@helper
def _absorb(
    tree: Tree, space: Space, ranked: RankedTerminals, state: ExpansionState, part: int
) -> None:
    """Add a part to the cluster, and queue its pair with the root of the tree."""
    scalars = state.scalars[0]
    first, last, _ = _describe(tree, part)
    scalars.exact &= ranked.class_limits[last] >= scalars.width
    state.absorbed[part] = scalars.epoch
    state.parts[scalars.n_parts] = part
    scalars.n_parts += 1
    scalars.work += 1
    # Any negative key is a lower bound. This one steers the growth towards `nearest_earlier`.
    dist = pivot_bound(space, ranked.ids[first], ranked.ids[scalars.nearest_earlier])
    if np.isnan(dist):
        dist = _rank_distance(space, ranked, state, first, scalars.nearest_earlier)
    key = -scalars.max_width / (scalars.max_width + dist)
    pair = part << 32 | len(tree.items)
    scalars.heap_size = push(state.heap_keys, state.heap_pairs, scalars.heap_size, key, pair)


@inline
def _can_continue(state: ExpansionState) -> bool:
    """Whether there is work left to spend, and space for one more entry in each list."""
    scalars = state.scalars[0]
    longest_list = max(scalars.heap_size, scalars.stack_size, scalars.n_parts)
    return longest_list + 1 < _CAPACITY and scalars.work < scalars.max_work


@inline
def _visit_pair(
    tree: Tree,
    space: Space,
    ranked: RankedTerminals,
    state: ExpansionState,
    inside: int,
    outside: int,
    leaf: int,
) -> bool:
    """Absorb the outside part, stack the pair to be split, defer it to the heap, or drop it.

    Returns whether the cluster has reached an earlier terminal.
    """
    scalars = state.scalars[0]
    width = scalars.width
    inside_first, _, inside_radius = _describe(tree, inside)
    outside_first, _, outside_radius = _describe(tree, outside)
    ancestor = _connected_ancestor(tree, outside, leaf, width)
    if state.absorbed[ancestor] == scalars.epoch or state.absorbed[outside] == scalars.epoch:
        return False
    scalars.work += 1
    lower_bound, dist = _lower_bound(tree, space, ranked, state, inside, outside)

    # Two modes pass only through terminals whose class limit is large enough for the width.
    # Class limits fall with rank, so a part's first terminal has its largest.
    limit = np.inf
    if scalars.mode == FOREST_MODE or scalars.mode == REUSE_MODE:
        factor = _REUSE_FACTOR if scalars.mode == REUSE_MODE else 1
        limit = ranked.class_limits[max(inside_first, outside_first)] * factor
    if limit < width:
        scalars.exact &= lower_bound > limit
        return False

    if lower_bound <= width and outside_radius <= width:
        if np.isnan(dist):
            dist = _rank_distance(space, ranked, state, inside_first, outside_first)
        if dist <= width:
            if _describe(tree, ancestor)[0] < scalars.v:
                return True
            _absorb(tree, space, ranked, state, ancestor)
            return False
        lower_bound = max(lower_bound, dist - (inside_radius + outside_radius) * _RADIUS_MARGIN)
        if (
            scalars.mode == FOREST_MODE
            and 0 < inside_radius + outside_radius <= 0.75 * width
            and 2 * scalars.work > scalars.max_work
        ):
            # Half the work is spent, so treat small parts as points. That may miss an edge.
            lower_bound = dist
            scalars.exact = False

    pair = inside << 32 | outside
    if lower_bound <= width:
        state.stack[scalars.stack_size] = pair
        scalars.stack_size += 1
    elif lower_bound <= scalars.max_width:
        scalars.heap_size = push(
            state.heap_keys, state.heap_pairs, scalars.heap_size, lower_bound, pair
        )
    return False


@helper
def _grow_cluster(
    tree: Tree, space: Space, ranked: RankedTerminals, state: ExpansionState, stop: Array
) -> int:
    """Grow the cluster at the current width. Returns `_COMPLETE`, `_FOUND_EARLIER` or `_GAVE_UP`.

    A pair from the stack has its part of larger radius split. One from the heap is visited whole.
    """
    scalars = state.scalars[0]
    while scalars.stack_size or (scalars.heap_size and state.heap_keys[0] <= scalars.width):
        splitting = scalars.stack_size > 0
        if splitting:
            scalars.stack_size -= 1
            pair = state.stack[scalars.stack_size]
        else:
            _, pair, scalars.heap_size = pop(state.heap_keys, state.heap_pairs, scalars.heap_size)
        inside = pair >> 32
        outside = pair & 0xFFFFFFFF
        split_inside = splitting and _describe(tree, inside)[2] > _describe(tree, outside)[2]
        if splitting:
            start, end = _child_range(tree, inside if split_inside else outside)
        else:
            start = outside
            end = outside + 1
        leaf = outside - len(tree.items) if splitting and not split_inside else -1
        for part in range(start, end):
            if stopped(stop) or not _can_continue(state):
                return _GAVE_UP
            if split_inside:
                inside = part
            else:
                outside = part
            if _visit_pair(tree, space, ranked, state, inside, outside, leaf):
                return _FOUND_EARLIER
    return _COMPLETE


@helper
def _count_groups(tree: Tree, space: Space, ranked: RankedTerminals, state: ExpansionState) -> None:
    """Update `n_missing` for the new parts, or stop early once `group_has_earlier` is found.

    In `LINK_MODE`, the cluster also absorbs all members of each new group.
    """
    scalars = state.scalars[0]
    m = len(tree.items)
    n_parts = scalars.n_parts
    while scalars.n_parts_counted < n_parts and not scalars.group_has_earlier:
        part = state.parts[scalars.n_parts_counted]
        scalars.n_parts_counted += 1
        start = part
        end = part + 1
        if part >= m:
            start = tree.nodes[part - m].start
            end = tree.nodes[part - m].end
        scalars.work += (end - start) >> 4  # counting 16 terminals is one unit
        for pos in range(start, end):
            rank = tree.items[pos]
            inactive = scalars.mode == FOREST_MODE and ranked.class_limits[rank] < scalars.width
            if inactive or state.terminal_counted[pos] == scalars.epoch:
                continue
            group = ranked.groups[rank]
            state.terminal_counted[pos] = scalars.epoch
            scalars.n_missing -= 1
            if state.group_counted[group] == scalars.epoch:
                continue
            state.group_counted[group] = scalars.epoch
            member = ranked.first_in_group[group]
            scalars.n_missing += ranked.group_sizes[group]
            if member < scalars.v:
                scalars.group_has_earlier = True
                return
            while scalars.mode == LINK_MODE and member >= 0 and _can_continue(state):
                if state.absorbed[tree.positions[member]] != scalars.epoch:
                    _absorb(tree, space, ranked, state, tree.positions[member])
                member = ranked.next_in_group[member]


@inline
def _set_flag(flags: Array, start: int, end: int, flag: int) -> None:
    for i in range(start, end):
        flags[i] |= flag


@inline
def _expand(
    tree: Tree,
    space: Space,
    ranked: RankedTerminals,
    state: ExpansionState,
    widths: Array,
    flags: Array,
    stop: Array,
) -> int:
    """Grow one terminal's cluster through the ascending widths of its samples, and flag them.

    Returns the number of samples that it got through. In `FOREST_MODE`, an open cluster buys an
    edge unless it closes before it reaches an earlier terminal. The samples `n_decided:n_done`
    are waiting for that outcome.
    """
    scalars = state.scalars[0]
    n_samples = len(widths)
    n_done = 0
    n_decided = 0
    while True:
        outcome = _grow_cluster(tree, space, ranked, state, stop)
        if outcome == _COMPLETE and scalars.mode != REUSE_MODE:
            _count_groups(tree, space, ranked, state)
        linked = scalars.mode == LINK_MODE and scalars.group_has_earlier
        if outcome == _FOUND_EARLIER or linked:
            _set_flag(flags, n_done, n_samples, _FLAG_IF_EARLIER[scalars.mode])
        if outcome != _COMPLETE or linked:
            _set_flag(flags, n_decided, n_done, BUYS_EDGE)
            return n_done if outcome == _GAVE_UP else n_samples

        # The cluster stays as it is at all widths below `next_width`.
        next_width = state.heap_keys[0] if scalars.heap_size else np.inf
        closed = not (scalars.group_has_earlier or scalars.n_missing)
        if next_width <= scalars.width:  # `_count_groups` has absorbed more terminals
            continue
        forest_mode = scalars.mode == FOREST_MODE
        while n_done < n_samples and widths[n_done] < next_width:
            if scalars.mode == MOAT_MODE and not closed:
                flags[n_done] |= MOAT | (LINKED if scalars.group_has_earlier else 0)
            if forest_mode and flags[n_done] & UNKNOWN:
                flags[n_done] &= ~BUYS_EDGE  # withdraw the guess that the neighbourhood gave
            n_done += 1
        if not forest_mode or closed or scalars.group_has_earlier:
            _set_flag(flags, n_decided, n_done, BUYS_EDGE if forest_mode and not closed else 0)
            n_decided = n_done
        if not scalars.heap_size:  # no edge of up to `max_width` leaves the cluster
            _set_flag(flags, 0, n_samples, ROOT if forest_mode and scalars.exact else 0)
            return n_samples

        if n_decided < n_done:
            scalars.width = next_width
        elif n_done < n_samples:
            scalars.width = widths[n_done]
        elif forest_mode and closed:  # go on in large steps, to try to prove ROOT
            scalars.width = min(2 * next_width, scalars.max_width)
        else:
            return n_samples


@lean_kernel
def expand_clusters(
    tree: Tree,
    space: Space,
    ranked: RankedTerminals,
    state: ExpansionState,
    samples: Samples,
    work_per_sample: int,
    flags: Array,
    stop: Array,
) -> int:
    """Add to the flags of the samples, in the state's mode. Returns the pairs evaluated.

    The samples of one terminal pool their work. An expansion gives up once it has used half of
    what remains, and a new one starts at the next sample of more than twice the width.
    """
    ranks, widths, caps, nearest_earlier = samples
    scalars = state.scalars[0]
    start = 0
    for end in range(1, len(ranks) + 1):
        if end < len(ranks) and ranks[end] == ranks[start]:
            continue
        first = start
        n_guesses_before = n_guesses(space)
        v = ranks[start]
        scalars.v = v
        scalars.nearest_earlier = nearest_earlier[start]
        work_left = work_per_sample * (end - start)
        # If allowed edges join v at all, they do so within its cap, up to rounding.
        scalars.max_width = min(caps[start] * (1 + 1e-6), ranked.class_limits[v])
        while start < end and work_left > 1:
            scalars.epoch += 1
            scalars.heap_size = 0
            scalars.stack_size = 0
            scalars.n_parts = 0
            scalars.n_parts_counted = 0
            scalars.n_missing = 0
            scalars.work = 0
            scalars.width = widths[start]
            scalars.max_work = work_left // 2
            scalars.group_has_earlier = ranked.first_in_group[ranked.groups[v]] < v
            scalars.exact = True
            _absorb(tree, space, ranked, state, tree.positions[v])
            start += _expand(tree, space, ranked, state, widths[start:end], flags[start:end], stop)
            while start < end and widths[start] <= 2 * scalars.width:
                start += 1
            work_left -= scalars.work + 2
        _set_flag(flags, first, end, GUESSED if n_guesses(space) > n_guesses_before else 0)
        start = end
    return scalars.n_evals
