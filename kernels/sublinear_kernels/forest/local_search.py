"""Moves that keep the terminals of each tree connected, and never raise the cost.

A key node is a terminal or a fork, and a key path runs from one to the next. Moves that gain
nothing are kept too, which lets the search drift across ties.
"""

from typing import NamedTuple

import numpy as np

from sublinear_kernels.compiler.intrinsics import stopped
from sublinear_kernels.compiler.jit import Array, inline, lean_kernel
from sublinear_kernels.structures.adjacency import Adjacency
from sublinear_kernels.structures.heap import pop, push

from .rooted_forest import Forest, climb, conclude, cut, has_room, link, repoint, trim
from .shortest_paths import HEAP_WORK

INSERT, EXCHANGE, ELIMINATE = 0, 1, 2


class Scratch(NamedTuple):
    """Room for a heap entry an arc, a loose end a node, and the sources of one search."""

    keys: Array
    values: Array
    ends: Array
    sources: Array


@lean_kernel
def plant(forest: Forest, labels: Array, visits: Array) -> None:
    """Set up a forest from the parents that pruning found."""
    nodes = forest.nodes
    for at in range(len(nodes)):
        nodes[at].parent, nodes[at].around, nodes[at].degree = -1, 0, 2 * (labels[at] >= 0)
    for at in range(len(nodes)):
        repoint(nodes, at, visits[at].parent, visits[at].edge)


@lean_kernel
def try_moves(
    graph: Adjacency, forest: Forest, scratch: Scratch, move: int, budget: int, stop: Array
) -> float:
    """Try one kind of move at each node, until the work reaches `budget`. Returns the gain."""
    gain, tally, limit = 0.0, forest.tally[0], (budget, stop)
    for at in range(len(forest.nodes)):
        if not _may_go_on(forest, limit):
            break
        node = forest.nodes[at]
        if move == INSERT:
            whole = _insert(graph, forest, at, limit)
        elif node.degree > 2 and (
            move == EXCHANGE or node.degree > 3 or node.around != node.parent
        ):
            # a key node, though at a leaf an elimination would only repeat the exchange
            whole = _rebuild(graph, forest, scratch, at, move == ELIMINATE, limit)
        else:
            continue
        gain += conclude(forest, whole and tally.gain >= 0)
    return gain


@inline
def _may_go_on(forest: Forest, limit: tuple[int, Array]) -> bool:
    budget, stop = limit
    return has_room(forest) and forest.tally[0].work < budget and not stopped(stop)


@inline
def _insert(graph: Adjacency, forest: Forest, at: int, limit: tuple[int, Array]) -> bool:
    """Add a node by its lightest edge, then swap each other edge in for a longer key path.

    For a node that is in the forest already, this re-spans the tree around it.
    """
    nodes, arcs = forest.nodes, range(graph.indptr[at], graph.indptr[at + 1])
    forest.tally[0].work += 1 + len(arcs)
    if nodes[at].degree == 0:
        nearest, count = -1, 0
        for arc in arcs:
            if nodes[graph.neighbours[arc]].degree > 0:
                count += 1
                if nearest < 0 or graph.lengths[arc] < graph.lengths[nearest]:
                    nearest = arc
        if count < 2:
            return False
        link(forest, at, graph.neighbours[nearest], graph.edge_of[nearest])
        lowest = len(nodes)
    else:
        lowest = at  # an edge between two nodes of the forest is tried from one end only
    for arc in arcs:
        other = graph.neighbours[arc]
        if other >= lowest or nodes[other].degree == 0:
            continue
        if nodes[other].parent != at and nodes[at].parent != other:
            if not _may_go_on(forest, limit):
                break
            _swap(forest, at, other, graph.edge_of[arc])
    trim(forest, at)
    return True


@inline
def _swap(forest: Forest, a: int, b: int, edge: int) -> None:
    """Put an edge in place of the longest key path on the cycle that it closes, if no shorter."""
    nodes, top = forest.nodes, climb(forest, a, b)
    if top < 0:
        return
    longest, bottom, below = forest.weights[edge], -1, -1
    for end in (a, b):
        at, start, length = end, end, 0.0
        while at != top:
            length += forest.weights[nodes[at].edge]
            at = nodes[at].parent
            if at == top or nodes[at].degree > 2:
                if length >= longest:
                    longest, bottom, below = length, start, end
                start, length = at, 0.0
    if bottom >= 0:
        above = nodes[bottom].parent
        cut(forest, bottom)
        link(forest, below, a + b - below, edge)
        trim(forest, above)


