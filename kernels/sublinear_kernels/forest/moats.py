"""Moat growing: the primal-dual algorithm of Goemans and Williamson, and Agrawal, Klein and Ravi.

Every node starts as a component. A component is active while it holds some but not all terminals
of a group, and the dual variables (the widths of the moats) of all active components rise at the
same rate. An edge's slack is its weight less the dual variables of the components that it leaves.
At zero slack the edge is tight: it is bought, and its two components merge. After pruning, the
bought edges cost at most twice the sum of the dual variables, which is at most the optimum.

Edge `e` is split into two half-edges, `2 e` at its tail and `2 e + 1` at its head, and its slack is
divided between them. Each half-edge waits in its component's pairing heap for the time when its
part is used up. The edge is then tight, or else its slack is divided again; the slack at least
halves in every two such events. A tournament tree over the heaps gives the next event.

No edge can be tight before the time reaches half its weight, so edges are admitted in order of
weight as the time advances, and most never enter a heap.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max
from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.structures.adjacency import Adjacency
from sublinear_kernels.structures.pairing_heap import (
    ENTRY,
    add_rounding_down,
    insert,
    meld,
    postpone,
    remove,
)

_TIGHT = 2.0**-46  # a slack of at most this fraction of the current time counts as zero

# The status of a half-edge.
_NOT_ADMITTED = 0
_IN_NO_HEAP = 1
_HAS_SLACK = 2  # in a heap, with all or half of its edge's slack
_NO_SLACK = 3  # in an inactive component's heap, and due as soon as that becomes active

# The components form a union-find structure: 0 to n - 1 are the nodes, and merge i makes n + i.
COMPONENT = np.dtype(
    [
        ("parent", "i8"),  # a component that contains this one, or -1 if it has not merged
        ("dual_sum", "f8"),  # the dual variables from this component up to just below `parent`
        ("created", "f8"),  # the time of the merge that made it
        ("leader", "i8"),  # the terminal that represents it, or -1 for a lone non-terminal
    ]
)

# The terminals of each group are chained in a list. A component is active exactly if a link of
# such a chain leaves it. The last three fields describe a component, and are kept by its leader.
TERMINAL = np.dtype(
    [
        ("leader", "i8"),
        ("next_in_component", "i8"),  # a circular list
        ("previous_in_group", "i8"),  # or -1
        ("next_in_group", "i8"),  # or -1
        ("n_terminals", "i8"),
        ("n_cut_links", "i8"),  # links of the chains that leave the component
        ("heap", "i8"),  # the root of its heap of half-edges, or -1
    ]
)

# An entry of the tournament tree: the earliest event of an active component below it. The root is
# entry 1, and the leaf of leader t is entry `len(terminals) + t`.
WINNER = np.dtype([("time", "f8"), ("leader", "i8")])


class MoatState(NamedTuple):
    """The state of the algorithm. The last three arrays are its result."""

    sorted_edges: Array  # by ascending weight
    sorted_weights: Array
    components: Array
    terminals: Array
    tournament: Array
    half_edges: Array  # the entries of all the pairing heaps
    status: Array  # of each half-edge
    children: Array  # the two components of each merge
    widths: Array  # the dual variable of each component
    bought: Array  # the edge of each merge


def initial_state(groups: Array, weights: Array) -> MoatState:
    """The state at time 0. `groups` has each terminal's group, and -1 for any other node."""
    n = len(groups)
    terminal_nodes = np.flatnonzero(groups >= 0)
    terminal_ids = np.arange(len(terminal_nodes))

    components = np.zeros(2 * n, COMPONENT)
    components["parent"] = -1
    components["leader"] = -1
    components["leader"][terminal_nodes] = terminal_ids

    terminals = np.zeros(len(terminal_nodes), TERMINAL)
    terminals["leader"] = terminal_ids
    terminals["next_in_component"] = terminal_ids
    terminals["previous_in_group"] = -1
    terminals["next_in_group"] = -1
    terminals["n_terminals"] = 1
    terminals["heap"] = -1

    by_group = np.argsort(groups[terminal_nodes], kind="stable")
    same_group = np.diff(groups[terminal_nodes[by_group]]) == 0
    link_tails = by_group[:-1][same_group]
    link_heads = by_group[1:][same_group]
    terminals["next_in_group"][link_tails] = link_heads
    terminals["previous_in_group"][link_heads] = link_tails
    terminals["n_cut_links"][link_tails] += 1
    terminals["n_cut_links"][link_heads] += 1

    tournament = np.zeros(2 * len(terminals) + 2, WINNER)
    tournament["time"] = np.inf
    sorted_edges = np.argsort(weights)
    return MoatState(
        sorted_edges=sorted_edges,
        sorted_weights=weights[sorted_edges],
        components=components,
        terminals=terminals,
        tournament=tournament,
        half_edges=np.empty(2 * len(weights), ENTRY),
        status=np.zeros(2 * len(weights), np.uint8),  # _NOT_ADMITTED
        children=np.empty((n, 2), np.int64),
        widths=np.zeros(2 * n),
        bought=np.empty(n, np.int64),
    )


