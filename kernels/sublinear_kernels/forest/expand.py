"""Grows clusters that are too large for a ball, through a tree of all the terminals.

A *part* is a place in the tree, or the number of terminals plus a node. A node whose radius is
within the width is connected, so the cluster takes it in whole. Each pair of a terminal inside
and one outside is covered by a pair of parts in a heap, under a bound on their distance. So the
cluster is complete at any width below the heap's least key, and can go on to a larger width.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, generic, helper, inline, lean_kernel
from sublinear_kernels.distance.spaces import Space, distance, enqueue_pair, evaluate_pairs
from sublinear_kernels.structures.heap import pop, push

from .clusters import FIRST, JOINED, LINKED, MET, MOAT, PAYS, RIDES, UNSEEN, Ranked
from .kd_search import Box, KDTree, between, length, node_box, point_box

BUYING, RIDING, MOATS, LINKS = range(4)  # what a flood is to find out
_FOUND = JOINED, RIDES, MET, LINKED  # by aim, if it meets an earlier terminal
_COMPLETE, _EARLIER, _SPENT = range(3)
_STONES = 3.0  # one who is riding steps on terminals up to this many times their class
_ROOM = 2**17  # entries of each list

_COUNTS = "aim v goal stamp heap stack parts counted missing work budget queries".split()
STATE = np.dtype(
    [(name, "i8") for name in _COUNTS]
    + [("width", "f8"), ("ceiling", "f8")]  # no step beyond the ceiling is of interest
    + [("tied", "?"), ("exact", "?")],  # exact: no allowed step has been passed over
    align=True,
)


class BallTree(NamedTuple):
    """A tree in any metric, whose nodes are bounded by their radii alone."""

    nodes: Array
    items: Array  # by place
    places: Array  # by item


Tree = KDTree | BallTree


class Flood(NamedTuple):
    """One thread's search. The last three arrays hold stamps."""

    state: Array  # one record
    keys: Array
    pairs: Array
    stack: Array  # of pairs that may be within the width
    parts: Array  # that the cluster took in
    taken: Array  # by part
    counted: Array  # by place
    met: Array  # by label


def blank_flood(tree: Tree, ranked: Ranked, aim: int) -> Flood:
    """Room for any number of searches in turn."""
    state, m = np.zeros(1, STATE), len(tree.items)
    state["aim"] = aim
    stamps = (np.zeros(size, np.int32) for size in (m + len(tree.nodes), m, len(ranked.mates)))
    return Flood(state, np.empty(_ROOM), *np.empty((3, _ROOM), np.int64), *stamps)


@inline
def _about(tree: Tree, part: int) -> tuple[int, int, float]:
    """A part's first and last rank, and its radius."""
    if part < len(tree.items):
        return tree.items[part], tree.items[part], 0.0
    node = tree.nodes[part - len(tree.items)]
    return node.first, node.last, node.radius


@inline
def _pieces(tree: Tree, part: int) -> tuple[int, int]:
    """The range of the parts that a node splits into."""
    m = len(tree.items)
    node = tree.nodes[part - m]
    return (node.start, node.end) if node.child < 0 else (m + node.child, m + node.child + 2)


@helper
def _step(space: Space, ranked: Ranked, flood: Flood, one: int, other: int) -> float:
    """The distance between two ranks."""
    if one == other:
        return 0.0
    flood.state[0].queries += 1
    enqueue_pair(space, 0, ranked.ids[one])
    evaluate_pairs(space, 1, ranked.ids[other])
    return distance(space, ranked.ids[one], ranked.ids[other])


@inline
def _box(tree: KDTree, part: int) -> Box:
    m = len(tree.items)
    return point_box(tree, part) if part < m else node_box(tree, part - m)


@generic
def _apart(
    tree: BallTree, space: Space, ranked: Ranked, flood: Flood, a: int, b: int
) -> tuple[float, float]:
    """A lower bound on the distance between two parts, and that of their firsts if it is known."""
    (one, _, near), (other, _, far) = _about(tree, a), _about(tree, b)
    step = _step(space, ranked, flood, one, other)
    return step - (near + far) * (1 + 1e-9), step


@_apart.of(KDTree)
def _boxes_apart(
    tree: KDTree, space: Space, ranked: Ranked, flood: Flood, a: int, b: int
) -> tuple[float, float]:
    return length(tree.metric, between(tree.metric, _box(tree, a), _box(tree, b)), -1.0), np.nan