@inline
def _rebuild(
    graph: Adjacency,
    forest: Forest,
    scratch: Scratch,
    at: int,
    star: bool,
    limit: tuple[int, Array],
) -> bool:
    """Remove the key path above a node, or all at it, and join the pieces by shortest paths."""
    nodes, ends, count = forest.nodes, scratch.ends, 0
    anchor, above = at, nodes[at].parent
    if above >= 0:
        cut(forest, at)
        anchor = trim(forest, above)
    if star:
        for arc in range(graph.indptr[at], graph.indptr[at + 1]):
            child = graph.neighbours[arc]
            if nodes[child].parent == at:
                cut(forest, child)
                ends[count] = trim(forest, child)
                count += 1
    if above >= 0 and nodes[at].degree > 0:
        ends[count] = at
        count += 1
    for piece in range(count):
        nodes[ends[piece]].loose = 1
    whole = True
    for piece in range(count - 1, -1, -1):
        whole = whole and _rejoin(graph, forest, scratch, ends[piece], anchor, limit)
        nodes[ends[piece]].loose = 0
    return whole


@inline
def _rejoin(
    graph: Adjacency,
    forest: Forest,
    scratch: Scratch,
    root: int,
    anchor: int,
    limit: tuple[int, Array],
) -> bool:
    """Join a loose piece to another, or to the anchor's. It takes in other trees on the way."""
    nodes, start = forest.nodes, root
    while _may_go_on(forest, limit):
        at, met = _nearest(graph, forest, scratch, start, root, anchor)
        if at < 0:
            break
        start = at
        while nodes[at].via >= 0:
            edge = nodes[at].via
            before = graph.tails[edge] + graph.heads[edge] - at
            link(forest, before if met else at, at if met else before, edge)
            at = before
        if met:
            return True
    return False


@inline
def _nearest(
    graph: Adjacency, forest: Forest, scratch: Scratch, start: int, root: int, anchor: int
) -> tuple[int, bool]:
    """Search from the nodes of a piece around `start`, as far as the move's gain can pay for.

    Returns the nearest node of the forest outside the piece, or -1, and whether that node is
    in a piece of the same tree.
    """
    nodes, tally, keys, values = forest.nodes, forest.tally[0], scratch.keys, scratch.values
    count = _gather(graph, forest, scratch.sources, start)
    stamp, size = tally.stamp, np.int64(0)
    while count > 0 or size > 0:
        if count > 0:
            count -= 1
            distance, at = 0.0, scratch.sources[count]
        else:
            distance, at, size = pop(keys, values, size)
            if distance > nodes[at].distance:
                continue
            if nodes[at].degree > 0:
                top = climb(forest, at, anchor)
                if top != root:
                    return at, top >= 0
                continue
        tally.work += graph.indptr[at + 1] - graph.indptr[at]
        for arc in range(graph.indptr[at], graph.indptr[at + 1]):
            further = distance + graph.lengths[arc]
            if further <= tally.gain:
                node = nodes[graph.neighbours[arc]]
                if node.seen != stamp or further < node.distance:
                    node.seen, node.distance, node.via = stamp, further, graph.edge_of[arc]
                    size = push(keys, values, size, further, graph.neighbours[arc])
                    tally.work += HEAP_WORK
    return -1, False


@inline
def _gather(graph: Adjacency, forest: Forest, sources: Array, start: int) -> int:
    """Fill `sources` breadth first along the forest, under a new stamp. Returns their number."""
    nodes, tally = forest.nodes, forest.tally[0]
    tally.stamp += 1
    nodes[start].seen, nodes[start].distance, nodes[start].via = tally.stamp, 0.0, -1
    sources[0], done, count = start, 0, 1
    while done < count < len(sources):
        at = sources[done]
        done += 1
        tally.work += graph.indptr[at + 1] - graph.indptr[at]
        for arc in range(graph.indptr[at], graph.indptr[at + 1]):
            other = graph.neighbours[arc]
            node = nodes[other]
            joined = node.parent == at or nodes[at].parent == other
            if joined and node.seen != tally.stamp and count < len(sources):
                node.seen, node.distance, node.via = tally.stamp, 0.0, -1
                sources[count] = other
                count += 1
    return count