@lean_kernel
def grow(graph: Adjacency, state: MoatState, stop: Array) -> int:
    """Grow the moats until no active component has an edge left. Returns the number of merges.

    Each iteration handles at most one half-edge: of a non-terminal that has just joined a
    component, of a newly admitted edge, or of the next event. One loop serves all three, which
    keeps the inlined code small.
    """
    n = len(graph.indptr) - 1
    now = 0.0
    n_merges = 0
    components = state.components
    terminals = state.terminals
    tournament = state.tournament
    n_admitted = 0
    new_node = 0  # the non-terminal that joined last, whose arcs `arc:end_arc` are still to do
    arc = 0
    end_arc = 0
    leader = np.int64(-1)  # of the component whose entry in the tournament is out of date, if any
    while not stopped(stop):
        is_event = False
        if arc < end_arc:
            at_head = new_node > graph.neighbours[arc]
            half_edge = 2 * graph.edge_of[arc] + at_head  # branch-free
            arc += 1
            if state.status[half_edge] == _NOT_ADMITTED:
                continue
        elif leader >= 0:
            _update_tournament(tournament, terminals, state.half_edges, leader)
            leader = np.int64(-1)
            continue
        elif (
            n_admitted < len(state.sorted_edges)
            and state.sorted_weights[n_admitted] < 2 * tournament[1].time
        ):
            edge = state.sorted_edges[n_admitted]
            n_admitted += 1
            state.status[2 * edge] = _IN_NO_HEAP
            state.status[2 * edge + 1] = _IN_NO_HEAP
            # A lone non-terminal has no heap, so if the tail is one, start from the head.
            tail = components[graph.tails[edge]]
            at_head = tail.leader < 0 and tail.parent < 0
            half_edge = 2 * edge + at_head
        elif tournament[1].time < np.inf:
            now = max(now, tournament[1].time)
            half_edge = terminals[tournament[1].leader].heap
            is_event = True
        else:
            break
        near, far, slack = _components_and_slack(graph, components, terminals, half_edge, now)
        leader = components[near].leader
        # The smallest subnormal slack cannot be halved, so it counts as zero too.
        if is_event and near != far and (slack <= _TIGHT * now or slack / 2 == 0):
            state.bought[n_merges] = half_edge >> 1
            state.children[n_merges, 0] = near
            state.children[n_merges, 1] = far
            leader = _merge(state, near, far, n + n_merges, now)
            n_merges += 1
            if components[far].leader < 0:
                new_node = far
                arc = graph.indptr[far]
                end_arc = graph.indptr[far + 1]
        elif leader >= 0:
            _divide_slack(state, half_edge, near, far, slack, now)
    return n_merges


@inline
def _find(components: Array, terminals: Array, node: int, now: float) -> tuple[int, float]:
    """A node's current component, and the sum of the dual variables of all that contain the node.

    This is the find of union-find, with path halving.
    """
    dual_sum = 0.0
    root = node
    while components[root].parent >= 0:
        component = components[root]
        parent = components[component.parent]
        if parent.parent >= 0:
            component.dual_sum += parent.dual_sum
            component.parent = parent.parent
        dual_sum += component.dual_sum
        root = component.parent
    if components[root].leader >= 0 and terminals[components[root].leader].n_cut_links > 0:
        dual_sum += now - components[root].created  # an active component's moat is still growing
    return root, dual_sum


@inline
def _components_and_slack(
    graph: Adjacency, components: Array, terminals: Array, half_edge: int, now: float
) -> tuple[int, int, float]:
    """The component at this half-edge, the one at the opposite half-edge, and the edge's slack."""
    edge = half_edge >> 1
    tail_component, tail_duals = _find(components, terminals, graph.tails[edge], now)
    head_component, head_duals = _find(components, terminals, graph.heads[edge], now)
    slack = max(graph.weights[edge] - tail_duals - head_duals, 0.0)
    if half_edge & 1:
        return head_component, tail_component, slack
    return tail_component, head_component, slack


