"""Primal-dual moat growing for Steiner forest (Agrawal, Klein and Ravi; Goemans and Williamson).

A cluster is active while it separates two terminals of one label. All active clusters widen
their moats at the same rate, and an edge that the moats have paid for merges its two clusters.

The unpaid part of an edge is shared out between its two halves, `2 e` at the tail and `2 e + 1`
at the head. Each half waits in its cluster's heap for the time when its share is paid, and then
the rest is shared out again. The rest at least halves in every two such events. No edge can be
paid for before half its weight has passed, so it stays unseen until then, and most never wait.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max
from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.structures.adjacency import Adjacency
from sublinear_kernels.structures.pairing_heap import (
    ENTRY,
    add_down,
    insert,
    meld,
    postpone,
    remove,
)

PAID = 2.0**-46  # an edge is paid for once the rest is this small a fraction of the time
UNSEEN, UNUSED, SHARING, WATCHING = range(4)  # a watching half has no share, and fires on waking

# `load` sums the widths from a cluster to just below its ancestor `up`, which is -1 at the top.
# `team` is -1 for a node that is no terminal.
CLUSTER = np.dtype([("up", "i8"), ("load", "f8"), ("born", "f8"), ("team", "i8")])

# The terminals of a cluster are a team, which bears the number of one of them and keeps the
# cluster's heap. `left` and `right` chain the terminals of a label, and `open` counts the links
# that leave the team. `next` is a ring through the team.
TERMINAL = np.dtype(
    [(name, "i8") for name in ("team", "next", "left", "right", "size", "open", "heap")]
)

# A tournament tree over the teams: the earliest event of an active one below each match.
MATCH = np.dtype([("time", "f8"), ("team", "i8")])


class Growth(NamedTuple):
    """The state of the moats. The last three arrays are the result."""

    order: Array  # the edges by weight
    ascending: Array  # their weights
    clusters: Array
    terminals: Array
    matches: Array
    halves: Array
    roles: Array
    children: Array
    widths: Array
    bought: Array  # the edge of each merge


def start(labels: Array, weights: Array) -> Growth:
    """The state at time 0, for a label on each node: -1, or a number that others share."""
    n, nodes = len(labels), np.flatnonzero(labels >= 0)
    own = np.arange(len(nodes))
    clusters, terminals = np.zeros(2 * n, CLUSTER), np.empty(len(nodes), TERMINAL)
    clusters["up"] = clusters["team"] = terminals["heap"] = -1
    clusters["team"][nodes] = terminals["team"] = terminals["next"] = own
    order = np.argsort(labels[nodes], kind="stable")
    linked = np.flatnonzero(np.diff(labels[nodes[order]]) == 0)
    terminals["left"] = terminals["right"] = -1
    terminals["right"][order[linked]] = order[linked + 1]
    terminals["left"][order[linked + 1]] = order[linked]
    terminals["open"] = (terminals["left"] >= 0).astype(np.int64) + (terminals["right"] >= 0)
    terminals["size"] = 1
    matches = np.zeros(2 * len(nodes) + 2, MATCH)
    matches["time"] = np.inf
    halves, roles = np.empty(2 * len(weights), ENTRY), np.zeros(2 * len(weights), np.uint8)
    history = np.empty((n, 2), np.int64), np.zeros(2 * n), np.empty(n, np.int64)
    edges = np.argsort(weights)
    return Growth(edges, weights[edges], clusters, terminals, matches, halves, roles, *history)


@lean_kernel
def grow(graph: Adjacency, state: Growth, stop: Array) -> int:
    """Grow until no active cluster has an edge left. Returns the number of merges.

    Each turn takes one half edge: of a node just reached, of a new edge, or of the next event.
    """
    n, now, merges = len(graph.indptr) - 1, 0.0, 0
    clusters, terminals, matches = state.clusters, state.terminals, state.matches
    admitted = node = arc = end = 0
    team = np.int64(-1)  # the team at work, which announces its next event when it is done
    while not stopped(stop):
        due = False
        if arc < end:
            half, arc = 2 * graph.edge_of[arc] + (node > graph.neighbours[arc]), arc + 1
            if state.roles[half] == UNSEEN:
                continue
        elif team >= 0:
            _announce(matches, terminals, state.halves, team)
            team = np.int64(-1)
            continue
        elif admitted < len(state.order) and state.ascending[admitted] < 2 * matches[1].time:
            edge, admitted = state.order[admitted], admitted + 1
            state.roles[2 * edge] = state.roles[2 * edge + 1] = UNUSED
            tail = clusters[graph.tails[edge]]
            half = 2 * edge + (tail.team < 0 and tail.up < 0)  # an end that is reached, if any
        elif matches[1].time < np.inf:
            now, half, due = max(now, matches[1].time), terminals[matches[1].team].heap, True
        else:
            break
        here, there, rest = _unpaid(graph, clusters, terminals, half, now)
        team = clusters[here].team
        if due and here != there and (rest <= PAID * now or rest / 2 == 0):
            state.bought[merges] = half >> 1
            state.children[merges, 0], state.children[merges, 1] = here, there
            team = _merge(state, here, there, n + merges, now)
            merges += 1
            if clusters[there].team < 0:
                node, arc, end = there, graph.indptr[there], graph.indptr[there + 1]
        elif team >= 0:
            _share(state, half, here, there, rest, now)
    return merges


@inline
def _top(clusters: Array, terminals: Array, at: int, now: float) -> tuple[int, float]:
    """A node's cluster, and the total width of the moats around the node. Halves the path."""
    load = 0.0
    while clusters[at].up >= 0:
        cluster = clusters[at]
        above = clusters[cluster.up]
        if above.up >= 0:
            cluster.load, cluster.up = cluster.load + above.load, above.up
        load, at = load + cluster.load, cluster.up
    if clusters[at].team >= 0 and terminals[clusters[at].team].open > 0:
        load += now - clusters[at].born
    return at, load