@inline
def _whole(tree: Tree, part: int, leaf: int, width: float) -> int:
    """The largest connected part around this one. If it is a place, it lies in `leaf`, or -1."""
    m = len(tree.items)
    above = leaf if part < m else tree.nodes[part - m].parent
    while above >= 0 and tree.nodes[above].radius <= width:
        part, above = m + above, tree.nodes[above].parent
    return part


@helper
def _take(tree: Tree, space: Space, ranked: Ranked, flood: Flood, part: int) -> None:
    """Add a part to the cluster. Those nearest to the goal are the first to look around."""
    state, (first, last, _) = flood.state[0], _about(tree, part)
    state.exact &= ranked.tops[last] >= state.width
    flood.taken[part], flood.parts[state.parts] = state.stamp, part
    state.parts += 1
    state.work += 1
    key = -state.ceiling / (state.ceiling + _step(space, ranked, flood, first, state.goal))
    state.heap = push(flood.keys, flood.pairs, state.heap, key, part << 32 | len(tree.items))


@inline
def _has_room(flood: Flood, more: int) -> bool:
    state = flood.state[0]
    return max(state.heap, state.stack, state.parts) + more < _ROOM and state.work < state.budget


@inline
def _examine(
    tree: Tree, space: Space, ranked: Ranked, flood: Flood, a: int, b: int, leaf: int
) -> bool:
    """Drop a pair, put it off, stack it to be split, or take a step. Returns if it met an earlier.

    When buying, only terminals that are alive count. Once half the budget is gone, it also goes by
    the firsts of small parts, which is enough for a guess.
    """
    state, width = flood.state[0], flood.state[0].width
    (one, _, near), (other, _, far) = _about(tree, a), _about(tree, b)
    whole = _whole(tree, b, leaf, width)
    if flood.taken[whole] == state.stamp or flood.taken[b] == state.stamp:
        return False
    state.work += 1
    gap, step = _apart(tree, space, ranked, flood, a, b)
    limit = np.inf
    if state.aim == BUYING or state.aim == RIDING:
        limit = ranked.tops[max(one, other)] * (_STONES if state.aim == RIDING else 1)
    if limit < width:
        state.exact &= gap > limit
        return False
    if gap <= width and far <= width:
        step = _step(space, ranked, flood, one, other) if np.isnan(step) else step
        if step <= width:
            if _about(tree, whole)[0] < state.v:
                return True
            _take(tree, space, ranked, flood, whole)
            return False
        if near == far == 0:
            gap = step
        elif state.aim == BUYING and near + far <= 0.75 * width and 2 * state.work > state.budget:
            gap, state.exact = step, False
    if gap <= width:
        flood.stack[state.stack] = a << 32 | b
        state.stack += 1
    elif gap <= state.ceiling:
        state.heap = push(flood.keys, flood.pairs, state.heap, gap, a << 32 | b)
    return False


@helper
def _spread(tree: Tree, space: Space, ranked: Ranked, flood: Flood, stop: Array) -> int:
    """Complete the cluster at the present width, unless it meets an earlier terminal first."""
    state = flood.state[0]
    while state.stack or (state.heap and flood.keys[0] <= state.width):
        splitting = state.stack > 0
        if splitting:
            state.stack -= 1
            pair = flood.stack[state.stack]
        else:
            _, pair, state.heap = pop(flood.keys, flood.pairs, state.heap)
        a, b, leaf = pair >> 32, pair & 0xFFFFFFFF, -1
        inner = splitting and _about(tree, a)[2] > _about(tree, b)[2]
        start, end = _pieces(tree, a if inner else b) if splitting else (b, b + 1)
        if splitting and not inner:
            leaf = b - len(tree.items)
        for piece in range(start, end):
            if stopped(stop) or not _has_room(flood, 1):
                return _SPENT
            one, other = (piece, b) if inner else (a, piece)
            if _examine(tree, space, ranked, flood, one, other, leaf):
                return _EARLIER
    return _COMPLETE


