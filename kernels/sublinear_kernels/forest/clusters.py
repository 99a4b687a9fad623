"""Grows the cluster of a sampled terminal, by Prim's algorithm among its nearest terminals.

Terminals are named by rank. The cluster of `v` at width `w` is all that `v` reaches by steps of
at most `w`. It is *open* if one of its terminals must be connected to one outside it. A step is
*allowed* if it is within the class of both ends.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, helper, inline, lean_kernel
from sublinear_kernels.distance.spaces import Space, distances_to

# Verdicts that are certain.
JOINED = 1  # allowed steps of at most w lead to an earlier terminal
FIRST = 2  # no allowed steps do, however long
MOAT = 4  # the cluster holds no earlier terminal, and is open
LINKED = 8  # steps of at most w, and hops between equal labels, lead to an earlier terminal
MET = 16  # the cluster holds an earlier terminal
# Guesses.
PAYS = 32  # in a good forest, the cluster buys an edge longer than w
UNSEEN = 64  # the ball is too small to tell
RIDES = 128  # it reaches an earlier terminal along what shorter pairs have bought

_ALMOST = 1 - 1e-9
_ALLOWED, _ANY, _RIDING, _USEFUL = range(4)


class Ranked(NamedTuple):
    """The terminals by rank, and the last three arrays by label."""

    ids: Array
    tops: Array  # of its class
    labels: Array  # equal labels must be connected
    later: Array  # the next with its label, or -1
    earliest: Array
    mates: Array  # how many terminals have it
    reach: Array  # its longest pair


class Ball(NamedTuple):
    """Some terminals around `v`, with `v` first, and the distances known among them."""

    ranks: Array
    ids: Array
    labels: Array
    tops: Array
    reach: Array
    table: Array  # NaN where unknown
    best: Array  # scratch: each one's shortest step from the tree, or -1 once it is in the tree
    wanted: Array
    queries: Array


class _Tree(NamedTuple):
    """How Prim's algorithm ended."""

    earlier: bool  # it met a terminal before v
    tied: bool  # it holds a label that a terminal before v has
    closed: bool
    size: int
    extent: float  # from v
    longest: float  # of the steps taken


@lean_kernel
def chain_labels(ranked: Ranked) -> None:
    """Fill in `later`, `earliest` from -1, and `mates` from 0."""
    for rank in range(len(ranked.ids) - 1, -1, -1):
        label = ranked.labels[rank]
        ranked.later[rank], ranked.earliest[label] = ranked.earliest[label], rank
        ranked.mates[label] += 1


def next_mates(ranked: Ranked, ranks: Array) -> Array:
    """The next terminal with each one's label, or after the last, the earliest."""
    later = ranked.later[ranks]
    return np.where(later < 0, ranked.earliest[ranked.labels[ranks]], later)


@inline
def _price(ball: Ball, steps: int, at: int, to: int, debt: float, width: float) -> float:
    """What a step counts as, under each rule for `steps`.

    A step is *useful* if both ends would take it for their own pairs. One who is *riding* takes
    those for nothing, and owes the sum of the others since the last terminal that is alive.
    """
    gap = ball.table[at, to]
    if steps == _ANY:
        return gap
    if steps == _ALLOWED:
        return gap if gap <= min(ball.tops[at], ball.tops[to]) else np.inf
    shared = min(ball.reach[at], ball.reach[to])
    useful = gap < _ALMOST * shared or (gap <= shared and ball.labels[at] == ball.labels[to])
    if steps == _USEFUL:
        return gap if useful else np.inf
    return debt if useful and gap <= width else debt + gap


