"""Grows the cluster of a sampled terminal, by Prim's algorithm among its nearest terminals.

Terminals are named by rank. The cluster of `v` at width `w` is all that `v` reaches by steps of
at most `w`. It is *open* if one of its terminals must be connected to one outside it.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, helper, lean_kernel
from sublinear_kernels.distance.spaces import Space, gaps_to

JOINED = 1  # among the alive terminals, the cluster surely holds an earlier one
MOAT = 2  # among all terminals, it surely holds no earlier one, and is open
PAYS = 4  # it is likely to buy an edge longer than w
SPRAWLS = 8  # it fills half the ball, and reaches two widths from v
UNSEEN = 16  # the ball is too small to tell
_ALMOST = 1 - 1e-9


class Ranked(NamedTuple):
    """The terminals by rank, and the last two arrays by label."""

    ids: Array
    labels: Array  # equal labels must be connected
    mates: Array  # how many terminals have it
    reach: Array  # its longest pair


class Ball(NamedTuple):
    """Some terminals around `v`, with `v` first, and the distances known among them."""

    ranks: Array
    gaps: Array  # from v
    ids: Array
    table: Array  # NaN where unknown
    best: Array  # scratch: each one's shortest step from the tree, or -1 once it is in the tree
    wanted: Array
    queries: Array


class _Tree(NamedTuple):
    """How Prim's algorithm ended."""

    earlier: bool  # it met a terminal before v
    closed: bool
    size: int
    extent: float  # from v
    longest: float  # of the steps taken
    reach: float  # the largest in the tree


@helper
def _grow(space: Space, ranked: Ranked, ball: Ball, end: int, width: float, useful: bool) -> _Tree:
    """Take steps of at most `width` to ranks below `end`.

    If only `useful` steps count, a step between two labels must be shorter than the reach of
    both, and a tree that is no longer open stops.
    """
    ranks, best = ball.ranks, ball.best
    for k in range(len(ranks)):
        best[k] = np.inf
    at = size = missing = 0
    extent = longest = reach = 0.0
    while True:
        label, seen = ranked.labels[ranks[at]], False
        for k in range(len(ranks)):
            seen |= best[k] < 0 and ranked.labels[ranks[k]] == label
        missing += -1 if seen else ranked.mates[label] - 1
        best[at], size = -1.0, size + 1
        extent, reach = max(extent, ball.gaps[at]), max(reach, ranked.reach[label])
        if useful and not missing:
            break
        for k in range(len(ranks)):
            ball.wanted[k] = best[k] >= 0 and ranks[k] < end and np.isnan(ball.table[at, k])
        ball.queries[0] += gaps_to(space, ball.ids, ball.wanted, ball.ids[at], ball.table[at])
        row, at = ball.table[at], -1
        for k in range(len(ranks)):
            if best[k] >= 0 and ranks[k] < end:
                other = ranked.labels[ranks[k]]
                shared = _ALMOST * min(ranked.reach[label], ranked.reach[other])
                if not useful or row[k] < shared or other == label:
                    best[k] = min(best[k], row[k])
                if best[k] <= width and best[k] < np.inf and (at < 0 or best[k] < best[at]):
                    at = k
        if at < 0:
            break
        longest = max(longest, best[at])
        if ranks[at] < ranks[0]:
            return _Tree(True, False, size, extent, longest, reach)
    return _Tree(False, not missing, size, extent, longest, reach)


@helper
def _judge(space: Space, ranked: Ranked, ball: Ball, rim: float, end: int, width: float) -> int:
    """All terminals nearer to `v` than `rim` are in the ball. Those below `end` are alive."""
    tree = _grow(space, ranked, ball, end, width, False)
    if tree.earlier:
        return JOINED
    alive = 0
    for k in range(len(ball.ranks)):
        alive += ball.ranks[k] < end
    whole = tree
    if alive < len(ball.ranks):
        whole = _grow(space, ranked, ball, len(ranked.ids), width, False)
    seen = whole.extent + width < _ALMOST * rim
    verdict = MOAT if seen and not (whole.earlier or whole.closed) else 0
    if rim < np.inf and 2 * tree.size >= len(ball.ranks):
        return verdict | (SPRAWLS if tree.extent >= 2 * width else UNSEEN)
    if rim < np.inf and 2 * alive < len(ball.ranks):
        return verdict | UNSEEN
    tree = _grow(space, ranked, ball, end, np.inf, True)
    pays = tree.longest > width if tree.earlier else not tree.closed and width < tree.reach
    return verdict | (PAYS if pays else 0)


def blank_ball(size: int) -> Ball:
    """Room for `v` and `size` others."""
    ranks, ids = np.empty((2, size + 1), np.int64)
    gaps, best = np.empty((2, size + 1))
    table, wanted = np.empty((size + 1, size + 1)), np.empty(size + 1, bool)
    return Ball(ranks, gaps, ids, table, best, wanted, np.zeros(1, np.int64))


@lean_kernel
def judge_clusters(
    space: Space,
    ranked: Ranked,
    nearest: tuple[Array, Array],
    samples: tuple[Array, Array, Array, Array],
    room: Ball,
    verdicts: Array,
    stop: Array,
) -> int:
    """Judge each sample: a terminal, a width, the end of the alive ranks, and a row of `nearest`.

    Such a row holds the ranks nearest to its terminal, or -1, and their gaps. Returns the queries.
    """
    (balls, gaps), (terminals, widths, ends, rows) = nearest, samples
    ranks, from_v, ids, table, best, wanted, queries = room
    size, rim = 0, 0.0
    for a in range(len(terminals)):
        if stopped(stop):
            break
        if a == 0 or rows[a] != rows[a - 1]:
            ranks[0], from_v[0], size, rim = terminals[a], 0.0, 1, 0.0
            for k in range(balls.shape[1]):
                rim = max(rim, gaps[rows[a], k])
                if balls[rows[a], k] >= 0 and balls[rows[a], k] != terminals[a]:
                    ranks[size], from_v[size] = balls[rows[a], k], gaps[rows[a], k]
                    size += 1
            for k in range(size):
                ids[k], table[0, k] = ranked.ids[ranks[k]], from_v[k]
                for j in range(1, size):
                    table[j, k] = np.nan
        ball = Ball(ranks[:size], from_v, ids[:size], table, best, wanted, queries)
        verdicts[a] = _judge(space, ranked, ball, rim, ends[a], widths[a])
    return queries[0]