@helper
def _count_labels(tree: Tree, space: Space, ranked: Ranked, flood: Flood) -> None:
    """Find out whether the cluster is tied, or else how many mates it is missing.

    In a search for links, those mates join it.
    """
    state, m = flood.state[0], len(tree.items)
    parts = state.parts
    while state.counted < parts and not state.tied:
        part = flood.parts[state.counted]
        state.counted += 1
        start, end = part, part + 1
        if part >= m:
            start, end = tree.nodes[part - m].start, tree.nodes[part - m].end
        state.work += (end - start) >> 4
        for place in range(start, end):
            rank = tree.items[place]
            dead = state.aim == BUYING and ranked.tops[rank] < state.width
            if dead or flood.counted[place] == state.stamp:
                continue
            label, flood.counted[place] = ranked.labels[rank], state.stamp
            state.missing -= 1
            if flood.met[label] == state.stamp:
                continue
            flood.met[label], mate = state.stamp, ranked.earliest[label]
            state.missing += ranked.mates[label]
            if mate < state.v:
                state.tied = True
                return
            while state.aim == LINKS and mate >= 0 and _has_room(flood, 1):
                if flood.taken[tree.places[mate]] != state.stamp:
                    _take(tree, space, ranked, flood, tree.places[mate])
                mate = ranked.later[mate]


@inline
def _mark(verdicts: Array, start: int, end: int, verdict: int) -> None:
    for a in range(start, end):
        verdicts[a] |= verdict


@inline
def _settle(
    tree: Tree,
    space: Space,
    ranked: Ranked,
    flood: Flood,
    widths: Array,
    verdicts: Array,
    stop: Array,
) -> int:
    """Add to the verdicts on one terminal, at ascending widths. Returns how many it settled.

    An open cluster pays unless it closes before it meets an earlier terminal. The samples from
    `unpaid` up to `at` wait to learn that.
    """
    state, at, unpaid, count = flood.state[0], 0, 0, len(widths)
    while True:
        outcome = _spread(tree, space, ranked, flood, stop)
        if outcome == _COMPLETE and state.aim != RIDING:
            _count_labels(tree, space, ranked, flood)
        if outcome == _EARLIER or (state.aim == LINKS and state.tied):
            _mark(verdicts, at, count, _FOUND[state.aim])
        if outcome != _COMPLETE or (state.aim == LINKS and state.tied):
            _mark(verdicts, unpaid, at, PAYS)
            return at if outcome == _SPENT else count
        beyond, closed = flood.keys[0] if state.heap else np.inf, not (state.tied or state.missing)
        if beyond <= state.width:  # mates have joined
            continue
        while at < count and widths[at] < beyond:
            if state.aim == MOATS and not closed:
                verdicts[at] |= MOAT | (LINKED if state.tied else 0)
            if state.aim == BUYING and verdicts[at] & UNSEEN:
                verdicts[at] &= ~PAYS
            at += 1
        if state.aim != BUYING or closed or state.tied:
            _mark(verdicts, unpaid, at, PAYS if state.aim == BUYING and not closed else 0)
            unpaid = at
        if not state.heap:
            _mark(verdicts, 0, count, FIRST if state.aim == BUYING and state.exact else 0)
            return count
        if unpaid < at or (at == count and state.aim == BUYING and closed):
            state.width = beyond if unpaid < at else min(2 * beyond, state.ceiling)
        elif at < count:
            state.width = widths[at]
        else:
            return count


@lean_kernel
def flood_clusters(
    tree: Tree,
    space: Space,
    ranked: Ranked,
    flood: Flood,
    samples: tuple[Array, Array, Array, Array],
    effort: int,
    verdicts: Array,
    stop: Array,
) -> int:
    """Add to the verdicts on samples: a terminal, a width, its cap, and an earlier terminal.

    They ascend by terminal, then by width. Each is worth `effort` steps of work, and a step takes
    at most one query. A flood that has used half of what is left gives up, and starts afresh at
    twice the width. Returns the queries.
    """
    (terminals, widths, caps, goals), state, start = samples, flood.state[0], 0
    for end in range(1, len(terminals) + 1):
        if end < len(terminals) and terminals[end] == terminals[start]:
            continue
        v = state.v = terminals[start]
        state.goal, left = goals[start], effort * (end - start)
        state.ceiling = min(caps[start] * (1 + 1e-6), ranked.tops[v])
        while start < end and left > 1:
            state.stamp += 1
            state.heap = state.stack = state.parts = state.counted = state.missing = state.work = 0
            state.width, state.budget = widths[start], left // 2
            state.tied, state.exact = ranked.earliest[ranked.labels[v]] < v, True
            _take(tree, space, ranked, flood, tree.places[v])
            start += _settle(
                tree, space, ranked, flood, widths[start:end], verdicts[start:end], stop
            )
            while start < end and widths[start] <= 2 * state.width:
                start += 1
            left -= state.work + 2
        start = end
    return state.queries
