"""Wong's dual ascent: raise cuts that every solution must enter, as far as their arcs can pay.

`reduced[arc]` is what is left of the cost of entering a node by one of its arcs. A terminal's cut
is made of the nodes that reach it at no cost. Terminals take turns, the one with the fewest arcs
in its cut first. A turn raises a series of cuts at once, by Dijkstra's algorithm.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.extrema import max
from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.structures.adjacency import Adjacency
from sublinear_kernels.structures.heap import pop, push

# A terminal is `active` until its cut meets a root, or another active one that goes on for both.
# `root` is the rank of the label that a node is the root of. A terminal's cut must leave out the
# roots up to its own label's `rank`. `seen` is twice the turn, and one more inside the cut.
NODE = np.dtype(
    [("distance", "f8"), ("seen", "i8"), ("root", "i4"), ("rank", "i4"), ("active", "?")],
    align=True,
)
_NO_ROOT = 2**31 - 1
TALLY = np.dtype([("turn", "i8"), ("work", "i8"), ("bound", "f8"), ("growth", "f8")])


class Ascent(NamedTuple):
    """The dual's state, and room for a cut, a heap of its arcs, and a heap of the terminals."""

    reduced: Array
    nodes: Array
    tally: Array  # one record
    inside: Array
    keys: Array
    values: Array
    sizes: Array
    waiting: Array


def start(lengths: Array, n: int, growth: float) -> Ascent:
    """The state before any cut. In its turn, a cut's nodes grow by at least this factor."""
    nodes, tally, room = np.zeros(n, NODE), np.zeros(1, TALLY), len(lengths) + 1
    nodes["root"], tally["growth"] = _NO_ROOT, growth
    heaps = np.empty(room), np.empty(room, np.int64), np.empty(n), np.empty(n, np.int64)
    return Ascent(lengths.copy(), nodes, tally, np.empty(n, np.int64), *heaps)


@lean_kernel
def ascend(graph: Adjacency, state: Ascent, terminals: Array, budget: int, stop: Array) -> None:
    """Add to the bound until no terminal is active, or the work reaches `budget`."""
    count = np.int64(0)
    for at in terminals:
        state.nodes[at].active = True
        degree = graph.indptr[at + 1] - graph.indptr[at]
        count = push(state.sizes, state.waiting, count, np.float64(degree), at)
    while count and state.tally[0].work < budget and not stopped(stop):
        _, at, count = pop(state.sizes, state.waiting, count)
        arcs = _turn(graph, state, at, state.sizes[0] if count else np.inf)
        if arcs > 0:
            count = push(state.sizes, state.waiting, count, np.float64(arcs), at)
        else:
            state.nodes[at].active = False


@inline
def _ends(nodes: Array, terminal: int, at: int) -> bool:
    return nodes[at].active or nodes[at].root <= nodes[terminal].rank


@inline
def _closure(graph: Adjacency, state: Ascent, terminal: int, within: int) -> int:
    """List the nodes that reach the terminal at no cost. Returns how many, or 0 if it is done."""
    nodes, inside = state.nodes, state.inside
    inside[0], nodes[terminal].seen, nodes[terminal].distance = terminal, within, 0.0
    done, count = 0, 1
    while done < count:
        at, done = inside[done], done + 1
        state.tally[0].work += graph.indptr[at + 1] - graph.indptr[at]
        for arc in range(graph.indptr[at], graph.indptr[at + 1]):
            other = graph.neighbours[arc]
            if state.reduced[arc] == 0 and nodes[other].seen != within:
                if _ends(nodes, terminal, other):
                    return 0
                nodes[other].seen, nodes[other].distance, inside[count] = within, 0.0, other
                count += 1
    return count


@inline
def _turn(graph: Adjacency, state: Ascent, terminal: int, rival: float) -> int:
    """Raise cuts until they have more arcs than the rival's. Returns their arcs, or 0 if done."""
    nodes, inside, reduced, tally = state.nodes, state.inside, state.reduced, state.tally[0]
    tally.turn += 1
    within = 2 * tally.turn + 1
    start = count = _closure(graph, state, terminal, within)
    size, level, arcs, done = np.int64(0), 0.0, 0, 0
    while count:
        while done < count:
            at, done = inside[done], done + 1
            tally.work += graph.indptr[at + 1] - graph.indptr[at]
            for arc in range(graph.indptr[at], graph.indptr[at + 1]):
                other = graph.neighbours[arc]
                node, further = nodes[other], level + reduced[arc]
                if node.seen == within:
                    arcs -= done > start
                    continue
                arcs += 1
                if node.seen != within - 1 or further < node.distance:
                    node.seen, node.distance = within - 1, further
                    size = push(state.keys, state.values, size, further, other)
        if size == 0 or (count == start and arcs > tally.growth * rival):
            break
        distance, at, size = pop(state.keys, state.values, size)
        if nodes[at].seen == within:
            continue
        level = distance
        if _ends(nodes, terminal, at):
            arcs = 0
            break
        if arcs >= rival and count >= tally.growth * start:
            break
        nodes[at].seen, inside[count] = within, at
        count += 1
    if level > 0:
        _pay(graph, state, count, within, level)
    return arcs


@inline
def _pay(graph: Adjacency, state: Ascent, count: int, within: int, level: float) -> None:
    """Charge each arc for the cuts up to `level` that it enters."""
    nodes, reduced = state.nodes, state.reduced
    state.tally[0].bound += level
    for at in state.inside[:count]:
        near = nodes[at].distance
        state.tally[0].work += graph.indptr[at + 1] - graph.indptr[at]
        for arc in range(graph.indptr[at], graph.indptr[at + 1]):
            node = nodes[graph.neighbours[arc]]
            far = node.distance if node.seen == within else level
            if far > near:
                paid = near + reduced[arc] <= far
                reduced[arc] = 0.0 if paid else max(reduced[arc] - (far - near), 0.0)
