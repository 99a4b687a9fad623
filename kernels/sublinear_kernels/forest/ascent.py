"""Wong's dual ascent, which gives a lower bound from the directed cut relaxation.

Each edge is two opposite arcs, and each set of nodes that a solution must enter has a dual
variable. An arc's reduced cost is its length less the dual variables of the sets that it enters.
No reduced cost falls below zero, so the sum of the dual variables is a lower bound at any time.

A terminal's root component is the set of nodes that reach it by arcs of zero reduced cost, and its
cut is the arcs that enter that set. Raising the set's dual variable brings one of these arcs to
zero, and the component grows. Terminals take turns, the one with the smallest known cut first. A
turn raises a whole series of nested sets, which Dijkstra's algorithm finds on the reduced costs.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max, min
from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.structures.adjacency import Adjacency
from sublinear_kernels.structures.heap import pop, push

# Each group has a root, and the groups are ranked. The root of a terminal's own group, or of an
# earlier one, *serves* it. A set that holds such a root is also entered by an arc that stands for
# the root's price.
NODE = np.dtype(
    [
        ("distance", "f8"),  # to the terminal whose turn it is, in reduced costs
        ("stamp", "i8"),  # 2 * turn once in that turn's heap, and 2 * turn + 1 in its component
        ("root_rank", "i4"),  # the rank of the group whose root this is, or _NOT_A_ROOT
        ("group_rank", "i4"),  # for a terminal, the rank of its group
        ("active", "?"),  # whether it is a terminal that still takes turns
    ],
    align=True,
)
_NOT_A_ROOT = 2**31 - 1  # larger than any rank

# `work` counts the arcs read, and `bound` is the sum of the dual variables.
SCALARS = np.dtype([("turn", "i8"), ("work", "i8"), ("bound", "f8"), ("growth_factor", "f8")])


class AscentState(NamedTuple):
    """The dual solution so far, and the working memory."""

    reduced_costs: Array  # for each arc of a node, that of the direction neighbour -> node
    prices: Array  # by node: for a root, the reduced cost of the arc that stands for its price
    nodes: Array
    scalars: Array  # one record
    component: Array  # the nodes of the current root component
    heap_distances: Array  # with `heap_nodes`, the heap of Dijkstra's algorithm
    heap_nodes: Array
    queue_cut_sizes: Array  # with `queue_terminals`, the heap of active terminals
    queue_terminals: Array


def initial_state(lengths: Array, n: int, growth_factor: float) -> AscentState:
    """The state in which all dual variables are zero. The caller fills in the ranks and prices.

    A larger `growth_factor` makes the turns longer and fewer; see `_take_turn`.
    """
    nodes = np.zeros(n, NODE)
    nodes["root_rank"] = _NOT_A_ROOT
    scalars = np.zeros(1, SCALARS)
    scalars["growth_factor"] = growth_factor
    return AscentState(
        reduced_costs=lengths.copy(),
        prices=np.zeros(n),
        nodes=nodes,
        scalars=scalars,
        component=np.empty(n, np.int64),
        heap_distances=np.empty(len(lengths) + 1),
        heap_nodes=np.empty(len(lengths) + 1, np.int64),
        queue_cut_sizes=np.empty(n),
        queue_terminals=np.empty(n, np.int64),
    )


@lean_kernel
def ascend(
    graph: Adjacency, state: AscentState, terminals: Array, budget: int, stop: Array
) -> None:
    """Raise the bound until none of `terminals` is active, or the work reaches `budget`."""
    cut_sizes = state.queue_cut_sizes
    queue = state.queue_terminals
    n_active = np.int64(0)
    for terminal in terminals:
        state.nodes[terminal].active = True
        degree = graph.indptr[terminal + 1] - graph.indptr[terminal]
        n_active = push(cut_sizes, queue, n_active, np.float64(degree), terminal)
    while n_active and state.scalars[0].work < budget and not stopped(stop):
        _, terminal, n_active = pop(cut_sizes, queue, n_active)
        next_cut_size = cut_sizes[0] if n_active else np.inf
        cut_size = _take_turn(graph, state, terminal, next_cut_size)
        if cut_size > 0:
            n_active = push(cut_sizes, queue, n_active, np.float64(cut_size), terminal)
        else:
            state.nodes[terminal].active = False


@inline
def _serves(nodes: Array, terminal: int, node: int) -> bool:
    return nodes[node].root_rank <= nodes[terminal].group_rank


@inline
def _deactivates(state: AscentState, terminal: int, node: int) -> bool:
    """Whether a terminal becomes inactive once its root component reaches this node.

    It does at a root that serves it and is paid for. It also does at an active terminal that no
    further root serves, which continues for both.
    """
    nodes = state.nodes
    other = nodes[node]
    continues = other.active and other.group_rank <= nodes[terminal].group_rank
    return continues or (_serves(nodes, terminal, node) and state.prices[node] == 0)


@inline
def _root_component(graph: Adjacency, state: AscentState, terminal: int, inside_stamp: int) -> int:
    """List a terminal's root component, breadth first. Returns its size, or 0 to deactivate it."""
    nodes = state.nodes
    component = state.component
    component[0] = terminal
    nodes[terminal].stamp = inside_stamp
    nodes[terminal].distance = 0.0
    n_scanned = 0
    size = 1
    while n_scanned < size:
        node = component[n_scanned]
        n_scanned += 1
        state.scalars[0].work += graph.indptr[node + 1] - graph.indptr[node]
        for arc in range(graph.indptr[node], graph.indptr[node + 1]):
            neighbour = graph.neighbours[arc]
            if state.reduced_costs[arc] == 0 and nodes[neighbour].stamp != inside_stamp:
                if _deactivates(state, terminal, neighbour):
                    return 0
                nodes[neighbour].stamp = inside_stamp
                nodes[neighbour].distance = 0.0
                component[size] = neighbour
                size += 1
    return size