@inline
def _divide_slack(
    state: MoatState, half_edge: int, near: int, far: int, slack: float, now: float
) -> None:
    """Reschedule both halves of an edge, or drop them if the edge lies within one component.

    `half_edge` is in component `near`, whose entry in the tournament the caller updates. Each half
    gets half the slack. But the near one takes it all if the far end is a lone non-terminal, or if
    the near one has held slack before and the far component is inactive.
    """
    components = state.components
    terminals = state.terminals
    status = state.status
    far_leader = components[far].leader
    near_takes_all = far_leader < 0 or (
        terminals[far_leader].n_cut_links == 0 and status[half_edge] == _HAS_SLACK
    )
    n_sides = 1 if far_leader < 0 else 2
    for is_far in range(n_sides):
        component = components[far if is_far else near]
        entry = half_edge ^ is_far
        leader = terminals[component.leader]
        old_root = leader.heap
        if status[entry] != _IN_NO_HEAP:
            leader.heap = remove(state.half_edges, old_root, entry)
            status[entry] = _IN_NO_HEAP
        if near != far:
            if near_takes_all:
                delay = 0.0 if is_far else slack
            else:
                delay = slack / 2
            # An inactive component's clock stopped when it was created; `_merge` makes up for that.
            clock = now if leader.n_cut_links > 0 else component.created
            event_time = add_rounding_down(clock, delay)
            leader.heap = insert(state.half_edges, leader.heap, entry, event_time)
            status[entry] = _NO_SLACK if near_takes_all and is_far else _HAS_SLACK
        if is_far and near != far and (old_root == entry or leader.heap == entry):
            _update_tournament(state.tournament, terminals, state.half_edges, component.leader)


@inline
def _update_tournament(tournament: Array, terminals: Array, half_edges: Array, leader: int) -> None:
    """Write a component's earliest event to its leaf, and pass the change on towards the root."""
    heap = terminals[leader].heap
    time = half_edges[heap].time if heap >= 0 and terminals[leader].n_cut_links > 0 else np.inf
    pos = len(terminals) + leader
    while pos >= 1 and (tournament[pos].time != time or tournament[pos].leader != leader):
        tournament[pos].time = time
        tournament[pos].leader = leader
        sibling = tournament[pos ^ 1]
        if sibling.time < time:
            time = sibling.time
            leader = sibling.leader
        pos >>= 1


@inline
def _merge(state: MoatState, near: int, far: int, merged: int, now: float) -> int:
    """Fix the dual variables of two components, and make them the component `merged`.

    `near` is active. Returns the new leader, whose entry in the tournament the caller updates.
    """
    components = state.components
    terminals = state.terminals
    for child in (near, far):
        component = components[child]
        component.parent = merged
        if component.leader >= 0:
            leader = terminals[component.leader]
            if leader.n_cut_links > 0:
                component.dual_sum = now - component.created
                state.widths[child] = component.dual_sum
            elif leader.heap >= 0:
                time_inactive = add_rounding_down(now, -component.created)
                postpone(state.half_edges, leader.heap, time_inactive)
    large = components[near].leader
    small = components[far].leader
    if small >= 0:
        if terminals[small].n_terminals > terminals[large].n_terminals:
            large, small = small, large
        _move_terminals(terminals, large, small)
        terminals[large].heap = meld(state.half_edges, terminals[large].heap, terminals[small].heap)
        _update_tournament(state.tournament, terminals, state.half_edges, small)
    components[merged].leader = large
    components[merged].created = now
    return large


@inline
def _move_terminals(terminals: Array, large: int, small: int) -> None:
    """Move the terminals of leader `small` to leader `large`, and recount the cut links."""
    kept = terminals[large]
    absorbed = terminals[small]
    kept.n_cut_links += absorbed.n_cut_links
    absorbed.n_cut_links = 0
    terminal = small
    for _ in range(absorbed.n_terminals):
        for linked in (terminals[terminal].previous_in_group, terminals[terminal].next_in_group):
            if linked >= 0 and terminals[linked].leader == large:
                kept.n_cut_links -= 2  # both components had counted this link
        terminal = terminals[terminal].next_in_component
    for _ in range(absorbed.n_terminals):
        terminals[terminal].leader = large
        terminal = terminals[terminal].next_in_component
    kept.n_terminals += absorbed.n_terminals
    # Swapping two successors splices two circular lists into one.
    kept.next_in_component, absorbed.next_in_component = (
        absorbed.next_in_component,
        kept.next_in_component,
    )