@helper
def _grow(space: Space, ranked: Ranked, ball: Ball, size: int, steps: int, width: float) -> _Tree:
    """Take steps of at most `width` among the first `size` of the ball.

    Under useful steps, a tree that is no longer open takes none longer than it has taken.
    """
    best, labels, v = ball.best, ball.labels, ball.ranks[0]
    for k in range(size):
        best[k] = np.inf
    at = count = missing = 0
    extent = longest = debt = 0.0
    tied = False
    while True:
        seen = False
        for k in range(size):
            seen |= (best[k] < 0) & (labels[k] == labels[at])
        missing += -1 if seen else ranked.mates[labels[at]] - 1
        tied |= ranked.earliest[labels[at]] < v
        best[at], count, extent = -1.0, count + 1, max(extent, ball.table[0, at])
        for k in range(size):
            ball.wanted[k] = best[k] >= 0 and np.isnan(ball.table[at, k])
        ids, row = ball.ids[:size], ball.table[at]
        ball.queries[0] += distances_to(space, ids, ball.wanted, ids[at], row)
        to, least = -1, np.inf
        for k in range(size):
            if best[k] >= 0:
                best[k] = min(best[k], _price(ball, steps, at, k, debt, width))
                if best[k] < least:
                    to, least = k, best[k]
        if to < 0 or least > (longest if steps == _USEFUL and not missing else width):
            return _Tree(False, tied, not missing, count, extent, longest)
        at, longest, debt = to, max(longest, least), least if ball.reach[to] < width else 0.0
        if ball.ranks[at] < v:
            return _Tree(True, tied, False, count, extent, longest)


@helper
def _judge(space: Space, ranked: Ranked, ball: Ball, size: int, rim: float, width: float) -> int:
    """All terminals nearer to `v` than `rim` are in the ball."""
    whole, verdict = _grow(space, ranked, ball, size, np.int64(_ANY), width), 0
    if whole.earlier:
        if _grow(space, ranked, ball, size, np.int64(_ALLOWED), width).earlier:
            return JOINED
        if _grow(space, ranked, ball, size, np.int64(_RIDING), width).earlier:
            return MET
        verdict = MET
    elif whole.extent + width < _ALMOST * rim and not whole.closed:
        if whole.tied:
            return MOAT | LINKED | PAYS
        verdict = MOAT
    tree = _grow(space, ranked, ball, size, np.int64(_USEFUL), np.inf)
    if tree.earlier:
        return verdict | (PAYS if tree.longest > width else 0)
    if tree.closed or rim == np.inf:
        return verdict
    sprawls = 2 * _grow(space, ranked, ball, size, np.int64(_ALLOWED), width).size >= size
    sprawls &= verdict != MOAT
    return verdict | UNSEEN | (0 if sprawls or width >= ball.reach[0] else PAYS)


def blank_ball(size: int) -> Ball:
    """Room for `v` and `size` others."""
    ranks, ids, labels = np.empty((3, size + 1), np.int64)
    tops, reach, best = np.empty((3, size + 1))
    table, wanted = np.empty((size + 1, size + 1)), np.empty(size + 1, bool)
    return Ball(ranks, ids, labels, tops, reach, table, best, wanted, np.zeros(1, np.int64))


@lean_kernel
def judge_clusters(
    space: Space,
    ranked: Ranked,
    nearest: tuple[Array, Array],
    samples: tuple[Array, Array, Array],
    ball: Ball,
    verdicts: Array,
    stop: Array,
) -> int:
    """Judge each sample: a terminal, a width, and a row of `nearest`.

    Such a row holds the ranks nearest to its terminal, or -1, and their gaps. Returns the queries.
    """
    (balls, gaps), (terminals, widths, rows) = nearest, samples
    size, rim = np.int64(0), 0.0
    for a in range(len(terminals)):
        if stopped(stop):
            break
        if a == 0 or rows[a] != rows[a - 1]:
            ball.ranks[0], ball.table[0, 0], size, rim = terminals[a], 0.0, np.int64(1), 0.0
            for k in range(balls.shape[1]):
                rim = max(rim, gaps[rows[a], k])
                if balls[rows[a], k] >= 0 and balls[rows[a], k] != terminals[a]:
                    ball.ranks[size], ball.table[0, size] = balls[rows[a], k], gaps[rows[a], k]
                    size += 1
            for k in range(size):
                rank = ball.ranks[k]
                ball.ids[k], ball.tops[k] = ranked.ids[rank], ranked.tops[rank]
                ball.labels[k] = ranked.labels[rank]
                ball.reach[k] = ranked.reach[ball.labels[k]]
                for j in range(size if k else 0):
                    ball.table[k, j] = np.nan
        verdicts[a] = _judge(space, ranked, ball, size, rim, widths[a])
    return ball.queries[0]