@inline
def _take_turn(graph: Adjacency, state: AscentState, terminal: int, next_cut_size: float) -> int:
    """Grow a terminal's root component. Returns the size of its cut, or 0 to deactivate it.

    The turn ends once the cut is as large as that of the next terminal in the queue, and the
    component has grown by the growth factor, which makes up for the work of listing it again.
    """
    nodes = state.nodes
    component = state.component
    reduced_costs = state.reduced_costs
    scalars = state.scalars[0]
    scalars.turn += 1
    inside_stamp = 2 * scalars.turn + 1
    heap_stamp = inside_stamp - 1
    initial_size = _root_component(graph, state, terminal, inside_stamp)
    size = initial_size
    heap_size = np.int64(0)
    radius = 0.0  # the sum of the dual variables raised in this turn
    max_radius = np.inf  # at which the price of a root in the component is paid
    cut_size = 0
    n_scanned = 0
    while size:
        while n_scanned < size:
            node = component[n_scanned]
            n_scanned += 1
            if _serves(nodes, terminal, node):
                max_radius = min(max_radius, nodes[node].distance + state.prices[node])
            scalars.work += graph.indptr[node + 1] - graph.indptr[node]
            for arc in range(graph.indptr[node], graph.indptr[node + 1]):
                neighbour = graph.neighbours[arc]
                record = nodes[neighbour]
                new_dist = radius + reduced_costs[arc]
                if record.stamp == inside_stamp:
                    # If `node` joined in this turn, its arc to `neighbour` has left the cut.
                    cut_size -= n_scanned > initial_size  # branch-free
                    continue
                cut_size += 1
                if record.stamp != heap_stamp or new_dist < record.distance:
                    record.stamp = heap_stamp
                    record.distance = new_dist
                    heap_size = push(
                        state.heap_distances, state.heap_nodes, heap_size, new_dist, neighbour
                    )
        next_radius = state.heap_distances[0] if heap_size else np.inf
        if max_radius <= next_radius:
            radius = max_radius if max_radius < np.inf else radius
            cut_size = 0
            break
        if size == initial_size and cut_size > scalars.growth_factor * next_cut_size:
            break  # the size in the queue was out of date, so this terminal has to wait
        dist, node, heap_size = pop(state.heap_distances, state.heap_nodes, heap_size)
        if nodes[node].stamp == inside_stamp:
            continue
        radius = dist
        if _deactivates(state, terminal, node):
            cut_size = 0
            break
        if cut_size >= next_cut_size and size >= scalars.growth_factor * initial_size:
            break
        nodes[node].stamp = inside_stamp
        component[size] = node
        size += 1
    if radius > 0:
        _raise_duals(graph, state, terminal, size, inside_stamp, radius)
    return cut_size


@inline
def _raise_duals(
    graph: Adjacency, state: AscentState, terminal: int, size: int, inside_stamp: int, radius: float
) -> None:
    """Add a turn's dual variables to the bound, and subtract them from the reduced costs.

    The turn's sets are the balls around the terminal, up to `radius`. An arc enters those whose
    radius lies between the distances of its head and its tail.
    """
    nodes = state.nodes
    reduced_costs = state.reduced_costs
    state.scalars[0].bound += radius
    for head in state.component[:size]:
        head_dist = nodes[head].distance
        if _serves(nodes, terminal, head):
            state.prices[head] = _reduced(state.prices[head], head_dist, radius)
        state.scalars[0].work += graph.indptr[head + 1] - graph.indptr[head]
        for arc in range(graph.indptr[head], graph.indptr[head + 1]):
            tail = nodes[graph.neighbours[arc]]
            tail_dist = tail.distance if tail.stamp == inside_stamp else radius
            if tail_dist > head_dist:
                reduced_costs[arc] = _reduced(reduced_costs[arc], head_dist, tail_dist)


@inline
def _reduced(cost: float, head_dist: float, tail_dist: float) -> float:
    """An arc's reduced cost, less the dual variables of the balls between two distances."""
    # This is the search's own sum, so rounding cannot leave a tight arc above zero.
    return 0.0 if head_dist + cost <= tail_dist else max(cost - (tail_dist - head_dist), 0.0)