@inline
def _unpaid(
    graph: Adjacency, clusters: Array, terminals: Array, half: int, now: float
) -> tuple[int, int, float]:
    """The clusters at this half and at the other, and what is left to pay of the edge."""
    tail, tail_load = _top(clusters, terminals, graph.tails[half >> 1], now)
    head, head_load = _top(clusters, terminals, graph.heads[half >> 1], now)
    rest = max(graph.weights[half >> 1] - tail_load - head_load, 0.0)
    return (head, tail, rest) if half & 1 else (tail, head, rest)


@inline
def _share(state: Growth, half: int, here: int, there: int, rest: float, now: float) -> None:
    """Share out the rest of an edge anew, or drop the edge if it lies within a cluster."""
    clusters, terminals, roles = state.clusters, state.terminals, state.roles
    other = clusters[there].team
    alone = other < 0 or (terminals[other].open == 0 and roles[half] == SHARING)
    for side in range(1 if other < 0 else 2):
        cluster, at = clusters[there if side else here], half ^ side
        team = terminals[cluster.team]
        first = team.heap
        if roles[at] != UNUSED:
            team.heap, roles[at] = remove(state.halves, first, at), UNUSED
        if here != there:
            share = (0.0 if side else rest) if alone else rest / 2
            clock = now if team.open > 0 else cluster.born  # an inactive cluster's clock stands
            team.heap = insert(state.halves, team.heap, at, add_down(clock, share))
            roles[at] = WATCHING if alone and side else SHARING
        if side and here != there and (first == at or team.heap == at):
            _announce(state.matches, terminals, state.halves, cluster.team)


@inline
def _announce(matches: Array, terminals: Array, halves: Array, team: int) -> None:
    """Replay a team's matches after its first event has changed."""
    heap = terminals[team].heap
    time = halves[heap].time if heap >= 0 and terminals[team].open > 0 else np.inf
    at = len(terminals) + team
    while at >= 1 and (matches[at].time != time or matches[at].team != team):
        matches[at].time, matches[at].team = time, team
        rival = matches[at ^ 1]
        if rival.time < time:
            time, team = rival.time, rival.team
        at >>= 1


@inline
def _merge(state: Growth, here: int, there: int, union: int, now: float) -> int:
    """Close the moats of two clusters, the first of them active, and return their union's team."""
    clusters, terminals = state.clusters, state.terminals
    for at in (here, there):
        cluster = clusters[at]
        cluster.up = union
        if cluster.team >= 0:
            team = terminals[cluster.team]
            if team.open > 0:
                state.widths[at] = cluster.load = now - cluster.born
            elif team.heap >= 0:
                postpone(state.halves, team.heap, add_down(now, -cluster.born))
    large, small = clusters[here].team, clusters[there].team
    if small >= 0:
        if terminals[small].size > terminals[large].size:
            large, small = small, large
        _enlist(terminals, large, small)
        terminals[large].heap = meld(state.halves, terminals[large].heap, terminals[small].heap)
        _announce(state.matches, terminals, state.halves, small)
    clusters[union].team, clusters[union].born = large, now
    return large


@inline
def _enlist(terminals: Array, large: int, small: int) -> None:
    """Move the small team into the large one."""
    winner, loser = terminals[large], terminals[small]
    winner.open, loser.open = winner.open + loser.open, 0
    at = small
    for _ in range(loser.size):
        for partner in (terminals[at].left, terminals[at].right):
            if partner >= 0 and terminals[partner].team == large:
                winner.open -= 2
        at = terminals[at].next
    for _ in range(loser.size):
        terminals[at].team, at = large, terminals[at].next
    winner.size += loser.size
    winner.next, loser.next = loser.next, winner.next
